\name{spaCRT}
\alias{spaCRT}
\alias{dCRT}
\alias{GCM}
\title{Conditional independence tests, as in the package spacrt}
\description{Test whether \code{X} and \code{Y} are independent given \code{Z}: by the saddlepoint
approximation to the distilled conditional randomisation test, by that test itself, or by the generalised
covariance measure.}
\usage{
spaCRT(X, Y, Z, family, method = list(XZ = "glm", YZ = "glm"),
  fitted = list(XZ = NULL, YZ = NULL), alternative = "two.sided")
dCRT(X, Y, Z, family, method = list(XZ = "glm", YZ = "glm"),
  fitted = list(XZ = NULL, YZ = NULL), alternative = "two.sided", B = 5000)
GCM(X, Y, Z, family, method = list(XZ = "glm", YZ = "glm"),
  fitted = list(XZ = NULL, YZ = NULL), alternative = "two.sided")
}
\arguments{
\item{X, Y}{Numeric vectors.}
\item{Z}{A matrix or data frame of covariates. An intercept is added.}
\item{family}{A list with \code{XZ} and \code{YZ}: \code{"binomial"}, \code{"poisson"} or \code{"negative.binomial"}.}
\item{method}{A list with \code{XZ} and \code{YZ}: \code{"glm"} or \code{"random_forest"}.}
\item{fitted}{A list of fitted means. Where given, they are used in place of \code{method}.}
\item{alternative}{\code{"two.sided"}, \code{"less"} or \code{"greater"}.}
\item{B}{The number of resamples. \code{set.seed} makes them repeatable.}
}
\value{A list of \code{test_stat} and \code{p_value}. \code{spaCRT} adds \code{spa.success}; where that is
\code{FALSE}, the other two are \code{GCM}'s.}
\examples{
if (pyspacrt_available()) {
  Z <- matrix(rnorm(500))
  X <- rbinom(500, 1, plogis(Z - 2))
  Y <- rpois(500, exp(Z - 1))
  spaCRT(X, Y, Z, family = list(XZ = "binomial", YZ = "poisson"))
}
}
