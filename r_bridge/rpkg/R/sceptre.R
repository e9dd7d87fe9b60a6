# A sceptre_object as run_screen's inputs, with features in rows. The rpy2 bridge sources this file too.
# Slots are read as attributes, so a saved object opens where sceptre is not installed.

sceptre_inputs <- function(object) {
  if (!identical(as.vector(class(object)), "sceptre_object")) stop("This is not a sceptre_object.", call. = FALSE)
  loadNamespace("Matrix")
  slots <- attributes(object)
  if (!isTRUE(slots$functs_called[["assign_grnas"]])) {
    stop("The sceptre_object has no guide assignments; call sceptre::assign_grnas() on it first.", call. = FALSE)
  }
  counts <- slots$response_matrix[[1]]
  if (inherits(counts, "odm")) stop("An ondisc-backed sceptre_object cannot be read; import it in memory.", call. = FALSE)
  has_qc <- isTRUE(slots$functs_called[["run_qc"]])
  cells <- if (has_qc) slots$cells_in_use else seq_len(ncol(counts))
  guides <- slots$grna_target_data_frame
  is_control <- guides$grna_target == "non-targeting"
  alone <- is_control | slots$grna_integration_strategy != "union"
  unit <- ifelse(alone, as.character(guides$grna_id), as.character(guides$grna_target))
  assigned <- slots$initial_grna_assignment_list[as.character(guides$grna_id)]
  perturbations <- Matrix::sparseMatrix(
    i = rep(match(unit, unique(unit)), lengths(assigned)), j = unlist(assigned),
    dims = c(length(unique(unit)), ncol(counts)), dimnames = list(unique(unit), NULL)
  )
  design <- slots$covariate_matrix[cells, colnames(slots$covariate_matrix) != "(Intercept)", drop = FALSE]
  list(
    counts = methods::as(counts, "CsparseMatrix")[, cells, drop = FALSE],
    perturbations = perturbations[, cells, drop = FALSE],
    covariates = data.frame(design, check.names = FALSE, row.names = NULL),
    pairs = sceptre_pairs(slots, as.character(guides$grna_target), unit),
    control_targets = if (!slots$control_group_complement) unique(unit[is_control]),
    min_nonzero_trt = scalar(if (has_qc) as.integer(slots$n_nonzero_trt_thresh) else 0L),
    min_nonzero_cntrl = scalar(if (has_qc) as.integer(slots$n_nonzero_cntrl_thresh) else 0L),
    alternative = scalar(c("less", "two-sided", "greater")[slots$side_code + 2])
  )
}

# The discovery pairs. Positive controls would inflate their q-values, so those serve only where there are none.
# A target stands for each of its guides if those are tested singly.
sceptre_pairs <- function(slots, targets, units) {
  columns <- c("response_id", "grna_target")
  text <- function(pairs) data.frame(lapply(as.data.frame(pairs)[columns], as.character))
  pairs <- unique(text(if (NROW(slots$discovery_pairs)) slots$discovery_pairs else slots$positive_control_pairs))
  if (nrow(pairs) == 0) return(NULL)
  members <- lapply(split(units, targets), unique)[pairs$grna_target]
  data.frame(response_id = rep(pairs$response_id, lengths(members)), grna_target = unlist(members, use.names = FALSE))
}
