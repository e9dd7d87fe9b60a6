# Every option that Python declares, in each form that it has in R.

skip_if_not(pyspacrt_available(), "the Python package pyspacrt is not installed")

# What Python makes of an option, once it is checked against its declaration.
checked <- function(name, value) {
  options <- python_options(plain_options(stats::setNames(list(value), name)))
  call_python("checked_option", list(name = scalar(name), value = options[[name]]))
}
declared <- call_python("declared_options", list())

test_that("each option is the same as a vector, a named vector, a list or a factor", {
  by_kind <- list(
    text = "batch", flag = TRUE, whole = 7, "number or text" = "joint", texts = c("a", "b"), names = c("a", "b"),
    shard = c(1, 4), column = "age", "flag or column" = TRUE, table = "some.tsv"
  )
  not_values <- c("guide_counts", "depth_counts", "expression", "client", "progress", "columns", "masks")
  for (name in setdiff(names(declared), not_values)) {
    option <- declared[[name]]
    value <- switch(option$kind,
      choice = option$choices[1], number = min(option$high, 0.5), numbers = rep(min(option$high, 2), 2),
      object = if (name == "two_sided") "double" else c("a", "b"), by_kind[[option$kind]]
    )
    expected <- checked(name, value)
    expect_equal(unlist(expected), value, label = name)
    forms <- list(as.list(value), if (is.character(value)) factor(value))
    # A table's names are its keys.
    if (option$kind != "table") {
      named <- stats::setNames(value, letters[seq_along(value)])
      forms <- c(forms, list(named, as.list(named)))
    }
    for (form in Filter(Negate(is.null), forms)) {
      if (name != "formula") expect_equal(checked(name, form), expected, label = paste(name, deparse1(form)))
    }
  }
  expect_error(checked("fdr", c(0.1, 0.2)), "`fdr` takes one value")
  expect_error(checked("threshold", NA), "`threshold` is NA")
  expect_identical(unlist(checked("region", c(1, 22))), c("1", "22"))
  for (form in list(c(barcode = "cell", chr = "c"), list(barcode = "cell", chr = "c"), c("barcode=cell", "chr=c"))) {
    expect_identical(checked("columns", form), list(barcode = "cell", chr = "c"))
  }
})

set.seed(1)
n <- 600

test_that("a screen's tables and columns may be named vectors or lists, which go by their names", {
  guides <- data.frame(grna_id = paste0("g", 1:5), grna_target = rep(c("gene1", "gene2", "non-targeting"), c(2, 1, 2)))
  guide <- sample(5, n, TRUE)
  barcodes <- paste0("cell", 1:n)
  umis <- matrix(20 * outer(1:5, guide, "=="), 5, dimnames = list(guides$grna_id, barcodes))
  counts <- matrix(rpois(30 * n, 3), 30, dimnames = list(paste0("gene", 1:30), barcodes))
  pairs <- data.frame(response_id = c("gene3", "gene4", "gene3"), grna_target = c("gene1", "gene1", "gene2"))
  p_values <- function(x = counts, ..., listed = pairs) {
    analyze_screen(x, ..., pairs = listed, calibration_pairs = 0, threads = 1)$results$p_value
  }
  expected <- p_values(counts, guides, umis)
  for (form in list(as.list(guides), as.matrix(guides), stats::setNames(guides[[2]], guides[[1]]), unstack(guides))) {
    expect_equal(p_values(counts, form, umis), expected)
  }
  for (form in list(as.list(pairs), list(gene1 = c("gene3", "gene4"), gene2 = "gene3"))) {
    expect_equal(p_values(counts, guides, umis, listed = form), expected)
  }
  calls <- stats::setNames(guides$grna_id[guide], barcodes)
  expect_equal(p_values(counts, guides, assignments = rev(calls)), expected)
  expect_equal(p_values(counts, guides, perturbation = rev(calls)), expected)
  expect_equal(p_values(counts, guides, perturbation = factor(unname(calls))), expected)
  ids <- `rownames<-`(counts, paste0("id", 1:30))
  expect_equal(p_values(ids, guides, umis, gene_names = rev(stats::setNames(rownames(counts), rownames(ids)))), expected)

  runs <- function(x) list(a = x[, 1:250], b = x[, 251:n])
  expect_equal(p_values(runs(counts), guides, rev(runs(umis))), p_values(runs(counts), guides, unname(runs(umis))))
  expect_error(p_values(runs(counts), guides, stats::setNames(runs(umis), c("a", "c"))), "names of `guide_counts`")
})

test_that("a cohort's columns, masks and sizes go by their names", {
  people <- data.frame(IID = paste0("p", 1:n), y = rbinom(n, 1, 0.3), shift = rnorm(n))
  genotypes <- matrix(rbinom(4 * n, 2, 0.05), n, dimnames = list(people$IID, letters[1:4]))
  gwas <- function(...) run_gwas(genotypes, people, trait = "y", ..., threads = 1)$p_value
  expect_equal(gwas(offset = rev(stats::setNames(people$shift, people$IID))), gwas(offset = "shift"))
  expect_equal(gwas(offset = tapply(people$shift, people$IID, mean)), gwas(offset = "shift"))
  expect_equal(gwas(covariates = list(first = "shift")), gwas(covariates = "shift"))
  expect_equal(gwas(keep = people[1:400, "IID", drop = FALSE]), gwas(keep = as.list(people$IID[1:400])))

  sets <- data.frame(set = "s", id = letters[1:4], annotation = c("lof", "lof", "missense", "other"))
  masked <- function(masks) run_set_tests(genotypes, people[1:2], sets = sets, masks = masks, tests = "burden", threads = 1)
  for (form in list(c(M1 = "lof", M2 = "lof+missense"), list(M1 = "lof", M2 = c("lof", "missense")))) {
    expect_identical(paste(masked(form)$mask, masked(form)$n_variants), c("M1 2", "M2 3"))
  }

  study <- function(beta) data.frame(CHR = 1, POS = 1000, EA = "A", NEA = "G", BETA = beta, SE = 0.4, EAF = 0.01)
  studies <- list(small = study(1.5), large = study(0.9))
  combine <- function(...) meta_analyze(studies, ..., threads = 1)
  by_name <- combine(cases = c(large = 900, small = 40), controls = list(large = 1000, small = 5000))
  expect_equal(by_name$p_value, combine(cases = c(40, 900), controls = c(5000, 1000))$p_value)
  expect_false(isTRUE(all.equal(by_name$p_value, combine(cases = c(900, 40), controls = c(1000, 5000))$p_value)))
  expect_identical(as.character(by_name$chromosome), "1")
})
