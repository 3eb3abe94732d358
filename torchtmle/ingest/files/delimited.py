"""Delimited text files: from their bytes to characters, and from those to cells."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from torchtmle.data.notes import Notes
from torchtmle.errors import ConfigError, DataError
from torchtmle.ingest.files.reading import TEXT_DTYPE, RawTable, listing, text_cells, tidy_column

# On a tie the comma loses: it also turns up inside numbers and labels.
DELIMITERS = ("\t", ";", "|", ",")
NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
SAMPLE_LINES = 200
BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15", b"%PDF")
# In the order of preference. The first two are possible only after their byte-order mark.
ENCODINGS = ("utf_32", "utf_16", "utf_8", "cp1252", "utf_16_le", "utf_16_be")
# cp1252 decodes nearly any bytes. It would garble another script, or split a label that is also there in UTF-8.
NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}|^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)")


def read_delimited(
    file: Path, encoding: str | None, delimiter: str | None, header_row: int | None, notes: Notes
) -> RawTable:
    """The cells of a text file."""
    if delimiter is not None:
        delimiter = NAMED.get(str(delimiter).lower(), delimiter)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            raise ConfigError(f"delimiter must be one character, such as ';', or 'tab'; got {delimiter!r}.")
    text = _read_text(file, encoding, notes).rstrip("\n")
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*$', text[:1000].partition("\n")[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
        notes.add(f"Skipped line 1, which declares the delimiter {declared[1]!r}.")
        text = text[declared.end() :]
    if not text.strip():
        raise DataError("the file is empty.")
    delimiter = delimiter or _detect(text, (header_row or 1) - 1)
    if delimiter == " ":
        text = re.sub(r"(?m) +$", "", text)
    cells, widths = _split_rectangle(text, delimiter) or _split_lines(text, delimiter)
    if len(joined := cells.index[:-1][np.diff(cells.index) > 1]):
        notes.add(f"Quoted text runs over a line end, which was read as a space, from line {listing(joined)}.")
    return RawTable(cells, "line", widths=widths, delimiter=delimiter)


def _read_text(file: Path, encoding: str | None, notes: Notes) -> str:
    """The file's text, with every kind of line end turned into a newline."""
    raw = file.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"the gzip archive is damaged ({error}).") from error
    if raw.startswith(BINARY):
        raise DataError("this is not a text file. If it is a workbook or Parquet file, give it its own extension.")
    text = _decode(raw, encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 5:
        raise DataError("this is not a text file, or its `encoding` is another one.")
    if "\0" in text:
        notes.add("Removed NUL characters.", "routine")
        text = text.replace("\0", "")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _decode(raw: bytes, encoding: str | None, notes: Notes) -> str:
    """Decode by the byte-order mark, else by the user's `encoding`, else as UTF-8, Western text or UTF-16."""
    # A table is no prose, so the library's scores for "mess" must neither exclude nor rank the encodings that fit.
    matches = charset_normalizer.from_bytes(raw, cp_isolation=list(ENCODINGS), threshold=np.inf)
    fitting = [name for one in matches for name in one.could_be_from_charset if one.bom or _is_plausible(raw, name)]
    found, is_marked = min(fitting, key=ENCODINGS.index, default="utf_8"), any(one.bom for one in matches)
    name = codecs.lookup(found if is_marked else encoding or found).name
    if encoding and not codecs.lookup(encoding).name.startswith(name):
        notes.add(f"Read the file as {name}, as its byte-order mark says, and not as {encoding}.", "routine")
    elif name == "cp1252" and not encoding:
        example = _cite(raw, int(np.argmax(np.frombuffer(raw, np.uint8) > 127)))
        notes.add(
            f"The file is not UTF-8: assumed Western European text (cp1252), as in {example}. "
            "Give `encoding` if that is wrong."
        )
    elif not name.startswith("utf-8"):
        notes.add(f"Read the file as {name}.", "routine")
    try:
        return raw.decode(name)
    except UnicodeDecodeError as error:
        raise DataError(
            f"{_cite(raw, error.start)} is not valid {name}. Retype that value, or give the file's `encoding`, such as "
            "cp1252, cp1250, cp1251, gbk or shift_jis, or save it as UTF-8."
        ) from None


def _is_plausible(raw: bytes, encoding: str) -> bool:
    """Whether `raw` reads as a table in `encoding`. Mistaking UTF-16 loses the line ends, or leaves many NULs."""
    text = raw[:100_000].decode(encoding, errors="ignore")
    is_garbled = not re.search(r"[\r\n]", text) or text.count("\0", 0, 40) > 10
    return not (is_garbled or (encoding == "cp1252" and NOT_WESTERN.search(raw)))


def _cite(raw: bytes, place: int) -> str:
    """The line and the value in which the byte at `place` stands, for a message."""
    before, after = (re.split(rb"[,;\t\r\n]", part) for part in (raw[:place][-20:], raw[place : place + 20]))
    line = raw.count(b"\n", 0, place) + 1
    return f"line {line} ({(before[-1] + after[0]).decode('cp1252', errors='replace')!r})"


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
    """Split the text quickly, if each line is one record and all have the same number of fields; else None."""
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
