"""`check`: the data as a fit would see them, without the fit."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError
from torchtmle.ingest.survival_data import SurvivalData, cohort_of, shown_counts
from torchtmle.results import display


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `check` returns. It prints as a short report.

    Attributes
    ----------
    doubts
        What may be wrong with the data, as sentences.
    counts
        Subjects in each arm: in all, censored, and with an event of each cause.
    columns
        A row for each column of the table: its `role`, and for a covariate its `type` and how many are `missing`.
    covariates
        The columns that a fit would adjust for.
    notes
        Whatever was imputed, left out or assumed.
    """

    doubts: list[str]
    counts: pd.DataFrame
    columns: pd.DataFrame
    covariates: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        doubts = display.text_list(display.DOUBTS_TITLE, self.doubts) or ["The checks raise no doubt."]
        counts = f"{self.counts['subjects'].sum():,} subjects\n{display.text_table(self.counts.reset_index())}"
        columns = self.columns.astype(object).where(self.columns.notna(), "")
        return "\n\n".join([*doubts, counts, display.text_table(columns), *display.text_list("Notes", self.notes)])


def check(data: SurvivalData) -> Check:
    """Audit the data without fitting anything: the counts, each column's role and every doubt.

    Parameters
    ----------
    data
        The data, with the arguments that you would fit them with.

    Returns
    -------
    Check
        It prints as the audit, and has the attributes `doubts`, `counts`, `columns`, `covariates` and `notes`.

    Examples
    --------
    >>> import torchtmle as tt
    >>> tt.check(tt.SurvivalData(tt.load_dataset("pbc"), covariates=["age", "sex"])).doubts
    []
    """
    if not isinstance(data, SurvivalData):
        raise ConfigError(f"check takes SurvivalData, as in check(SurvivalData(frame)); got {type(data).__name__}.")
    cohort = cohort_of(data)
    covariates = list(cohort.covariates.columns)
    assumed = [display.baseline_assumption(covariates)] if covariates and cohort.covariates_named is False else []
    return Check(data.doubts, shown_counts(data), _columns(cohort), covariates, [*assumed, *data.notes])


def _columns(cohort: Cohort) -> pd.DataFrame:
    rows = []
    for name, role in (cohort.role_of or dict.fromkeys(cohort.covariates, "covariate")).items():
        kind, missing = None, None
        if name in cohort.covariates:
            column = cohort.covariates[name]
            kind = f"{len(column.cat.categories)} levels" if column.dtype == "category" else "number"
            missing = column.isna().sum()
        in_doubt = any(doubt.column == name for doubt in cohort.doubts)
        rows.append((name, kind, missing, f"{role} (in doubt)" if in_doubt else role))
    return pd.DataFrame(rows, columns=["column", "type", "missing", "role"]).astype({"missing": "Int64"})
