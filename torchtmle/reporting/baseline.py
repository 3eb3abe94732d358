"""The baseline table, with a column for each arm."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from torchtmle.reporting.table import MOST_ROWS, Table
from torchtmle.results import display, wording
from torchtmle.results.result import Result


def baseline_table(result: Result) -> Table | None:
    """None without covariates, and for a result that was saved without the table."""
    stored, config = result.diagnostics.get("baseline"), result.config
    if stored is None or stored.empty:
        return None
    sizes = result.diagnostics["counts"][["arm", "subjects"]].itertuples(index=False)
    arms = [f"{wording.intervention_name(arm, config)} (n={size:,})" for arm, size in sizes]
    if "strategies" in config:
        sizes = result.diagnostics["followers"][["arm", "subjects"]].itertuples(index=False)
        arms = [f"{name} (n={size:,})" for name, size in sizes]
    rows, indented = list[list[str]](), set[int]()
    for covariate, part in stored.groupby("covariate", sort=False):
        if len(rows) > MOST_ROWS:
            break
        name = wording.column_name(covariate, config)
        lines = {key: _cells(line, config) for key, line in part.groupby(["kind", "level"], sort=False)}
        levels = [wording.value_name(covariate, level, config) for kind, level in lines if kind == "level"]
        if ("number", "") in lines:
            rows.append([f"{name}, mean (SD)", *lines.pop(("number", ""))])
        elif levels == ["0", "1"]:
            del lines["level", "0"]
            rows.append([f"{name} = 1, n (%)", *lines.pop(("level", "1"))])
        else:
            rows.append([f"{name}, n (%)", *[""] * (len(arms) + 2)])
        for (kind, level), cells in lines.items():
            indented.add(len(rows))
            rows.append(
                ["Missing, n (%)" if kind == "missing" else wording.value_name(covariate, level, config), *cells]
            )
    shown = stored["covariate"].unique().tolist()
    later = stored[stored["covariate"].isin(shown[len(rows) - len(indented) :])]
    headers = ["Characteristic", *arms, "SMD before weighting", "SMD after weighting"]
    note = _note(stored, config)
    return Table(headers, rows, "Baseline characteristics", note, frozenset(indented), len(later) // len(arms))


def _cells(line: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    """One line of the table, from its row for each arm."""
    if line["kind"].iloc[0] == "number":
        decimals = min(6, max(display.decimals_for(line["mean"]), display.decimals_for(line["sd"]) - 1))
        cells = [f"{_fixed(row.mean, decimals)} ({_fixed(row.sd, decimals)})" for row in line.itertuples()]
    else:
        cells = [f"{row.subjects:,} ({100 * row.mean:z.1f})" for row in line.itertuples()]
    gaps = line.loc[line["arm"] != _reference(config), ["before", "after"]]
    return cells + [_gap(gap) for gap in (gaps.iloc[0] if len(gaps) == 1 else gaps.abs().max())]


def _reference(config: dict[str, Any]) -> str:
    return str(config["strategies"][0]["name"] if "strategies" in config else config["data"]["reference"])


def _fixed(value: float, decimals: int) -> str:
    return "none" if math.isnan(value) else f"{value:z,.{decimals}f}"


def _gap(value: float) -> str:
    """A covariate that all but separates the arms has next to no spread within them."""
    return f"{'>' if value > 0 else '<-'}10" if abs(value) > 10 else _fixed(value, 2)


def _note(stored: pd.DataFrame, config: dict[str, Any]) -> str:
    data = config["data"]
    reference = wording.intervention_name(_reference(config), config)
    which = "the" if len(config.get("strategies", data["arms"])) == 2 else "the largest absolute"
    towards = "" if config["question"]["among"] is None else ", towards the population asked about"
    chance = "following it" if "strategies" in config else "the arm received"
    note = "Each column has those who followed a strategy to their event or the last time. " * ("strategies" in config)
    note += (
        f"SMD: {which} standardised mean difference from {reference}; under 0.1 in size is customarily called "
        f"balanced. Weighting is by the bounded inverse of the chance of {chance}{towards}."
    )
    if "weights" in data["columns"]:
        note += " Counts are of subjects; means, percentages and differences use the sampling weights."
    if (stored["kind"] == "missing").any():
        note += " Means are of those with a value, and percentages are of the whole arm."
    return note
