skip_if_not(pyspacrt_available(), "the Python package pyspacrt is not installed")

set.seed(3)
n <- 900
guides <- data.frame(grna_id = paste0("g_", 1:6), grna_target = rep(c("gene1", "gene2", "non-targeting"), each = 2))
guide <- sample(6, n, TRUE)
barcodes <- paste0("cell", 1:n)
umis <- matrix(20 * outer(1:6, guide, "=="), 6, dimnames = list(guides$grna_id, barcodes))
counts <- matrix(rpois(25 * n, 3), 25, dimnames = list(paste0("gene", 1:25), barcodes))
counts[1, guide <= 2] <- rpois(sum(guide <= 2), 1)
cells <- data.frame(lane = gl(2, n / 2), target = guides$grna_target[guide], row.names = barcodes)
analyze <- function(...) analyze_screen(..., calibration_pairs = 10, threads = 1)
study <- analyze(counts, guides, umis[, n:1], cells["lane"])

test_that("a study prints, plots and reports, also after it is reloaded", {
  expect_identical(unlist(summary(study)$top[1, 1:2], use.names = FALSE), c("gene1", "gene1"))
  expect_output(print(study), "Positive controls: 1 of 2")
  expect_output(print(summary(study)), "Strongest")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(study, main = "A screen"))
  path <- write_report(unserialize(serialize(study, NULL)), tempfile(fileext = ".html"))
  expect_true(any(grepl("Knockdown of each", readLines(path, warn = FALSE))))
  analyze(counts, guides, umis, cells["lane"], out = folder <- tempfile(), report = FALSE)
  expect_equal(read_run(folder)$results, study$results)
})

test_that("each form of the inputs gives the same table", {
  same <- function(other) expect_equal(other$results, study$results, tolerance = 1e-6)
  same(analyze(counts, guides, assignments = assign_guides(umis), covariates = cells["lane"]))
  bare <- suppressMessages(analyze(`colnames<-`(counts, NULL), guides, unname(umis), cells["lane"]))
  same(bare)
  expect_identical(bare$cells$barcode, as.character(1:n))
  depth <- cbind(cells, total = study$cells$response_depth)
  same(analyze(counts, guides, umis, depth, formula = ~ log(total) + lane))
  expect_identical(analyze(counts, guides, umis, pairs = data.frame(response_id = 2, grna_target = "gene1"))$results$response_id, "gene2")
})

test_that("a SingleCellExperiment has its guides in an altExp", {
  skip_if_not_installed("SingleCellExperiment")
  object <- SingleCellExperiment::SingleCellExperiment(list(logcounts = log1p(counts), counts = counts), colData = cells)
  SingleCellExperiment::altExp(object, "CRISPR") <- SummarizedExperiment::SummarizedExperiment(umis, rowData = guides[2])
  SingleCellExperiment::altExp(object, "ADT") <- SummarizedExperiment::SummarizedExperiment(counts[1:2, ])
  expect_equal(analyze(object, covariates = "lane")$results, study$results)
  by_label <- analyze(object, perturbation = "target", covariates = "lane")$results
  expect_equal(min(by_label$p_value), min(study$results$p_value))
  expect_error(analyze(object, guide_modality = "guides"), "CRISPR, ADT")
})

test_that("groups, targets, power and a protein panel are reached from a container", {
  skip_if_not_installed("SingleCellExperiment")
  object <- SingleCellExperiment::SingleCellExperiment(list(counts = counts), colData = cells)
  asked <- analyze(object, perturbation = "target", groups = "lane", power_at = 0.5)
  expect_equal(nrow(asked$group_results), length(unique(cells$lane)) * nrow(asked$group_differences))
  expect_equal(asked$results$p_value, analyze(object, perturbation = "target")$results$p_value)
  expect_equal(sum(asked$targets$n_significant), sum(asked$results$significant))
  expect_true(all(asked$results$power > 0 & asked$results$power <= 1))
  expect_match(paste(readLines(write_report(asked, tempfile())), collapse = ""), "<h2>Groups</h2>")

  proteins <- matrix(rpois(4 * ncol(counts), 30), 4, dimnames = list(paste0("p", 1:4), colnames(counts)))
  is_lowered <- cells$target == asked$targets$grna_target[1]
  proteins[1, is_lowered] <- rpois(sum(is_lowered), 3)
  SingleCellExperiment::altExp(object, "ADT") <- SummarizedExperiment::SummarizedExperiment(proteins)
  panel <- analyze(object, perturbation = "target", modality = "ADT")$results
  expect_equal(panel$response_id[panel$p_value < 1e-4], "p1")
})

