"""Turning covariates into a numeric matrix, once for all folds and for later predictions."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtmle.data.columns import as_numbers, find_column, is_blank, refuse_rows
from torchtmle.data.labels import Label, factorize
from torchtmle.data.notes import Note, Notes
from torchtmle.errors import MAX_COLUMNS, check_limit


@dataclass(frozen=True)
class Column:
    """One column of the matrix: the number in `source` (`fill` where missing), or an indicator."""

    source: str
    fill: float | None = None
    level: Label | None = None

    @property
    def name(self) -> str:
        if self.fill is not None:
            return self.source
        return f"{self.source} missing" if self.level is None else f"{self.source}={self.level}"


@dataclass(frozen=True)
class Encoding:
    """The columns of the matrix, every level of each categorical covariate, and the covariates that had gaps."""

    columns: tuple[Column, ...]
    levels: dict[str, list[Label]]
    incomplete: tuple[str, ...]

    @property
    def sources(self) -> list[str]:
        """The covariates that have a column."""
        return list(dict.fromkeys(column.source for column in self.columns))

    def blinded(self, matrix: np.ndarray, sources: Collection[str]) -> np.ndarray:
        """Hold the columns of the covariates `sources` at their medians, in a copy of `matrix`."""
        hidden = np.array([column.source in sources for column in self.columns], dtype=bool)
        return np.where(hidden, np.median(matrix, axis=0), matrix) if hidden.any() else matrix

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """Encode `frame`, matching its columns by name; the result is [subject, column]."""
        matrix = np.empty((len(frame), len(self.columns)))
        sources = {source: self._values(frame, source) for source in self.sources}
        for index, column in enumerate(self.columns):
            values = sources[column.source]
            if column.fill is not None:
                matrix[:, index] = np.where(np.isnan(values), column.fill, values)
            elif column.level is None:
                matrix[:, index] = np.isnan(values)
            else:
                matrix[:, index] = values == self.levels[column.source].index(column.level)
        return matrix

    def _values(self, frame: pd.DataFrame, source: str) -> np.ndarray:
        """One covariate's numbers, or the codes of its levels; NaN where it is missing."""
        series = frame[find_column(frame, source, "a covariate")]
        blank = is_blank(series)
        if source in self.levels:
            codes, labels = factorize(series)
            place = {str(level): index for index, level in enumerate(self.levels[source])}
            values = np.array([*(place.get(str(label), np.nan) for label in labels), np.nan], dtype=float)[codes]
            refuse_rows(series, np.isnan(values) & ~blank, "has a level that the fit never saw")
        else:
            values = as_numbers(series)
            refuse_rows(series, ~np.isfinite(values) & ~blank, "is not a finite number")
        if source not in self.incomplete:
            refuse_rows(series, blank, "was complete in the fit, but is missing")
        return values


def encode(covariates: pd.DataFrame) -> tuple[Encoding, np.ndarray, Notes]:
    """The encoding of `covariates`, their matrix, and notes on what was imputed or left out."""
    columns: list[Column] = []
    levels: dict[str, list[Label]] = {}
    notes = Notes()
    for source in covariates.columns:
        series = covariates[source]
        missing = int(series.isna().sum())
        if missing == len(series) or (missing == 0 and bool((series == series.iloc[0]).all())):
            notes.append(unused_note(source, "empty" if missing else "constant"))
            continue
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels[source] = factorize(series)[1]
            columns += [Column(source, level=level) for level in levels[source][1:]]
            handling = "they form a level of their own"
        else:
            columns.append(Column(source, fill=float(series.median())))
            handling = f"they were imputed by the median, {columns[-1].fill:g}, with a missingness indicator"
        if missing:
            columns.append(Column(source))
            notes.add(f"Covariate {source!r} has {missing} missing values of {len(series)}; {handling}.")
    check_limit(len(columns), MAX_COLUMNS, "covariate columns after encoding", "Choose fewer covariates.")
    incomplete = tuple(covariates.columns[covariates.isna().any()])
    matrix = Encoding(tuple(columns), levels, incomplete).matrix(covariates)
    redundant = redundant_columns(matrix)
    if redundant.any():
        names = ", ".join(repr(column.name) for column, out in zip(columns, redundant, strict=True) if out)
        notes.add(
            f"Left out as constant, or as duplicates or linear combinations of earlier columns: {names}.", "routine"
        )
        columns = [column for column, out in zip(columns, redundant, strict=True) if not out]
        matrix = np.ascontiguousarray(matrix[:, ~redundant])
    return Encoding(tuple(columns), levels, incomplete), matrix, notes


def unused_note(name: str, state: str) -> Note:
    """The note on a covariate that has no column because its `state` is "empty" or "constant"."""
    return Note(f"Covariate {name!r} is {state} and was left out.", "routine")


def redundant_columns(matrix: np.ndarray) -> np.ndarray:
    """Which columns are linear combinations of a constant and the columns before them."""
    rows, width = matrix.shape
    values = matrix / np.maximum(matrix.max(0), -matrix.min(0)).clip(1e-300)
    values -= values.mean(0)
    values /= np.sqrt(np.einsum("ij,ij->j", values, values)).clip(1e-12)
    gram = values.T @ values
    if width >= rows - 1:
        # With more columns than rows all later ones are combinations by chance, so only copies count.
        return (np.diag(gram) < 0.5) | (np.triu(np.abs(gram), 1) > 1 - 1e-12).any(0)
    factor = np.zeros((width, width))
    redundant = np.zeros(width, dtype=bool)
    for index in range(width):
        unexplained = gram[index:, index] - factor[index:, :index] @ factor[index, :index]
        redundant[index] = unexplained[0] < 1e-11
        if not redundant[index]:
            factor[index:, index] = unexplained / np.sqrt(unexplained[0])
    return redundant
