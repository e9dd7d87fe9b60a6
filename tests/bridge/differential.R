# Calls our R package and the original on generated inputs. Prints a line for each call that the original answers.

set.seed(1)

outcome <- function(call, data, package) {
  scope <- list2env(data, parent = asNamespace(package))
  utils::capture.output(value <- suppressMessages(suppressWarnings(try(eval(call, scope), silent = TRUE))))
  value
}

# Names, shapes, classes and types must be identical, and each number must agree by relative error.
difference <- function(a, b, tolerance) {
  if (typeof(a) != typeof(b) || length(a) != length(b)) return(paste("type or length:", typeof(a), typeof(b)))
  if (!identical(class(a), class(b)) || !identical(dim(a), dim(b))) return("class or shape")
  if (!identical(names(a), names(b)) || !identical(dimnames(a), dimnames(b))) return("names")
  if (is.list(a)) return(unlist(Map(function(x, y, name) sprintf("%s: %s", name, difference(x, y, tolerance)), a, b, names(a))))
  if (!identical(is.na(a), is.na(b))) return("missing values")
  if (!is.double(a)) return(if (!identical(a, b)) "values")
  # A matrix's entries pass through zero, so they are judged against their column.
  floor <- if (is.matrix(b)) 1e-3 * rep(apply(abs(b), 2, max, 0, na.rm = TRUE), each = nrow(b)) + 1e-300 else 1e-300
  worst <- max(abs(a - b) / pmax(abs(b), floor), 0, na.rm = TRUE)
  if (worst > tolerance) sprintf("relative error %.2g", worst)
}

# Whether the only differences are estimates for which SPAtest's own Firth fit ran out of iterations.
firth_gave_up <- function(found, theirs, data, tolerance) {
  if (!is.list(found) || is.null(theirs$SEbeta) || length(theirs$beta) != nrow(data$G)) return(FALSE)
  gave_up <- apply(data$G, 1, function(g) SPAtest:::fast.logistf.fit(cbind(g, 1, data$C), data$y)$iter %in% c(NA, 50))
  found[4:5] <- Map(function(own, other) ifelse(gave_up, other, own), found[4:5], theirs[4:5])
  length(difference(found, theirs, tolerance)) == 0
}

compare <- function(package, data, calls, tolerance) {
  for (call in calls) {
    theirs <- outcome(call, data, package)
    if (inherits(theirs, "try-error")) next
    found <- outcome(call, data, "pyspacrt")
    if (isTRUE(call$log.p) && is.list(found)) {
      found[1:2] <- lapply(found[1:2], exp)
      theirs[1:2] <- lapply(theirs[1:2], exp)
    }
    problem <- if (inherits(found, "try-error")) trimws(found) else difference(found, theirs, tolerance)
    if (length(problem) && firth_gave_up(found, theirs, data, tolerance)) problem <- "listed"
    cat(package, gsub("\\s+", " ", c(paste(deparse(call), collapse = ""), c(problem, "same")[1])), sep = "\t")
    cat("\n")
  }
}

# One call for each combination of the arguments' values.
every <- function(name, fixed, ...) {
  choices <- list(...)
  grid <- expand.grid(lapply(choices, seq_along))
  lapply(seq_len(nrow(grid)), function(row) as.call(c(as.name(name), fixed, Map(`[[`, choices, grid[row, ]))))
}

cohort <- function(n, share) {
  d <- data.frame(age = rnorm(n, 50, 8), sex = rbinom(n, 1, 0.5), site = factor(sample(letters[1:3], n, TRUE), letters[1:4]))
  G <- t(sapply(c(0.001, 0.01, 0.02, 0.1, 0.4, 0.6, 0.985, 0.03), function(f) rbinom(n, 2, f)))
  d$y <- rbinom(n, 1, plogis(qlogis(share) + (d$age - 50) / 20 + 1.2 * G[3, ] + 0.4 * G[5, ] - (G[7, ] - 2) - 0.5 * G[8, ]))
  holes <- replace(G, sample(length(G), 60), NA)
  C <- as.matrix(d[1:2])
  null <- SPAtest::ScoreTest_wSaddleApprox_NULL_Model(y ~ age + sex, d)
  g <- drop(G[3, ] - null$XXVX_inv %*% (null$XV %*% G[3, ]))
  list(
    d = d, y = d$y, C = C, G = G, holes = holes, coded = replace(holes, is.na(holes), 9), saved = null, g = g, mu = null$mu,
    q = sum(g * d$y), is0 = G[3, ] == 0, dosages = pmin(G + (runif(length(G)) < 0.1) * runif(length(G)), 2),
    knockoffs = G + rnorm(length(G), 0, 0.1), gaps = transform(d, age = replace(age, 1:5, NA))
  )
}

