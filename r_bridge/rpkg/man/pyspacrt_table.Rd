\name{pyspacrt_table}
\alias{pyspacrt_table}
\alias{print.pyspacrt_table}
\alias{summary.pyspacrt_table}
\alias{plot.pyspacrt_table}
\alias{as.data.frame.pyspacrt_table}
\alias{[.pyspacrt_table}
\title{The results of a GWAS, set tests or a meta-analysis}
\description{\code{\link{run_gwas}}, \code{\link{run_set_tests}} and \code{\link{meta_analyze}} return a data frame that
remembers its run, also after \code{saveRDS}. \code{\link{write_report}} takes it.}
\usage{
\method{print}{pyspacrt_table}(x, ...)
\method{summary}{pyspacrt_table}(object, n = 10, ...)
\method{plot}{pyspacrt_table}(x, which = NULL, ...)
}
\arguments{
\item{x, object}{The results.}
\item{n}{How many of the strongest results to show.}
\item{which}{Which plots; see \code{\link{plot.pyspacrt_study}}.}
\item{...}{Passed to \code{print.data.frame}, or to \code{\link{plot.pyspacrt_study}}.}
}
\details{Once rows are selected or p-values changed, the run's summary no longer holds. The table then prints as any
data frame does, and has no report. It can still be plotted. \code{as.data.frame} gives a plain data frame.}
\value{As for a study.}
\examples{
if (pyspacrt_available()) {
  set.seed(1)
  genotypes <- matrix(rbinom(2000 * 50, 2, 0.1), 2000)
  results <- run_gwas(genotypes, rbinom(2000, 1, plogis(genotypes[, 7] - 2)), threads = 1)
  print(summary(results, n = 3))
  plot(results, "qq")
}
}
