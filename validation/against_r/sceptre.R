# Rscript sceptre.R SCREEN [FOLDER]: one sceptre_object through sceptre's analyses and through ours, on one thread.
# Writes pairs.tsv, with both results of each pair, and seconds.tsv.

arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(sceptre))

with_all_pairs <- function(object, most = Inf) {
  positive <- construct_positive_control_pairs(object)
  pairs <- construct_trans_pairs(object, positive, pairs_to_exclude = "pc_pairs")
  set_analysis_parameters(object, pairs[sample(nrow(pairs), min(most, nrow(pairs))), ], positive)
}

# The analysis of sceptre's vignette, on its example of Cell Ranger's output.
vignette_high <- function() {
  utils::data("grna_target_data_frame_highmoi")
  runs <- system.file("extdata", "highmoi_example", paste0("gem_group_", 1:2), package = "sceptre")
  object <- import_data_from_cellranger(runs, "high", grna_target_data_frame_highmoi)
  positive <- construct_positive_control_pairs(object)
  set_analysis_parameters(object, construct_cis_pairs(object, positive), positive, side = "left")
}

low_moi <- function(data) {
  import_data(data$response_matrix, data$grna_matrix, data$grna_target_data_frame, "low", data$extra_covariates)
}

vignette_low <- function() {
  utils::data("lowmoi_example_data")
  with_all_pairs(low_moi(lowmoi_example_data))
}

papalexi <- function(folder) {
  load(file.path(folder, "lowmoi_example_data.rda"))
  with_all_pairs(low_moi(lowmoi_example_data), 2000)
}

gasperini <- function(folder) {
  listed <- utils::read.csv(file.path(folder, "igvf_guides.csv"))
  guides <- data.frame(
    grna_id = listed$guide_id, grna_target = ifelse(listed$targeting, listed$intended_target_name, "non-targeting")
  )
  cells <- utils::read.csv(file.path(folder, "cells.csv"))
  object <- import_data_from_cellranger(file.path(folder, "filtered_feature_bc_matrix"), "high", guides, cells[-1])
  assign_grnas(with_all_pairs(object, 1000), "thresholding")
}

# The files that the speed benchmark writes. Each target is one guide.
cis <- function() {
  read <- function(name, rows) `rownames<-`(Matrix::readMM(paste0(name, ".mtx")), readLines(rows))
  guide_counts <- 10 * read("guides", "targets.txt")
  guides <- data.frame(grna_id = rownames(guide_counts), grna_target = rownames(guide_counts))
  covariates <- utils::read.delim("covariates.tsv")
  object <- import_data(read("counts", "genes.txt"), guide_counts, guides, "high", covariates)
  formula <- stats::reformulate(names(covariates))
  object <- set_analysis_parameters(object, utils::read.delim("listed.tsv"), formula_object = formula)
  assign_grnas(object, "thresholding")
}

set.seed(1)
object <- do.call(arguments[1], as.list(arguments[-1]))
if (!object@functs_called[["assign_grnas"]]) object <- assign_grnas(object, print_progress = FALSE)
object <- run_qc(object)
analyses <- c("run_calibration_check", "run_power_check", "run_discovery_analysis")
if (arguments[1] == "cis") analyses <- analyses[3]

# Our time includes starting Python, and sending it the counts.
through <- function(package) {
  set.seed(2)
  seconds <- system.time(for (analysis in analyses) {
    object <- getExportedValue(package, analysis)(object, print_progress = FALSE)
  })[["elapsed"]]
  tables <- lapply(analyses, function(analysis) {
    table <- as.data.frame(get_result(object, analysis))
    if (is.null(table$significant)) table$significant <- NA
    data.frame(analysis, table[c("response_id", "grna_target", "pass_qc", "p_value", "log_2_fold_change", "significant")])
  })
  list(seconds = seconds, pairs = do.call(rbind, tables))
}
ours <- through("pyspacrt")
again <- through("pyspacrt")
theirs <- through("sceptre")

keys <- c("analysis", "response_id", "grna_target", "pass_qc")
write <- function(table, file) utils::write.table(table, file, sep = "\t", row.names = FALSE, qmethod = "double")
write(merge(ours$pairs, theirs$pairs, by = keys, suffixes = c("", "_sceptre"), all = TRUE), "pairs.tsv")
write(data.frame(first = ours$seconds, later = again$seconds, sceptre = theirs$seconds), "seconds.tsv")
