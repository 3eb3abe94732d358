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
from torchtmle.regimes.grace_periods import ForcedChanges
from torchtmle.regimes.rules import Strategy
from torchtmle.regimes.strategies import Always, FromBaseline, NaturalCourse, TreatmentStrategy
from torchtmle.storage.describe import describe

# An entry for each strategy, from `describe_strategy`.
Protocol = list[dict[str, Any]]
FEW_FOLLOWERS = 10


def describe_strategy(
    strategy: TreatmentStrategy, adherence: Adherence, cohort: Cohort, horizon: float
) -> dict[str, Any]:
    """Describe one strategy for a result's config. The keys are part of the stored format."""
    waits, (due, made) = adherence.waits, adherence.compliers
    deadlines = [_describe_deadline(one, cohort) for one in adherence.forced if one.period.fall.any()]
    return {
        "name": adherence.name,
        "words": strategy.in_words(cohort),
        "definition": _definition(strategy),
        "demands": _digest(strategy, cohort, horizon),
        "is_natural": isinstance(strategy, NaturalCourse),
        "has_grace": bool(waits.has_grace.any()),
        "deadlines": deadlines,
        "estimated": " ".join(_estimated(adherence.name, one, cohort) for one in deadlines),
        "is_moved": any(one["is_moved"] for one in deadlines),
        "unsettled": _unsettled(adherence, cohort),
        "unmet_at_baseline": _unmet_at_baseline(adherence, cohort),
        "demands_only_reference": bool(np.all(adherence.assigned.arm == cohort.arms.index(cohort.reference)))
        and not isinstance(strategy, Always | FromBaseline),
        "due": due,
        "made": made,
        "first_deadline": float(waits.deadline.min()) if due else None,
    }


def _describe_deadline(forced: ForcedChanges, cohort: Cohort) -> dict[str, Any]:
    """Say when the changes are forced, as times after the deadline: the `earliest`, the `latest` and the mean `shift`.

    The first two leave out a hundredth of those changes each. `spread` is their root mean square.
    """
    period, rows, waits = forced.period, forced.period.rows, forced.waits
    mass = rows.weight * period.fall
    earliest, latest = (
        float(np.quantile(times - rows.deadline, share, weights=mass, method="inverted_cdf"))
        for times, share in zip(period.span, (0.01, 0.99), strict=True)
    )
    waiting = max(mass.sum(), cohort.weight[waits.subject] @ (waits.until > waits.deadline))
    shift, spread = period.delay / waiting, float(np.sqrt(period.squared_gap / waiting))
    if abs(shift) > 1e-6 * period.horizon:
        # Early exits make the time spent waiting understate a shift.
        shift = max(shift, np.average(np.mean(period.span, axis=0) - rows.deadline, weights=mass), key=abs)
    tolerance = min(np.median(waits.deadline - waits.since) / 10, period.horizon / 100)
    numbers = {"earliest": earliest, "latest": latest, "shift": shift, "spread": spread}
    return {name: float(x) * bool(abs(x) > 1e-6 * period.horizon) for name, x in numbers.items()} | {
        "arm": cohort.arms[waits.wanted[0]],
        "changes": int(forced.has_changed.sum()),
        "is_moved": bool(abs(shift) > max(tolerance, 1e-6 * period.horizon) or spread > period.horizon / 8),
    }


def _estimated(name: str, deadline: dict[str, Any], cohort: Cohort) -> str:
    """Put into a sentence the strategy that stands in for a change on the deadline."""
    unit, change = cohort.time_unit or "time units", f"change to {cohort.column_of['treatment']} = {deadline['arm']}"

    def when(time: float) -> str:
        return f"{abs(time):.3g} {unit} {'after' if time > 0 else 'before'} the deadline" if time else "the deadline"

    if deadline["spread"]:
        how = f"at a random occasion from {when(deadline['earliest'])} to {when(deadline['latest'])}"
        how = f"at {when(deadline['latest'])}" if deadline["earliest"] == deadline["latest"] else how
        how += f", and on average {'' if deadline['shift'] else 'at '}{when(deadline['shift'])}"
    else:
        how = "exactly at the deadline"
    return (
        f"The estimate for {name!r} is that of a strategy in which those who are still waiting {change} {how}; "
        f"the {deadline['changes']:,} subjects who changed then stand for them."
    )


