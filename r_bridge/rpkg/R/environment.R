# Which Python runs the tests. It starts at the first call, so that loading this package leaves the choice open.

state <- new.env()
default_environment <- "r-pyspacrt"

python_module <- function() {
  if (is.null(state$module)) {
    if (!is_python_chosen()) reticulate::use_python(python_with_pyspacrt(), required = TRUE)
    state$module <- tryCatch(reticulate::import("pyspacrt._from_r"), error = function(e) {
      stop(
        "The Python package pyspacrt cannot be loaded in ", python_in_use(), " (", trimws(conditionMessage(e)), "). ",
        "Either install it there, or run install_pyspacrt() and restart R without choosing a Python.",
        call. = FALSE
      )
    })
  }
  state$module
}

pyspacrt_available <- function() !inherits(try(python_module(), silent = TRUE), "try-error")

python_in_use <- function() {
  if (reticulate::py_available()) return(reticulate::py_config()$python)
  c(python_variables(), required_python(), "reticulate's Python")[[1]]
}

python_variables <- function() Filter(nzchar, Sys.getenv(c("RETICULATE_PYTHON", "RETICULATE_PYTHON_ENV")))

# What use_python() or use_virtualenv() has asked for. reticulate can say so in public only by starting a search that
# may download a Python.
required_python <- function() get0(".globals", asNamespace("reticulate"))$required_python_version

is_python_chosen <- function() reticulate::py_available() || length(c(python_variables(), required_python())) > 0

# The first Python that has the package: the project's, the one that install_pyspacrt() last used, or a usual one.
# reticulate would take a project's environment whatever it holds, so passing over either is said.
python_with_pyspacrt <- function() {
  of_project <- existing(environment_python(c(Sys.getenv("VIRTUAL_ENV"), ".venv", "venv")))
  installed <- existing(c(remembered_python(), named_environment_python(default_environment)))
  usual <- existing(c(
    named_environment_python("r-reticulate"), Sys.getenv("RETICULATE_PYTHON_FALLBACK"),
    Sys.which(c("python3", "python"))
  ))
  candidates <- c(of_project, installed, usual)
  found <- Find(has_pyspacrt, candidates)
  if (is.null(found)) {
    in_conda <- existing(tryCatch(reticulate::conda_python("r-reticulate"), error = function(e) NULL))
    found <- Find(has_pyspacrt, in_conda)
  }
  if (is.null(found)) {
    stop(
      "No Python here has the package pyspacrt", if (length(candidates)) paste0(" (tried ", toString(candidates), ")"),
      ". Run install_pyspacrt(), or set RETICULATE_PYTHON to a Python that has it.",
      call. = FALSE
    )
  }
  if (length(of_project) && !found %in% of_project) {
    message("pyspacrt: using ", found, ", since the project's ", of_project[1], " lacks the package.")
  } else if (found %in% of_project && length(setdiff(installed, found))) {
    message("pyspacrt: using the project's ", found, ", and not ", setdiff(installed, found)[1], ".")
  }
  found
}

existing <- function(paths) unique(unname(paths[nzchar(paths) & file.exists(as.character(paths))]))

# Only the folder's path is resolved: an environment's interpreter is a link to a Python outside it.
environment_python <- function(folders) {
  inside <- if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python"
  file.path(normalizePath(folders[nzchar(folders)], mustWork = FALSE), inside)
}

named_environment_python <- function(name) environment_python(file.path(reticulate::virtualenv_root(), name))

# The working folder is left out of the search, since a checkout would pass for an installed package.
has_pyspacrt <- function(python) {
  code <- "import sys, importlib.util as u; del sys.path[0]; sys.exit(u.find_spec('pyspacrt') is None)"
  suppressWarnings(system2(python, c("-c", shQuote(code)), stdout = FALSE, stderr = FALSE)) == 0
}

record_of_python <- function() file.path(tools::R_user_dir("pyspacrt", "config"), "python")

remembered_python <- function() if (file.exists(record_of_python())) readLines(record_of_python(), 1)

remember_python <- function(python) {
  dir.create(dirname(record_of_python()), recursive = TRUE, showWarnings = FALSE)
  writeLines(python, record_of_python())
}
