# Tests of variants. Samples are in rows.

gwas_columns <- c("time", "start", "event", "environment", "offset", "residuals")

id_names <- function(id) c(id, paste0("#", id), paste0("X.", id))

# A data frame with its sample IDs, as text, in the column ".sample"; without IDs, rows go by position.
with_ids <- function(x, id) {
  if (is.null(x)) return(NULL)
  if (is.null(dim(x)) || inherits(x, "Surv")) {
    labels <- if (is.null(dim(x))) names(x)
    x <- structure(list(trait = unname(x)), class = "data.frame", row.names = seq_len(NROW(x)))
  } else {
    x <- as.data.frame(x)
    column <- intersect(id_names(id), names(x))[1]
    labels <- if (!is.na(column)) x[[column]] else if (is.character(attr(x, "row.names"))) rownames(x)
    x <- x[setdiff(names(x), c(column, id_names("FID")))]
  }
  x$.sample <- as_labels(labels)
  x
}

# Python's rule for PLINK's -9, applied before a formula can transform it.
without_missing_code <- function(x) {
  if (is.numeric(x) && !is.object(x) && !any(abs(x + 9) <= 1 & x != -9, na.rm = TRUE)) x[x %in% -9] <- NA
  x
}

# The traits that a formula's left side names or computes, with the columns that other options name.
formula_traits <- function(formula, phenotypes, options) {
  roles <- c(unlist(Filter(is.character, options[gwas_columns])), ".sample")
  if (length(formula) == 2) return(phenotypes[setdiff(names(phenotypes), setdiff(all.vars(formula), roles))])
  left <- formula[[2]]
  is_sum_of_names <- all(all.names(left) %in% c(all.vars(left), "+"))
  terms <- list(left)
  if (is_sum_of_names) terms <- lapply(all.vars(left), as.name)
  if (called_name(left) == "cbind") terms <- as.list(left)[-1]
  scope <- formula_scope(formula)
  traits <- phenotypes[intersect(roles, names(phenotypes))]
  for (term in terms) {
    traits[[paste(deparse(term, backtick = FALSE), collapse = "")]] <- eval(term, lapply(phenotypes, without_missing_code), scope)
  }
  traits
}

# A Surv column becomes the event, which is the trait, and the columns that `time` and `start` name.
with_survival <- function(inputs, options, has_methods) {
  phenotypes <- inputs$phenotypes
  is_survival <- vapply(phenotypes, inherits, NA, "Surv")
  if (!any(is_survival)) return(list(inputs = inputs, options = options))
  response <- phenotypes[[which(is_survival)[1]]]
  others <- setdiff(names(phenotypes)[!is_survival], c(unlist(Filter(is.character, options[gwas_columns])), ".sample"))
  if (sum(is_survival) > 1 || length(others) || any(c("time", "start", "event") %in% names(options))) {
    stop("A Surv response must be the only trait, and replaces `time`, `start` and `event`.", call. = FALSE)
  }
  if (!attr(response, "type") %in% c("right", "counting")) stop("Only right-censored and start-stop Surv responses are tested.", call. = FALSE)
  columns <- unclass(response)
  phenotypes[[which(is_survival)]] <- columns[, "status"]
  phenotypes[c(".start", ".time")[(4 - ncol(columns)):2]] <- as.data.frame(columns[, -ncol(columns), drop = FALSE])
  options[c("time", "start")] <- list(".time", if (ncol(columns) == 3) ".start")
  if (has_methods && is.null(options[["method"]])) {
    options$method <- if (anyDuplicated(phenotypes$.sample)) "spare" else "spacox"
  }
  inputs$phenotypes <- phenotypes
  list(inputs = inputs, options = options)
}

as_genotypes <- function(genotypes) {
  if (is.null(dim(genotypes)) && (is.character(genotypes) || is.list(genotypes))) return(lapply(path.expand(unlist(genotypes)), scalar))
  if (is.null(dim(genotypes)) || is.data.frame(genotypes)) genotypes <- as.matrix(genotypes)
  if (is.null(colnames(genotypes))) colnames(genotypes) <- seq_len(ncol(genotypes))
  genotypes
}

# Some of Matrix's symmetric classes keep names on one side only.
as_grm <- function(grm) {
  if (is.null(dim(grm))) return(grm)
  labels <- if (is.null(rownames(grm))) colnames(grm) else rownames(grm)
  if (!is.null(colnames(grm)) && !identical(labels, colnames(grm))) stop("`grm` has other names for its rows than for its columns.", call. = FALSE)
  grm <- labelled_sparse(grm, "grm")
  `dimnames<-`(grm, list(labels, labels))
}

