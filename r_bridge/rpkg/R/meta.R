meta_analyze <- function(studies, ...) {
  if (is.data.frame(studies) || inherits(studies, "pyspacrt_study")) stop("`studies` must be a list of studies.", call. = FALSE)
  sent <- lapply(unname(as.list(studies)), function(own) {
    if (inherits(own, "pyspacrt_study")) return(list(manifest = scalar(attr(own, "manifest")), results = own$results))
    if (is.character(own)) scalar(path.expand(own)) else own
  })
  result <- call_scan("meta_analyze", list(studies = sent), list(...))
  structure(result$table, notes = result$notes)
}
