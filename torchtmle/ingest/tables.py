"""The user's table as a plain pandas frame, and a second table joined to it.

Two layouts give columns a fixed meaning: CDISC's time-to-event table (ADTTE), and Stata's `stset`.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchtmle.data.columns import as_numbers, as_typed, find_column, is_blank, refuse_rows
from torchtmle.data.labels import matching_codes, matching_ids
from torchtmle.data.notes import Doubt, Note, Notes
from torchtmle.errors import ConfigError, DataError

# How R stores a missing integer, which reticulate hands over as it is.
_R_MISSING = -(2**31)
# These describe the outcome or the course of the trial, restate the arm or keep records. A merge may add _x or _y.
_ADAM_RESERVED = re.compile(
    r"(STUDYID|U?SUBJID|PARAM(CD|N)?|PARCAT\dN?|AVAL[CU]?|CNSR|EVNTDESC?N?|CNSDTDSC|SRC(DOM|VAR|SEQ)|ASEQ|ADY|"
    r"(ADT|STARTDT)[MF]?|AVISITN?|TRT\d*[PA]N?|TRT[SE]DTM?|TRTDUR[DMY]?|(ACT)?ARM(CD)?|"
    r"EO[ST]STT|DC[ST]REASP?|DCDECOD|DCREASCD|DTH(FL|CAUSN?|DY|CGR\dN?)|(COMP(L|\d+)|PPROT|DISCON|DSRAE)FL)(_[xy])?",
    re.I,
)
# What R's mice, Stata, SAS and SPSS call the number of an imputation.
_IMPUTATION_NUMBERS = (".imp", "_mi_m", "_mj", "_imputation_", "imputation_")
STSET = ("_t", "_d", "_t0", "_st")


def as_frame(table: Any, argument: str) -> pd.DataFrame:
    """A frame without Arrow types, from one of pandas or polars or an Arrow table. `table` is not changed."""
    frame = table.to_pandas() if hasattr(table, "to_pandas") else table
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"{argument} must be a pandas or polars DataFrame, not {type(table).__name__}. See read_table for files."
        )
    if frame.empty:
        raise DataError("The table has no rows." if argument == "frame" else f"The table in {argument} has no rows.")
    frame = frame.copy(deep=False)
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            frame.isetitem(place, pa.array(frame.iloc[:, place]).to_pandas(date_as_object=False).array)
        column = frame.iloc[:, place]
        if column.dtype == "float64" and column.hasnans:
            # R's NA is a NaN of the kind on which NumPy warns.
            frame.isetitem(place, column.mask(column.isna()).array)
        if column.dtype.kind == "f" and (typed := as_typed(numbers := as_numbers(column))) is not numbers:
            frame.isetitem(place, typed)
        if column.dtype.kind in "if" and (is_missing := column == _R_MISSING).any():
            frame.isetitem(place, column.astype(float).mask(is_missing.fillna(False)).array)
            note = f"In column {column.name!r}, {is_missing.sum():,} values of {_R_MISSING} are R's NA, and so missing."
            frame.attrs = frame.attrs | Notes([*Notes.from_content(frame.attrs), Note(note)]).to_content()
    return frame


def join_tables(frame: pd.DataFrame, table: Any, id: Hashable | None) -> pd.DataFrame:
    """Add to `frame` the columns that only `table` has, matched on the column `id`. `attrs` says what was done."""
    if id is None:
        raise ConfigError("join needs id, the column on which the two tables are matched.")
    other = as_frame(table, "join")
    own_key, other_key = find_column(frame, id, "id"), find_column(other, id, "id, in the joined table")
    refuse_rows(other[other_key], is_blank(other[other_key]), "of the joined table is missing")
    wanted, codes = matching_ids(frame[own_key], other[other_key])
    offered = pd.Index(codes)
    refuse_rows(other[other_key], offered.duplicated(), "of the joined table repeats", "Keep one row for each subject.")
    rows = offered.get_indexer(wanted)
    if (rows < 0).all():
        examples = f"{frame[own_key].tolist()[0]!r} and {other[other_key].tolist()[0]!r}"
        raise DataError(f"The two tables have no value of {own_key!r} in common; their first are {examples}.")
    matched = other.drop(columns=other_key).reset_index(drop=True).reindex(rows).set_axis(frame.index)
    shared = [name for name in matched.columns if name in frame.columns]
    joined = pd.concat([frame, matched.drop(columns=shared)], axis=1)

    notes = Notes(Notes.from_content(frame.attrs) + Notes.from_content(other.attrs))
    notes.add(f"Joined {matched.shape[1] - len(shared)} columns of a second table on {own_key!r}.", "routine")
    if unmatched := np.count_nonzero(rows < 0):
        notes.add(
            f"{unmatched} of {len(frame)} rows have no match in the joined table, so its columns are missing there."
        )
    if unused := len(other) - len(np.unique(rows[rows >= 0])):
        notes.add(
            f"{unused} of the joined table's {len(other)} subjects are not in the first table, and were left out."
        )
    doubts = list(frame.attrs.get("doubts", []))
    if min(len(np.unique(wanted[rows < 0])), unused) > len(np.unique(wanted)) / 20:
        examples = (
            f"{frame[own_key][rows < 0].tolist()[0]!r} and {other[other_key][~offered.isin(wanted)].tolist()[0]!r}"
        )
        evidence = f"Both tables have many values of {own_key!r} that the other lacks, such as {examples}."
        doubts.append(Doubt(str(own_key), evidence, "If they are the same subjects, write their ids alike."))
    coded = {name: matching_codes(frame[name][rows >= 0], matched[name][rows >= 0], spelling=False) for name in shared}
    if differing := [name for name, (own, theirs) in coded.items() if not np.array_equal(own, theirs)]:
        notes.add(f"The two tables disagree in {', '.join(map(repr, differing))}; the first table's values were used.")
    labels = {key: other.attrs.get(key, {}) | frame.attrs.get(key, {}) for key in ("value_labels", "variable_labels")}
    joined.attrs = frame.attrs | notes.to_content() | {"doubts": doubts, **labels}
    return joined


def is_adam_table(frame: pd.DataFrame) -> bool:
    """Whether the frame has the columns of a CDISC ADTTE table."""
    return {"AVAL", "CNSR"} <= {str(name).upper() for name in frame.columns}


def is_stset(frame: pd.DataFrame) -> bool:
    return set(STSET) <= set(frame.columns)


def reserved_columns(frame: pd.DataFrame) -> dict[Hashable, str]:
    """The columns that the table's layout rules out as covariates, each with the reason."""
    reserved: dict[Hashable, str] = dict.fromkeys(STSET, "was made by Stata's stset") if is_stset(frame) else {}
    if is_adam_table(frame):
        names = [name for name in frame.columns if _ADAM_RESERVED.fullmatch(str(name))]
        reserved |= dict.fromkeys(names, "is a CDISC outcome, arm or record variable")
    return reserved


