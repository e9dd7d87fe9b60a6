# Formulas. R builds every design matrix, so that a formula means what it means in glm().

# Terms to which R's model fitters give a meaning that no column of a design has. Each has its cure in a test of
# variants, and in a screen.
random_effect_cures <- c(
  variants = "For relatives, give `grm` with method = \"saige\" or \"spagrm\". For repeated measures, repeat the IDs.",
  screen = "For donors, animals or wells, name the column in the argument `samples` of analyze_screen()."
)
special_terms <- list(
  list(
    calls = c("|", "||", "cluster", "frailty", "frailty.gamma", "frailty.gaussian", "frailty.t", "Error"),
    cures = random_effect_cures
  ),
  list(calls = "offset", cures = c(
    variants = "Give it as the argument `offset`.",
    screen = "Give it as a covariate, whose slope is then fitted."
  )),
  list(calls = "strata", cures = c(
    variants = "Use factor() for a shift in each stratum, or test each stratum apart and call meta_analyze().",
    screen = "Use factor() for a shift in each stratum, or the argument `groups` of analyze_screen()."
  )),
  list(calls = c("s", "te", "ti", "t2", "lo", "pspline", "ridge"), cures = "No term is penalised; use splines::ns()."),
  list(calls = "tt", cures = "Give a covariate that changes with time in start-stop rows.")
)

# The function that an expression calls, without its package or its brackets; or "".
called_name <- function(expression) {
  if (!is.call(expression)) return("")
  head <- expression[[1]]
  if (identical(head, quote(`(`))) return(called_name(expression[[2]]))
  if (called_name(head) %in% c("::", ":::")) head <- head[[3]]
  if (is.name(head)) as.character(head) else ""
}

# `analysis` is "variants" or "screen". `honoured` may have "offset" and "no intercept".
refuse_special_terms <- function(terms, analysis, honoured = NULL) {
  if (attr(terms, "intercept") == 0 && !"no intercept" %in% honoured) {
    stop("An intercept is always fitted; take `- 1` or `+ 0` out of the formula.", call. = FALSE)
  }
  for (variable in as.list(attr(terms, "variables"))[-1]) {
    for (special in special_terms) {
      if (called_name(variable) %in% setdiff(special$calls, honoured)) {
        cure <- if (length(special$cures) > 1) special$cures[[analysis]] else special$cures
        stop("The formula's term `", deparse1(variable), "` cannot be honoured. ", cure, call. = FALSE)
      }
    }
  }
}

# A formula, from one or from its text. Text is evaluated in `scope`, the frame of the user's call.
as_formula <- function(formula, scope) {
  if (is.null(formula) || inherits(formula, "formula")) return(formula)
  text <- unlist(formula, use.names = FALSE)
  if (inherits(text[[1]], "formula") && length(text) == 1) return(text[[1]])
  if (!is.character(text) || length(text) != 1) stop("`formula` must be a formula, or its text.", call. = FALSE)
  parsed <- tryCatch(str2lang(if (grepl("~", text)) text else paste("~", text)), error = function(e) NULL)
  if (called_name(parsed) != "~") stop("The formula \"", text, "\" cannot be read.", call. = FALSE)
  eval(parsed, scope)
}

# The formula's environment, with what the manual's formulas use and the user may not have attached. R's own C()
# takes only a factor, where the command's makes one.
formula_scope <- function(formula) {
  scope <- new.env(parent = if (is.null(environment(formula))) globalenv() else environment(formula))
  helpers <- list(ns = splines::ns, bs = splines::bs, Surv = function(...) survival::Surv(...))
  for (name in names(helpers)) {
    if (!exists(name, scope, mode = "function")) assign(name, helpers[[name]], scope)
  }
  if (identical(get0("C", scope, mode = "function"), stats::C)) {
    scope$C <- function(object, ...) if (...length()) stats::C(as.factor(object), ...) else as.factor(object)
  }
  scope
}

# The design of a formula's right side, less its intercept. Missing values are left for Python to name or to drop.
formula_frame <- function(formula, data, analysis, scope = formula_scope(formula)) {
  terms <- stats::delete.response(stats::terms(without_dot(formula, names(data))))
  refuse_special_terms(terms, analysis)
  environment(terms) <- scope
  frame <- stats::model.frame(terms, data, na.action = stats::na.pass, drop.unused.levels = TRUE)
  if (is.data.frame(data) && nrow(frame) != nrow(data)) {
    stop("The formula's variables have ", nrow(frame), " rows, and not ", nrow(data), ".", call. = FALSE)
  }
  # model.matrix() refuses a factor with one level, which is just a constant.
  is_constant <- vapply(frame, function(x) {
    (is.factor(x) || is.character(x) || is.logical(x)) && length(unique(x[!is.na(x)])) < 2
  }, NA)
  frame[is_constant] <- lapply(frame[is_constant], function(x) ifelse(is.na(x), NA, 1))
  design <- stats::model.matrix(terms, frame)
  data.frame(design[, colnames(design) != "(Intercept)", drop = FALSE], check.names = FALSE, row.names = NULL)
}

# The formula with these columns for its `.`, less those on its left and those that it subtracts.
without_dot <- function(formula, columns) {
  right <- length(formula)
  if (!"." %in% all.vars(formula[[right]])) return(formula)
  if (right == 3) columns <- setdiff(columns, all.vars(formula[[2]]))
  all_columns <- Reduce(function(sum, name) call("+", sum, as.name(name)), columns, 1)
  formula[[right]] <- do.call(substitute, list(formula[[right]], list(. = call("(", all_columns))))
  stats::formula(stats::terms(formula, simplify = TRUE))
}

