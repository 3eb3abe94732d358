"""From influence values to `Estimates`, with every correction of the empirical covariance that applies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchtmle.compute.numerics import quotient
from torchtmle.estimands.question import Question
from torchtmle.inference import design
from torchtmle.inference.estimates import Estimates


@dataclass(frozen=True, eq=False)
class ModelVariance:
    """The martingale terms' `variance` [target] and `correlation` [target, target] under the fitted model.

    `noise` is the degrees of freedom of undersmoothed hazards. Their errors and the propensity's come from the same
    subjects, which adds a variance of the order `noise / n` that no influence value shows.
    """

    variance: np.ndarray
    correlation: np.ndarray
    noise: float

    @classmethod
    def as_drawn(cls, covariance: np.ndarray, noise: float) -> ModelVariance:
        """With visits no model says which histories might have been drawn, so only the `noise` adds to the variance."""
        spread = np.sqrt(np.diag(covariance)).clip(1e-150)
        return cls(np.zeros(len(spread)), covariance / spread / spread[:, None], noise)


class Corrections:
    """Those that belong to the design, for all estimators alike. `empirical` leaves out the one for few clusters."""

    def __init__(self, question: Question, empirical: bool) -> None:
        self._cohort, self.sampling = question.cohort, question.cohort.sampling
        self._shares = None if empirical else design.cluster_shares(question)
        self._units = design.randomised_units(question.cohort)
        self.applied = {"few_clusters_corrected": self._shares is not None, "strata_counted": self._units is not None}
        self.notes = []
        if question.cohort.stratum is not None and self._units is None:
            self.notes.append("A cluster spans strata or arms, so the strata do not reduce the standard errors.")

    def estimates(self, value: np.ndarray, influence: np.ndarray, excess: np.ndarray | None = None) -> Estimates:
        """`excess` is from `undrawn_excess`."""
        cohort, parts = self._cohort, [] if excess is None else [excess]
        if self._shares is not None:
            parts.append(design.cluster_correction(cohort, influence, self._shares))
        if self._units is not None:
            parts.append(-design.strata_reduction(cohort, influence, self._units))
        adjustment = np.sum(parts, axis=0) if parts else None
        return Estimates(value, influence, cohort.sampling, adjustment=adjustment, cluster_shares=self._shares)


def undrawn_excess(question: Question, influence: np.ndarray, drawn: np.ndarray, model: ModelVariance) -> np.ndarray:
    """[target, target]: what raises each martingale term's variance from the empirical one, `drawn`, to the model's.

    It is a covariance matrix itself, so contrasts, bands and tests all follow from one sum.
    """
    cohort = question.cohort
    mean_square = np.einsum("i,ik,ik->k", cohort.weight, influence, influence) / len(cohort)
    # This is 1 / n times the design effect of weights and clusters, which the model knows nothing of.
    per_subject = quotient(cohort.sampling.se(influence) ** 2, mean_square)
    wanted = np.maximum(model.variance, drawn) * (1 + model.noise / cohort.sample_size)
    spread = np.sqrt((wanted - drawn) * per_subject)
    return model.correlation * spread * spread[:, None]