def endpoint_column(frame: pd.DataFrame) -> Hashable | None:
    """Find the column that tells the endpoints apart, if the frame is an ADTTE table with several."""
    named = {str(name).upper(): name for name in frame.columns} if is_adam_table(frame) else {}
    return next((named[x] for x in ("PARAMCD", "PARAM") if x in named and frame[named[x]].nunique() > 1), None)


def refuse_stacked_endpoints(frame: pd.DataFrame) -> None:
    """Refuse an ADTTE table with several endpoints, which would count each subject once for each."""
    if (name := endpoint_column(frame)) is not None:
        found = list(frame[name].dropna().unique())
        raise DataError(
            f"Column {name!r} holds {len(found)} endpoints ({', '.join(map(str, found[:5]))}). Keep the rows of "
            f"one; on the command line, '+data.where.{name}={found[0]}'. Or name in nonfatal= those that do not end "
            "follow-up."
        )


def stacked_imputations(frame: pd.DataFrame) -> list[Doubt]:
    """Doubt a table that stacks imputed data sets, which would count each subject once for each."""
    return [
        Doubt(
            str(name),
            f"Column {name!r} numbers {frame[name].nunique()} imputed data sets, and all are read as one sample.",
            "Fit each by itself, and combine the results with pool().",
        )
        for name in frame.columns[~frame.columns.duplicated()]
        if str(name).lower() in _IMPUTATION_NUMBERS and frame[name].nunique() > 1
    ]


def delayed_entry(frame: pd.DataFrame) -> list[Doubt]:
    """Doubt the data if `stset` shows left truncation: records that do not begin at time 0."""
    late = int((as_numbers(frame["_t0"]) > 0).sum()) if is_stset(frame) else 0
    if not late:
        return []
    evidence = (
        f"Stata's '_t0' is above 0 in {late:,} of {len(frame):,} rows, but everyone is taken to be at risk from time 0."
    )
    return [Doubt("_t0", evidence, "If there is one row for each subject, give it as entry=, for left truncation.")]
