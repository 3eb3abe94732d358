"""What happens during follow-up: time-varying covariates, changes of treatment, and deviations.

Each is checked against the subject's exit and becomes part of the cohort's `History`. A deviation from the baseline
arm ends follow-up by artificial censoring.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import is_blank, refuse_rows
from torchtmle.data.encoding import unused_note
from torchtmle.data.history import Rows, changes
from torchtmle.data.labels import factorize
from torchtmle.data.notes import Doubt, Note, NoteKind, Notes
from torchtmle.data.times import snapped, without_rounding
from torchtmle.errors import DataError
from torchtmle.ingest.audit.coding import stray_code
from torchtmle.ingest.audit.records import AuditSample, Values
from torchtmle.ingest.audit.visits import foresight_doubts, late_baseline_doubts
from torchtmle.ingest.changes_of_arm import about_starts, exit_means_never, started_at_event, starts_later
from torchtmle.ingest.long_table import LongTable
from torchtmle.ingest.measurements import with_own_names
from torchtmle.ingest.roles import Request, Roles, calendar_of
from torchtmle.ingest.screening import select_covariates
from torchtmle.ingest.visits import Visits, baseline_at_entry, carried_forward, read_visits, with_baseline


@dataclass(frozen=True, eq=False)
class VisitValues:
    """The time-varying covariates, carried forward from visit to visit.

    Each row of `values` holds from its `time` on, for the subject in row `owner` of the subjects' table. `visits` are
    the visits as the user gave them.
    """

    visits: Visits | None
    owner: np.ndarray
    time: np.ndarray
    values: pd.DataFrame
    notes: list[Note]


def read_visit_values(frame: pd.DataFrame, request: Request) -> tuple[VisitValues, pd.DataFrame, Request]:
    """Read the time-varying covariates, and add their values at time 0 to the table and the request."""
    request = with_own_names(frame, request)
    visits = read_visits(frame, request)
    if visits is None:
        nothing = pd.DataFrame(index=range(len(frame)))
        return VisitValues(None, np.arange(len(frame)), np.zeros(len(frame)), nothing, []), frame, request
    visits = baseline_at_entry(visits, frame, request)
    owner, time, values = carried_forward(visits, frame)
    frame, request, notes = with_baseline(frame, request, values[time == 0], visits.labels)
    return VisitValues(visits, owner, time, values, [*visits.notes, *notes]), frame, request


def with_history(cohort: Cohort, at_visits: VisitValues, frame: pd.DataFrame, roles: Roles, request: Request) -> Cohort:
    """Give the cohort its history, and censor each subject at any deviation. `frame` has the subjects' rows."""
    if at_visits.visits is None and request.deviation is None:
        return replace(cohort, notes=Notes(cohort.notes + about_starts(cohort, request)[0]))
    subject, time, values, notes = _of_subjects(cohort, at_visits, roles)
    follow_up = AuditSample(cohort.time, cohort.status, cohort.arm, None)
    doubts = foresight_doubts(subject, time, values, follow_up, Rows.of(cohort.recurrences))
    doubts += late_baseline_doubts(subject, time, values, cohort.time)
    signs = {str(name): stray_code(Values.of(str(name), column)) for name, column in values.items()}
    doubts += [Doubt(name, f"Covariate {name!r} {x.evidence}.", x.remedy) for name, x in signs.items() if x is not None]
    deviation, deviated = cohort.time, np.zeros(len(cohort), dtype=bool)
    if request.deviation is not None:
        deviation, deviated, about_deviation, doubted = _deviations(cohort, frame, roles, request, np.unique(time))
        notes, doubts = Notes([about_deviation, *notes]), doubts + doubted
    about_ties, doubted = about_starts(cohort, request)
    notes, doubts = Notes(notes + about_ties), doubts + doubted
    if values.shape[1] and "entry" in cohort.column_of:
        doubts += _unmeasured_entrants(cohort, subject, time)
    answered = {*roles.settled, *(doubt.column for doubt in cohort.doubts)}
    doubts = [*cohort.doubts, *(doubt for doubt in doubts if doubt.column not in answered)]
    notes += _only_at_baseline(cohort.notes, values.columns)
    cohort = replace(cohort, notes=Notes(dict.fromkeys(notes)), doubts=tuple(doubts))
    if not deviated.any() and not values.shape[1]:
        return cohort
    rank = np.zeros(len(cohort), dtype=int) if request.id is None else factorize(frame[roles.columns["id"][0]])[0]
    switches = cohort.history.switches
    history = replace(
        cohort.history,
        switches=switches.assign(time=snapped(switches["time"].to_numpy(), time)),
        subject=subject,
        time=time,
        values=values,
        rank=rank,
        deviated=deviated,
    )
    cut = np.where(deviated, deviation, cohort.time)
    for code, arm in enumerate(cohort.arms):
        own = cohort.arm == code
        if own.any() and deviated[own].all() and (at_once := np.sum(cut[own] == 0)) and own.sum() >= 5:
            raise DataError(
                f"Nobody in arm {arm!r} is followed to an event or to the end: all {own.sum():,} deviate, {at_once:,} "
                f"of them at time 0. If 0 means never, leave {cohort.column_of['deviation']!r} empty there."
            )
    return _on_arm_at_entry(replace(cohort, history=history, time=cut, status=np.where(deviated, 0, cohort.status)))


