# Installing the Python package. It is in no registry, so pip is always given its files or its URL, never a bare name.

install_pyspacrt <- function(source = NULL, extras = "all", envname = "r-pyspacrt", python = NULL) {
  is_new <- !reticulate::virtualenv_exists(envname)
  found <- if (!is_new) {
    describe_python(reticulate::virtualenv_python(envname))
  } else if (is.null(python)) {
    recent_python()
  } else {
    describe_python(python)
  }
  if (is.null(source)) {
    source <- copy_of_bundled_source()
    on.exit(unlink(source, recursive = TRUE), add = TRUE)
  }
  requirement <- pip_requirement(source, extras)

  # R's library path can lead this Python to the system's libpython, with which its ssl module does not load.
  before <- Sys.getenv("LD_LIBRARY_PATH", NA)
  if (!is.na(before)) {
    on.exit(Sys.setenv(LD_LIBRARY_PATH = before), add = TRUE)
    Sys.setenv(LD_LIBRARY_PATH = paste(found$libraries, before, sep = ":"))
  }
  if (is_new) reticulate::virtualenv_create(envname, python = found$executable, packages = FALSE)
  interpreter <- environment_python(dirname(dirname(reticulate::virtualenv_python(envname))))
  if (system2(interpreter, c("-m", "pip", "install", shQuote(requirement))) != 0) {
    stop("pip could not install ", requirement, " in ", interpreter, "; its messages are above.", call. = FALSE)
  }
  remember_python(interpreter)
  if (is_python_chosen()) {
    message("This session's Python is already chosen: ", python_in_use(), ". A new session can use ", interpreter, ".")
  }
  invisible(interpreter)
}

pip_requirement <- function(source, extras) {
  extras <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]") else ""
  if (file.exists(source)) return(paste0(normalizePath(source), extras))
  if (!grepl("^[a-z+]+://", source)) {
    stop("`source` (", source, ") is neither a file, a folder nor a URL. Leave it out.", call. = FALSE)
  }
  paste0("pyspacrt", extras, " @ ", source)
}

# The R package carries the Python package of its own release. pip builds in place, so it gets a copy.
copy_of_bundled_source <- function() {
  bundled <- system.file("python", package = "pyspacrt")
  if (!file.exists(file.path(bundled, "pyspacrt", "__init__.py"))) {
    stop(
      "This R package came from a checkout without symbolic links, so it lacks the Python source. ",
      "Give that checkout as `source`.",
      call. = FALSE
    )
  }
  copy <- tempfile("pyspacrt")
  dir.create(copy)
  file.copy(list.files(bundled, full.names = TRUE), copy, recursive = TRUE, copy.mode = FALSE)
  copy
}

recent_python <- function() {
  commands <- c("python3", "python", paste0("python3.", 14:11))
  for (python in existing(Sys.which(commands))) {
    found <- tryCatch(describe_python(python), error = function(e) NULL)
    if (!is.null(found)) return(found)
  }
  stop(
    "No Python 3.11 or later is on the PATH. Name one in `python`; reticulate::install_python() can get one.",
    call. = FALSE
  )
}

# The real executable, since reticulate refuses a shim such as pyenv's, and the folder of its libpython.
describe_python <- function(python) {
  code <- "import sys, sysconfig; print(sys.executable, sysconfig.get_config_var('LIBDIR'), sys.hexversion, sep='\\n')"
  lines <- tryCatch(
    system2(python, c("-c", shQuote(code)), stdout = TRUE, stderr = FALSE),
    condition = function(e) NULL
  )
  if (length(lines) != 3 || as.numeric(lines[3]) < 0x030B0000) {
    stop("\"", python, "\" is not Python 3.11 or later. Name one in `python`, with a new `envname`.", call. = FALSE)
  }
  list(executable = lines[1], libraries = lines[2])
}
