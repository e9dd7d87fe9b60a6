# Python starts at the first call, so that loading this package leaves the choice of Python open.

environment_name <- "r-pyspacrt"
state <- new.env()

python_module <- function() {
  if (is.null(state$module)) {
    chosen <- nzchar(Sys.getenv("RETICULATE_PYTHON")) || reticulate::py_available()
    if (!chosen && reticulate::virtualenv_exists(environment_name)) {
      try(reticulate::use_virtualenv(environment_name, required = FALSE), silent = TRUE)
    }
    state$module <- tryCatch(reticulate::import("pyspacrt._from_r"), error = function(e) {
      stop(
        "The Python package pyspacrt cannot be loaded (", trimws(conditionMessage(e)), "). Run ",
        "install_pyspacrt(\"path/to/checkout\"), or set RETICULATE_PYTHON to a Python that has it; then restart R.",
        call. = FALSE
      )
    })
  }
  state$module
}

# Python works on a thread of its own. R waits in short turns, between which it draws progress and takes interrupts.
# An interrupt that passes through reticulate's own code can crash the session. So R takes one only at its next
# pause, and one that Python takes comes back as a reply.
call_python <- function(name, arguments, progress = interactive()) {
  module <- python_module()
  request <- wire_encode(list(protocol = scalar(2L), name = scalar(name), arguments = arguments))
  reply <- list(is_pending = TRUE)
  bar <- progress_bar(progress)
  on.exit({
    bar(NULL)
    if (!is.null(reply$is_pending)) suspendInterrupts(module$stop())
  })
  reply <- wire_decode(suspendInterrupts(module$call(request)))
  while (!is.null(reply$is_pending)) {
    if (!is.null(reply$is_interrupted)) interrupt()
    Sys.sleep(0.001)
    if (!is.null(reply$progress)) bar(reply$progress)
    reply <- wire_decode(suspendInterrupts(module$wait()))
  }
  for (text in reply$warnings) warning(text, call. = FALSE)
  if (!is.null(reply$error)) stop(reply$error, call. = FALSE)
  reply$value
}

# What R itself does at Ctrl-C: handlers get the condition, and if none takes it R returns to the top level.
interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

# A function that shows list(step, done, all) on one line, and ends that line when given NULL.
progress_bar <- function(show) {
  shown <- NULL
  function(progress) {
    if (!isTRUE(show) || identical(progress, shown)) return()
    if (is.null(progress)) {
      message()
    } else {
      share <- progress[[2]] / max(progress[[3]], 1)
      message(sprintf("\r%-16s|%-40s|%4.0f%%", progress[[1]], strrep("=", round(40 * share)), 100 * share), appendLF = FALSE)
    }
    shown <<- progress
  }
}

# Call a scan. `progress` is R's own business, and the other options go to Python.
call_scan <- function(name, inputs, options) {
  progress <- if (is.null(options[["progress"]])) interactive() else options[["progress"]]
  options <- python_options(options[names(options) != "progress"])
  call_python(name, c(inputs[setdiff(names(inputs), names(options))], options), progress)
}

next_seed <- function() sample.int(.Machine$integer.max, 1)

pyspacrt_available <- function() !inherits(try(python_module(), silent = TRUE), "try-error")
