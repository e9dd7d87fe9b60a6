# The R side of pyspacrt_r: `respond` runs one of `calls` on decoded arguments.

# rpy2 can share the memory of an integer vector, but reads a raw one byte by byte.
as_words <- function(bytes) readBin(c(bytes, raw(3)), "integer", ceiling(length(bytes) / 4))

respond <- function(payload, ...) as_words(reply_to(payload, ...))

reply_to <- function(payload, ...) {
  request <- wire_decode(payload)
  reply <- list(warnings = character(0))
  quietly <- function(expression) {
    withCallingHandlers(expression,
      warning = function(w) {
        reply$warnings <<- c(reply$warnings, conditionMessage(w))
        invokeRestart("muffleWarning")
      },
      message = function(m) invokeRestart("muffleMessage")
    )
  }
  absent <- Find(function(name) !quietly(requireNamespace(name, quietly = TRUE)), request$packages)
  if (!is.null(absent)) return(wire_encode(c(reply, list(absent = scalar(absent)))))
  if (!is.null(request$seed)) set.seed(request$seed)
  tryCatch(
    {
      utils::capture.output(value <- quietly(do.call(calls[[request$name]], c(list(...), request$arguments))))
      wire_encode(c(reply, list(value = value)))
    },
    error = function(e) wire_encode(c(reply, list(error = scalar(conditionMessage(e)))))
  )
}

design_matrix <- function(z, n) {
  if (is.null(z) || NCOL(z) == 0) return(matrix(1, n, dimnames = list(NULL, "(Intercept)")))
  z <- as.data.frame(z)
  if (anyNA(z)) stop("z has missing values (NA); drop or impute them.")
  model.matrix(~., z)
}

# A genotype is two trials.
glm_response <- function(values, family) if (family == "genotype") cbind(values, 2 - values) else values

glm_family <- function(family, theta) {
  switch(family,
    binomial = , genotype = binomial(), poisson = poisson(), gaussian = gaussian(),
    negative_binomial = MASS::negative.binomial(theta)
  )
}

fitted_model <- function(means, coefficients, dispersion, converged) {
  list(means = as.vector(means), coefficients = coefficients, dispersion = scalar(dispersion), converged = scalar(converged))
}

tight <- glm.control(epsilon = 1e-12, maxit = 100)

fit_glm <- function(values, z, family, theta = NULL, offset = NULL) {
  design <- design_matrix(z, length(values))
  if (identical(theta, "two_step")) {
    theta <- as.vector(MASS::theta.ml(values, fitted(fit_glm(values, z, "poisson", NULL, offset)), limit = 100))
  }
  fit <- glm(glm_response(values, family) ~ 0 + design, glm_family(family, theta), offset = offset, control = tight)
  fit$theta <- theta
  fit
}

named_coefficients <- function(fit) setNames(coef(fit), sub("^design", "", names(coef(fit))))

