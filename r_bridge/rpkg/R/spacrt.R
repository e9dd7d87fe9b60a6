# Drop-in replacements for the functions of the package spacrt.

conditional_test <- function(name, X, Y, Z, family, method, fitted, alternative, ...) {
  sides <- function(pair, argument) {
    if (length(pair) && is.null(names(pair))) stop("`", argument, "` must be a list with the names XZ and YZ.", call. = FALSE)
    as.list(pair)[intersect(c("XZ", "YZ"), names(pair))]
  }
  fitted <- Filter(Negate(is.null), sides(fitted, "fitted"))
  # As in spacrt, a side whose means are given may have any family and method.
  texts <- function(pair, argument) {
    pair <- sides(pair, argument)
    pair <- pair[!names(pair) %in% names(fitted) | vapply(pair, is.character, NA)]
    if (!all(vapply(pair, function(own) is.null(own) || is.character(own) && length(own) == 1, NA))) {
      stop("Each of `", argument, "` must be one character string.", call. = FALSE)
    }
    if (length(pair)) lapply(pair, scalar)
  }
  result <- call_python(name, list(
    X = unname(X), Y = unname(Y), Z = as_columns(Z, "Z"), family = texts(family, "family"), method = texts(method, "method"),
    fitted = if (length(fitted)) lapply(fitted, unname), alternative = scalar(alternative), ...
  ))
  names(result$p_value) <- c(less = "p.left", greater = "p.right", two.sided = "p.both")[[alternative]]
  result
}

spaCRT <- function(X, Y, Z, family, method = list(XZ = "glm", YZ = "glm"),
                   fitted = list(XZ = NULL, YZ = NULL), alternative = "two.sided") {
  conditional_test("spaCRT", X, Y, Z, family, method, fitted, alternative)
}

dCRT <- function(X, Y, Z, family, method = list(XZ = "glm", YZ = "glm"),
                 fitted = list(XZ = NULL, YZ = NULL), alternative = "two.sided", B = 5000) {
  conditional_test("dCRT", X, Y, Z, family, method, fitted, alternative, B = scalar(B), rng = scalar(next_seed()))
}

GCM <- function(X, Y, Z, family, method = list(XZ = "glm", YZ = "glm"),
                fitted = list(XZ = NULL, YZ = NULL), alternative = "two.sided") {
  conditional_test("GCM", X, Y, Z, family, method, fitted, alternative)
}
