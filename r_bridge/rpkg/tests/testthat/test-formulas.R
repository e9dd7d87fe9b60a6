skip_if_not(pyspacrt_available(), "the Python package pyspacrt is not installed")

set.seed(1)
n <- 900
day <- sample(0:12, n, replace = TRUE)
bend <- (day - 6)^2 / 36
counts <- matrix(rpois(40 * n, 3), 40, dimnames = list(paste0("gene", 1:40), paste0("c", 1:n)))
counts[1, ] <- rpois(n, 2 * exp(bend))
cells <- data.frame(
  target = ifelse(runif(n) < 0.05 + 0.4 * bend, "A", "NT"), day, percent.mt = runif(n),
  date = as.Date("2024-01-25") + day, row.names = colnames(counts)
)
cells$pcs <- matrix(rnorm(2 * n), n)
pair <- data.frame(response_id = "gene1", grna_target = "A")
analyze <- function(formula, ..., table = cells) {
  analyze_screen(
    counts, cells = table, perturbation = "target", formula = formula, pairs = pair, calibration_pairs = 0,
    threads = 1, ...
  )
}
# The same test, on the design that model.matrix() builds for these cells.
z_by_hand <- function(formula, kept = TRUE) {
  data <- cbind(cells, response_n_umis = colSums(counts))[kept, ]
  treated <- rbind(A = data$target == "A")
  run_screen(counts[, kept], treated, unname(model.matrix(formula, data)[, -1, drop = FALSE]), pair, threads = 1)$z
}

test_that("a screen's formula gives model.matrix's design, also with computed columns", {
  degrees <- 3
  outside <- rnorm(n)
  formulas <- list(
    ~ log(response_n_umis) + day + I(day^2), ~ poly(log(response_n_umis), degrees) + percent.mt,
    ~ splines::ns(day, df = degrees) * response_n_umis, ~ (day + percent.mt + response_n_umis)^2,
    ~ response_n_umis + months(date) + pcs + outside, ~ response_n_umis + I(day %in% c(1, 2) | day > 10) + cells$day
  )
  for (formula in formulas) {
    expect_equal(suppressWarnings(analyze(formula))$results$z, z_by_hand(formula), tolerance = 1e-5)
  }
})

test_that("it follows the cells through a shuffled table, QC, a file and text", {
  outside <- rev(stats::setNames(rnorm(n) + 3 * bend, colnames(counts)))
  least <- unname(quantile(colSums(counts), 0.2, type = 1))
  kept <- colSums(counts) >= least
  found <- analyze(~ log(response_n_umis) + months(date) + outside, min_umis = least, table = cells[sample(n), ])
  by_hand <- local({
    outside <- rev(outside)[kept]
    z_by_hand(~ log(response_n_umis) + months(date) + outside, kept)
  })
  expect_equal(found$results$z, by_hand, tolerance = 1e-5)

  shuffled <- cells[sample(n), ]
  expect_error(analyze(~ shuffled$day, table = shuffled), "different orders")
  computed_outside <- analyze(~ log(colSums(counts)) + I(day * unname(counts[2, ])), min_umis = least)$results$z
  second <- counts[2, kept]
  expect_equal(computed_outside, z_by_hand(~ log(response_n_umis) + I(day * second), kept), tolerance = 1e-5)

  expected <- z_by_hand(~ log(response_n_umis) + day + I(day^2))
  utils::write.csv(cbind(barcode = rownames(cells), cells[1:2]), path <- tempfile(fileext = ".csv"), row.names = FALSE)
  power <- 2
  expect_equal(analyze(~ log(response_n_umis) + day + I(day^power), table = path)$results$z, expected, tolerance = 1e-5)
  expect_equal(analyze("~ log(response_n_umis) + day + I(day^2)")$results$z, expected, tolerance = 1e-5)
  expect_equal(analyze(~ . + log(response_n_umis) + I(day^2), table = cells[1:2])$results$z, expected, tolerance = 1e-5)
  by_day <- z_by_hand(~ factor(day))
  expect_equal(analyze("~ C(day)")$results$z, by_day, tolerance = 1e-5)
  expect_equal(suppressWarnings(analyze(~day, categorical = "day"))$results$z, by_day, tolerance = 1e-5)
})

