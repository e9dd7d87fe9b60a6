# Drop-in replacements for the packages spacrt and SPAtest.

conditional_test <- function(name, X, Y, Z, family, method, fitted, alternative, ...) {
  named <- function(pair, each = identity) if (length(pair)) lapply(as.list(pair), each)
  result <- call_python(name, list(
    X = unname(X), Y = unname(Y), Z = if (is.matrix(Z)) unname(Z) else Z, family = named(family, scalar),
    method = named(method, scalar), fitted = named(fitted, unname), alternative = scalar(alternative), ...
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

# Python always adds an intercept, which would silently change a model that has none.
null_design <- function(X1) {
  X1 <- unname(as.matrix(X1))
  if (max(abs(qr.resid(qr(X1), rep(1, nrow(X1))))) > 1e-6) {
    stop("The null model needs an intercept; take `- 1` or `+ 0` out of its formula.", call. = FALSE)
  }
  X1
}

ScoreTest_wSaddleApprox_NULL_Model <- function(formula, data = NULL) {
  frame <- stats::model.frame(formula, data)
  y <- stats::model.response(frame)
  y <- as.numeric(if (is.factor(y)) y != levels(y)[1] else y)
  X1 <- stats::model.matrix(formula, frame)
  offset <- stats::model.offset(frame)
  mu <- call_python("null_means", list(pheno = y, cov = null_design(X1), offset = offset))
  structure(list(y = y, mu = mu, res = y - mu, V = mu * (1 - mu), X1 = X1), class = "SA_NULL")
}

ScoreTest_SPA <- function(genos, pheno, cov, obj.null, method = c("fastSPA", "SPA"), minmac = 5, Cutoff = 2,
                          alpha = 5e-8, missing.id = NA, beta.out = FALSE, beta.Cutoff = 5e-7, log.p = FALSE) {
  null <- if (missing(obj.null)) {
    list(pheno = as.numeric(as.matrix(pheno)), cov = if (!missing(cov) && !is.null(cov)) unname(as.matrix(cov)))
  } else {
    list(pheno = as.numeric(obj.null$y), cov = null_design(obj.null$X1), mu = as.numeric(obj.null$mu))
  }
  options <- list(
    method = match.arg(method), minmac = minmac, Cutoff = Cutoff, alpha = alpha, missing_id = missing.id,
    beta_out = beta.out, beta_Cutoff = beta.Cutoff, log_p = log.p
  )
  result <- call_python("ScoreTest_SPA", c(list(null = null, genos = unname(as.matrix(genos))), lapply(options, scalar)))
  result$Is.converge <- as.logical(result$Is.converge)
  result
}
