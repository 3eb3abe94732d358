# Values between R and torchtmle, for use with reticulate. Its own conversion fails on a missing date, turns a missing
# text into "NA" and a missing logical into TRUE, drops units and labels, and in older versions returns a pandas 3 frame
# unconverted.

# Any value as torchtmle should get it: every NA missing, and a difftime a duration. A data frame is read by the rules
# of an .rds file, and a function has its answers converted.
as_python <- function(value) {
  stored <- function(object) {
    if (inherits(object, "POSIXt") && !inherits(object, "data.frame")) {
      # The clock time as R shows it, which for a column without a time zone depends on this computer.
      clock <- as.POSIXct(format(object, "%Y-%m-%d %H:%M:%S"), tz = "UTC")
      object <- structure(clock, label = attr(object, "label"))
    }
    is_vector <- typeof(object) %in% c("logical", "integer", "double", "character", "list")
    bare <- if (is_vector) unclass(object) else list()
    attributes(bare) <- NULL
    described <- attributes(object)[setdiff(names(attributes(object)), "row.names")]
    list(
      type = typeof(object),
      values = switch(typeof(bare),
        list = lapply(bare, stored),
        character = as.list(enc2utf8(bare)),
        double = writeBin(bare, raw(), endian = "little"),
        writeBin(as.double(bare), raw(), endian = "little")
      ),
      gaps = as.list(if (is.character(bare)) which(is.na(bare)) - 1L),
      attributes = if (is_vector) lapply(described, stored) else list()
    )
  }
  if (inherits(value, "python.builtin.object")) {
    return(value)
  }
  if (is.data.frame(value)) {
    session <- reticulate::import("torchtmle.ingest.files.r_session", convert = FALSE)
    return(session$read_session(stored(value)))
  }
  if (is.function(value)) {
    return(function(...) as_python(value(...)))
  }
  if (inherits(value, "difftime")) {
    days <- as.numeric(as.difftime(as.vector(unclass(value)), units = attr(value, "units")), units = "days")
    return(reticulate::import("pandas", convert = FALSE)$to_timedelta(days, unit = "D"))
  }
  if (is.list(value) && !is.object(value)) {
    return(lapply(value, as_python))
  }
  if (is.atomic(value) && anyNA(value)) {
    numbers <- is.logical(value) || is.numeric(value)
    return(if (numbers) value + 0 else lapply(as.character(value), function(one) if (is.na(one)) NaN else one))
  }
  value
}

# Whatever is reached from torchtmle by `$` sends its arguments through as_python.
`$.torchtmle_object` <- function(x, name) {
  guarded <- function(value) {
    if (is.function(value) && inherits(value, "python.builtin.object")) {
      call <- function(...) guarded(do.call(value, lapply(list(...), as_python)))
      attributes(call) <- attributes(value)
      class(call) <- union("torchtmle_object", class(value))
      return(call)
    }
    if (inherits(value, "python.builtin.module") || any(startsWith(class(value), "torchtmle."))) {
      class(value) <- union("torchtmle_object", class(value))
    }
    value
  }
  guarded(NextMethod())
}

local(for (place in list(globalenv(), parent.env(environment()))) {
  for (name in ls(place)) {
    module <- tryCatch(get(name, place), error = function(error) NULL)
    if (inherits(module, "python.builtin.module") && identical(module$`__name__`, "torchtmle")) {
      class(module) <- union("torchtmle_object", class(module))
      assign(name, module, place)
    }
  }
})

# R's arithmetic on PyTorch's tensors, for the functions that `derive`, `contrast` and `Custom` take.
Ops.torch.Tensor <- function(e1, e2) {
  python <- c(
    "+" = "add", "-" = "sub", "*" = "mul", "/" = "truediv", "^" = "pow",
    "<" = "lt", "<=" = "le", ">" = "gt", ">=" = "ge", "==" = "eq", "!=" = "ne", "&" = "and_", "|" = "or_"
  )
  operator <- reticulate::import("operator")
  if (missing(e2)) {
    return(operator[[c("+" = "pos", "-" = "neg", "!" = "invert")[[.Generic]]]](e1))
  }
  operator[[python[[.Generic]]]](e1, e2)
}

Math.torch.Tensor <- function(x, ...) {
  if (.Generic == "log" && ...length()) x$log() / log(..1) else do.call(`$`, list(x, .Generic))(...)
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
