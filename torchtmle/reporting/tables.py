"""The report's tables, as text: the estimates, the baseline characteristics and the diagnostics."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchtmle.diagnostics.baseline import SMALLEST_GROUP, without_small_groups
from torchtmle.inference.table import e_values
from torchtmle.plots import selection
from torchtmle.results import display, wording
from torchtmle.results.result import Result, kept_level

_MOST_ROWS = 200
_MOST_TIMES = 6
_QUANTITY = ["estimand", "cause"]
_HEADERS = {
    "at_risk": "at risk",
    "observed": "outcome known",
    "effective_size": "effective sample size",
    "share_bounded": "weights truncated",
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
    "share_below_tenth": "probability of remaining under 0.1",
    "p01": "1%",
    "p25": "25%",
    "p75": "75%",
    "p99": "99%",
}


@dataclass(frozen=True)
class Table:
    """A table of text, with a `note` below it. `indented` rows belong to the row above; `left_out` counts the rest."""

    headers: list[str]
    rows: list[list[str]]
    title: str = ""
    note: str = ""
    indented: frozenset[int] = frozenset()
    left_out: int = 0


def estimate_tables(summary: pd.DataFrame, config: dict[str, Any], level: float) -> dict[str, list[Table]]:
    """Tabulate the estimates: the main tables, the subgroups', and all the times if those leave some out."""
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
    """Set the per-protocol estimates beside the unadjusted ones, and any intention-to-treat ones that were kept."""
    per_protocol = result.summary(level=level)
    parts = {"Per protocol": per_protocol, "Censored at deviation, unadjusted": result.summary("unadjusted", level)}
    if (kept := kept_level(result, "intention_to_treat")) is not None:
        name = "Intention to treat" + ("" if kept == level else f" ({100 * kept:g}% CI)")
        parts = {"Per protocol": per_protocol, name: result.diagnostics["intention_to_treat"]} | parts
    rows = pd.concat([part.assign(group=name, estimator="tmle") for name, part in parts.items()], ignore_index=True)
    rows = rows[_is_last_time(rows) & (rows["subgroup"] == per_protocol["subgroup"].iloc[0])]
    return _by_quantity(rows, "Analysis", result.config, level)


def _is_last_time(rows: pd.DataFrame) -> pd.Series:
    return rows["time"] == rows.groupby("estimand")["time"].transform("max")


def key_times(summary: pd.DataFrame, config: dict[str, Any]) -> list[float]:
    """Choose each estimand's times to show: all if few, else a few up to the last, preferring the user's."""
    named, chosen = selection.named_times(config), []
    for _, column in summary.groupby("estimand")["time"]:
        times = sorted(set(column))
        if len(times) > _MOST_TIMES and len(given := [time for time in times if time in named]) > 1:
            times = sorted({*given, times[-1]})
        chosen += times[:: -math.ceil(len(times) / _MOST_TIMES)]
    return chosen


def _by_quantity(rows: pd.DataFrame, groups: str | None, config: dict[str, Any], level: float) -> list[Table]:
    """Make one table for each quantity. `groups` is the heading of the column `group`, if that is to be shown."""
    if groups is not None:
        parts = (part for _, part in rows.groupby(_QUANTITY, sort=False))
        return [
            _estimates_table(
                x,
                selection.title_of(x.assign(subgroup="") if groups == "Subgroup" else x, config),
                groups,
                config,
                level,
            )
            for x in parts
        ]
    tables = []
    for name, part in display.quantities(rows, config):
        first = part.iloc[0]
        title = name + f" [{wording.level_name(first['subgroup'], config)}]" * bool(first["subgroup"])
        heading = display.tier_heading(first["estimand"]).capitalize() if first["tier"] else None
        tables.append(_estimates_table(part.assign(group=part["tier"]), title, heading, config, level))
    return tables


def _estimates_table(both: pd.DataFrame, title: str, groups: str | None, config: dict[str, Any], level: float) -> Table:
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
        by_column = {column: found.get((group, at, name, *column)) for column in columns}
        chief = by_column["tmle", main] or found[group, at, name, "tmle", "mean"]
        record = {groups: group * (group != above[0])} if groups else {}
        record[time] = f"{at:g}" * ((group, at) != above)
        against = "" if "mean" in scales else chief.reference
        record[_who(config)] = selection.series_name(name, against, config)
        for (estimator, scale), row in by_column.items():
            cell = "reference" if estimator == "tmle" else ""
            if row is not None:
                cell = display.with_interval(row.estimate, row.lower, row.upper, decimals[scale])
            record[f"{_heading(estimator, estimand, scale, config)} {interval}"] = cell
            if estimator == "tmle":
                name_of_p = f"p, {display.scale_name(estimand, scale)}"
                record[name_of_p] = "" if row is None else display.p_text(row.p_value)
        records.append(record | {"Flag": display.flag_text(chief.flag)})
        above = group, at
    headers = [name for name in records[0] if any(record[name] for record in records)]
    return Table(headers, [[record[name] for name in headers] for record in records], title)


def _row_order(part: pd.DataFrame) -> list[tuple[str, float, str]]:
    """Order the rows by group and time, and then with the reference before the other interventions."""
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