def _on_arm_at_entry(cohort: Cohort) -> Cohort:
    """Leave out the subjects who deviated before they were at risk, like those who dropped out before then."""
    early = cohort.deviated & (cohort.time <= cohort.entry) & (cohort.entry > 0)
    if not early.any():
        return cohort
    if lost := [
        arm for code, arm in enumerate(cohort.arms) if 0 < early[cohort.arm == code].sum() == np.sum(cohort.arm == code)
    ]:
        raise DataError(f"Everyone in arm {lost[0]!r} deviated before the entry or the landmark.")
    kept, rest = cohort.kept.copy(), cohort.take(np.flatnonzero(~early))
    kept[cohort.kept] = ~early
    cluster, fold, stratum = (
        None if codes is None else np.unique(codes, return_inverse=True)[1]
        for codes in (rest.cluster, rest.fold, rest.stratum)
    )
    note = (
        "The estimates are per protocol among those who had not deviated by their entry or the landmark; "
        f"{early.sum():,} subjects who had were left out."
    )
    rest = replace(rest, cluster=cluster, fold=fold, stratum=stratum, kept=kept, row_key=cohort.row_key)
    return replace(rest, notes=Notes([*cohort.notes, Note(note)]), with_early_deviations=cohort)


def _unmeasured_entrants(cohort: Cohort, subject: np.ndarray, time: np.ndarray) -> list[Doubt]:
    """A doubt if many entered longer after their last visit than nearly any two visits under observation lie apart.

    The models would take their old values for current ones, and pool them with those that are.
    """
    entry, is_observed = cohort.entry[subject], time > cohort.entry[subject]
    if not is_observed.any():
        return []
    usual = np.quantile((time - np.maximum(np.roll(time, 1), entry))[is_observed], 0.95)
    last = np.zeros(len(cohort))
    np.maximum.at(last, subject[time < entry], time[time < entry])
    unmeasured = int(np.sum((cohort.entry > cohort.origin) & (cohort.entry - last > usual * (1 + 1e-9))))
    if unmeasured < max(10, len(cohort) / 10):
        return []
    evidence = (
        f"{unmeasured:,} of {len(cohort):,} subjects have no visit in the {usual:.3g} time units before their entry, "
        "so their history until then is unknown. That biases an estimate which uses time-varying covariates."
    )
    remedy = "Add the visits before entry; or set landmark= to a time by which most have entered; or leave out visits."
    return [Doubt(cohort.column_of["entry"], evidence, remedy)]


def _only_at_baseline(notes: Notes, changing: pd.Index) -> list[Note]:
    """Correct the notes on covariates that are empty or constant at baseline, but are used since they change later."""
    later = "Covariate {!r} is {} at baseline, so only its later values are used."
    corrected = {unused_note(*case): Note(later.format(*case)) for case in product(changing, ("empty", "constant"))}
    return [corrected.get(note, note) for note in notes]


