# A finished run: a list of data frames that keeps all that its report needs, so it can be saved and reloaded.

new_study <- function(fields) {
  tables <- lapply(fields$tables, function(table) {
    table[] <- lapply(table, function(column) if (is.factor(column)) as.character(column) else column)
    table
  })
  structure(tables, kind = fields$kind, summary = fields$summary, manifest = fields$manifest, class = "pyspacrt_study")
}

read_run <- function(folder) new_study(call_python("read_run", list(folder = scalar(path.expand(folder)))))

write_report <- function(study, path = "report.html") {
  if (!inherits(study, "pyspacrt_study") || is.null(attr(study, "manifest"))) {
    stop("`study` must be a whole run, from analyze_screen() or read_run().", call. = FALSE)
  }
  arguments <- list(manifest = scalar(attr(study, "manifest")), tables = study[names(study)], path = scalar(path.expand(path)))
  invisible(call_python("write_report", arguments))
}

print.pyspacrt_study <- function(x, ...) {
  writeLines(attr(x, "summary"))
  if (length(x)) writeLines(paste0("Tables: ", paste0("$", names(x), collapse = ", ")))
  invisible(x)
}

shown_columns <- c(
  "response_id", "grna_target", "set", "id", "trait", "test", "n_trt", "fold_change", "beta", "standard_error", "p_value",
  "q_value"
)

summary.pyspacrt_study <- function(object, n = 10, ...) {
  results <- object$results
  top <- if (!is.null(results)) utils::head(results[order(-results$neg_log_10_p_value), intersect(shown_columns, names(results))], n)
  structure(list(lines = attr(object, "summary"), top = top), class = "summary.pyspacrt_study")
}

print.summary.pyspacrt_study <- function(x, ...) {
  writeLines(x$lines)
  if (!is.null(x$top)) {
    writeLines("\nStrongest results:")
    print(x$top, digits = 3, row.names = FALSE)
  }
  invisible(x)
}