test_that("groups get their own design, and a stored run knows the formula's outside values", {
  cells$half <- gl(2, n / 2)
  grouped <- analyze(~ log(response_n_umis) + poly(day, 2), groups = "half", table = cells)$group_results
  expect_equal(grouped$z[1], z_by_hand(~ log(response_n_umis) + poly(day, 2), 1:(n / 2)), tolerance = 1e-5)
  folder <- tempfile()
  shard <- function(part, degrees) analyze(~ poly(day, degrees), out = folder, shard = c(part, 3))
  expect_output(print(shard(1, 2)), "Shard 1 of 3")
  expect_output(print(shard(2, 2)), "Shard 2 of 3")
  expect_error(shard(3, 3), "formula")
})

test_that("a formula's errors are R's, and leave the session usable", {
  expect_error(analyze(~ no_such_function(response_n_umis)), "no_such_function")
  expect_error(analyze(~no_such_column), "no_such_column.*response_n_umis")
  expect_error(analyze(day ~ percent.mt), "left side")
  expect_error(suppressWarnings(analyze(~ log(day - 3))), "log\\(day - 3\\)")
  expect_equal(nrow(analyze(~day)$results), 1)
})

test_that("special terms are refused everywhere, with their cure", {
  people <- data.frame(y = rbinom(n, 1, 0.3), day, family = rep(1:300, 3))
  genotypes <- matrix(rbinom(n, 2, 0.3))
  terms <- c(
    "(1 | family)" = "grm", "(day || family)" = "grm", "survival::cluster(family)" = "grm", "frailty(family)" = "grm",
    "day:strata(family)" = "meta_analyze", "offset(day)" = "`offset`", "s(day)" = "ns", "pspline(day)" = "ns",
    "tt(day)" = "start-stop"
  )
  for (term in names(terms)) {
    expect_error(run_gwas(genotypes, people, paste("y ~", term)), terms[[term]])
    expect_error(run_set_tests(genotypes, people, paste("y ~", term), list(a = 1)), "cannot be honoured")
    expect_error(glm_rr(genotypes, people$y, paste("~", term), people), "cannot be honoured")
    expect_error(run_screen(counts, t(people$y), people, formula = paste("~", term)), "cannot be honoured")
    expect_error(analyze(paste("~ response_n_umis +", term)), "cannot be honoured")
  }
  expect_error(analyze(~ (1 | day)), "`samples`")
  expect_error(ScoreTest_wSaddleApprox_NULL_Model(y ~ (1 | family), people), "cannot be honoured")
})

test_that("a GWAS formula may be text or stand beside the data, and unused levels do not count", {
  people <- data.frame(y = rbinom(n, 1, 0.3), day, site = factor(sample(c("a", "b"), n, TRUE), c("none", "a", "b")))
  people$status <- factor(c("control", "case")[people$y + 1], c("control", "case", "unknown"))
  genotypes <- matrix(rbinom(n, 2, 0.3))
  fit <- glm(status ~ day + site + genotypes, binomial, people, control = list(epsilon = 1e-14))
  rao <- anova(fit, test = "Rao")["genotypes", "Pr(>Chi)"]
  p_value <- function(...) expect_silent(run_gwas(genotypes, ..., tail = "normal", threads = 1))$p_value
  expect_equal(p_value(people, status ~ day + site), rao, tolerance = 1e-5)
  expect_equal(p_value(status ~ day + site, people), rao, tolerance = 1e-5)
  expect_equal(p_value(people, formula = "y ~ day + site"), rao, tolerance = 1e-5)
  expect_equal(p_value(people, status ~ . - y - IID), rao, tolerance = 1e-5)
  expect_identical(run_gwas(genotypes, people, cbind(y, day > 3) ~ site)$trait, c("y", "day > 3"))
  expect_error(run_gwas(genotypes, people, people["site"], y ~ site + day), "`day` is in `phenotypes`")
  expect_equal(p_value(people, c("day", "site"), trait = "status"), rao, tolerance = 1e-5)
  expect_equal(glm_rr(genotypes, people$status, ~ day + site, people, tail = "normal")$pvalue, rao, tolerance = 1e-5)
})
