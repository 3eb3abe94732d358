"""`SurvivalData`: the public class that checks the user's table and holds the resulting `Cohort`."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import Label
from torchtmle.data.notes import Notes
from torchtmle.data.treatment import as_intended
from torchtmle.errors import TorchTMLEWarning, suggests_keywords
from torchtmle.ingest.intake import read_cohort, with_earlier_follow_up
from torchtmle.ingest.intervals import IntervalColumns, Intervals
from torchtmle.ingest.roles import Request


class SurvivalData:
    """Right-censored survival data, checked and encoded: each subject's follow-up, treatment and covariates.

    The data may also have competing risks (several codes in `event`), left truncation (`entry`), time-varying
    covariates (`visits`), changes of treatment (`deviation`, `treatment_start`), and events that do not end follow-up
    (`nonfatal`, `recurrences`).

    Parameters
    ----------
    frame
        One row for each subject, in a pandas or polars frame. It is not changed.
    time, event, treatment
        The columns that hold follow-up time, status and arm. With lists of equally many time and event columns, the
        outcome is the first of those events, and each event column is a cause among competing risks.
    covariates
        The columns to adjust for. By default every other column, less those that cannot be baseline covariates.
    censored
        The status code for censoring, a list of codes, or None; "" is a blank. Every other code is a cause, and
        several causes are competing risks.
    reference
        The arm that the others are compared with. By default the first in sorted (or categorical) order.
    weights, clusters, folds
        The columns that hold sampling weights, cluster ids and the user's own fold labels; or those values.
        A weight is not a count: a row that stands for three subjects must be there three times.
    missing
        "impute" fills missing covariate values and adds an indicator; "error" refuses them.
    start, end, date_format
        Two columns of dates in place of `time`, which is then in days, and their `strptime` format if ambiguous.
    time_unit
        The unit's name, for tables and plots.
    strata
        The column within whose levels treatment was randomised, or a list of columns whose combinations are the
        strata. They remain covariates.
    settled
        The columns (or "rows", "propensity", "censoring", "precision") whose doubts you have found groundless.
    id
        The column that identifies a subject. It is no covariate, and may repeat only within a cluster.
    exclude, categorical
        Columns that are not covariates; columns whose numbers are codes, each a level of its own.
    causes
        Names mapped to a status code or a list of codes to pool, as in `{"death": [1, 2], "transplant": 3}`. A
        pool of recurrent and terminal codes is a composite count, and the terminal ones still end follow-up.
    drop_incomplete
        Whether rows without a time, status or arm are left out and counted, instead of refused.
    join
        A second frame with a row for each subject, whose columns are added by `id`.
    entry
        For left truncation (delayed entry): the column that says when each subject came under observation, on the
        scale of `time`; or a date, with `start`. A subject is at risk after it. Estimates are then averaged over the
        covariates of those who entered.
    landmark
        Estimates are conditional on no terminal event by this time, and subjects who had left by then are left out.
        Strategies over time are followed from time 0 all the same, and then conditioned on survival to this time.
    visits, visit_time
        Time-varying covariates, on which censoring or deviation may depend: a second frame with `id`, the column
        `visit_time` and whatever was measured then. A value holds until the next one, and those up to time 0 are
        baseline covariates. All its columns are used, unless `covariates` names some of them or `exclude` does. With
        `visit_time` and `id` alone, `frame` has a row for each visit, which repeats the subject's time and status.
    deviation
        The column that says when each subject left the baseline arm's strategy, and is empty for never. Follow-up
        ends there by artificial censoring, and estimates are per protocol: had everyone stayed on their arm.
    treatment_start
        In place of an arm: the column that says when each subject started treatment, and is empty for never. The arms
        are then 0 and 1, to be compared by strategies such as `Start`. A column named by `treatment` is replaced.
    recurrences, recurrence_time, recurrence_cause, recurrence_count
        Recurrent events, which do not end follow-up: a second frame with each one's `id`, its time or date, and perhaps
        its cause, and how many events the row stands for. `event` is then the status at the exit, such as death, or
        None if there is no terminal cause. Events before time 0 are not counted; their number is a baseline covariate.
    nonfatal
        The events that happen at most once and do not end follow-up, such as a relapse before death. They are some of
        the columns in a list of `event` columns, or causes in `recurrences`. With `id`, they may also be parameters of
        an ADTTE table, or status codes in a table that has a row for each event and one for the exit.
    planned_end, administrative
        For `Result.tipping_point`, two ways to tell administrative censoring from drop-out. The first is the column
        with the planned end of each subject's follow-up, or one time for all. The second has the codes in `censored`
        that mean that the study ended, or maps a column of reasons to such codes.

    Attributes
    ----------
    arms, causes
        The user's labels. Recurrent causes come last.
    reference
        The label of the reference arm.
    covariate_names
        The encoded columns, in the order in which learners receive them.
    notes
        Whatever was imputed, left out or assumed.
    doubts
        What may be wrong with the data, as sentences. While there is one, every estimate is flagged.

    Examples
    --------
    >>> import torchtmle as tt
    >>> frame = tt.load_dataset("pbc")
    >>> data = tt.SurvivalData(frame, covariates=["age", "sex"], causes={"death": 1, "transplant": 2})
    >>> data.arms, data.causes
    ([0, 1], ['death', 'transplant'])
    """

    @suggests_keywords
    def __init__(
        self,
        frame: pd.DataFrame,
        time: Hashable | list[Hashable] = "time",
        event: Hashable | list[Hashable] = "event",
        treatment: Hashable = "treatment",
        *,
        covariates: Sequence[Hashable] | None = None,
        censored: Any = 0,
        reference: Any = None,
        weights: Hashable | ArrayLike | None = None,
        clusters: Hashable | ArrayLike | None = None,
        folds: Hashable | ArrayLike | None = None,
        missing: str = "impute",
        start: Hashable | None = None,
        end: Hashable | list[Hashable] | None = None,
        date_format: str | None = None,
        time_unit: str | None = None,
        strata: Hashable | Sequence[Hashable] | None = None,
        settled: Hashable | Sequence[Hashable] | None = None,
        id: Hashable | None = None,
        exclude: Hashable | Sequence[Hashable] | None = None,
        categorical: Hashable | Sequence[Hashable] | None = None,
        causes: Mapping[Any, Any] | None = None,
        drop_incomplete: bool = False,
        join: pd.DataFrame | None = None,
        entry: Hashable | None = None,
        landmark: float | None = None,
        visits: pd.DataFrame | None = None,
        visit_time: Hashable | None = None,
        deviation: Hashable | None = None,
        planned_end: str | float | None = None,
        administrative: Any = None,
        treatment_start: Hashable | None = None,
        recurrences: pd.DataFrame | None = None,
        recurrence_time: Hashable | None = None,
        recurrence_cause: Hashable | None = None,
        recurrence_count: Hashable | None = None,
        nonfatal: Any = None,
    ) -> None:
        request = Request(**{name: given for name, given in locals().items() if name not in ("self", "frame")})
        self._cohort, cautions = read_cohort(frame, request)
        self._cohort = with_earlier_follow_up(self._cohort, frame, request)
        for caution in cautions + [str(doubt) for doubt in self._cohort.doubts if doubt.warns]:
            warnings.warn(caution, TorchTMLEWarning, stacklevel=3)

    @classmethod
    def from_intervals(
        cls,
        rows: pd.DataFrame,
        id: Hashable = "id",
        start: Hashable = "start",
        stop: Hashable = "stop",
        event: Hashable | list[Hashable] = "event",
        treatment: Hashable = "treatment",
        *,
        strategy: str = "per_protocol",
        recurrent: Any = None,
        first_event: bool = False,
        **options: Any,
    ) -> SurvivalData:
        """Read a counting-process table, which has a row for each subject and interval (start, stop].

        A subject's rows up to time 0 are the baseline, and a first start above 0 is a delayed entry (left truncation).
        Later rows are visits, which give the time-varying covariates, and the last has the status. A blank cell keeps
        the value before it, and rows that pad the table after the exit are ignored.

        Parameters
        ----------
        rows
            The table.
        id, treatment
            The columns that hold the subject, and the arm during the interval.
        start, stop
            Times, or dates, which count from each subject's first.
        event
            The status at the stop; or a list of columns, each of which is a cause.
        strategy
            What an arm's label means in `TMLE.fit`. With "per_protocol", the first change of treatment is a deviation,
            at which the subject is artificially censored; "initial" ignores changes (intention to treat). Strategies
            such as `Start` see every change either way.
        recurrent
            The status codes, or the event columns, that do not end follow-up. Any interval may end in one. A
            column that `recurrence_count` names too holds the number of events in each interval.
        first_event
            Whether to end each subject's follow-up at the first event, where a table goes on after it.
        **options
            Other arguments of `SurvivalData`, such as `covariates`, `deviation` or `join`. `nonfatal` is like
            `recurrent`, but only a subject's first such event counts.

        Returns
        -------
        SurvivalData
            The subjects with their histories.

        Examples
        --------
        >>> import torchtmle as tt
        >>> rows = tt.simulation.get_scenario("recurrent").sample(300)
        >>> data = tt.SurvivalData.from_intervals(rows, causes={"admission": 1, "death": 2}, recurrent=["admission"])
        >>> len(data), data.causes
        (300, ['death', 'admission'])
        """
        events = event if isinstance(event, list) else [event]
        columns = IntervalColumns(id=id, start=start, stop=stop, events=events, treatment=treatment)
        intervals = Intervals(rows, columns, options, strategy=strategy, recurrent=recurrent, first_event=first_event)
        with intervals.problems.noted():
            data = cls(intervals.subjects, **intervals.arguments)
        intervals.problems.refuse()
        return data

    @property
    def arms(self) -> list[Label]:
        return self._cohort.arms

    @property
    def causes(self) -> list[Label]:
        return self._cohort.causes

    @property
    def reference(self) -> Label:
        return self._cohort.reference

    @property
    def covariate_names(self) -> list[str]:
        return self._cohort.covariate_names

    @cached_property
    def notes(self) -> list[str]:
        return self._cohort.notes.texts()

    @property
    def doubts(self) -> list[str]:
        return [str(doubt) for doubt in self._cohort.doubts]

    def to_frame(self) -> pd.DataFrame:
        """Return the data as they are analysed.

        Returns
        -------
        pandas.DataFrame
            A row for each subject. `event` is 0 for censored, or else the cause's place in `causes`, from 1.
            `treatment` is the place in `arms`, from 0. With left truncation there is a column `entry`, and with
            deviations `deviated` marks those who were artificially censored at `time`. The encoded baseline covariates
            follow.

        Examples
        --------
        >>> import torchtmle as tt
        >>> list(tt.SurvivalData(tt.load_dataset("pbc"), covariates=["age", "sex"]).to_frame())
        ['time', 'event', 'treatment', 'age', 'sex=m']
        """
        cohort = self._cohort
        coded = pd.DataFrame({"time": cohort.time, "event": cohort.status, "treatment": cohort.arm})
        if cohort.enters_late:
            coded["entry"] = cohort.entry
        if cohort.deviated.any():
            coded["deviated"] = cohort.deviated
        return pd.concat([coded, pd.DataFrame(cohort.matrix, columns=cohort.covariate_names, copy=True)], axis=1)

    def counts(self) -> pd.DataFrame:
        """Count the subjects in each arm: in all, censored, with an event of each cause, and any who deviated first.

        Where treatment mostly starts after baseline, the counts are of all the follow-up, and `deviated` says how many
        of those subjects changed arm at some time.

        Returns
        -------
        pandas.DataFrame
            The numbers of subjects, by arm and status.

        Examples
        --------
        >>> import torchtmle as tt
        >>> tt.SurvivalData(tt.load_dataset("pbc")).counts().reset_index()
          arm  subjects  censored  event 1  event 2
        0   0       154        85       60        9
        1   1       158        83       65       10
        """
        cohort = self._cohort
        if not cohort.notes.texts("starts"):
            return cohort.counts()
        changed = np.bincount(cohort.as_given.arm[cohort.as_given.deviated], minlength=len(cohort.arms))
        return as_intended(cohort).counts().assign(deviated=changed)

    def __len__(self) -> int:
        return len(self._cohort)

    def __repr__(self) -> str:
        head = f"{len(self):,} subjects, {self._cohort.covariates.shape[1]} covariates; reference arm {self.reference}"
        doubts = [f"Check the data: {doubt}" for doubt in self.doubts]
        return "\n".join([*doubts, f"SurvivalData: {head}", shown_counts(self).to_string(), *self.notes])


def shown_counts(data: SurvivalData) -> pd.DataFrame:
    """Return the counts to print. Where treatment starts after baseline, a change of arm is no deviation yet."""
    starts_later = cohort_of(data).notes.texts("starts")
    return data.counts().rename(columns={"deviated": "changed arm"} if starts_later else {})


def cohort_of(data: SurvivalData) -> Cohort:
    """The `Cohort` that holds the arrays of `data`, which the rest of the package reads."""
    cohort = data._cohort  # noqa: SLF001 (the one way in, which keeps the record out of the public interface)
    if data.notes == cohort.notes.texts():
        return cohort
    # The user has edited the list of notes.
    return replace(cohort, notes=Notes.from_content(cohort.notes.to_content(), data.notes))


def data_of(cohort: Cohort) -> SurvivalData:
    """Wrap a `Cohort` that needs no checks, such as one from an archive, in a `SurvivalData`."""
    data = object.__new__(SurvivalData)
    data._cohort = cohort
    return data
