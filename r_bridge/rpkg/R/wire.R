# R values as one raw vector. The other side is pyspacrt/io/r_wire.py, and the rpy2 bridge sources this file too.

wire_types <- c("NULL", "logical", "integer", "double", "character", "list")

# R has no scalars, so those that Python must see as scalars are marked.
scalar <- function(x) {
  if (is.null(x)) NULL else structure(as.vector(x), class = "pyspacrt_scalar")
}

wire_encode <- function(x) {
  connection <- rawConnection(raw(0), "wb")
  on.exit(close(connection))
  write_value(x, connection)
  rawConnectionValue(connection)
}

wire_decode <- function(bytes) {
  connection <- rawConnection(bytes, "rb")
  on.exit(close(connection))
  read_value(connection)
}

write_text <- function(x, connection) {
  if (length(x) == 0) return()
  x <- enc2utf8(as.character(x))
  writeBin(ifelse(is.na(x), -1L, nchar(x, "bytes")) + integer(length(x)), connection, endian = "little")
  x[is.na(x)] <- ""
  writeBin(x, connection, useBytes = TRUE)
}

read_text <- function(connection, n) {
  if (n == 0) return(character(0))
  sizes <- readBin(connection, "integer", n, endian = "little")
  x <- readBin(connection, "character", n)
  Encoding(x) <- "UTF-8"
  x[sizes < 0] <- NA
  x
}

write_value <- function(x, connection) {
  if (inherits(x, "pyspacrt_scalar") && length(x) != 1) {
    stop("An option that takes one value was given ", length(x), ".", call. = FALSE)
  }
  if (isS4(x) && methods::is(x, "Matrix")) {
    x <- methods::as(methods::as(methods::as(x, "CsparseMatrix"), "generalMatrix"), "dMatrix")
    x <- structure(list(x@x, x@i, x@p, x@Dim, lapply(unname(x@Dimnames), as_labels)), class = "pyspacrt_sparse")
  }
  if (is.data.frame(x)) x <- plain_frame(x)
  if (is.factor(x) && anyNA(levels(x))) x <- plain_columns(x, "")[[1]]
  if (!typeof(x) %in% wire_types) stop("A value of type '", typeof(x), "' cannot be passed to Python.", call. = FALSE)
  kept <- attributes(x)[names(attributes(x)) %in% c("names", "dim", "dimnames", "levels", "class")]
  if (!is.null(kept[["dimnames"]])) kept$dimnames <- lapply(unname(kept$dimnames), as_labels)
  if (is.data.frame(x)) kept$row.names <- attr(x, "row.names")
  attributes(x) <- NULL
  writeBin(as.double(c(match(typeof(x), wire_types) - 1, length(x), length(kept))), connection, endian = "little")
  if (is.list(x)) {
    for (item in x) write_value(item, connection)
  } else if (is.character(x)) {
    write_text(x, connection)
  } else if (length(x)) {
    writeBin(x, connection, endian = "little")
  }
  write_text(names(kept), connection)
  for (attribute in kept) write_value(attribute, connection)
}

read_value <- function(connection) {
  header <- readBin(connection, "double", 3, endian = "little")
  type <- wire_types[header[1] + 1]
  x <- switch(type,
    "NULL" = NULL,
    character = read_text(connection, header[2]),
    list = lapply(seq_len(header[2]), function(i) read_value(connection)),
    readBin(connection, type, header[2], endian = "little")
  )
  for (name in read_text(connection, header[3])) attr(x, name) <- read_value(connection)
  if (inherits(x, "pyspacrt_sparse")) {
    x <- Matrix::sparseMatrix(i = x[[2]], p = x[[3]], x = x[[1]], dims = x[[4]], dimnames = x[[5]], index1 = FALSE)
  }
  x
}
