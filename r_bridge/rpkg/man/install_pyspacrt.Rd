\name{install_pyspacrt}
\alias{install_pyspacrt}
\alias{pyspacrt_available}
\title{Install and find the Python package}
\description{This package carries the source of the Python package. \code{install_pyspacrt} puts that, with its
dependencies, in a virtual environment, which later sessions find.}
\usage{
install_pyspacrt(source = NULL, extras = "all", envname = "r-pyspacrt", python = NULL)
pyspacrt_available()
}
\arguments{
\item{source}{A pyspacrt checkout, a wheel, or a \code{git+} URL. By default, the source that came with this package.}
\item{extras}{The optional dependencies to install.}
\item{envname}{The virtual environment's name or path. It is created if need be, and noted in
\code{tools::R_user_dir("pyspacrt", "config")}.}
\item{python}{The Python to create it with: 3.11 or later, built as a shared library. By default, one on the PATH.}
}
\details{Python starts at the first call. If one is running, or was chosen by \code{RETICULATE_PYTHON},
\code{RETICULATE_PYTHON_ENV} or \code{reticulate::use_python}, that is used. Otherwise it is the first of these that has
the package:
\enumerate{
\item the active virtual environment, or the project's \file{.venv} or \file{venv};
\item the environment of the last \code{install_pyspacrt}, or \code{r-pyspacrt};
\item \code{r-reticulate}, or the Python on the PATH.
}
A message says when one of the first two hides the other.}
\value{The environment's interpreter, invisibly; and whether the Python package loads.}
\examples{
\dontrun{install_pyspacrt()}
pyspacrt_available()
}
