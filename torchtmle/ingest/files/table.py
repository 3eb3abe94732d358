"""`read_table`: check the options, pick the reader for the file's format, and attach its notes."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from torchtmle.errors import (
    ConfigError,
    DataError,
    TorchTMLEError,
    check_choice,
    check_count,
    check_flag,
    nearest,
    suggests_keywords,
)
from torchtmle.ingest.files.columns import convert_cells, convert_typed
from torchtmle.ingest.files.delimited import read_delimited
from torchtmle.ingest.files.layout import find_table
from torchtmle.ingest.files.r_data import read_r
from torchtmle.ingest.files.reading import Reading
from torchtmle.ingest.files.statistical import read_sas, read_spss, read_stata, read_transport
from torchtmle.ingest.files.workbook import is_workbook, read_workbook


def _read_parquet(reading: Reading) -> pd.DataFrame:
    frame = pd.read_parquet(reading.file)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if not named and not isinstance(frame.index, pd.RangeIndex):
        reading.notes.add("Skipped the saved pandas index.", "routine")
    return frame.reset_index(named) if named else frame


TEXT = tuple(name + packed for packed in ("", ".gz") for name in (".csv", ".tsv", ".tab", ".txt", ".dat", ".data"))
WORKBOOK = (".xlsx", ".xlsm", ".xls")
READERS: dict[str, Callable[[Reading], pd.DataFrame]] = {
    **dict.fromkeys((".parquet", ".pq"), _read_parquet),
    ".sas7bdat": read_sas,
    ".xpt": read_transport,
    ".dta": read_stata,
    **dict.fromkeys((".sav", ".zsav"), read_spss),
    **dict.fromkeys((".rds", ".rda", ".rdata"), read_r),
}
OPTIONS = {
    **dict.fromkeys(TEXT, ("encoding", "delimiter", "decimal", "header_row")),
    **dict.fromkeys(WORKBOOK, ("sheet", "decimal", "header_row")),
    **dict.fromkeys(READERS, ("encoding",)),
    **dict.fromkeys((".xpt", ".rds", ".rda", ".rdata"), ("encoding", "object")),
    **dict.fromkeys((".parquet", ".pq"), ()),
}
RESAVE = {
    **dict.fromkeys((".xlsb", ".ods"), "Save it as .xlsx or .csv."),
    ".zip": "Unpack it first.",
}


@suggests_keywords
def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    object: str | None = None,
    keep_case: bool = False,
) -> pd.DataFrame:
    r"""Read one table from a data file.

    The options are detected from the file. Give one when an error asks for it or a note shows a wrong assumption.

    Parameters
    ----------
    path : str or path-like
        Delimited text (.csv, .tsv, .tab, .txt, .dat, .data, each also with .gz), Excel (.xlsx, .xlsm, .xls) or Parquet;
        with the extra ``formats`` also SAS (.sas7bdat, .xpt), Stata (.dta), SPSS (.sav, .zsav) or R (.rds, .rda,
        .RData).
    sheet : str or int, optional
        The Excel sheet: its name, or its position counted from 1.
    encoding : str, optional
        The text encoding, such as ``"cp1251"``. Not for Excel or Parquet.
    delimiter : str, optional
        The character between the fields of a text file, or ``"tab"``.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text, in a text or Excel file.
    header_row : int, optional
        The line of a text file, or the row of a sheet, that holds the column names, counted from 1.
    object : str, optional
        The name of the table, in an R file or a SAS transport file that holds several.
    keep_case : bool, optional
        Keep labels apart that differ only in letter case. Genotypes such as AA, Aa and aa always are.

    Returns
    -------
    pandas.DataFrame
        Whole numbers without missing values are int64 and other numbers float64. TRUE/FALSE is bool (``boolean`` with
        missing values), fully labelled codes are categorical, typed dates are datetimes, and the rest is text.
        ``attrs["notes"]`` lists, as sentences, everything that was skipped, unified or assumed, and
        ``attrs["note_kinds"]`` tells the report which of them are routine.
        If the file has labels, ``attrs["variable_labels"]`` maps a column to its label, and ``attrs["value_labels"]``
        maps a column to the label of each code, whether the column holds the codes or the labels.

    Raises
    ------
    DataError
        If the file is missing, damaged or can be read in more than one way.
    ConfigError
        If an option is not valid or does not apply to the format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import torchtmle as tt
    >>> path = pathlib.Path(tempfile.mkdtemp()) / "trial.csv"
    >>> _ = path.write_text("days;status;dose\n30;1;0,5\n45;0;1,5\n")
    >>> tt.read_table(path)
       days  status  dose
    0    30       1   0.5
    1    45       0   1.5
    """
    file, extension = _locate(path)
    given = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal, "header_row": header_row}
    given["object"] = object
    _check_options(extension, {name: value for name, value in given.items() if value is not None})
    check_flag("keep_case", keep_case)
    reading = Reading(file, encoding, None if object is None else str(object))
    notes = reading.notes
    try:
        if extension in READERS:
            frame = convert_typed(_read_typed(reading, extension), keep_case, notes)
        else:
            if extension in TEXT or (extension == ".xls" and not is_workbook(file)):
                table = read_delimited(file, encoding, delimiter, header_row, notes)
            else:
                table = read_workbook(file, sheet, notes)
            frame = convert_cells(find_table(table, header_row, notes), decimal, keep_case, notes)
    except DataError as error:
        raise DataError(f"{file.name}: {error}") from error.__cause__
    except OSError as error:
        raise DataError(f"{file.name} cannot be opened: {error.strerror or error}.") from error
    frame.attrs = reading.attributes()
    return frame


def _locate(path: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file and its extension, once it is known to exist, hold something and be of a known type."""
    if not isinstance(path, str | os.PathLike):
        raise ConfigError(f"path must be the path of a file; got a {type(path).__name__}.")
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise DataError(f"{file} is a folder. Give the path of a data file in it.")
        if not file.exists():
            hint = nearest(file.name, (other.name for other in file.parent.glob("*")))
            raise DataError(f"There is no file {file.absolute()}." + (f" {hint}" if hint.endswith("?") else ""))
    except (OSError, RuntimeError) as error:
        raise DataError(f"{str(path)[:200]!r} cannot be opened: {getattr(error, 'strerror', error)}.") from error
    extension = next((known for known in OPTIONS if file.name.lower().endswith(known)), None)
    if extension is None:
        known = ", ".join(known for known in OPTIONS if not known.endswith(".gz"))
        remedy = RESAVE.get(file.suffix.lower(), f"Use one of {known}; text files may end in .gz.")
        raise DataError(f"{file.name}: the extension {file.suffix!r} is not supported. {remedy}")
    if file.stat().st_size == 0:
        raise DataError(f"{file.name}: the file is empty.")
    return file, extension


def _check_options(extension: str, given: dict[str, Any]) -> None:
    for name in given:
        if name not in OPTIONS[extension]:
            raise ConfigError(f"{name} does not apply to a {extension} file. Leave it out.")
    if "decimal" in given:
        check_choice("decimal", given["decimal"], (".", ","))
    if "header_row" in given:
        check_count("header_row", given["header_row"])
    if "encoding" in given:
        try:
            "a".encode(given["encoding"])
        except (LookupError, TypeError, ValueError):
            hint = nearest(given["encoding"], ("utf-8", "utf-16", "cp1250", "cp1251", "cp1252", "gbk", "shift_jis"))
            raise ConfigError(f"encoding {given['encoding']!r} is not known. {hint}") from None


def _read_typed(reading: Reading, extension: str) -> pd.DataFrame:
    try:
        return READERS[extension](reading)
    except (TorchTMLEError, MemoryError, PermissionError):
        raise
    except Exception as error:  # On damaged bytes these libraries raise nearly every kind of exception.
        remedy = " If it opens elsewhere, try giving its `encoding`." if OPTIONS[extension] else ""
        raise DataError(f"the file is damaged or not a {extension} file ({str(error)[:120]}).{remedy}") from error
