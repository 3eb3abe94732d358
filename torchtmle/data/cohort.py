"""`Cohort`: the checked and encoded subjects, as every layer reads them, and their stored form."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import find_column
from torchtmle.data.encoding import Column, Encoding
from torchtmle.data.history import History, latest_rows
from torchtmle.data.labels import Label
from torchtmle.data.notes import Doubt, Notes
from torchtmle.data.sampling import Sampling
from torchtmle.data.times import INSTANT

_FIELDS = (
    *("arms", "causes", "reference", "recurrent", "labels", "time_unit", "role_of", "covariates_named"),
    *("time", "status", "arm", "weight", "entry", "origin", "event_times", "completed", "covariates"),
    *("cluster", "fold", "stratum", "kept", "row_key", "landmark", "nonfatal", "is_thinned"),
)
_WIDER = ("with_early_deviations", "from_time_zero")


@dataclass(frozen=True, eq=False)
class Measured:
    """What an imputed cohort was before: its `covariates` with their gaps, their named `matrix`, and its digest."""

    covariates: pd.DataFrame
    matrix: np.ndarray
    names: list[str]
    fingerprint: str

    def take(self, rows: np.ndarray) -> Measured:
        return replace(self, covariates=self.covariates.iloc[rows].reset_index(drop=True), matrix=self.matrix[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort:
    """A plain record, whose arrays cannot be written to. `SurvivalData` makes it from the user's table.

    Attributes
    ----------
    time
        [subject]: the end of follow-up. A deviation from the baseline arm ends it, as censoring does.
    history
        The time-varying covariates, changes of arm and recurrent events.
    entry, origin
        [subject]: the time after which each is at risk (left truncation). No entry precedes `origin`, which is the
        landmark or 0.
    status
        [subject]: 0 for censored, j + 1 for an event of `causes[j]`.
    recurrent
        How many of the `causes`, the last ones, recur. Those are never a status.
    nonfatal
        Those of the recurrent causes that happen at most once.
    event_times
        [subject, cause], if each cause had columns of its own: when it happened, first or not; else infinity.
    completed
        [subject], if the user said why subjects were censored: whether follow-up lasted until its planned end.
    arm
        [subject]: a position in `arms`.
    weight
        [subject]: sampling weights of mean 1.
    cluster, fold, stratum
        [subject]: codes from 0, or None if the user gave no such column.
    kept
        [row of the user's table]: whether it became a subject.
    row_key
        [row of the user's table]: a digest of its label in the index. None in an archive that did not record it.
    ids
        [subject]: the values of the id column, or else the labels of the table's rows. Only an id column is stored.
    covariates, matrix
        The covariates as given, and [subject, column] as `encoding` turns them into numbers.
    measured
        If missing covariates were multiply imputed: the covariates as they were before.
    column_of
        The name of the user's column for each role, such as "time" or "treatment".
    role_of
        For each of the user's columns, its role or why it was left out.
    labels
        The data's own words for its columns and codes, from `read_labels`. Empty in an archive without them.
    notes
        Whatever was imputed, left out or assumed.
    covariates_named
        Whether the user listed the covariates; None in an archive that did not record it.
    doubts, settled
        The doubts that are open, and the columns and topics whose doubts the user has settled.
    hidden
        The covariates that `without` has made constant.
    with_early_deviations
        If subjects who deviated before their entry were left out: the cohort with them, for the intention to treat.
    from_time_zero, landmark
        With a landmark, and changes of arm or earlier drop-out that may follow a history: the cohort of all the
        follow-up, on which strategies are fitted. It has the `origin` 0, and in its `landmark` the time on whose
        survival its estimands are conditional.
    is_thinned
        Whether drop-out before the landmark may have followed visits or events, and so selected these subjects.
    is_as_treated
        Whether a subject's arm follows its switches. If not, it is the one at baseline throughout.
    strategies
        The names of the strategies, if the rows are clones of the subjects, one strategy after another.
    """

    time: np.ndarray
    status: np.ndarray
    arm: np.ndarray
    weight: np.ndarray
    cluster: np.ndarray | None
    fold: np.ndarray | None
    kept: np.ndarray
    covariates: pd.DataFrame
    encoding: Encoding
    matrix: np.ndarray
    arms: list[Label]
    causes: list[Label]
    reference: Label
    column_of: dict[str, str]
    time_unit: str | None
    notes: Notes
    entry: np.ndarray
    history: History
    origin: float = 0.0
    recurrent: int = 0
    nonfatal: list[Label] = field(default_factory=list)
    event_times: np.ndarray | None = None
    completed: np.ndarray | None = None
    stratum: np.ndarray | None = None
    row_key: np.ndarray | None = None
    ids: pd.Index | None = None
    role_of: dict[str, str] = field(default_factory=dict)
    labels: dict[str, Any] = field(default_factory=dict)
    covariates_named: bool | None = None
    doubts: tuple[Doubt, ...] = ()
    settled: tuple[str, ...] = ()
    hidden: tuple[str, ...] = ()
    measured: Measured | None = None
    with_early_deviations: Cohort | None = None
    from_time_zero: Cohort | None = None
    is_thinned: bool = False
    landmark: float = 0.0
    is_as_treated: bool = False
    strategies: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                frozen = value.view()
                frozen.flags.writeable = False
                object.__setattr__(self, name, frozen)

    def __len__(self) -> int:
        return len(self.time)

    def take(self, rows: np.ndarray) -> Cohort:
        """Return the cohort of the subjects `rows`, which may repeat, as if they had been the whole table."""
        names = ("time", "status", "arm", "cluster", "fold", "stratum", "entry", "matrix", "event_times", "completed")
        arrays = {name: getattr(self, name) for name in names}
        return replace(
            self,
            **{name: values[rows] for name, values in arrays.items() if values is not None},
            history=self.history.take(rows),
            weight=self.weight[rows] / self.weight[rows].mean(),
            covariates=self.covariates.iloc[rows].reset_index(drop=True),
            measured=self.measured and self.measured.take(rows),
            kept=np.ones(len(rows), dtype=bool),
            row_key=None,
            ids=None if self.ids is None else self.ids[rows],
        )

    @property
    def identifiers(self) -> pd.Index:
        """The `ids`; or, where an archive lacks them, each subject's position in the user's table, from 0."""
        return pd.Index(np.flatnonzero(self.kept), name="position") if self.ids is None else self.ids

    @property
    def covariate_names(self) -> list[str]:
        """The name of each column of `matrix`."""
        return [column.name for column in self.encoding.columns]

    @property
    def named_matrix(self) -> tuple[np.ndarray, list[str]]:
        """The `matrix` and its names before any imputation. Folds and bounds go by it, and so are alike in each."""
        return (self.measured.matrix, self.measured.names) if self.measured else (self.matrix, self.covariate_names)

    @property
    def covariates_used(self) -> list[str]:
        """The covariates that have a column in `matrix`. The others were constant or redundant."""
        return self.encoding.sources

    @property
    def deviated(self) -> np.ndarray:
        """Whether each subject was artificially censored at a deviation from the baseline arm."""
        return self.history.deviated

    @property
    def dropped_out(self) -> np.ndarray:
        """Whether each subject was censored for any reason other than a deviation."""
        return (self.status == 0) & ~self.deviated

    @property
    def as_given(self) -> Cohort:
        """The cohort including any subjects who were left out because they deviated before their entry."""
        return self.with_early_deviations or self

    @property
    def counted_from(self) -> float:
        """The time from which the estimates count events: the landmark, or else 0."""
        return max(self.origin, self.landmark)

    @cached_property
    def enters_late(self) -> bool:
        """Whether the data are left-truncated: somebody enters the risk set after the origin."""
        return bool((self.entry > self.origin).any())

    def has_entered(self, time: float | np.ndarray) -> np.ndarray:
        """Say whether each subject entered before `time`, or at the origin."""
        return (self.entry < time) | (self.entry == self.origin)

    def values_at(self, subject: np.ndarray, time: np.ndarray, names: Iterable[str]) -> pd.DataFrame:
        """Return the latest values of the covariates `names`, with a row for each `subject` and `time`."""
        history, columns = self.history, {}
        for name in names:
            if name in history.values.columns:
                columns[name] = history.values[name].array[history.latest(subject, time)]
            else:
                columns[name] = self.covariates[find_column(self.covariates, name, "a covariate")].array[subject]
        return pd.DataFrame(columns, index=range(len(subject)))

    @property
    def terminal(self) -> list[Label]:
        """The causes that end follow-up."""
        return self.causes[: len(self.causes) - self.recurrent]

    @property
    def has_repeated_events(self) -> bool:
        """Whether any cause can happen more than once, as a non-fatal one cannot."""
        return self.recurrent > len(self.nonfatal)

    @cached_property
    def recurrences(self) -> pd.DataFrame:
        """The recurrent events that happened while their subjects were at risk."""
        table = self.history.recurrences
        entry, time = self.entry[table["subject"]], table["time"]
        return table[((time > entry) | (entry == 0)) & (time <= self.time[table["subject"]])]

    def recurred_by(self, cause: int, subject: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Count each `subject`'s events of `causes[cause]` by each `time`, and give the time of the last, or -1.

        One at time 0 is an outcome, and no part of the baseline.
        """
        own = self.history.recurrences[self.history.recurrences["cause"] == cause]
        owner, when = np.append(np.arange(len(self)), own["subject"]), np.append(-np.ones(len(self)), own["time"])
        order = np.lexsort([when, owner])
        owner, when = owner[order], when[order]
        last = latest_rows(owner, when, subject, np.where(time > 0, time, -1))
        return last - np.searchsorted(owner, subject), when[last]

    def counts_at(self, subject: np.ndarray, time: np.ndarray) -> pd.DataFrame:
        """Count each `subject`'s events of every recurrent cause by each `time`."""
        recurrent = range(len(self.terminal), len(self.causes))
        counts = {f"count of {self.causes[cause]}": self.recurred_by(cause, subject, time)[0] for cause in recurrent}
        return pd.DataFrame(counts, index=range(len(subject)))

    def first_event(self, cause: int, after: float = 0.0) -> np.ndarray:
        """Return each subject's time of the first event of `causes[cause]`, or infinity. Any landmark comes `after`."""
        after, table = after * (1 + 2 * INSTANT) or -np.inf, self.recurrences
        first = np.where((self.status == cause + 1) & (self.time > after), self.time, np.inf)
        if cause >= len(self.terminal):
            table = table[(table["cause"] == cause) & (table["time"] > after)]
            np.minimum.at(first, table["subject"], table["time"])
        return first

    @cached_property
    def spells(self) -> pd.DataFrame:
        """The periods on one arm: the arm at baseline and every later one, with the columns of `History.switches`."""
        first = pd.DataFrame({"subject": np.arange(len(self)), "time": 0.0, "arm": self.arm})
        if not self.is_as_treated:
            return first
        return pd.concat([first, self.history.switches]).sort_values(["subject", "time"], ignore_index=True)

    def arm_at(self, subject: np.ndarray, time: np.ndarray, before: bool = False) -> np.ndarray:
        """Return each `subject`'s arm from each `time` on, or just `before` it. Before time 0 it is the first arm."""
        if not self.is_as_treated:
            return self.arm[subject]
        return self.spells["arm"].to_numpy()[self.spell_at(subject, time, before)]

    def spell_at(self, subject: np.ndarray, time: np.ndarray, before: bool = False) -> np.ndarray:
        """Find the row of `spells` that holds for each `subject` from each `time` on, or just `before` it."""
        owner, start = (self.spells[name].to_numpy() for name in ("subject", "time"))
        return latest_rows(owner, start, subject, np.nextafter(time, 0) if before else time)

    @cached_property
    def times_of_record(self) -> np.ndarray:
        """The distinct times of every visit, change of arm and exit."""
        return np.unique(np.concatenate([self.history.time, self.history.switches["time"], self.time]))

    @property
    def by_strategy(self) -> Cohort:
        """The cohort for tables by arm. If its rows are clones, the strategies take the place of the arms."""
        if not self.strategies:
            return self
        arm = np.repeat(np.arange(len(self.strategies)), len(self) // len(self.strategies))
        return replace(self, arm=arm, arms=list(self.strategies), reference=self.strategies[0], strategies=())

    def without(self, covariates: list[str]) -> Cohort:
        """Make some covariates constant. No learner can then use them, yet terms that name them keep a meaning."""
        return replace(self, matrix=self.encoding.blinded(self.matrix, covariates), hidden=tuple(covariates))

    @property
    def sampling(self) -> Sampling:
        """The weights and clusters of the subjects, each of whom counts once however many clones there are."""
        return Sampling(self.weight, self.cluster)[self.clones[0]]

    @property
    def clones(self) -> list[slice]:
        """The rows of each strategy's clone of the subjects. Without strategies, all rows are one such part."""
        size = len(self) // (len(self.strategies) or 1)
        return [slice(first, first + size) for first in range(0, len(self), size)]

    def per_subject(self, values: np.ndarray) -> np.ndarray:
        """Average `values` [row, ...] over each subject's clones."""
        return values.reshape(len(self.strategies), -1, *values.shape[1:]).mean(0) if self.strategies else values

    def endings(self) -> tuple[np.ndarray, list[str]]:
        """Return how each subject's follow-up ended, as a code, and the names of the codes."""
        names = ["censored", *(f"event {cause}" for cause in self.terminal)] + ["deviated"] * bool(self.deviated.any())
        return np.where(self.deviated, len(names) - 1, self.status), names

    def counts(self) -> pd.DataFrame:
        """Count the subjects in each arm: in all, censored, with an event of each cause, and any who deviated first.

        A recurrent cause has the number of its events.
        """
        endings, ends = self.endings()
        table = np.zeros((len(self.arms), len(ends)), dtype=int)
        np.add.at(table, (self.arm, endings), 1)
        arms = pd.Index([str(arm) for arm in self.arms], name="arm")
        counts = pd.DataFrame(np.column_stack([table.sum(1), table]), index=arms, columns=["subjects", *ends])
        for cause in range(len(self.terminal), len(self.causes)):
            subjects = self.recurrences["subject"][self.recurrences["cause"] == cause]
            counts[f"event {self.causes[cause]}"] = np.bincount(self.arm[subjects], minlength=len(self.arms))
        return counts

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the values that enter the analysis. An imputation has that of the data as they were measured."""
        if self.measured:
            return self.measured.fingerprint
        digest = hashlib.sha256(repr((self.arms, self.causes, self.covariate_names)).encode())
        for values in (
            self.time,
            self.status,
            self.arm,
            self.weight,
            self.matrix,
            self.cluster,
            self.stratum,
            self.entry if self.enters_late else None,
            self.history.recurrences.to_numpy() if self.recurrent else None,
        ):
            digest.update(b"" if values is None else np.ascontiguousarray(values).tobytes())
        if self.history.values.shape[1] or self.deviated.any():
            measured = pd.util.hash_pandas_object(self.history.values.assign(_at=self.history.time), index=False)
            digest.update(measured.to_numpy().tobytes() + self.history.subject.tobytes() + self.deviated.tobytes())
        return digest.hexdigest()[:16]

    @property
    def default_bound(self) -> float:
        """The default level of weight truncation, for the static regimes of this cohort."""
        return self.bound_for(1.0 if self.is_as_treated else np.bincount(self.arm, self.weight).min() / len(self))

    def bound_for(self, share: float) -> float:
        """Return the default level of weight truncation, for a regime that this `share` of subjects follows at first.

        It is 5 / (sqrt(n) log n), but at most a quarter of the share. Without that cap, every weight of a small sample
        or a small arm would be truncated, and its standard error would be too small.
        """
        return min(5 / (math.sqrt(self.sample_size) * math.log(self.sample_size)), share / 4)

    @cached_property
    def sample_size(self) -> int:
        """The n of the default weight truncation: the rows, counting copies of a row within its cluster once."""
        if self.strategies:
            return replace(self, strategies=()).take(np.arange(len(self) // len(self.strategies))).sample_size
        if self.cluster is None:
            return len(self)
        rows = np.column_stack([self.cluster, self.time, self.status, self.arm, self.named_matrix[0]])
        return len(pd.DataFrame(rows).drop_duplicates())


def cohort_to_content(cohort: Cohort) -> dict[str, Any]:
    content = {name: getattr(cohort, name) for name in _FIELDS} | cohort.notes.to_content()
    content |= {"doubts": [asdict(doubt) for doubt in cohort.doubts], "settled": cohort.settled}
    content |= {"strategies": cohort.strategies, "history": vars(cohort.history)}
    content |= {name: cohort_to_content(wider) for name in _WIDER if (wider := getattr(cohort, name)) is not None}
    if "id" in cohort.column_of and cohort.ids is not None:
        content["ids"] = cohort.ids.to_frame(index=False, name="id")
    content["measured"] = cohort.measured and vars(cohort.measured)
    return content | {"names": cohort.column_of, "encoding": asdict(cohort.encoding)}


def cohort_from_content(content: dict[str, Any]) -> Cohort:
    """The cohort as it was, without checking or encoding it anew by a later release's rules."""
    stored = content["encoding"]
    columns = tuple(Column(**column) for column in stored["columns"])
    encoding = Encoding(columns, stored["levels"], tuple(stored["incomplete"]))
    fields = {name: content[name] for name in _FIELDS}
    fields |= {name: cohort_from_content(content[name]) for name in _WIDER if name in content}
    return Cohort(
        **fields,
        notes=Notes.from_content(content),
        doubts=tuple(Doubt(**doubt) for doubt in content["doubts"]),
        settled=tuple(content["settled"]),
        strategies=tuple(content["strategies"]),
        history=History(**content["history"]),
        measured=content["measured"] and Measured(**content["measured"]),
        column_of=content["names"],
        ids=pd.Index(content["ids"]["id"], name=content["names"]["id"]) if "ids" in content else None,
        encoding=encoding,
        matrix=encoding.matrix(content["covariates"]),
    )
