meta_analyze <- function(studies, ...) {
  if (is.data.frame(studies) || inherits(studies, "pyspacrt_study")) {
    stop("`studies` must be a list of studies.", call. = FALSE)
  }
  options <- plain_options(list(...))
  for (name in intersect(c("cases", "controls"), names(options))) {
    options[[name]] <- in_order_of(options[[name]], names(studies), name, "`studies`")
  }
  inputs <- lapply(unname(as.list(studies)), function(study) {
    if (inherits(study, "pyspacrt_study")) return(stored_run(study, "results"))
    if (is.character(study)) scalar(path.expand(study)) else as.data.frame(as_base_r(study))
  })
  new_table(call_scan("meta_analyze", list(inputs = inputs), options))
}
