"""The doubly robust scores of one comparison, and the baseline covariates that may modify it.

A subject's score is its influence value for a difference, plus that difference (docs/method.md, equation 27). Given any
baseline covariates, the mean of the scores is the conditional average treatment effect. So effect modification becomes
a problem of regression.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import as_list, find_column, named_columns
from torchtmle.data.encoding import Encoding, encode
from torchtmle.data.folds import assign_folds, canonical_order
from torchtmle.data.labels import find_label, label_index
from torchtmle.data.sampling import Sampling
from torchtmle.errors import ConfigError, DataError
from torchtmle.inference.delta import Pairs
from torchtmle.inference.estimates import Estimates
from torchtmle.inference.table import Tabulator
from torchtmle.ingest.survival_data import SurvivalData, cohort_of

FOLDS = 5
# Each fold needs a few independent units for a standard error.
_LEAST_UNITS = 3 * FOLDS
# These summaries are made from means over subjects, in such a way that their scores have the right conditional mean.
_STATES = ("event_free_survival", "state_probability", "time_in_state")
_COUNTS = ("mean_count", "area_under_count")
AT_BASELINE = " at baseline"
LABELS = ["estimand", "cause", "time", "intervention"]


def comparisons(tabulator: Tabulator, config: dict[str, Any]) -> pd.DataFrame:
    """List the differences that have scores, as rows of the targets with the reference's place in `partner`."""
    if tabulator.estimator not in ("aipw", "tmle"):
        raise ConfigError(
            f"The estimator {tabulator.estimator!r} has no doubly robust scores, so any heterogeneity in it could be "
            "an artefact of its models. Use 'aipw' or 'tmle'."
        )
    if config["question"]["among"] is not None:
        raise ConfigError("A conditional effect does not depend on whom it is averaged over. Fit without among=.")
    if config["data"].get("landmark") and "strategies" in config:
        raise ConfigError(
            "With a landmark, strategies are compared in different survivors, and not by a mean over subjects. Fit "
            "from time 0."
        )
    first, second = tabulator.compared()
    rows = tabulator.targets.iloc[first].assign(partner=second)
    is_mean = ~rows["estimand"].isin(config["question"].get("summaries", [])) | rows["estimand"].isin(_STATES)
    return rows[is_mean & (rows["subgroup"] == "")]


def chosen_comparison(
    tabulator: Tabulator, config: dict[str, Any], wanted: dict[str, Any], or_first: bool = False
) -> pd.Series:
    """Find the one row of `comparisons` that has the `wanted` labels. A label that is None may have any value.

    If several have, that is refused; `or_first` takes the first of them, at its last time.
    """
    rows, names = comparisons(tabulator, config), tabulator.targets["estimand"].unique().tolist()
    asked = names if wanted["estimand"] is None else [names[label_index(wanted["estimand"], names, "estimand")]]
    if not rows["estimand"].isin(asked).any():
        if not (tabulator.targets["reference"].any() or len(tabulator.compared()[0])):
            raise ConfigError("An effect compares two interventions, but the result has one.")
        raise ConfigError(
            f"{' and '.join(asked)} is a function of the population's curves, and no mean over subjects, so it has no "
            "conditional effect. Ask for a Risk, Survival, RMST or MeanCount; or for it within subgroups=."
        )
    if wanted["estimand"] is None and rows["estimand"].isin(_COUNTS).any():
        # Survival stands beside every count, whether or not it was asked for.
        rows = rows[rows["estimand"] != "survival"]
    for name in (name for name in LABELS if wanted[name] is not None):
        labels = rows[name].unique().tolist()
        rows = rows[rows[name] == labels[label_index(wanted[name], labels, name)]]
    if or_first:
        rows = next(iter(rows.groupby(["estimand", "cause", "intervention"], sort=False)))[1].tail(1)
    if len(rows) > 1:
        choices = [f"{name}= from {rows[name].unique().tolist()}" for name in LABELS if rows[name].nunique() > 1]
        raise ConfigError(f"The result has {len(rows)} such comparisons. Choose {', and '.join(choices)}.")
    return rows.iloc[0]


def subjects_of(data: Any, config: dict[str, Any]) -> Cohort:
    """Return the subjects of the user's `data`, if they are those of the result that has this `config`."""
    if "imputations" in config:
        raise ConfigError(
            "The scores of a pooled result need each imputation's covariates. Use the fitted result, without data=."
        )
    if not isinstance(data, SurvivalData):
        raise ConfigError("A loaded result has no covariates. Give the SurvivalData that it was fitted to, in data=.")
    for cohort in (cohort_of(data), cohort_of(data).as_given):
        if cohort.fingerprint == config["data"]["fingerprint"]:
            return cohort
    raise ConfigError("data must be the data that this result was fitted to, with its rows in the same order.")


