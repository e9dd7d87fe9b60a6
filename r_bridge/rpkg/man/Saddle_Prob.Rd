\name{Saddle_Prob}
\alias{Saddle_Prob}
\alias{Saddle_Prob_fast}
\title{The p-value of one score, as in the package SPAtest}
\description{The two-sided saddlepoint p-value of \code{sum(g * y)}, for binary \code{y}. The fast form makes one normal term of
the non-carriers.}
\usage{
Saddle_Prob(q, mu, g, Cutoff = 2, alpha = 5e-8, output = "P",
  nodes.fixed = NULL, nodes.init = NULL, log.p = FALSE)
Saddle_Prob_fast(q, g, mu, gNA = NULL, gNB, muNA = NULL, muNB, Cutoff = 2,
  alpha = 5e-8, output = "P", nodes.fixed = NULL, nodes.init = NULL,
  log.p = FALSE)
}
\arguments{
\item{q}{The observed score, not centred.}
\item{mu}{The null model's probabilities.}
\item{g}{The genotypes, adjusted for the covariates.}
\item{gNB, muNB}{Those of the carriers.}
\item{gNA, muNA}{Those of the non-carriers. As in SPAtest, they are implied by the others, and not used.}
\item{Cutoff}{A smaller |z| gets the normal p-value. \code{"BE"} chooses it from the Berry-Esseen bound.}
\item{alpha}{The level that \code{"BE"} protects.}
\item{output}{\code{"metaspline"} adds \code{splfun} and \code{var}.}
\item{nodes.fixed, nodes.init}{The spline's nodes, or those from which to start choosing them.}
\item{log.p}{Whether to give natural logarithms of the p-values.}
}
\value{A list of \code{p.value}, \code{p.value.NA} (normal), \code{Is.converge} and the centred \code{Score}.}
\examples{
if (pyspacrt_available()) {
  g <- c(rep(1, 20), rep(-0.02, 980))
  mu <- rep(0.05, 1000)
  Saddle_Prob(4, mu, g)$p.value
  Saddle_Prob_fast(4, g, mu, gNB = g[1:20], muNB = mu[1:20])$p.value
}
}
