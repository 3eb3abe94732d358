"""Reading the arms, clusters, strata and identifiers, and choosing the rows to analyse."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_numbers, is_blank, non_negative, read_codes, refuse_rows
from torchtmle.data.labels import Label, folded, label_index
from torchtmle.data.notes import Notes
from torchtmle.errors import MAX_ARMS, DataError, check_limit
from torchtmle.ingest.roles import Roles

KNOWN_ARMS: ContextVar[list[Label] | None] = ContextVar("known arms", default=None)


def choose_rows(
    frame: pd.DataFrame, roles: Roles, unknown: dict[Hashable, np.ndarray] | None
) -> tuple[np.ndarray, np.ndarray, Notes]:
    """Mark the rows to analyse. Returns also their weights, and a note for each reason to leave some out.

    Incomplete rows are left out if `unknown` is given, which has the rows without a status for each event column.
    """
    kept, notes = np.ones(len(frame), dtype=bool), Notes()
    if roles.ends == ["_t"] and "_st" in frame.columns:
        kept = as_numbers(frame["_st"]) != 0
        notes.add("Time and status are those of Stata's stset.", "routine")
        if not kept.all():
            notes.add(f"{(~kept).sum()} rows that stset excludes were left out.", "selection")
    if unknown is not None:
        gaps = {name: gap & kept for name, gap in incomplete_rows(frame, roles, unknown).items()}
        if (incomplete := np.any(list(gaps.values()), axis=0)).any():
            counts = ", ".join(f"{gap.sum()} lack {name!r}" for name, gap in gaps.items() if gap.any())
            notes.add(
                f"{incomplete.sum()} of {len(frame)} rows are incomplete and were left out: {counts}.", "selection"
            )
            kept = kept & ~incomplete
    if not kept.any():
        raise DataError(f"No row is left. {notes[-1].text}")
    weight = np.ones(kept.sum())
    for name in roles.columns.get("weights", []):
        weight = non_negative(frame[name][kept])
        if not weight.any():
            raise DataError(f"Every weight in column {name!r} is 0.")
        if not weight.all():
            notes.add(f"{np.sum(weight == 0)} rows have weight 0 and were left out.", "selection")
            kept[kept] = weight > 0
    weight = weight[weight > 0]
    return kept, weight / weight.mean(), notes


@contextmanager
def under_intervention(arms: list[Label]) -> Iterator[None]:
    """Read simulated data in which everybody may have the same of these `arms`, or start treatment at the same time."""
    token = KNOWN_ARMS.set(arms)
    try:
        yield
    finally:
        KNOWN_ARMS.reset(token)


def read_arms(column: pd.Series, over_time: list[Label] | None = None) -> tuple[np.ndarray, list[Label], list[str]]:
    """Each row's arm, the arms' labels, and warnings. `over_time` has the arms if some only begin after baseline."""
    codes, labels = read_codes(column)
    if (known := KNOWN_ARMS.get()) is not None:
        return np.array([label_index(label, known, "arm") for label in labels])[codes], known, []
    arms = over_time if over_time is not None and len(over_time) > 1 else labels
    check_limit(len(arms), MAX_ARMS, f"arms in column {column.name!r}", "Group the doses into a few arms.")
    if arms is over_time:
        return np.array([label_index(label, arms, "arm") for label in labels])[codes], arms, []
    if len(labels) < 2:
        raise DataError(
            f"Column {column.name!r} has only the arm {labels[0]!r}; a comparison needs two or more. If treatment "
            "begins later, give treatment_start= or use from_intervals."
        )
    for label, size in zip(labels, np.bincount(codes), strict=True):
        if size < 2:
            raise DataError(
                f"Arm {label!r} of column {column.name!r} has only one subject. Correct or remove that row."
            )
    spellings = [folded(label) for label in labels]
    twins = [label for label in labels if spellings.count(folded(label)) > 1]
    caution = f"Labels {twins} of column {column.name!r} differ only in case or spaces, and were kept apart."
    return codes, labels, [caution] if twins else []


def read_groups(frame: pd.DataFrame, roles: Roles, role: str) -> np.ndarray | None:
    """A code from 0 for each combination of values in the role's columns; None if it has none."""
    if role not in roles.columns:
        return None
    codes = np.zeros(len(frame), dtype=np.int64)
    for name in roles.columns[role]:
        own, labels = read_codes(frame[name])
        codes = pd.factorize(codes * len(labels) + own, sort=True)[0]
    if role == "clusters" and codes.max() == 0:
        raise DataError(f"Column {roles.names[role]!r} has only one cluster, which gives no standard error.")
    return codes


def refuse_repeated_ids(frame: pd.DataFrame, roles: Roles, cluster: np.ndarray | None) -> None:
    """Refuse a subject with several rows, unless all of them are in one cluster."""
    if (subject := read_groups(frame, roles, "id")) is None:
        return
    repeats = pd.Index(subject).duplicated()
    if cluster is not None:
        repeats &= ~pd.Index(subject * len(frame) + cluster).duplicated()
    remedy = "Keep one row for each subject. If its rows are separate units, such as eyes, give it as clusters= too."
    remedy += (
        " If they are repeated events, give recurrences=, or use from_intervals with recurrent= or first_event=True."
    )
    refuse_rows(frame[roles.columns["id"][0]], repeats, "repeats an earlier subject", remedy)


def incomplete_rows(frame: pd.DataFrame, roles: Roles, unknown: dict[Hashable, np.ndarray]) -> dict[str, np.ndarray]:
    """Mark the blanks in each column of time, status and arm. Of several times, one is enough."""
    gaps = {", ".join(map(str, roles.ends)): np.all([is_blank(frame[name]) for name in roles.ends], axis=0)}
    for role in ("start", "entry", "event", "treatment"):
        gaps |= {str(name): unknown.get(name, is_blank(frame[name])) for name in roles.columns.get(role, [])}
    return gaps