def _after_exit(cohort: Cohort, owner: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Mark the visits after the end of follow-up. `owner` is a row of the subjects' table."""
    exits = np.full(len(cohort.kept), np.inf)
    exits[cohort.kept] = cohort.time
    return snapped(without_rounding(time.clip(0)), cohort.time) > exits[owner] if len(time) else np.zeros(0, bool)


def _about_late_visits(cohort: Cohort, visits: Visits) -> Notes:
    """Count the visits that pad the table after the exit. Refuse one with a new value, whose time may be wrong."""
    if not (is_late := _after_exit(cohort, visits.owner, visits.time)).any():
        return Notes()
    table = LongTable.of(visits.measured.reset_index(drop=True), visits.owner, visits.time)
    is_new = table.changed(list(table.rows)).any(1) | (table.first & ~table.rows.apply(is_blank).all(axis=1))
    remedy = "Remove those visits, or correct the end of follow-up. Both must count from the same origin."
    refuse_rows(visits.when, is_late & is_new.sort_index().to_numpy(), "of visits is after the subject's exit", remedy)
    return Notes([Note(f"{is_late.sum():,} visits after the exit have no new value, and were ignored.", "routine")])


def _of_subjects(
    cohort: Cohort, at_visits: VisitValues, roles: Roles
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame, Notes]:
    """The subject, time and time-varying covariates of each visit of the subjects who were kept; and notes."""
    visits = at_visits.visits
    notes = Notes(at_visits.notes + ([] if visits is None else _about_late_visits(cohort, visits)))
    rows = np.flatnonzero(cohort.kept[at_visits.owner] & ~_after_exit(cohort, at_visits.owner, at_visits.time))
    subject = (cohort.kept.cumsum() - 1)[at_visits.owner[rows]]
    time = snapped(without_rounding(at_visits.time[rows]), cohort.time)
    names = [name for name in at_visits.values.columns if str(name) in cohort.covariates.columns]
    values = at_visits.values[names].iloc[rows].reset_index(drop=True)
    values = values.loc[:, changes(subject, values).any(0)]
    values, left_out, cautions = select_covariates(values, list(values.columns), roles.categorical, named=False)
    notes += [Note(f"Column {name!r} of visits {why} and was left out.", "routine") for name, why in left_out.items()]
    notes += map(Note, cautions)
    if not values.shape[1]:
        notes += [Note("No covariate changes after baseline, so the visits add nothing.")] * (visits is not None)
        return np.arange(len(cohort)), np.zeros(len(cohort)), pd.DataFrame(index=range(len(cohort))), notes
    notes.add(
        f"{', '.join(map(repr, values.columns))} changed over {np.count_nonzero(time):,} visits after baseline. "
        "Each value holds until the next one, also past a visit that lacks it.",
        "routine",
    )
    return subject, time, values.reset_index(drop=True), notes


def _deviations(
    cohort: Cohort, frame: pd.DataFrame, roles: Roles, request: Request, visit_times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Note, list[Doubt]]:
    """Each subject's time of deviation and whether it came during follow-up, both [subject]; a note; and doubts."""
    column = frame[roles.columns["deviation"][0]]
    time = np.nan_to_num(calendar_of(frame, request).times(column), nan=np.inf, posinf=np.inf)
    refuse_rows(column, time < 0, "is before time 0")
    given = np.isfinite(time)
    remedy = "Give the time of each deviation (artificial censoring), and leave it empty for those who never deviate."
    # A switch at time 1 is common only where that is a visit, or well into follow-up.
    all_at_one = given.any() and np.isin(time[given], (0, 1)).all() and not np.isin(1, visit_times) and given.sum() > 2
    are_codes = given.sum() >= 10 and np.isin(time[given], range(1, 6)).all() and not np.isin(time, visit_times).any()
    is_early = np.median(cohort.time) > 20 or (time[given] > cohort.time[given]).any()
    if (
        pd.api.types.is_bool_dtype(column)
        or (given.all() and np.isin(time, (0, 1)).all())
        or (all_at_one and is_early and time[given].any())
    ):
        refuse_rows(column, given, "is an indicator, not a time,", remedy)
    if given.any():
        time[given] = snapped(without_rounding(time[given]), cohort.entry, visit_times, cohort.time)
    if is_never := exit_means_never(cohort, request, time):
        time, given = np.where(time == cohort.time, np.inf, time), given & (time != cohort.time)
    # At one time a start comes before an event, an event before any other deviation, and that before a drop-out.
    deviated = (time < cohort.time) | ((time == cohort.time) & ((cohort.status == 0) | started_at_event(cohort)))
    note = f"The estimates are per protocol: had everyone stayed on their baseline arm. {deviated.sum():,} subjects "
    note += "deviated, and their later follow-up is not used" if deviated.any() else "deviated"
    if is_later := starts_later(cohort, request):
        note = (
            f"{deviated.sum():,} subjects change arm after time 0. Strategies such as Start use all their follow-up, "
            "and a comparison of the arms at time 0 censors it at the change"
        )
        note += "; a start at the very end of follow-up was read as never" * is_never
    if ignored := np.count_nonzero(given & ~deviated):
        note += f"; {ignored:,} deviations came with an event or after the end of follow-up, and do not count"
    doubts = []
    in_full_arms = (np.bincount(cohort.arm, ~given) == 0)[cohort.arm]
    if np.sum(time[in_full_arms] == 0) > in_full_arms.sum() / 10:
        where = "never empty" if given.all() else "never empty in one arm,"
        evidence = f"Column {column.name!r} is {where} and is 0 for {np.sum(time == 0):,} subjects, who count as "
        doubts.append(Doubt(str(column.name), evidence + "leaving their arm at once.", remedy))
    elif (all_at_one and time[given].any()) or (are_codes and np.median(cohort.time) > 20):
        evidence = (
            f"Column {column.name!r} looks like an indicator or a code, but was read as the time of each deviation."
        )
        doubts.append(Doubt(str(column.name), evidence, remedy))
    kind: NoteKind = "per protocol" if deviated.any() and not ignored else "deviations"
    return time, deviated, Note(f"{note}.", "starts" if is_later else kind), doubts
