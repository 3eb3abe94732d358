"""A result as readable text and HTML."""

from __future__ import annotations

import html
import math
import sys
import textwrap
from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd

from torchtmle.results.wording import (
    TIERED,
    covariates_used,
    deviations,
    intervention_name,
    quantity_name,
    tier_name,
    time_unit,
)

DOUBTS_TITLE = "Check the data before you rely on any estimate"
_SCALES = {
    ("hazard_ratio", "ratio"): "hazard ratio",
    ("win", "ratio"): "win ratio",
    ("win", "difference"): "net benefit",
    ("win", "odds"): "win odds",
}
_PLAIN_SIGNS = {"\u2265": ">=", "\u2264": "<=", "\u2260": "!=", "\u2212": "-", "\u03bc": "u", "\u00b5": "u"}


def scale_name(estimand: str, scale: str) -> str:
    """Name the scale of a comparison, such as 'net benefit' for the difference of wins and losses."""
    return _SCALES.get((estimand, scale), scale)


def is_main_scale(rows: pd.DataFrame) -> pd.Series:
    """Mark the rows that a short answer shows of each estimand: differences, else another comparison, else means."""
    rank = rows["scale"].map({"difference": 1, "ratio": 2, "losses": 3.5, "mean": 4}).fillna(3)
    rank = rank.mask((rows["estimand"] == "win") & (rows["scale"] == "ratio"), 0)
    return rank == rank.groupby(rows["estimand"].to_numpy()).transform("min")


def decimals_for(values: pd.Series) -> int:
    """The number of decimals that shows three digits of the largest value."""
    largest = values.abs().replace(math.inf, math.nan).max()
    return max(0, 2 - math.floor(math.log10(largest))) if 0 < largest < math.inf else 3


def with_interval(estimate: float, lower: float, upper: float, decimals: int) -> str:
    """Format an estimate with its interval. An infinite limit belongs to a quantile, and reads 'not reached'."""
    if math.isnan(estimate):
        return "undefined" if math.isnan(lower) else f"not reached (above {lower:.{decimals}f})"
    shown = [f"{value:.{decimals}f}" if abs(value) < 1e6 else f"{value:.0e}" for value in (estimate, lower, upper)]
    if math.isinf(upper):
        shown[2] = "not reached"
    return shown[0] if math.isnan(lower) else f"{shown[0]} ({shown[1]}, {shown[2]})"


def flag_text(flags: str) -> str:
    """Shorten a row's flags for display: "no events" implies "few events"."""
    return flags.replace("no events; few events", "no events")


