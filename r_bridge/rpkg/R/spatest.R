# Drop-in replacements for the functions of the package SPAtest.

kept_models <- 4

# Python keeps the latest null models, so that a loop of one variant a call sends only that variant. Comparing with
# identical() is instant for the same object, and still right for one that was changed, or saved and reloaded.
null_model_place <- function(key, arguments) {
  for (place in seq_along(state$models)) if (identical(state$models[[place]]$key, key)) return(place)
  place <- state$last_place <- if (is.null(state$last_place)) 1L else as.integer(state$last_place %% kept_models + 1)
  state$models[[place]] <- list(key = new.env()) # matches nothing, should the call fail
  means <- call_python("keep_null_model", c(list(place = scalar(place)), arguments))
  state$models[[place]] <- list(key = key, means = means)
  place
}

design_arguments <- function(X1) {
  X1 <- unname(as.matrix(X1))
  has_ones <- ncol(X1) > 0 && (isTRUE(all(X1[, 1] == 1)) || max(abs(qr.resid(qr(X1), rep(1, nrow(X1))))) < 1e-6)
  list(cov = X1, intercept = scalar(has_ones))
}

# SPAtest's field X1: without a repeated first column, and otherwise as left singular vectors if it lacks rank.
full_rank <- function(X1) {
  if (ncol(X1) > 1 && all(X1[, 1] == X1[, 2])) X1 <- X1[, -2, drop = FALSE]
  rank <- qr(X1)$rank
  if (rank < ncol(X1)) svd(X1, nu = rank, nv = 0)$u else X1
}

binary_response <- function(y) {
  if (is.factor(y)) return(y != levels(y)[1])
  if (NCOL(y) != 2) return(drop(y))
  if (any(rowSums(y) != 1)) stop("A response of two columns must have one trial in each row.", call. = FALSE)
  y[, 1]
}

ScoreTest_wSaddleApprox_NULL_Model <- function(formula, data = NULL) {
  terms <- stats::terms(stats::as.formula(formula), data = data)
  refuse_special_terms(terms, "variants", honoured = c("offset", "no intercept"))
  frame <- stats::model.frame(formula, data, drop.unused.levels = TRUE)
  y <- as.numeric(binary_response(stats::model.response(frame)))
  X1 <- full_rank(stats::model.matrix(attr(frame, "terms"), frame))
  arguments <- c(list(pheno = y, offset = unname(stats::model.offset(frame))), design_arguments(X1))
  place <- null_model_place(new.env(), arguments)
  mu <- state$models[[place]]$means
  names(y) <- names(mu) <- rownames(frame)
  V <- mu * (1 - mu)
  XV <- t(X1 * V)
  fields <- list(y = y, mu = mu, res = y - mu, V = V, X1 = X1, XV = XV, XXVX_inv = X1 %*% solve(XV %*% X1, tol = 0))
  state$models[[place]]$key <- fields[c("y", "mu", "X1")]
  structure(fields, class = "SA_NULL")
}

# The arguments may be missing, as in the caller.
place_for <- function(pheno, cov, obj.null) {
  if (!missing(obj.null)) {
    key <- unclass(obj.null)[c("y", "mu", "X1")]
    if (!is.list(key) || any(vapply(key, is.null, NA))) {
      stop("`obj.null` must come from ScoreTest_wSaddleApprox_NULL_Model().", call. = FALSE)
    }
    return(null_model_place(key, c(list(pheno = as.numeric(key$y), mu = as.numeric(key$mu)), design_arguments(key$X1))))
  }
  if (missing(pheno)) stop("Give `pheno`, or a fitted `obj.null`.", call. = FALSE)
  y <- binary_response(if (is.factor(pheno)) pheno else as.matrix(pheno))
  if (is.character(y)) stop("`pheno` must be 0 or 1, logical, or a factor.", call. = FALSE)
  given <- list(pheno = as.numeric(y), cov = if (!missing(cov)) as_columns(cov, "cov"))
  null_model_place(given, given)
}

# In parts of about 20 million genotypes, which bounds the memory.
test_variants <- function(name, genos, place, options) {
  if (is.data.frame(genos) || is.null(dim(genos))) genos <- as.matrix(genos)
  if (ncol(genos) == 1) genos <- matrix(genos[, 1], 1)
  options <- c(list(place = scalar(place)), options)
  test <- function(part) call_python(name, c(list(genos = unname(as.matrix(part))), options))
  size <- max(1, floor(2e7 / ncol(genos)))
  if (nrow(genos) <= size) {
    result <- test(genos)
  } else {
    bar <- progress_bar(interactive())
    on.exit(bar(NULL))
    parts <- lapply(seq(1, nrow(genos), size), function(first) {
      bar(list("Testing", first - 1, nrow(genos)))
      test(genos[first:min(first + size - 1, nrow(genos)), , drop = FALSE])
    })
    result <- do.call(Map, c(function(...) if (is.matrix(..1)) rbind(...) else c(...), parts))
  }
  result$Is.converge <- as.logical(result$Is.converge)
  if (!is.null(result$GCmat)) storage.mode(result$GCmat) <- "integer"
  if (!is.null(result$spldata)) colnames(result$spldata) <- c("Score", "Var", rep("", ncol(result$spldata) - 2))
  # SPAtest starts from logical NA, which stays so where nothing is filled in.
  lapply(result, function(field) if (all(is.na(field))) `storage.mode<-`(field, "logical") else field)
}

