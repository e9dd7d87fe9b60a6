\name{ScoreTest_SPA}
\alias{ScoreTest_SPA}
\alias{ScoreTest_wSaddleApprox_NULL_Model}
\title{The saddlepoint score test, as in the package SPAtest}
\description{Test variants against a binary trait, with SPAtest's conventions.}
\usage{
ScoreTest_SPA(genos, pheno, cov, obj.null, method = c("fastSPA", "SPA"),
  minmac = 5, Cutoff = 2, alpha = 5e-8, missing.id = NA, beta.out = FALSE,
  beta.Cutoff = 5e-7, log.p = FALSE)
ScoreTest_wSaddleApprox_NULL_Model(formula, data = NULL)
}
\arguments{
\item{genos}{Genotypes from 0 to 2, with variants in rows.}
\item{pheno, cov}{The 0/1 trait, and its covariates.}
\item{obj.null}{A null model, in place of \code{pheno} and \code{cov}.}
\item{method}{\code{"fastSPA"} makes one normal term of the non-carriers; \code{"SPA"} does not.}
\item{minmac}{Variants with fewer minor alleles get \code{NA}.}
\item{Cutoff, alpha}{Smaller standardised scores get the normal p-value. \code{"BE"} takes the cutoff from the
Berry-Esseen bound at level \code{alpha}.}
\item{missing.id}{The code of a missing genotype. Those get the mean.}
\item{beta.out, beta.Cutoff}{Whether to give Firth's effect size, and below which p-value.}
\item{log.p}{Whether to return natural logarithms of the p-values.}
\item{formula, data}{The null model. It always has an intercept.}
}
\value{\code{ScoreTest_SPA} returns a list of vectors: \code{p.value}, \code{p.value.NA} (the normal p-value),
\code{Is.converge}, \code{beta} and \code{SEbeta}. The null model is a list of class \code{SA_NULL}.}
\examples{
if (pyspacrt_available()) {
  age <- rnorm(1000)
  disease <- rbinom(1000, 1, plogis(age - 3))
  null <- ScoreTest_wSaddleApprox_NULL_Model(disease ~ age)
  ScoreTest_SPA(matrix(rbinom(3000, 2, 0.05), 3), obj.null = null)$p.value
}
}
