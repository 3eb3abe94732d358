"""The features that hazard learners see: arm indicators, baseline covariates, and then the time-varying history."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.data.encoding import Encoding, encode, redundant_columns
from torchtmle.data.history import Rows, changes
from torchtmle.data.labels import Label
from torchtmle.data.notes import Note
from torchtmle.survival.study_design import recurrence_rows
from torchtmle.survival.timeline import Timeline
from torchtmle.survival.triggers import Clock

_NOTHING = Encoding((), {}, ())
# Shares of the longest follow-up.
_SOON_AFTER = (1 / 64, 1 / 16, 1 / 4)


@dataclass(frozen=True)
class Layout:
    """The features of a hazard model, and how to compute them for any rows.

    Attributes
    ----------
    names, sources
        The name of each feature, and the user's column that it comes from.
    arms
        The labels of the arms. Each but the first has an indicator.
    encoding, latest
        The encodings of the baseline covariates, and of the latest values of the time-varying ones.
    lags, course, counts
        Which columns are kept of the lagged values, the treatment history and the recurrences so far. The others are
        linear functions of these.
    hides_counts
        Whether the recurrences so far are all set to 0.
    clocks
        The second time scales of a model of censoring or treatment. Their indicators are the last features.
    """

    names: tuple[str, ...]
    sources: tuple[str, ...]
    arms: tuple[Label, ...]
    encoding: Encoding
    latest: Encoding
    lags: tuple[int, ...] = ()
    course: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()
    hides_counts: bool = False
    clocks: tuple[Clock, ...] = ()

    @classmethod
    def of(cls, cohort: Cohort, latest: Encoding = _NOTHING) -> Layout:
        """Lay out the arm and the covariates. A time-varying one has its latest value, and "<name> at baseline"."""
        treatment = cohort.column_of["treatment"]
        indicators = [treatment] if cohort.arms == [0, 1] else [f"{treatment}={arm}" for arm in cohort.arms[1:]]
        columns = [
            replace(column, source=f"{column.source} at baseline") if column.source in latest.sources else column
            for column in cohort.encoding.columns
        ]
        columns += latest.columns
        names = (*indicators, *(column.name for column in columns))
        sources = (*[treatment] * len(indicators), *(column.source for column in columns))
        return cls(names, sources, tuple(cohort.arms), cohort.encoding, latest)

    @classmethod
    def over(cls, timeline: Timeline, cohort: Cohort, lags: bool = True) -> tuple[Layout, list[Note]]:
        """Lay out the history over the `timeline`, and return any notes. No value after the horizon has a say."""
        recorded = Rows(cohort.history.subject, cohort.history.time)
        visits = timeline.visits.union(recorded[recorded.start < cohort.origin])
        values = cohort.values_at(visits.subject, visits.start, cohort.history.values.columns)
        latest, _, notes = encode(values.loc[:, changes(visits.subject, values).any(0)])
        layout = cls.of(cohort, latest)
        if lags and latest.columns:
            layout = layout.with_lags(cohort, timeline.visits.union(timeline.windows))
        if cohort.is_as_treated:
            layout = layout.with_course(cohort, timeline.visits.union(timeline.windows))
        if cohort.recurrent:
            layout = layout.with_counts(cohort, timeline.windows.union(after_recurrences(cohort, np.inf)))
        return layout, [Note(f"Over the visits: {note.text}", note.kind) for note in notes]

    def with_lags(self, cohort: Cohort, rows: Rows) -> Layout:
        """Add the lagged values that, over the `rows`, are no linear function of the first and latest values."""
        names, latest = _lag_names(self.latest), _latest(self.latest, cohort, rows)
        is_first = [column.source in self.latest.sources for column in self.encoding.columns]
        known = [rows.start > 0, cohort.matrix[:, np.array(is_first, dtype=bool)][rows.subject], latest]
        redundant = redundant_columns(np.column_stack([*known, _lags(self.latest, cohort, rows, latest)]))
        kept = [
            place for place, out in enumerate(redundant[-len(names) :]) if not out and names[place] not in self.names
        ]
        added = tuple(names[place] for place in kept)
        return replace(self, names=self.names + added, sources=self.sources + added, lags=tuple(kept))

    def with_course(self, cohort: Cohort, rows: Rows) -> Layout:
        """Add the treatment history, less what the current arm and the time say as well."""
        current = cohort.arm_at(rows.subject, rows.start)[:, None] == np.arange(1, len(self.arms))
        names = [f"{kind} {name}" for kind in ("previous", "time on") for name in self.names[: self.indicators]]
        names.append(f"time since {cohort.column_of['treatment']} changed")
        redundant = redundant_columns(np.column_stack([current, rows.start, _course(cohort, rows)]))[-len(names) :]
        added = tuple(name for name, out in zip(names, redundant, strict=True) if not out)
        return replace(
            self,
            names=self.names + added,
            sources=self.sources + added,
            course=tuple(np.flatnonzero(~redundant).tolist()),
        )

    def with_counts(self, cohort: Cohort, rows: Rows) -> Layout:
        """Add the recurrences so far. Where nobody has two, their count says all that its other forms would."""
        causes = cohort.causes[len(cohort.terminal) :]
        names = [f"{kind} {cause}" for cause in causes for kind in ("count of", "log count of", "any", "time since")]
        kept = np.flatnonzero(~redundant_columns(recurrences_so_far(cohort, rows))).tolist()
        added = tuple(names[place] for place in kept)
        return replace(self, names=self.names + added, sources=self.sources + added, counts=tuple(kept))

    def with_clocks(self, clocks: tuple[Clock, ...]) -> Layout:
        """Add an indicator for each band of the `clocks`."""
        names = tuple(name for clock in clocks for name in clock.names)
        sources = tuple(f"lag after {clock.trigger}" for clock in clocks for _ in clock.edges)
        return replace(self, names=self.names + names, sources=self.sources + sources, clocks=clocks)

    def covariates(self, cohort: Cohort, rows: Rows, visits: Rows | None = None) -> np.ndarray:
        """Return the baseline covariates and the history at the start of each row: [row, column].

        A covariate's change is that since the row before. With `visits`, it is the change at the latest of those.
        """
        latest = _latest(self.latest, cohort, rows)
        lags = _lags(self.latest, cohort, rows, latest, visits)[:, self.lags] if self.lags else latest[:, :0]
        course = _course(cohort, rows)[:, self.course] if self.course else latest[:, :0]
        counts = (
            recurrences_so_far(cohort, rows)[:, self.counts] * (not self.hides_counts) if self.counts else latest[:, :0]
        )
        latest = self.latest.blinded(latest, cohort.hidden)
        bands = [clock.indicators(cohort, rows) for clock in self.clocks]
        return np.hstack([cohort.matrix[rows.subject], latest, lags, course, counts, *bands])

    def at_baseline(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the `covariates` of new subjects at time 0, when nothing has changed yet: [subject, column]."""
        latest = self.latest.matrix(frame)
        lags = np.hstack([latest, np.zeros((len(frame), latest.shape[1] + len(self.latest.sources)))])
        return np.hstack(
            [self.encoding.matrix(frame), latest, lags[:, list(self.lags)], np.zeros((len(frame), len(self.counts)))]
        )

    @property
    def indicators(self) -> int:
        """The number of leading features that indicate the arm."""
        return len(self.arms) - 1

    def features(self, arm: Tensor | int, covariates: Tensor) -> Tensor:
        """Put the indicators of an `arm`, one for all or one for each row, before the `covariates`."""
        arms = torch.as_tensor(arm, device=covariates.device).expand(len(covariates))
        indicators = arms[:, None] == torch.arange(1, len(self.arms), device=covariates.device)
        return torch.cat([indicators.to(covariates.dtype), covariates], 1)

    def arm(self, features: Tensor) -> Tensor:
        """Return each row's arm, as a position in `arms`."""
        return (features[:, : self.indicators] * torch.arange(1, len(self.arms), device=features.device)).sum(1).long()

    def frame(self, features: Tensor) -> pd.DataFrame:
        return pd.DataFrame(features.cpu().numpy(), columns=list(self.names))

    def labels(self, features: Tensor) -> np.ndarray:
        """Return each row's arm, as the user's label."""
        return pd.Series(self.arms).to_numpy()[self.arm(features).cpu().numpy()]


