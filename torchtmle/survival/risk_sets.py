"""Risk sets: the counting-process rows (start, stop] that a hazard learner is fitted to, for each process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.folds import assign_folds, canonical_order, inverse_order
from torchtmle.data.history import Rows
from torchtmle.data.labels import label_index
from torchtmle.data.sampling import Sampling
from torchtmle.errors import check_number, suggests_keywords
from torchtmle.ingest.survival_data import SurvivalData, cohort_of
from torchtmle.survival.features import Layout, after_recurrences
from torchtmle.survival.follow_up import GOES_ON, FollowUp
from torchtmle.survival.grid import Grid
from torchtmle.survival.losses import LossTerms
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.spans import Spans
from torchtmle.survival.study_design import counts_from_entry, decisive_recurrences, time_step
from torchtmle.survival.timeline import Timeline
from torchtmle.survival.triggers import Clock, at_times, between, choose_clocks


@dataclass(frozen=True, eq=False)
class HazardSample:
    """Subjects at risk of one kind of event: one cause, or censoring.

    With visits, a subject has several rows, each at risk over its own span of time and with the values that held then.

    Attributes
    ----------
    features
        float64 [subject, feature]: an indicator for each arm but the first, then the encoded covariates.
    weights
        [subject] sampling weights, of mean 1 in the whole data.
    folds
        [subject] fold numbers, for a learner that tunes itself. They keep clusters whole.
    seed
        The seed for any random draw.
    layout
        What the features are: their `names`, the user's columns that are their `sources`, the labels of the `arms`,
        and `arm(features)`, each row's position among them.
    follow_up
        Where on its `grid` of cells each follow-up ends. Status 1 is this hazard's event.
    mass, own_hazard
        Optional. [cell]: each visit's baseline level, which learners take as an offset. [subject]: the fitted hazard
        in the cell of the event, from which `poisson` takes the waiting time at an atom.

    Examples
    --------
    >>> import torchtmle as tt
    >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
    >>> tuple(sample.features.shape), tuple(sample[:100].features.shape)
    ((312, 7), (100, 7))
    """

    features: Tensor
    weights: Tensor
    folds: Tensor
    seed: int
    layout: Layout
    follow_up: FollowUp
    mass: Tensor | None = None
    own_hazard: Tensor | None = None

    @classmethod
    @suggests_keywords
    def from_data(
        cls, data: SurvivalData, cause: Any, horizon: float, *, cells: int = 64, folds: int = 5, seed: int = 0
    ) -> HazardSample:
        """Make the sample of one hazard, to try a learner by itself.

        Parameters
        ----------
        data
            The subjects.
        cause
            The cause's label, or None for censoring.
        horizon
            The last time.
        cells, folds, seed
            As in `TMLE`.

        Returns
        -------
        HazardSample
            The rows at risk.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> int(sample.had_event.sum())
        85
        """
        check_number("horizon", horizon)
        cohort = cohort_of(data)
        timeline = Timeline.of(cohort, horizon)
        risk_sets = RiskSets(
            cohort=cohort,
            timeline=timeline,
            grid=Grid.of(cohort, np.append(timeline.starts[1:], horizon), cells),
            layout=Layout.over(timeline, cohort)[0],
            visit_times=timeline.visit_times,
            folds=assign_folds(cohort, folds, canonical_order(cohort), seed)[0],
            rank=np.arange(len(cohort)),
            seed=seed,
            device=torch.device("cpu"),
        )
        if cause is None:
            return risk_sets.between_visits("censoring", cohort.dropped_out).sample
        return risk_sets.events()[label_index(cause, cohort.causes, "cause")].sample

    def for_status(self, status: int) -> HazardSample:
        """Make the sample of one hazard from rows of every status: 0 for censoring, or j + 1 for the j-th cause."""
        follow_up = self.follow_up
        event = follow_up.status == status
        if status == 0:
            # Events come first at an atom, and censoring at a final atom hides nothing.
            final = follow_up.cell == len(follow_up.grid) - 1
            out = follow_up.at_atom & ((follow_up.status > 0) | final)
            follow_up, event = follow_up.without(out), event & ~out
        return replace(self, follow_up=replace(follow_up, status=event.long()))

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: slice | Tensor) -> HazardSample:
        if isinstance(rows, Tensor) and rows.dtype == torch.bool:
            # Once, and not for each of the tensors.
            rows = rows.nonzero()[:, 0]
        return replace(
            self,
            features=self.features[rows] if isinstance(rows, slice) else self.features.index_select(0, rows),
            weights=self.weights[rows],
            folds=self.folds[rows],
            follow_up=self.follow_up[rows],
            own_hazard=None if self.own_hazard is None else self.own_hazard[rows],
        )

    @property
    def names(self) -> list[str]:
        """The name of each feature.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> sample.names[:2]
        ['treatment', 'age']
        """
        return list(self.layout.names)

    @property
    def times(self) -> Tensor:
        """The midpoint of each cell, as a share of the horizon.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> bool(0 <= sample.times.min() < sample.times.max() <= 1)
        True
        """
        grid = self.follow_up.grid
        return self.weights.new_tensor((grid.start + grid.end) / 2 / (grid.horizon or 1.0))

    def events(self) -> Tensor:
        """Return the increments dN of the counting process.

        Returns
        -------
        torch.Tensor
            [subject, cell]: 1 in the cell of the subject's event.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> int(sample.events().sum())
        85
        """
        return self.follow_up.events(1)[:, 0]

    def exposure(self) -> Tensor:
        """Return the share of each cell that was spent at risk.

        The likelihood treats `events()` as Poisson, with a mean of the exposure times the hazard's increment.

        Returns
        -------
        torch.Tensor
            [subject, cell].

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> float(sample.exposure().max())
        1.0
        """
        return self.poisson.exposure()

    def loss(self, increments: Tensor) -> Tensor:
        """Return the negative log likelihood, which is differentiable.

        Parameters
        ----------
        increments
            [subject, cell]: the predicted increments of the cumulative hazard.

        Returns
        -------
        torch.Tensor
            [subject].

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> round(sample.loss(sample.pooled_hazard().expand(len(sample), -1)).mean().item(), 1)
        1.7
        """
        return LossTerms.of(increments, self.follow_up).loss()

    @property
    def had_event(self) -> Tensor:
        """Whether each subject's follow-up ends in this hazard's event.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> sample.had_event[:3].tolist()
        [True, False, True]
        """
        return self.follow_up.status == 1

    @cached_property
    def cell_events(self) -> Tensor:
        """The weighted number of events in each cell.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> round(sample.cell_events.sum().item())
        85
        """
        return self.follow_up.sum_at_exit(self.weights * self.had_event)

    def sum_at_risk(self, values: Tensor) -> Tensor:
        """Sum some values over each cell's risk set. It is `exposure().T @ values`, in linear time.

        Parameters
        ----------
        values
            [subject, ...].

        Returns
        -------
        torch.Tensor
            [cell, ...].

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> round(sample.sum_at_risk(sample.weights).max().item())
        312
        """
        return self.poisson.sum_at_risk(values)

    def expected_events(self, increments: Tensor) -> Tensor:
        """Return each subject's expected events under one hazard for all. It is `exposure() @ increments`.

        Parameters
        ----------
        increments
            [cell].

        Returns
        -------
        torch.Tensor
            [subject].

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> round(sample.expected_events(sample.pooled_hazard()).sum().item())
        85
        """
        return self.poisson.accumulate(increments)

    def pooled_hazard(self) -> Tensor:
        """Estimate the hazard without arm or covariates, on more pieces the more events there are.

        Returns
        -------
        torch.Tensor
            [cell]: the increments of the cumulative hazard.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> round(sample.pooled_hazard().sum().item(), 2)
        0.34
        """
        pieces = event_pieces(self, max(1, round(int(self.had_event.sum()) ** 0.5 / 2)))
        exposed = pieces.total(self.sum_at_risk(self.weights) * pieces.mass)
        return quotient(pieces.total(self.cell_events), exposed)[pieces.of_cell] * pieces.mass

    @cached_property
    def poisson(self) -> FollowUp:
        """The follow-up under which a Poisson fit stands in for the Bernoulli likelihood at atoms.

        One who has the event at an atom counts as exposed for the mean waiting time given an event, at the subject's
        `own_hazard` or else the pooled one. Where that is the fitted hazard, the two likelihoods have the same score.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> tuple(sample.poisson.share.shape)
        (312,)
        """
        follow_up, hazard = self.follow_up, self.own_hazard
        if hazard is None:
            pooled = quotient(self.cell_events, follow_up.sum_at_risk(self.weights)).clamp(1e-6, 1 - 1e-6)
            hazard = -torch.log1p(-pooled)[follow_up.cell]
        share = torch.where(self.had_event & follow_up.at_atom, waiting_time(hazard), follow_up.share)
        return replace(follow_up, share=share)


def waiting_time(hazard: Tensor) -> Tensor:
    """Return the mean share of a cell that passes before an event in it, under a constant `hazard`."""
    hazard = hazard.clamp_min(1e-6)
    return 1 / hazard - 1 / hazard.expm1()


def cell_mass(sample: HazardSample) -> Tensor:
    """Return each cell's length as a share of the horizon. An atom gets the length that would hold as many events."""
    if sample.mass is not None:
        return sample.mass
    grid = sample.follow_up.grid
    width = sample.weights.new_tensor(grid.width / (grid.horizon or 1.0))
    if not grid.is_atom.any():
        return width
    is_atom = torch.as_tensor(grid.is_atom, device=width.device)
    events, exposed = sample.cell_events, sample.sum_at_risk(sample.weights)
    # An atom with no event here keeps a sliver, since a held-out subject may have one there.
    sliver = quotient(0.01 * events.sum(), exposed.sum())
    pooled = torch.where(events > 0, quotient(events, exposed), sliver)
    if not (events.any() and (in_intervals := (exposed * width).sum()) > 0):
        return torch.where(is_atom, pooled, width)
    # So do the intervals, if every event is at an atom.
    between = events[~is_atom].sum()
    return torch.where(is_atom, pooled * in_intervals / (between if between > 0 else 0.01), width)


