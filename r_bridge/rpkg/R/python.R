# Python starts at the first call, so that loading this package leaves the choice of Python open.

environment_name <- "r-pyspacrt"
state <- new.env()

python_module <- function() {
  if (is.null(state$module)) {
    chosen <- nzchar(Sys.getenv("RETICULATE_PYTHON")) || reticulate::py_available()
    if (!chosen && reticulate::virtualenv_exists(environment_name)) {
      try(reticulate::use_virtualenv(environment_name, required = FALSE), silent = TRUE)
    }
    state$module <- tryCatch(reticulate::import("pyspacrt._from_r"), error = function(e) {
      stop(
        "The Python package pyspacrt cannot be loaded (", trimws(conditionMessage(e)), "). Run ",
        "install_pyspacrt(\"path/to/checkout\"), or set RETICULATE_PYTHON to a Python that has it; then restart R.",
        call. = FALSE
      )
    })
  }
  state$module
}

call_python <- function(name, arguments) {
  request <- list(protocol = scalar(1L), name = scalar(name), arguments = arguments)
  reply <- wire_decode(python_module()$call(wire_encode(request)))
  for (text in reply$warnings) warning(text, call. = FALSE)
  if (!is.null(reply$error)) stop(reply$error, call. = FALSE)
  reply$value
}

list_options <- c("control_targets", "gene_names", "target_names", "sample_ids", "variant_ids", "variants", "ancestry")

# Options of length one are scalars, and whole numbers are integers. Random draws follow set.seed().
python_options <- function(options) {
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    stop("Further options must be named, as in tail = \"exact\".", call. = FALSE)
  }
  if (is.null(options$rng) && (identical(options$tail, "monte_carlo") || identical(options$test, "dcrt"))) {
    options$rng <- next_seed()
  }
  if (is.function(options[["family"]])) options$family <- options$family()
  if (inherits(options[["family"]], "family")) options$family <- options$family$family
  if (is.character(options[["family"]])) options$family <- sub(".", "_", options$family, fixed = TRUE)
  if (identical(options$alternative, "two.sided")) options$alternative <- "two-sided"
  Map(function(value, name) {
    if (!is.atomic(value) || length(value) != 1 || name %in% list_options) return(value)
    is_whole <- is.double(value) && isTRUE(value == round(value) && abs(value) < 2^31)
    scalar(if (is_whole) as.integer(value) else value)
  }, options, names(options))
}

next_seed <- function() sample.int(.Machine$integer.max, 1)

pyspacrt_available <- function() !inherits(try(python_module(), silent = TRUE), "try-error")
