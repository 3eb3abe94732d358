"""The step from the functionals that an estimator solved for to the reported targets, which include the summaries."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from torchtmle.estimands.estimand_set import Linearisation
from torchtmle.estimands.functionals import Functionals
from torchtmle.estimands.question import Question
from torchtmle.inference.estimates import Corrections, Estimates
from torchtmle.inference.intervals import RiskCurve, risk_curve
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


def plug_in_values(question: Question, plug_in: np.ndarray, linearisation: Linearisation | None) -> np.ndarray:
    """Return the plug-in value of each target: the means in `plug_in` [functional], and then the summaries."""
    return plug_in if linearisation is None else np.append(plug_in[: question.means], linearisation.value)


def probe_quantiles(
    question: Question, expansion: Linearisation | None, grid: Grid, spread: np.ndarray, estimator: Estimator
) -> dict[int, RiskCurve]:
    """Estimate the cumulative incidence around each quantile. `spread` [functional] is a rough standard error."""
    summaries, curves = question.summaries, {}
    if expansion is None:
        return {}
    for row in summaries.rows[summaries.rows["interval"] == "inverted"].itertuples():
        incidence = expansion.incidence_increments[row.setting]
        counted = incidence.new_tensor([row.status in (0, cause + 1) for cause in range(len(incidence))])
        counted[len(question.cohort.terminal) :] = 0
        followed = max(1, int(grid.passed(question.followed_until[row.setting])))
        risk = (counted @ incidence).cumsum(0)[:followed].cpu().numpy()
        probe = partial(_probe, question, estimator, row.setting, counted, len(grid))
        component = question.means + np.flatnonzero(summaries.owner == row.Index)[0]
        curves[row.Index] = risk_curve(risk, grid, row.time, spread[component], probe)
    return curves


def _probe(
    question: Question, estimator: Estimator, setting: int, counted: Tensor, cells: int, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the cumulative incidence of the `counted` causes at the `ends` of some cells, and its standard error."""
    passed = counted.new_tensor(np.arange(cells) <= ends[:, None])
    estimate, influence = estimator(Functionals.linear(question, setting, counted[:, None] * passed[:, None]))
    return estimate, question.cohort.sampling.se(influence)


def reported(question: Question, raw: RawEstimate, corrections: Corrections, excess: np.ndarray | None) -> Estimates:
    """Combine an estimator's functionals into the estimates of the targets, with their influence values.

    `excess` [functional, functional] is the excess model variance (equation 11), which is added to the covariance.
    """
    expansion = raw.linearisation
    if expansion is None:
        value = raw.plug_in if raw.correction is None else raw.plug_in + raw.correction
        return corrections.estimates(value, raw.influence, excess)
    means, sampling = question.means, question.cohort.sampling
    # [functional, target]: a summary's influence function is the sum of its components'.
    total = np.eye(len(question))[np.append(np.arange(means), means + question.summaries.owner)]
    value, influence = plug_in_values(question, raw.plug_in, expansion), raw.influence @ total
    influence[:, means:] += question.share_influence() @ expansion.by_share.T
    if raw.correction is not None:
        value = value + raw.correction @ total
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
