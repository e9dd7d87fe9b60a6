glm_rr <- function(x, y, z = NULL, data = NULL, family = "binomial", ...) {
  if (is.character(z) && length(z) == 1) z <- as_formula(z, parent.frame())
  if (inherits(z, "formula")) {
    z <- formula_frame(z, as_base_r(data), "variants")
  } else {
    if (!is.null(data)) stop("`data` is used only when `z` is a formula.", call. = FALSE)
    z <- as_columns(as_base_r(z), "z")
  }
  options <- with_seed(plain_options(list(family = family, ...)))
  if (!is.null(options[["offset"]])) options$offset <- unname(options$offset)
  call_python("glm_rr", c(list(x = unname(x), y = unname(as_trait(y)), z = z), python_options(options)))
}

# A factor with two levels in use is 0 for the first and 1 for the second, as in glm().
as_trait <- function(y) {
  if (!is.factor(y)) return(y)
  y <- droplevels(y)
  if (nlevels(y) == 2) as.integer(y) - 1L else y
}
