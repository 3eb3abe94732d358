"""Telling the rows around a table (titles, units, totals, footnotes) from its header and data."""

from __future__ import annotations

import re

import pandas as pd

from torchtmle.errors import DataError
from torchtmle.ingest.files.grid import Grid, listing
from torchtmle.ingest.files.labels import MISSING

SAMPLE_ROWS = 100
VALUE = re.compile(r"[-+\u2212<>\u2264\u2265~(]? ?[.,]?\d[\d.,:/ '+-]*([eET][-+]?[\d:.]+Z?)?[%)]?")
SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average|median|count|sd|min|max) ?:?", re.IGNORECASE)
PROSE = re.compile(r"^[#*`(]|[ :]")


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


def describe(grid: Grid, numbers: pd.Index) -> str:
    """Rows by number and opening text, for a note."""
    openings = [" ".join(text for text in grid.cells.loc[number] if text) for number in numbers]
    return f"{grid.unit}{'s' if len(numbers) > 1 else ''} {listing(numbers)} ({listing(openings)})"


def _holds_values(column: pd.Series) -> bool:
    present = [text for text in column.head(SAMPLE_ROWS) if text not in MISSING]
    return sum(is_value(text) for text in present) > 0.8 * len(present)
