# A sceptre_object as inputs, with features in rows. The rpy2 bridge sources this file too.
# Slots are read as attributes, so a saved object opens where sceptre is not installed.

is_sceptre <- function(object) identical(as.vector(class(object)), "sceptre_object")

sceptre_slots <- function(object) {
  if (!is_sceptre(object)) stop("This is not a sceptre_object.", call. = FALSE)
  loadNamespace("Matrix")
  slots <- attributes(object)
  if (inherits(slots$response_matrix[[1]], "odm")) stop("An ondisc-backed sceptre_object cannot be read; import it in memory.", call. = FALSE)
  slots$has <- function(step) isTRUE(slots$functs_called[[step]])
  slots$guides <- data.frame(lapply(as.data.frame(slots$grna_target_data_frame)[c("grna_id", "grna_target")], as.character))
  slots
}

# Before run_qc, those that assign_grnas did not flag for having no guide, or several.
sceptre_cells <- function(slots) {
  if (slots$has("run_qc")) return(slots$cells_in_use)
  setdiff(seq_len(ncol(slots$response_matrix[[1]])), if (slots$has("assign_grnas")) slots$cells_w_zero_or_twoplus_grnas)
}

sceptre_design <- function(slots, cells) {
  design <- slots$covariate_matrix[cells, colnames(slots$covariate_matrix) != "(Intercept)", drop = FALSE]
  rownames(design) <- NULL # Checking them would take longer than all else here.
  data.frame(design, check.names = FALSE, row.names = NULL)
}

# Units x cells, where a cell has a unit if it has one of its guides. `units` names each guide's.
sceptre_calls <- function(slots, guides, units) {
  assigned <- slots$initial_grna_assignment_list[guides]
  Matrix::sparseMatrix(
    i = rep(match(units, unique(units)), lengths(assigned)), j = as.integer(unlist(assigned)),
    dims = c(length(unique(units)), ncol(slots$response_matrix[[1]])), dimnames = list(unique(units), NULL)
  )
}

# What set_analysis_parameters and run_qc chose.
sceptre_options <- function(slots) {
  if (slots$grna_integration_strategy == "bonferroni") {
    warning("The strategy \"bonferroni\" gives one row a guide here; they are not combined by target.", call. = FALSE)
  }
  least <- if (slots$has("run_qc")) c(slots$n_nonzero_trt_thresh, slots$n_nonzero_cntrl_thresh) else c(0, 0)
  lapply(list(
    min_nonzero_trt = as.integer(least[1]), min_nonzero_cntrl = as.integer(least[2]),
    alternative = c("less", "two-sided", "greater")[slots$side_code + 2], fdr = slots$multiple_testing_alpha,
    correction = sub("fdr", "bh", tolower(slots$multiple_testing_method))
  ), scalar)
}

pair_table <- function(pairs) {
  if (NROW(pairs)) unique(data.frame(lapply(as.data.frame(pairs)[c("response_id", "grna_target")], as.character)))
}

# For run_screen. Positive controls would inflate the discovery pairs' q-values, so they serve only where there are none.
sceptre_inputs <- function(object, pairs = NULL) {
  slots <- sceptre_slots(object)
  if (!slots$has("assign_grnas")) {
    stop("The sceptre_object has no guide assignments; call sceptre::assign_grnas(), or use analyze_screen().", call. = FALSE)
  }
  if (is.null(pairs)) pairs <- pair_table(if (NROW(slots$discovery_pairs)) slots$discovery_pairs else slots$positive_control_pairs)
  ids <- slots$guides$grna_id
  is_control <- slots$guides$grna_target == "non-targeting"
  units <- ifelse(is_control | slots$grna_integration_strategy != "union", ids, slots$guides$grna_target)
  if (!is.null(pairs)) pairs <- with_guides_for_targets(as.data.frame(pairs), slots$guides$grna_target, units)
  # The calibration check joins non-targeting guides with &.
  groups <- strsplit(grep("&", setdiff(pairs$grna_target, units), fixed = TRUE, value = TRUE), "&", fixed = TRUE)
  groups <- Filter(function(own) all(own %in% ids[is_control]), groups)
  joined <- rep(vapply(groups, paste, "", collapse = "&"), lengths(groups))
  cells <- sceptre_cells(slots)
  c(sceptre_options(slots), list(
    counts = methods::as(slots$response_matrix[[1]], "CsparseMatrix")[, cells, drop = FALSE],
    perturbations = sceptre_calls(slots, c(ids, unlist(groups)), c(units, joined))[, cells, drop = FALSE],
    covariates = sceptre_design(slots, cells),
    pairs = pairs,
    control_targets = if (!slots$control_group_complement) unique(c(units[is_control], joined))
  ))
}

