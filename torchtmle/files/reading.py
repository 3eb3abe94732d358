"""What the readers of typed formats share: the options, the record of what was done, and value labels."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from torchtmle.errors import DataError
from torchtmle.files.grid import listing, tidy


@dataclass(frozen=True)
class Reading:
    """One file being read: the user's options, and what the reader has to say beside the values."""

    file: Path
    encoding: str | None = None
    object_name: str | None = None
    notes: list[str] = field(default_factory=list)
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)


def require(module: str, file: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"reading {file.suffix} files needs {module}, from the extra `formats`. Run "
            'pip install ".[formats]" in the torchtmle checkout.'
        ) from error


def apply_labels(codes: pd.Series, labels: Mapping[Any, str], reading: Reading) -> pd.Series:
    """The labels, in the order of their codes, if every value has one; else the codes."""
    reading.value_labels[tidy(str(codes.name))] = {
        int(code) if isinstance(code, float) and code.is_integer() else code: tidy(str(label))
        for code, label in labels.items()
    }
    unlabelled = [code for code in codes.dropna().unique() if code not in labels and code != ""]
    if unlabelled:
        reading.notes.append(f"Column {codes.name!r} keeps its codes, as some have no label: {listing(unlabelled)}.")
        return codes
    # Labels of Stata's and SAS's missing codes have letters as keys, and name no level.
    is_text = not pd.api.types.is_numeric_dtype(codes)
    ordered = [labels[code] for code in sorted(code for code in labels if isinstance(code, str) == is_text)]
    levels = list(dict.fromkeys(ordered))
    if len(levels) < len(ordered):
        reading.notes.append(f"In column {codes.name!r}, codes that share a label became one level.")
    return codes.map(labels).astype(pd.CategoricalDtype(levels))