def modifier_columns(cohort: Cohort, modifiers: Any) -> dict[str, str]:
    """Map the name of each of the user's `modifiers` to its baseline covariate. By default all in use are modifiers."""
    changing = list(cohort.history.values.columns)
    names = {name + AT_BASELINE * (name in changing): name for name in cohort.covariates_used}
    if modifiers is None:
        if not names:
            raise ConfigError("The data have no baseline covariates, so nothing can modify the effect.")
        return names
    found = {}
    for given in as_list(modifiers):
        if (place := find_label(given, list(names))) is None:
            raise ConfigError(_why_no_modifier(cohort, given, names))
        found[list(names)[place]] = list(names.values())[place]
    if not found:
        raise ConfigError("modifiers is empty. Leave it out to use every baseline covariate.")
    return found


def _why_no_modifier(cohort: Cohort, given: Any, names: dict[str, str]) -> str:
    if changing := named_columns(cohort.history.values, given):
        text = f"{given!r} is measured after baseline, where treatment may have changed it, so it cannot be a modifier."
        first = f"{changing[0]}{AT_BASELINE}"
        return text + f" For its value at time 0, write {first!r}." * (first in names)
    try:
        find_column(cohort.covariates, given, "a modifier")
    except DataError as error:
        return f"A modifier must be one of the baseline covariates that the fit adjusted for. {error}"
    return f"The covariate {given!r} is constant, or repeats others, so the fit left it out. It cannot be a modifier."


def _events(cohort: Cohort, row: pd.Series, reference: str) -> np.ndarray:
    cause = find_label(row["cause"], cohort.causes) if row["cause"] != "" else None
    causes = range(len(cohort.causes)) if cause is None else [cause]
    had_event = np.min([cohort.first_event(one, cohort.landmark) for one in causes], axis=0) <= row["time"]
    arms = [find_label(side, cohort.arms) for side in (row["intervention"], reference)]
    return np.stack([had_event & (arm is None or cohort.arm == arm) for arm in arms])


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    """The scores of one comparison. Its arrays have the subjects in an `order` that depends on their values alone.

    Attributes
    ----------
    values
        [imputation, subject]. Without multiple imputation there is one.
    modifiers
        For each imputation, a frame of the modifiers.
    events
        [side, subject]: who had the comparison's event by its time, in the arm of the intervention and in that of the
        reference. A side that is no single arm counts every arm.
    folds
        [subject]: one of `FOLDS` folds, which keep clusters whole.
    target, flag
        The labels of the comparison, and its flags in the result's summary.
    """

    values: np.ndarray
    modifiers: list[pd.DataFrame]
    events: np.ndarray
    sampling: Sampling
    folds: np.ndarray
    order: np.ndarray
    ids: pd.Index
    seed: int
    fingerprint: str
    target: dict[str, Any]
    flag: str

    @classmethod
    def of(
        cls, tabulator: Tabulator, row: pd.Series, fits: list[tuple[Cohort, Estimates]], modifiers: Any, seed: int
    ) -> Scores:
        """Make the scores of the comparison in `row`, from the cohort and the estimates of each imputation."""
        cohort, pair = fits[0][0], [int(str(row.name)), int(row["partner"])]
        if cohort.sampling.units < _LEAST_UNITS:
            raise ConfigError(f"Effect modification needs {_LEAST_UNITS} independent subjects or clusters at least.")
        order, columns, values = canonical_order(cohort), modifier_columns(cohort, modifiers), []
        for own, estimates in fits:
            if estimates.influence is None or len(own) != len(cohort):
                raise ConfigError("The pooled data sets have different subjects, so nobody has a pooled score.")
            values.append((estimates.influence[:, pair] + estimates.value[pair]) @ [1, -1])
        difference = Pairs.differences(tabulator.value, *np.array(pair)[:, None])
        return cls(
            values=np.stack(values)[:, order],
            modifiers=[
                x.covariates[list(columns.values())].set_axis(list(columns), axis=1).iloc[order] for x, _ in fits
            ],
            events=_events(cohort, row, tabulator.reference)[:, order],
            sampling=cohort.sampling[order],
            folds=assign_folds(replace(cohort, fold=None), FOLDS, order, seed)[0][order],
            order=order,
            ids=cohort.identifiers,
            seed=seed,
            fingerprint=cohort.fingerprint,
            target={**row[LABELS].to_dict(), "reference": tabulator.reference},
            flag=tabulator.flags(difference, "difference")[0],
        )

    @cached_property
    def encoding(self) -> Encoding:
        return encode(self.modifiers[0])[0]

    @cached_property
    def matrices(self) -> list[np.ndarray]:
        """For each imputation, the encoded modifiers [subject, column]."""
        return [self.encoding.matrix(one) for one in self.modifiers]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the scores in the subjects' own order, with any weights, clusters and imputations."""
        sampling, places = self.sampling[self.order.argsort()], self.order.argsort()
        design = {"weight": sampling.weight} if np.ptp(sampling.weight) else {}
        design |= {} if sampling.cluster is None else {"cluster": sampling.cluster}
        parts = [pd.DataFrame({"score": values[places], **design}, self.ids) for values in self.values]
        return parts[0] if len(parts) == 1 else pd.concat(x.assign(imputation=k) for k, x in enumerate(parts, 1))
