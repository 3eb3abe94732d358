"""The report's first screen: the question and its answer, in sentences for a clinician."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from torchtmle.plots import selection
from torchtmle.results import wording
from torchtmle.results.display import decimals_of, flag_text, is_main_scale, quantities, scale_name
from torchtmle.results.result import Result, kept_level, shown_rows
from torchtmle.results.wording import deviations, intervention_name

_MOST_FINDINGS = 8
# What the rows of a total and of its tiers have in common.
_SAME = ["estimand", "time", "intervention"]
# What the report's first screen says in place of technical terms: the meaning of each estimand, and of each flag.
_MEANINGS = {
    "risk": "The share of people who have had this event by then (its cumulative incidence).",
    "survival": "The share of people who have not yet had an event that ends follow-up.",
    "rmst": "The average time that people spend free of events, up to then.",
    "time_lost": "The average time that people lose to this event, up to then.",
    "quantile": "The time by which that share of people has had the event.",
    "hazard_ratio": "How many times as fast the event comes, on average up to then.",
    "average_hazard": "The number of events for each unit of time that people spend free of them.",
    "win": "How often a person under one treatment fares better than a person under the other.",
    "time_in_favour": "The average time during which a person under one treatment is better off than a person under "
    "the other, less the time during which they are worse off.",
    "event_free_survival": "The share of people who are alive and have had none of the events.",
    "state_probability": "The share of people for whom this is the worst that has happened by then.",
    "time_in_state": "The average time during which this is the worst that has happened to a person.",
    "mean_count": "The average number of events for each person.",
    "while_alive_rate": "The number of events for each unit of time alive.",
    "area_under_count": "A count of events in which earlier ones weigh more.",
}
# The other flags are plain as they are.
_CAUTIONS = {
    "tied quantile": "many events fall at this very time",
    "flat quantile": "a few events more or less would move this time far",
    "few at risk": "few people are still followed",
    "few follow": "few people kept to the strategy",
    "deadline moved": "people could not be made to start close to the deadline",
    "near a deadline": "this time is too close to the deadline for starting",
    "earlier follow-up missing": "treatment or drop-out before follow-up began may have selected who is in it",
    "earlier events unknown": "events before a late entry are not on record",
    "thin early risk set": "few people were followed early on",
    "poor overlap": "some kinds of people hardly ever had, or stayed on, this treatment (positivity)",
    "one cluster": "all in one arm come from one site or group",
    "few clusters": "there are few sites or groups",
    "not converged": "the calculation did not finish",
    "unstable": "a few people weigh heavily on it",
    "on the boundary": "its uncertainty cannot be measured in the usual way",
}


@dataclass(frozen=True)
class Finding:
    """What was found for one quantity and comparison. `caution` has the flags of its row in plain words."""

    title: str
    meaning: str
    text: str
    caution: str


def listed(items: Iterable[object], most: int = 12) -> str:
    """Join items as in 'a, b and c'. Of more than `most`, the last ones are only counted."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def intervention_labels(summary: pd.DataFrame, config: dict[str, Any]) -> list[str]:
    """List the interventions' labels. A result of format version 1 recorded none, but has a row for each."""
    return config["question"].get("labels") or summary["intervention"].unique().tolist()


def title(result: Result) -> str:
    config = result.config
    causes = [wording.cause_name(cause, config) for cause in config["data"]["causes"]]
    outcome = f"the time to {' or '.join(causes) if len(causes) <= 3 else 'the first event'}"
    if (endpoint := config.get("labels", {}).get("endpoint")) and (
        len(causes) > 1 or causes[0] == f"an event ({endpoint})"
    ):
        outcome = endpoint
    if recurrent := config["data"].get("recurrent"):
        outcome = f"the count of {listed(wording.cause_name(cause, config) for cause in recurrent)}"
        outcome = listed(causes) if "tiers" in config["question"] or "nonfatal" in config["data"] else outcome
    treatment = wording.column_name(config["data"]["columns"]["treatment"], config)
    if "strategies" in config:
        return f"Effect of strategies for {treatment} on {outcome}"
    return f"{'Per-protocol effect' if deviations(result.config) else 'Effect'} of {treatment} on {outcome}"


def title_of_several(config: dict[str, Any], endpoints: Iterable[str]) -> str:
    return f"Effect of {wording.column_name(config['data']['columns']['treatment'], config)} on {listed(endpoints)}"


def question(summary: pd.DataFrame, config: dict[str, Any]) -> str:
    data, among = config["data"], config["question"]["among"]
    names = [name for name, _ in quantities(summary, config)]
    strategies = [intervention_name(label, config) for label in intervention_labels(summary, config)]
    who = f"the {data['subjects']:,} subjects"
    if isinstance(among, dict):
        who = f"{who}, each weighted by how likely it was to receive either arm"
    elif among is not None:
        who = f"those of {who} who received {wording.among_name(config)}"
    if data.get("landmark"):
        who += f", all free of events at {selection.time_name(data['landmark'], config)}"
    given = "nobody lost to follow-up"
    if "deviation" in data["columns"] and "strategies" not in config:
        given = f"everyone staying on their baseline arm and {given}"
    if data.get("delayed_entry"):
        given = f"everyone followed from the start and {given}"
    text = f"What would have happened to {who}, with {given}, under "
    text += f"each of {listed(strategies)}? " if len(strategies) > 1 else f"{strategies[0]}? "
    text += f"The outcome is measured as {listed(name[0].lower() + name[1:] for name in names)}"
    times = summary.loc[summary["estimand"] != "quantile", "time"]
    text += f", up to {selection.time_name(times.max(), config)}." if len(times) else "."
    if len(strategies) > 1:
        text += f" The reference is {intervention_name(config['question']['reference'], config)}."
    return text