def event_pieces(sample: HazardSample, count: int | None) -> Pieces:
    """Group the cells into `count` pieces of time with about equal numbers of events."""
    return Pieces.with_events(sample.cell_events, count, cell_mass(sample))


@dataclass(frozen=True, eq=False)
class RiskSet:
    """The `rows` at risk of one process, and the `sample` that its learners see.

    `sample` and `sampling` hold the rows in the order `order`. A subject's rows are one unit of `sampling`. Each of the
    `rows` needs predictions from its start `until` a time, which may lie past the subject's exit.
    """

    rows: Rows
    until: np.ndarray
    order: np.ndarray
    sample: HazardSample
    sampling: Sampling

    @cached_property
    def place(self) -> Tensor:
        """The position in the sample of each of the `rows`."""
        return torch.as_tensor(inverse_order(self.order), device=self.sample.weights.device)

    @cached_property
    def spans(self) -> Spans | None:
        """The cells in which each row of the sample needs a prediction; None if every row needs all of them."""
        follow_up, start, until = self.sample.follow_up, self.rows.start[self.order], self.until[self.order]
        if not start.any() and np.isinf(until).all():
            return None
        grid, cell = follow_up.grid, follow_up.cell
        if (start == until).all():
            # Each row is a trial at one atom.
            return Spans(cell, torch.ones_like(cell))
        first = cell.new_tensor(grid.passed(start) * (start > grid.origin)).minimum(cell)
        last = cell.new_tensor(grid.locate(until.clip(max=grid.horizon))[0].clip(max=len(grid) - 1)).maximum(cell)
        return Spans(first, last - first + 1)

    def place_of(self, rows: Rows) -> Tensor:
        """Find the position in the sample of the row that holds at the start of each of some other `rows`."""
        return self.place[self.rows.latest(rows.subject, rows.start)]

    @property
    def subjects(self) -> np.ndarray:
        """The subject of each row of the sample."""
        return self.rows.subject[self.order]

    def for_status(self, status: int) -> RiskSet:
        return replace(self, sample=self.sample.for_status(status))


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskSets:
    """A maker of the risk sets of one cohort.

    Learners see the subjects sorted by `rank` [subject], whatever the user's order. `visit_times` are the atoms of the
    processes that jump only at visits. `clocks` has the second time scales by the name of their process. With
    `has_lags`, those that it lacks are chosen from this cohort, and added to it.
    """

    cohort: Cohort
    timeline: Timeline
    grid: Grid
    layout: Layout
    visit_times: np.ndarray
    folds: np.ndarray
    rank: np.ndarray
    seed: int
    device: torch.device
    has_lags: bool = True
    clocks: dict[str, tuple[Clock, ...]] = field(default_factory=dict)

    @cached_property
    def own_rows(self) -> Rows:
        """The rows of the models of censoring and treatment: one from each visit, recurrence and change of arm."""
        rows = self.timeline.visits
        if self.cohort.recurrent:
            rows = rows.union(after_recurrences(self.cohort, self.grid.horizon, updates=False))
        if not self.cohort.is_as_treated:
            return rows
        spells = self.cohort.spells[self.cohort.spells["time"] < self.grid.horizon]
        return rows.union(Rows.of(spells))

    @cached_property
    def time_step(self) -> float:
        """The unit to which times are rounded. It matters only for weights that follow each subject's own rows."""
        return time_step(self.cohort, self.grid.horizon) if self.own_rows.start.any() else 0.0

    @cached_property
    def decisive(self) -> Rows:
        """The recurrences that count as visits, because censoring or a change of arm tends to come at them."""
        if not self.cohort.recurrent:
            return self.timeline.visits[:0]
        return decisive_recurrences(self.cohort, self.grid.horizon)

    def by_occasion(self, is_chosen: np.ndarray) -> dict[str, np.ndarray]:
        """Divide the chosen visits into true ones and `decisive` recurrences, which get a model of their own."""
        is_recurrence = self.timeline.visits.among(self.decisive)
        return {
            "visits": np.flatnonzero(is_chosen & ~is_recurrence),
            "recurrences": np.flatnonzero(is_chosen & is_recurrence),
        }

    def events(self, rows: Rows | None = None) -> list[RiskSet]:
        """Return a risk set for each cause. By default it has a row for each subject and window.

        Each row keeps the history at its start, and ends at the subject's next row or with its window.
        """
        rows = self.timeline.windows if rows is None else rows
        until = np.minimum(rows.until(), self.timeline.end_of_window(rows.start))
        covariates, end = self.event_covariates(rows), self.timeline.end_of_window(rows.start)
        follow_up = FollowUp.between(self.grid, *self._at_risk(rows, until, self.cohort.status), self.device)
        every_cause = self._of_rows(rows, end, covariates, follow_up, self.event_layout)
        terminal = [every_cause.for_status(status) for status in range(1, len(self.cohort.terminal) + 1)]
        return terminal + [
            self._recurring(cause, rows, until, covariates) for cause in range(len(terminal), len(self.cohort.causes))
        ]

    def events_on_one_arm(self) -> list[RiskSet] | None:
        """Return the risk sets of `events` with a new row at each change of arm, or None if that adds no row."""
        changes = Rows.of(self.cohort.spells)
        rows = self.timeline.windows.union(changes[changes.start < self.grid.horizon])
        return self.events(rows) if len(rows) > len(self.timeline.windows) else None

    @cached_property
    def event_layout(self) -> Layout:
        """The features of the event models.

        They leave out a count that starts at a late entry, which would pool entrants with those who truly had no event.
        """
        return replace(self.layout, hides_counts=counts_from_entry(self.cohort))

    def event_covariates(self, rows: Rows) -> np.ndarray:
        """Return the history that the event models see at the start of each row: [row, column]."""
        return self._of_windows if rows is self.timeline.windows else self.event_layout.covariates(self.cohort, rows)

    @cached_property
    def _of_windows(self) -> np.ndarray:
        return self.event_layout.covariates(self.cohort, self.timeline.windows)

    def _recurring(self, cause: int, rows: Rows, until: np.ndarray, covariates: np.ndarray) -> RiskSet:
        """Cut the `rows` at each event of a recurrent `cause`. All parts of a row keep the history at its start."""
        cohort = self.cohort
        events = cohort.recurrences[cohort.recurrences["cause"] == cause]
        subject, time = events["subject"].to_numpy(), events["time"].to_numpy()
        parent, end = rows.latest(subject, np.nextafter(time, 0)), np.minimum(cohort.time[rows.subject], until)
        inside = (time <= end[parent]) & (time <= self.grid.horizon)
        parent, stop = np.append(parent[inside], np.arange(len(rows))), np.append(time[inside], end)
        order = np.lexsort([np.arange(len(stop)), stop, parent])
        parent, stop, is_first = parent[order], stop[order], np.diff(parent[order], prepend=-1) != 0
        start = np.where(is_first, np.maximum(rows.start, cohort.entry[rows.subject])[parent], np.roll(stop, 1))
        status = np.where(order < inside.sum(), 1, GOES_ON)
        parts = FollowUp.between(self.grid, np.minimum(start, stop), stop, status, self.device)
        # Each later part starts just where the one before it stops, also after an event at the origin.
        first = torch.as_tensor(is_first, device=self.device)
        follow_up = replace(
            parts,
            start_cell=torch.where(first, parts.start_cell, parts.cell.roll(1)),
            start_share=torch.where(first, parts.start_share, parts.share.roll(1)),
            recurs=True,
        )
        end = self.timeline.end_of_window(rows.start[parent])
        return self._of_rows(rows[parent], end, covariates[parent], follow_up, self.event_layout).for_status(1)

    def between_visits(self, name: str, censored: np.ndarray) -> RiskSet:
        """Return the risk set for one kind of censoring between visits, which `censored` [subject] marks."""
        cohort, at_visit = self.cohort, self.timeline.censored_at_visit(self.cohort)
        # Whatever comes first at one time counts as an event, which takes its subject out of the risk set.
        comes_first = (cohort.status > 0) | (cohort.deviated & ~at_visit & ~censored)
        status = np.where(comes_first, 1, np.where(censored & ~at_visit, 0, GOES_ON))
        return self._on_own_rows(name, lambda rows, until: (np.arange(len(rows)), *self._at_risk(rows, until, status)))

    def changes_between_visits(self, name: str, arm: int) -> RiskSet:
        """Return the risk set for a change to `arm` between visits: the rows that are spent on another arm."""
        cohort = self.cohort

        def follow(rows: Rows, until: np.ndarray) -> tuple[np.ndarray, ...]:
            chosen = np.flatnonzero(cohort.arm_at(rows.subject, rows.start) != arm)
            ends = Rows(rows.subject, np.minimum(until, cohort.time[rows.subject]))[chosen]
            changes = (cohort.arm_at(ends.subject, ends.start) == arm) & ~ends.among(self.timeline.visits)
            # An event comes first at one time, and takes its subject out of the risk set.
            has_event = (ends.start == cohort.time[ends.subject]) & (cohort.status[ends.subject] > 0)
            start = np.minimum(np.maximum(rows.start[chosen], cohort.entry[ends.subject]), ends.start)
            return chosen, start, ends.start, np.select([has_event, changes & (start < ends.start)], [1, 0], GOES_ON)

        return self._on_own_rows(name, follow)

    def _on_own_rows(self, name: str, follow: Callable[[Rows, np.ndarray], tuple[np.ndarray, ...]]) -> RiskSet:
        """Return the risk set of the process `name` between visits, cut at the bands of its second time scales.

        `follow(rows, until)` picks the rows that are at risk, and gives their start, stop and status, which is 0 for
        this process. A subject's last row is predicted to the end of the window, also past the exit, since the model
        variance asks what the weight would have been.
        """
        cohort, rows, last = self.cohort, self.own_rows, self.timeline.end_of_window(self.cohort.time)
        if self.has_lags and name not in self.clocks and rows.start.any():
            chosen, start, stop, status = follow(rows, self._open_until(rows))
            self.clocks[name] = self._clocks_between(rows[chosen], start, stop, status == 0)
        for clock in self.clocks.setdefault(name, ()):
            cuts = clock.cuts(cohort)
            rows = rows.union(cuts[cuts.start < last[cuts.subject].clip(max=self.grid.horizon)])
        if cohort.recurrent and not self.clocks[name]:
            rows = rows.union(after_recurrences(cohort, self.grid.horizon))
        until, layout = self._open_until(rows), self.layout.with_clocks(self.clocks[name])
        chosen, start, stop, status = follow(rows, until)
        follow_up = FollowUp.between(self.grid, start, stop, status, self.device)
        if self.time_step:
            # In whole days, one who leaves was at risk for about half of the last day, and one with an event for none.
            share_of_step = torch.where(follow_up.status == 0, 0.5, 1.0) * (follow_up.status != GOES_ON)
            follow_up = follow_up.ending_earlier(share_of_step.double() * self.time_step)
        covariates, until = layout.covariates(cohort, rows, self.timeline.visits), np.minimum(until, last[rows.subject])
        return self._of_rows(rows[chosen], until[chosen], covariates[chosen], follow_up, layout).for_status(0)

    def _open_until(self, rows: Rows) -> np.ndarray:
        """Return the time up to which each row is at risk between visits. A `decisive` recurrence's instant is not."""
        is_instant = rows.among(Rows(self.decisive.subject, np.nextafter(self.decisive.start, 0)))
        return np.where(is_instant, rows.start, rows.until())

    def _clocks_between(self, rows: Rows, start: np.ndarray, stop: np.ndarray, ends: np.ndarray) -> tuple[Clock, ...]:
        """Choose the second time scales of a process that `ends` some of the `rows`, at risk on (start, stop]."""
        weight, horizon = self.cohort.weight[rows.subject], self.grid.horizon
        events = weight * (ends & (stop < horizon))
        return choose_clocks(self.cohort, rows, stop, events, between(self.grid, start, stop, weight, events), horizon)

    def bernoulli_trials(self, name: str, rows: Rows, chosen: np.ndarray, happens: np.ndarray) -> RiskSet:
        """Return a risk set in which each `chosen` row is one Bernoulli trial of whether the process `name` `happens`.

        The trial is at the next of the `visit_times`, and has the arm from just before the row. It counts if it follows
        the subject's entry.
        """
        cohort, moments, atoms = self.cohort, rows[chosen], self.visit_times
        cell = np.searchsorted(atoms, moments.start).clip(max=len(atoms) - 1)
        is_observed = cohort.entry[moments.subject] < moments.start
        stop, grid = atoms[cell], Grid(atoms, atoms, float(atoms[-1]))
        start, happens = np.where(is_observed, np.nextafter(stop, 0), stop), happens & is_observed
        follow_up = FollowUp.between(grid, start, stop, happens.astype(np.int64), self.device)
        if self.has_lags and name not in self.clocks:
            weight = cohort.weight[moments.subject] * is_observed
            expected = at_times(moments.start, cell, weight, weight * happens)
            self.clocks[name] = choose_clocks(
                cohort, moments, moments.start, weight * happens, expected, self.grid.horizon, before=True
            )
        layout = self.layout.with_clocks(self.clocks.setdefault(name, ()))
        covariates = layout.covariates(cohort, rows)[chosen]
        return self._of_rows(moments, moments.start, covariates, follow_up, layout, before=True)

    def subjects(self) -> RiskSet:
        """Return a row for each subject, with the baseline covariates alone."""
        cohort = self.cohort
        return self._at_baseline(FollowUp.between(self.grid, cohort.entry, cohort.time, cohort.status, self.device))

    def entry(self) -> RiskSet:
        """Return the risk set for the time of entry, an event that all subjects have. Time counts from the origin."""
        cohort, waited = self.cohort, self.cohort.entry - self.grid.origin
        last = min(waited.max(), self.grid.horizon - self.grid.origin)
        grid = Grid.from_times(waited, cohort.weight, [last], max(len(self.grid), 64))
        follow_up = FollowUp.between(grid, np.zeros_like(waited), waited, np.ones_like(cohort.status), self.device)
        return self._at_baseline(follow_up).for_status(1)

    def _at_risk(self, rows: Rows, until: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Follow each row from its start or the entry, `until` [row] a time or the exit with its `status` [subject].

        Returns the start, stop and status of each row.
        """
        exits = self.cohort.time[rows.subject]
        ends_here = (exits <= until) & ((exits > rows.start) | (rows.start == 0))
        stop = np.minimum(exits, until)
        start = np.minimum(np.maximum(rows.start, self.cohort.entry[rows.subject]), stop)
        return start, stop, np.where(ends_here, status[rows.subject], GOES_ON)

    def _at_baseline(self, follow_up: FollowUp) -> RiskSet:
        cohort = self.cohort
        rows, until = Rows.at_baseline(len(cohort)), np.full(len(cohort), np.inf)
        return self._of_rows(rows, until, cohort.matrix, follow_up, Layout.of(cohort))

    def _of_rows(
        self,
        rows: Rows,
        until: np.ndarray,
        covariates: np.ndarray,
        follow_up: FollowUp,
        layout: Layout,
        before: bool = False,
    ) -> RiskSet:
        """Make the risk set of the `rows`, with the arm from each one's start on, or the one just `before`."""
        cohort, order = self.cohort, np.argsort(self.rank[rows.subject], kind="stable")
        subject, tensor = rows.subject[order], partial(torch.as_tensor, device=self.device)
        sample = HazardSample(
            features=layout.features(
                tensor(cohort.arm_at(subject, rows.start[order], before)), tensor(covariates[order])
            ),
            weights=tensor(cohort.weight[subject]),
            folds=tensor(self.folds[subject]),
            seed=self.seed,
            layout=layout,
            follow_up=follow_up[tensor(order)],
        )
        unit = subject if cohort.cluster is None else cohort.cluster[subject]
        return RiskSet(rows, until, order, sample, Sampling(cohort.weight[subject], unit))
