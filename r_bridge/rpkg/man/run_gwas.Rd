\name{run_gwas}
\alias{run_gwas}
\title{Test variants against traits}
\description{GLM response resampling, or another of the package's genetics methods, for every variant.}
\usage{
run_gwas(genotypes, phenotypes = NULL, covariates = NULL, formula = NULL,
  id = "IID", ...)
}
\arguments{
\item{genotypes}{A PLINK prefix, the path of a genotype file, several of those, or a matrix with samples in rows.}
\item{phenotypes}{A data frame with one column a trait, a named vector, a \code{Surv} object, or a table's path. A factor's
second level is the case.}
\item{covariates}{A data frame, or the names of columns of \code{phenotypes}.}
\item{formula}{Traits on the left (optional) and covariates on the right, as \code{cbind(a, b) ~ age + sex} or
\code{Surv(time, event) ~ age}. The right side is looked up in \code{covariates} if that is given, and otherwise in
\code{phenotypes}.}
\item{id}{The column of sample IDs. Without one, row names are used.}
\item{...}{Options, by name; they are listed below.}
}
\details{A \code{Surv} response is tested by \code{"spacox"}, or by \code{"spare"} if people have several rows, unless
\code{method} says otherwise. \code{grm} may be a dense or sparse matrix, named by sample or in the genotypes' order.
\code{family} may be a family object with its usual link.}
% options of run_gwas
\section{Options}{\describe{
\item{\code{rng}}{A seed or generator for Monte Carlo tails, in place of \code{seed}.}
\item{\code{min_maf = 0}}{Filter variants with a lower minor allele frequency.}
\item{\code{min_info = 0}}{Filter variants with a lower imputation r squared.}
\item{\code{min_mac = 0}}{Filter variants with fewer minor alleles.}
\item{\code{max_missing = 1}}{Filter variants with a larger share of missing calls.}
\item{\code{coding = "additive"}}{How genotypes count. One of additive, dominant, recessive.}
\item{\code{normal_below}}{A smaller |z| gets the normal p-value, unless that is in doubt. By default: 2, or 0 under the
tails auto, exact and monte_carlo.}
\item{\code{noncarriers = "exact"}}{normal is fastSPA's shortcut. One of exact, normal.}
\item{\code{firth_below = 0.0001}}{Firth's effect size below this p-value.}
\item{\code{max_p}}{Keep only the rows with a smaller p-value. The summary and plots still describe all tests. By
default: every row.}
\item{\code{ssf}}{Also write GWAS-SSF files, for this genome build. One of GRCh37, GRCh38, NCBI36.}
\item{\code{two_sided = "outward"}}{outward is P(|S| >= |s|); double is twice the smaller tail.}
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
\value{A data frame with one row for each variant and trait. Its attribute \code{notes} says which samples were used. With
\code{out}, \code{\link{read_run}} opens the run as a study.}
\examples{
if (pyspacrt_available()) {
  people <- data.frame(age = rnorm(1000), disease = rbinom(1000, 1, 0.1))
  genotypes <- matrix(rbinom(3000, 2, 0.05), 1000)
  run_gwas(genotypes, people, formula = disease ~ age, threads = 1)
}
}
