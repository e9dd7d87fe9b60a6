glm_rr <- function(x, y, z = NULL, data = NULL, family = "binomial", ...) {
  if (!is.null(data) && !inherits(z, "formula")) stop("`data` is used only when `z` is a formula.", call. = FALSE)
  z <- if (inherits(z, "formula")) formula_frame(z, data) else as_columns(z, "z")
  if (is.factor(y) && nlevels(y) == 2) y <- y == levels(y)[2]
  options <- python_options(with_seed(list(family = family, ...)))
  call_python("glm_rr", c(list(x = unname(x), y = unname(y), z = z), options))
}
