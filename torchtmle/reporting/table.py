"""`Table`: a table of text, as the page and the files for a paper show it."""

from __future__ import annotations

from dataclasses import dataclass

MOST_ROWS = 200


@dataclass(frozen=True)
class Table:
    """`note` goes below it. The `indented` rows belong to the one above, and `left_out` counts further rows."""

    headers: list[str]
    rows: list[list[str]]
    title: str = ""
    note: str = ""
    indented: frozenset[int] = frozenset()
    left_out: int = 0
