"""Cutting the table out of a grid and naming its columns."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from torchtmle.errors import DataError
from torchtmle.ingest.files.grid import Grid, listing
from torchtmle.ingest.files.margins import count_footer, describe, find_header, is_subheading

# What pandas and readr call a nameless first column, which stays its name when the file is saved again.
INDEX_NAME = re.compile(r"|Unnamed: 0|\.\.\.1")


def find_table(grid: Grid, header_row: int | None, notes: list[str]) -> Grid:
    """The data rows of `grid`, with the header's names as columns."""
    filled = (grid.cells != "").any(axis=1).to_numpy(bool)
    cells = grid.cells if filled.all() else grid.cells[filled]
    if cells.empty:
        raise DataError("the file is empty.")
    header = header_row or find_header(cells, grid.unit)
    if header not in cells.index:
        raise DataError(f"header_row is {header}, but {grid.unit} {header} is blank or past the end (counted from 1).")
    body = _data_rows(grid, cells, header, notes)
    blank = grid.cells.index[~filled]
    if len(blank := blank[(blank > header) & (blank < body.index[-1])]):
        notes.append(f"Skipped blank {grid.unit}s: {listing(blank)}.")
    names = cells.loc[header].tolist()
    if grid.widths is not None:
        names = _align(names, body, grid.widths, header, grid.delimiter)
    kept = _name_columns(names, body, notes)

    def cut(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[list(kept.values())].set_axis(list(kept), axis=1)

    return replace(grid, cells=cut(body), stored=None if grid.stored is None else cut(grid.stored.loc[body.index]))


def _data_rows(grid: Grid, cells: pd.DataFrame, header: int, notes: list[str]) -> pd.DataFrame:
    position = int(cells.index.searchsorted(header))
    if position:
        notes.append(f"Took {grid.unit} {header} as the header and skipped {describe(grid, cells.index[:position])}.")
    body, names = cells.iloc[position + 1 :], cells.loc[header]
    suspects = body[body[body.columns[0]] == names.iloc[0]]
    if len(repeats := suspects.index[(suspects == names).all(axis=1)]):
        notes.append(f"Skipped repeats of the header: {describe(grid, repeats)}.")
        body = body.drop(index=repeats)
    if footer := count_footer(body):
        notes.append(f"Skipped totals or remarks below the table: {describe(grid, body.index[-footer:])}.")
        body = body.iloc[:-footer]
    if is_subheading(body):
        notes.append(
            f"Skipped {describe(grid, body.index[:1])} as units or descriptions. If the column names are there, "
            f"give header_row={body.index[0]}."
        )
        body = body.iloc[1:]
    if body.empty:
        raise DataError(f"there are no rows of data below the header on {grid.unit} {header}.")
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
    """Row names are words or whole numbers; anything else suggests that the header lost a name."""
    return not column.str.fullmatch(r"(?:|-?\d*[.,]\d\d+)").any()


def _name_columns(names: list[str], body: pd.DataFrame, notes: list[str]) -> dict[str, int]:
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
            notes.append(f"Skipped the first column, which holds row names ({listing(column.head(3))}).")
        elif not name:
            name = f"column_{position + 1}"
            while name in names:
                name += "_"
            notes.append(f"Column {position + 1} has no name and is called {name!r}.")
            kept[name] = position
        elif name not in kept:
            kept[name] = position
        elif column.equals(body[kept[name]]):
            notes.append(f"Skipped column {position + 1}, an exact copy of {name!r}.")
        else:
            raise DataError(
                f"columns {kept[name] + 1} and {position + 1} are both called {name!r} and differ. Rename one, or "
                "give `header_row` if the names are elsewhere."
            )
    if blank:
        notes.append(f"Skipped columns without a name or values: {listing(blank)}.")
    return kept
