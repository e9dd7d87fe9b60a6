# Options, as Python takes them.

# These stay vectors when they have one element, unless that names a file.
label_options <- c(
  "control_targets", "gene_names", "target_names", "sample_ids", "variant_ids", "variants", "exclude", "keep", "remove",
  "ancestry", "condition"
)

# Other options of length one are scalars, and whole numbers are integers. Random draws follow set.seed().
python_options <- function(options) {
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    stop("Further options must be named, as in tail = \"exact\".", call. = FALSE)
  }
  options <- with_family(Filter(Negate(is.null), options))
  if (identical(options[["alternative"]], "two.sided")) options$alternative <- "two-sided"
  if (is.character(options[["correction"]])) options$correction <- sub("fdr", "bh", tolower(options$correction))
  Map(python_option, options, names(options))
}

with_seed <- function(options, name = "rng") {
  is_random <- identical(options[["tail"]], "monte_carlo") || identical(options[["test"]], "dcrt")
  if (is_random && !any(c("rng", "seed") %in% names(options))) options[[name]] <- next_seed()
  options
}

python_option <- function(value, name) {
  if (inherits(value, "pyspacrt_scalar") || !is.atomic(value) || !is.null(dim(value))) return(value)
  if (name %in% label_options && !(is_file(value) && name %in% c("variants", "exclude", "keep", "remove"))) {
    return(as_labels(value))
  }
  if (length(value) != 1 || name == "columns" || !is.null(names(value)) && name %in% gwas_columns) return(value)
  is_whole <- is.double(value) && isTRUE(value == round(value) && abs(value) < 2^31)
  scalar(if (is_whole) as.integer(value) else value)
}

is_file <- function(x) is.character(x) && length(x) == 1 && utils::file_test("-f", x)

usual_links <- c(binomial = "logit", poisson = "log", gaussian = "identity", negative_binomial = "log")

# A family may be a name, a function or an object. MASS::negative.binomial(theta) also gives the dispersion.
with_family <- function(options) {
  family <- options[["family"]]
  if (is.function(family)) family <- family()
  if (is.character(family)) options$family <- sub(".", "_", family, fixed = TRUE)
  if (!inherits(family, "family")) return(options)
  name <- if (startsWith(family$family, "Negative Binomial")) "negative_binomial" else family$family
  if (!identical(family$link, unname(usual_links[name]))) {
    known <- paste0(names(usual_links), " (", usual_links, ")", collapse = ", ")
    stop("`family` is ", family$family, " with the ", family$link, " link; only these are fitted: ", known, ".", call. = FALSE)
  }
  if (name == "negative_binomial") {
    if (!is.null(options[["dispersion"]])) stop("Give `dispersion` or the family's theta, not both.", call. = FALSE)
    options$dispersion <- family$variance(1) - 1
  }
  options$family <- name
  options
}
