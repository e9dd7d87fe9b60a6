# The whole workflow of a screen.

analyze_screen <- function(counts, guides = NULL, guide_counts = NULL, cells = NULL, covariates = NULL, formula = NULL,
                           pairs = NULL, ...) {
  given <- list(guides = guides, guide_counts = guide_counts, cells = cells, covariates = covariates, formula = formula, pairs = pairs)
  options <- Filter(Negate(is.null), with_seed(c(given, list(...)), "seed"))
  if (!is.null(covariates) && !(is.character(covariates) && is.null(dim(covariates)))) {
    if (!is.null(cells)) stop("Give the table of covariates once: as `cells`, with `covariates` naming its columns.", call. = FALSE)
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
  inputs <- with_formula(with_labels(inputs))
  inputs$columns <- as_mapping(inputs[["columns"]])
  new_study(call_scan("analyze_screen", inputs["counts"], inputs[names(inputs) != "counts"]))
}

# One matrix or path, or several, as a list with an entry for each run.
as_runs <- function(x) if (is.character(x) && is.null(dim(x)) || is.list(x) && !is.data.frame(x)) unname(as.list(x)) else list(x)

# Every matrix gets labels. Cells without names take those of the counts, by position.
with_labels <- function(inputs) {
  labelled <- function(x, name, like = NULL) {
    if (is.character(x) && is.null(dim(x))) return(scalar(path.expand(x)))
    is_unnamed <- is.null(colnames(x)) || !is.null(dim(like)) && is.null(colnames(like))
    if (is_unnamed && !is.null(like)) {
      if (!identical(ncol(x), ncol(like))) stop("`", name, "` and `counts` need the same cells in columns, or names for them.", call. = FALSE)
      colnames(x) <- colnames(like)
    }
    labelled_sparse(x, name)
  }
  runs <- as_runs(inputs$counts)
  if (!is.null(inputs[["guide_counts"]])) {
    guide_runs <- as_runs(inputs$guide_counts)
    if (length(guide_runs) != length(runs)) stop("Give `guide_counts` once for each run of `counts`.", call. = FALSE)
    inputs$guide_counts <- Map(labelled, lapply(guide_runs, named_as_guides, inputs[["guides"]]), "guide_counts", runs)
  }
  if (!is.null(inputs[["depth_counts"]])) {
    depth_runs <- as_runs(inputs$depth_counts)
    if (length(depth_runs) != length(runs)) stop("Give `depth_counts` once for each run of `counts`.", call. = FALSE)
    inputs$depth_counts <- Map(labelled, depth_runs, "depth_counts", runs)
  }
  calls <- inputs[["assignments"]]
  if (!is.null(dim(calls)) && !is.data.frame(calls)) {
    inputs$assignments <- labelled(named_as_guides(calls, inputs[["guides"]]), "assignments", runs[[1]])
  }
  if (!is.null(dim(inputs[["cells"]]))) {
    inputs$cells <- as.data.frame(inputs$cells)
    if (length(runs) == 1 && !is.null(dim(runs[[1]])) && is.null(colnames(runs[[1]]))) rownames(inputs$cells) <- NULL
  }
  inputs$counts <- lapply(runs, labelled, "counts")
  genes <- if (is.null(inputs[["gene_names"]])) rownames(inputs$counts[[1]]) else as_labels(inputs$gene_names)
  for (name in intersect(c("pairs", "positive_controls"), names(inputs))) {
    inputs[[name]] <- labelled_pairs(inputs[[name]], genes, NULL, name)
  }
  inputs$gene_sets <- labelled_sets(inputs[["gene_sets"]], genes)
  inputs
}

named_as_guides <- function(x, guides) {
  if (is.null(dim(x)) || !is.null(rownames(x)) || !is.data.frame(guides) || NROW(guides[["grna_id"]]) != nrow(x)) return(x)
  message("The guides' rows have no names, and were taken in the order of `guides`.")
  `rownames<-`(x, as_labels(guides[["grna_id"]]))
}

# R evaluates a formula whose columns it has. One that needs a file's columns, or those that Python computes, goes as text.
with_formula <- function(inputs) {
  formula <- inputs[["formula"]]
  if (!inherits(formula, "formula")) return(inputs)
  if (length(formula) != 2) stop("`formula` takes no left side; write it as ~ batch + log(umis).", call. = FALSE)
  cells <- inputs[["cells"]]
  if (!is.data.frame(cells) || !all(all.vars(formula) %in% c(names(cells), "."))) {
    inputs$formula <- gsub("\\b(as\\.)?factor\\(", "C(", paste(deparse(formula), collapse = " "))
    return(inputs)
  }
  if (!is.null(inputs[["covariates"]])) stop("Give `covariates` or `formula`, not both.", call. = FALSE)
  kept <- intersect(c("barcode", "run", inputs[["perturbation"]], inputs[["groups"]], inputs[["samples"]], as.list(inputs[["columns"]])$barcode), names(cells))
  design <- formula_frame(formula, cells[setdiff(names(cells), setdiff(kept, all.vars(formula)))])
  cells <- cells[setdiff(kept, names(design))]
  cells[names(design)] <- design
  inputs[c("cells", "covariates", "adjust_depth")] <- list(cells, lapply(names(design), scalar), FALSE)
  if (is.null(inputs[["guide_load"]])) inputs$guide_load <- "none"
  inputs[names(inputs) != "formula"]
}
