"""`Trial`: what some strategies emulate. Its arms are copies of one cohort, each cut where it stops following."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.treatment import as_treated
from torchtmle.errors import ConfigError
from torchtmle.regimes.adherence import Adherence
from torchtmle.regimes.baseline import Intervention, Static
from torchtmle.regimes.grace_periods import TIES, Occasions
from torchtmle.regimes.strategies import Always, FromBaseline, NaturalCourse, TreatmentStrategy
from torchtmle.storage.describe import describe
from torchtmle.survival.timeline import MOST_WINDOWS, Rows, Timeline


def strategies_of(interventions: Any, cohort: Cohort) -> list[TreatmentStrategy] | None:
    """All the interventions as strategies; or None if the arms at baseline answer them, as they do `Always`."""
    given = list(interventions) if isinstance(interventions, list | tuple | np.ndarray) else [interventions]
    is_per_protocol = "deviation" in cohort.column_of or cohort.history.switches.empty
    has_arms = np.bincount(cohort.arm, minlength=len(cohort.arms)).min() >= 2
    over_time = [one for one in given if isinstance(one, TreatmentStrategy)]
    if not (over_time or has_arms):
        raise ConfigError(
            f"Next to everybody has the arm {cohort.arms[np.bincount(cohort.arm).argmax()]!r} at time 0, so the arms "
            "cannot be compared. Give strategies over time, such as [Always(0), Start(1, within=90)]."
        )
    if not over_time or (is_per_protocol and has_arms and all(isinstance(one, Always) for one in over_time)):
        return None
    treated = as_treated(cohort)
    return [
        one
        if isinstance(one, TreatmentStrategy)
        else FromBaseline(one if isinstance(one, Intervention) else Static(one), treated, is_per_protocol)
        for one in given
    ]


def refuse_other_strategies(
    given: list[TreatmentStrategy] | None, protocol: list[dict[str, Any]], source: Cohort
) -> None:
    """Nuisances serve the strategies that they were fitted for."""
    treated = as_treated(source)
    if [(one.label(treated), _definition(one)) for one in given or []] != [
        (x["name"], x["definition"]) for x in protocol
    ]:
        fitted = [one["name"] for one in protocol] or "the arms at baseline"
        raise ConfigError(f"These nuisances were fitted for {fitted}. Give the interventions to fit_nuisances too.")


def _definition(strategy: TreatmentStrategy) -> Any:
    return strategy.name if isinstance(strategy, FromBaseline) else describe(strategy)


def last_followed(source: Cohort, strategies: list[TreatmentStrategy], windows: Any) -> float:
    """The latest time up to which each of the strategies has a follower."""
    end = float(as_treated(source).time.max())
    trial = Trial.of(source, strategies, end, windows, checked=False)
    return float(min(np.minimum(one.left_at, trial.cohort.time).max() for one in trial.adherences))


@dataclass(frozen=True, eq=False)
class Trial:
    """`source` is the user's cohort, and `cohort` the same `as_treated`. One `timeline` serves all the strategies."""

    source: Cohort
    cohort: Cohort
    timeline: Timeline
    adherences: list[Adherence]
    protocol: list[dict[str, Any]]

    @classmethod
    def of(
        cls, source: Cohort, strategies: list[TreatmentStrategy], horizon: float, windows: Any, checked: bool = True
    ) -> Trial:
        cohort = as_treated(source)
        timeline = Timeline.of(cohort, horizon, windows)
        occasions = Occasions.of(cohort, timeline, horizon)
        schedule, adherences = occasions.schedule, [Adherence.of(one, cohort, occasions) for one in strategies]
        for adherence in adherences if checked else []:
            adherence.refuse_unfollowed(cohort, horizon)
        turns = np.concatenate([_turns(one) for one in adherences])
        due = [Rows(one.exact.subject, one.exact.time) for one in adherences]
        starts = turns if windows is not None else np.append(turns, schedule)
        timeline = timeline.with_more(cohort, schedule, due, starts[starts < horizon])
        protocol = [_described(*pair, cohort) for pair in zip(strategies, adherences, strict=True)]
        return cls(source, cohort, timeline, adherences, protocol)

    @property
    def moments(self) -> Rows:
        """The changes of arm, and one of the deadlines at each start of a window: each needs a cell."""
        subject, time = (
            np.concatenate([getattr(x.stretched, part) for x in self.adherences]) for part in ("subject", "time")
        )
        _, first, _ = np.intersect1d(time, self.timeline.starts, return_indices=True)
        changes = self.cohort.history.switches[self.cohort.history.switches["time"] > self.cohort.entry.min()]
        return Rows(np.append(changes["subject"], subject[first]), np.append(changes["time"], time[first]))

    def copy(self, adherence: Adherence) -> tuple[Cohort, Timeline]:
        """Everybody, cut at the first disagreement. Arm 0 has those who ever follow at risk, and arm 1 the rest."""
        cohort, left_at = self.cohort, adherence.left_at
        left, never = np.isfinite(left_at), left_at <= cohort.entry
        history = replace(cohort.history, deviated=left)
        cut = {"time": np.minimum(cohort.time, left_at), "status": cohort.status * ~left, "arm": never * 1}
        # Whoever is still waiting at a deadline leaves before anything is measured then.
        is_seen = Rows(np.arange(len(cohort)), left_at)
        is_seen = is_seen.among(self.timeline.visits) & ~is_seen.among(
            Rows(adherence.stretched.subject, adherence.stretched.time)
        )

        def reached(rows: Rows) -> Rows:
            end = np.where(never, 0.0, left_at)[rows.subject]
            return rows[(rows.start < end) | (rows.start == 0) | ((rows.start == end) & is_seen[rows.subject])]

        timeline = Timeline(self.timeline.starts, reached(self.timeline.windows), reached(self.timeline.visits))
        return replace(cohort, **cut, arms=[0, 1], history=history, is_as_treated=False), timeline


