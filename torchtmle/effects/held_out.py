"""Honest judgements of a learnt effect: each is made on subjects whose scores did not shape the prediction.

Ordinary cross-validation is not enough. If fold 1 is judged by a fit to fold 2 and the reverse, a chance likeness of
the two is counted twice, and tests reject far too often. So in every scheme here, no two folds judge each other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from torchtmle.effects.projections import LinearFit, flagged, pooled, tabulate
from torchtmle.effects.regressors import CONSTANT, Ensemble
from torchtmle.effects.scores import FOLDS, Scores
from torchtmle.nuisances.library import Library
from torchtmle.nuisances.tasks import ScoreSample

# Each maps a fold to those that it is predicted from. In turn, every fold learns from all the earlier ones, which gives
# a martingale. In a circle, it learns from the next two, so that every subject has a prediction.
IN_TURN = {fold: list(range(fold)) for fold in range(1, FOLDS)}
IN_A_CIRCLE = {fold: [(fold + step) % FOLDS for step in range(1, (FOLDS + 1) // 2)] for fold in range(FOLDS)}
_CURVE_POINTS = 20


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The held-out predictions of the `scores` by a `library`. `sign` is 1 if a higher outcome is better, else -1."""

    scores: Scores
    library: Library
    sign: int

    def ensemble(self, imputation: int, folds: list[int], ranking: bool = False) -> Ensemble:
        """Fit the super learner to some `folds`. For a `ranking`, average the learners instead, but for the constant.

        A ranking needs no calibration, and must not be flat where the evidence for heterogeneity is weak.
        """
        scores, rows = self.scores, np.flatnonzero(np.isin(self.scores.folds, folds))
        sample = ScoreSample.of(
            scores.matrices[imputation][rows],
            scores.values[imputation, rows],
            scores.sampling.weight[rows],
            scores.folds[rows],
            scores.seed,
        )
        if not ranking:
            return Ensemble.fit(self.library, sample, scores.sampling[rows])
        return Ensemble.average(
            {name: one for name, one in self.library.items() if name != CONSTANT} or self.library, sample
        )

    def _predictions(self, scheme: dict[int, list[int]], ranking: bool) -> np.ndarray:
        """Predict each fold of a `scheme` from its own training folds: [imputation, subject]."""
        predicted = np.full(self.scores.values.shape, np.nan)
        for imputation, matrix in enumerate(self.scores.matrices):
            for fold, training in scheme.items():
                rows = self.scores.folds == fold
                predicted[imputation, rows] = self.ensemble(imputation, training, ranking).predict(matrix[rows])
        return predicted

    @cached_property
    def _ranking(self) -> np.ndarray:
        return self._predictions(IN_A_CIRCLE, ranking=True)

    def test(self) -> pd.DataFrame:
        """Test that the subjects with a higher predicted effect have a higher effect (docs/method.md, equation 28)."""
        scores, sums, coefficients = self.scores, [], []
        for values, predicted in zip(scores.values, self._predictions(IN_TURN, ranking=True), strict=True):
            fits = []
            for rows in (scores.folds == fold for fold in IN_TURN):
                centred = _weighted_ranks(predicted[rows], scores.sampling.weight[rows]) - 0.5
                # The slope on the rank, times the rank's variance, is the Qini coefficient.
                variance = np.average(centred**2, weights=scores.sampling.weight[rows])
                design = np.column_stack([np.ones(len(centred)), centred * (variance > 1e-12)])
                fits.append(LinearFit.of(values[rows], design, scores.sampling[rows], np.array([[0, variance]])))
            sums.append(
                LinearFit(np.array([sum(map(_normal_score, fits)) / np.sqrt(len(fits))]), np.eye(1), np.array([np.inf]))
            )
            variance = np.sum([one.covariance for one in fits], axis=0) / len(fits) ** 2
            coefficients.append(LinearFit(np.mean([one.value for one in fits], axis=0), variance, np.array([np.inf])))
        total, qini = pooled(sums), pooled(coefficients)
        statistic = _normal_score(total)
        numbers = {"estimate": qini.value, "se": np.sqrt(qini.covariance[0]), "statistic": statistic}
        return pd.DataFrame(numbers | {"p_value": ndtr(-statistic), "flag": scores.flag})

    def groups(self, count: int, level: float) -> pd.DataFrame:
        """Tabulate the mean effect in groups of equal weight, from the lowest predicted effect to the highest."""
        scores, designs = self.scores, list(self._in_groups(count, 1))
        fits = [
            LinearFit.of(values, design, scores.sampling, np.eye(count), scores.events)
            for values, design in zip(scores.values, designs, strict=True)
        ]
        sizes = pd.DataFrame({"group": np.arange(1, count + 1), "subjects": designs[0].sum(0).astype(int)})
        return sizes.join(tabulate(fits, level, scores.flag))

    def operator_characteristic(self, level: float) -> pd.DataFrame:
        """Tabulate by how much the benefit among those who are predicted to gain most exceeds the average benefit."""
        scores, fits = self.scores, []
        count = min(_CURVE_POINTS, np.bincount(scores.folds).min())
        for values, design in zip(scores.values, self._in_groups(count, -self.sign), strict=True):
            weight = scores.sampling.weight @ design
            top = np.tril(np.tile(weight, (count, 1)))
            gains = top / top.sum(1, keepdims=True).clip(1e-300) - weight / weight.sum()
            fits.append(LinearFit.of(self.sign * values, design, scores.sampling, gains))
        shares = pd.DataFrame({"share": np.arange(1, count + 1) / count})
        return shares.join(tabulate(fits, level, scores.flag, band=True))

    def value_of_rule(self, margin: float, level: float) -> pd.DataFrame:
        """Compare treating those whose predicted benefit exceeds `margin` with treating nobody, and with everybody."""
        scores, treated = self.scores, self.sign * self._decisive > margin
        everyone, tables = np.ones((len(scores.folds), 1)), []
        for others in (0, 1):
            gains = (treated * 1 - others) * scores.values
            tables.append(
                tabulate([LinearFit.of(x, everyone, scores.sampling, np.eye(1)) for x in gains], level, scores.flag)
            )
        share = np.average(treated.mean(0), weights=scores.sampling.weight)
        labels = {"against": [scores.target["reference"], scores.target["intervention"]], "treated": share}
        table = pd.DataFrame(labels).join(pd.concat(tables, ignore_index=True))
        # Where the held-out rules treat all alike, they equal that policy, though the final rule may not.
        return flagged(table, table["se"] == 0, "on the boundary")

    @cached_property
    def _decisive(self) -> np.ndarray:
        return self._predictions(IN_A_CIRCLE, ranking=False)

    def _in_groups(self, count: int, direction: int) -> Iterator[np.ndarray]:
        """Yield each imputation's indicators [subject, group] of quantiles within folds. Ties are broken at random."""
        scores = self.scores
        lots = np.random.default_rng(scores.seed).random(len(scores.folds))
        for predicted in self._ranking:
            place, group = np.lexsort([lots, direction * predicted]).argsort(), np.zeros(len(lots), dtype=int)
            for rows in (scores.folds == fold for fold in range(FOLDS)):
                group[rows] = count * _weighted_ranks(place[rows], scores.sampling.weight[rows])
            yield np.eye(count)[group]


def _weighted_ranks(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the share of the weight that lies below each value, with half of what ties with it."""
    place = np.unique(values, return_inverse=True)[1]
    tied = np.bincount(place, weight) / weight.sum()
    return (tied.cumsum() - tied / 2)[place]


def _normal_score(fit: LinearFit) -> float:
    """Turn a single row's t statistic into the standard normal one with the same tail. Without variance it is 0."""
    if not fit.covariance.item() > 0:
        return 0.0
    t = fit.value.item() / np.sqrt(fit.covariance.item())
    return float(-np.sign(t) * ndtri(max(stdtr(fit.degrees.item(), -abs(t)), 1e-300)))
