\name{SPAmeta}
\alias{SPAmeta}
\title{Meta-analysis of one variant, as in the package SPAtest}
\description{Combines studies, each by the best summary that it has. All must count the same allele.}
\usage{
SPAmeta(pvalue.Z = NULL, MAF.Z = NULL, CCsize.Z = NULL, pvalue.GC = NULL,
  GCmat = NULL, CCsize.GC = NULL, Cutoff.GC = 2, spldata = NULL,
  Cutoff.meta = 2)
}
\arguments{
\item{pvalue.Z, MAF.Z, CCsize.Z}{For studies that enter as z-scores: signed p-values, minor allele frequencies, and rows of
cases and controls.}
\item{pvalue.GC, GCmat, CCsize.GC}{For studies with genotype counts: signed p-values, rows of minor homozygotes and
heterozygotes, and rows of cases and controls.}
\item{Cutoff.GC}{The \code{Cutoff} that each of those used.}
\item{spldata}{For studies with splines, their rows from \code{\link{ScoreTest_SPA_wMeta}}, as a matrix or a list.}
\item{Cutoff.meta}{A smaller combined |z| gets the normal p-value.}
}
\value{The signed p-value.}
\examples{
if (pyspacrt_available()) {
  sizes <- rbind(c(100, 4900), c(50, 2950))
  SPAmeta(pvalue.GC = c(0.01, 0.002), GCmat = rbind(c(0, 40), c(0, 25)), CCsize.GC = sizes)
}
}
