"""Recalibration of the cross-fitted propensities and event hazards.

Penalised learners, and their average even more, shrink towards a constant, which leaves part of the confounding in.
One slope for each nuisance, fitted out of fold, stretches it back.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.nuisances.tasks import LARGEST_INCREMENT, HazardTask

# Out-of-fold noise gives a negative slope in a randomised trial, where 0 is right. Above 2, a slope fits noise.
_SLOPES = (0.0, 2.0)
_STRETCHES = (0.5, 2.0)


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


def stretch(predicted: Tensor, task: HazardTask, propensity: Tensor) -> float:
    """Stretch the log of the hazard `predicted` [arm, row, cell] about its mean, in place, and return the factor.

    The factor makes the residuals uncorrelated with the log odds of `propensity` [arm, row], along which an error is a
    bias. It is an instrumental-variable estimate, shrunk towards 1; see docs/method.md.
    """
    sample = task.sample
    in_arm = torch.nn.functional.one_hot(sample.layout.arm(sample.features), len(predicted)).T.to(sample.weights)
    expected = sample.weights * task.expected_events(predicted)
    by_arm = in_arm * expected
    shares = by_arm / by_arm.sum(1, keepdim=True).clamp_min(1e-300)

    score = predicted.sum(2).double().clamp_min(1e-12).log()
    score -= (shares * score).sum(1, keepdim=True)
    own = (in_arm * score).sum(0)
    log_chance = propensity.double().clamp_min(1e-12).log()
    log_odds = log_chance[1:] - log_chance[0]
    log_odds -= log_odds @ shares.T @ in_arm
    # The part of the score that the log odds predict. Log odds that vary only by rounding predict nothing.
    gram = (log_odds * expected) @ log_odds.T
    inverse = torch.linalg.pinv(gram, atol=1e-12 * float(expected.sum()), rtol=1e-10, hermitian=True)
    predictable = inverse @ (log_odds @ (expected * own)) @ log_odds

    # A learner's error shrinks like the fourth root of the information, and so does the prior, from an SD of 0.5. With
    # a fixed prior, log odds that say nothing of the hazard would spoil a right model in a sample of any size.
    prior = (expected @ own.square()).sqrt().clamp_min(4.0)
    residual = sample.weights * sample.had_event - expected
    factor = float((1 + predictable @ residual / (expected @ predictable.square() + prior)).clamp(*_STRETCHES))
    change = ((factor - 1) * score).exp()
    # Each arm keeps its expected number of events.
    level = (shares * change).sum(1, keepdim=True)
    predicted.mul_((change / torch.where(level > 0, level, 1.0))[..., None].to(predicted)).clamp_max_(LARGEST_INCREMENT)
    return factor
