"""Benchmarks for the E-value: how far the estimate moves when measured covariates are left out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import find_column
from torchtmle.errors import ConfigError, DataError
from torchtmle.inference.table import LABELS, e_value


def named_groups(given: Any, cohort: Cohort) -> dict[str, list[str]]:
    """Resolve the user's groups of covariates to leave out. By default every covariate is a group by itself."""
    if given is None:
        given = list(dict.fromkeys([*cohort.covariates_used, *cohort.history.values.columns]))
    if not isinstance(given, Mapping):
        given = {str(name): name for name in _listed(given)}
    if not given or not all(_listed(names) for names in given.values()):
        raise ConfigError("There are no covariates to leave out.")
    try:
        return {
            str(group): [str(find_column(cohort.covariates, name, "a covariate")) for name in _listed(names)]
            for group, names in given.items()
        }
    except DataError as error:
        raise ConfigError(f"Only a covariate can be left out. {error}") from error


def _listed(names: Any) -> list[Any]:
    return list(names) if pd.api.types.is_list_like(names) else [names]


def benchmark_rows(name: str, full: pd.DataFrame, without: pd.DataFrame) -> pd.DataFrame:
    """Compare the summary table of the `full` fit with that of the fit `without` the group of covariates `name`.

    For a ratio of probabilities, `e_value` is the E-value of the factor by which the ratio moves.
    """
    factor = without["estimate"] / full["estimate"].where(full["estimate"] > 0)
    of_probabilities = (full["scale"] == "ratio") & full["estimand"].isin(["risk", "survival"])
    rows = full[[*LABELS, "subgroup", "estimate"]].assign(
        without=without["estimate"],
        change=without["estimate"] - full["estimate"],
        change_in_se=(without["estimate"] - full["estimate"]) / full["se"].where(full["se"] > 0),
        e_value=e_value(factor.where(of_probabilities).to_numpy()),
        e_value_of_estimate=e_value(full["estimate"].where(of_probabilities).to_numpy()),
        flag=without["flag"],
    )
    rows.insert(0, "left_out", name)
    is_comparison = rows["scale"] != "mean"
    return rows[is_comparison] if is_comparison.any() else rows
