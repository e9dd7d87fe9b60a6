install_pyspacrt <- function(source, extras = "all", envname = "r-pyspacrt", python = Sys.which("python3")) {
  if (missing(source)) stop("Give `source`: a pyspacrt checkout, a wheel, or a git+ URL.", call. = FALSE)
  extras <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]") else ""
  requirement <- if (file.exists(source)) paste0(normalizePath(source), extras) else paste0("pyspacrt", extras, " @ ", source)
  is_new <- !reticulate::virtualenv_exists(envname)
  found <- describe_python(if (is_new) python else reticulate::virtualenv_python(envname))

  # R's library path can lead this Python to the system's libpython, with which its ssl module does not load.
  before <- Sys.getenv("LD_LIBRARY_PATH", NA)
  if (!is.na(before)) {
    on.exit(Sys.setenv(LD_LIBRARY_PATH = before))
    Sys.setenv(LD_LIBRARY_PATH = paste(found$libraries, before, sep = ":"))
  }
  if (is_new) reticulate::virtualenv_create(envname, python = found$executable, packages = FALSE)
  interpreter <- reticulate::virtualenv_python(envname)
  if (system2(interpreter, c("-m", "pip", "install", shQuote(requirement))) != 0) {
    stop("pip could not install ", requirement, "; its messages are above.", call. = FALSE)
  }
  invisible(interpreter)
}

# The real executable, since reticulate refuses a shim such as pyenv's, and the folder of its libpython.
describe_python <- function(python) {
  code <- "import sys, sysconfig; print(sys.executable, sysconfig.get_config_var('LIBDIR'), sys.hexversion, sep='\\n')"
  lines <- tryCatch(system2(python, c("-c", shQuote(code)), stdout = TRUE, stderr = FALSE), condition = function(e) NULL)
  if (length(lines) != 3 || as.numeric(lines[3]) < 0x030B0000) {
    stop("\"", python, "\" is not Python 3.11 or later. Name one in `python`, with a new `envname`.", call. = FALSE)
  }
  list(executable = lines[1], libraries = lines[2])
}
