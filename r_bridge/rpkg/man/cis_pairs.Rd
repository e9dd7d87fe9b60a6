\name{cis_pairs}
\alias{cis_pairs}
\title{Pair targets with nearby genes}
\description{Pairs each target with the genes that start near the midpoint of its guides.}
\usage{
cis_pairs(guides, genes, distance = 500000, columns = NULL)
}
\arguments{
\item{guides}{A data frame, or a path, with \code{grna_id}, \code{grna_target}, \code{chr}, \code{start} and \code{end}.}
\item{genes}{A GTF file, a \code{GRanges}, or a table with \code{gene_id}, \code{chr} and \code{position} (or \code{start},
\code{end} and \code{strand}).}
\item{distance}{The greatest distance, in bases.}
\item{columns}{Other names for the guide table's columns, as \code{c(grna_target = "element")}.}
}
\value{A data frame of \code{response_id}, \code{grna_target} and \code{distance}.}
\examples{
if (pyspacrt_available()) {
  guides <- data.frame(grna_id = "g1", grna_target = "enhancer", chr = "chr1",
    start = 1000, end = 1020)
  genes <- data.frame(gene_id = c("near", "far"), chr = "1", position = c(5010, 9e5))
  cis_pairs(guides, genes)
}
}
