# sceptre's three analyses, with spaCRT as the test. All else is what the sceptre_object has decided.

checked_sceptre_version <- "0.99.0"

run_calibration_check <- function(sceptre_object, n_calibration_pairs = NULL, calibration_group_size = NULL,
                                  print_progress = TRUE, parallel = FALSE, n_processors = "auto",
                                  log_dir = tempdir(), output_amount = 1) {
  how <- how_to_run(output_amount, print_progress, parallel, n_processors)
  object <- ready_sceptre_object(sceptre_object, parallel, n_processors)
  # sceptre draws the pairs, so that a seed gives the same ones as there. `parallel` only silences its advice to use it.
  draw_pairs <- sceptre_function("run_calibration_check_pt_1")
  object <- draw_pairs(object, n_calibration_pairs, calibration_group_size, parallel = TRUE)
  result <- tested_pairs(object, object@negative_control_pairs, negative_control_design(object), how)
  object@calibration_result <- with_significance(as_sceptre_result(result, object, is_calibration = TRUE), object)
  as_last_step(object, "run_calibration_check")
}

run_power_check <- function(sceptre_object, output_amount = 1, print_progress = TRUE, parallel = FALSE,
                            n_processors = "auto", log_dir = tempdir()) {
  how <- how_to_run(output_amount, print_progress, parallel, n_processors)
  object <- ready_sceptre_object(sceptre_object, parallel, n_processors)
  require_pairs(object@positive_control_pairs_with_info, "positive_control_pairs")
  result <- tested_pairs(object, object@positive_control_pairs_with_info, targeting_design(object), how)
  object@power_result <- as_sceptre_result(result, object)
  as_last_step(object, "run_power_check")
}

run_discovery_analysis <- function(sceptre_object, output_amount = 1, print_progress = TRUE, parallel = FALSE,
                                   n_processors = "auto", log_dir = tempdir()) {
  how <- how_to_run(output_amount, print_progress, parallel, n_processors)
  object <- ready_sceptre_object(sceptre_object, parallel, n_processors)
  require_pairs(object@discovery_pairs_with_info, "discovery_pairs")
  result <- tested_pairs(object, object@discovery_pairs_with_info, targeting_design(object), how)
  object@discovery_result <- with_significance(as_sceptre_result(result, object), object)
  as_last_step(object, "run_discovery_analysis")
}

how_to_run <- function(output_amount, print_progress, parallel, n_processors) {
  if (!isTRUE(output_amount %in% 1:2)) {
    stop("`output_amount` must be 1 or 2. A saddlepoint draws no resamples, so 3 has none to return.", call. = FALSE)
  }
  threads <- if (!isTRUE(parallel)) 1 else if (!identical(n_processors, "auto")) n_processors
  list(has_details = output_amount == 2, options = list(threads = threads, progress = print_progress && interactive()))
}

sceptre_function <- function(name) {
  found <- get0(name, asNamespace("sceptre"), inherits = FALSE)
  if (is.null(found)) refuse_sceptre_version(paste0("it has no function ", name, "()"))
  found
}

refuse_sceptre_version <- function(reason) {
  stop(
    "sceptre ", utils::packageVersion("sceptre"), " does not work as ", checked_sceptre_version, " does: ", reason,
    ". Install that version and import the data again, or use sceptre's own function.",
    call. = FALSE
  )
}

used_slots <- c(
  "response_matrix", "covariate_matrix", "grna_target_data_frame", "grna_assignments", "cells_in_use", "side_code",
  "control_group_complement", "grna_integration_strategy", "resampling_approximation", "multiple_testing_method",
  "multiple_testing_alpha", "discovery_pairs_with_info", "positive_control_pairs_with_info", "negative_control_pairs",
  "calibration_result", "power_result", "discovery_result", "functs_called", "last_function_called"
)

# The object, checked, and with sceptre's default assignment and QC if it has had none.
ready_sceptre_object <- function(object, parallel, n_processors) {
  if (!is_sceptre(object)) {
    stop("`sceptre_object` must come from sceptre::import_data(). For other data use analyze_screen().", call. = FALSE)
  }
  if (!requireNamespace("sceptre", quietly = TRUE)) {
    stop("This needs the package sceptre. analyze_screen() takes a sceptre_object without it.", call. = FALSE)
  }
  absent <- setdiff(used_slots, names(attributes(object)))
  if (length(absent)) refuse_sceptre_version(paste("this object has no slot", toString(absent)))
  has_had <- sceptre_slots(object)$has
  if (!has_had("set_analysis_parameters")) stop("Call sceptre::set_analysis_parameters() first.", call. = FALSE)
  introduce_the_test()
  if (!has_had("assign_grnas")) {
    message("Running sceptre::assign_grnas() with its defaults.")
    object <- sceptre_function("assign_grnas")(object, parallel = parallel, n_processors = n_processors)
  }
  if (!has_had("run_qc")) {
    message("Running sceptre::run_qc() with its defaults.")
    object <- sceptre_function("run_qc")(object)
  }
  object
}

