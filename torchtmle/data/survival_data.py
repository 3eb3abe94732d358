"""`SurvivalData`: the user's front door to a `Cohort`."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.intake import Request, read_cohort
from torchtmle.data.labels import Label
from torchtmle.errors import TorchTMLEWarning, suggests_keywords


class SurvivalData:
    """Right-censored follow-up of subjects with a baseline treatment and baseline covariates.

    Parameters
    ----------
    frame
        One row for each subject. It is not changed.
    time, event, treatment
        The columns that hold follow-up time, status and arm.
    covariates
        The columns to adjust for. By default every other column, less identifiers and dates.
    censored
        The status code for censoring, a list of codes, or None. Every other code is a cause.
    reference
        The arm that the others are compared with. By default the first in sorted (or categorical) order.
    weights, clusters, folds
        The columns that hold sampling weights, cluster ids and the user's own fold labels.
    missing
        "impute" fills missing covariate values and adds an indicator; "error" refuses them.
    start, end, date_format
        Two columns of dates in place of `time`, which is then in days, and their `strptime` format if ambiguous.
    time_unit
        The unit's name, for tables and plots.
    strata
        The column within whose levels treatment was randomised, or a list of columns whose combinations are the
        strata. They remain covariates.
    settled
        The columns (or "rows", "propensity", "censoring") whose doubts you have looked into and found groundless.

    Attributes
    ----------
    arms, causes
        The user's labels.
    reference
        The label of the reference arm.
    covariate_names
        The encoded columns, in the order in which learners receive them.
    notes
        Whatever was imputed, left out or assumed.
    """

    @suggests_keywords
    def __init__(
        self,
        frame: pd.DataFrame,
        time: Hashable = "time",
        event: Hashable = "event",
        treatment: Hashable = "treatment",
        *,
        covariates: Sequence[Hashable] | None = None,
        censored: Any = 0,
        reference: Any = None,
        weights: Hashable | None = None,
        clusters: Hashable | None = None,
        folds: Hashable | None = None,
        missing: str = "impute",
        start: Hashable | None = None,
        end: Hashable | None = None,
        date_format: str | None = None,
        time_unit: str | None = None,
        strata: Hashable | Sequence[Hashable] | None = None,
        settled: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        request = Request(
            time=time,
            event=event,
            treatment=treatment,
            covariates=covariates,
            censored=censored,
            reference=reference,
            weights=weights,
            clusters=clusters,
            folds=folds,
            missing=missing,
            start=start,
            end=end,
            date_format=date_format,
            time_unit=time_unit,
            strata=strata,
            settled=settled,
        )
        self._cohort, cautions = read_cohort(frame, request)
        for caution in cautions:
            warnings.warn(caution, TorchTMLEWarning, stacklevel=3)

    @property
    def arms(self) -> list[Label]:
        return self._cohort.arms

    @property
    def causes(self) -> list[Label]:
        return self._cohort.causes

    @property
    def reference(self) -> Label:
        return self._cohort.reference

    @property
    def covariate_names(self) -> list[str]:
        return self._cohort.covariate_names

    @property
    def notes(self) -> list[str]:
        return self._cohort.notes

    def to_frame(self) -> pd.DataFrame:
        """The rows as analysed: `time`, `event` (0 for censored, else the cause's place in `causes`, from 1),
        `treatment` (the place in `arms`, from 0) and the encoded covariates.
        """
        cohort = self._cohort
        coded = pd.DataFrame({"time": cohort.time, "event": cohort.status, "treatment": cohort.arm})
        return pd.concat([coded, pd.DataFrame(cohort.matrix, columns=cohort.covariate_names, copy=True)], axis=1)

    def counts(self) -> pd.DataFrame:
        """Subjects in each arm: in all, censored, and with an event of each cause."""
        return self._cohort.counts()

    def __len__(self) -> int:
        return len(self._cohort)

    def __repr__(self) -> str:
        head = f"{len(self):,} subjects, {self._cohort.covariates.shape[1]} covariates; reference arm {self.reference}"
        return "\n".join([f"SurvivalData: {head}", self.counts().to_string(), *self.notes])


def cohort_of(data: SurvivalData) -> Cohort:
    """The record behind the front."""
    return data._cohort  # noqa: SLF001 (the one way in, which keeps the record out of the public interface)


def data_of(cohort: Cohort) -> SurvivalData:
    """A front for a record that needs no checks, as one from an archive."""
    data = object.__new__(SurvivalData)
    data._cohort = cohort
    return data
