# A sceptre_object gives what it has decided at each stage of sceptre's pipeline.

suppressMessages(library(sceptre))
library(testthat)
data(lowmoi_example_data)
raw <- with(lowmoi_example_data, import_data(response_matrix, grna_matrix, grna_target_data_frame, "low", extra_covariates))
positive <- construct_positive_control_pairs(raw)
pairs <- construct_trans_pairs(raw, positive, pairs_to_exclude = "pc_pairs")[1:200, ]
chosen <- set_analysis_parameters(raw, pairs, positive, side = "left", multiple_testing_method = "holm", multiple_testing_alpha = 0.3)
assigned <- sceptre::assign_grnas(chosen, print_progress = FALSE)
checked <- run_qc(assigned)
calibrated <- run_calibration_check(checked, n_calibration_pairs = 20, print_progress = FALSE)
analyze <- function(object, ...) pyspacrt::analyze_screen(object, calibration_pairs = 20, threads = 1, ...)

first <- analyze(raw, pairs = pairs)
expect_equal(nrow(first$results), 200)
expect_true(all(first$power$fold_change < 1, na.rm = TRUE))
expect_match(attr(analyze(chosen), "summary"), "Holm level 0.3")

for (object in list(assigned, checked)) {
  table <- pyspacrt::run_screen(object, threads = 1)
  expect_equal(table$q_value, p.adjust(table$p_value, "holm"))
  expect_equal(table$significant, table$q_value <= 0.3 & !is.na(table$q_value))
  results <- analyze(object)$results
  expect_equal(results$cell_p_value, table$p_value, tolerance = 1e-6)
  expect_equal(results$q_value, p.adjust(results$p_value, "holm"))
  expect_equal(analyze(object, guide_noise = "none")$results[names(table)], table, tolerance = 1e-6)
}
expect_equal(sum(analyze(assigned)$cells$used), ncol(lowmoi_example_data$response_matrix) - length(assigned@cells_w_zero_or_twoplus_grnas))

theirs <- as.data.frame(get_result(calibrated, "run_calibration_check"))
for (table in list(pyspacrt::run_screen(calibrated, pairs = theirs[1:2]), analyze(calibrated, pairs = theirs[1:2])$results)) {
  expect_equal(table[c("n_nonzero_trt", "n_nonzero_cntrl")], theirs[c("n_nonzero_trt", "n_nonzero_cntrl")], ignore_attr = TRUE)
}
