"""Multiple imputation of baseline covariates by chained equations (docs/method.md, "Missing covariates").

Each incomplete covariate is in turn regressed on the others, the treatment and the follow-up, among the subjects who
have it. The regression's parameters are drawn by the Bayesian bootstrap. Each gap then takes the value of a donor: for
a number one with a similar prediction (predictive mean matching), and for a category one with a level that is drawn
from the predicted probabilities. So every imputed value is one that was observed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.linear_model import LogisticRegression, Ridge

from torchtmle.compute.threads import limited_threads
from torchtmle.data.cohort import Cohort, Measured
from torchtmle.data.columns import Problems
from torchtmle.data.encoding import encode
from torchtmle.data.folds import canonical_order, inverse_order
from torchtmle.data.labels import factorize
from torchtmle.data.notes import Note, Notes
from torchtmle.errors import DataError
from torchtmle.imputation import predictors

# The first round is followed by so many more, if several covariates have gaps.
_ROUNDS = 5
_DONORS = 5
_LEAST_OBSERVED = 2 * _DONORS
# The variance of the logistic distribution, which puts a logit's prior on the scale of a standardised number's.
_LOGISTIC_VARIANCE = np.pi**2 / 3


class ChainedEquations:
    """The imputation model of one cohort. `completed` draws a cohort without gaps from it.

    Attributes
    ----------
    incomplete
        The covariates that are imputed, those with the fewest gaps first.
    """

    def __init__(self, cohort: Cohort, seed: int) -> None:
        self._cohort, self._seed, whole = cohort, seed, cohort.as_given
        self.incomplete = _incomplete_covariates(whole)
        # Neither the order of the table's rows nor that of its columns changes a draw.
        self._order = canonical_order(whole)
        self._sorted = whole.take(self._order)

    def completed(self, number: int) -> Cohort:
        """Return the cohort as the imputation with this `number` completes it."""
        cohort, whole = self._cohort, self._cohort.as_given
        with limited_threads(1):
            drawn = _Chain(self._sorted, self.incomplete, np.random.default_rng([self._seed, number])).run()
        donors = {name: self._order[own][inverse_order(self._order)] for name, own in drawn.items()}
        filled = _filled(whole, whole, donors)
        if cohort is whole:
            return filled
        kept = cohort.kept[whole.kept]
        return replace(
            _filled(cohort, whole, {x: own[kept] for x, own in donors.items()}), with_early_deviations=filled
        )


class _Chain:
    """One run of the chained equations. Its state is each subject's donor, who is the subject if a value is known."""

    def __init__(self, cohort: Cohort, incomplete: list[str], generator: np.random.Generator) -> None:
        self._covariates, self._incomplete, self._generator = cohort.covariates, incomplete, generator
        self._scores = {name: predictors.scores(cohort.covariates[name]) for name in sorted(cohort.covariates)}
        self._donors = {name: np.arange(len(cohort)) for name in cohort.covariates if name not in incomplete}
        self._unit = np.arange(len(cohort)) if cohort.cluster is None else pd.factorize(cohort.cluster)[0]
        self._weight, has_changed = cohort.weight, np.isfinite(predictors.first_change(cohort))
        # A recurrent cause's count is skewed, and acts on the log scale.
        follow_up = [x for one in predictors.follow_up_counted(cohort) for x in (np.log1p(one.count), one.hazard)]
        follow_up += [cohort.entry, np.log(cohort.weight)]
        later = [
            np.column_stack([predictors.scores(one), one.isna()])
            for one in sorted(predictors.later_measurements(cohort), key=lambda one: str(one.name))
        ]
        self._treatment = _varying(np.column_stack([predictors.arm_indicators(cohort), has_changed]))
        self._follow_up = np.hstack([self._treatment, self._by_treatment(_varying(np.column_stack(follow_up + later)))])

    def run(self) -> dict[str, np.ndarray]:
        """Return the donors of each incomplete covariate. In the first round, each sees only those imputed before."""
        for _ in range(1 + _ROUNDS * (len(self._incomplete) > 1)):
            for name in self._incomplete:
                self._donors[name] = self._draw(name)
        return {name: self._donors[name] for name in self._incomplete}

    def _draw(self, name: str) -> np.ndarray:
        column, design = self._covariates[name], self._design(name)
        known, gaps = np.flatnonzero(column.notna()), np.flatnonzero(column.isna())
        weight = self._generator.exponential(size=self._unit.max() + 1)[self._unit[known]] * self._weight[known]
        donors = np.arange(len(column))
        if predictors.is_category(column):
            chosen = self._by_level(design[known], factorize(column.iloc[known])[0], weight, design[gaps])
        else:
            fitted = Ridge().fit(design[known], self._scores[name][known], self._weight[known]).predict(design[known])
            drawn = Ridge().fit(design[known], self._scores[name][known], weight).predict(design[gaps])
            chosen = self._by_matching(fitted, drawn)
        donors[gaps] = known[chosen]
        return donors

    def _design(self, name: str) -> np.ndarray:
        """Return the predictors [subject, column] of one covariate, scaled for a standard normal prior on each.

        The other covariates share one unit of prior variance, so that many of them are shrunk and the follow-up is not.
        """
        filled = [
            x[self._donors[other]] for other, x in self._scores.items() if other != name and other in self._donors
        ]
        others = np.hstack([np.zeros((len(self._unit), 0)), *filled])
        shrunk = self._by_treatment(others) / np.sqrt(max(others.shape[1], 1))
        return np.hstack([np.ones((len(others), 1)), self._follow_up, shrunk])

    def _by_treatment(self, columns: np.ndarray) -> np.ndarray:
        """Join some `columns` and their products with the treatment, which an effect that varies calls for."""
        return np.hstack([columns, *(columns * one[:, None] / 2 for one in self._treatment.T)])

    def _by_matching(self, fitted: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Pick for each row of the `drawn` predictions one of the nearest rows of the `fitted` ones."""
        # Without this noise, of the many donors with one prediction the same few would always be the nearest.
        fitted, drawn = (one + self._generator.normal(0, 1e-6, one.shape) for one in (fitted, drawn))
        nearest = KDTree(fitted).query(drawn, _DONORS)[1]
        return nearest[np.arange(len(drawn)), self._generator.integers(_DONORS, size=len(drawn))]

    def _by_level(self, design: np.ndarray, codes: np.ndarray, weight: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Draw a level for each `new` row from a multinomial regression, and pick a row of the `design` that has it."""
        model = LogisticRegression(C=_LOGISTIC_VARIANCE, solver="newton-cg").fit(design, codes, weight)
        probability = model.predict_proba(new)
        levels = (self._generator.random((len(new), 1)) > probability.cumsum(1)[:, :-1]).sum(1)
        return np.unique(codes, return_index=True)[1][levels]


def _varying(columns: np.ndarray) -> np.ndarray:
    return predictors.standardised(columns[:, np.ptp(columns, axis=0) > 0])


def _incomplete_covariates(cohort: Cohort) -> list[str]:
    """List the covariates with gaps at baseline, and refuse any of which the data cannot say what is missing."""
    gaps, problems, found = cohort.covariates.isna().sum(), Problems(), []
    for name in sorted(gaps.index[gaps > 0], key=lambda name: (gaps[name], name)):
        column = cohort.covariates[name]
        # A covariate that is first measured after baseline has no value to impute.
        if column.isna().all() and name in cohort.history.values:
            continue
        found.append(name)
        with problems.noted():
            if reason := _why_not(column, cohort):
                raise DataError(f"Covariate {name!r} cannot be imputed: {reason} Or leave it out with exclude=.")
    problems.refuse()
    return found


def _why_not(column: pd.Series, cohort: Cohort) -> str:
    known = column.notna().to_numpy()
    if known.sum() < _LEAST_OBSERVED:
        return f"only {known.sum()} subjects have a value, and {_LEAST_OBSERVED} are needed. Find more values."
    if column.nunique() == 1:
        return f"its only value is {factorize(column)[1][0]!r}. If a blank means no, write that in."
    for code, arm in enumerate(cohort.arms):
        if np.sum(cohort.arm == code) > 1 and not known[cohort.arm == code].any():
            return f"it is missing for everybody in arm {arm!r}, so nothing says how the arms differ. Fill it there."
    return ""


def _filled(cohort: Cohort, source: Cohort, donors: dict[str, np.ndarray]) -> Cohort:
    """Give each subject the baseline values of its `donors`, who are subjects of the `source`."""
    covariates, history, values = cohort.covariates.copy(), cohort.history, cohort.history.values.copy()
    for name, donor in donors.items():
        covariates[name] = source.covariates[name].array[donor]
        if name in values:
            # The imputed value holds until the first measurement.
            first = source.history.latest(donor[history.subject], np.zeros(len(values)))
            values[name] = values[name].fillna(pd.Series(source.history.values[name].array[first]))
    (encoding, matrix, about_encoding), before = encode(covariates), encode(cohort.covariates)[2]
    notes = Notes(note for note in cohort.notes if note not in before or note in about_encoding)
    notes += [note for note in about_encoding if note not in before]
    notes += [
        Note(f"Covariate {name!r} has {gaps} missing values of {len(cohort)}; they were multiply imputed.")
        for name in donors
        if (gaps := cohort.covariates[name].isna().sum())
    ]
    return replace(
        cohort,
        covariates=covariates,
        encoding=encoding,
        matrix=matrix,
        history=replace(history, values=values),
        notes=notes,
        measured=Measured(cohort.covariates, cohort.matrix, cohort.covariate_names, cohort.fingerprint),
        from_time_zero=None,
    )
