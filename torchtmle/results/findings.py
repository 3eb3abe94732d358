"""`Findings`: what the second stage hands to `Result`, and its stored form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from torchtmle.data.sampling import Sampling
from torchtmle.inference.estimates import Estimates
from torchtmle.inference.intervals import RiskCurve

_ESTIMATE_KEYS = ("value", "influence", "adjustment", "cluster_shares")


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """`Result` explains `diagnostics`, `notes` and `config`.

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
    notes: list[str]
    config: dict[str, Any]

    def to_content(self) -> dict[str, Any]:
        """Plain content for an archive. The keys here are part of the stored format."""
        return {
            "estimates": {name: _estimates_to_content(one) for name, one in self.estimates.items()},
            "sampling": vars(self.estimates["tmle"].sampling),
            "targets": self.targets,
            "diagnostics": dict(self.diagnostics),
            "notes": self.notes,
            "config": self.config,
        }

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> Findings:
        sampling = Sampling(**content["sampling"])
        return cls(
            estimates={name: _estimates_from_content(parts, sampling) for name, parts in content["estimates"].items()},
            targets=content["targets"],
            diagnostics=content["diagnostics"],
            notes=content["notes"],
            config=content["config"],
        )


def _estimates_to_content(estimates: Estimates) -> dict[str, Any]:
    curves = [[int(target), vars(curve)] for target, curve in estimates.risk_curves.items()]
    return {key: getattr(estimates, key) for key in _ESTIMATE_KEYS} | {"risk_curves": curves}


def _estimates_from_content(content: dict[str, Any], sampling: Sampling) -> Estimates:
    curves = {target: RiskCurve(**fields) for target, fields in content["risk_curves"]}
    fields = {key: content[key] for key in _ESTIMATE_KEYS if key in content}
    return Estimates(**fields, sampling=sampling, risk_curves=curves)
