"""Layouts whose columns have a fixed meaning: CDISC's time-to-event table, and Stata's `stset`."""

from __future__ import annotations

import re
from collections.abc import Hashable

import pandas as pd

from torchtmle.data.columns import as_numbers
from torchtmle.data.doubts import Doubt
from torchtmle.errors import DataError

# These describe the outcome or the course of the trial, restate the arm or keep records. A merge may add _x or _y.
_ADAM_RESERVED = re.compile(
    r"(STUDYID|U?SUBJID|PARAM(CD|N)?|PARCAT\dN?|AVAL[CU]?|CNSR|EVNTDESC?N?|CNSDTDSC|SRC(DOM|VAR|SEQ)|ASEQ|ADY|"
    r"(ADT|STARTDT)[MF]?|AVISITN?|TRT\d*[PA]N?|TRT[SE]DTM?|TRTDUR[DMY]?|(ACT)?ARM(CD)?|"
    r"EO[ST]STT|DC[ST]REASP?|DCDECOD|DCREASCD|DTH(FL|CAUSN?|DY|CGR\dN?)|(COMP(L|\d+)|PPROT|DISCON|DSRAE)FL)(_[xy])?",
    re.I,
)
STSET = ("_t", "_d", "_t0", "_st")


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


def refuse_stacked_endpoints(frame: pd.DataFrame) -> None:
    """An ADTTE table holds a row for each subject and endpoint; analysed whole, it would count subjects twice."""
    for name in frame.columns if is_adam_table(frame) else []:
        if str(name).upper() in ("PARAMCD", "PARAM") and frame[name].nunique() > 1:
            found = list(frame[name].dropna().unique())
            raise DataError(
                f"Column {name!r} holds {len(found)} endpoints ({', '.join(map(str, found[:5]))}). Keep the rows of "
                f"one; on the command line, '+data.where.{name}={found[0]}'."
            )


def delayed_entry(frame: pd.DataFrame) -> list[Doubt]:
    """A doubt if `stset` says that some records do not begin at time 0."""
    late = int((as_numbers(frame["_t0"]) > 0).sum()) if is_stset(frame) else 0
    if not late:
        return []
    evidence = (
        f"Stata's '_t0' is above 0 in {late:,} of {len(frame):,} rows, but everyone is taken to be at risk from time 0."
    )
    return [Doubt("_t0", evidence, "If there is one row for each subject, give it as entry=.")]
