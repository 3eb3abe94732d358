"""Weights on each subject's own clock, against a slow and plain integration."""

import numpy as np
import pytest
import torch

from torchtmle.data.history import Rows
from torchtmle.survival.censoring_path import CensoringPath, RateChanges
from torchtmle.survival.follow_up import FollowUp
from torchtmle.survival.grid import Grid

GRID = Grid(np.array([0.0, 1, 2, 2]), np.array([1.0, 2, 2, 4]), 4.0)
ENTRY, EXIT = np.array([0, 0.4, 0]), np.array([3.5, 2.0, 9.0])
# The subject, the time, the change in the rate, and the jump.
POINTS = [(0, 0.2, 3.0, 0), (0, 0.3, -3.0, 0), (0, 1.0, 0, 0.3), (0, 2.5, 0.5, 0.2), (1, 1.5, 1.0, 0), (2, 2.0, 0, 0.4)]
EVENTS = Rows(np.array([0, 0, 0, 1, 2]), np.array([0.2, 2.5, 3.5, 2.0, 2.0]))
RATE, AT_ATOM = 0.1, 0.25


def before(subject, time):
    """The cumulative hazard of censoring just before each time."""
    own = [point[1:] for point in POINTS if point[0] == subject]
    total = sum(change * (time - at).clip(0) + jump * (time > at) for at, change, jump in own)
    return total + RATE * time + AT_ATOM * (time > 2)


def between_visits(subject, start, end):
    own = [point[1:3] for point in POINTS if point[0] == subject]
    return RATE * (end - start) + sum(change * (max(end - at, 0) - max(start - at, 0)) for at, change in own)


def weighted(most):
    increments = [
        [between_visits(i, *cell) or AT_ATOM for cell in zip(GRID.start, GRID.end, strict=True)] for i in range(3)
    ]
    subject, time, change, jump = map(np.array, zip(*POINTS, strict=True))
    follow_up = FollowUp.between(GRID, ENTRY, EXIT, np.array([1, 1, 0]), torch.device("cpu"))
    path = CensoringPath(follow_up, torch.tensor(increments), Rows(subject, time), change, jump)
    limits = (torch.full((3, 4), np.log(x), dtype=torch.float64) for x in (2.0, most))
    return path.weighted(EVENTS, np.zeros(5, dtype=int), 1, *limits, step=0.0)


@pytest.mark.parametrize("most", [1e6, 4.0])
def test_events_and_exposure_are_weighed_by_the_hazard_just_before_them(most):
    found, exposure, events = weighted(most), np.zeros((3, 4)), np.zeros((3, 4))
    for subject, cell in np.ndindex(3, 4):
        time = GRID.start[cell] + GRID.width[cell] * (np.arange(20_000) + 0.5) / 20_000
        at_risk = (time > ENTRY[subject]) & (time <= EXIT[subject])
        exposure[subject, cell] = np.mean(np.minimum(2 * np.exp(before(subject, time)), most) * at_risk)
    for subject, time, cell in zip(EVENTS.subject, EVENTS.start, [0, 3, 3, 2, 2], strict=True):
        events[subject, cell] += min(2 * np.exp(before(subject, time)), most)
    np.testing.assert_allclose(found.exposure, exposure, rtol=1e-6)
    np.testing.assert_allclose(found.events[:, 0], events, rtol=1e-9)


def test_in_whole_days_a_days_censoring_counts_from_the_next_day():
    grid, rate = Grid(np.array([0.0]), np.array([10.0]), 10.0), 0.1
    follow_up = FollowUp.between(grid, np.zeros(1), np.array([7.0]), np.array([1]), torch.device("cpu"))
    nothing, zero = np.zeros(0), torch.zeros(1, 1, dtype=torch.float64)
    path = CensoringPath(follow_up, zero + 10 * rate, Rows(nothing.astype(int), nothing), nothing, nothing)
    found = path.weighted(Rows(np.array([0]), np.array([7.0])), np.array([0]), 1, zero, zero + 9, step=1.0)
    assert float(found.events) == pytest.approx(np.exp(6 * rate))
    assert float(found.exposure) == pytest.approx(np.exp(rate * np.arange(7)).sum() / 10, rel=1e-3)


def test_a_cell_that_is_cut_later_gives_each_part_what_accrued_in_it():
    changes = RateChanges(np.array([0, 0]), np.array([0.2, 0.3]), np.array([3.0, -3.0]))
    for time in (0.1, 0.25, 0.6):
        even = time * between_visits(0, 0, 1)
        assert even + changes.beyond_even(GRID, time, 1)[0] == pytest.approx(between_visits(0, 0, time))
