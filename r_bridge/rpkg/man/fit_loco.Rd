\name{fit_loco}
\alias{fit_loco}
\title{Fit leave-one-chromosome-out polygenic predictions}
\description{Step 1 of a two-step GWAS, in REGENIE's layout. It needs \code{out}, and writes \file{pred.list} there. Give
that to \code{\link{run_gwas}} or \code{\link{run_set_tests}} as \code{loco}, with \code{method = "regenie"}.}
\usage{
fit_loco(genotypes, phenotypes, covariates = NULL, formula = NULL,
  id = "IID", ...)
}
\arguments{
\item{genotypes}{An array's variants: a PLINK prefix, the path of a genotype file, or several of those.}
\item{phenotypes, covariates, formula, id}{As in \code{\link{run_gwas}}. A \code{Surv} response is a survival trait.}
\item{...}{Options, by name; they are listed below.}
}
% options of fit_loco
\section{Options}{\describe{
\item{\code{trait}}{The traits to predict.}
\item{\code{categorical}}{Numeric covariates that are labels.}
\item{\code{family = "binomial"}}{The traits' family; auto is binomial for a trait coded 0/1 or 1/2, and else gaussian.
One of binomial, gaussian, auto.}
\item{\code{inverse_normal = FALSE}}{Predict the normal quantiles of a quantitative trait's ranks.}
\item{\code{time}}{The end of follow-up, which makes the traits survival traits.}
\item{\code{start}}{The start of follow-up, if it is not 0.}
\item{\code{event}}{The event indicator, which is then the trait.}
\item{\code{ref_last = FALSE}}{The BGEN file has the reference allele last.}
\item{\code{sample}}{The BGEN files' .sample file. By default: the one beside each, or its own IDs.}
\item{\code{region}}{Use only this, as 2 or 2:1000-5000.}
\item{\code{variants}}{Use only the variants listed here, by ID or as 1:1000:A:G.}
\item{\code{exclude}}{Do not use the variants listed here.}
\item{\code{pass_only = FALSE}}{Use only the records of a VCF or BCF whose FILTER is PASS or empty.}
\item{\code{keep}}{Use only the samples listed here, by IID or by FID and IID.}
\item{\code{remove}}{Leave out the samples listed here.}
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
\value{A data frame with one row for each trait: its cross-validated accuracy, and its file.}
\examples{
\dontrun{
fit_loco("array", people, formula = asthma ~ age + sex, out = "step1")
run_gwas("imputed", people, formula = asthma ~ age + sex,
  method = "regenie", loco = "step1/pred.list")
}
}
