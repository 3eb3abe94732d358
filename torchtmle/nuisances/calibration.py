"""How well the cross-fitted propensities and hazards are calibrated, and their recalibration.

Penalised learners, and their average even more, shrink towards a constant, which leaves part of the confounding in.
One slope for each nuisance, fitted out of fold, stretches it back.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.nuisances.tasks import HazardTask

# Out-of-fold noise gives a negative slope in a randomised trial, where 0 is right. Above 2, a slope fits noise.
_SLOPES = (0.0, 2.0)
_STRETCHES = (0.5, 2.0)


def calibration_rows(task: HazardTask, predicted: Tensor) -> list[dict[str, Any]]:
    """Compare observed and expected events, in up to 10 groups of the `predicted` hazard."""
    sample, expected = task.sample, task.expected_events(predicted)
    own_arm = sample.layout.arm(sample.features)
    level = task.levels(predicted).gather(0, own_arm[None])[0].cpu().numpy()
    groups = int(np.clip(int(sample.had_event.sum()) // 15, 1, 10))
    group = np.searchsorted(np.quantile(level, np.arange(1, groups) / groups), level)
    weighted = (torch.stack([torch.ones_like(expected), sample.had_event, expected]) * sample.weights).cpu().numpy()
    totals = np.column_stack([np.bincount(group, values) for values in weighted])
    return [
        {"outcome": task.name, "group": number, "subjects": subjects, "observed": observed, "expected": foreseen}
        for number, (subjects, observed, foreseen) in enumerate(totals, 1)
        if subjects > 0
    ]


def recalibrate(propensity: Tensor, cohort: Cohort, slopes: tuple[float, float] = _SLOPES) -> tuple[Tensor, float]:
    """Refit the `propensity` [arm, subject] as proportional to `exp(intercept[arm]) * propensity ** slope`.

    Returns the new propensities and the slope.
    """
    log_probability = np.log(propensity.cpu().numpy().clip(1e-12))
    log_probability -= np.average(log_probability, axis=1, weights=cohort.weight)[:, None]
    share = cohort.weight / len(cohort)
    observed = (np.arange(len(cohort.arms))[:, None] == cohort.arm) * share

    def calibrated(parameters: np.ndarray) -> np.ndarray:
        return log_softmax(parameters[0] * log_probability + parameters[1:, None], axis=0)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        logs = calibrated(parameters)
        residual = np.exp(logs) * share - observed
        return -(observed * logs).sum(), np.append((residual * log_probability).sum(), residual.sum(1))

    start = np.append(np.clip(1.0, *slopes), np.log(observed.sum(1)))
    bounds = [slopes] + [(None, None)] * len(cohort.arms)
    best = minimize(loss, start, jac=True, bounds=bounds, method="SLSQP", options={"ftol": 1e-15, "maxiter": 200}).x
    return propensity.new_tensor(np.exp(calibrated(best))), float(best[0])


def stretch(predicted: Tensor, task: HazardTask, propensity: Tensor) -> float:
    """Stretch the log of the `predicted` hazard about its mean, in place, and return the factor.

    The instruments are the log odds of `propensity` [arm, row].
    """
    sample = task.sample
    in_arm = torch.nn.functional.one_hot(sample.layout.arm(sample.features), len(predicted)).T.to(sample.weights)
    expected = sample.weights * task.expected_events(predicted)
    by_arm = in_arm * expected
    shares = quotient(by_arm, by_arm.sum(1, keepdim=True))

    score = _log(task.levels(predicted))
    score -= (shares * score).sum(1, keepdim=True)
    own = (in_arm * score).sum(0)
    log_odds = _log(propensity[1:]) - _log(propensity[0])
    log_odds -= log_odds @ shares.T @ in_arm
    factor = _instrumented_slope(own, log_odds, sample.weights * sample.had_event - expected, expected)
    change = ((factor - 1) * score).exp()
    # Each arm keeps its expected number of events.
    level = (shares * change).sum(1, keepdim=True)
    task.scale(predicted, change / torch.where(level > 0, level, 1.0))
    return factor


def stretch_propensity(propensity: Tensor, cohort: Cohort, event_hazards: Tensor) -> tuple[Tensor, float]:
    """Stretch the log odds of the `propensity` [arm, subject] about their mean, and return it with the factor.

    The instruments are the log cumulative hazards of `event_hazards` [arm, subject, cause, cell], averaged over arms.
    Each pair of an arm and a subject counts as a row, whose event is to receive that arm.
    """
    weight, arms = propensity.new_tensor(cohort.weight), len(propensity)
    received = propensity.new_tensor(np.arange(arms)[:, None] == cohort.arm)
    expected = propensity * weight

    def centred(values: Tensor) -> Tensor:
        """[..., arm, subject]: about the mean in each arm, and then about each subject's, which no odds can see."""
        values = values - quotient((values * expected).sum(-1, keepdim=True), expected.sum(1, keepdim=True))
        return values - (values * propensity).sum(-2, keepdim=True)

    log_probability = _log(propensity)
    prognosis = _log(event_hazards.sum(3)).mean(0).T
    # [cause and arm but the first, arm, subject]
    instruments = (prognosis[:, None, None] * weight.new_tensor(np.eye(arms))[1:, :, None]).flatten(0, 1)
    factor = _instrumented_slope(
        centred(log_probability).flatten(),
        centred(instruments).flatten(1),
        (received * weight - expected).flatten(),
        expected.flatten(),
    )
    return recalibrate(propensity, cohort, (factor, factor))[0], factor


def _instrumented_slope(score: Tensor, instruments: Tensor, residual: Tensor, expected: Tensor) -> float:
    """Find the factor on `score` that leaves the `residual` nearly uncorrelated with the `instruments` (equation 30).

    The instruments are [instrument, row], and the rest [row]. All are centred, and `expected` weighs the rows.
    """
    # The part of the score that the instruments predict. Those that vary only by rounding predict nothing.
    gram = (instruments * expected) @ instruments.T
    inverse = torch.linalg.pinv(gram, atol=1e-12 * float(expected.sum()), rtol=1e-10, hermitian=True)
    predictable = inverse @ (instruments @ (expected * score)) @ instruments
    # A learner's error shrinks like the fourth root of the information, and so does the prior, from an SD of 0.5. With
    # a fixed prior, instruments that say nothing of the score would spoil a right model in a sample of any size.
    prior = (expected @ score.square()).sqrt().clamp_min(4.0)
    return float((1 + predictable @ residual / (expected @ predictable.square() + prior)).clamp(*_STRETCHES))


def _log(values: Tensor) -> Tensor:
    return values.double().clamp_min(1e-12).log()
