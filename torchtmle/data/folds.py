"""The folds of cross-validation and cross-fitting, which every learner shares."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import in_row_order
from torchtmle.errors import ConfigError, check_count


def canonical_order(cohort: Cohort) -> np.ndarray:
    """Order the rows by their values alone, so that shuffling a table changes no random draw."""
    order = np.argsort(cohort.time)
    repeats = np.diff(cohort.time[order]) == 0
    is_tied = np.append(repeats, False) | np.append(False, repeats)
    # Only the rows that share a time need their other values.
    tied = np.sort(order[is_tied])
    matrix, names = cohort.named_matrix
    by_name = np.argsort(names).astype(int)
    keys = [cohort.history.rank, cohort.entry, *matrix.T[by_name], cohort.weight, cohort.arm, cohort.status]
    keys.append(cohort.time)
    if cohort.cluster is not None:
        keys.insert(0, cohort.cluster)
    order[is_tied] = tied[np.lexsort([key[tied] for key in keys])]
    return order


def inverse_order(order: np.ndarray) -> np.ndarray:
    """Return the position of each row in `order`."""
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return place


def assign_folds(cohort: Cohort, folds: Any, order: np.ndarray, seed: int) -> tuple[np.ndarray, list[str]]:
    """Return each row's fold, numbered from 0, and any notes.

    `folds` is a number of folds, or a label for each row. Drawn folds are stratified by arm and status, and keep
    clusters whole.
    """
    if not isinstance(folds, Integral):
        if cohort.fold is not None:
            raise ConfigError("Folds are given both as a column of the data and to TMLE. Give them once.")
        return _checked(cohort, _codes(cohort, folds)), []
    if cohort.fold is not None:
        return _checked(cohort, cohort.fold), []
    check_count("folds", folds, 2)
    unit = np.empty(len(cohort), dtype=np.int64)
    unit[order] = np.arange(len(cohort)) if cohort.cluster is None else pd.factorize(cohort.cluster[order])[0]
    units = int(unit.max()) + 1
    # A cluster is stratified by its mean arm and status, which keeps cluster-randomised arms in every fold.
    stratum = np.bincount(unit, cohort.arm * (len(cohort.causes) + 1) + cohort.status) / np.bincount(unit)
    shuffled = np.random.default_rng(seed).permutation(units)
    dealt = shuffled[np.argsort(stratum[shuffled], kind="stable")]
    count = min(int(folds), units)
    fold = np.empty(units, dtype=np.int64)
    fold[dealt] = np.arange(units) % count
    return fold[unit], [] if count == folds else [f"There are only {units} independent units, so {count} folds."]


def _codes(cohort: Cohort, labels: Any) -> np.ndarray:
    if np.shape(labels) != cohort.kept.shape:
        got = repr(labels) if np.ndim(labels) == 0 else f"shape {np.shape(labels)}"
        raise ConfigError(f"folds must be a whole number, or one label for each of {len(cohort.kept)} rows; got {got}.")
    codes = pd.factorize(np.asarray(in_row_order(labels, cohort.row_key))[cohort.kept], sort=True)[0]
    if (codes < 0).any():
        raise ConfigError(f"folds has {(codes < 0).sum()} missing labels.")
    return codes


def _checked(cohort: Cohort, fold: np.ndarray) -> np.ndarray:
    if fold.max() == 0:
        raise ConfigError("The given folds have only one label; two or more are needed.")
    if cohort.cluster is not None and pd.Series(fold).groupby(cohort.cluster).nunique().max() > 1:
        raise ConfigError("The given folds split a cluster. Keep each cluster in one fold.")
    return fold.astype(np.int64)
