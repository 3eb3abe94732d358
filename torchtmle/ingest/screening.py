"""Deciding which columns can be covariates at all, and of which kind."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from torchtmle.data.columns import Problems, as_numbers, is_blank, refuse_rows
from torchtmle.errors import MAX_LEVELS, DataError, check_limit
from torchtmle.ingest.audit.identifiers import SUBJECT_NAME
from torchtmle.ingest.dates import looks_like_dates
from torchtmle.ingest.files.columns import holds_codes
from torchtmle.ingest.tables import reserved_columns

_ID_NAME = re.compile(r"(^|[\W_])(u?subj|subject|pat|patient|p|row|record|case)?_?id$|^(index|row|unnamed: 0)$", re.I)


def select_covariates(
    frame: pd.DataFrame, candidates: list[Hashable], categorical: list[Hashable], named: bool
) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """The covariates, each as floats or as a categorical; the columns left out, with reasons; and warnings.

    A column that cannot be a covariate is refused if the user has `named` it, and left out otherwise.
    """
    columns, left_out, warnings = {}, {}, []
    reserved = {} if named else reserved_columns(frame)
    problems = Problems()
    for name, column in ((name, frame[name]) for name in candidates):
        with problems.noted():
            if name in categorical:
                columns[str(name)] = _as_levels(column)
            elif (reason := reserved.get(name) or _unusable(column, named)) is None:
                columns[str(name)] = _typed(column)
                if _mixes_numbers_and_text(column, columns[str(name)]):
                    warnings.append(
                        f"Covariate {name!r} mixes numbers with text, so each value is a category of its own."
                    )
            elif named:
                raise DataError(f"Covariate {name!r} {reason}. Take it out of covariates, or derive a number from it.")
            else:
                left_out[str(name)] = reason
    problems.refuse()
    return pd.DataFrame(columns, index=frame.index), left_out, warnings


def refuse_missing(covariates: pd.DataFrame) -> None:
    problems = Problems()
    for _, column in covariates.items():
        with problems.noted():
            refuse_rows(column, column.isna().to_numpy(), "is missing", 'Fill them, or use missing="impute".')
    problems.refuse()


def _mixes_numbers_and_text(given: pd.Series, typed: pd.Series) -> bool:
    made_categorical = isinstance(typed.dtype, pd.CategoricalDtype) and not isinstance(given.dtype, pd.CategoricalDtype)
    if not made_categorical:
        return False
    is_number = np.isfinite(as_numbers(pd.Series(typed.cat.categories)))
    return bool(is_number.any() and not is_number.all())


def _unusable(column: pd.Series, named: bool) -> str | None:
    if looks_like_dates(column):
        return "holds dates"
    present = column[~is_blank(column)]
    if len(present) < 10:
        return None
    numbers = as_numbers(present)
    if np.isnan(numbers).mean() > 0.5:
        levels = present.nunique()
        if not named and SUBJECT_NAME.fullmatch(str(column.name)) and levels > 20:
            return "looks like an identifier"
        return f"looks like an identifier ({levels:,} different values)" if levels > 0.8 * len(present) else None
    if named:
        return None
    whole = bool((numbers % 1 == 0).all()) if np.isfinite(numbers).all() else False
    if whole and _ID_NAME.search(str(column.name)) and present.nunique() > min(MAX_LEVELS, len(present) / 4):
        return "looks like an identifier"
    if whole and SUBJECT_NAME.fullmatch(str(column.name)) and present.nunique() > 20:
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
            typed = pd.Series(numbers, index=column.index, name=column.name)
            is_text = pd.api.types.is_string_dtype(column.dtype)
            return _as_levels(typed) if is_text and holds_codes(typed) else typed
        # A few codes such as 1, 2, 3a are levels; many different numbers with some text are a damaged measurement.
        distinct = np.unique(numbers[~np.isnan(numbers)])
        measured = len(distinct) > 10 or (len(distinct) > 3 and bool((distinct % 1 != 0).any()))
        if measured and len(distinct) > column[text].nunique():
            refuse_rows(column, text, "holds numbers, but has text", "Replace the text by numbers, or leave it empty.")
    return _as_levels(column)


def _as_levels(column: pd.Series) -> pd.Series:
    levels = column.mask(is_blank(column)).astype("category").cat.remove_unused_categories()
    remedy = "Group its levels, or take it out of covariates."
    check_limit(len(levels.cat.categories), MAX_LEVELS, f"levels in covariate {column.name!r}", remedy)
    return levels
