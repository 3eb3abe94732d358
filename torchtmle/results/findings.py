"""`Findings`: what the second stage hands to `Result`, its mean over cross-fitting splits, and its stored form."""

from __future__ import annotations

from collections import UserDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from torchtmle.compute.threads import limited_threads
from torchtmle.data.notes import Notes
from torchtmle.data.sampling import Sampling
from torchtmle.inference.estimates import Estimates, mean_of_splits
from torchtmle.inference.intervals import RiskCurve
from torchtmle.inference.table import TARGET

_ESTIMATE_KEYS = ("value", "influence", "adjustment", "cluster_shares")
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """The outcome of the second stage. `Result` explains `diagnostics`, `notes` and `config`.

    Attributes
    ----------
    estimates
        By estimator.
    targets
        A row for each target, with its labels, its support in the data and how far it was solved.
    """

    estimates: Mapping[str, Estimates]
    targets: pd.DataFrame
    diagnostics: Mapping[str, pd.DataFrame]
    notes: Notes
    config: dict[str, Any]

    def to_content(self) -> dict[str, Any]:
        """Plain content for an archive. The keys here are part of the stored format."""
        return {
            "estimates": {name: _estimates_to_content(one) for name, one in self.estimates.items()},
            "sampling": vars(self.estimates["tmle"].sampling),
            "targets": self.targets,
            "diagnostics": dict(self.diagnostics),
            **self.notes.to_content(),
            "config": self.config,
        }

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> Findings:
        sampling = Sampling(**content["sampling"])
        return cls(
            estimates={name: _estimates_from_content(parts, sampling) for name, parts in content["estimates"].items()},
            targets=content["targets"],
            diagnostics=content["diagnostics"],
            notes=Notes.from_content(content),
            config=content["config"],
        )


def _estimates_to_content(estimates: Estimates) -> dict[str, Any]:
    curves = [[int(target), vars(curve)] for target, curve in estimates.risk_curves.items()]
    each = [_estimates_to_content(one) for one in estimates.imputations]
    return {key: getattr(estimates, key) for key in _ESTIMATE_KEYS} | {"risk_curves": curves, "imputations": each}


def _estimates_from_content(content: dict[str, Any], sampling: Sampling) -> Estimates:
    curves = {target: RiskCurve(**fields) for target, fields in content["risk_curves"]}
    fields = {key: content[key] for key in _ESTIMATE_KEYS if key in content}
    each = tuple(_estimates_from_content(one, sampling) for one in content["imputations"])
    return Estimates(**fields, sampling=sampling, risk_curves=curves, imputations=each)


def combine_splits(splits: list[Findings]) -> Findings:
    """Average the splits, which keeps curves monotone and adding to 1. Other diagnostics are the first split's."""
    first = splits[0]
    if len(splits) == 1:
        return first
    each = [
        one.targets[[*TARGET, "scale"]].assign(
            repeat=number,
            estimate=one.estimates["tmle"].value,
            se=one.estimates["tmle"].se,
        )
        for number, one in enumerate(splits)
    ]
    return replace(
        first,
        estimates={name: mean_of_splits([one.estimates[name] for one in splits]) for name in first.estimates},
        targets=worst_targets([one.targets for one in splits]),
        diagnostics={**first.diagnostics, "repeats": pd.concat(each, ignore_index=True)},
        notes=_notes(splits),
    )


def worst_targets(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Take each target's row from the table that solved it least, flagged for whatever any of them was."""
    rows = pd.concat(tables)
    least_solved = np.argmax([table["score"].abs() / table["threshold"] for table in tables], axis=0)
    worst = rows.iloc[least_solved * len(tables[0]) + np.arange(len(tables[0]))].copy()
    for name in rows.select_dtypes(bool).columns.difference(["converged"]):
        worst[name] = rows[name].groupby(level=0).any()
    return worst


def _notes(splits: list[Findings]) -> Notes:
    """Keep the first split's notes, and those of later splits that are new."""
    notes, seen = Notes(splits[0].notes), set(splits[0].notes)
    for number, split in enumerate(splits[1:], 1):
        notes += [replace(note, text=f"Repeat {number}: {note.text}") for note in split.notes if note not in seen]
        seen.update(split.notes)
    return notes


class OnDemand(UserDict[str, Value]):
    """Values by name. One that is given as a function is worked out when it is first read, and then kept.

    It is worked out on one thread, so that no digit depends on where it was asked for.
    """

    def __init__(self, entries: Mapping[str, Value | Callable[[], Value]]) -> None:
        self.data: dict[str, Any] = dict(entries)

    def __getitem__(self, name: str) -> Value:
        if callable(self.data[name]):
            with limited_threads(1):
                self.data[name] = self.data[name]()
        return self.data[name]
