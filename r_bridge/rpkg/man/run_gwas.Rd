\name{run_gwas}
\alias{run_gwas}
\title{Test variants against traits}
\description{GLM response resampling, or another of the package's genetics methods, for every variant.}
\usage{run_gwas(genotypes, phenotypes = NULL, covariates = NULL, formula = NULL,
  id = "IID", ...)}
\arguments{
\item{genotypes}{A PLINK prefix, the path of a genotype file, several of those, or a matrix with samples in rows.}
\item{phenotypes}{A data frame with one column a trait, or a named vector. A factor's second level is the case.}
\item{covariates}{A data frame.}
\item{formula}{Traits on the left (optional) and covariates on the right, as \code{cbind(a, b) ~ age + sex}. The
right side is looked up in \code{covariates} if that is given, and otherwise in \code{phenotypes}.}
\item{id}{The column of sample IDs. Without one, row names are used.}
\item{...}{Options of the Python function, such as \code{method}, \code{family}, \code{tail} and \code{threads}.}
}
\value{A data frame with one row for each variant and trait. Its attribute \code{notes} says which samples were used.}
\examples{
if (pyspacrt_available()) {
  people <- data.frame(age = rnorm(1000), disease = rbinom(1000, 1, 0.1))
  genotypes <- matrix(rbinom(3000, 2, 0.05), 1000)
  run_gwas(genotypes, people, formula = disease ~ age, threads = 1)
}
}
