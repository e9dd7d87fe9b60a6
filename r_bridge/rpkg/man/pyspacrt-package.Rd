\name{pyspacrt-package}
\alias{pyspacrt-package}
\alias{pyspacrt}
\docType{package}
\title{Saddlepoint p-values for resampling tests}
\description{Tests for single-cell CRISPR screens and genome-wide association studies that stay calibrated on sparse data.
A saddlepoint approximation gives the tail of each resampling distribution, so no resample is drawn. The tests run in
the Python package of the same name.}
\section{A first result}{
\preformatted{pyspacrt::install_pyspacrt()
example("analyze_screen", package = "pyspacrt")}
The first line is needed once. \code{vignette("pyspacrt")} is a short tour, and \code{citation("pyspacrt")} has the
method's paper.}
\section{Functions}{\describe{
\item{\code{\link{analyze_screen}}}{A whole screen, from files, matrices, or a Seurat, Bioconductor or sceptre object.}
\item{\code{\link{run_discovery_analysis}}}{sceptre's three analyses, for a script that otherwise stays as it is.}
\item{\code{\link{run_gwas}}, \code{\link{run_set_tests}}, \code{\link{meta_analyze}}}{Variants, sets of them, and
several studies. Their \link[=pyspacrt_table]{results} are data frames that also print a summary, and plot.}
\item{\code{\link{fit_loco}}}{Polygenic predictions that leave out each chromosome, for those tests.}
\item{\code{\link{run_qtl}}}{cis-QTLs for every gene, from pseudobulk or from single cells.}
\item{\code{\link{spaCRT}}, \code{\link{ScoreTest_SPA}}}{Drop-in replacements for the packages spacrt and SPAtest.}
}}
\section{Formulas}{R builds every design matrix, so a formula means what it means in \code{\link{glm}}, and may be given as
text. An intercept is always fitted. Terms that are more than a column are refused, each with its alternative:
\code{(1 | group)}, \code{cluster}, \code{frailty}, \code{strata}, \code{offset}, \code{tt} and penalised smooths.}
\keyword{package}
