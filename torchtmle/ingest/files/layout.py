"""Finding the header and the data among a file's titles, units, totals and footnotes, and naming the columns."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from torchtmle.data.notes import Notes
from torchtmle.errors import DataError
from torchtmle.ingest.files.columns import MISSING
from torchtmle.ingest.files.reading import RawTable, listing

# What pandas and readr call a nameless first column, which stays its name when the file is saved again.
INDEX_NAME = re.compile(r"|Unnamed: 0|\.\.\.1")
SAMPLE_ROWS = 100
VALUE = re.compile(r"[-+\u2212<>\u2264\u2265~(]? ?[.,]?\d[\d.,:/ '+-]*([eET][-+]?[\d:.]+Z?)?[%)]?")
SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average|median|count|sd|min|max) ?:?", re.IGNORECASE)
PROSE = re.compile(r"^[#*`(]|[ :]")


def find_table(table: RawTable, header_row: int | None, notes: Notes) -> RawTable:
    """The data rows of `table`, with the header's names as columns."""
    filled = (table.cells != "").any(axis=1).to_numpy(bool)
    cells = table.cells if filled.all() else table.cells[filled]
    if cells.empty:
        raise DataError("the file is empty.")
    header = header_row or find_header(cells, table.unit)
    if header not in cells.index:
        raise DataError(f"header_row is {header}, but {table.unit} {header} is blank or past the end (counted from 1).")
    body = _data_rows(table, cells, header, notes)
    blank = table.cells.index[~filled]
    if len(blank := blank[(blank > header) & (blank < body.index[-1])]):
        notes.add(f"Skipped blank {table.unit}s: {listing(blank)}.", "routine")
    names = cells.loc[header].tolist()
    if table.widths is not None:
        names = _align(names, body, table.widths, header, table.delimiter)
    kept = _name_columns(names, body, notes)

    def cut(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[list(kept.values())].set_axis(list(kept), axis=1)

    return replace(table, cells=cut(body), stored=None if table.stored is None else cut(table.stored.loc[body.index]))


def _data_rows(table: RawTable, cells: pd.DataFrame, header: int, notes: Notes) -> pd.DataFrame:
    position = int(cells.index.searchsorted(header))
    if position:
        notes.add(f"Took {table.unit} {header} as the header and skipped {describe(table, cells.index[:position])}.")
    body, names = cells.iloc[position + 1 :], cells.loc[header]
    suspects = body[body[body.columns[0]] == names.iloc[0]]
    if len(repeats := suspects.index[(suspects == names).all(axis=1)]):
        notes.add(f"Skipped repeats of the header: {describe(table, repeats)}.", "routine")
        body = body.drop(index=repeats)
    if footer := count_footer(body):
        notes.add(f"Skipped totals or remarks below the table: {describe(table, body.index[-footer:])}.")
        body = body.iloc[:-footer]
    if is_subheading(body):
        notes.add(
            f"Skipped {describe(table, body.index[:1])} as units or descriptions. If the column names are there, "
            f"give header_row={body.index[0]}."
        )
        body = body.iloc[1:]
    if body.empty:
        raise DataError(f"there are no rows of data below the header on {table.unit} {header}.")
    return body


def _align(names: list[str], body: pd.DataFrame, widths: pd.Series, header: int, delimiter: str | None) -> list[str]:
    """The name of each field. Lines of another length are refused, as their values may be in the wrong columns."""
    expected, found = int(widths[header]), widths.loc[body.index]
    usual = int(found.mode().iloc[0])
    named = max(position for position, name in enumerate(names) if name) + 1
    overflow = (body.iloc[:, expected:] != "").any(axis=1).to_numpy(bool)
    if usual == expected + 1 and overflow.any() and body[0].is_unique and _are_row_names(body[0]):
        names, wrong = ["", *names[:-1]], found != usual
    elif usual < named or overflow.all():
        wrong = found != expected
    else:
        wrong = (found != (expected if (found == expected).any() else usual)) | overflow
    if wrong.any():
        line = found.index[wrong][0]
        raise DataError(
            f"line {line} has {found[line]} fields ({listing(body.loc[line].iloc[: found[line]], 4)}) but the header "
            f"on line {header} has {expected}. Quote values that contain {delimiter!r} and keep a field for each "
            "missing value, or give `delimiter` or `header_row`."
        )
    return names


def _are_row_names(column: pd.Series) -> bool:
    """Whether the column may hold row names: words or whole numbers. Otherwise the header has lost a name."""
    return not column.str.fullmatch(r"(?:|-?\d*[.,]\d\d+)").any()


def _name_columns(names: list[str], body: pd.DataFrame, notes: Notes) -> dict[str, int]:
    """The position of each column worth keeping, by name."""
    kept: dict[str, int] = {}
    blank, leading = [], True
    for position, name in enumerate(names):
        column = body[position]
        if not name and (column == "").all():
            blank.append(position + 1)
            continue
        is_index, leading = leading and INDEX_NAME.fullmatch(name) and column.is_unique, False
        if is_index:
            notes.add(f"Skipped the first column, which holds row names ({listing(column.head(3))}).", "routine")
        elif not name:
            name = f"column_{position + 1}"
            while name in names:
                name += "_"
            notes.add(f"Column {position + 1} has no name and is called {name!r}.")
            kept[name] = position
        elif name not in kept:
            kept[name] = position
        elif column.equals(body[kept[name]]):
            notes.add(f"Skipped column {position + 1}, an exact copy of {name!r}.", "routine")
        else:
            raise DataError(
                f"columns {kept[name] + 1} and {position + 1} are both called {name!r} and differ. Rename one, or "
                "give `header_row` if the names are elsewhere."
            )
    if blank:
        notes.add(f"Skipped columns without a name or values: {listing(blank)}.", "routine")
    return kept


def is_value(text: str) -> bool:
    """Whether a cell reads as a number or a date, and so hardly as a column's name."""
    return VALUE.fullmatch(text) is not None


def find_header(cells: pd.DataFrame, unit: str) -> int:
    """The number of the fullest row of words above the data. `cells` has no blank rows."""
    sample = cells.head(SAMPLE_ROWS)
    rows = {
        number: [text for text in row if text] for number, row in zip(sample.index, sample.values.tolist(), strict=True)
    }
    width = max(len(row) for row in rows.values())
    wide = {number: row for number, row in rows.items() if len(row) > width / 2}
    worded: list[int] = []
    for number, row in wide.items():
        if not any(is_value(text) for text in row):
            worded.append(number)
        elif worded:
            # Distinct names count, so that a row of repeated group names loses to the names below it.
            return max(worded, key=lambda candidate: len(set(wide[candidate]) - MISSING))
        elif len(row) == width:
            break
    first = next(iter(wide))
    values = [text for text in wide[first] if is_value(text)]
    if len(values) >= len(wide[first]) / 3:
        raise DataError(
            f"{unit} {first} holds values ({listing(values, 3)}) where column names are expected. Add a row of "
            "names, or give `header_row`."
        )
    return first


def is_subheading(body: pd.DataFrame) -> bool:
    """Whether the first row has no value at all and words, such as units, above several columns of numbers."""
    if len(body) < 3 or any(is_value(text) for text in body.iloc[0]):
        return False
    worded = [column for column, text in body.iloc[0].items() if text not in MISSING]
    return sum(_holds_values(body[column].iloc[1:]) for column in worded) > 1


def count_footer(body: pd.DataFrame) -> int:
    """How many of the last rows are totals or remarks."""
    count = 0
    while count < min(len(body) - 1, SAMPLE_ROWS) and body.shape[1] > 1:
        row = body.iloc[-1 - count]
        row = row[row != ""]
        first, above = row.iloc[0], body[row.index[0]].iloc[: -1 - count]
        if is_value(first) or first in MISSING or (above == first).any():
            break
        sparse = len(row) <= max(1, body.shape[1] // 2)
        alone = first.endswith(":") or not any(is_value(text) or text in MISSING for text in row)
        remark = sparse and alone and (PROSE.search(first) or _holds_values(above))
        # Max is also a first name, and SD a state: they count only below another summary.
        summary = SUMMARY.fullmatch(first) and (first.lower() not in ("max", "sd") or SUMMARY.fullmatch(above.iloc[-1]))
        if not (remark or summary):
            break
        count += 1
    return count


def describe(table: RawTable, numbers: pd.Index) -> str:
    """Rows by number and opening text, for a note."""
    openings = [" ".join(text for text in table.cells.loc[number] if text) for number in numbers]
    return f"{table.unit}{'s' if len(numbers) > 1 else ''} {listing(numbers)} ({listing(openings)})"


def _holds_values(column: pd.Series) -> bool:
    present = [text for text in column.head(SAMPLE_ROWS) if text not in MISSING]
    return sum(is_value(text) for text in present) > 0.8 * len(present)
