\name{ScoreTest_SPA}
\alias{ScoreTest_SPA}
\alias{ScoreTest_SPA_wMeta}
\alias{ScoreTest_wSaddleApprox_NULL_Model}
\title{Score tests, as in the package SPAtest}
\description{Saddlepoint score tests of variants against a binary trait.}
\usage{
ScoreTest_SPA(genos, pheno, cov, obj.null, method = c("fastSPA", "SPA"),
  minmac = 5, Cutoff = 2, alpha = 5e-8, missing.id = NA, beta.out = FALSE,
  beta.Cutoff = 5e-7, log.p = FALSE)
ScoreTest_SPA_wMeta(genos, pheno, cov, obj.null, method = c("fastSPA", "SPA"),
  minmac = 5, Cutoff = 2, alpha = 5e-8, missing.id = NA, beta.out = FALSE,
  beta.Cutoff = 5e-7, output = c("P", "metaZ", "metaGC", "metaspline"),
  nodes.fixed = NULL, nodes.init = c(-100, -10, -1, 1, 10, 100))
ScoreTest_wSaddleApprox_NULL_Model(formula, data = NULL)
}
\arguments{
\item{genos}{Genotypes or dosages, with variants in rows.}
\item{pheno, cov}{The trait, 0 or 1, and the covariates.}
\item{obj.null}{A null model from this package or from SPAtest, in place of those. It may have been saved and reloaded.}
\item{method}{\code{"fastSPA"} makes one normal term of the non-carriers when they are at least half.}
\item{minmac}{A variant with fewer minor alleles gets \code{NA}.}
\item{Cutoff}{A smaller |z| gets the normal p-value. \code{"BE"} chooses it from the Berry-Esseen bound.}
\item{alpha}{The level that \code{"BE"} protects.}
\item{missing.id}{A code for missing calls, which get the mean.}
\item{beta.out, beta.Cutoff}{Whether to give Firth's estimate, and the p-value below which to do so.}
\item{log.p}{Whether to give natural logarithms of the p-values.}
\item{output}{\code{"P"} adds nothing. The others sign the p-values by the minor allele's effect: \code{"metaZ"} adds
\code{MAF}, \code{"metaGC"} adds \code{GCmat}, and \code{"metaspline"} adds that and \code{spldata}.}
\item{nodes.fixed, nodes.init}{The spline's nodes, or those from which to start choosing them.}
\item{formula, data}{As for \code{glm}.}
}
\value{A list of \code{p.value}, \code{p.value.NA} (normal), \code{Is.converge}, \code{beta} and \code{SEbeta}, with one value
a variant. The null model is a list of class \code{SA_NULL}.}
\examples{
if (pyspacrt_available()) {
  y <- rbinom(2000, 1, 0.05)
  age <- rnorm(2000)
  null <- ScoreTest_wSaddleApprox_NULL_Model(y ~ age)
  genos <- matrix(rbinom(3 * 2000, 2, 0.01), 3)
  ScoreTest_SPA(genos, obj.null = null)$p.value
  ScoreTest_SPA_wMeta(genos, obj.null = null, output = "metaGC")$GCmat
}
}