calls <- list(
  version = function(package) scalar(as.character(utils::packageVersion(package))),
  echo = function(value) value,
  glm = function(values, z, family, theta, offset = NULL) {
    fit <- fit_glm(values, z, family, theta, offset)
    dispersion <- if (family == "gaussian") fit$deviance / fit$df.residual else if (is.null(theta)) 0 else 1 / fit$theta
    fitted_model(fitted(fit) * (1 + (family == "genotype")), named_coefficients(fit), dispersion, fit$converged)
  },
  glm_nb = function(values, z, offset = NULL) {
    design <- design_matrix(z, length(values))
    shift <- if (is.null(offset)) 0 * values else offset
    fit <- MASS::glm.nb(values ~ 0 + design + offset(shift))
    fitted_model(fitted(fit), named_coefficients(fit), 1 / fit$theta, fit$converged && is.null(fit$th.warn))
  },
  glmnet = function(values, z, family, penalty, standardize, folds, offset = NULL) {
    design <- design_matrix(z, length(values))[, -1, drop = FALSE]
    if (!any(apply(design, 2, var) > 0)) return(calls$glm(values, NULL, family, NULL, offset)) # nothing to penalise
    padded <- cbind(design, matrix(0, nrow(design), max(2 - ncol(design), 0))) # glmnet wants two columns
    is_genotype <- family == "genotype"
    model <- list(
      x = padded, y = if (is_genotype) cbind(2 - values, values) else values,
      family = if (is_genotype) "binomial" else family, standardize = standardize, offset = offset
    )
    if (is.null(penalty)) penalty <- do.call(glmnet::cv.glmnet, c(model, nfolds = folds))$lambda.min
    fit <- do.call(glmnet::glmnet, c(model, list(lambda = penalty * 2^(4:0), thresh = 1e-13)))
    last <- length(fit$lambda)
    means <- predict(fit, padded, type = "response", newoffset = offset)[, last] * (1 + is_genotype)
    coefficients <- coef(fit)[seq_len(ncol(design) + 1), last]
    result <- fitted_model(means, coefficients, if (family == "gaussian") mean((values - means)^2) else 0, fit$jerr == 0)
    c(result, list(penalty = scalar(fit$lambda[last])))
  },
  score_test = function(x, values, z, family, theta, offset = NULL) {
    if (family == "negative_binomial" && is.null(theta)) theta <- 1 / as.vector(calls$glm_nb(values, z, offset)$dispersion)
    fit <- fit_glm(values, z, family, theta, offset)
    scalar(statmod::glm.scoretest(fit, x, dispersion = if (family != "gaussian") 1))
  },
  spacrt = function(test, ...) lapply(getExportedValue("spacrt", test)(...), scalar),
  spacrt_fits = function(X, Y, Z, family) {
    glms <- list(XZ = "glm", YZ = "glm")
    means <- suppressWarnings(spacrt:::fit_models(X, Y, Z, family, glms))
    theta <- if (family$YZ == "negative.binomial") suppressWarnings(spacrt:::nb_precomp(Y, Z))$theta_hat else Inf
    list(x = unname(means[[1]]), y = unname(means[[2]]), theta = scalar(theta))
  },
  spatest = function(..., obj.null = NULL) {
    null <- if (!is.null(obj.null)) list(obj.null = structure(obj.null, class = "SA_NULL"))
    result <- do.call(SPAtest::ScoreTest_SPA, c(list(...), null))
    data.frame(lapply(result[-3], as.numeric), result[3])[names(result)]
  },
  timed = function(call, arguments) {
    started <- Sys.time()
    for (own in arguments) do.call(calls[[call]], own)
    scalar(as.numeric(Sys.time() - started, units = "secs"))
  },
  skat_robust = function(genotypes, y, z, size, method) {
    null <- SKAT::SKAT_Null_Model(y ~ z, out_type = "D", Adjustment = FALSE)
    sets <- lapply(seq_len(ncol(genotypes) / size), function(k) as.matrix(genotypes[, k * size - (size - 1):0]))
    started <- Sys.time()
    p <- vapply(sets, function(own) SKAT::SKATBinary_Robust(own, null, method = method)$p.value, numeric(1))
    list(p = p, seconds = scalar(as.numeric(Sys.time() - started, units = "secs")))
  },
  skat_by_trait = function(genotypes, traits) {
    apply(traits, 2, function(y) {
      null <- SKAT::SKAT_Null_Model(y ~ 1, out_type = "D", Adjustment = FALSE)
      SKAT::SKATBinary_Robust(genotypes, null, method = "SKAT")$p.value
    })
  },
  sceptre_inputs = function(object = readRDS(path), path = NULL) sceptre_inputs(object),
  sceptre_mixture = function(counts, guides) {
    rownames(counts) <- paste0("gene", seq_len(nrow(counts)))
    rownames(guides) <- paste0("guide", seq_len(nrow(guides)))
    targets <- data.frame(grna_id = rownames(guides), grna_target = paste0("target", seq_len(nrow(guides))))
    object <- sceptre::set_analysis_parameters(sceptre::import_data(counts, guides, targets, "high"))
    object <- sceptre::assign_grnas(object, method = "mixture", print_progress = FALSE)
    called <- Matrix::summary(sceptre::get_grna_assignments(object)[rownames(guides), ])
    data.frame(guide = called$i, cell = called$j)
  },
  sceptre = function(counts, guides, guide_targets, covariates, pairs, positive, moi, side, analyses, least, n_calibration,
                     fdr, correction) {
    covariates <- if (is.null(covariates)) data.frame() else covariates
    object <- sceptre::import_data(counts, guides, guide_targets, moi, extra_covariates = covariates)
    formula <- reformulate(c("1", names(covariates)))
    object <- sceptre::set_analysis_parameters(object, pairs, positive,
      side = side, formula_object = formula, multiple_testing_method = correction, multiple_testing_alpha = fdr
    )
    object <- sceptre::assign_grnas(object, method = "thresholding", threshold = 1, print_progress = FALSE)
    object <- sceptre::run_qc(object, least[1], least[2], c(0, 1), c(0, 1), p_mito_threshold = 1)
    results <- list()
    for (analysis in analyses) {
      options <- if (analysis == "run_calibration_check") list(n_calibration_pairs = n_calibration)
      object <- do.call(getExportedValue("sceptre", analysis), c(list(quote(object), print_progress = FALSE), options))
      results[[analysis]] <- as.data.frame(sceptre::get_result(object, analysis))
    }
    results
  }
)