introduce_the_test <- function() {
  if (isTRUE(state$has_introduced_test)) return()
  state$has_introduced_test <- TRUE
  message(
    "pyspacrt: spaCRT replaces sceptre's test, whichever resampling the object names. The covariates and QC stay ",
    "sceptre's; analyze_screen() also corrects the depth, and allows for noise between guides and samples."
  )
  version <- utils::packageVersion("sceptre")
  if (version != checked_sceptre_version) {
    warning(
      "pyspacrt was checked with sceptre ", checked_sceptre_version, ", and this is ", version, ". A run stops if ",
      "it finds other cells for a pair than sceptre's QC did.",
      call. = FALSE
    )
  }
}

require_pairs <- function(pairs, argument) {
  if (nrow(pairs) == 0) stop("There are no pairs; give `", argument, "` to set_analysis_parameters().", call. = FALSE)
  if (!any(pairs$pass_qc)) stop("None of the ", argument, " passes QC; relax run_qc().", call. = FALSE)
}

as_last_step <- function(object, step) {
  object@functs_called[[step]] <- TRUE
  object@last_function_called <- step
  object
}

# A design has the `cells` that are analysed; the `treated` ones of each group of guides; and the `controls`, or NULL
# for all the others. The last two are positions among `cells`.
targeting_design <- function(object) {
  assigned <- object@grna_assignments
  controls <- if (!object@control_group_complement) assigned$all_nt_idxs
  list(cells = object@cells_in_use, treated = assigned$grna_group_idxs, controls = controls)
}

# Some non-targeting guides, joined by &, act as a target. Where the non-targeting cells are the control group, the
# rest of those are the controls, and sceptre numbers a guide's cells among them.
negative_control_design <- function(object) {
  assigned <- object@grna_assignments
  cells <- object@cells_in_use
  if (!object@control_group_complement) cells <- cells[assigned$all_nt_idxs]
  groups <- unique(as.character(object@negative_control_pairs$grna_group))
  treated <- lapply(strsplit(groups, "&", fixed = TRUE), function(guides) {
    unique(unlist(assigned$indiv_nt_grna_idxs[guides], use.names = FALSE))
  })
  list(cells = cells, treated = stats::setNames(treated, groups), controls = NULL)
}

# sceptre's table of `pairs`, with the results of those that pass QC.
tested_pairs <- function(object, pairs, design, how) {
  pairs <- as.data.frame(pairs)
  pairs[c("response_id", "grna_group")] <- lapply(pairs[c("response_id", "grna_group")], as.character)
  passing <- which(pairs$pass_qc)
  options <- c(how$options, list(
    alternative = c("less", "two-sided", "greater")[object@side_code + 2],
    tail = if (object@resampling_approximation == "no_approximation") "exact" else "checked",
    n_pairs = length(passing)
  ))
  counts <- object@response_matrix[[1]]
  gene <- match(pairs$response_id[passing], rownames(counts))
  covariates <- sceptre_design(attributes(object), design$cells)
  parts <- split(seq_along(passing), part_of_each_gene(counts, gene))
  tables <- lapply(parts, function(own) {
    test_part(counts, gene[own], pairs$grna_group[passing[own]], design, covariates, options)
  })
  found <- do.call(rbind, unname(tables))[match(seq_len(nrow(pairs)), passing[unlist(parts)]), ]

  if (any(found$n_nonzero_trt != pairs$n_nonzero_trt | found$n_nonzero_cntrl != pairs$n_nonzero_cntrl, na.rm = TRUE)) {
    refuse_sceptre_version("the cells of some pairs are not those that its QC counted")
  }
  warn_of_untested(found$status[passing][is.na(found$p_value[passing])])
  # sceptre's plots take the logarithm, so a p-value that underflows stays just above 0.
  found$p_value <- pmax(found$p_value, .Machine$double.xmin)
  found$z_orig <- found$z
  found[c("tail", "status")] <- lapply(found[c("tail", "status")], as.character)
  added <- c("p_value", "fold_change", "se_fold_change", "log_2_fold_change")
  if (how$has_details) added <- c(added, "z_orig", "neg_log_10_p_value", "tail", "status")
  data.frame(pairs, found[added], row.names = NULL)
}

most_counts_sent <- 5e7