def stacked(copies: list[Cohort], names: list[str]) -> Cohort:
    """The copies one after another. All of one subject's are in one cluster."""
    first, count = copies[0], len(copies)
    rows = np.tile(np.arange(len(first)), count)
    whole = first.take(rows)
    own: dict[str, Any] = {
        name: np.concatenate([getattr(one, name) for one in copies]) for name in ("time", "status", "arm", "deviated")
    }
    return replace(
        whole,
        history=replace(whole.history, deviated=own.pop("deviated")),
        **own,
        arms=first.arms[: own["arm"].max() + 1],
        reference=0,
        cluster=rows if first.cluster is None else whole.cluster,
        stratum=None,
        strategies=tuple(names),
    )


def _turns(adherence: Adherence) -> np.ndarray:
    """The times at which the demands, or the weights, of many subjects turn. Each is worth a window."""
    rows = adherence.demands.rows
    by_rule = rows.start[(rows.start > 0) & ~rows.among(adherence.free_changes)]
    found = []
    for times in (by_rule, adherence.stretch_from):
        distinct, counts = np.unique(times, return_counts=True)
        common = distinct[counts >= max(TIES, len(times) / MOST_WINDOWS / 2)]
        found.append(distinct if len(distinct) <= MOST_WINDOWS // 3 and len(times) >= TIES * len(distinct) else common)
    return np.concatenate(found)


def _unmet_at_baseline(adherence: Adherence, cohort: Cohort) -> list[int] | None:
    """Of the arm that it demands at time 0 and that the least share have: how many have it, and how many should."""
    demanded = adherence.at_baseline
    pairs = [
        [int(np.sum(cohort.arm[demanded == arm] == arm)), int(np.sum(demanded == arm))]
        for arm in range(len(cohort.arms))
    ]
    return min((pair for pair in pairs if pair[0] < pair[1]), key=lambda pair: pair[0] / pair[1], default=None)


def _described(strategy: TreatmentStrategy, adherence: Adherence, cohort: Cohort) -> dict[str, Any]:
    """For a result's config."""
    exact, stretched, (due, made) = adherence.exact, adherence.stretched, adherence.compliers
    return {
        "name": adherence.name,
        "words": strategy.in_words(cohort),
        "definition": _definition(strategy),
        "is_natural": isinstance(strategy, NaturalCourse),
        "has_grace": bool(len(stretched.time) or (exact.free_since < exact.time).any() or adherence.moved_to),
        "stretch": float(np.median(stretched.time - adherence.stretch_from)) if len(stretched.time) else None,
        "unmet_at_baseline": _unmet_at_baseline(adherence, cohort),
        "demands_only_reference": bool(np.all(adherence.demands.arm == cohort.arms.index(cohort.reference)))
        and not isinstance(strategy, Always | FromBaseline),
        "moved_to": adherence.moved_to,
        "due": due,
        "made": made,
        "first_deadline": float(np.append(exact.time, stretched.time).min()) if due else None,
    }
