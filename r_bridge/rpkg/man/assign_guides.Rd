\name{assign_guides}
\alias{assign_guides}
\title{Call guides from their UMI counts}
\description{Decides which cells have which guides, as \code{\link{analyze_screen}} does.}
\usage{
assign_guides(umis, method = "threshold", threshold = 5, depth = NULL,
  guides = NULL)
}
\arguments{
\item{umis}{A matrix with guides in rows, or a path.}
\item{method}{\code{"threshold"} takes every guide with enough UMIs. \code{"maximum"} takes those of the target that has
80\% of the cell's guide UMIs. \code{"mixture"} fits each guide's ambient reads and carriers.}
\item{threshold}{The least UMIs that assign a guide.}
\item{depth}{For \code{"mixture"}: each cell's gene UMIs.}
\item{guides}{For \code{"maximum"}: the guide table. Without it, each guide is its own target.}
}
\value{A sparse logical matrix of guides by cells, which \code{analyze_screen} takes as \code{assignments}.}
\examples{
if (pyspacrt_available()) {
  assign_guides(rbind(g1 = c(40, 0, 30), g2 = c(1, 9, 25)), "maximum")
}
}
