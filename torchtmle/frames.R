# Data frames between R and torchtmle, for use with reticulate. Its own conversion fails on a missing date, turns a
# missing text into "NA" and a missing logical into TRUE, and in older versions returns a pandas 3 frame unconverted.

# A data frame for SurvivalData, with every NA missing.
as_python <- function(frame) {
  pandas <- reticulate::import("pandas", convert = FALSE)
  column <- function(values) {
    if (inherits(values, "Date") || inherits(values, "POSIXt")) {
      # The clock time as R shows it, in the column's own time zone.
      return(pandas$to_datetime(column(format(values, "%Y-%m-%d %H:%M:%S"))))
    }
    if (inherits(values, "difftime")) {
      return(pandas$to_timedelta(column(as.numeric(values, units = "days")), unit = "D"))
    }
    if (is.character(values) || is.factor(values)) {
      levelled <- as.factor(unname(values))
      codes <- ifelse(is.na(levelled), -1L, as.integer(levelled) - 1L)
      series <- pandas$Series(pandas$Categorical$from_codes(as.list(codes), as.list(levels(levelled))))
      return(if (is.factor(values)) series else series$astype("object"))
    }
    numbers <- pandas$Series(as.list(as.double(unname(values))))
    if (anyNA(values) || is.double(values)) numbers else numbers$astype(if (is.logical(values)) "bool" else "int64")
  }
  pandas$DataFrame(lapply(as.list(frame), column))
}

# Any of torchtmle's tables as a data frame. One that reticulate has converted already is returned as it is.
as_r <- function(table) {
  if (is.data.frame(table)) {
    if (!any(vapply(table, inherits, logical(1), "python.builtin.object"))) {
      return(table)
    }
    # With pandas 2 and NumPy 2, an older reticulate converts the frame but not its columns.
    index <- attr(table, "pandas.index")
    table <- reticulate::import("pandas", convert = FALSE)$DataFrame(reticulate::dict(as.list(table)), index = index)
  }
  rows <- if (reticulate::import_builtins()$any(table$index$names)) table$reset_index() else table
  columns <- rows$astype("object")$where(rows$notna(), NaN)$to_dict("list")
  columns <- if (is.list(columns)) columns else reticulate::py_to_r(columns)
  simplified <- function(values) {
    values <- lapply(values, function(value) if (is.double(value) && is.nan(value)) NA else value)
    if (length(values)) unlist(values) else logical()
  }
  data.frame(lapply(columns, simplified), check.names = FALSE)
}
