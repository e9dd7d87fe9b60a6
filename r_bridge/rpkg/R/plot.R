# Plots of a study, in base graphics.

blue <- "#2166ac"
orange <- "#d6604d"
grey <- "#9a9a9a"

# Rows with a p-value. One of exactly 0 is drawn just above the rest.
tested_rows <- function(table) {
  rows <- table[!is.na(table$neg_log_10_p_value) & table$status != "degenerate", ]
  strength <- rows$neg_log_10_p_value
  rows$strength <- pmin(strength, 1.05 * max(1, strength[is.finite(strength)]))
  rows
}

# Points that would be drawn on top of one another are drawn once. `given` overrides the `usual` graphical parameters.
draw_points <- function(x, y, colours, usual, given) {
  cell <- function(v) round(1000 * (v - min(v, 0)) / max(diff(range(v, 0)), 1e-9))
  shown <- !duplicated(cell(x) * 2000 + cell(y))
  usual <- c(usual, list(col = rep_len(colours, length(x))[shown], pch = 20, cex = 0.6, bty = "l"))
  do.call(graphics::plot, c(list(x[shown], y[shown]), utils::modifyList(usual, given)))
}

plot_qq <- function(study, given) {
  sets <- Filter(nrow, lapply(study[intersect(c("results", "calibration"), names(study))], tested_rows))
  observed <- lapply(sets, function(rows) sort(rows$strength, decreasing = TRUE))
  expected <- unlist(lapply(observed, function(own) -log10(stats::ppoints(length(own), 0.5))), use.names = FALSE)
  colours <- c(results = blue, calibration = orange)[names(sets)]
  labels <- list(xlab = "Expected -log10 p", ylab = "Observed -log10 p")
  draw_points(expected, unlist(observed, use.names = FALSE), rep(colours, lengths(observed)), labels, given)
  graphics::abline(0, 1, col = grey)
  if (length(sets) > 1) graphics::legend("topleft", c("pairs", "negative controls"), col = colours, pch = 20, bty = "n")
}

plot_volcano <- function(study, given) {
  rows <- tested_rows(study$results)
  rows <- rows[!is.na(rows$log_2_fold_change), ]
  effect <- rows$log_2_fold_change
  effect <- pmax(effect, min(-0.5, effect[is.finite(effect)]) - 0.25)
  draw_points(effect, rows$strength, ifelse(rows$significant, orange, grey), list(xlab = "log2 fold change", ylab = "-log10 p"), given)
}

plot_manhattan <- function(study, given) {
  rows <- tested_rows(study$results)
  labels <- unique(rows$chromosome)
  labels <- labels[order(suppressWarnings(as.numeric(sub("^chr", "", labels))), labels)]
  chromosome <- match(rows$chromosome, labels)
  sizes <- 1.05 * tapply(as.numeric(rows$base_pair_location), chromosome, max) + 1
  starts <- cumsum(sizes) - sizes
  usual <- list(xlab = "Chromosome", ylab = "-log10 p", xaxt = "n")
  draw_points(starts[chromosome] + rows$base_pair_location, rows$strength, c(grey, blue)[chromosome %% 2 + 1], usual, given)
  graphics::axis(1, starts + sizes / 2, sub("^chr", "", labels))
  graphics::abline(h = -log10(5e-8), col = orange)
}

plot.pyspacrt_study <- function(x, which = NULL, ...) {
  if (is.null(x$results)) stop("A shard has no results to plot; merge the shards first.", call. = FALSE)
  plots <- list(volcano = plot_volcano, manhattan = plot_manhattan, qq = plot_qq)
  possible <- names(plots)[c("log_2_fold_change", "base_pair_location", "p_value") %in% names(x$results)]
  which <- if (is.null(which)) possible else match.arg(which, possible, several.ok = TRUE)
  if (length(which) > 1) {
    before <- graphics::par(mfrow = c(1, length(which)))
    on.exit(graphics::par(before))
  }
  for (name in which) plots[[name]](x, list(...))
  invisible(x)
}
