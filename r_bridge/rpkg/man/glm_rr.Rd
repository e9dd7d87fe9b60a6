\name{glm_rr}
\alias{glm_rr}
\title{GLM response resampling}
\description{Test the coefficient of \code{x} by redrawing \code{y} from its null fit.}
\usage{glm_rr(x, y, z = NULL, data = NULL, family = "binomial", ...)}
\arguments{
\item{x, y}{The predictor and the response.}
\item{z, data}{Covariates: a matrix, a data frame, or a one-sided formula on \code{data}.}
\item{family}{\code{"binomial"}, \code{"poisson"}, \code{"negative_binomial"} or \code{"gaussian"}.}
\item{...}{Options of the Python function, such as \code{tail = "exact"}, \code{alternative} and \code{offset}.}
}
\value{A data frame of one row: the statistic, \code{z}, \code{pvalue}, \code{log_pvalue}, the \code{tail} used,
the \code{status}, the diagnostics, and the bounds of an exact tail.}
\examples{
if (pyspacrt_available()) {
  glm_rr(mtcars$wt, mtcars$am, ~ hp + factor(vs), mtcars, tail = "exact")
}
}
