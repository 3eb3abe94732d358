"""Columns that identify subjects, and subjects that have several rows."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchtmle.data.columns import is_blank
from torchtmle.data.notes import Doubt
from torchtmle.ingest.audit.records import FEW_LEVELS, AuditSample, Sign, Values, cross_table

_SUBJECT = r"u?subj(ect)?|pat(ient)?|person|participant|individual|case|record"
SUBJECT_NAME = re.compile(
    rf"(({_SUBJECT}|pt?|u)?[\W_]?id[\W_]?|({_SUBJECT})[\W_]?)(num(ber)?|no|nr|code)?|pt[\W_]?(no|num)|mrn|eid", re.I
)
_REMEDY = (
    "The table needs one row for each subject: keep the baseline covariates and the final time and status. If the rows "
    "are separate units of one subject or group, such as eyes or members, give clusters=."
)


def identifies(values: Values) -> Sign | None:
    """Recognise an identifier: whole numbers that lie close together and yet never repeat."""
    levels = values.levels
    if values.numbers is None or len(levels) < 50 or values.sizes[:-1].max() > 1:
        return None
    if (levels % 1 != 0).any() or np.abs(levels).max() > 2**53:
        return None
    gaps = np.diff(levels).astype(np.int64)
    # A measurement has about one tie for every two neighbours.
    if np.count_nonzero(gaps == np.gcd.reduce(gaps)) < 30:
        return None
    return Sign(
        "looks like an identifier: its whole numbers are close together, yet none repeats",
        remedy="If it is one, give it as id=.",
    )


def repeated_subjects(others: pd.DataFrame, covariates: list[Values], subjects: AuditSample) -> Iterator[Doubt]:
    """Doubts that each row is a subject of its own, best first. `others` are the columns that play no role."""
    if subjects.is_identified:
        return
    by_name = {values.name: values for values in covariates}
    named = [name for name in others.columns if SUBJECT_NAME.fullmatch(str(name))]
    for name in named:
        codes = _codes(others[name])
        if codes.max() + 1 >= 10 and _same_subjects(
            codes, [subjects.arm, *(one.codes for one in covariates)], subjects
        ):
            yield _doubt(str(name), f"Column {name!r} looks like the subject's identifier, but has", codes)
    keys = {name: _codes(column) for name, column in others.items() if name not in named}
    for name in sorted(keys, key=lambda name: -keys[name].max()):
        # Whole copies of rows, as in a bootstrap, share every covariate too, and are told of below.
        if _shares_follow_up(keys[name], subjects) and any(_agreement(keys[name], x.codes) < 1 for x in covariates):
            yield _doubt(str(name), f"Rows with the same {name!r} have the same follow-up, and there are", keys[name])
    codes_of_all = [values.codes for values in covariates]
    for what, columns in (("covariates", codes_of_all), ("time and covariates", [subjects.time_code, *codes_of_all])):
        if len(columns) > 1 and _shares_arm(pattern := _patterns(columns), subjects):
            yield _doubt("rows", f"Rows with the same {what} always have the same arm, and there are", pattern)
    for name, codes in keys.items():
        values = by_name.get(str(name))
        if _shares_arm(codes, subjects):
            constant = (_agreement(codes, one.codes) > 0.95 for one in covariates)
            if values is not None or sum(constant) > len(covariates) / 3:
                yield _doubt(str(name), f"Rows with the same {name!r} always have the same arm, and there are", codes)


def _doubt(column: str, lead: str, codes: np.ndarray) -> Doubt:
    counts = f"only {codes.max() + 1:,} different values in {np.count_nonzero(codes >= 0):,} rows"
    return Doubt(
        column, f"{lead} {counts}, so subjects may be counted more than once.", _REMEDY, warns=column != "rows"
    )


def _codes(column: pd.Series) -> np.ndarray:
    """Codes from 0, and -1 where blank or where the cells hold lists or the like."""
    try:
        return pd.factorize(column.mask(is_blank(column)))[0]
    except TypeError:
        return np.full(len(column), -1)


def _patterns(columns: list[np.ndarray]) -> np.ndarray:
    """A code for each combination of codes."""
    pattern = columns[0]
    for codes in columns[1:]:
        pattern = pd.factorize(pattern * (codes.max() + 1) + codes)[0]
        if pattern.max() + 1 == len(pattern):
            break
    return pattern


def _unclustered(codes: np.ndarray, subjects: AuditSample) -> np.ndarray:
    """The codes, with -1 for repeats within one cluster: the user has declared those."""
    if subjects.cluster is None:
        return codes
    return np.where(pd.Index(codes * len(codes) + subjects.cluster).duplicated(), -1, codes)


def _agreement(key: np.ndarray, codes: np.ndarray) -> float:
    """Among the rows that repeat a key, the share that bring no new code; 0 if there are none."""
    key, codes = key[key >= 0], codes[key >= 0]
    repeats = len(key) - len(pd.unique(key))
    return (len(key) - len(pd.unique(key * (codes.max() + 1) + codes))) / repeats if repeats else 0.0


def _same_subjects(key: np.ndarray, columns: list[np.ndarray], subjects: AuditSample) -> bool:
    """Whether rows with one key agree in something. Numbers that start anew at each site do so only by chance."""
    key = _unclustered(key, subjects)
    sizes = np.bincount(key[key >= 0])
    repeats = sizes.sum() - np.count_nonzero(sizes)
    if repeats == 0:
        return False
    for codes in columns:
        pairs = np.unique((key * (codes.max() + 1) + codes)[key >= 0], return_counts=True)[1]
        agreeing = (pairs * (pairs - 1)).sum() / (sizes * (sizes - 1)).sum()
        by_chance = ((np.bincount(codes) / len(codes)) ** 2).sum()
        if 1 - agreeing < (1 - by_chance) / 3:
            return True
    return False


def _shares_follow_up(key: np.ndarray, subjects: AuditSample) -> bool:
    """Whether each of many small groups has one time and status, and is not merely all those with that time."""
    if key.max() + 1 in (len(key), *range(FEW_LEVELS + 1)) or not _are_small(key):
        return False
    key, ending = _unclustered(key, subjects), subjects.time_code * (subjects.status.max() + 1) + subjects.status
    repeats = np.count_nonzero(key >= 0) - len(pd.unique(key[key >= 0]))
    if (
        repeats < len(key) / 5
        or _agreement(key, ending) < 0.99
        or _agreement(np.where(subjects.event, key, -1), ending) < 0.99
    ):
        return False
    return _agreement(np.where(key >= 0, ending, -1), key) < 0.99 and len(np.unique(ending)) > FEW_LEVELS


def _are_small(key: np.ndarray) -> bool:
    """Whether no key has over a tenth of the rows. No subject has; a dose that is 0 throughout one arm has."""
    return bool(np.bincount(key + 1)[1:].max(initial=0) <= len(key) / 10)


def _shares_arm(key: np.ndarray, subjects: AuditSample) -> bool:
    """Whether the rows of each of many keys have one arm, far more often than by chance."""
    levels = key.max() + 1
    if levels <= FEW_LEVELS or levels == len(key) or not _are_small(key):
        return False
    key = _unclustered(key, subjects)
    table = cross_table(key[key >= 0], subjects.arm[key >= 0], levels, subjects.arm.max() + 1)
    sizes = table.sum(1)
    repeated = sizes > 1
    if repeated.sum() < 10 or (sizes - table.max(1)).sum() > (sizes[repeated] - 1).sum() / 100:
        return False
    shares = table[repeated].sum(0) / sizes[repeated].sum()
    log_probabilities = np.logaddexp.reduce(sizes[repeated, None] * np.log(shares[shares > 0]), axis=1)
    return bool(log_probabilities.sum() < -35)
