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
from torchtmle.data.history import changes
from torchtmle.data.labels import factorize, matching_codes, respelt_ids
from torchtmle.data.notes import Doubt, Notes
from torchtmle.errors import ConfigError, DataError, check_choice, check_flag
from torchtmle.ingest.audit.records import AuditSample, Values
from torchtmle.ingest.audit.visits import describes_end
from torchtmle.ingest.dates import Calendar, looks_like_dates
from torchtmle.ingest.interval_times import IntervalTimes
from torchtmle.ingest.long_table import LongTable, measured_columns, says_more, with_deviations
from torchtmle.ingest.measurements import by_test
from torchtmle.ingest.outcomes import has_event, refuse_unknown, unknown_doubts, unknown_statuses
from torchtmle.ingest.recurrences import CAUSE, COUNT, TIME, RecurrentRows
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
        if options.get("recurrences") is None:
            recurrent = [*as_list(recurrent), *as_list(options.get("nonfatal"))]
        if as_list(recurrent) and (first_event or options.get("recurrences") is not None):
            raise ConfigError(
                "recurrent, like nonfatal, counts the events of the intervals. It excludes first_event and recurrences."
            )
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
        self._recurring = rows.index[:0]
        self._other_event_at: dict[Hashable, float] = {}
        self._table, self._stop = self._sorted(self._identified(rows))
        self._refuse_broken()
        self.subjects = self._table.at_baseline()
        self.subjects[self._names.treatment] = self._table.arm_at_baseline(self._names.treatment, from_later=False)
        self._calendar = self._calendar_of_subjects()
        self._read_follow_up()
        self._read_deviations(strategy)
        self._read_visits()
        counted = [name for name in self._all_events if name not in self._names.events]
        self.subjects = self.subjects.drop(columns=counted).sort_index()
        self.subjects.attrs = attributes | self._notes.to_content() | {"doubts": self._doubts}
        self.subjects.attrs |= {"switches": self._switches, "other_event_at": self._other_event_at}

    def _identified(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Leave out the rows that have neither an id nor a time, and with `drop_incomplete` any without an id."""
        names, lacks_id = self._names, is_blank(rows[self._names.id])
        if not self.arguments.get("drop_incomplete"):
            lacks_id = lacks_id & is_blank(rows[names.start]) & is_blank(rows[names.stop])
        if lacks_id.all():
            raise DataError("No row is left: no interval has an id.")
        if lacks_id.any():
            self._notes.add(f"{lacks_id.sum():,} intervals lack an id, and were left out.", "selection")
        ends, is_lost = self._ends(rows), lacks_id & ~is_blank(rows[names.stop])
        if np.sum(is_lost & ends) > ends.sum() / 100 or is_lost.mean() > 0.01:
            evidence = (
                f"{is_lost.sum():,} intervals lack {names.id!r}, with {np.sum(is_lost & ends):,} of the {ends.sum():,} "
                "events. They were left out, which may cut their subjects' follow-up short."
            )
            self._doubts.append(Doubt(str(names.id), evidence, "Fill in the ids."))
        return rows[~lacks_id]

    def _sorted(self, rows: pd.DataFrame) -> tuple[LongTable, np.ndarray]:
        """Sort the intervals, and return them with their stops. One without time at risk or an event is ignored."""
        names = self._names
        with self.problems.noted():
            read_codes(rows[names.id])
        subject = matching_codes(rows[names.id], spelling=False)[0]
        with self.problems.fatal():
            columns = rows[names.start], rows[names.stop]
            is_new = says_more(rows[self._measured(rows)], subject.clip(0), is_blank(columns[0]) & is_blank(columns[1]))
            times = IntervalTimes.read(*columns, subject, self._ends(rows), is_new, self.arguments.get("date_format"))
            for column in () if self.arguments.get("drop_incomplete") else columns:
                with self.problems.noted():
                    refuse_rows(column, is_blank(column) & times.is_unknown, "is missing")
        if (subject < 0).any():
            self.problems.refuse()
        self._notes += times.notes
        # The last row of a subject whose times are unknown stays, so that its status is compared with the others'.
        self._unknown, start, stop = rows.index[times.is_unknown], times.start[times.kept], times.stop[times.kept]
        rows, subject = rows[times.kept], subject[times.kept]
        order = np.lexsort([stop, start, subject])
        is_earlier = (start < 0) & (stop <= 0)
        self._notes.add(f"{len(rows):,} intervals were read as {len(np.unique(subject)):,} subjects.", "routine")
        if as_list(self._recurrent):
            rows, recurs = self._read_recurrences(rows, subject, np.where(is_earlier, start, stop))
            self._recurring = rows.index[recurs]
            names, earlier = self._names, pd.Series(recurs[order]).groupby(subject[order]).cumsum() - recurs[order]
            rows = self._without_counts(rows, earlier.set_axis(rows.index[order]).reindex(rows.index), subject)
            # A row without length has told of one more event, and has no other use unless it is the subject's first.
            spare = (recurs & (start == stop) & ~self._ends(rows))[order] & (np.diff(subject[order], prepend=-1) == 0)
            order = order[~spare]
        order = self._without_padding(order, rows.iloc[order], subject[order], start[order], stop[order])
        if self._first_event:
            rows = self._without_earlier_events(rows, is_earlier)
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

    def _without_padding(
        self, order: np.ndarray, rows: pd.DataFrame, subject: np.ndarray, start: np.ndarray, stop: np.ndarray
    ) -> np.ndarray:
        """Take out of the `order` the sorted `rows` that only fill up the table after the exit.

        After an event that ends follow-up, such a row has no arm, no status or no length. Otherwise it has neither
        status nor length; or it has no arm and no new value, in a table that is seen to be padded in that way.
        """
        names, no_length = self._names, start == stop
        no_arm = is_blank(rows[names.treatment])
        no_status = np.all([is_blank(rows[name]) for name in names.events], axis=0)
        if not (lacks_something := no_arm | no_status | no_length).any():
            return order
        ends, is_first = self._ends(rows), np.diff(subject, prepend=-1) > 0
        has_ended = pd.Series(ends).groupby(subject).cumsum().to_numpy() > ends
        may_pad = ~is_first & ~(changes(subject, rows[names.events]).any(1) & ends)

        def at_the_end(marked: np.ndarray) -> np.ndarray:
            return pd.Series((marked & may_pad)[::-1]).groupby(subject[::-1]).cummin().to_numpy(bool)[::-1]

        is_unknown = no_status & ("" not in as_list(self._censored))
        is_padding = at_the_end(np.where(has_ended, lacks_something, is_unknown & no_length))
        idle = at_the_end(is_padding | (no_arm & ~ends))
        idle = at_the_end(is_padding | (idle & ~says_more(rows[self._measured(rows)], subject, idle)))
        pads_the_dead = (is_padding & (start < stop)).any()
        if pads_the_dead or np.ptp(np.bincount(subject)[subject]) == 0:
            is_padding = at_the_end(is_padding | (idle & is_unknown))
        if pads_the_dead and (idle & ~is_padding).any():
            if (no_arm & ~idle & ~ends).any():
                evidence = "Intervals without an arm pad the table after an event, and some end a censored follow-up."
                self._doubts.append(Doubt("censoring", evidence, "If those come after the exit too, remove them."))
            else:
                is_padding = idle
        if is_padding.any():
            self._notes.add(f"{is_padding.sum():,} intervals only pad the table after the exit, and were ignored.")
        return order[~is_padding]

    def _without_earlier_events(self, rows: pd.DataFrame, is_earlier: np.ndarray) -> pd.DataFrame:
        """Read an event up to time 0, such as the admission that qualified for the study, as none."""
        if not (is_earlier := is_earlier & self._ends(rows)).any():
            return rows
        self._notes.add(f"{is_earlier.sum():,} events precede the follow-up, and are not first events.")
        none = (as_list(self._censored) or [0])[0]
        rows = rows.copy()
        for name in self._names.events:
            rows[name] = rows[name].astype(object).mask(is_earlier, none).infer_objects()
        return rows

    def _read_recurrences(
        self, rows: pd.DataFrame, subject: np.ndarray, stop: np.ndarray
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Take the recurrent events out of the status. Returns the rows, and marks those that had one."""
        names, arguments = self._names, self.arguments
        found = RecurrentRows(rows, names.events, self._recurrent, arguments, self._value_labels)
        arguments |= {"recurrences": found.table(rows[names.id], stop), "recurrence_time": TIME}
        arguments["recurrence_cause"], recurs = CAUSE, np.any(list(found.found.values()), axis=0)
        arguments["recurrence_count"], self._doubts = COUNT if found.counted else None, self._doubts + found.doubts
        self._doubts += found.never_followed(subject, stop)
        if nonfatal := as_list(arguments.get("nonfatal")):
            options = arguments | {"recurrence_count": None}
            once = RecurrentRows(rows, names.events, nonfatal, options, self._value_labels).found
            arguments["nonfatal"] = [*(name for name in nonfatal if name in (arguments.get("causes") or {})), *once]
        for name in found.counted:
            self._notes.add(f"Column {name!r} was read as the number of events in each interval, dated at its end.")
        self._names, none = replace(names, events=found.events or names.events[:1]), (as_list(self._censored) or [0])[0]
        status, rows = rows[self._names.events[0]], rows.copy()
        if found.codes or not found.events:
            rows[status.name] = status.astype(object).mask(recurs, none).infer_objects()
        elif len(found.events) == 1 and self._has_event(status).any():
            # Of several event columns, each names its cause, unless a pool of terminal codes does.
            pools = arguments.get("causes") or {}
            if isinstance(pools, dict) and all(found.found.keys() & set(as_list(x)) for x in pools.values()):
                arguments["causes"] = {status.name: factorize(status[self._has_event(status)])[1], **pools}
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

    def _has_event(self, status: pd.Series) -> np.ndarray:
        return has_event(status, as_list(self._censored) or [0], self._value_labels)

    def _refuse_broken(self) -> None:
        table, names = self._table, self._names
        column, gap = table.rows[names.start], (table.time.clip(0) - np.roll(self._stop, 1).clip(0)) * ~table.first
        remedy = "Each of a subject's intervals must start where the one before it stops."
        with self.problems.noted():
            refuse_rows(column, gap < 0, "overlaps the subject's previous interval", remedy)
        with self.problems.noted():
            remedy += " Close the gap if the subject was watched in it, or end follow-up there."
            refuse_rows(column, gap > 0, "leaves a gap after the subject's previous interval", remedy)
        remedy = (
            "If such events recur, name their codes or their column in recurrent=, or in nonfatal= if they happen "
            "once. To study the first event alone, give first_event=True. If that code means no event, add it to "
            "censored=."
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
        self._notes.add(f"Time 0 is each subject's first date in {self._names.start!r}.", "routine")
        return Calendar(starts, (stops,), self.arguments.get("date_format"))

    def _read_follow_up(self) -> None:
        table, names, subjects = self._table, self._names, self.subjects
        ends, last = [names.stop] * len(names.events), table.rows[table.last]
        unknown = unknown_statuses(last, ends, names.events, self._censored, self._value_labels)
        # An event before time 0 keeps its time, and so is refused.
        exits = np.where(self._ends(last), self._stop[table.last], self._stop[table.last].clip(0))
        subjects[names.start] = table.time[table.baseline].clip(0)
        subjects[names.stop] = np.where(last.index.isin(self._unknown), np.nan, exits)
        if carried := np.sum(is_blank(table.rows[names.treatment]) & table.is_later):
            self._notes.add(
                f"In {carried:,} later intervals {names.treatment!r} is blank, and was taken not to change."
            )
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
            self.subjects[given] = self.subjects[given] if table.rows[given].dtype == bool else given_time
        self._switches, change = table.switches(self._names.treatment, counted=(table.time < self._stop) | table.last)
        if strategy == "initial" and (changing := np.isfinite(change).sum()):
            self._notes.add(f"{changing:,} subjects changed arm, and count in their first one.")
            change[:] = np.nan
        self.arguments["deviation"] = with_deviations(self.subjects, given, given_time, change)

    def _measured(self, rows: pd.DataFrame) -> list[Hashable]:
        """List the columns that may be covariates."""
        names, arguments = self._names, self.arguments
        taken = [names.id, names.start, names.stop, names.treatment, *self._all_events, *self._design.values()]
        taken += [arguments.get("deviation"), arguments.get("planned_end")]
        taken += list(reasons) if isinstance(reasons := arguments.get("administrative"), dict) else []
        return measured_columns(rows, arguments.get("covariates"), arguments.get("exclude"), taken)

    def _read_visits(self) -> None:
        table, names, arguments = self._table, self._names, self.arguments
        measured = [name for name in self._measured(table.rows) if not self._is_left_out(name)]
        changed, parts = table.changed(measured), []
        if changed.any():
            # A table may be cut anywhere, so only a change is a visit; or a row at the very exit, which no cut makes.
            is_visit = changed.any(1) | ((table.time == self._stop) & table.is_later)
            changing = table.rows[measured].columns[changed.any(0)]
            parts.append(table.rows.loc[is_visit, [names.id, *changing]].copy())
            parts[0][names.start] = table.time[is_visit]
        if arguments.get("visits") is not None:
            parts.append(self._further_visits())
        if parts:
            arguments |= {"visits": pd.concat(parts).sort_index(kind="stable"), "visit_time": names.start}

    def _is_left_out(self, name: Hashable) -> bool:
        """Leave out, or else doubt, a column that describes how its interval ends. Its first value would do so too."""
        table, arguments, column = self._table, self.arguments, self._table.rows[name]
        if name in named_columns(table.rows, arguments.get("settled")):
            return False
        if not changes(table.subject, column.to_frame()).any():
            return False
        has_event = self._ends(table.rows) | table.rows.index.isin(self._recurring)
        typed = (
            column.astype(float)
            if pd.api.types.is_numeric_dtype(column)
            else column.mask(is_blank(column)).astype("category")
        )
        for ending in (self._ends(table.rows), table.rows.index.isin(self._recurring), has_event):
            intervals = AuditSample(table.time, ending * 1, np.zeros_like(table.subject), None)
            if ending.any() and (sign := describes_end(Values.of(str(name), typed), intervals)):
                break
        else:
            return False
        evidence = f"Column {name!r} already tells how each interval ends: it {sign.evidence}."
        if sign.certain and arguments.get("covariates") is None:
            self._notes.add(f"{evidence} It was left out.")
            arguments["exclude"] = [*as_list(arguments.get("exclude")), name]
            return True
        self._doubts.append(Doubt(str(name), evidence, "If it was not known at the start, leave it out with exclude=."))
        return False

    def _further_visits(self) -> pd.DataFrame:
        """The visits of a second table, under the names of the intervals' id and start."""
        names, visits = self._names, numbered(as_frame(self.arguments["visits"], "visits"))
        key = find_column(visits, names.id, "id, in visits")
        when = find_column(visits, self.arguments.get("visit_time") or "time", "visit_time")
        visits = by_test(visits, key, when, self.arguments.get("covariates"))
        visits[when] = self._calendar.times(visits[when], owners(self.subjects[names.id], visits[key]))
        return visits.rename(columns={key: names.id, when: names.start})