test_that("two targets that do no more together than one alone interact", {
  label <- rep(c("non-targeting", "A", "B", "A+B"), length.out = n)
  combined <- counts
  combined[2, ] <- rpois(n, ifelse(label == "non-targeting", 9, 3))
  found <- analyze(combined, cells = data.frame(label, row.names = barcodes), perturbation = "label", interactions = TRUE)$interactions
  expect_equal(found$response_id[found$p_value < 1e-5], "gene2")
  expect_equal(found$fold_change[2], 3, tolerance = 0.2)
})

test_that("a Seurat object has them in an assay, under names that Seurat has changed", {
  skip_if_not_installed("SeuratObject")
  object <- suppressWarnings(SeuratObject::CreateSeuratObject(counts, meta.data = cells))
  object[["GDO"]] <- suppressWarnings(SeuratObject::CreateAssayObject(umis))
  expect_equal(analyze(object, guides, covariates = "lane")$results, study$results)
})

test_that("cis_pairs pairs by distance", {
  placed <- data.frame(grna_id = "g", element = "e", chr = "chr1", start = 1e5, end = 1e5 + 20)
  genes <- data.frame(gene_id = c("near", "far"), chr = "1", position = c(104010, 9e5))
  expected <- data.frame(response_id = "near", grna_target = "e", distance = 4000)
  expect_equal(cis_pairs(placed, genes, columns = c(grna_target = "element")), expected)
})

test_that("every GWAS method is reachable, with Surv and a sparse GRM", {
  skip_if_not_installed("survival")
  people <- data.frame(IID = 1:n * 1e5, PC1 = rnorm(n), y = rbinom(n, 1, 0.3), time = rexp(n) + 0.1, count = rpois(n, 2))
  people$grade <- ordered(sample(c("low", "mid", "top"), n, TRUE), c("low", "mid", "top"))
  genotypes <- matrix(rbinom(2 * n, 2, 0.2), n, dimnames = list(people$IID, c("a", "b")))
  grm <- Matrix::forceSymmetric(Matrix::kronecker(Matrix::Diagonal(n / 2), matrix(c(1, 0.5, 0.5, 1), 2)))
  dimnames(grm) <- list(NULL, people$IID)
  run <- function(formula, ..., data = people) run_gwas(genotypes, data, formula = formula, ..., threads = 1)
  cox <- run(Surv(time, y) ~ PC1)
  expect_equal(cox$p_value, run(y ~ PC1, method = "spacox", time = "time")$p_value)
  expect_equal(cox$beta[1], coef(survival::coxph(survival::Surv(time, y) ~ genotypes[, 1] + PC1, people))[[1]], tolerance = 0.05)
  expect_equal(run(y ~ PC1, method = "saige", grm = grm), run(y ~ PC1, method = "saige", grm = unname(as.matrix(grm))))
  visits <- rbind(transform(people, start = 0), transform(people, start = time, time = time + 1, count = rev(count)))
  loco <- tempfile(fileext = ".loco")
  writeLines(c(paste("FID_IID", paste(sprintf("0_%.0f", people$IID), collapse = " ")), paste(0, paste(rnorm(n, 0, 0.1), collapse = " "))), loco)
  tables <- list(
    run(y ~ PC1, method = "fastspa"), run(y ~ PC1, method = "spage", environment = "time"), run(y ~ PC1, method = "spamix"),
    run(y ~ PC1, method = "regenie", loco = loco), run(Surv(start, time, y) ~ PC1, data = visits),
    run(count ~ PC1, method = "trajgwas", data = visits), run(y ~ PC1, method = "fastgwa_glmm", grm = grm),
    run(count ~ PC1, method = "saige_qtl", data = visits), run(Surv(time, y) ~ PC1, method = "gate", grm = grm),
    run(grade ~ PC1, method = "polmm", grm = grm), run(log(time) ~ PC1, family = gaussian)
  )
  for (table in tables) expect_true(all(table$status == "ok" & table$n == n))
})

test_that("gene sets, variant sets, families and meta-analysis are reachable", {
  sets <- analyze(counts, guides, umis, gene_sets = list(first = 1:2, weighted = c(gene1 = 1, gene2 = 1)))$gene_sets
  expect_equal(sets$p_value[sets$response_id == "first"], sets$p_value[sets$response_id == "weighted"])
  expect_lt(min(sets$p_value), 1e-10)
  genotypes <- matrix(rbinom(3 * n, 2, 0.05), n)
  y <- rbinom(n, 1, 0.2)
  single <- run_gwas(genotypes, y, normal_below = 0)
  expect_equal(run_set_tests(genotypes, y, sets = list(a = 2), tests = "burden")$p_value, single$p_value[2])
  expect_equal(run_gwas(genotypes, y, method = "spagrm", grm = Matrix::Diagonal(n))$z, single$z, tolerance = 0.01)
  halves <- lapply(split(1:n, 1:2), function(rows) run_gwas(genotypes[rows, ], y[rows]))
  expect_equal(meta_analyze(halves)$z, single$z, tolerance = 0.15)
  other <- analyze(counts[, n:1], guides, umis, cells["lane"], max_gene_share = 1)
  expect_identical(unique(meta_analyze(list(study, other))$n_studies), 2L)
})

