# Options, from the forms that they take in R to those that Python takes. Python declares each option's kind.

# The arguments that Python does not declare as options, and the tables and objects that are lists of labels.
kinds_in_r <- c(
  control_targets = "labels", target_names = "labels", gene_names = "labels", sample_ids = "labels",
  variant_ids = "labels", ancestry = "labels", condition = "labels", variants = "listed", exclude = "listed",
  keep = "listed", remove = "listed", masks = "masks", rng = "whole", two_sided = "text", progress = "flag",
  distance = "whole", genes = "table", formula = "as it is"
)

option_kind <- function(name) {
  if (is.null(state$kinds)) {
    state$kinds <- c(kinds_in_r, vapply(call_python("declared_options", list()), `[[`, "", "kind"))
  }
  unname(state$kinds[name])
}

# The options that the user gave, each in one R form: a single value, a vector, a data frame, or a named list.
plain_options <- function(options) {
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    stop("Further options must be named, as in tail = \"exact\".", call. = FALSE)
  }
  options <- with_family(Filter(Negate(is.null), options))
  options <- Map(plain_option, options, names(options))
  if (identical(options[["alternative"]], "two.sided")) options$alternative <- "two-sided"
  if (is.character(options[["correction"]])) options$correction <- sub("fdr", "bh", tolower(options$correction))
  options
}

plain_option <- function(value, name) {
  value <- as_base_r(value)
  if (length(dim(value)) == 1) value <- c(value) # tapply() and table() give named vectors as arrays.
  kind <- option_kind(name)
  if (is.na(kind) || inherits(value, "formula")) return(value)
  if (kind == "table") return(plain_table(value, name))
  if (kind == "masks") return(plain_masks(value))
  if (kind %in% c("data", "object", "as it is")) return(value)
  if (kind == "listed" && is.data.frame(value)) value <- id_column(value, name)
  if (name == "covariates" && is_table_of_values(value)) {
    return(if (is.list(value) && !is.data.frame(value)) data.frame(value, check.names = FALSE) else value)
  }
  value <- flattened(value)
  switch(kind,
    names = ,
    texts = as_labels(value),
    labels = , # Numbers may be positions, which each function resolves.
    listed = ,
    mapping = ,
    numbers = ,
    shard = value,
    column = ,
    "flag or column" = if (length(value) == 1) unname(value) else value,
    if (name %in% labels_by_cell && length(value) > 1) value else one_value(value, name)
  )
}

# Bioconductor's tables and lists, as base R's.
as_base_r <- function(x) {
  if (!isS4(x)) return(x)
  if (methods::is(x, "GRanges")) return(ranges_table(x))
  if (methods::is(x, "DataFrame")) return(S4Vectors::as.data.frame(x, optional = TRUE))
  if (methods::is(x, "List")) return(S4Vectors::as.list(x))
  if (methods::is(x, "Rle")) S4Vectors::decode(x) else x
}

ranges_table <- function(genes) {
  ranges <- S4Vectors::as.data.frame(genes, row.names = NULL)
  ids <- if (is.null(ranges$gene_id)) names(genes) else ranges$gene_id
  data.frame(gene_id = ids, chr = ranges$seqnames, ranges[c("start", "end", "strand")])
}

# A list, a factor or a single column as a plain vector, with its names.
flattened <- function(value) {
  if (is.data.frame(value) && ncol(value) == 1) {
    labels <- if (is.character(attr(value, "row.names"))) rownames(value)
    value <- stats::setNames(value[[1]], labels)
  }
  if (is.list(value)) value <- unlist(lapply(value, flattened))
  if (is.null(value)) return(character())
  if (is.factor(value)) stats::setNames(as.character(value), names(value)) else drop(value)
}

one_value <- function(value, name) {
  if (length(value) != 1) stop("`", name, "` takes one value, and was given ", length(value), ".", call. = FALSE)
  if (is.na(value)) stop("`", name, "` is NA; leave it out for its default.", call. = FALSE)
  unname(value)
}

id_column <- function(table, name) {
  usual <- if (name %in% c("keep", "remove")) id_names("IID") else c("id", "ID")
  column <- if (ncol(table) == 1) 1 else intersect(usual, names(table))[1]
  if (is.na(column)) stop("`", name, "` has several columns, and none is named ", usual[1], ".", call. = FALSE)
  table[[column]]
}

# Covariates may be named, or be given themselves.
is_table_of_values <- function(x) {
  if (is.list(x)) return(is.data.frame(x) || !all(vapply(x, is.character, NA)) || any(lengths(x) > 1 & has_names(x)))
  !is.null(dim(x)) || !is.character(x)
}

has_names <- function(x) !is.null(names(x)) && all(nzchar(names(x)))

