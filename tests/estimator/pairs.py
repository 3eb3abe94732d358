"""A slow and plain win ratio and time in favour, which compare every pair of subjects one at a time."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Patient:
    arm: int
    exit: float
    died: bool
    events: list[list[float]]  # The times of each tier's events, with the worst tier first.

    def rank(self, horizon):
        """A tuple for each tier, in which larger is better."""
        if self.died and self.exit <= horizon:
            return [(0, self.exit)] + [()] * len(self.events)
        seen = [[time for time in times if time <= horizon] for times in self.events]
        return [(1, 0)] + [(-len(times), max(times, default=0)) for times in seen]

    def state(self, time):
        """The worst tier so far, counted from the mildest as 1, and its count. Death is the highest."""
        if self.died and self.exit <= time:
            return len(self.events) + 1, 1
        counts = [sum(one <= time for one in times) for times in self.events]
        return next(((len(counts) - tier, count) for tier, count in enumerate(counts) if count), (0, 0))


def patients(rows, id, stop, status, arm, tiers, death):
    return [
        Patient(
            own[arm].iloc[0],
            own[stop].max(),
            (own[status] == death).any(),
            [list(own.loc[own[status] == tier, stop]) for tier in tiers],
        )
        for _, own in rows.groupby(id)
    ]


def censoring_weights(arm, horizon):
    """One over the Kaplan-Meier probability of being uncensored, for those whose outcome is known at the horizon."""
    exits, died, weights = np.array([one.exit for one in arm]), np.array([one.died for one in arm]), []
    for one in arm:
        staying = 1.0
        for time in np.unique(exits[~died & (exits < min(one.exit, horizon))]):
            leave = np.sum(~died & (exits == time))
            staying *= 1 - leave / (np.sum(exits > time) + leave)
        weights.append((one.died or one.exit >= horizon) / staying)
    return np.array(weights) / len(arm)


def wins_and_losses(everyone, horizon):
    """The shares of pairs that arm 1 wins and loses in each tier: [wins or losses, tier]."""
    treated, controls = ([one for one in everyone if one.arm == arm] for arm in (1, 0))
    weighted = [
        [(one.rank(horizon), w) for one, w in zip(arm, censoring_weights(arm, horizon), strict=True) if w]
        for arm in (treated, controls)
    ]
    found = np.zeros((2, len(everyone[0].events) + 1))
    for own, own_weight in weighted[0]:
        for other, other_weight in weighted[1]:
            tier = next((k for k in range(len(own)) if own[k] != other[k]), None)
            if tier is not None:
                found[int(own[tier] < other[tier]), tier] += own_weight * other_weight
    return found


def _below(arm, state, times):
    """The Kaplan-Meier probability, just after each of the `times`, of still being in a better state than `state`."""
    moments = [sorted([one.exit, *(time for tier in one.events for time in tier)]) for one in arm]
    reached = np.array(
        [next((t for t in own if one.state(t) >= state), np.inf) for one, own in zip(arm, moments, strict=True)]
    )
    until = np.minimum(reached, [one.exit for one in arm])
    return np.cumprod([1 - np.sum(reached == time) / max(np.sum(until >= time), 1) for time in times])


def time_in_favour(everyone, horizon):
    """Mao's estimator for each tier, with death first."""
    moments = [time for one in everyone for time in [one.exit, *(time for tier in one.events for time in tier)]]
    times = np.unique([0, *(time for time in moments if time < horizon)])
    states = sorted(
        {one.state(time) for one in everyone for tier in [[one.exit], *one.events] for time in tier} - {(0, 0)}
    )
    below = [
        [*(_below([one for one in everyone if one.arm == arm], state, times) for state in states), np.ones(len(times))]
        for arm in (0, 1)
    ]
    found = np.zeros(len(everyone[0].events) + 1)
    for k, (tier, _) in enumerate(states):
        found[-tier] += (below[1][k] * below[0][k + 1] - below[0][k] * below[1][k + 1]) @ np.diff([*times, horizon])
    return found
