\name{run_set_tests}
\alias{run_set_tests}
\title{Test sets of variants}
\description{Burden, SKAT, SKAT-O, ACAT-V and their Cauchy combination, on the null models of \code{\link{run_gwas}}.}
\usage{
run_set_tests(genotypes, phenotypes = NULL, covariates = NULL, sets,
  formula = NULL, id = "IID", ...)
}
\arguments{
\item{genotypes}{A PLINK prefix, the path of a genotype file, several of those, or a matrix with samples in rows.}
\item{phenotypes}{A data frame with one column a trait, a named vector, a \code{Surv} object, or a table's path. A factor's
second level is the case.}
\item{covariates}{A data frame, or the names of columns of \code{phenotypes}.}
\item{sets}{A data frame or its path, with \code{set} and \code{id}, or with \code{set}, \code{chr}, \code{start} and
\code{end}, and perhaps \code{annotation} and \code{weight}. Or a named list of IDs, or REGENIE's or SAIGE's file.}
\item{formula}{Traits on the left (optional) and covariates on the right, as \code{cbind(a, b) ~ age + sex} or
\code{Surv(time, event) ~ age}. The right side is looked up in \code{covariates} if that is given, and otherwise in
\code{phenotypes}.}
\item{id}{The column of sample IDs. Without one, row names are used.}
\item{...}{Options, by name; they are listed below.}
}
\details{A \code{Surv} response is tested by \code{"spacox"}, or by \code{"spare"} if people have several rows, unless
\code{method} says otherwise. \code{grm} may be a dense or sparse matrix, named by sample or in the genotypes' order.
\code{family} may be a family object with its usual link.}
% options of run_set_tests
\section{Options}{\describe{
\item{\code{rng}}{As in \code{run_gwas}.}
\item{\code{annotations}}{REGENIE's annotation file.}
\item{\code{masks}}{The annotations to test together, as lof,lof+missense; or REGENIE's mask file. By default: every
variant.}
\item{\code{max_maf = c(0.5)}}{Test the variants up to each of these minor allele frequencies; singleton takes those
with one copy.}
\item{\code{frequencies}}{Allele frequencies for those cutoffs: REGENIE's AAF file, plink2's .afreq, or a table of id
and frequency. By default: the samples' own.}
\item{\code{beta_weights = c(1, 25)}}{Without given weights, a variant's is this Beta density at its frequency.}
\item{\code{collapse_mac = 10}}{Variants with at most this many minor alleles count as one.}
\item{\code{max_missing = 1}}{Leave out variants with a larger share of missing calls.}
\item{\code{tests = c("burden", "skat", "skat_o", "acat_v", "cauchy")}}{Some of burden, skat, skat_o, acat_v, cauchy.}
\item{\code{list_variants = FALSE}}{Add each row's variants, and the number of carriers of each.}
\item{\code{leave_one_out}}{Test each set that has a smaller p-value again, without each variant of its strongest mask
in turn.}
\item{\code{save_scores = FALSE}}{Also write scores.npz, the summary statistics that a meta-analysis needs.}
\item{\code{trait}}{The traits to test.}
\item{\code{categorical}}{Numeric covariates that are labels.}
\item{\code{method = "glm_rr"}}{The null model and its test: glm_rr for unrelated samples, saige or spagrm for
relatives, spacox for survival, polmm for an ordinal trait. The manual has the others. One of glm_rr, fastspa, spage,
regenie, spacox, spare, spamix, trajgwas, saige, fastgwa_glmm, saige_qtl, gate, polmm, spagrm.}
\item{\code{family = "binomial"}}{The traits' family; auto is binomial for a trait coded 0/1 or 1/2, and else gaussian.
One of binomial, poisson, negative_binomial, gaussian, auto.}
\item{\code{ref_last = FALSE}}{The BGEN file has the reference allele last.}
\item{\code{sample}}{The BGEN files' .sample file. By default: the one beside each, or its own IDs.}
\item{\code{region}}{Test only this, as 2 or 2:1000-5000.}
\item{\code{variants}}{Test only the variants listed here, by ID or as 1:1000:A:G.}
\item{\code{exclude}}{Do not test the variants listed here.}
\item{\code{pass_only = FALSE}}{Test only the records of a VCF or BCF whose FILTER is PASS or empty.}
\item{\code{keep}}{Use only the samples listed here, by IID or by FID and IID.}
\item{\code{remove}}{Leave out the samples listed here.}
\item{\code{condition}}{Variants whose genotypes become covariates.}
\item{\code{as_in}}{Give an earlier release's numbers, with its faults. One of 0.2.0.}
\item{\code{sample_ids}}{Labels for the rows of a bare matrix.}
\item{\code{variant_ids}}{Labels for the columns of a bare matrix.}
\item{\code{published = FALSE}}{Use each method's null distribution as published, even where it is not calibrated.}
\item{\code{inverse_normal = FALSE}}{Test the normal quantiles of a quantitative trait's ranks.}
\item{\code{offset}}{Added to the linear predictor.}
\item{\code{time}}{The end of follow-up, or the time of a visit.}
\item{\code{start}}{The start of a start-stop row.}
\item{\code{event}}{The event indicator, which is then the trait.}
\item{\code{environment}}{The exposure, for spage.}
\item{\code{residuals = FALSE}}{The traits are residuals of a model fitted elsewhere.}
\item{\code{ancestry}}{The PCs, for spamix. By default: covariates PC1, PC2, ....}
\item{\code{loco}}{The pred.list of \code{pyspacrt loco} or of REGENIE's step 1, or one .loco file.}
\item{\code{grm}}{The GRM: GCTA's prefix, SAIGE's .mtx, plink2's .rel, or a table of related pairs such as a .kin0.}
\item{\code{repair_grm = FALSE}}{Zero the GRM's negative eigenvalues.}
\item{\code{ibd}}{Pairwise sharing by descent, for spagrm: GRAB's, KING's or PLINK's table.}
\item{\code{null_model}}{SAIGE's .rda.}
\item{\code{variance_ratio}}{SAIGE's file, or a number.}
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
\value{A data frame with one row for each set, trait and test. Its attribute \code{notes} says which samples were used. With
\code{out}, \code{\link{read_run}} opens the run as a study.}
\examples{
if (pyspacrt_available()) {
  people <- data.frame(age = rnorm(1000), disease = rbinom(1000, 1, 0.1))
  genotypes <- matrix(rbinom(3000, 2, 0.05), 1000)
  run_set_tests(genotypes, people, sets = list(gene = 1:3),
    formula = disease ~ age, threads = 1)
}
}