def findings(result: Result, level: float) -> tuple[list[Finding], int]:
    """Describe each quantity at its last target time, and count the findings that are left out for length.

    The time is fixed by the question, so that the headline is never picked for its p-value.
    """
    found, config = [], result.config
    summary = selection.with_label(shown_rows(result, level), "subgroup", None)
    intended = result.diagnostics.get("intention_to_treat", summary[:0]).itertuples()
    as_intended, intended_level = {_key(row): row for row in intended}, kept_level(result, "intention_to_treat")
    is_part = summary["estimand"].isin(["win", "time_in_favour"]) & (summary["cause"] != "")
    parts = summary[is_part & (summary["estimator"] == "tmle")]
    for _, rows in summary[~is_part].groupby(["estimand", "cause"], sort=False):
        rows = selection.at_time(rows, None)
        title = selection.title_of(rows, config, selection.when(rows, config))
        title += ", per protocol" * bool(deviations(result.config))
        rows, unadjusted = (rows[rows["estimator"] == name] for name in ("tmle", "unadjusted"))
        means = {row.intervention: row for row in rows[rows["scale"] == "mean"].itertuples()}
        main = rows[is_main_scale(rows)]
        writer = _Writer(config, level, decimals_of(rows, main["scale"].iloc[0]))
        crude = {(row.intervention, row.scale): row for row in unadjusted.itertuples()}
        for row in main.itertuples():
            text = writer.mean(row) if row.scale == "mean" else writer.comparison(row, means)
            if (row.intervention, row.scale) in crude:
                text += writer.unadjusted(crude[row.intervention, row.scale])
            if _key(row) in as_intended:
                text += replace(writer, level=intended_level or level).as_intended(as_intended[_key(row)])
            text += writer.tiers(parts[(parts[_SAME] == [getattr(row, name) for name in _SAME]).all(axis=1)])
            found.append(Finding(title, _MEANINGS.get(str(row.estimand), ""), text, caution(str(row.flag))))
    # Survival must stand beside every count, however many there are.
    most = len(found) if "recurrent" in config["data"] else _MOST_FINDINGS
    return found[:most], max(0, len(found) - most)


def _key(row: Any) -> tuple[Any, ...]:
    return row.estimand, row.cause, row.time, row.intervention, row.scale, row.subgroup


@dataclass(frozen=True)
class _Writer:
    config: dict[str, Any]
    level: float
    decimals: int

    def mean(self, row: Any) -> str:
        return f"The estimate {self._under(row)} is {self._amount(row)}{self._interval(row)}."

    def comparison(self, row: Any, means: dict[str, Any]) -> str:
        if means:
            treated, reference = means[row.intervention], means[row.reference]
            text = f"The estimate is {self._amount(treated)} {self._under(treated)} and {self._amount(reference)} "
            if math.isnan(row.estimate):
                return f"{text}{self._under(reference)}."
            text += f"{self._under(reference)}, a difference of {self._amount(row)}{self._interval(row)}."
        else:
            sides = selection.series_name(row.intervention, row.reference, self.config)
            text = f"The {scale_name(row.estimand, row.scale)} of {sides} is {self._amount(row)}{self._interval(row)}."
        null = selection.NULLS[row.scale]
        if math.isnan(row.lower) or null is None:
            return text
        if row.lower <= null <= row.upper:
            return f"{text} The interval includes {null:g}, so these data do not settle the direction of any effect."
        direction = f"a {'higher' if row.lower > null else 'lower'} value {self._under(row)}"
        if row.estimand in ("win", "time_in_favour"):
            direction = f"{'better' if row.lower > null else 'worse'} outcomes {self._under(row)}"
        caveat = ", but see the caution" if row.flag else ""
        return f"{text} The interval excludes {null:g}, which points to {direction}{caveat}."

    def tiers(self, rows: pd.DataFrame) -> str:
        """Say what each tier adds to a total, from the `rows` of the tiers."""
        parts = []
        for cause, own in rows.groupby("cause", sort=False):
            amounts = [f"{row.scale} " * (row.estimand == "win") + self._amount(row) for row in own.itertuples()]
            parts.append(f"{wording.cause_name(cause, self.config)}, {' and '.join(amounts)}")
        return f" By tier: {'; '.join(parts)}." if parts else ""

    def unadjusted(self, row: Any) -> str:
        return f" Without adjustment it is {self._amount(row)}{self._interval(row)}."

    def as_intended(self, row: Any) -> str:
        what = "estimate" if row.scale == "mean" else row.scale
        flagged = f" (caution: {caution(row.flag)})" if row.flag else ""
        return f" By intention to treat the {what} is {self._amount(row)}{self._interval(row)}{flagged}."

    def _under(self, row: Any) -> str:
        return f"under {intervention_name(row.intervention, self.config)}"

    def _number(self, value: float) -> str:
        return "beyond follow-up" if math.isinf(value) else f"{value:z.{self.decimals}f}"

    def _amount(self, row: Any) -> str:
        if math.isnan(row.estimate):
            return "not reached" if (row.estimand, row.scale) == ("quantile", "mean") else "undefined"
        return f"{self._number(row.estimate)} {selection.unit_of(row.estimand, row.scale, self.config)}".rstrip()

    def _interval(self, row: Any) -> str:
        if math.isnan(row.lower):
            return ", with no valid interval"
        return f" ({100 * self.level:g}% interval {self._number(row.lower)} to {self._number(row.upper)})"


def caution(flags: str) -> str:
    """Put the flags of one row into plain words."""
    return "; ".join(_CAUTIONS.get(flag, flag) for flag in flag_text(flags).split("; "))
