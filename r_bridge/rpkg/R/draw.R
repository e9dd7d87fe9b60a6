# Drawing the plots that plot.R describes.

widest_effect <- 2
ggplot_parameters <- c("main", "xlab", "ylab", "xlim", "ylim")

# Base graphics take any graphical parameter, and ggplot2 only those above.
chosen_engine <- function(engine, parameters) {
  others <- setdiff(names(parameters), ggplot_parameters)
  has_ggplot <- identical(engine, "base") || requireNamespace("ggplot2", quietly = TRUE)
  if (is.null(engine)) return(if (has_ggplot && length(others) == 0) "ggplot2" else "base")
  engine <- match.arg(engine, c("ggplot2", "base"))
  if (!has_ggplot) stop("The package ggplot2 is not installed.", call. = FALSE)
  if (engine == "ggplot2" && length(others)) stop("Only base graphics take `", others[1], "`.", call. = FALSE)
  engine
}

# One ggplot object. Several plots stand side by side in it.
as_ggplot <- function(plots, parameters) {
  figures <- lapply(plots, function(plot) {
    figure <- if (is.null(plot$points)) ggplot_heatmap(plot) else ggplot_scatter(plot)
    titles <- list(title = parameters$main, x = parameters$xlab, y = parameters$ylab)
    figure + do.call(ggplot2::labs, Filter(Negate(is.null), titles)) +
      ggplot2::coord_cartesian(parameters$xlim, parameters$ylim)
  })
  if (length(figures) == 1) return(figures[[1]])
  panels <- lapply(seq_along(figures), function(k) {
    ggplot2::annotation_custom(ggplot2::ggplotGrob(figures[[k]]), xmin = k - 1, xmax = k, ymin = 0, ymax = 1)
  })
  ggplot2::ggplot(data.frame(x = c(0, length(figures)), y = 0:1), columns_as(x = "x", y = "y")) +
    ggplot2::geom_blank() + panels + ggplot2::coord_cartesian(expand = FALSE) + ggplot2::theme_void()
}

# aes(), from the names of columns.
columns_as <- function(...) do.call(ggplot2::aes, lapply(list(...), as.name))

ggplot_scatter <- function(plot) {
  figure <- ggplot2::ggplot(plot$points, columns_as(x = "x", y = "y", colour = "group")) +
    ggplot2::geom_point(size = 0.8) +
    ggplot2::scale_colour_manual(values = plot$colours, name = NULL) +
    ggplot2::labs(x = plot$xlab, y = plot$ylab) +
    ggplot2::theme_classic() +
    ggplot2::theme(legend.position = if (isTRUE(plot$has_legend)) "top" else "none")
  if (!is.null(plot$line)) {
    figure <- figure + ggplot2::geom_abline(intercept = plot$line[1], slope = plot$line[2], colour = grey)
  }
  if (!is.null(plot$ticks)) {
    axis <- ggplot2::guide_axis(check.overlap = TRUE)
    figure <- figure +
      ggplot2::scale_x_continuous(breaks = unname(plot$ticks), labels = names(plot$ticks), guide = axis)
  }
  figure
}

ggplot_heatmap <- function(plot) {
  effects <- plot$effects
  tiles <- data.frame(
    response_id = factor(colnames(effects), colnames(effects))[col(effects)],
    grna_target = factor(rownames(effects), rev(rownames(effects)))[row(effects)],
    effect = as.vector(effects), significant = as.vector(plot$is_hit)
  )
  ggplot2::ggplot(tiles, columns_as(x = "response_id", y = "grna_target")) +
    ggplot2::geom_tile(columns_as(fill = "effect")) +
    ggplot2::geom_point(data = tiles[tiles$significant, ], size = 0.3) +
    ggplot2::scale_fill_gradient2(
      name = "log2 fold change", low = blue, high = "#b2182b", na.value = "#dddddd", limits = c(-1, 1) * widest_effect
    ) +
    ggplot2::labs(x = NULL, y = NULL) +
    ggplot2::theme_minimal() +
    ggplot2::theme(axis.text.x = ggplot2::element_text(angle = 90, hjust = 1, vjust = 0.5, size = 7))
}

# The `parameters` override the usual ones.
draw_with_base <- function(plots, parameters) {
  if (length(plots) > 1) {
    before <- graphics::par(mfrow = c(1, length(plots)))
    on.exit(graphics::par(before))
  }
  for (plot in plots) if (is.null(plot$points)) base_heatmap(plot, parameters) else base_scatter(plot, parameters)
}

base_scatter <- function(plot, parameters) {
  usual <- list(
    x = plot$points$x, y = plot$points$y, col = plot$colours[plot$points$group], xlab = plot$xlab, ylab = plot$ylab,
    pch = 20, cex = 0.6, bty = "l", xaxt = if (is.null(plot$ticks)) "s" else "n"
  )
  do.call(graphics::plot, utils::modifyList(usual, parameters))
  if (!is.null(plot$ticks)) graphics::axis(1, plot$ticks, names(plot$ticks))
  if (!is.null(plot$line)) graphics::abline(plot$line[1], plot$line[2], col = grey)
  if (isTRUE(plot$has_legend)) graphics::legend("topleft", names(plot$colours), col = plot$colours, pch = 20, bty = "n")
}

base_heatmap <- function(plot, parameters) {
  from_the_top <- rev(seq_len(nrow(plot$effects)))
  effects <- t(plot$effects[from_the_top, , drop = FALSE])
  usual <- list(
    x = 0:nrow(effects) + 0.5, y = 0:ncol(effects) + 0.5, z = effects, zlim = c(-1, 1) * widest_effect,
    col = grDevices::hcl.colors(51, "RdBu", rev = TRUE), axes = FALSE, xlab = "", ylab = "",
    main = "log2 fold change, from -2 (blue) to 2 (red)", cex.main = 0.9
  )
  do.call(graphics::image, utils::modifyList(usual, parameters))
  graphics::points(which(t(plot$is_hit[from_the_top, , drop = FALSE]), arr.ind = TRUE), pch = 20, cex = 0.3)
  graphics::axis(1, seq_len(nrow(effects)), rownames(effects), las = 2, cex.axis = 0.5, tick = FALSE)
  graphics::axis(2, seq_len(ncol(effects)), colnames(effects), las = 2, cex.axis = 0.6, tick = FALSE)
}
