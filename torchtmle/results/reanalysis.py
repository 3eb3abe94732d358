"""What `Result` needs of the layers above it, for the checks that go back to the nuisances."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol
from warnings import WarningMessage

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError
from torchtmle.inference.estimates import Estimates
from torchtmle.inference.table import Tabulator
from torchtmle.nuisances.initial import InitialFit
from torchtmle.regimes.conditions import Expression
from torchtmle.results.findings import Findings
from torchtmle.survival.curves import CellCurves


class Reanalysis(Protocol):
    """The analyses that return to the nuisances, of one fit or of several imputations.

    `Analysis` in sensitivity/analysis.py explains each member.
    """

    @property
    def follow_up_end(self) -> float: ...

    @property
    def warned(self) -> Sequence[WarningMessage]: ...

    def initial_fit(self) -> InitialFit: ...

    def imputed_fits(self, estimator: str) -> list[tuple[Cohort, Estimates | None]]: ...

    def retarget(self, bounds: list[float]) -> list[Findings]: ...

    def intention_to_treat(self) -> Any: ...

    def curves(self, end: float | None = None) -> tuple[Findings, dict[str, Any]]: ...

    def tipping_point(
        self, tabulator: Tabulator, pairs: list[list[int]], deltas: np.ndarray | None
    ) -> pd.DataFrame: ...

    def subject_curves(self, arm: Any, targeted: bool) -> CellCurves: ...

    def clever_covariates(self, targeted: bool) -> pd.DataFrame: ...

    def benchmarks(self, tabulator: Tabulator, covariates: Any) -> pd.DataFrame: ...

    def bootstrap(self, tabulator: Tabulator, replicates: int, seed: int) -> pd.DataFrame: ...


def tipping_pairs(tabulator: Tabulator, wanted: dict[str, Any], recurrent: list[Any]) -> list[list[int]]:
    """List the two targets of each comparison of one cumulative incidence or survival probability.

    `wanted` chooses by label. A label that is None means the first one, or for the time the last. The `recurrent`
    causes have no such comparison.
    """
    first, second = tabulator.compared()
    rows = tabulator.targets.iloc[first].assign(partner=second)
    rows = rows[rows["estimand"].isin(["risk", "survival"]) & ~rows["cause"].isin(recurrent)]
    if rows.empty:
        raise ConfigError(
            "A tipping point needs a Risk or a Survival under two interventions or more, of causes that end follow-up."
        )
    for name in sorted(wanted, key=lambda name: wanted[name] is None):
        labels = rows[name].unique().tolist()
        default = max(labels) if name == "time" else labels[0]
        rows = rows[
            rows[name] == (default if wanted[name] is None else labels[label_index(wanted[name], labels, name)])
        ]
    return [[own, partner] for own, partner in rows["partner"].items()]


def checked_deltas(deltas: Any) -> np.ndarray:
    try:
        values = np.unique(np.asarray(deltas, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not len(values) or not (values >= 0).all():
        raise ConfigError(f"deltas must be one or more numbers of at least 0, or infinity; got {deltas!r}.")
    return values


def chosen_rows(family: Any, summary: pd.DataFrame) -> np.ndarray:
    """Find the positions in `summary` that a query, a mask or some of its rows pick; None picks all."""
    if family is None:
        return np.arange(len(summary))
    if isinstance(family, str):
        family = Expression(family, f"The query {family!r}", "column of the summary").evaluate(summary)
    keys = ["estimand", "cause", "time", "intervention", "scale", "subgroup"]
    if isinstance(family, pd.DataFrame) and set(keys) <= set(family):
        wanted = set(family[keys].itertuples(index=False))
        family = [row in wanted for row in summary[keys].itertuples(index=False)]
    mask = np.asarray(family)
    if mask.dtype != bool or mask.shape != (len(summary),) or not mask.any():
        raise ConfigError("rows must pick one or more rows of the summary: by a query, by a mask, or as a part of it.")
    return np.flatnonzero(mask)