# A target stands for each of its guides if those are tested singly.
with_guides_for_targets <- function(pairs, targets, units) {
  if (!all(c("response_id", "grna_target") %in% names(pairs))) return(pairs)
  labels <- as.character(pairs$grna_target)
  members <- lapply(split(units, targets), unique)[labels]
  members[!labels %in% targets] <- labels[!labels %in% targets]
  data.frame(response_id = rep(pairs$response_id, lengths(members)), grna_target = unlist(members, use.names = FALSE))
}

# For analyze_screen: what the object has decided so far, unless `options` say otherwise.
sceptre_workflow <- function(object, options) {
  slots <- sceptre_slots(object)
  counts <- slots$response_matrix[[1]]
  barcodes <- if (is.null(colnames(counts))) as.character(seq_len(ncol(counts))) else make.unique(colnames(counts))
  with_barcodes <- function(x) `colnames<-`(methods::as(x, "CsparseMatrix"), barcodes)
  inputs <- list(counts = with_barcodes(counts), guides = as.data.frame(slots$grna_target_data_frame), moi = if (slots$low_moi) "low" else "high")
  is_assigned <- slots$has("assign_grnas") && !any(c("assign", "threshold", "assignments") %in% names(options))
  if (is_assigned) {
    inputs$assignments <- with_barcodes(sceptre_calls(slots, slots$guides$grna_id, slots$guides$grna_id))
  } else if (is.null(options[["assignments"]])) {
    inputs$guide_counts <- with_barcodes(slots$grna_matrix[[1]])
  }
  cells <- if (is_assigned) sceptre_cells(slots) else seq_along(barcodes)
  table <- as.data.frame(slots$covariate_data_frame)[cells, , drop = FALSE]
  has_own_covariates <- any(c("formula", "covariates", "cells") %in% names(options))
  if (slots$has("set_analysis_parameters")) {
    inputs <- c(inputs, sceptre_options(slots), list(
      pairs = if (is.null(options[["cis"]])) pair_table(slots$discovery_pairs),
      positive_controls = pair_table(slots$positive_control_pairs),
      control = if (slots$control_group_complement) "complement" else "nt_cells",
      by = if (slots$grna_integration_strategy == "union") "target" else "guide"
    ))
    if (!has_own_covariates) {
      table <- sceptre_design(slots, cells)
      inputs[c("adjust_depth", "guide_load")] <- list(FALSE, "none")
      group <- setdiff(intersect(options[["groups"]], names(slots$covariate_data_frame)), names(table))
      if (length(group)) {
        inputs$covariates <- lapply(names(table), scalar)
        table[[group]] <- slots$covariate_data_frame[[group]][cells]
      }
    }
  } else if (!has_own_covariates) {
    table <- table[!grepl("^(response|grna)_(n_nonzero|n_umis|p_mito)$", names(table))]
  }
  inputs$cells <- data.frame(barcode = barcodes[cells], table, check.names = FALSE, row.names = NULL)
  inputs$subset_cells <- length(cells) < length(barcodes)
  if (!is.null(options[["cells"]]) && inputs$subset_cells) {
    stop("The sceptre_object has dropped some cells, so give further covariates to sceptre::import_data().", call. = FALSE)
  }
  c(Filter(Negate(is.null), inputs[setdiff(names(inputs), names(options))]), options)
}