def baseline_table(result: Result) -> Table | None:
    """Tabulate the baseline covariates by arm. None if there are none, or the result was saved without the table."""
    stored, config = result.diagnostics.get("baseline"), result.config
    if stored is None or stored.empty:
        return None
    stored = without_small_groups(stored)
    sizes = result.diagnostics["followers" if "strategies" in config else "counts"].itertuples()
    arms = [f"{wording.intervention_name(row.arm, config)} (n={row.subjects:,})" for row in sizes]
    rows, indented = list[list[str]](), set[int]()
    for covariate, part in stored.groupby("covariate", sort=False):
        if len(rows) > _MOST_ROWS:
            break
        name = wording.column_name(covariate, config)
        lines = {key: _baseline_cells(line, config) for key, line in part.groupby(["kind", "level"], sort=False)}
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
    note = _baseline_note(stored, config)
    return Table(headers, rows, "Baseline characteristics", note, frozenset(indented), len(later) // len(arms))


def _baseline_cells(line: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    """Format one line of the baseline table, from its row for each arm."""
    if line["kind"].iloc[0] == "number":
        decimals = min(6, max(display.decimals_for(line["mean"]), display.decimals_for(line["sd"]) - 1))
        cells = [f"{_fixed(row.mean, decimals)} ({_fixed(row.sd, decimals)})" for row in line.itertuples()]
    else:
        cells = [f"{row.subjects:,} ({100 * row.mean:z.1f})" for row in line.itertuples()]
    is_withheld = line["mean"].isna() & (line["subjects"].fillna(1) > 0)
    cells = ["withheld" if hidden else cell for cell, hidden in zip(cells, is_withheld, strict=True)]
    gaps = line.loc[line["arm"] != _reference(config), ["before", "after"]]
    return cells + [_gap(gap) for gap in (gaps.iloc[0] if len(gaps) == 1 else gaps.abs().max())]


def _reference(config: dict[str, Any]) -> str:
    return str(config["strategies"][0]["name"] if "strategies" in config else config["data"]["reference"])


def _fixed(value: float, decimals: int) -> str:
    return "none" if math.isnan(value) else f"{value:z,.{decimals}f}"


def _gap(value: float) -> str:
    """Format a standardised mean difference, which is huge for a covariate that all but separates the arms."""
    return f"{'>' if value > 0 else '<-'}10" if abs(value) > 10 else _fixed(value, 2)


def _baseline_note(stored: pd.DataFrame, config: dict[str, Any]) -> str:
    data = config["data"]
    reference = wording.intervention_name(_reference(config), config)
    which = "the" if len(config.get("strategies", data["arms"])) == 2 else "the largest absolute"
    towards = "" if config["question"]["among"] is None else ", towards the target population"
    treated = "following it" if "strategies" in config else "the arm received"
    note = "Each column has those who followed a strategy to their event or the last time. " * ("strategies" in config)
    note += (
        f"SMD: {which} standardised mean difference from {reference}; under 0.1 in size is customarily called "
        f"balanced. Weighting is by the truncated inverse probability of {treated}{towards}."
    )
    if "weights" in data["columns"]:
        note += " Counts are of subjects; means, percentages and differences use the sampling weights."
    if (stored["kind"] == "missing").any():
        note += " Means are of those with a value, and percentages are of the whole arm."
    if (stored["mean"].isna() & (stored["subjects"].fillna(1) > 0)).any():
        note += f" Figures on fewer than {SMALLEST_GROUP} subjects are withheld."
    return note


def diagnostics(result: Result, level: float) -> dict[str, Table]:
    """The diagnostic tables that apply, at the key times and, unless they concern subgroups, for the main group."""
    summary, stored = result.summary(level=level), result.diagnostics
    times, main = key_times(summary, result.config), summary["subgroup"].iloc[0]
    tests, gain = result.test_curves(), result.variance_gain()
    frames: dict[str, pd.DataFrame] = {
        **{name: stored[name] for name in ("counts", "at_risk", "overlap", "weights", "learners") if name in stored},
        "convergence": _convergence(stored["convergence"], stored["trace"]),
        # An E-value is for confounding, which randomisation rules out.
        "e_values": e_values(summary[:0] if wording.is_randomised(result.config) else summary),
        "variance_gain": gain[display.is_main_scale(gain)],
        "curve_tests": tests[tests["times"] > 1],
        "subgroup_tests": _subgroup_tests(result),
    }
    if (bounds := stored.get("bound_sensitivity")) is not None:
        bounds = bounds[_is_last_time(bounds) & display.is_main_scale(bounds)]
        labels = ["subgroup", "estimand", "cause", "time", "intervention", "reference"]
        order = bounds.groupby(labels, sort=False).ngroup().argsort(kind="stable")
        frames["bounds"] = bounds.iloc[order][[*labels, "bound", "share_bounded", "estimate", "se", "flag"]]
    for name in ("e_value_benchmarks", "bootstrap"):
        if name in stored:
            rows = stored[name]
            of_ratio = rows["e_value"].notna() if "e_value" in rows else False
            has_ratio = pd.Series(of_ratio, index=rows.index).groupby(rows["estimand"]).transform("any")
            last = _is_last_time(rows) | (rows["estimand"] == "quantile")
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


def _subgroup_tests(result: Result) -> pd.DataFrame:
    """Return the tests for interaction on the scale that the report shows first, which for wins is their ratio."""
    usual, ratios = result.test_subgroups(), result.test_subgroups("ratio")
    parts = [one for one in (usual[usual["estimand"] != "win"], ratios[ratios["estimand"] == "win"]) if len(one)]
    return pd.concat(parts, ignore_index=True) if parts else usual


def _adherence(stored: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Join the three tables of adherence, which have the same rows, and keep each arm's last target time."""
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
    """Format a diagnostic table, with labels in the user's words and numbers rounded. Empty columns are dropped."""
    rows = [_cells(record, config) for record in frame.head(_MOST_ROWS).to_dict("records")]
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
