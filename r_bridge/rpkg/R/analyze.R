# The whole workflow of a screen.

analyze_screen <- function(counts, guides = NULL, guide_counts = NULL, cells = NULL, covariates = NULL, formula = NULL,
                           pairs = NULL, ...) {
  if (inherits(covariates, "formula") && is.null(formula)) {
    formula <- covariates
    covariates <- NULL
  }
  if (!is_python_formula(formula, parent.frame())) formula <- as_formula(formula, parent.frame())
  given <- list(
    guides = guides, guide_counts = guide_counts, cells = cells, covariates = covariates, formula = formula,
    pairs = pairs
  )
  options <- with_seed(plain_options(c(given, list(...))), "seed")
  if (!is.null(covariates) && is_table_of_values(options$covariates)) {
    if (!is.null(cells)) {
      stop("Give the table of covariates once: as `cells`, with `covariates` naming its columns.", call. = FALSE)
    }
    names(options)[names(options) == "covariates"] <- "cells"
  }
  inputs <- if (is_sceptre(counts)) {
    sceptre_workflow(counts, options)
  } else if (isS4(counts) && methods::is(counts, "SummarizedExperiment")) {
    container_inputs(experiment_parts(counts), options)
  } else if (inherits(counts, "Seurat")) {
    container_inputs(seurat_parts(counts), options)
  } else {
    c(list(counts = counts), options)
  }
  inputs <- with_labels(with_label_columns(inputs))
  answer <- NULL
  if (inherits(formula, "formula")) {
    table <- if (is.data.frame(inputs[["cells"]])) inputs$cells
    labels <- c("barcode", "run", unlist(inputs[labels_by_cell]), as.list(inputs[["columns"]])$barcode)
    applied <- screen_formula(formula, table, labels)
    inputs$formula <- applied$description
    answer <- applied$answer
  }
  new_study(call_scan("analyze_screen", inputs["counts"], inputs[names(inputs) != "counts"], answer))
}

# These options name a column of the cell table. In R they may also be the column itself.
labels_by_cell <- c("perturbation", "groups", "samples")

with_label_columns <- function(inputs) {
  for (name in labels_by_cell[lengths(inputs[labels_by_cell]) > 1]) {
    values <- inputs[[name]]
    cells <- inputs[["cells"]]
    if (is.null(cells)) {
      cells <- data.frame(row.names = seq_along(values))
      if (has_names(values)) cells$barcode <- names(values)
      # A column that was given for its own purpose is no covariate.
      if (is.null(inputs[["covariates"]]) && is.null(inputs[["formula"]])) inputs$covariates <- character()
    }
    if (is.null(dim(cells))) stop("With `cells` in a file, `", name, "` must name one of its columns.", call. = FALSE)
    cells <- as.data.frame(cells)
    barcodes <- if ("barcode" %in% names(cells)) cells$barcode else attr(cells, "row.names")
    if (!is.character(barcodes)) barcodes <- colnames(inputs$counts)
    values <- in_order_of(values, barcodes, name, "the cells")
    if (length(values) != nrow(cells)) {
      stop("`", name, "` has ", length(values), " values for ", nrow(cells), " cells.", call. = FALSE)
    }
    inputs[[name]] <- utils::tail(make.unique(c(names(cells), name)), 1)
    cells[[inputs[[name]]]] <- values
    inputs$cells <- cells
  }
  inputs
}

# One matrix or path, or several, as a list with an entry for each run.
as_runs <- function(x) {
  if (is.character(x) && is.null(dim(x)) || is.list(x) && !is.data.frame(x)) as.list(x) else list(x)
}

# Another input's runs, in the order of the `runs` of the counts.
matched_runs <- function(x, runs, name) {
  x <- in_order_of(as_runs(x), names(runs), name, "`counts`")
  if (length(x) != length(runs)) stop("Give `", name, "` once for each run of `counts`.", call. = FALSE)
  x
}

# Every matrix gets labels. Cells without names take those of the counts, by position.
with_labels <- function(inputs) {
  labelled <- function(x, name, like = NULL) {
    if (is.character(x) && is.null(dim(x))) return(scalar(path.expand(x)))
    is_unnamed <- is.null(colnames(x)) || !is.null(dim(like)) && is.null(colnames(like))
    if (is_unnamed && !is.null(like)) {
      if (!identical(ncol(x), ncol(like))) {
        stop("`", name, "` and `counts` need the same cells in columns, or names for them.", call. = FALSE)
      }
      colnames(x) <- colnames(like)
    }
    labelled_sparse(x, name)
  }
  runs <- as_runs(inputs$counts)
  if (!is.null(inputs[["guide_counts"]])) {
    guide_runs <- lapply(matched_runs(inputs$guide_counts, runs, "guide_counts"), named_as_guides, inputs[["guides"]])
    inputs$guide_counts <- Map(labelled, guide_runs, "guide_counts", runs)
  }
  if (!is.null(inputs[["depth_counts"]])) {
    depth_runs <- matched_runs(inputs$depth_counts, runs, "depth_counts")
    inputs$depth_counts <- Map(labelled, depth_runs, "depth_counts", runs)
  }
  calls <- inputs[["assignments"]]
  if (!is.null(dim(calls)) && !is.data.frame(calls)) {
    inputs$assignments <- labelled(named_as_guides(calls, inputs[["guides"]]), "assignments", runs[[1]])
  }
  if (!is.null(dim(inputs[["cells"]]))) {
    inputs$cells <- as.data.frame(inputs$cells)
    are_cells_unnamed <- length(runs) == 1 && !is.null(dim(runs[[1]])) && is.null(colnames(runs[[1]]))
    if (are_cells_unnamed) rownames(inputs$cells) <- NULL
  }
  inputs$counts <- lapply(unname(runs), labelled, "counts")
  inputs$gene_names <- in_order_of(inputs[["gene_names"]], rownames(inputs$counts[[1]]), "gene_names", "the genes")
  genes <- if (is.null(inputs[["gene_names"]])) rownames(inputs$counts[[1]]) else as_labels(inputs$gene_names)
  for (name in intersect(c("pairs", "positive_controls"), names(inputs))) {
    inputs[[name]] <- labelled_pairs(inputs[[name]], genes, NULL, name)
  }
  inputs$gene_sets <- labelled_sets(inputs[["gene_sets"]], genes)
  inputs
}

named_as_guides <- function(x, guides) {
  lacks_names <- !is.null(dim(x)) && is.null(rownames(x))
  if (!lacks_names || !is.data.frame(guides) || NROW(guides[["grna_id"]]) != nrow(x)) return(x)
  message("The guides' rows have no names, and were taken in the order of `guides`.")
  `rownames<-`(x, as_labels(guides[["grna_id"]]))
}
