"""The report's tables, as text."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchtmle.plots import selection
from torchtmle.results import display
from torchtmle.results.result import Result

_MOST_TIMES = 6
_MOST_ROWS = 200
_HEADERS = {
    "at_risk": "at risk",
    "observed": "outcome known",
    "effective_size": "effective sample size",
    "share_bounded": "at the bound",
    "p_value": "p",
    "e_value": "E-value",
    "e_value_interval": "E-value of the interval",
    "e_value_of_estimate": "E-value of the estimate",
    "change_in_se": "change in SE",
    "bootstrap_se": "bootstrap SE",
    "se": "SE",
    "se_unadjusted": "unadjusted SE",
    "relative_efficiency": "variance ratio",
    "p01": "1%",
    "p25": "25%",
    "p75": "75%",
    "p99": "99%",
}


@dataclass(frozen=True)
class Table:
    headers: list[str]
    rows: list[list[str]]
    title: str = ""
    left_out: int = 0


def estimates(summary: pd.DataFrame, config: dict[str, Any]) -> dict[str, list[Table]]:
    """The main tables, those of the subgroups, and those with every time if the others leave some out."""

    def wide(rows: pd.DataFrame) -> list[Table]:
        tables = display.wide_tables(rows, config)
        return [Table(list(table.columns), table.to_numpy().tolist(), title) for title, table in tables]

    brief = summary[summary["time"].isin(_key_times(summary, config))]
    main = brief["subgroup"] == summary["subgroup"].iloc[0]
    everything = wide(summary) if len(brief) < len(summary) else []
    return {"main": wide(brief[main]), "subgroups": wide(brief[~main]), "everything": everything}


def diagnostics(result: Result, level: float) -> dict[str, Table]:
    """The diagnostic tables that apply, at the key times and, unless they concern subgroups, for the main group."""
    summary, stored = result.summary(level=level), result.diagnostics
    times, main = _key_times(summary, result.config), summary["subgroup"].iloc[0]
    tests, gain = result.test_curves(), result.variance_gain()
    frames: dict[str, pd.DataFrame] = {
        **{name: stored[name] for name in ("counts", "at_risk", "overlap", "weights", "learners") if name in stored},
        "convergence": _convergence(stored["convergence"], stored["trace"]),
        "e_values": result.e_values(level),
        "variance_gain": gain[display.is_main_scale(gain)],
        "curve_tests": tests[tests["times"] > 1],
        "subgroup_tests": result.test_subgroups(),
    }
    if (bounds := stored.get("bound_sensitivity")) is not None:
        last = bounds["time"] == bounds.groupby("estimand")["time"].transform("max")
        bounds = bounds[last & display.is_main_scale(bounds)]
        labels = ["subgroup", "estimand", "cause", "time", "intervention", "reference"]
        order = bounds.groupby(labels, sort=False).ngroup().argsort(kind="stable")
        frames["bounds"] = bounds.iloc[order][[*labels, "bound", "share_bounded", "estimate", "se", "flag"]]
    for name in ("e_value_benchmarks", "bootstrap"):
        if name in stored:
            rows = stored[name]
            of_ratio = rows["e_value"].notna() if "e_value" in rows else False
            has_ratio = pd.Series(of_ratio, index=rows.index).groupby(rows["estimand"]).transform("any")
            last = rows["time"] == rows.groupby("estimand")["time"].transform("max")
            last |= rows["estimand"] == "quantile"
            frames[name] = rows[last & display.is_main_scale(rows).mask(has_ratio, of_ratio)]
    tables = {}
    for name, frame in frames.items():
        if "time" in frame and not (name in ("at_risk", "overlap") and (summary["estimand"] == "quantile").all()):
            frame = frame[frame["time"].isin([0.0, *times])]
        if "subgroup" in frame:
            frame = frame[frame["subgroup"] == main].drop(columns="subgroup")
        if len(frame):
            tables[name] = _as_table(frame, result.config)
    return tables


def _key_times(summary: pd.DataFrame, config: dict[str, Any]) -> list[float]:
    """For each estimand: all its times if they are few, else a few that end with the last, the user's own if any."""
    named, chosen = selection.named_times(config), []
    for _, column in summary.groupby("estimand")["time"]:
        times = sorted(set(column))
        if len(times) > _MOST_TIMES and len(own := [time for time in times if time in named]) > 1:
            times = sorted({*own, times[-1]})
        chosen += times[:: -math.ceil(len(times) / _MOST_TIMES)]
    return chosen


def _convergence(targets: pd.DataFrame, trace: pd.DataFrame) -> pd.DataFrame:
    row = {"targets": len(targets), "solved": int(targets["converged"].sum()), "steps": len(trace) - 1}
    worst = {"worst score / threshold, before": trace["criterion"].iloc[0], "after": trace["criterion"].iloc[-1]}
    return pd.DataFrame([row | worst])


def _as_table(frame: pd.DataFrame, config: dict[str, Any]) -> Table:
    """Labels in the user's words and numbers rounded. A column that is empty throughout is dropped."""
    rows = [_cells(record, config) for record in frame.head(_MOST_ROWS).to_dict("records")]
    columns = [name for name in rows[0] if any(row[name] for row in rows)]
    renamed = _HEADERS | {"time": selection.time_axis_name(config), "estimand": "quantity"}
    renamed |= {
        f"event {cause}": selection.outcome_name(f"event {cause}", config) for cause in config["data"]["causes"]
    }
    headers = [renamed.get(name, name.replace("_", " ")) for name in columns]
    return Table(headers, [[row[name] for name in columns] for row in rows], left_out=len(frame) - len(rows))


def _cells(record: dict[str, Any], config: dict[str, Any]) -> dict[str, str]:
    cells = {name: _number(value) if isinstance(value, int | float) else str(value) for name, value in record.items()}
    writers = {
        "time": "{:g}".format,
        "p_value": display.p_text,
        "share_bounded": "{:.1%}".format,
        "extrapolated": "{:.1%}".format,
        "loss": lambda loss: "" if math.isnan(loss) else f"{loss:.4f}",
        "arm": lambda label: display.intervention_name(label, config),
        "outcome": lambda outcome: selection.outcome_name(outcome, config),
        "estimand": lambda estimand: display.quantity_name(estimand, record["cause"], config),
        "intervention": lambda label: selection.series_name(label, record.get("reference", ""), config),
    }
    cells |= {name: write(record[name]) for name, write in writers.items() if name in record}
    if "lower" in record:
        cells["estimate"] = display.with_interval(
            record["estimate"], record["lower"], record["upper"], 2 if record["scale"] == "ratio" else 3
        )
    # Timings are left out so that the same analysis gives the same page.
    merged = ("cause", "reference", "scale", "lower", "upper", "seconds")
    return {name: cell for name, cell in cells.items() if name not in merged}


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"
