\name{install_pyspacrt}
\alias{install_pyspacrt}
\alias{pyspacrt_available}
\title{Install and find the Python package}
\description{The package uses the Python in \code{RETICULATE_PYTHON} if that is set, and otherwise prefers the
virtual environment \code{r-pyspacrt}. Python starts at the first call.}
\usage{
install_pyspacrt(source, extras = "all", envname = "r-pyspacrt",
  python = Sys.which("python3"))
pyspacrt_available()
}
\arguments{
\item{source}{A pyspacrt checkout, a wheel, or a \code{git+} URL.}
\item{extras}{The optional dependencies to install.}
\item{envname}{The virtual environment, which is created if need be.}
\item{python}{The Python to create it with: 3.11 or later, built as a shared library.}
}
\value{The environment's interpreter, invisibly; and whether the Python package loads.}
\examples{
\dontrun{install_pyspacrt("~/pyspacrt")}
pyspacrt_available()
}
