"""What a result says of an emulated trial: each strategy's protocol, who follows it, and when people start."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.times import curve_times
from torchtmle.data.treatment import as_treated
from torchtmle.errors import ConfigError
from torchtmle.regimes.adherence import Adherence
from torchtmle.regimes.strategies import Always, FromBaseline, NaturalCourse, TreatmentStrategy
from torchtmle.storage.describe import describe

# An entry for each strategy, from `describe_strategy`.
Protocol = list[dict[str, Any]]
_FEW = 10


def describe_strategy(strategy: TreatmentStrategy, adherence: Adherence, cohort: Cohort) -> dict[str, Any]:
    """Describe one strategy for a result's config. The keys are part of the stored format."""
    exact, final, (due, made) = adherence.exact, adherence.final_period, adherence.compliers
    return {
        "name": adherence.name,
        "words": strategy.in_words(cohort),
        "definition": _definition(strategy),
        "is_natural": isinstance(strategy, NaturalCourse),
        "has_grace": bool(len(final.time) or (exact.free_since < exact.time).any() or adherence.moved_to),
        # The length of the final period of the grace period.
        "stretch": float(np.median(final.time - adherence.final_period_start)) if len(final.time) else None,
        "unmet_at_baseline": _unmet_at_baseline(adherence, cohort),
        "demands_only_reference": bool(np.all(adherence.assigned.arm == cohort.arms.index(cohort.reference)))
        and not isinstance(strategy, Always | FromBaseline),
        "moved_to": adherence.moved_to,
        "due": due,
        "made": made,
        "first_deadline": float(np.append(exact.time, final.time).min()) if due else None,
    }


def refuse_other_strategies(given: list[TreatmentStrategy] | None, protocol: Protocol, source: Cohort) -> None:
    """Refuse to target strategies other than those that the nuisances were fitted for."""
    treated, fitted = as_treated(source), [(one["name"], one["definition"]) for one in protocol]
    if [(one.label(treated), _definition(one)) for one in given or []] != fitted:
        names = [name for name, _ in fitted] or "the arms at baseline"
        raise ConfigError(f"These nuisances were fitted for {names}. Give the interventions to fit_nuisances too.")


def _definition(strategy: TreatmentStrategy) -> Any:
    return strategy.name if isinstance(strategy, FromBaseline) else describe(strategy)


def _unmet_at_baseline(adherence: Adherence, cohort: Cohort) -> list[int] | None:
    """Find the arm that is least often had when it is assigned at time 0: how many have it, and how many should."""
    assigned = adherence.at_baseline
    pairs = [
        [int(np.sum(cohort.arm[assigned == arm] == arm)), int(np.sum(assigned == arm))]
        for arm in range(len(cohort.arms))
    ]
    return min((pair for pair in pairs if pair[0] < pair[1]), key=lambda pair: pair[0] / pair[1], default=None)


def treatment_over_time(source: Cohort, horizon: float) -> pd.DataFrame:
    """Count, by arm and time, those at risk who have the arm and those who have started it after time 0."""
    cohort, rows = as_treated(source), []
    everyone, first = np.arange(len(cohort)), cohort.history.switches.drop_duplicates(["subject", "arm"])
    for time in np.union1d([cohort.origin, horizon], curve_times(cohort.origin, horizon)):
        at_risk = (cohort.time >= time) & cohort.has_entered(time)
        arm = cohort.arm_at(everyone, np.full(len(cohort), time))
        for code, label in enumerate(cohort.arms):
            started = np.sum((first["arm"] == code) & (first["time"] <= time))
            rows.append((str(label), time, at_risk.sum(), np.sum(at_risk & (arm == code)), started))
    table = pd.DataFrame(rows, columns=["arm", "time", "at_risk", "on_arm", "started"])
    return table.sort_values("arm", kind="stable", ignore_index=True)


def trial_notes(protocol: Protocol) -> list[str]:
    """Say how each strategy's grace period and deadline were read."""
    notes = []
    for one in protocol:
        if one["demands_only_reference"]:
            notes.append(f"Nobody in these data has to leave the reference arm under {one['name']!r}.")
        if one["moved_to"]:
            notes.append(
                f"Arms change at visits, and next to nobody's does just before the deadline of {one['name']!r}. So its "
                f"grace period ends at {one['moved_to']} instead."
            )
        if one["stretch"] is not None:
            notes.append(
                f"At the deadline of {one['name']!r}, the {one['made']:,} subjects who changed arm in its last "
                f"{one['stretch']:.3g} time units stand for all {one['due']:,} who were waiting until then."
            )
    if graceful := [repr(one["name"]) for one in protocol if one["has_grace"]]:
        notes.append(
            f"The grace period of {', '.join(graceful)} is the natural one: within it people start as they did in "
            "these data, so the same strategy would give another result where they start sooner or later."
        )
    return notes


def trial_flags(protocol: Protocol, clones: Cohort, targets: pd.DataFrame) -> tuple[dict[str, np.ndarray], list[str]]:
    """Flag each target whose strategies few follow by its time, or had their deadline moved. Notes say from when."""
    cohort, few_since, notes = clones.by_strategy, [], []
    for place, one in enumerate(protocol):
        exits = np.sort(cohort.time[cohort.arm == place])
        time, why = exits[max(len(exits) - _FEW, 0)], f"fewer than {_FEW} subjects who follow it are still at risk"
        if one["made"] < min(_FEW, one["due"] / 2) and one["first_deadline"] < time:
            time = one["first_deadline"]
            why = f"only {one['made']} of {one['due']:,} subjects made the change that it demands"
        made, due = one["unmet_at_baseline"] or (0, 0)
        if made < _FEW <= due - made:
            time, why = 0.0, f"only {made} of {due:,} subjects have the arm that it demands of them at time 0"
        few_since.append(time)
        if time < targets["read_at"].max():
            notes.append(f"Few follow {one['name']!r} after time {time:g}: {why}.")
    # [side of a comparison, target]
    strategy = np.stack([targets["setting"], targets["other"]]) % len(protocol)
    return {
        "few_follow": (np.array(few_since)[strategy] < targets["read_at"].to_numpy()).any(0),
        "deadline_moved": np.array([bool(one["moved_to"]) for one in protocol])[strategy].any(0),
    }, notes