ScoreTest_SPA <- function(genos, pheno, cov, obj.null, method = c("fastSPA", "SPA"), minmac = 5, Cutoff = 2,
                          alpha = 5e-8, missing.id = NA, beta.out = FALSE, beta.Cutoff = 5e-7, log.p = FALSE) {
  options <- list(
    method = method, minmac = minmac, Cutoff = Cutoff, alpha = alpha, missing_id = missing.id, beta_out = beta.out,
    beta_Cutoff = beta.Cutoff, log_p = log.p
  )
  # Python has the same defaults, and each value that is sent costs time in a loop.
  is_given <- !c(
    missing(method), missing(minmac), missing(Cutoff), missing(alpha), missing(missing.id), missing(beta.out),
    missing(beta.Cutoff), missing(log.p)
  )
  if (!missing(method)) options$method <- match.arg(method)
  test_variants("ScoreTest_SPA", genos, place_for(pheno, cov, obj.null), lapply(options[is_given], scalar))
}

ScoreTest_SPA_wMeta <- function(genos, pheno, cov, obj.null, method = c("fastSPA", "SPA"), minmac = 5, Cutoff = 2,
                                alpha = 5e-8, missing.id = NA, beta.out = FALSE, beta.Cutoff = 5e-7,
                                output = c("P", "metaZ", "metaGC", "metaspline"), nodes.fixed = NULL,
                                nodes.init = c(-100, -10, -1, 1, 10, 100)) {
  options <- list(
    method = match.arg(method), minmac = minmac, Cutoff = Cutoff, alpha = alpha, missing_id = missing.id,
    beta_out = beta.out, beta_Cutoff = beta.Cutoff, output = match.arg(output)
  )
  nodes <- list(nodes_fixed = nodes.fixed, nodes_init = nodes.init)
  test_variants("ScoreTest_SPA_wMeta", genos, place_for(pheno, cov, obj.null), c(lapply(options, scalar), nodes))
}

test_score <- function(name, vectors, Cutoff, alpha, output, nodes.fixed, nodes.init, log.p) {
  options <- list(Cutoff = Cutoff, alpha = alpha, output = output, log_p = log.p)
  nodes <- list(nodes_fixed = nodes.fixed, nodes_init = nodes.init)
  result <- call_python(name, c(lapply(vectors, as.numeric), lapply(options, scalar), nodes))
  if (!is.null(result$splfun)) colnames(result$splfun) <- c("nodes", "y1", "y2")
  result
}

Saddle_Prob <- function(q, mu, g, Cutoff = 2, alpha = 5e-8, output = "P", nodes.fixed = NULL, nodes.init = NULL,
                        log.p = FALSE) {
  test_score("Saddle_Prob", list(q = q, mu = mu, g = g), Cutoff, alpha, output, nodes.fixed, nodes.init, log.p)
}

Saddle_Prob_fast <- function(q, g, mu, gNA = NULL, gNB, muNA = NULL, muNB, Cutoff = 2, alpha = 5e-8, output = "P",
                             nodes.fixed = NULL, nodes.init = NULL, log.p = FALSE) {
  vectors <- list(q = q, g = g, mu = mu, gNA = NULL, gNB = gNB, muNA = NULL, muNB = muNB)
  test_score("Saddle_Prob_fast", vectors, Cutoff, alpha, output, nodes.fixed, nodes.init, log.p)
}

SPAmeta <- function(pvalue.Z = NULL, MAF.Z = NULL, CCsize.Z = NULL, pvalue.GC = NULL, GCmat = NULL, CCsize.GC = NULL,
                    Cutoff.GC = 2, spldata = NULL, Cutoff.meta = 2) {
  plain <- function(x) if (is.data.frame(x)) unname(as.matrix(x)) else if (is.list(x)) unname(lapply(x, as.numeric)) else unname(x)
  given <- list(
    pvalue_Z = pvalue.Z, MAF_Z = MAF.Z, CCsize_Z = CCsize.Z, pvalue_GC = pvalue.GC, GCmat = GCmat,
    CCsize_GC = CCsize.GC, Cutoff_GC = Cutoff.GC, spldata = spldata
  )
  call_python("SPAmeta", c(lapply(given, plain), list(Cutoff_meta = scalar(Cutoff.meta))))
}
