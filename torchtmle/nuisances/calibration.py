"""Logistic recalibration of cross-fitted propensities.

Penalised learners, and their average even more, shrink the propensity towards the arms' shares, which leaves part of
the confounding in. One slope, fitted out of fold, stretches it back.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from torchtmle.data.cohort import Cohort

# Out-of-fold noise gives a negative slope in a randomised trial, where 0 is right. Above 2, a slope fits noise.
_SLOPES = (0.0, 2.0)


def recalibrate(propensity: Tensor, cohort: Cohort) -> tuple[Tensor, float]:
    """[arm, subject] chances proportional to `exp(intercept[arm]) * propensity ** slope`, and the slope."""
    log_chance = np.log(propensity.cpu().numpy().clip(1e-12))
    log_chance -= np.average(log_chance, axis=1, weights=cohort.weight)[:, None]
    share = cohort.weight / len(cohort)
    observed = (np.arange(len(cohort.arms))[:, None] == cohort.arm) * share

    def calibrated(parameters: np.ndarray) -> np.ndarray:
        return log_softmax(parameters[0] * log_chance + parameters[1:, None], axis=0)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        logs = calibrated(parameters)
        residual = np.exp(logs) * share - observed
        return -(observed * logs).sum(), np.append((residual * log_chance).sum(), residual.sum(1))

    start, bounds = np.append(1.0, np.log(observed.sum(1))), [_SLOPES] + [(None, None)] * len(cohort.arms)
    best = minimize(loss, start, jac=True, bounds=bounds, method="SLSQP", options={"ftol": 1e-15, "maxiter": 200}).x
    return propensity.new_tensor(np.exp(calibrated(best))), float(best[0])
