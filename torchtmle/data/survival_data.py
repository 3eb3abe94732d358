"""`SurvivalData`: one checked and encoded table of subjects."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data import outcomes
from torchtmle.data.columns import find_column, non_negative, refuse_rows
from torchtmle.data.encoding import encode
from torchtmle.data.labels import Label, label_index
from torchtmle.data.sampling import Sampling
from torchtmle.data.screening import is_adam_table, refuse_stacked_endpoints, select_covariates
from torchtmle.errors import ConfigError, DataError, TorchTMLEWarning, check_choice, suggests_keywords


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
    ) -> None:
        check_choice("missing", missing, ["impute", "error"])
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"frame must be a pandas DataFrame, not {type(frame).__name__}. See read_table for files.")
        if frame.empty:
            raise DataError("The table has no rows.")
        if (start is None) != (end is None):
            raise ConfigError("Give both start and end, or neither.")
        self.notes: list[str] = list(frame.attrs.get("notes", []))
        frame = frame.reset_index(drop=True)
        if is_adam_table(frame):
            refuse_stacked_endpoints(frame)
        roles = {"time": time} if start is None else {"start": start, "end": end}
        roles |= {"event": event, "treatment": treatment}
        design = {"weights": weights, "clusters": clusters, "folds": folds}
        named = {role: find_column(frame, name, role) for role, name in roles.items()}
        if len(set(named.values())) < len(named):
            raise ConfigError(f"Each role needs a column of its own; got {named}.")
        names = _covariate_names(frame, covariates, named)
        named |= {role: find_column(frame, name, role) for role, name in design.items() if name is not None}
        if covariates is None:
            names = [name for name in names if name not in named.values()]

        if start is None:
            self._time = outcomes.read_time(frame[named["time"]])
            in_days = pd.api.types.is_timedelta64_dtype(frame[named["time"]])
        else:
            self._time, in_days = outcomes.read_dates(frame[named["start"]], frame[named["end"]], date_format), True
        if in_days and time_unit not in (None, "days"):
            raise ConfigError(f"Follow-up from dates is in days; time_unit cannot be {time_unit!r}.")
        self._time_unit = "days" if in_days else time_unit
        self._names = {role: str(name) for role, name in named.items()}
        frame = self._read_weights(frame, named.get("weights"))
        self._status, self.causes, cautions = outcomes.read_status(frame[named["event"]], censored)
        self._arm, self.arms, more = outcomes.read_arms(frame[named["treatment"]])
        self.reference: Label = self.arms[0 if reference is None else label_index(reference, self.arms, "arm")]
        self._cluster = None if clusters is None else outcomes.read_codes(frame[named["clusters"]])[0]
        self._fold = None if folds is None else outcomes.read_codes(frame[named["folds"]])[0]
        if self._cluster is not None and self._cluster.max() == 0:
            raise DataError(f"Column {named['clusters']!r} has only one cluster, which gives no standard error.")

        self._covariates, left_out = select_covariates(frame, names, chosen=covariates is not None)
        if missing == "error":
            for _, column in self._covariates.items():
                refuse_rows(column, column.isna().to_numpy(), "is missing", 'Fill them, or use missing="impute".')
        self._encoding, self._matrix, encoded = encode(self._covariates)
        cautions += more + left_out + self._restating_covariates()
        self.notes += cautions + encoded
        for caution in cautions:
            warnings.warn(caution, TorchTMLEWarning, stacklevel=3)

    def _read_weights(self, frame: pd.DataFrame, column: Hashable | None) -> pd.DataFrame:
        """Set the weights, scaled to mean 1, and return the rows that have any."""
        weights = np.ones(len(frame)) if column is None else non_negative(frame[column])
        self._kept = weights > 0
        if not self._kept.any():
            raise DataError(f"Every weight in column {column!r} is 0.")
        if not self._kept.all():
            self.notes.append(f"{(~self._kept).sum()} rows have weight 0 and were left out.")
            frame, self._time = frame[self._kept].reset_index(drop=True), self._time[self._kept]
        self._weight = weights[self._kept] / weights[self._kept].mean()
        return frame

    def _restating_covariates(self) -> list[str]:
        """Warnings for covariates that give away the arm or the status, as a second coding of either does."""
        cautions = []
        for name, column in self._covariates.items():
            if len(self) < 30 or column.iloc[:200].nunique() > 12:
                continue
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            for role, values in (("arm", self._arm), ("status", (self._status > 0).astype(int))):
                seen = np.bincount(codes * (values.max() + 1) + values) > 0
                if np.bincount(values, minlength=2).min() >= 10 and seen.sum() == codes.max() + 1 <= 12:
                    cautions.append(
                        f"Covariate {name!r} determines the {role} exactly. If it restates the {role} or was "
                        "recorded after baseline, take it out of covariates: the estimates are not valid with it."
                    )
        return cautions

    @property
    def covariate_names(self) -> list[str]:
        return [column.name for column in self._encoding.columns]

    @property
    def _sampling(self) -> Sampling:
        return Sampling(self._weight, self._cluster)

    def to_frame(self) -> pd.DataFrame:
        """The rows as analysed: `time`, `event` (0 for censored, else the cause's place in `causes`, from 1),
        `treatment` (the place in `arms`, from 0) and the encoded covariates.
        """
        coded = pd.DataFrame({"time": self._time, "event": self._status, "treatment": self._arm})
        return pd.concat([coded, pd.DataFrame(self._matrix, columns=self.covariate_names)], axis=1)

    def counts(self) -> pd.DataFrame:
        """Subjects in each arm: in all, censored, and with an event of each cause."""
        table = np.zeros((len(self.arms), len(self.causes) + 1), dtype=int)
        np.add.at(table, (self._arm, self._status), 1)
        columns = ["subjects", "censored", *(f"event {cause}" for cause in self.causes)]
        arms = pd.Index([str(arm) for arm in self.arms], name="arm")
        return pd.DataFrame(np.column_stack([table.sum(1), table]), index=arms, columns=columns)

    @cached_property
    def _fingerprint(self) -> str:
        """A digest of the values that enter the analysis."""
        digest = hashlib.sha256(repr((self.arms, self.causes, self.covariate_names)).encode())
        for values in (self._time, self._status, self._arm, self._weight, self._matrix, self._cluster):
            digest.update(b"" if values is None else np.ascontiguousarray(values).tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def _sample_size(self) -> int:
        """The n of the default bound: the rows, counting copies of a row within its cluster once."""
        if self._cluster is None:
            return len(self)
        rows = np.column_stack([self._cluster, self._time, self._status, self._arm, self._matrix])
        return len(pd.DataFrame(rows).drop_duplicates())

    def __len__(self) -> int:
        return len(self._time)

    def __repr__(self) -> str:
        head = f"{len(self):,} subjects, {self._covariates.shape[1]} covariates; reference arm {self.reference}"
        return "\n".join([f"SurvivalData: {head}", self.counts().to_string(), *self.notes])


def _covariate_names(
    frame: pd.DataFrame, covariates: Sequence[Hashable] | None, roles: dict[str, Hashable]
) -> list[Hashable]:
    if covariates is None:
        others = [name for name in frame.columns if name not in roles.values()]
        return [find_column(frame, name, "a covariate") for name in others]
    wanted = covariates if pd.api.types.is_list_like(covariates) else [covariates]
    names = list(dict.fromkeys(find_column(frame, name, "a covariate") for name in wanted))
    for role, name in roles.items():
        if name in names:
            raise ConfigError(f"Column {name!r} is the {role} column and cannot also be a covariate.")
    return names
