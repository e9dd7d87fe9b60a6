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
% end of options
\value{A data frame with one row for each trait: its cross-validated accuracy, and its file.}
\examples{
\dontrun{
fit_loco("array", people, formula = asthma ~ age + sex, out = "step1")
run_gwas("imputed", people, formula = asthma ~ age + sex,
  method = "regenie", loco = "step1/pred.list")
}
}
