# SingleCellExperiment and Seurat objects, as analyze_screen's inputs.

usual_gene_parts <- c("rna", "gene", "genes", "gex", "gene expression")
usual_guide_parts <- c("grna", "guide", "guides", "gdo", "crispr", "sgrna", "crispr guide capture")

# An object as: the names of its `parts`, of which the first is the main one; a function that gives a part's `counts`;
# one that gives its `features`; and its table of `cells`.
experiment_parts <- function(object) {
  others <- if (methods::is(object, "SingleCellExperiment")) SingleCellExperiment::altExpNames(object)
  part <- function(name) if (name %in% others) SingleCellExperiment::altExp(object, name) else object
  counts <- function(name, layer, argument) {
    known <- SummarizedExperiment::assayNames(part(name))
    layer <- if (!is.null(layer)) layer else if (length(known) > 1) "counts" else 1L
    if (is.character(layer) && !layer %in% known) {
      stop("There is no assay \"", layer, "\". Name the raw counts in `", argument, "`: ", toString(known), ".", call. = FALSE)
    }
    SummarizedExperiment::assay(part(name), layer)
  }
  list(
    parts = c("main", others), counts = counts, cells = as.data.frame(SummarizedExperiment::colData(object), optional = TRUE),
    features = function(name) as.data.frame(SummarizedExperiment::rowData(part(name)), optional = TRUE)
  )
}

seurat_parts <- function(object) {
  assays <- SeuratObject::Assays(object)
  main <- c(assays[tolower(assays) %in% usual_gene_parts], SeuratObject::DefaultAssay(object))[1]
  counts <- function(name, layer, argument) {
    seurat_counts(object[[name]], c(layer, "counts")[1], name, argument)
  }
  list(
    parts = union(main, assays), counts = counts, cells = object[[]], features = function(name) object[[name]][[]],
    has_dashes = TRUE
  )
}

# After merge() or split(), a Seurat 5 assay has a layer for each sample, such as counts.1 and counts.2.
seurat_counts <- function(assay, layer, name, argument) {
  if (utils::packageVersion("SeuratObject") < "5.0.0") return(SeuratObject::GetAssayData(assay, slot = layer))
  seurat <- function(name) getExportedValue("SeuratObject", name) # SeuratObject 4 lacks these.
  known <- seurat("Layers")(assay)
  pieces <- if (layer %in% known) layer else known[startsWith(known, paste0(layer, "."))]
  if (length(pieces) == 0) {
    stop(
      "The assay ", name, " has no layer \"", layer, "\". Name the raw counts in `", argument, "`: ", toString(known), ".",
      call. = FALSE
    )
  }
  matrices <- lapply(pieces, function(piece) labelled_sparse(seurat("LayerData")(assay, layer = piece), name))
  if (length(matrices) == 1) return(matrices[[1]])
  joined_by_cell(matrices, rownames(assay), colnames(assay), name)
}

# Matrices of different cells as one. A feature that one of them lacks has no counts in its cells.
joined_by_cell <- function(matrices, features, cells, name) {
  joined <- do.call(cbind, lapply(matrices, function(x) {
    places <- match(rownames(x), features)
    to_all_features <- Matrix::sparseMatrix(places, seq_along(places), x = 1, dims = c(length(features), nrow(x)))
    to_all_features %*% x
  }))
  dimnames(joined) <- list(features, unlist(lapply(matrices, colnames)))
  if (anyDuplicated(colnames(joined))) {
    stop("Several count layers of the assay ", name, " hold the same cells; name one in `layer`.", call. = FALSE)
  }
  joined[, intersect(cells, colnames(joined)), drop = FALSE]
}

chosen_part <- function(chosen, parts, usual, argument) {
  found <- if (!is.null(chosen)) intersect(chosen, parts) else if (length(parts) == 1) parts else parts[tolower(parts) %in% usual]
  if (length(found) != 1) {
    stop("Name the assay or altExp to use in `", argument, "`. The object has: ", toString(c(parts, "nothing else"[!length(parts)])), ".", call. = FALSE)
  }
  found
}

