"""Matching the rows of a user's table, of estimates or of true values, with the targets of a study."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.errors import ConfigError
from torchtmle.inference.table import LABELS, NUMBERS

KEYS = [*LABELS, "subgroup"]


class Misfit(ConfigError):
    """What a function of the user's returned does not have the form that a study expects, so the study stops."""


class Targets:
    """The targets of a scenario, from their `labels` [target, key]. The labels 1, 1.0 and "1" are the same."""

    def __init__(self, labels: list[list[Any]]) -> None:
        self.labels = [tuple(row[: len(KEYS)]) for row in labels]
        self._exact = {row: place for place, row in enumerate(self.labels)}
        self._loose = {tuple(map(_spelt, row)): place for place, row in enumerate(self.labels)}

    def place_of(self, row: list[Any]) -> int | None:
        """Find the target of a row that starts with the `KEYS`."""
        labels = tuple(row[: len(KEYS)])
        return self._exact[labels] if labels in self._exact else self._loose.get(tuple(map(_spelt, labels)))

    def check(self, rows: list[list[Any]], who: str) -> None:
        """Refuse two rows for one target, and a row that matches none while a target that it may mean has no row."""
        places = [self.place_of(row) for row in rows]
        for place, count in Counter(places).items():
            if place is not None and count > 1:
                raise Misfit(f"{who} gave {count} rows for the target {_named(self.labels[place])}. Give one.")
        scale, answered = KEYS.index("scale"), set(places)
        open_scales = {row[scale] for place, row in enumerate(self.labels) if place not in answered}
        scales = {row[scale] for row in self.labels}
        for row, place in zip(rows, places, strict=True):
            if place is None and open_scales and (row[scale] in open_scales or row[scale] not in scales):
                raise Misfit(f"{who} gave a row for {_named(row)}, which is no target. {self.expected}")

    @property
    def expected(self) -> str:
        levels = {
            key: list(dict.fromkeys(column)) for key, column in zip(KEYS, zip(*self.labels, strict=True), strict=True)
        }
        return f"The expected labels are {', '.join(f'{key} in {found}' for key, found in levels.items())}."


def stored_rows(table: pd.DataFrame, who: str) -> list[list[Any]]:
    """Convert an estimator's table to its stored form: for each row its labels, its numbers and its flag."""
    if missing := [name for name in [*LABELS, "estimate"] if name not in table]:
        raise Misfit(f"The table of {who} lacks the columns {missing}. It needs {[*LABELS, 'estimate']}.")
    table = table.reindex(columns=[*KEYS, *NUMBERS, "flag"]).astype(object)
    for name in ("cause", "reference", "subgroup", "flag"):
        table[name] = pd.Series(["" if pd.isna(value) else value for value in table[name]], table.index, dtype=object)
    try:
        table = table.astype({"intervention": str, "reference": str} | dict.fromkeys(["time", *NUMBERS], float))
    except (TypeError, ValueError) as error:
        raise Misfit(f"In the table of {who}, the columns {['time', *NUMBERS]} must hold numbers: {error}.") from error
    return [[x.item() if isinstance(x, np.generic) else x for x in row] for row in table.to_numpy().tolist()]


def _spelt(label: Any) -> str:
    """Spell a label so that numbers which differ in their type or by rounding are one."""
    with suppress(TypeError, ValueError):
        return f"{float(label):.12g}"
    return str(label)


def _named(row: Any) -> str:
    return ", ".join(f"{key}={label!r}" for key, label in zip(KEYS, row, strict=False) if label != "")