spatest_calls <- c(
  every("ScoreTest_SPA", alist(G, y, C), method = list("fastSPA", "SPA", "fast"), Cutoff = list(2, 0.1, 0, 3, "BE"), log.p = list(FALSE, TRUE)),
  every("ScoreTest_SPA", alist(pheno = y, cov = C), genos = alist(
    G[3, ], cbind(G[3, ]), G[3, , drop = FALSE], as.data.frame(G), holes, dosages, knockoffs, G[1:6, ] > 0, rbind(colSums(G[1:4, ])),
    `rownames<-`(G, letters[1:8]), Matrix::Matrix(G, sparse = TRUE), rbind(G, 0, 2), rbind(G, NA)
  )),
  every("ScoreTest_SPA", alist(genos = G), pheno = alist(y, y == 1, cbind(y), d["y"]), cov = alist(
    NULL, C[, 1], d[1:2], cbind(1, C), cbind(C, C[, 1]), scale(C), C > 1
  )),
  every("ScoreTest_SPA", alist(G, y, C), minmac = list(0, 1, 30, 1e6), beta.out = list(TRUE), beta.Cutoff = list(5e-7, 0.05, 1)),
  alist(
    ScoreTest_SPA(G, y), ScoreTest_SPA(coded, y, C, missing.id = 9), ScoreTest_SPA(G, obj.null = saved),
    ScoreTest_SPA(G, y, C, Cutoff = "BE", alpha = 0.01), ScoreTest_SPA(G, 1 - y, C, saved), ScoreTest_SPA(G, y, C, beta.out = 1),
    ScoreTest_SPA(G, obj.null = unserialize(serialize(ScoreTest_wSaddleApprox_NULL_Model(y ~ C), NULL))),
    ScoreTest_SPA(G[, -(1:5)], obj.null = ScoreTest_wSaddleApprox_NULL_Model(y ~ age, gaps)),
    ScoreTest_wSaddleApprox_NULL_Model(y ~ age, gaps), ScoreTest_wSaddleApprox_NULL_Model(y ~ age, as.list(d)),
    ScoreTest_wSaddleApprox_NULL_Model(y ~ age, list2env(d)), ScoreTest_wSaddleApprox_NULL_Model(y ~ C)
  ),
  unlist(lapply(
    alist(
      y ~ 1, y ~ age * sex, y ~ . - site, y ~ age - 1, y ~ 0 + droplevels(site), y ~ poly(age, 2), factor(y) ~ age,
      y == 1 ~ age, cbind(y, 1 - y) ~ age, y ~ sex + offset(age / 20), y ~ rep(1, length(y)) + age
    ),
    function(formula) {
      null <- call("ScoreTest_wSaddleApprox_NULL_Model", formula, quote(d))
      list(null, call("ScoreTest_SPA", quote(G), obj.null = null))
    }
  )),
  alist(ScoreTest_SPA(G, obj.null = ScoreTest_wSaddleApprox_NULL_Model(y ~ age + site, d))),
  every("Saddle_Prob", alist(mu = mu, g = g, alpha = 5e-8), q = alist(q, q / 2, -q / 4), Cutoff = list(2, 0.1, "BE"), log.p = list(FALSE, TRUE)),
  every(
    "Saddle_Prob_fast", alist(g = g, mu = mu, gNA = g[is0], gNB = g[!is0], muNA = mu[is0], muNB = mu[!is0], alpha = 5e-8),
    q = alist(q, q / 2), output = list("P", "metaGC"), Cutoff = list(2, "BE"), log.p = list(FALSE, TRUE)
  ),
  alist(
    Saddle_Prob(q, mu, cbind(g)), Saddle_Prob(q, mu, g, output = "metaspline", nodes.fixed = c(-2, -0.5, 1, 3)),
    Saddle_Prob(q, mu, g, output = "metaspline", nodes.fixed = NULL, nodes.init = c(-10, -1, 1, 10))
  ),
  every("ScoreTest_SPA_wMeta", alist(holes, y, C), method = list("fastSPA", "SPA"), output = list("P", "metaZ", "metaGC", "metaspline")),
  alist(ScoreTest_SPA_wMeta(G, obj.null = saved, output = "metaspline", nodes.fixed = c(-3, -1, 0, 1, 3), beta.out = TRUE, beta.Cutoff = 0.01))
)

cohorts <- list(cohort(1500, 0.05), cohort(2500, 0.02), cohort(600, 0.4))
# SPAtest's root search stops at about 1e-4.
for (data in cohorts) compare("SPAtest", data, spatest_calls, 2e-3)