# The counts cross to Python in parts, since each is copied on the way. A gene's pairs stay together.
part_of_each_gene <- function(counts, gene) {
  genes <- sort(unique(gene))
  sizes <- as.numeric(diff(counts@p)[genes])
  (cumsum(sizes) %/% most_counts_sent)[match(gene, genes)]
}

# Test pairs of a `gene`, which is a row of `counts`, and a `group` of guides. Both cross as numbers.
test_part <- function(counts, gene, group, design, covariates, options) {
  genes <- sort(unique(gene))
  groups <- unique(group)
  # sceptre stores genes x cells by row, and the same slots are cells x genes by column.
  by_cell <- methods::new("dgCMatrix")
  attributes(by_cell)[c("i", "p", "x", "Dim")] <- list(counts@j, counts@p, counts@x, rev(dim(counts)))
  if (length(genes) < ncol(by_cell)) by_cell <- by_cell[, genes, drop = FALSE]
  by_cell <- by_cell[design$cells, , drop = FALSE]
  colnames(by_cell) <- rownames(counts)[genes]

  treated <- c(design$treated[groups], if (!is.null(design$controls)) list(design$controls))
  perturbations <- Matrix::sparseMatrix(
    i = unlist(treated, use.names = FALSE), j = rep(seq_along(treated), lengths(treated)),
    dims = c(length(design$cells), length(treated)),
    dimnames = list(NULL, c(groups, "non-targeting")[seq_along(treated)])
  )
  if (!is.null(design$controls)) options$control_targets <- "non-targeting"

  # A pair that is listed twice is tested once.
  key <- (match(gene, genes) - 1) * length(groups) + match(group, groups)
  is_first <- !duplicated(key)
  pairs <- data.frame(response_id = rownames(counts)[gene[is_first]], grna_target = group[is_first])
  inputs <- list(counts = by_cell, perturbations = perturbations, covariates = covariates, pairs = pairs)
  call_scan("test_pairs", inputs, plain_options(options))[match(key, key[is_first]), ]
}

warn_of_untested <- function(statuses) {
  if (length(statuses) == 0) return()
  counted <- table(as.character(statuses))
  warning(
    length(statuses), " pairs pass QC but have no p-value (", toString(paste(counted, names(counted))), ").",
    call. = FALSE
  )
}

# The table as sceptre's functions expect it: by target or by guide, with the smallest p-value first.
as_sceptre_result <- function(result, object, is_calibration = FALSE) {
  strategy <- object@grna_integration_strategy
  if (!strategy %in% c("union", "singleton", "bonferroni")) {
    stop("The strategy \"", strategy, "\" is not known here; use sceptre's own function.", call. = FALSE)
  }
  names(result)[names(result) == "grna_group"] <- if (strategy == "union") "grna_target" else "grna_id"
  if (strategy != "union") {
    columns <- union(c("response_id", "grna_id", "grna_target"), names(result))
    result <- merge(result, sceptre_slots(object)$guides, by = "grna_id", all.x = TRUE)[columns]
  }
  is_combined <- strategy == "bonferroni" && !is_calibration
  if (is_combined) result <- best_guides(result)
  result <- result[order(result$p_value, result$response_id, method = "radix"), ]
  rownames(result) <- NULL
  # These classes are sceptre's, and its imports have their methods.
  if (is_combined) `class<-`(result, c("tbl_df", "tbl", "data.frame")) else data.table::as.data.table(result)
}

# Each target's best guide, with its p-value multiplied by the number of the target's guides that pass QC. Where none
# does, the numbers of cells are the largest of any guide.
best_guides <- function(result) {
  result <- result[order(result$p_value, !result$pass_qc), ]
  pair <- match(result$response_id, result$response_id) * (nrow(result) + 1) +
    match(result$grna_target, result$grna_target)
  pair <- match(pair, unique(pair))
  columns <- c("p_value", "n_nonzero_trt", "n_nonzero_cntrl", "log_2_fold_change", "pass_qc")
  best <- result[!duplicated(pair), c("response_id", "grna_target", columns)]
  best$p_value <- pmin(best$p_value * tabulate(pair[result$pass_qc], nrow(best)), 1)
  for (name in c("n_nonzero_trt", "n_nonzero_cntrl")) {
    largest <- vapply(split(result[[name]], pair), max, result[[name]][1])
    best[[name]] <- ifelse(best$pass_qc, best[[name]], largest)
  }
  best
}

with_significance <- function(result, object) {
  adjusted <- stats::p.adjust(result$p_value, object@multiple_testing_method)
  result$significant <- adjusted < object@multiple_testing_alpha
  result
}
