\name{analyze_screen}
\alias{analyze_screen}
\title{Analyse a single-cell CRISPR screen}
\description{Assigns guides, filters cells, tests pairs of targets and genes, and checks calibration and power.}
\usage{
analyze_screen(counts, guides = NULL, guide_counts = NULL, cells = NULL,
  covariates = NULL, formula = NULL, pairs = NULL, ...)
}
\arguments{
\item{counts}{Raw UMI counts: a matrix with genes in rows, a path, or a list of either with one for each run; or a
\code{SingleCellExperiment}, a Seurat object or a \code{sceptre_object}.}
\item{guides}{A data frame, or a path, with the columns \code{grna_id} and \code{grna_target}.}
\item{guide_counts}{Guide UMIs with guides in rows, if they are not among \code{counts}.}
\item{cells}{A data frame, or a path, with one row a cell. Rows are matched by the column \code{barcode}, by their names,
or else by position. Its other columns are covariates.}
\item{covariates}{The names of the columns to use beside depth; or the table itself, in place of \code{cells}.}
\item{formula}{Replaces all the default covariates, as \code{~ log(umis) + batch}.}
\item{pairs}{A data frame, or a path, with \code{response_id} and \code{grna_target}. By default, every pair.}
\item{...}{Options, by name; they are listed below.}
}
\details{In a \code{SingleCellExperiment} the guides are an \code{altExp}, and in a Seurat object an assay; name it in
\code{guide_modality} unless it is the only other one, or has a usual name such as CRISPR. \code{layer} names the assay or
slot with the raw counts. Columns of \code{colData} or the metadata are used when \code{covariates}, \code{formula} or
\code{perturbation} names them. If the guides' own table of features has \code{grna_target}, \code{guides} may be left out.

A \code{sceptre_object} gives whatever it has decided so far: its MOI and guides; after \code{set_analysis_parameters}, its
pairs, covariates, control group, side, level and correction; after \code{assign_grnas}, its assignments, less the cells
that it flagged; and after \code{run_qc}, its cells and pair filters. Arguments override these.}
% options of analyze_screen
\section{Options}{\describe{
\item{\code{assignments}}{Ready-made calls: a table of barcode and grna_id or grna_target.}
\item{\code{perturbation}}{The obs column with each cell's target, or its guide.}
\item{\code{cis}}{Pair targets with nearby genes, placed by this GTF or table.}
\item{\code{cis_distance = 500000}}{The greatest distance of a cis pair, in bases.}
\item{\code{columns}}{Other names for the columns grna_id, grna_target, response_id, barcode, chr, start and end.}
\item{\code{call_separators = "+|;,"}}{The marks that may join a cell's calls; empty for none.}
\item{\code{layer}}{The AnnData layer with raw counts.}
\item{\code{modality}}{The MuData modality to test; prot also selects Cell Ranger's antibodies.}
\item{\code{guide_modality}}{The MuData modality with the guides.}
\item{\code{guide_layer}}{The guides' layer with raw counts. By default: as the genes', if they have it.}
\item{\code{genome}}{The genome to use, where Cell Ranger counted several.}
\item{\code{gene_names}}{Labels for the columns of a bare matrix.}
\item{\code{categorical}}{Numeric covariates that are labels.}
\item{\code{adjust_depth = TRUE}}{Add depth to the covariates. Turn this off only if they hold it already.}
\item{\code{depth_counts}}{Counts that give each cell's depth, such as the RNA beside a panel of proteins; one for each
run.}
\item{\code{max_gene_share}}{Adjust for the genes detected, and for the UMIs of the genes with at most this share of
them. By default: a depth that is robust to effects.}
\item{\code{guide_load}}{Adjust for each cell's number of guides: all of them, or those of the other targets. One of
all, others, none. By default: by the library's size, at high MOI.}
\item{\code{moi}}{Low keeps only cells with one target. One of high, low. By default: inferred.}
\item{\code{one_per_cell = "target"}}{What a cell may have only one of, at low MOI. One of target, guide.}
\item{\code{assign}}{How guides are called. One of threshold, maximum, mixture. By default: threshold; maximum at low
MOI.}
\item{\code{threshold = 5}}{The least UMIs that assign a guide.}
\item{\code{control}}{The control cells. One of complement, nt_cells. By default: complement; nt_cells at low MOI.}
\item{\code{non_targeting}}{The targets of control guides. By default: usual labels, such as NT and control.}
\item{\code{samples}}{The column of independent samples, such as animals, wells or donors.}
\item{\code{guide_noise}}{Allow for the differences between guides that the control guides show, or not. One of auto,
none. By default: auto.}
\item{\code{by = "target"}}{What is tested. One of target, guide.}
\item{\code{combine_guides = "union"}}{Test a target's cells together; or also each guide, for libraries in which few
guides work. One of union, best.}
\item{\code{subset_cells = FALSE}}{Use only the cells that the cell table lists.}
\item{\code{min_umis = 1}}{Drop cells with fewer gene UMIs.}
\item{\code{trim_depth = 0}}{Drop this share of cells at each end of depth.}
\item{\code{max_mito = 1}}{Drop cells with a higher mitochondrial share.}
\item{\code{min_nonzero_trt = 0}}{Filter pairs with fewer expressing treated cells.}
\item{\code{min_nonzero_cntrl = 0}}{Filter pairs with fewer expressing control cells.}
\item{\code{positive_controls}}{Pairs for the power check. By default: targets named as genes.}
\item{\code{gene_sets}}{Also test these sets: a GMT file, or a table of set, gene and perhaps weight.}
\item{\code{groups}}{Also test within each group of this column, such as cell types, and between them.}
\item{\code{interactions = FALSE}}{Also test whether two targets' joint fold change is the product of their own.}
\item{\code{min_cells = 10}}{The fewest cells of a target in a group, or of a combination.}
\item{\code{power_at}}{Give each pair's chance of finding this fold change, such as 0.8.}
\item{\code{calibration_pairs = 5000}}{Negative-control pairs to test.}
\item{\code{test = "spacrt"}}{The test of each pair. One of spacrt, gcm, score, dcrt.}
\item{\code{transform = "none"}}{Test raw counts, or log-normalised ones. One of none, log.}
\item{\code{gene_fit}}{Against non-targeting cells: fit each gene once, on those cells, or anew for each pair. One of
once, pair. By default: once from 100,000 pairs up.}
\item{\code{fdr = 0.1}}{The level at which a q-value is significant.}
\item{\code{correction = "bh"}}{How q-values allow for the number of tests. One of bh, by, bonferroni, holm, hochberg,
none.}
\item{\code{as_in}}{Give an earlier release's numbers, with its faults. One of 0.2.0.}
\item{\code{refine_below}}{Check the p-values that could be under this. By default: 0.01; 0.05 with auto.}
\item{\code{effect_size = "fitted"}}{one_step gives the estimates of 0.1.0. One of fitted, one_step.}
\item{\code{dispersion = "two_step"}}{two_step, joint, or a known value.}
\item{\code{alternative = "two-sided"}}{Which effects count. One of two-sided, less, greater.}
\item{\code{tail = "checked"}}{How the p-value is computed. One of checked, saddlepoint, barndorff_nielsen, exact, auto,
monte_carlo, normal.}
\item{\code{fallback = "exact"}}{What a failed saddlepoint gives. One of exact, one, gcm.}
\item{\code{rtol = 0.01}}{The relative width of an exact tail's bounds.}
\item{\code{n_resamples = 9999}}{Monte Carlo draws a test.}
\item{\code{seed = 0}}{Seeds everything random.}
\item{\code{out}}{The output folder. An unfinished run there resumes.}
\item{\code{format = "tsv"}}{How result tables are stored. One of tsv, parquet.}
\item{\code{overwrite = FALSE}}{Replace the results in the output folder.}
\item{\code{report = TRUE}}{Write report.html and the plots in the output folder.}
\item{\code{threads}}{The most threads to use. By default: all cores.}
\item{\code{memory}}{The memory budget, as 8G. By default: 4G, or more if need be.}
\item{\code{scheduler}}{Run on the Dask cluster at this address.}
\item{\code{shard}}{Do one of N parts; then run \code{pyspacrt merge}.}
\item{\code{progress}}{Whether to draw a progress bar. By default: on a terminal.}
}}
% end of options
\value{A study: see \code{\link{read_run}}.}
\examples{
if (pyspacrt_available()) {
  set.seed(1)
  target <- sample(c("non-targeting", "gene1", "gene2"), 900, replace = TRUE)
  counts <- matrix(rpois(20 * 900, 3), 20, dimnames = list(paste0("gene", 1:20), NULL))
  counts["gene1", target == "gene1"] <- rpois(sum(target == "gene1"), 1)
  cells <- data.frame(target)
  study <- analyze_screen(counts, cells = cells, perturbation = "target", threads = 1)
  summary(study, n = 3)
}
}
