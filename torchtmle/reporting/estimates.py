"""The tables of estimates. Each has one quantity, with a row for each time and intervention."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from torchtmle.plots import selection
from torchtmle.reporting.table import Table
from torchtmle.results import display, wording
from torchtmle.results.result import Result, kept_level

_MOST_TIMES = 6


def estimate_tables(summary: pd.DataFrame, config: dict[str, Any], level: float) -> dict[str, list[Table]]:
    """The main tables, those of the subgroups, and those with every time if the others leave some out."""
    brief = summary[summary["time"].isin(key_times(summary, config))]
    main = brief["subgroup"] == summary["subgroup"].iloc[0]

    def tables(rows: pd.DataFrame) -> list[Table]:
        groups = [wording.level_name(group, config) or "All subjects" for group in rows["subgroup"]]
        named = (rows["subgroup"] != "").any()
        return _by_quantity(rows.assign(group=groups), "Subgroup" if named else None, config, level)

    return {
        "main": _by_quantity(brief[main].assign(group=""), None, config, level),
        "subgroups": tables(brief[~main]),
        "everything": tables(summary) if len(brief) < len(summary) else [],
    }


def analyses_tables(result: Result, level: float) -> list[Table]:
    """The per-protocol estimates beside the naive ones, and those by intention to treat if the result has them."""
    own = result.summary(level=level)
    parts = {"Per protocol": own, "Censored at deviation, unadjusted": result.summary("unadjusted", level)}
    if (kept := kept_level(result, "intention_to_treat")) is not None:
        name = "Intention to treat" + ("" if kept == level else f" ({100 * kept:g}% CI)")
        parts = {"Per protocol": own, name: result.diagnostics["intention_to_treat"]} | parts
    rows = pd.concat([part.assign(group=name, estimator="tmle") for name, part in parts.items()], ignore_index=True)
    last = rows["time"] == rows.groupby("estimand")["time"].transform("max")
    return _by_quantity(rows[last & (rows["subgroup"] == own["subgroup"].iloc[0])], "Analysis", result.config, level)


def key_times(summary: pd.DataFrame, config: dict[str, Any]) -> list[float]:
    """For each estimand: all its times if they are few, else a few that end with the last, the user's own if any."""
    named, chosen = selection.named_times(config), []
    for _, column in summary.groupby("estimand")["time"]:
        times = sorted(set(column))
        if len(times) > _MOST_TIMES and len(own := [time for time in times if time in named]) > 1:
            times = sorted({*own, times[-1]})
        chosen += times[:: -math.ceil(len(times) / _MOST_TIMES)]
    return chosen


def _by_quantity(rows: pd.DataFrame, groups: str | None, config: dict[str, Any], level: float) -> list[Table]:
    """`groups` is the heading of the column `group`, if that is to be shown."""
    return [_table(part, groups, config, level) for _, part in rows.groupby(["estimand", "cause"], sort=False)]


def _table(both: pd.DataFrame, groups: str | None, config: dict[str, Any], level: float) -> Table:
    part, interval = both[both["estimator"] == "tmle"], f"({100 * level:g}% CI)"
    estimand, main = part["estimand"].iloc[0], part.loc[display.is_main_scale(part), "scale"].iloc[0]
    scales = [scale for scale in dict.fromkeys(["mean", main, *part["scale"]]) if (part["scale"] == scale).any()]
    columns = [("tmle", scale) for scale in scales] + [("unadjusted", main)] * (len(part) < len(both))
    decimals = {scale: display.decimals_of(part, scale) for scale in scales}
    found = {(row.group, row.time, row.intervention, row.estimator, row.scale): row for row in both.itertuples()}
    unit = wording.time_unit(config)
    time = "Probability" if estimand == "quantile" else f"Time ({unit})" if unit else "Time"

    records, above = list[dict[str, str]](), ("", math.nan)
    for group, at, name in _row_order(part):
        own = {column: found.get((group, at, name, *column)) for column in columns}
        chief = own["tmle", main] or found[group, at, name, "tmle", "mean"]
        record = {groups: group * (group != above[0])} if groups else {}
        record[time] = f"{at:g}" * ((group, at) != above)
        against = "" if "mean" in scales else chief.reference
        record[_who(config)] = selection.series_name(name, against, config)
        for (estimator, scale), row in own.items():
            cell = "reference" if estimator == "tmle" else ""
            if row is not None:
                cell = display.with_interval(row.estimate, row.lower, row.upper, decimals[scale])
            record[f"{_heading(estimator, estimand, scale, config)} {interval}"] = cell
            if (estimator, scale) == ("tmle", main) and main != "mean":
                record["p"] = display.p_text(chief.p_value)
        records.append(record | {"Flag": chief.flag.replace("no events; few events", "no events")})
        above = group, at
    headers = [name for name in records[0] if any(record[name] for record in records)]
    title = selection.title_of(part if groups != "Subgroup" else part.assign(subgroup=""), config)
    return Table(headers, [[record[name] for name in headers] for record in records], title)


def _row_order(part: pd.DataFrame) -> list[tuple[str, float, str]]:
    """By group and time, and then the reference before the other interventions."""
    references = set(part["reference"])
    names = sorted(part["intervention"].unique(), key=lambda name: name not in references)
    times = part[["group", "time"]].drop_duplicates().itertuples(index=False)
    return [(group, time, name) for group, time in times for name in names]


def _who(config: dict[str, Any]) -> str:
    arms = [str(arm) for arm in config["data"]["arms"]]
    return "Arm" if set(config["question"].get("labels") or arms) <= set(arms) else "Intervention"


def _heading(estimator: str, estimand: str, scale: str, config: dict[str, Any]) -> str:
    name = "estimate" if scale == "mean" else display.scale_name(estimand, scale)
    unit = selection.unit_of(estimand, scale, config)
    return (name if estimator == "tmle" else f"unadjusted {name}").capitalize() + (f", {unit}" if unit else "")
