# Our three analyses beside sceptre's own, on the same objects.

suppressMessages(library(sceptre))
library(testthat)
local_edition(3, globalenv())
data(lowmoi_example_data, highmoi_example_data, grna_target_data_frame_highmoi)
low <- with(lowmoi_example_data, import_data(response_matrix, grna_matrix, grna_target_data_frame, "low", extra_covariates))
high <- with(highmoi_example_data, import_data(
  response_matrix, grna_matrix, grna_target_data_frame_highmoi, "high", extra_covariates, response_names = gene_names
))
analyses <- c("run_calibration_check", "run_power_check", "run_discovery_analysis")
for (name in analyses) expect_identical(formals(getExportedValue("pyspacrt", name)), formals(get(name)))

prepared <- function(object, ...) {
  set.seed(1)
  positive <- construct_positive_control_pairs(object)
  pairs <- construct_trans_pairs(object, positive, pairs_to_exclude = "pc_pairs")
  chosen <- set_analysis_parameters(object, pairs[sample(nrow(pairs), 40), ], positive, ...)
  run_qc(assign_grnas(chosen, "thresholding"), n_nonzero_trt_thresh = 8L, additional_cells_to_remove = 1:30)
}
through <- function(package, object) {
  set.seed(2)
  for (name in analyses) object <- suppressMessages(getExportedValue(package, name)(object, print_progress = FALSE))
  object
}
by_pair <- function(table) {
  table <- as.data.frame(table)
  table[do.call(order, table[intersect(c("response_id", "grna_target", "grna_id"), names(table))]), ]
}

objects <- list(
  prepared(high, side = "left", multiple_testing_method = "hommel", multiple_testing_alpha = 0.5),
  prepared(high, side = "right", grna_integration_strategy = "bonferroni"),
  prepared(low, formula_object = ~ log(response_n_umis)),
  prepared(low, side = "left", grna_integration_strategy = "singleton", control_group = "complement"),
  prepared(low, side = "left", grna_integration_strategy = "bonferroni")
)
for (object in objects) {
  ours <- through("pyspacrt", object)
  theirs <- through("sceptre", object)
  expect_identical(ours@functs_called, theirs@functs_called)
  p_values <- NULL
  for (name in analyses) {
    found <- get_result(ours, name)
    expected <- get_result(theirs, name)
    expect_identical(class(found), class(expected))
    expect_identical(lapply(found, class), lapply(expected, class))
    expect_false(is.unsorted(found$p_value, na.rm = TRUE))
    same <- intersect(c("response_id", "grna_target", "grna_id", "pass_qc"), names(found))
    expect_equal(by_pair(found)[same], by_pair(expected)[same], ignore_attr = TRUE)
    expect_identical(is.na(found$p_value), !found$pass_qc)
    if (name != "run_power_check") {
      adjusted <- p.adjust(found$p_value, object@multiple_testing_method)
      expect_identical(found$significant, adjusted < object@multiple_testing_alpha)
    }
    p_values <- rbind(p_values, cbind(by_pair(found)$p_value, by_pair(expected)$p_value))
  }
  expect_gt(cor(p_values, method = "spearman", use = "complete")[1, 2], 0.9)
  expect_output(print(ours), "called as significant: [0-9]+/")
}
# sceptre's plots need a later ggplot2 than some systems have.
if (packageVersion("ggplot2") >= "3.5.0") {
  expect_s3_class(plot(ours), "ggplot")
  write_outputs_to_directory(ours, "outputs")
  expect_true(all(file.exists(file.path("outputs", c("plot_run_power_check.png", "results_run_discovery_analysis.rds")))))
}

# One pair from first principles: its cells and the object's formula, given to run_screen.
object <- objects[[3]]
found <- get_result(pyspacrt::run_discovery_analysis(object, output_amount = 2), "run_discovery_analysis")[1, ]
calls <- as.matrix(get_grna_assignments(object))[, object@cells_in_use]
targets <- with(object@grna_target_data_frame, grna_target[match(rownames(calls), grna_id)])
has <- function(target) colSums(calls[targets == target, ]) > 0
is_compared <- has(found$grna_target) | has("non-targeting")
cells <- object@cells_in_use[is_compared]
single <- pyspacrt::run_screen(
  t(get_response_matrix(object)[found$response_id, cells]), t(has(found$grna_target)[is_compared]),
  log(get_cell_covariates(object)$response_n_umis[cells])
)
expect_equal(found$p_value / single$p_value, 1, tolerance = 1e-4)

# Bonferroni's p-value is the best guide's, times the number that pass QC.
discoveries <- function(...) as.data.frame(get_result(pyspacrt::run_discovery_analysis(...), "run_discovery_analysis"))
guides <- subset(discoveries(prepared(low, side = "left", grna_integration_strategy = "singleton")), pass_qc)
combined <- aggregate(p_value ~ response_id + grna_target, guides, function(p) min(1, length(p) * min(p)))
expect_equal(by_pair(subset(discoveries(objects[[5]]), pass_qc))$p_value, by_pair(combined)$p_value)

# Counts that cross in several parts, and threads, change nothing.
whole <- discoveries(objects[[1]])
assignInNamespace("most_counts_sent", 3000, "pyspacrt")
expect_equal(discoveries(objects[[1]], parallel = TRUE, n_processors = 2), whole, tolerance = 1e-6)

exact <- discoveries(prepared(high, resampling_approximation = "no_approximation"), output_amount = 2)
expect_setequal(exact$tail[exact$pass_qc], "exact")
unchecked <- set_analysis_parameters(low, positive_control_pairs = construct_positive_control_pairs(low))
expect_true(suppressMessages(pyspacrt::run_power_check(unchecked))@functs_called[["run_qc"]])
expect_error(suppressMessages(pyspacrt::run_discovery_analysis(unchecked)), "discovery_pairs")
expect_error(pyspacrt::run_power_check(low), "set_analysis_parameters")
expect_error(pyspacrt::run_power_check(object, output_amount = 3), "no resamples")

# Slots that mean something else, as another version's might, stop the run.
shifted <- object
shifted@cells_in_use <- rev(shifted@cells_in_use)
expect_error(pyspacrt::run_discovery_analysis(shifted), "not those that its QC counted")
attr(shifted, "grna_assignments") <- NULL
expect_error(pyspacrt::run_discovery_analysis(shifted), "no slot grna_assignments")
