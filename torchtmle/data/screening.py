"""Deciding which columns are baseline covariates, and of which kind."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_numbers, is_blank, refuse_rows
from torchtmle.data.dates import looks_like_dates
from torchtmle.data.limits import MAX_LEVELS, check_limit
from torchtmle.errors import DataError

_ID_NAME = re.compile(r"(^|[\W_])(u?subj|subject|pat|patient|p|row|record|case)?_?id$|^(index|row|unnamed: 0)$", re.I)
# In a CDISC time-to-event table these describe the outcome, restate the arm or keep records.
_ADAM_RESERVED = re.compile(
    r"STUDYID|U?SUBJID|PARAM(CD|N)?|PARCAT\dN?|AVAL[CU]?|CNSR|EVNTDESC?N?|CNSDTDSC|SRC(DOM|VAR|SEQ)|ASEQ|ADY|"
    r"(ADT|STARTDT)[MF]?|AVISITN?|TRT\d*[PA]N?|TRT[SE]DTM?|TRTDURD?|(ACT)?ARM(CD)?",
    re.I,
)


def is_adam_table(frame: pd.DataFrame) -> bool:
    """Whether the frame has the columns of a CDISC ADTTE table."""
    return {"AVAL", "CNSR"} <= {str(name).upper() for name in frame.columns}


def refuse_stacked_endpoints(frame: pd.DataFrame) -> None:
    """An ADTTE table holds a row for each subject and endpoint; analysed whole, it would count subjects twice."""
    for name in frame.columns:
        if str(name).upper() in ("PARAMCD", "PARAM") and frame[name].nunique() > 1:
            found = list(frame[name].dropna().unique())
            raise DataError(
                f"Column {name!r} holds {len(found)} endpoints ({', '.join(map(str, found[:5]))}). Keep the rows of "
                f"one; on the command line, '+data.where.{name}={found[0]}'."
            )


def select_covariates(frame: pd.DataFrame, names: list[Hashable], chosen: bool) -> tuple[pd.DataFrame, list[str]]:
    """The covariates, each as floats or as a categorical, and warnings for those left out or in doubt.

    A column that cannot be a covariate is refused if the user has `chosen` it, and left out otherwise.
    """
    columns, warnings = {}, []
    adam = not chosen and is_adam_table(frame)
    for name in names:
        reserved = adam and _ADAM_RESERVED.fullmatch(str(name))
        reason = "is a CDISC outcome, arm or record variable" if reserved else _unusable(frame[name], chosen)
        if reason is None:
            columns[str(name)] = _typed(frame[name])
            if _mixes_numbers_and_text(frame[name], columns[str(name)]):
                warnings.append(f"Covariate {name!r} mixes numbers with text, so each value is a category of its own.")
        elif chosen:
            raise DataError(f"Covariate {name!r} {reason}. Take it out of covariates, or derive a number from it.")
        else:
            warnings.append(f"Column {name!r} {reason} and was left out. Name the covariates to choose for yourself.")
    return pd.DataFrame(columns, index=frame.index), warnings


def restating_covariates(covariates: pd.DataFrame, arm: np.ndarray, status: np.ndarray) -> list[str]:
    """Warnings for covariates that give away the arm or the status, as a second coding of either does."""
    cautions = []
    for name, column in covariates.items():
        if len(arm) < 30 or column.iloc[:200].nunique() > 12:
            continue
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        for role, values in (("arm", arm), ("status", (status > 0).astype(int))):
            seen = np.bincount(codes * (values.max() + 1) + values) > 0
            if np.bincount(values, minlength=2).min() >= 10 and seen.sum() == codes.max() + 1 <= 12:
                cautions.append(
                    f"Covariate {name!r} determines the {role} exactly. If it restates the {role} or was "
                    "recorded after baseline, take it out of covariates: the estimates are not valid with it."
                )
    return cautions


def _mixes_numbers_and_text(given: pd.Series, typed: pd.Series) -> bool:
    made_categorical = isinstance(typed.dtype, pd.CategoricalDtype) and not isinstance(given.dtype, pd.CategoricalDtype)
    return made_categorical and bool(np.isfinite(as_numbers(pd.Series(typed.cat.categories))).any())


def _unusable(column: pd.Series, chosen: bool) -> str | None:
    if looks_like_dates(column):
        return "holds dates"
    present = column[~is_blank(column)]
    if len(present) < 10:
        return None
    numbers = as_numbers(present)
    if np.isnan(numbers).mean() > 0.5:
        levels = present.nunique()
        return f"looks like an identifier ({levels:,} different values)" if levels > 0.8 * len(present) else None
    if chosen:
        return None
    whole = bool((numbers % 1 == 0).all()) if np.isfinite(numbers).all() else False
    if whole and _ID_NAME.search(str(column.name)) and present.nunique() > min(MAX_LEVELS, len(present) / 4):
        return "looks like an identifier"
    counts_rows = whole and numbers.min() in (0, 1) and np.ptp(numbers) == len(numbers) - 1 and present.is_unique
    return "looks like an identifier (it numbers the rows)" if counts_rows else None


def _typed(column: pd.Series) -> pd.Series:
    blank = is_blank(column)
    numbers = as_numbers(column)
    text = np.isnan(numbers) & ~blank
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if not text.any():
            refuse_rows(column, np.isinf(numbers), "is infinite")
            return pd.Series(numbers, index=column.index)
        # A few codes such as 1, 2, 3a are levels; many different numbers with some text are a damaged measurement.
        distinct = np.unique(numbers[~np.isnan(numbers)])
        measured = len(distinct) > 10 or (len(distinct) > 3 and bool((distinct % 1 != 0).any()))
        if measured and len(distinct) > column[text].nunique():
            refuse_rows(column, text, "holds numbers, but has text", "Replace the text by numbers, or leave it empty.")
    levels = column.mask(blank).astype("category").cat.remove_unused_categories()
    remedy = "Group its levels, or take it out of covariates."
    check_limit(len(levels.cat.categories), MAX_LEVELS, f"levels in covariate {column.name!r}", remedy)
    return levels