def p_text(p_value: float) -> str:
    return "" if math.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def quantities(summary: pd.DataFrame, config: dict[str, Any]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name and the rows of each quantity. An estimand's tiers are one, and are named in the column `tier`."""
    is_tier = summary["estimand"].isin(list(TIERED)) & ((summary["estimand"] != "win") | (summary["cause"] != ""))
    for (estimand, cause, by_tier), rows in summary.groupby(
        ["estimand", summary["cause"].mask(is_tier, ""), is_tier], sort=False
    ):
        name = quantity_name(str(estimand), cause, config)
        if by_tier:
            name = name.removesuffix(f": {TIERED[str(estimand)]}") + " by tier" * (estimand == "win")
        yield name, rows.assign(tier=[tier_name(str(estimand), x, config) if by_tier else "" for x in rows["cause"]])


def tier_heading(estimand: str) -> str:
    return "tier" if TIERED.get(estimand) == "total" else "state"


def wide_tables(summary: pd.DataFrame, config: dict[str, Any]) -> list[tuple[str, pd.DataFrame]]:
    """Make a title and a table of text, by time, for each quantity, subgroup and comparison.

    The estimates are the first estimator's. If `summary` also has unadjusted rows, their main comparison stands beside.
    """
    tables, first = [], next(iter(summary["estimator"]), "")
    for title, both in (one for _, rows in summary.groupby("subgroup", sort=False) for one in quantities(rows, config)):
        estimand, subgroup = both.iloc[0][["estimand", "subgroup"]]
        title += f" [{subgroup}]" if subgroup else ""
        part, unadjusted = both[both["estimator"] == first], both[both["estimator"] != first]
        for name, main in part[is_main_scale(part)].groupby("intervention", sort=False):
            columns = _columns(part, main, config)
            beside = unadjusted[(unadjusted["intervention"] == name) & (unadjusted["scale"] == main["scale"].iloc[0])]
            if len(beside):
                heading = f"unadjusted {scale_name(estimand, main['scale'].iloc[0])}".removesuffix(" mean")
                columns.append((heading, _cells(beside, decimals_of(part, main["scale"].iloc[0]))))
            if main["flag"].any():
                columns.append(("flag", [flag_text(flag) for flag in main["flag"]]))
            headers, cells = zip(*columns, strict=True)
            table = pd.DataFrame(list(zip(*cells, strict=True)), columns=list(headers))
            if (part["scale"] == "mean").any():
                tables.append((title, table))
            else:
                sides = (intervention_name(one, config) for one in (name, main["reference"].iloc[0]))
                tables.append((f"{title}: {' vs '.join(sides)}", table))
    return tables


def _columns(part: pd.DataFrame, main: pd.DataFrame, config: dict[str, Any]) -> list[tuple[str, list[str]]]:
    """The time, any means, the `main` comparison of one intervention with its p-value, and the other comparisons."""
    first, rows = main.iloc[0], dict(iter(part.groupby(["scale", "intervention"], sort=False)))
    by = "probability" if first["estimand"] == "quantile" else time_unit(config) or "time"
    columns = [(tier_heading(first["estimand"]), main["tier"].tolist())] * bool(first["tier"])
    columns.append((by, [f"{time:g}" for time in main["time"]]))
    for name in (first["reference"], first["intervention"]):
        if ("mean", name) in rows:
            columns.append((intervention_name(name, config), _cells(rows["mean", name], decimals_of(part, "mean"))))
    for scale in dict.fromkeys([first["scale"], *part["scale"]]):
        if scale != "mean":
            of_scale = rows[scale, first["intervention"]]
            columns.append((scale_name(first["estimand"], scale), _cells(of_scale, decimals_of(part, scale))))
            if scale == first["scale"] != "wins":
                columns.append(("p", [p_text(p_value) for p_value in of_scale["p_value"]]))
    return columns


def decimals_of(part: pd.DataFrame, scale: str) -> int:
    """The number of decimals for one `scale` of a quantity's rows. A difference has as many as its means."""
    if scale in ("ratio", "odds"):
        return 2
    means = part[part["scale"] == "mean"]
    rows = means if len(means) else part[part["scale"] == scale]
    values = rows["estimate"].fillna(rows["lower"]) if len(means) else rows[["lower", "upper"]].stack()
    return min(9 if part["estimand"].iloc[0] in ("average_hazard", "while_alive_rate") else 6, decimals_for(values))


def tipping_sentences(table: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    """Say in a sentence for each comparison what a tipping point analysis found."""
    sentences = []
    for (name, reference), rows in table.groupby(["intervention", "reference"], sort=False):
        first, turns = rows.iloc[0], []
        for row in rows[rows["tipping"]].itertuples():
            delta, side = (row.delta, name) if row.reference_delta == 1 else (row.reference_delta, reference)
            factor = "an extreme factor" if math.isinf(delta) or not delta else f"{delta:.3g}"
            turns.append(f"by {factor} under {intervention_name(side, config)}")
        found = "does not change, whatever the hazard after censoring in any one arm"
        if turns:
            found = f"changes if the hazard after censoring is multiplied {', or '.join(turns)}"
        if config["data"].get("drop_out_known"):
            found = found.replace("after censoring", "after drop-out")
        quantity = quantity_name(first["estimand"], first["cause"], config)
        sides = " vs ".join(intervention_name(one, config) for one in (name, reference))
        sentences.append(f"{quantity} at time {first['time']:g}, {sides}: the conclusion {found}.")
    return sentences


def _cells(rows: pd.DataFrame, decimals: int) -> list[str]:
    return [with_interval(row.estimate, row.lower, row.upper, decimals) for row in rows.itertuples()]


def printable(text: str) -> str:
    """Fit `text` to the encoding of the standard output. A character that it lacks is spelt out, or else escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, spelt in _PLAIN_SIGNS.items():
        if sign in text and not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelt)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def text_table(table: pd.DataFrame) -> str:
    """A table of text, left-aligned, with no cell cut short."""
    rows = [[printable(str(cell)) for cell in row] for row in [table.columns, *table.map(str).to_numpy()]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _heading(config: dict[str, Any], level: float) -> str:
    reference = intervention_name(config["question"]["reference"], config)
    analysis, subjects = " per protocol" if deviations(config) else "", config["data"]["subjects"]
    return f"TMLE{analysis} on {subjects:,} subjects, with {100 * level:g}% intervals; reference: {reference}"


def baseline_assumption(covariates: list[str]) -> str:
    """Say which covariates were assumed to be measured at baseline. No test can tell, so the user must see them."""
    return (
        f"No covariates were named, so these were used and assumed to be baseline: {', '.join(covariates)}. "
        "Leave out any that was measured after treatment began."
    )


def assumed_covariates(config: dict[str, Any]) -> list[str]:
    """List the sentence of `baseline_assumption` if the user named no covariates, and else nothing."""
    used = covariates_used(config)
    return [baseline_assumption(used)] if config["data"].get("covariates_named") is False and used else []


def text_list(title: str, sentences: list[str]) -> list[str]:
    """A titled list as one block of text, or no block if it is empty."""
    wrap = textwrap.TextWrapper(118, "- ", "  ", break_on_hyphens=False, break_long_words=False)
    return ["\n".join([title, *(wrap.fill(printable(one)) for one in sentences)])] if sentences else []


def as_text(
    summary: pd.DataFrame, config: dict[str, Any], notes: list[str], level: float = 0.95, shown: Collection[str] = ()
) -> str:
    """The doubts, the estimates and the notes, less any sentence that was already `shown`."""
    doubts = [doubt for doubt in config.get("doubts", []) if doubt not in shown]
    tables = [f"{title}\n{text_table(table)}" for title, table in wide_tables(summary, config)]
    last = text_list("Notes", [note for note in [*assumed_covariates(config), *notes] if note not in shown])
    return printable("\n\n".join([*text_list(DOUBTS_TITLE, doubts), _heading(config, level), *tables, *last]))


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
