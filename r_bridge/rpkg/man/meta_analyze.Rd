\name{meta_analyze}
\alias{meta_analyze}
\title{Combine GWAS, or replicate screens}
\description{A meta-analysis that stays calibrated for rare variants in unbalanced studies.}
\usage{
meta_analyze(studies, ...)
}
\arguments{
\item{studies}{A list. Each is a run's folder, a study, a data frame of results, or the path of a GWAS-SSF file.}
\item{...}{Options, by name; they are listed below.}
}
% options of meta_analyze
\section{Options}{\describe{
\item{\code{trait}}{The traits to combine. By default: all, matched by name.}
\item{\code{cases}}{Each study's number of cases, for files that do not say.}
\item{\code{controls}}{Each study's number of controls.}
\item{\code{columns}}{Columns that are not recognised, as effect_allele=A1,p_value=PV. 2:beta=B is for the second study
alone.}
\item{\code{random_effects = FALSE}}{Add DerSimonian and Laird's random-effects results.}
\item{\code{tail = "checked"}}{How a variant's p-value is computed; normal is the weighted z-score method. One of
checked, saddlepoint, barndorff_nielsen, exact, normal.}
\item{\code{alternative = "two-sided"}}{The side on which screens were tested. One of two-sided, less, greater.}
\item{\code{fdr}}{The Benjamini-Hochberg level, for screens. By default: 0.1.}
\item{\code{by_gene = FALSE}}{Combine each gene's p-values by Fisher's method, as for REGENIE's set tests.}
\item{\code{masks}}{The annotations to test together, as lof,lof+missense; or REGENIE's mask file. By default: as in the
studies.}
\item{\code{max_maf}}{Test the variants up to each of these minor allele frequencies; singleton takes those with one
copy. By default: as in the studies.}
\item{\code{beta_weights}}{Without given weights, a variant's is this Beta density at its frequency. By default: as in
the studies.}
\item{\code{collapse_mac}}{Variants with at most this many minor alleles count as one. By default: as in the studies.}
\item{\code{tests}}{Some of burden, skat, skat_o, acat_v, cauchy. By default: as in the studies.}
\item{\code{frequencies}}{Allele frequencies for those cutoffs: REGENIE's AAF file, plink2's .afreq, or a table of id
and frequency. By default: those that the studies were given, or else their own.}
\item{\code{list_variants = FALSE}}{Add each row's variants, and the number of carriers of each.}
\item{\code{leave_one_out}}{Test each set that has a smaller p-value again, without each variant of its strongest mask
in turn.}
\item{\code{as_in}}{Give an earlier release's numbers, with its faults. One of 0.2.0.}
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
\value{A data frame with one row for each variant and trait, or each pair, with a test of heterogeneity.}
\examples{
if (pyspacrt_available()) {
  run <- function(n) run_gwas(rbinom(n, 2, 0.01), rbinom(n, 1, 0.05), threads = 1)
  meta_analyze(list(run(2000), run(3000)), threads = 1)
}
}