# The columns of a table that a named vector or list stands for: its names go in the first, and its values in the
# second. A list of guides is named by target, and a vector of targets by guide.
keyed_tables <- list(
  guides = c("grna_id", "grna_target"), pairs = c("grna_target", "response_id"),
  positive_controls = c("grna_target", "response_id"), assignments = c("barcode", "grna_id")
)

plain_table <- function(value, name) {
  if (!is.null(dim(value))) return(if (is.character(value)) as.data.frame(value) else value)
  columns <- keyed_tables[[name]]
  is_keyed <- has_names(value) && !is.null(columns) && !any(names(value) %in% c(columns, "grna_target"))
  is_path <- length(unlist(value)) == 1 && (!has_names(value) || is_file(unlist(value)))
  if (is_path) return(unname(flattened(value)))
  if (name %in% c("sets", "gene_sets") && !"set" %in% names(value)) {
    # A vector names each member by its set, as unlist() and stack() leave it.
    return(if (is.list(value) || !has_names(value)) value else split(unname(value), names(value)))
  }
  if (is_keyed) {
    if (name == "guides" && any(lengths(value) > 1)) columns <- rev(columns)
    table <- data.frame(rep(names(value), lengths(value)), unname(flattened(value)))
    return(stats::setNames(table, columns))
  }
  if (is.list(value) && has_names(value)) data.frame(value, check.names = FALSE) else flattened(value)
}

# Named masks become a list of each one's annotations.
plain_masks <- function(masks) {
  if (is.factor(masks)) masks <- flattened(masks)
  if (has_names(masks)) return(lapply(masks, function(own) unlist(strsplit(as_labels(own), "+", fixed = TRUE))))
  vapply(masks, paste, "", collapse = "+", USE.NAMES = FALSE)
}

# Values for some items, in the order of the items' labels if both have names.
in_order_of <- function(values, labels, name, whose) {
  if (!has_names(values) || is.null(labels) || !any(names(values) %in% labels)) return(unname(values))
  if (!all(labels %in% names(values)) || anyDuplicated(names(values))) {
    stop("The names of `", name, "` are not those of ", whose, ".", call. = FALSE)
  }
  unname(values[labels])
}

# Plain options, marked for the crossing. R has no scalars, and writes whole numbers as doubles.
python_options <- function(options) Map(python_option, options, names(options))

python_option <- function(value, name) {
  kind <- option_kind(name)
  if (identical(kind, "mapping") && has_names(value)) return(lapply(as.list(value), scalar))
  if (inherits(value, "pyspacrt_scalar") || !is.atomic(value) || !is.null(dim(value))) return(value)
  value <- if (kind %in% c("labels", "listed")) as_labels(value) else if (kind %in% "numbers") unname(value) else value
  is_list <- kind %in% c("labels", "mapping") || identical(kind, "listed") && !is_file(value)
  if (is_list || length(value) != 1) return(value)
  is_whole <- is.double(value) && isTRUE(value == round(value) && abs(value) < 2^31)
  scalar(if (is_whole) as.integer(value) else value)
}

# Random draws follow set.seed().
with_seed <- function(options, name = "rng") {
  is_random <- identical(options[["tail"]], "monte_carlo") || identical(options[["test"]], "dcrt")
  if (is_random && !any(c("rng", "seed") %in% names(options))) options[[name]] <- next_seed()
  options
}

next_seed <- function() sample.int(.Machine$integer.max, 1)

is_file <- function(x) is.character(x) && length(x) == 1 && utils::file_test("-f", x)

usual_links <- c(binomial = "logit", poisson = "log", gaussian = "identity", negative_binomial = "log")

# A family may be a name, a function or an object. MASS::negative.binomial(theta) also gives the dispersion.
with_family <- function(options) {
  family <- options[["family"]]
  if (is.list(family) && length(family) == 1) family <- family[[1]]
  if (is.function(family)) family <- family()
  if (is.character(family) || is.factor(family)) options$family <- sub(".", "_", family, fixed = TRUE)
  if (!inherits(family, "family")) return(options)
  name <- if (startsWith(family$family, "Negative Binomial")) "negative_binomial" else family$family
  if (!identical(family$link, unname(usual_links[name]))) {
    known <- paste0(names(usual_links), " (", usual_links, ")", collapse = ", ")
    stop(
      "`family` is ", family$family, " with the ", family$link, " link; only these are fitted: ", known, ".",
      call. = FALSE
    )
  }
  if (name == "negative_binomial") {
    if (!is.null(options[["dispersion"]])) stop("Give `dispersion` or the family's theta, not both.", call. = FALSE)
    options$dispersion <- family$variance(1) - 1
  }
  options$family <- name
  options
}