# Run one of the functions that take genotypes, phenotypes and covariates.
call_on_cohort <- function(name, genotypes, phenotypes, covariates, formula, id, has_own_id, options, scope) {
  # As in glm(), the formula may stand beside the data.
  if (is.null(formula) && is_formula(covariates)) {
    formula <- covariates
    covariates <- NULL
  } else if (is.null(formula) && is_formula(phenotypes)) {
    formula <- phenotypes
    phenotypes <- covariates
    covariates <- NULL
  }
  formula <- as_formula(formula, scope)
  phenotypes <- as_base_r(phenotypes)
  if (is.list(phenotypes) && !is.data.frame(phenotypes)) phenotypes <- data.frame(phenotypes, check.names = FALSE)
  if (!is.null(covariates)) covariates <- plain_option(covariates, "covariates")
  inputs <- list(genotypes = as_genotypes(genotypes), phenotypes = phenotypes, covariates = covariates)
  options$sample_ids <- in_order_of(options[["sample_ids"]], rownames(inputs$genotypes), "sample_ids", "the samples")
  options$variant_ids <- in_order_of(options[["variant_ids"]], colnames(inputs$genotypes), "variant_ids", "the variants")
  options$grm <- as_grm(options[["grm"]])
  ids <- if (is.null(options[["variant_ids"]])) colnames(inputs$genotypes) else options$variant_ids
  for (own in intersect(c("variants", "exclude", "condition"), names(options))) {
    if (!is.null(ids)) options[[own]] <- labels_at(options[[own]], as_labels(ids), own)
  }
  is_unnamed <- !is.null(dim(inputs$genotypes)) && is.null(rownames(inputs$genotypes)) && is.null(options[["sample_ids"]])
  for (own in intersect(c("keep", "remove"), names(options))) {
    if (is_unnamed) stop("`", own, "` lists sample IDs, so `genotypes` needs row names.", call. = FALSE)
  }
  if (is.character(phenotypes) && is.null(dim(phenotypes)) && length(phenotypes) == 1) {
    if (!is.null(formula)) stop("`formula` needs a data frame; with a file, name `trait` and `covariates`.", call. = FALSE)
    inputs$phenotypes <- scalar(path.expand(phenotypes))
    inputs["covariates"] <- list(if (!is.null(covariates)) lapply(covariates, scalar))
    if (has_own_id) options$id_column <- id
  } else {
    if (has_own_id && !any(id_names(id) %in% colnames(phenotypes))) {
      stop("`phenotypes` has no column \"", id, "\", which `id` names.", call. = FALSE)
    }
    inputs[c("phenotypes", "covariates")] <- people_frames(phenotypes, covariates, formula, id, options)
    prepared <- with_survival(inputs, options, has_methods = name != "fit_loco")
    inputs <- prepared$inputs
    options <- prepared$options
  }
  new_table(call_scan(name, inputs, with_seed(options)))
}

is_formula <- function(x) {
  inherits(x, "formula") || is.character(x) && length(x) == 1 && grepl("~", x) && !grepl("^~?[^~ +]*[/\\\\]", x)
}

people_frames <- function(phenotypes, covariates, formula, id, options) {
  phenotypes <- with_ids(phenotypes, id)
  if (is.character(covariates) && is.null(dim(covariates))) {
    if (!is.null(formula)) stop("Name the covariates in `covariates` or in `formula`, not both.", call. = FALSE)
    covariates <- lapply(covariates, scalar)
  } else {
    covariates <- with_ids(covariates, id)
  }
  if (!is.null(formula)) {
    source <- if (is.null(covariates)) phenotypes else covariates
    if (is.null(source)) stop("`formula` needs its variables in the data frame `phenotypes`.", call. = FALSE)
    misplaced <- setdiff(intersect(all.vars(formula[[length(formula)]]), names(phenotypes)), names(source))
    if (length(misplaced)) {
      stop("The formula's `", misplaced[1], "` is in `phenotypes`, but not in `covariates`; move it there.", call. = FALSE)
    }
    # A `.` stands for the columns that have no other role.
    responses <- setdiff(unlist(Filter(is.character, options[gwas_columns])), all.vars(formula))
    source[] <- lapply(source, without_missing_code)
    covariates <- formula_frame(formula, source[setdiff(names(source), c(".sample", responses))], "variants")
    covariates$.sample <- source$.sample
    phenotypes <- formula_traits(formula, phenotypes, options)
  }
  if (!is.null(phenotypes)) phenotypes[] <- lapply(phenotypes, as_trait)
  list(phenotypes, covariates)
}

run_gwas <- function(genotypes, phenotypes = NULL, covariates = NULL, formula = NULL, id = "IID", ...) {
  options <- plain_options(list(...))
  call_on_cohort("run_gwas", genotypes, phenotypes, covariates, formula, id, !missing(id), options, parent.frame())
}

run_set_tests <- function(genotypes, phenotypes = NULL, covariates = NULL, sets, formula = NULL, id = "IID", ...) {
  options <- plain_options(list(sets = sets, ...))
  sets <- options$sets
  ids <- colnames(as_genotypes(genotypes))
  if (!is.null(options[["variant_ids"]])) ids <- in_order_of(options$variant_ids, ids, "variant_ids", "the variants")
  labelled <- function(own) if (is.null(ids)) as_labels(own) else labels_at(own, as_labels(ids), "sets")
  if (is.data.frame(sets) && "id" %in% names(sets)) sets$id <- labelled(sets$id)
  if (is.list(sets) && !is.data.frame(sets)) sets <- lapply(sets, labelled)
  options$sets <- sets
  call_on_cohort("run_set_tests", genotypes, phenotypes, covariates, formula, id, !missing(id), options, parent.frame())
}

fit_loco <- function(genotypes, phenotypes, covariates = NULL, formula = NULL, id = "IID", ...) {
  options <- plain_options(list(...))
  call_on_cohort("fit_loco", genotypes, phenotypes, covariates, formula, id, !missing(id), options, parent.frame())
}
