# R's data frames and labels, in the plain forms that cross to Python. The rpy2 bridge sources this file too.

# Labels as text. R writes the number 100000 as "1e+05", also in row names and factor levels.
as_labels <- function(x) {
  if (is.null(x)) return(NULL)
  x <- if (is.double(x) && !is.object(x)) ifelse(x == round(x), sprintf("%.0f", x), as.character(x)) else as.character(x)
  is_round <- grepl("^[1-9](\\.[0-9]+)?e\\+(0[5-9]|1[0-4])$", x)
  x[is_round] <- sprintf("%.0f", as.numeric(x[is_round]))
  x
}

# One vector or factor a column: a matrix becomes several, and NA as a level is a level like any other.
plain_columns <- function(x, name) {
  if (is.data.frame(x) || length(dim(x)) == 2) {
    if (NCOL(x) == 0) return(list())
    own <- if (is.null(colnames(x))) seq_len(ncol(x)) else colnames(x)
    names <- if (is.null(name)) own else if (ncol(x) == 1) name else paste0(name, ".", own)
    columns <- if (is.data.frame(x)) unclass(x) else lapply(seq_len(ncol(x)), function(k) unclass(as.matrix(x))[, k])
    return(do.call(c, unname(Map(plain_columns, columns, names))))
  }
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  if (is.list(x)) stop("The column `", name, "` is a list; it needs one value a row.", call. = FALSE)
  if (is.factor(x)) {
    levels <- as_labels(ifelse(is.na(levels(x)), "(NA)", levels(x)))
    x <- factor(levels[as.integer(x)], unique(levels), ordered = is.ordered(x))
  } else {
    x <- as.vector(if (inherits(x, "integer64")) as.numeric(x) else unclass(x))
  }
  stats::setNames(list(x), name)
}

plain_frame <- function(x) {
  labels <- attr(x, "row.names")
  structure(plain_columns(x, NULL), class = "data.frame", row.names = if (is.character(labels)) as_labels(labels) else seq_along(labels))
}

# Covariates as a data frame whose rows go by position. A matrix's columns get the names that R would index them by.
as_columns <- function(x, name) {
  if (is.null(x)) return(NULL)
  if (!is.data.frame(x) && is.null(colnames(x)) && length(dim(x)) == 2) colnames(x) <- sprintf("%s[, %d]", name, seq_len(ncol(x)))
  columns <- plain_columns(x, if (is.null(dim(x))) name)
  structure(columns, class = "data.frame", row.names = seq_len(NROW(x)))
}

# A sparse matrix whose rows and columns have labels. Those without are numbered from 1.
labelled_sparse <- function(x, name) {
  if (length(dim(x)) != 2) stop("`", name, "` must be a matrix.", call. = FALSE)
  if (is.data.frame(x)) x <- as.matrix(x)
  if (is.matrix(x) && !is.numeric(x) && !is.logical(x)) stop("`", name, "` must hold numbers.", call. = FALSE)
  labels <- Map(function(own, size) as_labels(if (is.null(own)) seq_len(size) else own), list(rownames(x), colnames(x)), dim(x))
  x <- methods::as(methods::as(if (is.matrix(x)) unname(unclass(x)) else x, "CsparseMatrix"), "generalMatrix")
  dimnames(x) <- labels
  x
}

# Labels stand for themselves. Numbers are positions, unless the labels are numbers too.
labels_at <- function(wanted, labels, name) {
  if (!is.numeric(wanted) || any(grepl("^[0-9]+$", labels))) return(as_labels(wanted))
  if (!all(wanted %in% seq_along(labels))) stop("`", name, "` has positions outside 1 to ", length(labels), ".", call. = FALSE)
  labels[wanted]
}
