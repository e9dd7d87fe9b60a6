# What each plot shows. draw.R draws it, with ggplot2 or with base graphics.
#
# A scatter plot is a list of `points` (x, y and group), the groups' `colours`, the axis titles `xlab` and `ylab`, and
# perhaps `has_legend`, a `line` (intercept and slope) and `ticks` (positions along x, named by their labels).

blue <- "#2166ac"
orange <- "#d6604d"
grey <- "#9a9a9a"

plot.pyspacrt_study <- function(x, which = NULL, ..., engine = NULL) {
  x <- with_main_table(x)
  if (is.null(x$results) || ncol(x$results) == 0) {
    stop("A shard has no results to plot; merge the shards first.", call. = FALSE)
  }
  plots <- list(volcano = volcano_plot, manhattan = manhattan_plot, qq = qq_plot, heatmap = heatmap_plot)
  needed <- c("log_2_fold_change", "base_pair_location", "neg_log_10_p_value", "grna_target")
  possible <- names(plots)[needed %in% names(x$results)]
  if (length(possible) == 0) stop("The table has lost the column neg_log_10_p_value.", call. = FALSE)
  if (is.null(which)) which <- setdiff(possible, "heatmap")
  if (!all(which %in% possible)) which <- match.arg(which, possible, several.ok = TRUE)
  shown <- lapply(plots[which], function(plot) plot(x))
  parameters <- list(...)
  if (chosen_engine(engine, parameters) == "base") {
    draw_with_base(shown, parameters)
    return(invisible(x))
  }
  figure <- as_ggplot(shown, parameters)
  print(figure)
  invisible(figure)
}

# Rows with a p-value. One of exactly 0 is drawn just above the rest.
tested_rows <- function(table) {
  rows <- table[!is.na(table$neg_log_10_p_value) & !table$status %in% "degenerate", ]
  strength <- rows$neg_log_10_p_value
  rows$strength <- pmin(strength, 1.05 * max(1, strength[is.finite(strength)]))
  rows
}

# Points of a group that would be drawn on top of one another are drawn once.
visible_points <- function(x, y, group) {
  if (length(x) == 0) stop("No row has a p-value to plot.", call. = FALSE)
  pixel <- function(v) round(1000 * (v - min(v, 0)) / max(diff(range(v, 0)), 1e-9))
  is_first <- !duplicated((match(group, unique(group)) * 2000 + pixel(x)) * 2000 + pixel(y))
  data.frame(x, y, group)[is_first, ]
}

qq_plot <- function(study) {
  rows <- tested_rows(study$results)
  strengths <- if (NROW(study$calibration)) {
    list(pairs = rows$strength, "negative controls" = tested_rows(study$calibration)$strength)
  } else {
    by <- intersect(c("test", "trait"), names(rows))
    # A run with max_p has only its smallest p-values, and knows only how many tests there were in all.
    has_groups <- length(by) && is.null(attr(study, "n_tests"))
    split(rows$strength, if (has_groups) as.character(rows[[by[1]]]) else rep("tests", nrow(rows)))
  }
  expected <- lapply(strengths, function(own) -log10((seq_along(own) - 0.5) / max(length(own), attr(study, "n_tests"))))
  observed <- lapply(strengths, sort, decreasing = TRUE)
  n_groups <- length(strengths)
  colours <- if (n_groups <= 2) c(blue, orange)[seq_len(n_groups)] else grDevices::hcl.colors(n_groups, "Dark 3")
  group <- rep(names(strengths), lengths(strengths))
  list(
    points = visible_points(unlist(expected, use.names = FALSE), unlist(observed, use.names = FALSE), group),
    colours = stats::setNames(colours, names(strengths)), has_legend = n_groups %in% 2:10,
    line = c(0, 1), xlab = "Expected -log10 p", ylab = "Observed -log10 p"
  )
}

volcano_plot <- function(study) {
  rows <- tested_rows(study$results)
  rows <- rows[!is.na(rows$log_2_fold_change), ]
  # A fold change of 0 or infinity is drawn just beyond the others.
  limits <- range(-0.5, 0.5, rows$log_2_fold_change, finite = TRUE) + c(-0.25, 0.25)
  effect <- pmin(pmax(rows$log_2_fold_change, limits[1]), limits[2])
  list(
    points = visible_points(effect, rows$strength, ifelse(rows$significant, "significant", "other")),
    colours = c(significant = orange, other = grey), xlab = "log2 fold change", ylab = "-log10 p"
  )
}

manhattan_plot <- function(study) {
  rows <- tested_rows(study$results)
  rows <- rows[!is.na(rows$base_pair_location), ]
  names <- sub("^chr", "", rows$chromosome)
  labels <- unique(names)
  labels <- labels[order(suppressWarnings(as.numeric(labels)), labels)]
  chromosome <- match(names, labels)
  position <- as.numeric(rows$base_pair_location)
  first <- tapply(position, chromosome, min)
  spans <- tapply(position, chromosome, max) - first
  widths <- spans + max(0.01 * sum(spans), 1)
  starts <- cumsum(widths) - widths
  x <- as.vector((starts - first)[chromosome]) + position
  list(
    points = visible_points(x, rows$strength, c("even", "odd")[chromosome %% 2 + 1]),
    colours = c(odd = blue, even = grey), line = c(-log10(5e-8), 0),
    ticks = stats::setNames(as.vector(starts + spans / 2), labels), xlab = "Chromosome", ylab = "-log10 p"
  )
}

# The report's heatmap: `effects` is targets x genes in clustered order, and `is_hit` has the same shape.
heatmap_plot <- function(study) {
  columns <- c("response_id", "grna_target", "log_2_fold_change", "neg_log_10_p_value", "q_value", "significant")
  table <- study$results[c(columns, intersect("shrunk_log_2_fold_change", names(study$results)))]
  if (all(is.na(table$q_value))) stop("No row has a q-value to plot.", call. = FALSE)
  effects <- as.matrix(call_python("heatmap", list(table = table, n_targets = scalar(40L), n_genes = scalar(60L))))
  is_shown <- table$grna_target %in% rownames(effects) & table$response_id %in% colnames(effects)
  hits <- table[table$significant & is_shown, ]
  is_hit <- array(FALSE, dim(effects), dimnames(effects))
  is_hit[cbind(as.character(hits$grna_target), as.character(hits$response_id))] <- TRUE
  list(effects = effects, is_hit = is_hit)
}
