skip_if_not(pyspacrt_available(), "the Python package pyspacrt is not installed")
set.seed(1)
n <- 800
Z <- matrix(rnorm(2 * n), n)
X <- rbinom(n, 1, plogis(Z[, 1] - 2))
Y <- rpois(n, exp(Z[, 1] - 1 + 0.3 * X))
family <- list(XZ = "binomial", YZ = "poisson")

test_that("the spacrt functions agree with glm", {
  products <- (X - fitted(glm(X ~ Z, binomial))) * (Y - fitted(glm(Y ~ Z, poisson)))
  result <- spaCRT(X, Y, Z, family, alternative = "greater")
  expect_named(result, c("test_stat", "p_value", "spa.success"))
  expect_named(result$p_value, "p.right")
  expect_equal(result$test_stat, sum(products) / sqrt(n), tolerance = 1e-6)
  expect_equal(GCM(X, Y, Z, family)$test_stat, sum(products) / sd(products) / sqrt(n - 1), tolerance = 1e-6)
  expect_error(spaCRT(replace(X, 3, NA), Y, Z, family), "X must be finite.*row 3 holds")
  expect_error(spaCRT(replace(X == 1, 3, NA), Y, Z, family), "missing")
  expect_warning(spaCRT(X, Y, cbind(Z, Z[, 1]), family), "collinear")
})

test_that("set.seed makes dCRT repeatable", {
  draw <- function(seed) {
    set.seed(seed)
    dCRT(rev(X), Y, Z, family, B = 2000)$p_value
  }
  expect_identical(draw(1), draw(1))
  expect_gt(length(unique(sapply(1:4, draw))), 1)
})

test_that("scores agree with glm's Rao test, and whole numbers work as options", {
  y <- as.numeric(Y > 0)
  rao <- anova(glm(y ~ Z + X, binomial, control = list(epsilon = 1e-14)), test = "Rao")["X", "Pr(>Chi)"]
  null <- ScoreTest_wSaddleApprox_NULL_Model(y ~ Z)
  expect_equal(ScoreTest_SPA(X, obj.null = null)$p.value.NA, rao, tolerance = 1e-5)
  people <- data.frame(IID = sprintf("%03d", 1:n), y = factor(y), u = Z[, 1], v = Z[, 2])
  expect_equal(glm_rr(X, people$y, ~ u + v, people, tail = "normal")$pvalue, rao, tolerance = 1e-5)
  exact <- glm_rr(X, y, Z, tail = "exact")
  expect_true(exact$lower_bound <= exact$pvalue && exact$pvalue <= exact$upper_bound)
  expect_identical(glm_rr(X, y, Z, tail = "monte_carlo", n_resamples = 99, rng = 1)$tail, "monte_carlo")
  genotypes <- matrix(X, dimnames = list(people$IID, "v1"))
  for (stored in list(genotypes, methods::as(genotypes, "CsparseMatrix"))) {
    table <- run_gwas(stored, people[n:1, ], formula = y ~ u + v, tail = "normal", threads = 1)
    expect_s3_class(table, "data.frame")
    expect_equal(table$p_value, rao, tolerance = 1e-5)
  }
})

test_that("a saved null model is used as it is, and row numbers are never sample IDs", {
  y <- as.numeric(Y > 0)
  fit <- glm(y ~ Z[, 2] + offset(Z[, 1]), binomial, control = list(epsilon = 1e-14))
  saved <- list(y = y, mu = fitted(fit), X1 = model.matrix(fit))
  rao <- anova(fit, update(fit, ~ . + X), test = "Rao")[2, "Pr(>Chi)"]
  expect_equal(ScoreTest_SPA(X, obj.null = saved)$p.value.NA, rao, tolerance = 1e-5)
  bare <- glm(y ~ Z - 1, binomial, control = list(epsilon = 1e-14))
  null <- ScoreTest_wSaddleApprox_NULL_Model(y ~ Z - 1)
  expect_equal(null$mu, fitted(bare), tolerance = 1e-6)
  # Python must notice a model that was changed, and one that it no longer holds.
  first <- ScoreTest_SPA(X, obj.null = null)
  expect_false(identical(ScoreTest_SPA(X, obj.null = replace(null, "y", list(rev(y)))), first))
  for (k in 1:5) ScoreTest_SPA(X, y, Z[, 1] * k)
  expect_equal(ScoreTest_SPA(X, obj.null = unserialize(serialize(null, NULL))), first)
  genotypes <- matrix(X, dimnames = list(1:n, "v1"))
  people <- data.frame(eid = 1:n, y = y, sex = c(-9, -9, rep(1:2, n / 2 - 1)))
  expect_error(run_gwas(genotypes, people, formula = y ~ sex), "numbered, not named")
  expect_error(run_gwas(genotypes, people, formula = y ~ sex, id = "EID"), "no column")
  expect_equal(run_gwas(genotypes, people, formula = y ~ factor(sex), id = "eid", family = binomial())$n, n - 2)
})

test_that("run_screen takes genes in rows, factors and a formula, and matches cells by name", {
  cells <- data.frame(u = Z[, 1], batch = gl(2, n / 2), row.names = paste0("c", 1:n))
  counts <- Matrix::Matrix(rbind(`=g` = Y), sparse = TRUE, dimnames = list("=g", rownames(cells)))
  guides <- rbind(t = X == 1)
  single <- spaCRT(X, Y, cbind(Z[, 1], cells$batch), list(XZ = "binomial", YZ = "negative.binomial"))
  for (formula in list(NULL, ~ u + batch)) {
    table <- run_screen(counts, guides, cells[n:1, ], formula = formula, threads = 1)
    expect_identical(table$response_id, "=g")
    expect_equal(table$p_value, unname(single$p_value), tolerance = 1e-6)
  }
})
