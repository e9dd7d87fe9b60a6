# Calling Python.

# Python works on a thread of its own. R waits in short turns, between which it draws progress and takes interrupts.
# An interrupt that passes through reticulate's own code can crash the session. So R takes one only at its next
# pause, and one that Python takes comes back as a reply. The function `answer` builds a formula's design, whenever
# Python asks for one.
call_python <- function(name, arguments, progress = interactive(), answer = NULL) {
  module <- python_module()
  request <- wire_encode(list(protocol = scalar(3L), name = scalar(name), arguments = arguments))
  reply <- list(is_pending = TRUE)
  bar <- progress_bar(progress)
  warned <- character()
  note_warning <- function(text) warned <<- c(warned, text)
  on.exit({
    bar(NULL)
    if (!is.null(reply$is_pending)) suspendInterrupts(module$stop())
  })
  reply <- wire_decode(suspendInterrupts(module$call(request)))
  while (!is.null(reply$is_pending)) {
    if (!is.null(reply$is_interrupted)) interrupt()
    Sys.sleep(0.001)
    if (!is.null(reply$progress)) bar(reply$progress)
    if (is.null(reply$question)) {
      reply <- wire_decode(suspendInterrupts(module$wait()))
    } else {
      answered <- wire_encode(answer_for_python(answer, reply$question, note_warning))
      reply <- wire_decode(suspendInterrupts(module$answer(answered)))
    }
  }
  for (text in unique(c(warned, reply$warnings))) warning(text, call. = FALSE)
  if (!is.null(reply$error)) stop(reply$error, call. = FALSE)
  reply$value
}

# An error goes to Python, which must unwind its run. Warnings are gathered, since a formula is applied several times.
answer_for_python <- function(answer, question, note_warning) {
  gather <- function(condition) {
    note_warning(conditionMessage(condition))
    invokeRestart("muffleWarning")
  }
  tryCatch(
    list(design = withCallingHandlers(answer(question), warning = gather)),
    error = function(e) list(error = scalar(paste("The formula failed:", conditionMessage(e))))
  )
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
      filled <- strrep("=", round(40 * share))
      message(sprintf("\r%-16s|%-40s|%4.0f%%", progress[[1]], filled, 100 * share), appendLF = FALSE)
    }
    shown <<- progress
  }
}

# Call a scan with plain options. `progress` is R's own business, and the others go to Python.
call_scan <- function(name, inputs, options, answer = NULL) {
  progress <- if (is.null(options[["progress"]])) interactive() else options[["progress"]]
  options <- python_options(options[names(options) != "progress"])
  call_python(name, c(inputs[setdiff(names(inputs), names(options))], options), progress, answer)
}