refuse_left_side <- function(formula) {
  if (length(formula) != 2) stop("This formula takes no left side; write it as ~ batch + log(umis).", call. = FALSE)
}

# The names that an expression looks up as values. In table$x and pkg::x, x is not one.
looked_up_names <- function(expression) {
  if (is.name(expression)) return(setdiff(as.character(expression), ""))
  head <- called_name(expression)
  if (!is.call(expression) || head %in% c("::", ":::", "function")) return(character())
  arguments <- as.list(expression)[-1]
  if (as.character(expression[[1]])[1] %in% c("$", "@")) arguments <- arguments[1]
  unique(as.character(unlist(lapply(arguments, looked_up_names))))
}

# Text in the dialect that only the command's formulas have, such as "~ np.log(x) + {y ** 2}", stays Python's.
is_python_formula <- function(text, scope) {
  if (!is.character(text) || length(text) != 1) return(FALSE)
  formula <- tryCatch(as_formula(text, scope), error = function(e) NULL)
  if (is.null(formula)) return(TRUE)
  unknown <- Filter(function(name) !exists(name, formula_scope(formula), mode = "function"), all.names(formula))
  any(grepl("^np\\.|^(center|standardize|cr|cs|cc|Q|contr\\..*)$", setdiff(unknown, all.vars(formula))))
}

# A screen's formula may name columns that are computed or read only during the run, and is applied to the cells that
# pass QC. So Python gets its `description`, and asks for a design whenever it needs one, which `answer` builds.
# `table` is the cell table if R has it, and `labels` are its columns that `.` leaves out.
screen_formula <- function(formula, table, labels) {
  refuse_left_side(formula)
  if ("." %in% all.vars(formula)) {
    if (is.null(table)) stop("A `.` in `formula` needs `cells` as a data frame; or name the columns.", call. = FALSE)
    formula <- without_dot(formula, setdiff(names(table), labels))
  }
  refuse_special_terms(stats::terms(formula), "screen")
  scope <- formula_scope(formula)
  names <- looked_up_names(formula[[2]])
  in_table <- intersect(names, names(table))
  outside <- mget(setdiff(names, in_table), scope, ifnotfound = list(NULL), inherits = TRUE)
  outside <- Filter(Negate(is.null), outside)
  matrices <- Filter(function(name) !is.null(dim(table[[name]])), in_table)

  # What R has, it takes from its own table, since a date or a factor's contrasts would not survive the crossing.
  answer <- function(question) {
    data <- question$columns
    for (name in in_table) {
      own <- rows_of(table[[name]], question$table_rows)
      is_declared_categorical <- is.factor(data[[name]]) && is.numeric(own)
      data[[name]] <- if (is_declared_categorical) factor(own) else own
    }
    own_scope <- new.env(parent = scope)
    align <- function(value, label) for_asked_cells(value, label, question, NROW(table))
    formula[[2]] <- with_outside_values(formula[[2]], names(data), own_scope, align)
    formula_frame(formula, data, "screen", own_scope)
  }
  description <- list(
    text = scalar(paste0(deparse1(formula), values_note(outside))),
    variables = setdiff(names, c(names(outside), matrices)),
    shadowed = as.character(names(outside))
  )
  list(description = description, answer = answer)
}

formula_operators <- c("+", "-", "*", ":", "/", "^", "(", "%in%")

# A part of a formula that uses none of the `columns`, such as colSums(counts), may have a value for every cell. Each
# such part is replaced by a name, which in `scope` holds what `align` makes of it.
with_outside_values <- function(expression, columns, scope, align, is_variable = FALSE) {
  is_variable <- is_variable || !(is.call(expression) && deparse1(expression[[1]]) %in% formula_operators)
  used <- looked_up_names(expression)
  if (length(used) == 0) return(expression)
  if (is_variable && !any(used %in% columns)) {
    label <- deparse1(expression)
    value <- align(eval(expression, parent.env(scope)), label)
    if (is.null(value)) return(expression)
    assign(label, value, scope)
    return(as.name(label))
  }
  for (k in seq_along(expression)[-1]) {
    if (length(looked_up_names(expression[[k]]))) {
      expression[[k]] <- with_outside_values(expression[[k]], columns, scope, align, is_variable)
    }
  }
  expression
}

# The value's entries for the cells in `question`, by its names or else in order; or NULL if it has none for each cell.
for_asked_cells <- function(value, label, question, n_table_rows) {
  labels <- if (length(dim(value)) == 2) rownames(value) else names(value)
  if (all(question$barcodes %in% labels)) return(rows_of(value, match(question$barcodes, labels)))
  follows_counts <- NROW(value) == question$n_cells
  follows_table <- NROW(value) == n_table_rows && n_table_rows > 1
  if (follows_counts && follows_table && any(question$cells != question$table_rows)) {
    stop(
      "`", label, "` has no barcodes as names, and `cells` and the counts are in different orders. ",
      "Make it a column of `cells`, and use that column's name.",
      call. = FALSE
    )
  }
  if (follows_counts) rows_of(value, question$cells) else if (follows_table) rows_of(value, question$table_rows)
}

rows_of <- function(x, rows) if (length(dim(x)) == 2) x[rows, , drop = FALSE] else x[rows]

# A stored run resumes only with the same formula, so its text includes the values that it takes from outside.
values_note <- function(values) {
  values <- Filter(Negate(is.function), values)
  if (length(values) == 0) return("")
  shown <- vapply(values, function(value) {
    if (is.atomic(value) && length(value) <= 5) return(deparse1(value))
    path <- tempfile()
    on.exit(unlink(path))
    dput(value, path)
    paste("md5", tools::md5sum(path))
  }, "")
  paste0(", where ", paste(names(values), "=", shown, collapse = ", "))
}