def _latest(encoding: Encoding, cohort: Cohort, rows: Rows) -> np.ndarray:
    return encoding.matrix(cohort.values_at(rows.subject, rows.start, encoding.sources))


def _course(cohort: Cohort, rows: Rows) -> np.ndarray:
    """Return the treatment history of each row: the previous arm, the time on each arm, and that since a change.

    None of them knows of a change at the row's start, so they hold whichever arm a strategy gives then.
    """
    start, arm = cohort.spells["time"].to_numpy(), cohort.spells["arm"].to_numpy()
    has_arm = arm[:, None] == np.arange(1, len(cohort.arms))
    spell = cohort.spell_at(rows.subject, rows.start, before=True)
    lasted = has_arm * np.diff(start, append=0).clip(0)[:, None] * (np.roll(start, -1) > 0)[:, None]
    earlier = pd.DataFrame(lasted).groupby(cohort.spells["subject"]).cumsum().to_numpy() - lasted
    since = (rows.start - start[spell])[:, None]
    previous = has_arm[spell] * (rows.start > 0)[:, None]
    return np.hstack([previous, earlier[spell] + has_arm[spell] * since, since * (start[spell] > 0)[:, None]])


def after_recurrences(cohort: Cohort, horizon: float, updates: bool = True) -> Rows:
    """Return the rows that follow each recurrence before the `horizon`, for the models of censoring.

    The first starts an instant early, so that it holds any censoring at that very time. A row keeps the time since the
    last event that it starts with, so with `updates` a few more rows follow to bring that up to date.
    """
    events = recurrence_rows(cohort)
    events = events[(events.start > 0) & (events.start < horizon) & (events.start <= cohort.time[events.subject])]
    later = events.start[:, None] + np.array(_SOON_AFTER if updates else []) * cohort.time.max()
    end = np.minimum(events.until(), cohort.time[events.subject])
    event, step = np.nonzero(later < end.clip(max=horizon)[:, None])
    return Rows(events.subject, np.nextafter(events.start, 0)).union(Rows(events.subject[event], later[event, step]))


