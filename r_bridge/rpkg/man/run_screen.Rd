\name{run_screen}
\alias{run_screen}
\title{Test the pairs of a CRISPR screen}
\description{spaCRT for many perturbation-gene pairs, with each gene and target fitted once.}
\usage{run_screen(counts, perturbations, covariates = NULL, pairs = NULL,
  formula = NULL, ...)}
\arguments{
\item{counts}{Raw counts with genes in rows, dense or sparse; or a \code{sceptre_object} whose guides are
assigned, which brings its cells in use, assignments, covariates, control group, side, pair QC and discovery pairs.}
\item{perturbations}{0/1 or logical, with targets in rows.}
\item{covariates}{A data frame or matrix with one row a cell. Named cells are matched by name.}
\item{pairs}{A data frame of \code{response_id} and \code{grna_target}. The default is every pair.}
\item{formula}{A one-sided formula on \code{covariates}.}
\item{...}{Options of the Python function, such as \code{tail = "auto"}, \code{test}, \code{control_targets} and
\code{threads}.}
}
\value{A data frame with one row a pair.}
\examples{
if (pyspacrt_available()) {
  counts <- matrix(rpois(1500, 2), 3, dimnames = list(c("A", "B", "C"), NULL))
  guides <- matrix(runif(1000) < 0.1, 2, dimnames = list(c("s", "t"), NULL))
  cells <- data.frame(batch = gl(2, 250))
  run_screen(counts, guides, cells, formula = ~batch, threads = 1)
}
}
