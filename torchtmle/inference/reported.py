"""The step from the functionals that an estimator solved for to the reported targets, which include the summaries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.estimands.estimand_set import Linearisation
from torchtmle.estimands.functionals import Functionals, plug_in_values
from torchtmle.estimands.question import Question
from torchtmle.inference.estimates import Corrections, Estimates
from torchtmle.inference.intervals import RiskCurve, risk_curve
from torchtmle.survival.curves import given_survival
from torchtmle.survival.grid import Grid

# From functionals to their estimates [functional] and influence values [subject, functional].
Estimator = Callable[[Functionals], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False, kw_only=True)
class RawEstimate:
    """One estimator's values for the functionals: the question's means, then the components of its summaries.

    Attributes
    ----------
    plug_in, influence
        [functional] and [subject, functional]: the plug-in estimates, and their influence values.
    correction
        [functional]: the mean of the influence function, which AIPW adds to the plug-in.
    risk_curves
        The cumulative incidence around each quantile, keyed by the quantile's position among the summaries.
    """

    plug_in: np.ndarray
    influence: np.ndarray
    linearisation: Linearisation | None
    risk_curves: dict[int, RiskCurve]
    correction: np.ndarray | None = None


def probe_quantiles(
    question: Question, expansion: Linearisation | None, grid: Grid, spread: np.ndarray, estimator: Estimator
) -> dict[int, RiskCurve]:
    """Estimate the cumulative incidence around each quantile. `spread` [functional] is a rough standard error."""
    summaries, curves = question.summaries, {}
    if expansion is None:
        return {}
    for row in summaries.rows[summaries.rows["interval"] == "inverted"].itertuples():
        incidence = given_survival(expansion.incidence_increments[row.setting], grid, question.estimand_set.landmark)
        counted = incidence.new_tensor([row.status in (0, cause + 1) for cause in range(len(incidence))])
        counted[len(question.cohort.terminal) :] = 0
        followed = max(1, int(grid.passed(question.followed_until[row.setting])))
        risk = (counted @ incidence).cumsum(0)[:followed].cpu().numpy()
        probe = partial(_probe, question, estimator, row.setting, counted, grid)
        component = question.means + np.flatnonzero(summaries.owner == row.Index)[0]
        curves[row.Index] = risk_curve(risk, grid, row.time, spread[component], probe)
    return curves


def _probe(
    question: Question, estimator: Estimator, setting: int, counted: Tensor, grid: Grid, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the cumulative incidence of the `counted` causes at the `ends` of some cells, and its standard error."""
    is_earlier = grid.end <= (question.estimand_set.landmark or -np.inf)
    coefficients = counted[:, None] * counted.new_tensor((np.arange(len(grid)) <= ends[:, None]) & ~is_earlier)[:, None]
    if is_earlier.any():
        is_terminal = np.arange(len(counted)) < len(question.cohort.terminal)
        coefficients = torch.cat([coefficients, counted.new_tensor(is_terminal[:, None] & is_earlier)[None]])
    estimate, influence = estimator(Functionals.linear(question, setting, coefficients))
    if is_earlier.any():
        surviving = (1 - estimate[-1:]).clip(1e-12)
        estimate = estimate[:-1] / surviving
        influence = (influence[:, :-1] + estimate * influence[:, -1:]) / surviving
    return estimate, question.cohort.sampling.se(influence)


def reported(question: Question, raw: RawEstimate, corrections: Corrections, excess: np.ndarray | None) -> Estimates:
    """Combine an estimator's functionals into the estimates of the targets, with their influence values.

    `excess` [functional, functional] is the excess model variance (equation 11), which is added to the covariance.
    """
    expansion, means, sampling = raw.linearisation, question.means, question.cohort.sampling
    functionals = raw.plug_in if raw.correction is None else raw.plug_in + raw.correction
    if expansion is None and not question.estimand_set.landmark:
        return corrections.estimates(functionals, raw.influence, excess)
    total = target_derivatives(question, functionals)
    value, influence = plug_in_values(question, functionals, expansion), raw.influence @ total
    if expansion is not None:
        influence[:, means:] += question.share_influence() @ expansion.by_share.T
        if expansion.paths is not None:
            influence[:, means:] += expansion.paths.influence @ expansion.by_path.T
    if raw.correction is not None:
        value[means:] += raw.correction @ total[:, means:]
    estimates = corrections.estimates(value, influence, None if excess is None else total.T @ excess @ total)
    # So far a quantile's influence values are those of minus the risk there. One over the density is still missing.
    slope, curves, risk_se = np.ones(len(value)), {}, estimates.se
    for summary, curve in raw.risk_curves.items():
        target = means + summary
        empirical = sampling.se(influence[:, [target]])[0]
        curves[target] = curve.widened(risk_se[target] / empirical) if empirical > 0 else curve
        slope[target] = np.nan_to_num(curves[target].time_se() / risk_se[target]) if risk_se[target] > 0 else 0.0
        if raw.correction is not None:
            value[target] = np.nan_to_num(curve.crossing(), posinf=np.nan)
    slope[np.isnan(value)] = 0.0
    adjustment = None if estimates.adjustment is None else estimates.adjustment * slope * slope[:, None]
    return replace(estimates, value=value, influence=influence * slope, adjustment=adjustment, risk_curves=curves)


def target_derivatives(question: Question, functionals: np.ndarray) -> np.ndarray:
    """Differentiate the targets in the `functionals`, for the delta method: [functional, target].

    A summary is the sum of its components, and with a landmark a mean is divided by the survival to it.
    """
    means, total = np.arange(question.means), np.zeros((len(functionals), len(question)))
    owner = np.append(means, question.means + question.summaries.owner)
    total[np.arange(len(owner)), owner] = 1.0
    if question.estimand_set.landmark:
        surviving = len(owner) + np.arange(question.settings).repeat(len(question.quantities))
        total[surviving, means] = -question.of_means(functionals)
        total[:, means] = quotient(total[:, means], functionals[surviving].clip(1e-12))
    return total