test_that("samples are the units where they are named, and are named where they are not", {
  skip_if_not_installed("SingleCellExperiment")
  set.seed(1)
  animal <- rep(1:6, each = 150)
  means <- 3 * matrix(exp(rnorm(60 * 6, 0, 0.2)), 60)[, animal]
  means[1, animal > 3] <- means[1, animal > 3] / 10
  values <- matrix(rpois(length(means), means), 60, dimnames = list(paste0("g", 1:60), paste0("c", seq_along(animal))))
  table <- data.frame(animal, cell = "x", target = ifelse(animal > 3, "drug", "control"), row.names = colnames(values))
  object <- SingleCellExperiment::SingleCellExperiment(list(counts = values), colData = table)
  study <- analyze_screen(object, perturbation = "target", samples = "animal", fdr = 0.01)
  expect_equal(study$results$response_id[study$results$significant], "g1")
  expect_warning(by_cells <- analyze_screen(object, perturbation = "target"), "nested in the column 'animal'")
  expect_gt(sum(by_cells$results$significant), 20)
})

test_that("the layers of a merged or split Seurat 5 object are joined", {
  skip_if_not_installed("SeuratObject", "5.0.0")
  sparse <- function(x) methods::as(x, "CsparseMatrix")
  lane <- function(own, genes = rownames(counts)) {
    object <- SeuratObject::CreateSeuratObject(sparse(counts[genes, own]), meta.data = cells[own, ])
    object[["CRISPR"]] <- suppressWarnings(SeuratObject::CreateAssay5Object(sparse(umis[, own])))
    object
  }
  merged <- merge(lane(1:300), lane(301:n, rev(rownames(counts))))
  split_up <- lane(1:n)
  split_up[["RNA"]] <- split(split_up[["RNA"]], rep(1:3, n / 3))
  for (object in list(merged, split_up)) {
    expect_gt(length(SeuratObject::Layers(object[["RNA"]])), 1)
    expect_equal(analyze(object, guides, covariates = "lane")$results, study$results, tolerance = 1e-6)
  }
  expect_error(analyze(merged, guides, layer = "raw"), "counts.1, counts.2")
})

test_that("a SingleCellExperiment's feature types and symbols count, and a DataFrame is a table", {
  skip_if_not_installed("SingleCellExperiment")
  stacked <- rbind(counts, protein = rpois(n, 300), umis)
  features <- data.frame(
    Symbol = rownames(stacked), Type = rep(c("Gene Expression", "Antibody Capture", "CRISPR Guide Capture"), c(25, 1, 6))
  )
  rownames(stacked)[1:25] <- sprintf("ENSG%011d", 1:25)
  object <- SingleCellExperiment::SingleCellExperiment(list(counts = stacked), rowData = features)
  found <- analyze(object, S4Vectors::DataFrame(guides), cells = S4Vectors::DataFrame(cells["lane"]))
  expect_equal(found$results$p_value, study$results$p_value)
  expect_equal(found$power$p_value, study$power$p_value)
})

test_that("guides, effect sizes and shifts between groups arrive as data frames", {
  set.seed(1)
  guides <- data.frame(grna_id = paste0("g", 1:12), grna_target = rep(c("A", "non-targeting"), c(3, 9)))
  guide <- rep(guides$grna_id, each = 80)
  means <- matrix(5, 40, length(guide), dimnames = list(paste0("gene", 1:40), NULL))
  means[1:3, guide == "g1"] <- 2
  counts <- array(rpois(length(means), means), dim(means), dimnames(means))
  cells <- data.frame(guide = guide, state = sample(c("a", "b"), length(guide), replace = TRUE))
  study <- analyze_screen(
    counts, guides,
    cells = cells, perturbation = "guide", groups = "state", combine_guides = "best", calibration_pairs = 0, threads = 1
  )
  expect_equal(study$guides$looks_dead[1:3], c(FALSE, TRUE, TRUE))
  hit <- subset(study$results, grna_target == "A" & response_id == "gene1")
  expect_equal(as.character(hit$best_guide), "g1")
  expect_true(hit$fold_change_lower < 0.8 && 0.8 < hit$fold_change_upper)
  shift <- subset(study$group_shares, grna_target == "A" & group == "a")
  expect_equal(shift$share, mean(cells$state[1:240] == "a"))
})
