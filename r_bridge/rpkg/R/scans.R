# pyspacrt's own tests, on R's types.

# A formula's columns, with missing values left for Python to name or to drop.
formula_frame <- function(formula, data) {
  terms <- stats::delete.response(stats::terms(formula, data = data))
  frame <- stats::model.frame(terms, data, na.action = stats::na.pass)
  if (!is.null(stats::model.offset(frame))) stop("Give an offset as the argument `offset`, not in a formula.", call. = FALSE)
  # model.matrix() refuses a factor with one level, which is just a constant.
  frame[] <- lapply(frame, function(x) if (!is.numeric(x) && length(unique(stats::na.omit(x))) < 2) 1 + 0 * nchar(as.character(x)) else x)
  design <- stats::model.matrix(terms, frame)
  data.frame(design[, colnames(design) != "(Intercept)", drop = FALSE], check.names = FALSE, row.names = NULL)
}

glm_rr <- function(x, y, z = NULL, data = NULL, family = "binomial", ...) {
  if (inherits(z, "formula")) z <- formula_frame(z, data)
  if (is.factor(y) && nlevels(y) == 2) y <- y == levels(y)[2]
  options <- python_options(list(family = family, ...))
  call_python("glm_rr", c(list(x = unname(x), y = unname(y), z = z), options))
}

# Labelled cells are matched by label, and others by position.
matched_cells <- function(labels, cells, what) {
  if (!is.character(labels) || is.null(cells) || identical(labels, cells)) return(TRUE)
  order <- match(cells, labels)
  if (anyNA(order) || anyDuplicated(order)) {
    stop("The cell names of `", what, "` do not match the column names of `counts`.", call. = FALSE)
  }
  order
}

run_screen <- function(counts, perturbations, covariates = NULL, pairs = NULL, formula = NULL, ...) {
  if (identical(as.vector(class(counts)), "sceptre_object")) {
    if (!missing(perturbations) || !is.null(covariates) || !is.null(formula)) {
      stop("A sceptre_object brings its own assignments and covariates.", call. = FALSE)
    }
    inputs <- sceptre_inputs(counts)
    if (!is.null(pairs)) inputs$pairs <- as.data.frame(pairs)
  } else {
    as_sparse <- function(x) methods::as(if (is.data.frame(x)) as.matrix(x) else x, "CsparseMatrix")
    counts <- as_sparse(counts)
    perturbations <- as_sparse(perturbations)
    if (ncol(perturbations) != ncol(counts)) stop("`counts` and `perturbations` both need cells in columns.", call. = FALSE)
    perturbations <- perturbations[, matched_cells(colnames(perturbations), colnames(counts), "perturbations"), drop = FALSE]
    if (inherits(covariates, "formula")) stop("Give the data frame as `covariates`, and the formula as `formula`.", call. = FALSE)
    if (!is.null(covariates)) {
      covariates <- as.data.frame(covariates)
      covariates <- covariates[matched_cells(attr(covariates, "row.names"), colnames(counts), "covariates"), , drop = FALSE]
    }
    if (!is.null(formula)) covariates <- formula_frame(formula, covariates)
    if (!is.null(pairs)) pairs <- as.data.frame(pairs)
    inputs <- list(counts = counts, perturbations = perturbations, covariates = covariates, pairs = pairs)
  }
  options <- python_options(list(...))
  call_python("run_screen", c(inputs[setdiff(names(inputs), names(options))], options))
}

# A data frame with its sample IDs, as text, in the column ".sample"; without IDs, rows go by position.
with_ids <- function(x, id) {
  if (is.null(x)) return(NULL)
  x <- if (is.null(dim(x))) data.frame(trait = x) else as.data.frame(x)
  column <- intersect(c(id, paste0("#", id), paste0("X.", id)), names(x))[1]
  labels <- if (!is.na(column)) x[[column]] else if (is.character(attr(x, "row.names"))) rownames(x)
  x <- x[setdiff(names(x), c(column, "FID", "#FID", "X.FID"))]
  if (!is.null(labels)) x$.sample <- if (is.numeric(labels)) format(labels, scientific = FALSE, trim = TRUE) else as.character(labels)
  x
}

# Python's rule for PLINK's -9, applied before a formula can transform it.
without_missing_code <- function(x) {
  if (is.numeric(x) && !any(abs(x + 9) <= 1 & x != -9, na.rm = TRUE)) x[x %in% -9] <- NA
  x
}

run_gwas <- function(genotypes, phenotypes = NULL, covariates = NULL, formula = NULL, id = "IID", ...) {
  options <- list(...)
  if (!missing(id) && !any(c(id, paste0("#", id), paste0("X.", id)) %in% colnames(phenotypes))) {
    stop("`phenotypes` has no column \"", id, "\", which `id` names.", call. = FALSE)
  }
  phenotypes <- with_ids(phenotypes, id)
  covariates <- with_ids(covariates, id)
  if (!is.null(formula)) {
    source <- if (is.null(covariates)) phenotypes else covariates
    source[] <- lapply(source, without_missing_code)
    covariates <- formula_frame(formula, source[names(source) != ".sample"])
    covariates$.sample <- source$.sample
    roles <- unlist(Filter(is.character, options[c("time", "start", "event", "environment", "offset", "residuals")]))
    traits <- if (length(formula) == 3) all.vars(formula[[2]]) else setdiff(names(phenotypes), all.vars(formula))
    if (length(formula) == 3 && !all(all.names(formula[[2]]) %in% c(traits, "cbind", "+"))) {
      stop("The left side of `formula` must just name traits, as in cbind(a, b) ~ age.", call. = FALSE)
    }
    phenotypes <- phenotypes[unique(c(traits, intersect(c(roles, ".sample"), names(phenotypes))))]
  }
  if (!is.null(phenotypes)) {
    phenotypes[] <- lapply(phenotypes, function(x) if (is.factor(x) && nlevels(x) == 2) as.integer(x) - 1L else x)
  }
  if (is.character(genotypes)) genotypes <- path.expand(genotypes)
  inputs <- list(genotypes = genotypes, phenotypes = phenotypes, covariates = covariates, id_column = scalar(".sample"))
  result <- call_python("run_gwas", c(inputs, python_options(options)))
  structure(result$table, notes = result$notes)
}
