# The results of a GWAS, of set tests or of a meta-analysis: a data frame that also remembers its run.

new_table <- function(fields) {
  table <- fields$table
  run <- c(fields$run, list(fingerprint = fingerprint(table)))
  structure(table, notes = fields$notes, run = run, class = c("pyspacrt_table", "data.frame"))
}

# Filtering, binding and editing all keep a data frame's attributes, but the run's summary then no longer holds.
fingerprint <- function(table) {
  strength <- table[["neg_log_10_p_value"]]
  c(nrow(table), sum(table[["p_value"]], na.rm = TRUE), sum(strength[is.finite(strength)]))
}

is_whole_run <- function(table) isTRUE(all.equal(attr(table, "run")$fingerprint, fingerprint(table), tolerance = 1e-12))

as.data.frame.pyspacrt_table <- function(x, ...) structure(x, run = NULL, class = "data.frame")

# Some rows can still be plotted. Some columns are a plain data frame.
`[.pyspacrt_table` <- function(x, ...) {
  part <- NextMethod()
  if (!is.data.frame(part)) return(part)
  if (!all(names(x) %in% names(part))) return(as.data.frame(part))
  structure(part, run = attr(x, "run"))
}

as_study <- function(table) {
  run <- attr(table, "run")
  if (!is_whole_run(table)) {
    run <- list(summary = paste(format(nrow(table), big.mark = ","), "rows, selected or changed since their run."))
    table <- with_current_strengths(table)
  }
  new_study(list(tables = list(results = as.data.frame(table)), run = run))
}

# Plots and summaries go by -log10 p, which does not underflow. Where a p-value was edited, that must follow it.
with_current_strengths <- function(table) {
  if (!all(c("p_value", "neg_log_10_p_value") %in% names(table))) return(table)
  is_same <- abs(10^-table$neg_log_10_p_value - table$p_value) <= 1e-6 * table$p_value + 1e-300
  table$neg_log_10_p_value <- ifelse(is_same %in% TRUE, table$neg_log_10_p_value, -log10(table$p_value))
  table
}

most_rows_printed <- 20

print.pyspacrt_table <- function(x, ...) {
  if (!is_whole_run(x)) {
    print(as.data.frame(x), ...)
    return(invisible(x))
  }
  writeLines(c(attr(x, "run")$summary, ""))
  print(utils::head(as.data.frame(x), if (nrow(x) > most_rows_printed) 6 else nrow(x)), ...)
  if (nrow(x) > most_rows_printed) {
    writeLines(paste("...", format(nrow(x), big.mark = ","), "rows in all. summary() shows the strongest."))
  }
  invisible(x)
}

summary.pyspacrt_table <- function(object, n = 10, ...) {
  if ("neg_log_10_p_value" %in% names(object) || ncol(object) == 0) summary(as_study(object), n) else NextMethod()
}

plot.pyspacrt_table <- function(x, which = NULL, ...) {
  if (identical(attr(x, "run")$kind, "loco")) stop("Predictions have no plot; print() shows their accuracy.", call. = FALSE)
  study <- as_study(x)
  if (!is_whole_run(x) && is.null(which) && "base_pair_location" %in% names(x)) which <- "manhattan"
  plot(study, which, ...)
}