container_inputs <- function(object, options) {
  genes <- if (is.null(options[["modality"]])) object$parts[1] else chosen_part(options$modality, object$parts, NULL, "modality")
  inputs <- options[setdiff(names(options), c("modality", "layer", "guide_modality", "guide_layer"))]
  inputs$counts <- object$counts(genes, options[["layer"]], "layer")
  if (!is.null(options[["modality"]])) inputs <- with_panel_depth(inputs, object, genes)
  # Python finds the symbols and feature types among these, as it does in an AnnData's var.
  described <- Filter(function(column) is.null(dim(column)) && (is.factor(column) || is.character(column)), object$features(genes))
  if (length(described) && nrow(described) == nrow(inputs$counts)) inputs$feature_columns <- `rownames<-`(described, NULL)
  others <- setdiff(object$parts, genes)
  has_calls <- any(c("perturbation", "assignments", "guide_counts") %in% names(options))
  if (has_calls && any(c("guide_modality", "guide_layer") %in% names(options))) {
    stop("The guides are given apart, so `guide_modality` and `guide_layer` do not apply.", call. = FALSE)
  }
  if (!has_calls && (length(others) || !is.null(options[["guide_modality"]]))) {
    part <- chosen_part(options[["guide_modality"]], others, usual_guide_parts, "guide_modality")
    inputs$guide_counts <- object$counts(part, options[["guide_layer"]], "guide_layer")
    if (is.null(inputs[["guides"]]) && "grna_target" %in% names(features <- object$features(part))) {
      inputs$guides <- cbind(grna_id = rownames(inputs$guide_counts), features[names(features) != "grna_id"])
    }
    if (isTRUE(object$has_dashes) && is.data.frame(inputs[["guides"]])) {
      rownames(inputs$guide_counts) <- with_underscores(rownames(inputs$guide_counts), inputs$guides[["grna_id"]])
    }
  }
  # The object's own columns are many, so only those that are named are covariates. Its labels go too, for the run to
  # see whether the targets are nested in one.
  formula <- options[["formula"]]
  in_formula <- if (is.character(formula)) Filter(function(name) grepl(name, formula, fixed = TRUE), names(object$cells))
  roles <- Filter(function(value) length(value) == 1, options[intersect(labels_by_cell, names(options))])
  named <- c(options[["covariates"]], unlist(roles), in_formula, all.vars(formula))
  if ("." %in% named) stop("An object's columns are too many for a `.` in `formula`; name them.", call. = FALSE)
  is_label <- vapply(object$cells, function(column) is.null(dim(column)) && (is.factor(column) || is.character(column) || is.integer(column)), NA)
  names_cells <- grepl("^(cell.?)?barcodes?$|^cell(.id)?$|^bc.wells$|^run$", names(object$cells), ignore.case = TRUE)
  labels <- names(object$cells)[is_label & !names_cells]
  sent <- intersect(c(named, labels), names(object$cells))
  # DropletUtils leaves the cells unnamed, and keeps their barcodes in a column.
  barcodes <- object$cells[["Barcode"]]
  are_apart <- any(c("cells", "assignments", "guide_counts", "depth_counts") %in% names(options))
  if (is.null(colnames(inputs$counts)) && is.character(barcodes) && !anyDuplicated(barcodes) && !anyNA(barcodes) && !are_apart) {
    colnames(inputs$counts) <- rownames(object$cells) <- barcodes
  }
  if (is.null(options[["cells"]]) && length(sent)) {
    inputs$cells <- object$cells[sent]
    if (is.null(formula) && is.null(inputs[["covariates"]])) inputs$covariates <- character()
  }
  inputs
}

# A small panel beside the genes takes its depth from them, as it does in a MuData. 30 is SMALL_PANEL there.
with_panel_depth <- function(inputs, object, tested) {
  genes <- object$parts[1]
  has_own_depth <- any(c("depth_counts", "max_gene_share", "as_in", "formula") %in% names(inputs)) || isFALSE(inputs[["adjust_depth"]])
  if (tested != genes && nrow(inputs$counts) < 30 && !has_own_depth) inputs$depth_counts <- object$counts(genes, NULL, "layer")
  inputs
}

# Seurat writes - for _ in a feature's name.
with_underscores <- function(names, ids) {
  ids <- unique(as_labels(ids))
  dashed <- chartr("_", "-", ids)
  found <- match(names, replace(dashed, dashed %in% dashed[duplicated(dashed)], NA))
  ifelse(names %in% ids | is.na(found), names, ids[found])
}