for (variant in 2:6) {
  parts <- lapply(cohorts, function(own) SPAtest::ScoreTest_SPA_wMeta(own$G[variant, ], own$y, own$C, output = "metaspline"))
  stacked <- function(name) do.call(rbind, lapply(parts, `[[`, name))
  sizes <- t(sapply(cohorts, function(own) c(sum(own$y), sum(1 - own$y))))
  summaries <- list(p = drop(stacked("p.value")), GC = stacked("GCmat"), spl = stacked("spldata"), N = sizes)
  summaries$f <- drop(summaries$GC %*% 2:1) / rowSums(sizes) / 2
  compare("SPAtest", summaries, alist(
    SPAmeta(p, CCsize.Z = N), SPAmeta(p, f, N), SPAmeta(p[1], f[1], N[1, ]), SPAmeta(pvalue.GC = p, GCmat = GC, CCsize.GC = N),
    SPAmeta(pvalue.GC = p, GCmat = GC, CCsize.GC = N, Cutoff.meta = 0.5), SPAmeta(spldata = spl), SPAmeta(spldata = spl[1, ]),
    SPAmeta(spldata = list(spl[1, ], spl[2, ])), SPAmeta(pvalue.GC = p[1], GCmat = GC[1, ], CCsize.GC = N[1, ], spldata = spl[2:3, ]),
    SPAmeta(p[3], f[3], N[3, ], p[1], GC[1, ], N[1, ], spldata = spl[2, ], Cutoff.meta = 0.1)
  ), 2e-3)
}

screen <- function(n, rate) {
  Z <- matrix(rnorm(2 * n), n)
  X <- rbinom(n, 1, plogis(Z[, 1] + qlogis(rate)))
  means <- exp(Z[, 1] / 2 + 0.2 * X)
  list(
    Z = Z, X = X, K = rpois(n, exp(Z[, 2] / 2)), B = rbinom(n, 1, plogis(Z[, 2])), Y = rnbinom(n, mu = means, size = 2),
    px = plogis(Z[, 1] + qlogis(rate)), my = means, glms = list(XZ = "glm", YZ = "glm"),
    nb = list(XZ = "binomial", YZ = "negative.binomial"), pois = list(XZ = "binomial", YZ = "poisson")
  )
}

spacrt_calls <- unlist(lapply(c("spaCRT", "GCM"), function(name) {
  c(
    every(name, alist(X = X, Y = Y, Z = Z, method = glms), family = alist(nb, pois), alternative = list("two.sided", "less", "greater")),
    every(name, alist(X = X, Y = Y, family = nb, method = glms), Z = alist(
      Z[, 1, drop = FALSE], cbind(1, Z), cbind(Z, Z[, 1]), scale(Z), `colnames<-`(Z, c("a", "a")), (Z > 0) * 1L
    )),
    every(name, alist(Z = Z, method = glms), X = alist(X, setNames(X, seq_along(X)), X * 0.9), Y = alist(Y * 1.1, as.integer(Y)), family = alist(nb, pois)),
    every(name, alist(X = K, Y = B, Z = Z, method = glms), family = alist(
      list(XZ = "poisson", YZ = "binomial"), list(YZ = "poisson", XZ = "poisson", other = 1)
    )),
    every(name, alist(X = X, Y = Y - 0.5, Z = Z, method = list(XZ = "glm"), fitted = list(XZ = NULL, YZ = my - 0.5)), family = alist(
      list(XZ = "binomial"), list(XZ = "binomial", YZ = "gaussian"), list(XZ = "binomial", YZ = gaussian())
    )),
    every(name, alist(X = X, Y = Y, Z = Z, method = list(YZ = "glm"), fitted = list(XZ = px, YZ = NULL)), family = alist(
      nb, list(XZ = "poisson", YZ = "poisson"), list(XZ = "gaussian", YZ = "poisson")
    )),
    every(name, alist(X = X, Y = Y, Z = Z, method = list(), fitted = list(YZ = my, XZ = px)), family = alist(nb))
  )
}))
# The resamples differ, so only dCRT's statistic and the form of its result are compared.
spacrt_calls <- c(spacrt_calls, alist(
  within(dCRT(X, Y, Z, nb, B = 20), p_value[] <- 0), within(dCRT(K, B, Z, list(XZ = "poisson", YZ = "binomial"), alternative = "less", B = 5L), p_value[] <- 0)
))
for (data in list(screen(400, 0.2), screen(2000, 0.03), screen(900, 0.5))) compare("spacrt", data, spacrt_calls, 1e-3)
