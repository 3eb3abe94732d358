"""Matching a Series to the rows of the user's table by its index, as pandas would."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def row_keys(index: pd.Index) -> np.ndarray:
    """A digest of each row's label. It can be stored whatever the labels are, and does not spell out an identifier."""
    if pd.api.types.is_integer_dtype(index) and not index.hasnans:
        index = index.astype("int64")
    return pd.util.hash_pandas_object(index).to_numpy()


def in_row_order(values: Any, keys: np.ndarray | None) -> Any:
    """A Series or frame in the order of `keys`, if its index has just those rows; anything else as it is."""
    if keys is None or not isinstance(values, pd.Series | pd.DataFrame) or len(values) != len(keys):
        return values
    own = pd.Index(row_keys(values.index))
    if not own.is_unique:
        return values
    rows = own.get_indexer(keys)
    return values.iloc[rows] if rows.min() >= 0 and len(np.unique(rows)) == len(rows) else values
