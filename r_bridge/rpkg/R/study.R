# A finished run: a list of data frames that keeps all that its report needs, so it can be saved and reloaded.

new_study <- function(fields) {
  tables <- lapply(fields$tables, function(table) {
    table[] <- lapply(table, function(column) if (is.factor(column)) as.character(column) else column)
    table
  })
  attributes(tables) <- c(attributes(tables), fields$run, list(class = "pyspacrt_study"))
  tables
}

read_run <- function(folder) new_study(call_python("read_run", list(folder = scalar(path.expand(folder)))))

write_report <- function(study, path = "report.html") {
  if (inherits(study, "pyspacrt_table")) study <- as_study(study)
  if (!inherits(study, "pyspacrt_study") || is.null(attr(study, "manifest"))) {
    stop("`study` must be a whole run, with all its rows as they were returned.", call. = FALSE)
  }
  invisible(call_python("write_report", c(stored_run(study, names(study)), list(path = scalar(path.expand(path))))))
}

# What Python needs to open a study again, with these of its tables.
stored_run <- function(study, tables) {
  list(
    manifest = scalar(attr(study, "manifest")), tables = study[tables],
    tests_left_out = scalar(attr(study, "tests_left_out"))
  )
}

print.pyspacrt_study <- function(x, ...) {
  writeLines(attr(x, "summary"))
  if (length(x)) writeLines(paste0("Tables: ", paste0("$", names(x), collapse = ", ")))
  invisible(x)
}

shown_columns <- c(
  "response_id", "cell_type", "grna_target", "set", "id", "trait", "test", "mask", "n_trt", "fold_change", "beta", "standard_error",
  "p_value", "q_value"
)

summary.pyspacrt_study <- function(object, n = 10, ...) {
  results <- with_main_table(object)$results
  top <- NULL
  if (NROW(results) && !is.null(results$neg_log_10_p_value)) {
    strongest <- utils::head(order(-results$neg_log_10_p_value), n)
    top <- results[strongest, intersect(shown_columns, names(results))]
  }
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
