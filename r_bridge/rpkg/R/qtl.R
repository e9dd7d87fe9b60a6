# cis-QTL mapping.

run_qtl <- function(genotypes, expression, covariates = NULL, ...) {
  options <- plain_options(list(...))
  options$grm <- as_grm(options[["grm"]])
  inputs <- list(genotypes = as_genotypes(genotypes))
  if (!is.null(covariates)) {
    covariates <- plain_option(covariates, "covariates")
    inputs$covariates <- if (is.null(dim(covariates))) lapply(covariates, scalar) else as.data.frame(covariates)
  }
  is_experiment <- isS4(expression) && methods::is(expression, "SummarizedExperiment")
  if (is_experiment || inherits(expression, "Seurat")) {
    object <- if (is_experiment) experiment_parts(expression) else seurat_parts(expression)
    expression <- labelled_sparse(object$counts(object$parts[1], options[["layer"]], "layer"), "expression")
    options$layer <- NULL
    if (is.null(options[["cells"]])) {
      options$cells <- Filter(function(column) is.atomic(column) && is.null(dim(column)), object$cells)
      options$cells$barcode <- colnames(expression)
    }
  }
  inputs$expression <- as_expression(expression, has_cells = !is.null(options[["cells"]]))
  new_study(call_scan("run_qtl", inputs, options))
}

# A matrix has genes in its rows. Its columns are cells if a table describes those, and otherwise donors.
as_expression <- function(x, has_cells) {
  x <- as_base_r(x)
  if (is.null(dim(x)) && is.character(x) && length(x) == 1 && !has_names(x)) return(scalar(path.expand(x)))
  if (is.null(dim(x))) return(lapply(x, as_expression, has_cells))
  if (is.data.frame(x)) return(as.data.frame(x))
  if (has_cells) labelled_sparse(x, "expression") else as.data.frame(as.matrix(x))
}

# A QTL study's plots and summary are of its genes, and not of its pairs.
with_main_table <- function(study) {
  if (!is.null(study$signals)) study$results <- study$genes[names(study$genes) != "effect_allele_frequency"]
  study
}
