"""A result as readable text and HTML."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Collection
from typing import Any

import pandas as pd

DOUBTS_TITLE = "Check the data before you rely on any estimate"
_NAMES = {
    "risk": "Risk",
    "survival": "Event-free survival",
    "rmst": "Restricted mean survival",
    "time_lost": "Time lost",
}


def quantity_name(estimand: str, cause: Any, config: dict[str, Any]) -> str:
    """Such as 'Risk of death', or 'Risk of status 1' where the cause is only a code."""
    name = _NAMES.get(estimand, estimand)
    if cause == "":
        return name
    is_name = isinstance(cause, str) and cause.casefold() not in ("yes", "no", "y", "n")
    label = cause if is_name else f"{config['data']['columns']['event']} {cause}"
    return f"{name} {'to' if estimand == 'time_lost' else 'of'} {label}"


def intervention_name(label: str, config: dict[str, Any]) -> str:
    """An arm that is only a code gets its column's name in front."""
    is_code = label in [str(arm) for arm in config["data"]["arms"] if not isinstance(arm, str)]
    return f"{config['data']['columns']['treatment']} {label}" if is_code else label


def decimals_for(values: pd.Series) -> int:
    """Enough decimals for three digits of the largest value."""
    largest = values.abs().max()
    return max(0, 2 - math.floor(math.log10(largest))) if 0 < largest < math.inf else 3


def with_interval(estimate: float, lower: float, upper: float, decimals: int) -> str:
    if math.isnan(estimate):
        return "undefined"
    shown = [f"{value:.{decimals}f}" if abs(value) < 1e6 else f"{value:.0e}" for value in (estimate, lower, upper)]
    return shown[0] if math.isnan(lower) else f"{shown[0]} ({shown[1]}, {shown[2]})"


def p_text(p_value: float) -> str:
    return "" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def wide_tables(summary: pd.DataFrame, config: dict[str, Any]) -> list[tuple[str, pd.DataFrame]]:
    """For each quantity, subgroup and comparison of one estimator: a title, and a table of text by time."""
    tables, unit = [], config["data"]["time_unit"] or "time"
    for (subgroup, estimand, cause), part in summary.groupby(["subgroup", "estimand", "cause"], sort=False):
        decimals = min(6, decimals_for(part.loc[part["scale"] == "mean", "estimate"]))
        rows = dict(iter(part.groupby(["scale", "intervention"], sort=False)))
        title = quantity_name(estimand, cause, config) + (f" [{subgroup}]" if subgroup else "")
        compared = [(name, frame) for (scale, name), frame in rows.items() if scale == "difference"]
        for name, difference in compared or [(part["intervention"].iloc[0], None)]:
            names = [name] if difference is None else [difference["reference"].iloc[0], name]
            columns = [(unit, [f"{time:g}" for time in rows["mean", name]["time"]])]
            columns += [(intervention_name(one, config), _cells(rows["mean", one], decimals)) for one in names]
            if difference is not None:
                columns += [("difference", _cells(difference, decimals)), ("p", [*map(p_text, difference["p_value"])])]
                columns.append(("ratio", _cells(rows["ratio", name], 2)))
            flags = (rows["mean", name] if difference is None else difference)["flag"].tolist()
            if any(flags):
                columns.append(("flag", [flag.replace("no events; few events", "no events") for flag in flags]))
            headers, cells = zip(*columns, strict=True)
            tables.append((title, pd.DataFrame(list(zip(*cells, strict=True)), columns=list(headers))))
    return tables


def _cells(rows: pd.DataFrame, decimals: int) -> list[str]:
    return [with_interval(row.estimate, row.lower, row.upper, decimals) for row in rows.itertuples()]


def text_table(table: pd.DataFrame) -> str:
    """A table of text, left-aligned, with no cell cut short."""
    rows = [[str(name) for name in table.columns], *table.map(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _heading(config: dict[str, Any], level: float) -> str:
    reference = intervention_name(config["question"]["reference"], config)
    return f"TMLE on {config['data']['subjects']:,} subjects, with {100 * level:g}% intervals; reference: {reference}"


def baseline_assumption(covariates: list[str]) -> str:
    """No test can tell when a value was measured, so whoever did not choose the covariates must see them."""
    return (
        f"No covariates were named, so these were used and assumed to be baseline: {', '.join(covariates)}. "
        "Leave out any that was measured after treatment began."
    )


def assumed_covariates(config: dict[str, Any]) -> list[str]:
    """`baseline_assumption`, where it applies."""
    data = config["data"]
    return (
        [baseline_assumption(data["covariates"])]
        if data.get("covariates_named") is False and data["covariates"]
        else []
    )


def text_list(title: str, sentences: list[str]) -> list[str]:
    """A titled list as one block of text, or no block if it is empty."""
    wrap = textwrap.TextWrapper(118, "- ", "  ", break_on_hyphens=False, break_long_words=False)
    return ["\n".join([title, *map(wrap.fill, sentences)])] if sentences else []


def as_text(
    summary: pd.DataFrame, config: dict[str, Any], notes: list[str], level: float = 0.95, shown: Collection[str] = ()
) -> str:
    """The doubts, less those already `shown`, and then the estimates and the notes."""
    doubts = [doubt for doubt in config.get("doubts", []) if doubt not in shown]
    tables = [f"{title}\n{text_table(table)}" for title, table in wide_tables(summary, config)]
    last = text_list("Notes", [*assumed_covariates(config), *notes])
    return "\n\n".join([*text_list(DOUBTS_TITLE, doubts), _heading(config, level), *tables, *last])


def as_html(summary: pd.DataFrame, config: dict[str, Any], notes: list[str]) -> str:
    parts = [f"<p><b>{DOUBTS_TITLE}</b></p>", *_html_list(config["doubts"])] if config.get("doubts") else []
    parts.append(f"<p>{html.escape(_heading(config, 0.95))}</p>")
    for title, table in wide_tables(summary, config):
        parts += [f"<p><b>{html.escape(title)}</b></p>", table.to_html(index=False, border=0)]
    parts += _html_list([*assumed_covariates(config), *notes])
    # The classes keep Jupyter from typesetting a label with a dollar sign as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def _html_list(sentences: list[str]) -> list[str]:
    return ["<ul>", *(f"<li>{html.escape(sentence)}</li>" for sentence in sentences), "</ul>"]