def recurrences_so_far(cohort: Cohort, rows: Rows) -> np.ndarray:
    """Return four features for each recurrent cause: its count N, log(1 + N), N > 0, and the time since the last."""
    # The row of an event starts an instant before it.
    columns, instant_later = [], np.where(rows.start > 0, np.nextafter(rows.start, np.inf), 0)
    for cause in range(len(cohort.terminal), len(cohort.causes)):
        count, last = cohort.recurred_by(cause, rows.subject, instant_later)
        columns += [count, np.log1p(count), count > 0, (rows.start - np.nextafter(last, -1)) * (count > 0)]
    return np.column_stack(columns)


def _lag_names(encoding: Encoding) -> list[str]:
    names = [f"{kind} {column.name}" for kind in ("previous", "change in") for column in encoding.columns]
    return names + [f"time since {source} changed" for source in encoding.sources]


def _lags(encoding: Encoding, cohort: Cohort, rows: Rows, latest: np.ndarray, visits: Rows | None = None) -> np.ndarray:
    """Return each covariate's value before its last change, its change since the row before, and the time since.

    A value that has never changed is its own previous one, and has 0 for the others.
    """
    before, since = {}, []
    for source in encoding.sources:
        changed_at = cohort.history.changed_at(rows.subject, rows.start, source)
        before[source] = cohort.values_at(rows.subject, np.nextafter(changed_at, 0), [source])[source]
        since.append((rows.start - changed_at) * (changed_at > 0))
    change = np.diff(latest, axis=0, prepend=latest[:1]) * (rows.start > 0)[:, None]
    if visits is not None and len(rows) > len(visits):
        change = change[np.maximum.accumulate(np.arange(len(rows)) * rows.among(visits))]
    sources = [*(column.source for column in encoding.columns * 2), *encoding.sources]
    lags = np.column_stack([encoding.matrix(pd.DataFrame(before)), change, *since])
    return lags * ~np.isin(sources, cohort.hidden)
