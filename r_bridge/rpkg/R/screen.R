# Screens from matrices. As usual in R, cells are in columns.

# Labelled cells are matched by label, and others by position.
matched_cells <- function(labels, cells, what) {
  if (!is.character(labels) || is.null(cells) || identical(labels, cells)) return(TRUE)
  order <- match(as_labels(cells), as_labels(labels))
  if (anyNA(order) || anyDuplicated(order)) {
    stop("The cell names of `", what, "` do not match the column names of `counts`.", call. = FALSE)
  }
  order
}

labelled_pairs <- function(pairs, genes, targets, name = "pairs") {
  if (is.null(pairs) || is.character(pairs) && is.null(dim(pairs))) return(pairs)
  pairs <- as.data.frame(pairs)
  if (!is.null(pairs$response_id) && !is.null(genes)) pairs$response_id <- labels_at(pairs$response_id, genes, name)
  if (!is.null(pairs$grna_target) && !is.null(targets)) pairs$grna_target <- labels_at(pairs$grna_target, targets, name)
  pairs
}

# In a list of sets, each is its genes' names or row numbers, or weights that are named by gene.
labelled_sets <- function(sets, genes) {
  labelled <- function(own) if (is.null(genes)) as_labels(own) else labels_at(own, as_labels(genes), "gene_sets")
  if (is.data.frame(sets) && "gene" %in% names(sets)) sets$gene <- labelled(sets$gene)
  if (!is.list(sets) || is.data.frame(sets)) return(sets)
  if (is.null(names(sets))) stop("The list `gene_sets` needs a name for each set.", call. = FALSE)
  lapply(sets, function(own) if (is.numeric(own) && !is.null(names(own))) own + 0 else unname(labelled(own)))
}

matrix_inputs <- function(counts, perturbations, covariates, formula) {
  cells <- colnames(counts)
  if (NCOL(perturbations) != NCOL(counts)) stop("`counts` and `perturbations` both need cells in columns.", call. = FALSE)
  order <- matched_cells(colnames(perturbations), cells, "perturbations")
  if (inherits(covariates, "formula")) {
    stop("Give the data frame as `covariates`, and the formula as `formula`.", call. = FALSE)
  }
  if (!is.null(formula)) {
    refuse_left_side(formula)
    # As in glm(), variables from outside the table go by its rows, so the design is built before those are matched.
    labels <- if (!is.null(covariates)) attr(as.data.frame(covariates), "row.names")
    covariates <- formula_frame(formula, if (!is.null(covariates)) as.data.frame(covariates), "screen")
    if (is.character(labels)) rownames(covariates) <- labels
  }
  if (!is.null(covariates)) {
    covariates <- as.data.frame(covariates)
    labels <- if (is.null(cells)) colnames(perturbations) else cells
    covariates <- covariates[matched_cells(attr(covariates, "row.names"), labels, "covariates"), , drop = FALSE]
  }
  list(
    counts = labelled_sparse(counts, "counts"),
    perturbations = labelled_sparse(perturbations, "perturbations")[, order, drop = FALSE],
    covariates = covariates
  )
}

run_screen <- function(counts, perturbations, covariates = NULL, pairs = NULL, formula = NULL, ...) {
  options <- with_seed(plain_options(list(...)))
  covariates <- as_base_r(covariates)
  if (is.list(covariates) && !is.data.frame(covariates)) covariates <- data.frame(covariates, check.names = FALSE)
  if (!is.null(pairs)) pairs <- plain_option(pairs, "pairs")
  formula <- as_formula(formula, parent.frame())
  if (is_sceptre(counts)) {
    if (!missing(perturbations) || !is.null(covariates) || !is.null(formula)) {
      stop("A sceptre_object brings its own assignments and covariates.", call. = FALSE)
    }
    inputs <- sceptre_inputs(counts, pairs)
    if (is.null(pairs) && !is.null(options[["gene_sets"]])) inputs["pairs"] <- list(NULL)
  } else {
    inputs <- c(matrix_inputs(counts, perturbations, covariates, formula), list(pairs = pairs))
  }
  options$gene_names <- in_order_of(options[["gene_names"]], rownames(inputs$counts), "gene_names", "the genes")
  options$target_names <- in_order_of(
    options[["target_names"]], rownames(inputs$perturbations), "target_names", "the targets"
  )
  genes <- if (is.null(options[["gene_names"]])) rownames(inputs$counts) else options$gene_names
  options$gene_sets <- labelled_sets(options[["gene_sets"]], genes)
  if (!is.null(options[["gene_sets"]])) genes <- NULL # The pairs then name sets.
  targets <- if (is.null(options[["target_names"]])) rownames(inputs$perturbations) else options$target_names
  inputs["pairs"] <- list(labelled_pairs(inputs$pairs, as_labels(genes), as_labels(targets)))
  if (!is.null(options[["control_targets"]])) {
    options$control_targets <- labels_at(options$control_targets, targets, "control_targets")
  }
  call_scan("run_screen", inputs, options)
}

assign_guides <- function(umis, method = "threshold", threshold = 5, depth = NULL, guides = NULL) {
  options <- python_options(plain_options(list(method = method, threshold = threshold, guides = guides)))
  stored <- if (is.character(umis) && is.null(dim(umis))) scalar(path.expand(umis)) else labelled_sparse(umis, "umis")
  if (!is.null(names(depth))) depth <- depth[matched_cells(names(depth), colnames(umis), "depth")]
  called <- call_python("assign_guides", c(list(umis = stored, depth = unname(depth)), options)) > 0
  if (!is.null(dim(umis))) dimnames(called) <- list(rownames(umis), colnames(umis))
  called
}

cis_pairs <- function(guides, genes, distance = 500000, columns = NULL) {
  options <- plain_options(list(guides = guides, genes = genes, distance = distance, columns = columns))
  call_python("cis_pairs", python_options(options))
}
