"""Counting-process rows, turned into a table of subjects and a table of visits."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.columns import (
    Problems,
    as_list,
    find_column,
    find_columns,
    is_blank,
    named_columns,
    numbered,
    read_codes,
    refuse_rows,
    row_keys,
)
from torchtmle.data.labels import factorize, matching_codes, respelt_ids
from torchtmle.data.notes import Notes
from torchtmle.data.times import without_rounding
from torchtmle.errors import ConfigError, DataError, check_choice, check_flag
from torchtmle.ingest.dates import Calendar, follow_up_days, looks_like_dates
from torchtmle.ingest.long_table import LongTable, measured_columns, with_deviations
from torchtmle.ingest.outcomes import has_event, read_dates, read_time, refuse_unknown, unknown_doubts, unknown_statuses
from torchtmle.ingest.recurrences import CAUSE, TIME, RecurrentRows
from torchtmle.ingest.roles import DESIGN, attach_design
from torchtmle.ingest.tables import as_frame
from torchtmle.ingest.visits import owners

_SET_HERE = ("time", "end", "entry", "treatment_start")


@dataclass(frozen=True, kw_only=True)
class IntervalColumns:
    """The arguments of `SurvivalData.from_intervals` that name columns."""

    id: Hashable
    start: Hashable
    stop: Hashable
    events: list[Hashable]
    treatment: Hashable

    def found_in(self, rows: pd.DataFrame) -> IntervalColumns:
        problems, found = Problems(), dict[str, Any]()
        for role, name in vars(self).items():
            with problems.noted():
                found[role] = find_columns(rows, name, "event") if role == "events" else find_column(rows, name, role)
        problems.refuse()
        return IntervalColumns(**found)


class Intervals:
    """One table, read step by step. `subjects` and `arguments` are then those of `SurvivalData`.

    What is wrong with the intervals but leaves the subjects readable is kept in `problems`.
    """

    def __init__(
        self,
        given: Any,
        names: IntervalColumns,
        options: dict[str, Any],
        strategy: str,
        recurrent: Any,
        first_event: bool,
    ) -> None:
        check_flag("first_event", first_event)
        if as_list(recurrent) and (first_event or options.get("recurrences") is not None):
            raise ConfigError("recurrent counts the events of the intervals. It excludes first_event and recurrences.")
        check_choice("strategy", strategy, ["per_protocol", "initial"])
        check_flag("drop_incomplete", options.get("drop_incomplete", False))
        if clashing := [name for name in _SET_HERE if name in options]:
            raise ConfigError(f"from_intervals reads {clashing[0]} off the intervals, so it cannot be given.")
        rows = as_frame(given, "frame")
        attributes, rows.attrs, keys = dict(rows.attrs), {}, row_keys(rows.index)
        rows = numbered(rows)
        self.arguments, self.problems, self._names = dict(options), Problems(), names.found_in(rows)
        rows[self._names.id] = respelt_ids(rows[self._names.id], rows[self._names.start])
        self._notes, self._doubts = Notes.from_content(attributes), list(attributes.get("doubts", []))
        self._value_labels, self._censored = attributes.get("value_labels", {}), options.get("censored", 0)
        design = attach_design(rows, {role: options.get(role) for role in DESIGN}, keys)
        self._design = {role: find_column(rows, name, role) for role, name in design.items()}
        self.arguments |= self._design

        self._recurrent, self._first_event, self._all_events = recurrent, first_event, self._names.events
        self._other_event_at: dict[Hashable, float] = {}
        self._table, self._stop = self._sorted(self._complete(rows))
        self._refuse_broken()
        self.subjects = self._table.rows[self._table.first].copy()
        self._calendar = self._calendar_of_subjects()
        self._read_follow_up()
        self._read_deviations(strategy)
        self._read_visits()
        counted = [name for name in self._all_events if name not in self._names.events]
        self.subjects = self.subjects.drop(columns=counted).sort_index()
        self.subjects.attrs = attributes | self._notes.to_content() | {"doubts": self._doubts}
        self.subjects.attrs |= {"switches": self._switches, "other_event_at": self._other_event_at}

    def _complete(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With `drop_incomplete`, leave out the subjects who lack a time or an arm in some interval."""
        names = self._names
        if not self.arguments.get("drop_incomplete"):
            return rows
        subject = matching_codes(rows[names.id], spelling=False)[0]
        gaps = np.any([is_blank(rows[name]) for name in (names.id, names.start, names.stop, names.treatment)], axis=0)
        dropped = np.isin(subject, subject[gaps])
        if dropped.all():
            raise DataError("No row is left: every subject has an interval without a time or an arm.")
        if dropped.any():
            self._notes.add(
                f"{gaps.sum():,} intervals lack an id, a time or an arm. They were left out, with the other "
                f"{np.sum(dropped & ~gaps):,} intervals of their subjects.",
                "selection",
            )
        return rows[~dropped]

    def _sorted(self, rows: pd.DataFrame) -> tuple[LongTable, np.ndarray]:
        """Sort the intervals, and return them with their stops. One without time at risk or an event is ignored."""
        names = self._names
        for name in (names.id, names.treatment):
            with self.problems.noted():
                read_codes(rows[name])
        subject = matching_codes(rows[names.id], spelling=False)[0]
        with self.problems.fatal():
            start, stop = self._times(rows, subject)
        if (subject < 0).any():
            self.problems.refuse()
        order = np.lexsort([stop, start, subject])
        self._notes.add(f"{len(rows):,} intervals were read as {len(np.unique(subject)):,} subjects.", "routine")
        if as_list(self._recurrent):
            rows, recurs = self._read_recurrences(rows, stop)
            names, earlier = self._names, pd.Series(recurs[order]).groupby(subject[order]).cumsum() - recurs[order]
            rows = self._without_counts(rows, earlier.set_axis(rows.index[order]).reindex(rows.index), subject)
            # A row without length has told of one more event, and has no other use unless it is the subject's first.
            spare = (recurs & (start == stop) & ~self._ends(rows))[order] & (np.diff(subject[order], prepend=-1) == 0)
            order = order[~spare]
        if self._first_event:
            self._other_event_at = self._other_events(rows.iloc[order], subject[order], stop[order])
            order = self._up_to_first_event(order, self._ends(rows)[order], subject[order])
        rows, subject, start, stop = rows.iloc[order], subject[order], start[order], stop[order]
        empty = (start == stop) & ~self._ends(rows)
        # A subject's last one holds what was measured at the exit.
        empty &= np.diff(subject, append=-1) == 0
        if empty.any():
            self._notes.add(f"{empty.sum():,} intervals have no time at risk and no event, and were ignored.")
            # What was measured in one still holds in the next.
            follows = np.append(False, empty[:-1] & (np.diff(subject) == 0))
            others = rows.columns.difference([names.treatment, *names.events], sort=False)
            rows = rows.copy()
            rows[others] = rows[others].groupby(np.cumsum(~follows)).ffill()
        return LongTable.of(rows[~empty], subject[~empty], start[~empty]), stop[~empty]

    def _read_recurrences(self, rows: pd.DataFrame, stop: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """Take the recurrent events out of the status. Returns the rows, and marks those that had one."""
        names, arguments = self._names, self.arguments
        found = RecurrentRows(rows, names.events, self._recurrent, arguments, self._value_labels)
        arguments |= {"recurrences": found.table(rows[names.id], stop), "recurrence_time": TIME}
        arguments["recurrence_cause"], recurs = CAUSE, np.any(list(found.found.values()), axis=0)
        self._names, none = replace(names, events=found.events or names.events[:1]), (as_list(self._censored) or [0])[0]
        status, rows = rows[self._names.events[0]], rows.copy()
        if found.codes or not found.events:
            rows[status.name] = status.astype(object).mask(recurs, none).infer_objects()
        elif len(found.events) == 1 and "causes" not in arguments and self._has_event(status).any():
            # Of several event columns, each names its cause.
            arguments["causes"] = {status.name: factorize(status[self._has_event(status)])[1]}
        return rows, recurs

    def _without_counts(self, rows: pd.DataFrame, earlier: pd.Series, subject: np.ndarray) -> pd.DataFrame:
        """Hold any column that counts the events at its first value. The models see the `earlier` events anyway."""
        taken = [self._names.start, self._names.stop, self._names.treatment, *self._all_events, *self._design.values()]
        for role in ("covariates", "exclude", "categorical", "settled"):
            taken += named_columns(rows, self.arguments.get(role))
        numbers = rows.select_dtypes("number").drop(columns=taken, errors="ignore")
        rows = rows.copy()
        for name, column in numbers.items():
            before = (column - earlier).groupby(subject)
            if earlier.any() and (before.nunique() == 1)[np.unique(subject[earlier > 0])].mean() >= 0.9:
                self._notes.add(f"Column {name!r} counts the events so far. Only its value at baseline is read.")
                rows[name] = before.transform("min")
        return rows

    def _up_to_first_event(self, order: np.ndarray, ends: np.ndarray, subject: np.ndarray) -> np.ndarray:
        is_later = pd.Series(ends).groupby(subject).cumsum().to_numpy() > ends
        self._notes.add(
            f"Only first events are studied: {is_later.sum():,} later intervals, with {np.sum(is_later & ends):,} "
            "events, were left out.",
            "selection",
        )
        return order[~is_later]

    def _other_events(self, rows: pd.DataFrame, subject: np.ndarray, stop: np.ndarray) -> dict[Hashable, float]:
        """Map the label of a subject's first row to the time when another kind of event followed the first one."""
        kinds = np.stack([factorize(rows[name])[0] * 2 + 1 for name in self._names.events])
        kinds *= np.stack([self._has_event(rows[name]) for name in self._names.events])
        _, first, place = np.unique(subject, return_index=True, return_inverse=True)
        events = pd.DataFrame(
            {
                "row": rows.index[first[place]],
                "kind": np.unique(kinds, axis=1, return_inverse=True)[1].ravel(),
                "time": stop,
            }
        )
        events = events[kinds.any(0)]
        others = events[events["kind"] != events.groupby("row")["kind"].transform("first")]
        return others.groupby("row")["time"].min().to_dict()

    def _ends(self, rows: pd.DataFrame) -> np.ndarray:
        """Mark the rows that have an event that ends follow-up."""
        return np.any([self._has_event(rows[name]) for name in self._names.events], axis=0)

    def _times(self, rows: pd.DataFrame, subject: np.ndarray) -> np.ndarray:
        """The starts and the stops, with the shape [2, row]. Dates count in days from the subject's first start."""
        starts, stops, date_format = rows[self._names.start], rows[self._names.stop], self.arguments.get("date_format")
        if looks_like_dates(starts):
            length = read_dates(starts, stops, date_format)
            origin = pd.Series(starts.iloc[0], index=starts.index, name="the first date")
            day = follow_up_days(origin, starts, date_format).to_numpy(dtype=float)
            start = day - pd.Series(day).groupby(subject).transform("min").to_numpy()
            times = [start, start + length]
        else:
            problems, times = Problems(), []
            for column in (starts, stops):
                with problems.noted():
                    # What comes before time 0 is a run-in, which only gives baseline values.
                    times.append(read_time(column.clip(lower=0) if column.dtype.kind in "if" else column))
            problems.refuse()
        found = without_rounding(np.concatenate(times)).reshape(2, -1)
        refuse_rows(stops, found[1] < found[0], f"is before {starts.name!r}, so the interval is reversed,")
        return found

    def _has_event(self, status: pd.Series) -> np.ndarray:
        return has_event(status, as_list(self._censored) or [0], self._value_labels)

    def _refuse_broken(self) -> None:
        table, names = self._table, self._names
        column, gap = table.rows[names.start], (table.time - np.roll(self._stop, 1)) * ~table.first
        remedy = "Each of a subject's intervals must start where the one before it stops."
        with self.problems.noted():
            refuse_rows(column, gap < 0, "overlaps the subject's previous interval", remedy)
        with self.problems.noted():
            remedy += " Close the gap if the subject was watched in it, or end follow-up there."
            refuse_rows(column, gap > 0, "leaves a gap after the subject's previous interval", remedy)
        remedy = (
            "If such events recur, name their codes or their column in recurrent=. To study the first event alone, "
            "give first_event=True. If that code means no event, add it to censored=."
        )
        for status in (table.rows[name] for name in names.events):
            with self.problems.noted():
                early = ~table.last & self._has_event(status)
                refuse_rows(status, early, "has an event before the subject's last interval", remedy)

    def _calendar_of_subjects(self) -> Calendar:
        starts, stops = self.subjects[self._names.start], self._table.rows[self._names.stop][self._table.last]
        if not looks_like_dates(starts):
            return Calendar()
        self.arguments.setdefault("time_unit", "days")
        return Calendar(starts, (stops,), self.arguments.get("date_format"))

    def _read_follow_up(self) -> None:
        table, names, subjects = self._table, self._names, self.subjects
        ends, last = [names.stop] * len(names.events), table.rows[table.last]
        unknown = unknown_statuses(last, ends, names.events, self._censored, self._value_labels)
        subjects[names.start], subjects[names.stop] = table.time[table.first], self._stop[table.last]
        reasons = self.arguments.get("administrative")
        for name in [
            *names.events,
            *find_columns(last, list(reasons) if isinstance(reasons, dict) else [], "a reason"),
        ]:
            subjects[name] = last[name].array
        if self.arguments.get("drop_incomplete"):
            self._doubts += unknown_doubts(last, unknown)
        elif any(rows.any() for rows in unknown.values()):
            for name, rows in unknown.items():
                with self.problems.noted():
                    refuse_unknown(last, name, rows)
            # So that the subjects' other problems are found, and this one is not told twice.
            self.arguments["drop_incomplete"] = True
        several = len(names.events) > 1
        self.arguments |= {"time": ends if several else ends[0], "event": names.events if several else names.events[0]}
        self.arguments |= {"treatment": names.treatment, "id": names.id}
        if subjects[names.start].any():
            self.arguments["entry"] = names.start
        else:
            del subjects[names.start]
        for name in self._design.values():
            with self.problems.noted():
                subjects[name] = table.constant(name)
        if isinstance(planned := self.arguments.get("planned_end"), str):
            name = self.arguments["planned_end"] = find_column(subjects, planned, "planned_end")
            subjects[name] = self._calendar.times(table.constant(name))

    def _read_deviations(self, strategy: str) -> None:
        table, given, given_time = self._table, self.arguments.get("deviation"), np.full(len(self.subjects), np.nan)
        if given is not None:
            given = find_column(table.rows, given, "deviation")
            with self.problems.noted():
                column = table.earliest(given, self._calendar.times(table.rows[given], table.subject))
                given_time = self._calendar.times(column)
            self.subjects[given] = table.rows[given][table.first] if table.rows[given].dtype == bool else given_time
        self._switches, change = table.switches(self._names.treatment, counted=(table.time < self._stop) | table.last)
        if strategy == "initial" and (changing := np.isfinite(change).sum()):
            self._notes.add(f"{changing:,} subjects changed arm, and count in their first one.")
            change[:] = np.nan
        self.arguments["deviation"] = with_deviations(self.subjects, given, given_time, change)

    def _read_visits(self) -> None:
        table, names, arguments = self._table, self._names, self.arguments
        taken = [names.id, names.start, names.stop, names.treatment, *self._all_events, *self._design.values()]
        taken += [arguments["deviation"], arguments.get("planned_end")]
        taken += list(reasons) if isinstance(reasons := arguments.get("administrative"), dict) else []
        measured = measured_columns(table.rows, arguments.get("covariates"), arguments.get("exclude"), taken)
        changed, parts = table.changed(measured), []
        if changed.any():
            # A table may be cut anywhere, so only a change is a visit; or a row at the very exit, which no cut makes.
            is_visit = changed.any(1) | ((table.time == self._stop) & ~table.first)
            changing = table.rows[measured].columns[changed.any(0)]
            parts.append(table.rows.loc[is_visit, [names.id, *changing]].copy())
            parts[0][names.start] = table.time[is_visit]
        if arguments.get("visits") is not None:
            parts.append(self._further_visits())
        if parts:
            arguments |= {"visits": pd.concat(parts).sort_index(kind="stable"), "visit_time": names.start}

    def _further_visits(self) -> pd.DataFrame:
        """The visits of a second table, under the names of the intervals' id and start."""
        names, visits = self._names, numbered(as_frame(self.arguments["visits"], "visits"))
        key = find_column(visits, names.id, "id, in visits")
        when = find_column(visits, self.arguments.get("visit_time") or "time", "visit_time")
        visits[when] = self._calendar.times(visits[when], owners(self.subjects[names.id], visits[key]))
        return visits.rename(columns={key: names.id, when: names.start})
