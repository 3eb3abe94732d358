"""Groups of subjects whose follow-up shows that they were picked by how it ended."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, pdtr

from torchtmle.ingest.audit.records import AuditSample, Sign, Values

_LEAST_SIZE = 10


@dataclass(frozen=True, eq=False)
class _Exits:
    """The numbers censored, with an event and at risk, each [group, bin of time]."""

    censored: np.ndarray
    events: np.ndarray
    at_risk: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> _Exits:
        return cls(counts[..., 0], counts[..., 1], counts.sum(2)[:, ::-1].cumsum(1)[:, ::-1])

    @property
    def hazard(self) -> np.ndarray:
        return self.events / self.at_risk.clip(1)


def picked_by_outcome(values: Values, subjects: AuditSample, other_endpoint: bool) -> Sign | None:
    """Test each level, and the missing values, against the rest and the other way round.

    If the table is known to hold an `other_endpoint`, its indicator is looked for on less evidence.
    """
    codes = _groups(values)
    if not len(codes):
        return None
    place = np.full(len(values.sizes), len(codes))
    place[codes] = np.arange(len(codes))
    group, rest = _against_rest(place[values.codes], len(codes), subjects)
    states = [values.state(code) for code in codes]
    states += [state.replace("is ", "is not ", 1) for state in states]
    is_indicator = np.tile((codes == len(values.levels)) | (len(values.levels) <= 2), 2)
    tests = {
        "all or nearly all had an event, though not soon enough for a risk factor to explain it": _only_events(
            group, rest, 0.02 if other_endpoint and len(values.levels) <= 2 else 1e-6
        ),
        "none or next to none had an event": _no_events(group, rest),
        "none had an early event, as if one had to survive to be among them": _no_early_events(group, rest),
        "next to none was censored early, as if one had to stay in the study to be among them": is_indicator
        & _no_early_censoring(group, rest),
    }
    for seen, failed in tests.items():
        if failed.any():
            index = failed.argmax()
            return Sign(f"{states[index]} for {group.at_risk[index, 0]:,} subjects, of whom {seen}")
    return None


def spared_early(arm: np.ndarray, subjects: AuditSample) -> int | None:
    """An arm in which nobody had an early event, if there is one and everybody is at risk from time 0."""
    arms = arm.max() + 1
    spared = _no_early_events(*_against_rest(arm, arms, subjects))[:arms]
    return int(spared.argmax()) if spared.any() and subjects.since_entry is None else None


def _against_rest(place: np.ndarray, groups: int, subjects: AuditSample) -> tuple[_Exits, _Exits]:
    """Count the exits of each group and then of each one's complement; and, second, of everybody else.

    `place` [subject] is the subject's group, or `groups` for none.
    """
    bins = subjects.time_bin.max() + 1
    cell = (place * bins + subjects.time_bin) * 2 + subjects.event
    counts = np.bincount(cell, minlength=(groups + 1) * bins * 2).reshape(-1, bins, 2)
    inside, outside = counts[:-1], counts.sum(0) - counts[:-1]
    return _Exits.of(np.vstack([inside, outside])), _Exits.of(np.vstack([outside, inside]))


def _groups(values: Values) -> np.ndarray:
    """The codes worth testing. For a measurement these are the commonest value, often a stand-in, and missing."""
    sizes = values.sizes
    codes = np.array([sizes[:-1].argmax(), len(sizes) - 1]) if values.is_measurement else np.arange(len(sizes))
    return codes[(sizes[codes] >= _LEAST_SIZE) & (sizes[codes] <= sizes.sum() - _LEAST_SIZE)]


def _only_events(group: _Exits, rest: _Exits, level: float) -> np.ndarray:
    """Mark the groups with too little censoring.

    A risk factor that leaves nobody to be censored must bring the events forward; a second outcome does not.
    """
    size, censored = group.at_risk[:, 0], group.censored.sum(1)
    ratio = group.events.sum(1) / (group.at_risk * rest.hazard).sum(1).clip(1e-9)
    # Under that hazard ratio and the censoring of the rest: the probability that one of the group is censored.
    spared = (1 - (ratio[:, None] * rest.hazard).clip(max=1)).cumprod(1)
    uncensored = (1 - rest.censored / (rest.at_risk - rest.events).clip(1)).cumprod(1)
    probability = (spared * -np.diff(uncensored, axis=1, prepend=1)).sum(1).clip(0, 1)
    too_few = (censored <= size * probability / 10) & (bdtr(censored, size, probability) < level)
    # Early entrants escape the censoring of the rest, and show it by being followed for longer than any of them.
    outlasts = (group.at_risk * (rest.at_risk == 0)).max(1) > 1
    return too_few & (probability >= 0.03) & (ratio >= 2) & ~outlasts


def _no_events(group: _Exits, rest: _Exits) -> np.ndarray:
    """Mark the groups with far fewer events than a tenth of the rest's hazard would give."""
    events, expected = group.events.sum(1), (group.at_risk * rest.hazard).sum(1)
    return (events <= expected / 100) & (events <= group.at_risk[:, 0] / 50) & (pdtr(events, expected / 10) < 1e-5)


def _no_early_events(group: _Exits, rest: _Exits) -> np.ndarray:
    """Mark the groups with a long wait for the first event, and then a short one for the next 19.

    The waits are counted in events of the rest. Under any constant hazard ratio they are alike, so protective factors
    pass however strong they are.
    """
    so_far = group.events.cumsum(1)
    counted = so_far[:, -1].clip(max=20)
    first_wait = (rest.events * (so_far == 0)).sum(1)
    whole_wait = (rest.events * (so_far - group.events < counted[:, None])).sum(1)
    share = first_wait / whole_wait.clip(1)
    expected = (group.at_risk * rest.hazard * (so_far == 0)).sum(1)
    # If the rest die out, the second wait is short whatever the group is, so the first must be very long.
    least = np.where((rest.at_risk * (so_far > 0)).max(1) < rest.at_risk[:, 0] / 2, 150, 30)
    probability = (1 - share).clip(0, 1) ** (counted - 1).clip(0)
    return (counted >= 5) & (first_wait >= 15) & (expected >= least) & (share >= 0.6) & (probability < 1e-7)


def _no_early_censoring(group: _Exits, rest: _Exits) -> np.ndarray:
    """Mark the majorities in which next to nobody dropped out early, and which also have fewer events.

    Late entrants are censored early too, but unlike those who drop out, none of their group is followed for long.
    """
    expected = (group.at_risk * rest.censored / rest.at_risk.clip(1)).cumsum(1)
    censored = group.censored.cumsum(1)
    spared = ((censored <= expected / 30) & (pdtr(censored, expected / 8) < 1e-5)).any(1)
    followed_as_long = (group.censored * (rest.at_risk > 0)).sum(1) > 0.8 * censored[:, -1]
    share = group.at_risk / (group.at_risk + rest.at_risk).clip(1)
    events = group.events + rest.events
    log_rank = (group.events - events * share).sum(1) / np.sqrt((events * share * (1 - share)).sum(1).clip(1e-9))
    return spared & followed_as_long & (share[:, 0] >= 0.5) & (log_rank < -3)
