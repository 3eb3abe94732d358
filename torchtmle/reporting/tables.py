"""The report's diagnostic tables, as text."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from torchtmle.inference.table import e_values
from torchtmle.plots import selection
from torchtmle.reporting.estimates import key_times
from torchtmle.reporting.table import MOST_ROWS, Table
from torchtmle.results import display, wording
from torchtmle.results.result import Result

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
    "followed": "still at risk",
    "largest": "largest weight",
    "share_below_tenth": "chance of staying under 0.1",
    "p01": "1%",
    "p25": "25%",
    "p75": "75%",
    "p99": "99%",
}


def diagnostics(result: Result, level: float) -> dict[str, Table]:
    """The diagnostic tables that apply, at the key times and, unless they concern subgroups, for the main group."""
    summary, stored = result.summary(level=level), result.diagnostics
    times, main = key_times(summary, result.config), summary["subgroup"].iloc[0]
    tests, gain = result.test_curves(), result.variance_gain()
    frames: dict[str, pd.DataFrame] = {
        **{name: stored[name] for name in ("counts", "at_risk", "overlap", "weights", "learners") if name in stored},
        "convergence": _convergence(stored["convergence"], stored["trace"]),
        "e_values": e_values(summary),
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
    tables = {"adherence": _as_table(_adherence(stored), result.config)} if "deviations" in stored else {}
    for name, frame in frames.items():
        if "time" in frame and not (name in ("at_risk", "overlap") and (summary["estimand"] == "quantile").all()):
            frame = frame[frame["time"].isin([0.0, *times])]
        if "subgroup" in frame:
            frame = frame[frame["subgroup"] == main].drop(columns="subgroup")
        if len(frame):
            tables[name] = _as_table(frame, result.config)
    return tables


def _adherence(stored: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Each arm at the last target time. The three tables have the same rows."""
    weights = stored["weights_over_time"].rename(columns={"max": "largest"})
    parts = [
        stored["deviations"],
        weights[["effective_size", "largest"]],
        stored["strategy_overlap"]["share_below_tenth"],
    ]
    last = pd.concat(parts, axis=1).groupby("arm", sort=False).tail(1)
    return last if last["deviated"].any() else last.drop(columns="deviated")


def _convergence(targets: pd.DataFrame, trace: pd.DataFrame) -> pd.DataFrame:
    row = {"targets": len(targets), "solved": int(targets["converged"].sum()), "steps": len(trace) - 1}
    worst = {"worst score / threshold, before": trace["criterion"].iloc[0], "after": trace["criterion"].iloc[-1]}
    return pd.DataFrame([row | worst])


def _as_table(frame: pd.DataFrame, config: dict[str, Any]) -> Table:
    """Labels in the user's words and numbers rounded. A column that is empty throughout is dropped."""
    rows = [_cells(record, config) for record in frame.head(MOST_ROWS).to_dict("records")]
    columns = [name for name in rows[0] if any(row[name] for row in rows)]
    unit = wording.time_unit(config)
    renamed = _HEADERS | {"time": f"time ({unit})" if unit else "time", "estimand": "quantity"}
    renamed |= {f"event {cause}": wording.outcome_name(f"event {cause}", config) for cause in config["data"]["causes"]}
    headers = [renamed.get(name, name.replace("_", " ")) for name in columns]
    return Table(headers, [[row[name] for name in columns] for row in rows], left_out=len(frame) - len(rows))


def _cells(record: dict[str, Any], config: dict[str, Any]) -> dict[str, str]:
    cells = {name: _number(value) if isinstance(value, int | float) else str(value) for name, value in record.items()}
    writers = {
        "time": "{:g}".format,
        "p_value": display.p_text,
        "share_bounded": "{:.1%}".format,
        "extrapolated": "{:.1%}".format,
        "share_below_tenth": "{:.1%}".format,
        "loss": lambda loss: "" if math.isnan(loss) else f"{loss:.4f}",
        "arm": lambda label: wording.intervention_name(label, config),
        "outcome": lambda outcome: wording.outcome_name(outcome, config),
        "estimand": lambda estimand: wording.quantity_name(estimand, record["cause"], config),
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