def _unsettled(adherence: Adherence, cohort: Cohort) -> list[list[float]]:
    """Find the periods in which a twentieth of the subjects, on balance, change early or late for their deadline."""
    if not adherence.forced:
        return []
    times, steps = map(np.concatenate, zip(*(one.ahead_of_deadline() for one in adherence.forced), strict=True))
    times, place = np.unique(times, return_inverse=True)
    is_far = np.abs(np.bincount(place, steps).cumsum()) > len(cohort) / 20
    edges = times[np.diff(is_far, prepend=False)].clip(max=cohort.time.max())
    return edges.reshape(-1, 2).tolist()


def _digest(strategy: TreatmentStrategy, cohort: Cohort, horizon: float) -> str:
    """Return a digest of what a user's rule demands of these subjects. It changes with whatever the rule reads."""
    if not isinstance(strategy, Strategy):
        return ""
    traced = Adherence.without_deadlines(strategy, cohort, horizon)
    rows, waits = traced.assigned.rows, traced.waits
    times = (np.append(rows.start, waits.deadline) / horizon).round(8)
    return describe(np.concatenate([rows.subject, traced.assigned.arm, waits.wanted, times])).split()[-1]


def find_strategies(
    given: list[TreatmentStrategy] | None, protocol: Protocol, source: Cohort, horizon: float
) -> list[int]:
    """Find the place of each strategy in the `protocol` of some nuisances, or refuse one that is not there."""
    treated, names = as_treated(source), [one["name"] for one in protocol]
    refusal = f"These nuisances were fitted for {names or 'the arms at baseline'}. "
    refusal += "Give the interventions to fit_nuisances too."
    if not given or any(one.label(treated) not in names for one in given):
        raise ConfigError(refusal)
    places = [names.index(one.label(treated)) for one in given]
    for one, fitted in zip(given, (protocol[place] for place in places), strict=True):
        if fitted.get("demands") and fitted["demands"] != _digest(one, treated, horizon):
            raise ConfigError(
                f"The rule of {fitted['name']!r} no longer gives the answers that these nuisances were fitted for: "
                "it has changed, or something that it reads has. Fit again."
            )
        if not fitted.get("demands") and fitted["definition"] != _definition(one):
            raise ConfigError(refusal)
    return places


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
        notes += [one["estimated"]] * bool(one["estimated"])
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
        time = exits[max(len(exits) - FEW_FOLLOWERS, 0)]
        why = f"fewer than {FEW_FOLLOWERS} subjects who follow it are still at risk"
        if one["made"] < min(FEW_FOLLOWERS, one["due"] / 2) and one["first_deadline"] < time:
            time = one["first_deadline"]
            why = f"only {one['made']} of {one['due']:,} subjects made the change that it demands"
        made, due = one["unmet_at_baseline"] or (0, 0)
        if made < FEW_FOLLOWERS <= due - made:
            time, why = 0.0, f"only {made} of {due:,} subjects have the arm that it demands of them at time 0"
        few_since.append(time)
        if time < targets["read_at"].max():
            notes.append(f"Few follow {one['name']!r} after time {time:g}: {why}.")
    # [side of a comparison, target]
    strategy, time = np.stack([targets["setting"], targets["other"]]) % len(protocol), targets["read_at"].to_numpy()
    is_unsettled = np.stack([np.searchsorted(np.ravel(one["unsettled"]), time) % 2 == 1 for one in protocol])
    return {
        "few_follow": (np.array(few_since)[strategy] < time).any(0),
        "deadline_moved": np.array([one["is_moved"] for one in protocol])[strategy].any(0),
        "near_deadline": np.take_along_axis(is_unsettled, strategy, 0).any(0),
    }, notes


def selected_early(source: Cohort | None, cohort: Cohort, protocol: Protocol, targets: pd.DataFrame) -> np.ndarray:
    """Flag each target for which follow-up begins after treatment could change, so that the weights miss that time.

    `source` is None for the arms at baseline. They are concerned if anybody was left out for an early deviation, or for
    drop-out before the landmark that may have followed a history.
    """
    if source is None:
        return np.full(len(targets), cohort.with_early_deviations is not None or cohort.is_thinned)
    whole = source.as_given
    is_late = whole.entry.any() and bool(whole.deviated.any() or len(whole.history.switches))
    strategy = np.stack([targets["setting"], targets["other"]]) % len(protocol)
    return is_late & ~np.array([one["is_natural"] for one in protocol])[strategy].all(0)
