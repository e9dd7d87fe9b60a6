skip_if_not(pyspacrt_available(), "the Python package pyspacrt is not installed")

set.seed(1)
n <- 1500
genotypes <- matrix(rbinom(40 * n, 2, 0.1), n, dimnames = list(NULL, paste0("v", 1:40)))
trait <- rbinom(n, 1, plogis(1.2 * genotypes[, 7] - 2))
single <- run_gwas(genotypes, trait, threads = 1)
sets <- run_set_tests(genotypes, trait, sets = list(found = 6:8, other = 20:25), threads = 1)
halves <- lapply(split(1:n, 1:2), function(rows) run_gwas(genotypes[rows, ], trait[rows], threads = 1))
combined <- meta_analyze(halves, threads = 1)
drawn <- function(...) {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  plot(...)
}
report_of <- function(table) paste(readLines(write_report(table, tempfile()), warn = FALSE), collapse = "")

test_that("results are data frames that print, summarise, plot and report, also after they are reloaded", {
  for (table in list(single, sets, combined)) {
    table <- unserialize(serialize(table, NULL))
    expect_s3_class(table, "data.frame")
    expect_output(print(table), "5e-8|2.5e-6")
    expect_true(any(unlist(summary(table, n = 1)$top) %in% c("v7", "found")))
    expect_match(report_of(table), "<td>(v7|found)</td>")
    expect_silent(drawn(table))
    expect_silent(drawn(table, engine = "base", cex = 2))
  }
  expect_identical(class(as.data.frame(single)), "data.frame")
  expect_identical(class(single[c("id", "p_value")]), "data.frame")
})

test_that("a part of a run does not pass for the whole", {
  changed <- single
  changed$p_value <- changed$p_value / 2
  for (table in list(single[1:30, ], rbind(single, single), changed)) {
    expect_false(any(grepl("Verdict", capture.output(print(table), summary(table)))))
    expect_error(write_report(table, tempfile()), "whole run")
    expect_silent(drawn(table))
  }
  changed$p_value[changed$id == "v7"] <- 1
  expect_false("v7" %in% summary(changed)$top$id)
  expect_match(report_of(single[order(single$p_value), ]), "<td>v7</td>")
})

test_that("a run that keeps only its small p-values is plotted and reported as all of its tests", {
  kept <- run_gwas(genotypes, trait, max_p = 0.2, threads = 1)
  expect_lt(nrow(kept), 20)
  expect_match(report_of(kept), "40 variants")
  expect_equal(qq_plot(as_study(kept))$points$x[1:3], -log10((1:3 - 0.5) / 40))
})

test_that("plots are ggplot2 objects that hold the results", {
  skip_if_not_installed("ggplot2")
  expect_s3_class(drawn(single), "ggplot")
  expect_equal(max(ggplot2::layer_data(drawn(single, "manhattan"))$y), max(single$neg_log_10_p_value))
  expect_setequal(drawn(sets, "qq")$data$group, sets$test)

  target <- sample(c("non-targeting", "gene1", "gene2", "gene3"), n, replace = TRUE)
  counts <- matrix(rpois(20 * n, 3), 20, dimnames = list(paste0("gene", 1:20), NULL))
  counts["gene5", target == "gene1"] <- rpois(sum(target == "gene1"), 1)
  study <- analyze_screen(counts, perturbation = target, calibration_pairs = 0, threads = 1)
  tiles <- drawn(study, "heatmap")$data
  deepest <- tiles[which.min(tiles$effect), ]
  expect_identical(paste(deepest$grna_target, deepest$response_id, deepest$significant), "gene1 gene5 TRUE")
  expect_equal(deepest$effect, log2(1 / 3), tolerance = 0.15)
  expect_silent(drawn(study, "heatmap", engine = "base"))
  expect_error(drawn(study, pch = 1, engine = "ggplot2"), "pch")
})

test_that("forked workers give the results of a session that has already made a call", {
  skip_on_os("windows")
  forked <- parallel::mclapply(1:2, function(k) run_gwas(genotypes, trait, threads = 1)$p_value, mc.cores = 2)
  expect_equal(forked, list(single$p_value, single$p_value))
})
