\name{glm_rr}
\alias{glm_rr}
\title{Test one predictor by GLM response resampling}
\description{Tests the coefficient of \code{x} by redrawing \code{y} from its null fit, with a saddlepoint in place of the draws.}
\usage{
glm_rr(x, y, z = NULL, data = NULL, family = "binomial", ...)
}
\arguments{
\item{x}{The predictor.}
\item{y}{The response. A factor's second level is the case.}
\item{z}{The covariates: a matrix, a data frame or a formula. An intercept is added.}
\item{data}{Where the formula is looked up.}
\item{family}{A name, or a family object with its usual link.}
\item{...}{Options, by name; they are listed below.}
}
% options of glm_rr
\section{Options}{\describe{
\item{\code{fit = "glm"}}{"glm", "lasso" or \code{Lasso(...)}, "random_forest", an array of fitted means, a scikit-learn
estimator, a fitted statsmodels result, or a callable \code{(values, z) -> means}.}
\item{\code{offset}}{Added to the linear predictor.}
\item{\code{dispersion = "two_step"}}{"two_step", "joint", or a known eta in Var = mean (1 + eta mean).}
\item{\code{alternative = "two-sided"}}{"two-sided", "less" or "greater". Each tail includes the observed value.}
\item{\code{two_sided = "outward"}}{"double" is twice the smaller tail; "outward" is P(S >= |s|) + P(S <= -|s|).}
\item{\code{tail = "checked"}}{"checked" is the saddlepoint, replaced by the exact tail where it is wrong about a
p-value that could be under 0.01. The others are "saddlepoint" (Lugannani-Rice, unchecked), "barndorff_nielsen",
"exact", "auto", "monte_carlo" and "normal".}
\item{\code{fallback = "exact"}}{What a failed saddlepoint gives: the "exact" tail, "one", or the "gcm" test.}
\item{\code{rtol = 0.01}}{The relative width that an exact tail's bounds aim for.}
\item{\code{n_resamples = 9999}}{The number of Monte Carlo draws.}
\item{\code{rng}}{A seed or a NumPy generator, for whatever is random.}
}}
% end of options
\value{A data frame of one row, with the statistic, the p-value and how it was computed.}
\examples{
if (pyspacrt_available()) {
  z <- rnorm(1000)
  glm_rr(rbinom(1000, 2, 0.01), rbinom(1000, 1, plogis(z - 3)), z)
}
}
