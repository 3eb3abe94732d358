"""Splitting delimited text into cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.files.decoding import read_text
from torchtmle.ingest.files.grid import TEXT_DTYPE, Grid, listing, text_cells, tidy_column

# On a tie the comma loses: it also turns up inside numbers and labels.
DELIMITERS = ("\t", ";", "|", ",")
NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
SAMPLE_LINES = 200


def read_delimited(
    file: Path, encoding: str | None, delimiter: str | None, header_row: int | None, notes: list[str]
) -> Grid:
    """The cells of a text file."""
    if delimiter is not None:
        delimiter = NAMED.get(str(delimiter).lower(), delimiter)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            raise ConfigError(f"delimiter must be one character, such as ';', or 'tab'; got {delimiter!r}.")
    text = read_text(file, encoding, notes).rstrip("\n")
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*$', text[:1000].partition("\n")[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
        notes.append(f"Skipped line 1, which declares the delimiter {declared[1]!r}.")
        text = text[declared.end() :]
    if not text.strip():
        raise DataError("the file is empty.")
    delimiter = delimiter or _detect(text, (header_row or 1) - 1)
    if delimiter == " ":
        text = re.sub(r"(?m) +$", "", text)
    cells, widths = _split_rectangle(text, delimiter) or _split_lines(text, delimiter)
    if len(joined := cells.index[:-1][np.diff(cells.index) > 1]):
        notes.append(f"Quoted text runs over a line end, which was read as a space, from line {listing(joined)}.")
    return Grid(cells, "line", widths=widths, delimiter=delimiter)


def _detect(text: str, skip: int) -> str:
    """The delimiter that splits the most lines into one and the same number of fields."""
    lines = [line for line in text.split("\n", skip + SAMPLE_LINES)[skip : skip + SAMPLE_LINES] if line.strip()]

    def agreement(delimiter: str) -> float:
        try:
            widths = [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
        except csv.Error:
            return 0
        counts = Counter(width for width in widths if width > 1)
        # R leaves the row names without a header field; that line agrees, and must not hand the tie to the comma.
        short_header = len(widths) > 1 and 1 < widths[0] == widths[1] - 1
        return (max(counts.values(), default=0) + short_header / 2) / max(len(widths), 1)

    best = max(DELIMITERS, key=agreement)
    if agreement(best) < 0.5 and agreement(" ") > 0.8:
        return " "
    return best if agreement(best) else ","


def _split_rectangle(text: str, delimiter: str) -> tuple[pd.DataFrame, pd.Series] | None:
    """The fast way, for files with one record on each line and the same number of fields in all; else None."""
    if delimiter == " " or not delimiter.isascii() or f'{delimiter} "' in text or '  "' in text:
        return None
    most_fields = text.partition("\n")[0].count(delimiter) + 1
    if text.count('"') % 2:
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader((text + "\n").encode()),
            pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types={f"f{k}": pa.string() for k in range(most_fields)}),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != text.count("\n") + 1:
        return None
    cells = table.to_pandas(types_mapper=lambda _: pd.api.types.pandas_dtype(TEXT_DTYPE)).apply(tidy_column)
    cells.columns = pd.RangeIndex(table.num_columns)
    cells.index = pd.RangeIndex(1, table.num_rows + 1)
    return cells, pd.Series(table.num_columns, index=cells.index)


def _split_lines(text: str, delimiter: str) -> tuple[pd.DataFrame, pd.Series]:
    # Strict parsing stops a stray quote from swallowing rows, but would also refuse a space after a closing quote.
    text = re.sub(rf'(?m)" +(?={re.escape(delimiter)}|$)', '"', text) if delimiter != " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, starts = [], [1]
    try:
        for row in reader:
            rows.append(tuple(row))
            starts.append(reader.line_num + 1)
    except csv.Error as error:
        raise DataError(
            f"line {starts[-1]} has a quotation mark that does not close at the end of its field ({error}). "
            f"Correct the line, or give `delimiter` if it is not {delimiter!r}."
        ) from None
    return text_cells(rows, starts[:-1]), pd.Series([len(row) for row in rows], index=starts[:-1])
