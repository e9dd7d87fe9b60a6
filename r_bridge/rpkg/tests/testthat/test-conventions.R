skip_if_not(pyspacrt_available(), "the Python package pyspacrt is not installed")

set.seed(2)
n <- 600
counts <- matrix(rpois(3 * n, 2), 3)
treated <- matrix(runif(2 * n) < 0.2, 2)
z <- data.frame(a = rnorm(n))
screen <- function(...) run_screen(counts, treated, ..., threads = 1)

test_that("positions count from 1", {
  table <- screen(z, data.frame(response_id = 3, grna_target = 1L))
  expect_identical(unlist(table[c("response_id", "grna_target")], use.names = FALSE), c("3", "1"))
  expect_equal(table$n_nonzero_trt, sum(counts[3, treated[1, ]] > 0))
  named <- run_screen(`rownames<-`(counts, letters[1:3]), treated, z, data.frame(response_id = 3, grna_target = 1))
  expect_identical(named[-1], table[-1])
  expect_equal(screen(z, control_targets = 2)$n_nonzero_cntrl[1], sum(counts[1, treated[2, ] & !treated[1, ]] > 0))
  expect_error(screen(z, data.frame(response_id = 0, grna_target = 1)), "Unknown response_id '0'")
  expect_error(screen(data.frame(a = replace(z$a, 7, NA))), "missing \\(NA\\) in row 7;")
  expect_error(run_screen(replace(counts, 4, 0.5), treated), "cell 2 holds 0.5 for '1'")
  expect_identical(run_gwas(t(treated) * 1, as.numeric(counts[1, ] > 2), variants = 2)$id, "2")
})

test_that("messages name R's arguments", {
  expect_error(spaCRT(treated[1, ] * 1, counts[1, ], z, list(XZ = "binomial", YZ = "gamma")), "family$YZ", fixed = TRUE)
  expect_warning(ScoreTest_SPA(replace(treated[1, ] * 1, 1, -9), treated[2, ]), "missing.id", fixed = TRUE)
  expect_error(analyze_screen(counts), "Give guides (a table", fixed = TRUE)
  expect_warning(glm_rr(z$a, treated[1, ], cbind(counts[1, ], counts[1, ])), "z[, 2]", fixed = TRUE)
})

test_that("any kind of column is a covariate", {
  b <- matrix(runif(2 * n), n)
  level <- factor(sample(c("u", "v", NA), n, TRUE))
  plain <- screen(data.frame(z, b, level = ifelse(is.na(level), "none", as.character(level))))
  dressed <- z
  dressed[c("a", "b", "level")] <- list(scale(z$a), b, addNA(level))
  expect_equal(screen(dressed), plain, tolerance = 1e-6)
  expect_equal(screen(data.frame(day = as.Date("2020-01-01") + counts[1, n:1])), screen(data.frame(counts[1, n:1])), tolerance = 1e-6)
  skip_if_not_installed("tibble")
  expect_equal(screen(tibble::tibble(a = setNames(z$a, 1:n), b = b, level = addNA(level))), plain, tolerance = 1e-6)
})

test_that("round IDs and large seeds work", {
  ids <- 99900 + 1:n
  genotypes <- matrix(treated[1, ] * 1, dimnames = list(ids, "v"))
  for (id in list(ids, factor(ids), as.character(ids))) {
    expect_equal(run_gwas(genotypes, data.frame(IID = id, y = treated[2, ]))$n, n)
  }
  expect_equal(run_gwas(genotypes, data.frame(IID = ids, y = treated[2, ]), remove = 1e5)$n, n - 1)
  draw <- function(seed) glm_rr(z$a, treated[1, ], tail = "monte_carlo", n_resamples = 999, rng = seed)$pvalue
  expect_identical(draw(3e9), draw(3e9))
  expect_false(draw(3e9) == draw(3e9 + 1) && draw(3e9) == draw(3e9 + 2))
})

test_that("what cannot be honoured is refused", {
  expect_error(glm_rr(z$a, counts[1, ], family = poisson("identity")), "identity link")
  expect_error(glm_rr(z$a, counts[1, ], family = quasipoisson()), "quasipoisson")
  expect_error(glm_rr(z$a, treated[1, ], ~ a - 1, z), "intercept")
  expect_error(screen(z, tails = "exact"), "tails")
  expect_error(screen(z, correction = "hommel"), "correction")
})

test_that("q-values are those of p.adjust", {
  for (method in setdiff(p.adjust.methods, "hommel")) {
    table <- screen(z, correction = method)
    expect_equal(table$q_value, p.adjust(table$p_value, method))
  }
})
