"""Target trial emulation in the report: the protocol of the trial, and the natural course beside the observed one."""

from __future__ import annotations

from typing import Any

from torchtmle.plots.selection import time_name, with_label
from torchtmle.reporting.answer import listed
from torchtmle.reporting.tables import Table
from torchtmle.results import wording
from torchtmle.results.result import Result


def protocol_table(result: Result) -> Table | None:
    """Tabulate the protocol of the emulated target trial. A result without strategies has none."""
    if not (strategies := result.config.get("strategies")):
        return None
    config, summary = result.config, result.summary()
    data, quantities = config["data"], summary[["estimand", "cause"]].drop_duplicates().itertuples(index=False)
    start = (
        f"Each subject's own time 0 in the data, for all {data['subjects']:,}. No later treatment decides who is in."
    )
    if data.get("landmark"):
        start += f" Estimates are for those free of events at {time_name(data['landmark'], config)}."
    times = summary.loc[summary["estimand"] != "quantile", "time"]
    end = time_name(times.max(), config) if len(times) else "the end of the data"
    rows = [
        ["Time 0", start],
        *([f"Strategy: {one['name']}", one["words"]] for one in strategies),
        ["Grace period", " ".join(grace_sentences(config)) or "None."],
        ["Assignment", "Everybody counts for each strategy until they first deviate from it (artificial censoring)."],
        ["Follow-up", f"From time 0 to an event, censoring (drop-out) or {end}."],
        ["Outcome", listed(wording.quantity_name(estimand, cause, config) for estimand, cause in quantities) + "."],
        ["Contrast", f"Had everyone followed each strategy, against {config['question']['reference']}."],
    ]
    return Table(["Part", "In this analysis"], rows, "The emulated trial (target trial emulation)")


def grace_sentences(config: dict[str, Any]) -> list[str]:
    """Say how people start within each grace period, and which strategy was estimated for its end."""
    found = [one["estimated"] for one in config["strategies"] if one["estimated"]]
    if graceful := [one["name"] for one in config["strategies"] if one["has_grace"]]:
        natural = "was the natural one: within it, people started when they did in these data."
        found.insert(0, f"The grace period of {listed(graceful)} {natural}")
    return found


def strategy_sentences(config: dict[str, Any]) -> list[str]:
    """Describe the target trial emulation for the methods paragraph."""
    described = [
        f"{one['name']} ({one['words'][0].lower()}{one['words'][1:].rstrip('.')})" for one in config["strategies"]
    ]
    return [
        f"We emulated a target trial of {listed(described, 20)}.",
        "Each subject had a clone for each strategy, which was artificially censored at the first deviation from it, "
        "and weighted by the inverse probability of having followed it so far; the unadjusted estimate only censors.",
        *grace_sentences(config),
    ]


def natural_course_table(result: Result) -> Table | None:
    """Set the natural course's estimates beside the observed, unadjusted ones. None if it is not a strategy here."""
    names = [one["name"] for one in result.config.get("strategies", []) if one["is_natural"]]
    if not names:
        return None
    both = with_label(result.summary(["tmle", "unadjusted"]), "subgroup", None)
    both = both[(both["intervention"] == names[0]) & (both["scale"] == "mean")]
    rows = [
        [wording.quantity_name(estimand, cause, result.config), f"{time:g}", *(f"{x:.3f}" for x in pair["estimate"])]
        for (estimand, cause, time), pair in both.groupby(["estimand", "cause", "time"], sort=False)
        if len(pair) == 2
    ]
    note = "They differ only by the correction for censoring. A large gap means that drop-out is far from random."
    return Table(["Quantity", "Time", "Natural course", "Observed"], rows, "The natural course", note) if rows else None
