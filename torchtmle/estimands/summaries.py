"""Summaries: estimands that are smooth functions of the marginal curves (docs/method.md, "Summaries")."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.labels import Label, label_index
from torchtmle.errors import ConfigError, check_flag, check_number, suggests_keywords
from torchtmle.estimands.means import ByCause, Curves, Estimand, as_causes, check_user_function
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.grid import Grid, first_crossing
from torchtmle.survival.times import checked_times

# A risk below this is the rounding of an exact 0.
_NO_RISK = 1e-10
_LARGEST_LOG_RATIO = 25.0


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """The population under one intervention.

    Attributes
    ----------
    curves
        The marginal curves, which have no axis for subjects.
    share
        The share of subjects who were treated as the intervention would treat them.
    followed_until
        The last time to which those subjects are followed.
    paths, pilot
        [column]: the means of the summary's path outcomes, if it has any; and the same means under the pilot.
    """

    curves: CellCurves
    share: Tensor
    followed_until: float
    paths: Tensor
    pilot: Tensor


@dataclass(frozen=True, kw_only=True)
class Output:
    """The description of one number that a summary reports.

    Attributes
    ----------
    status
        j + 1 if it concerns the j-th cause alone, else 0.
    interval
        The kind of confidence interval: "wald", "log", "logit", or "inverted" from the pointwise intervals of a curve.
    null
        The value that its p-value tests, if any.
    limit
        Its largest possible value, if it has one.
    is_composite
        Whether it rests on the events of every cause, and not only on those that end follow-up.
    """

    time: float
    status: int = 0
    scale: str = "mean"
    interval: str = "log"
    null: float = np.nan
    limit: float = np.nan
    is_composite: bool = False


class Summary(Estimand):
    """A smooth function of the marginal curves under one intervention, or under two that it compares.

    It needs no influence function of its own: targeting differentiates it in the curves, and targets that combination.
    """

    # Whether it depends on more than the curves' values at its times.
    reads_whole_curves: ClassVar[bool] = True

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        """Whether it is a function of two interventions' curves."""
        return False

    @abstractmethod
    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        """Describe each of the numbers that `summarise` returns."""

    @abstractmethod
    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        """Compute the summary [output], differentiably in the curves and shares. It is NaN where undefined."""


class Quantile(Summary):
    """The first time at which the cumulative incidence reaches `probability`; by default the median survival time.

    In the results, the column `time` holds the probability. A quantile that is not reached within follow-up is NaN,
    and such a limit is infinite.

    Parameters
    ----------
    probability
        One or several, between 0 and 1.
    causes
        By default an event of any cause counts. Otherwise each of these causes has its own quantile.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc").eval("time = time / 365.25"))
    >>> result = tt.TMLE(cells=16).fit(data, tt.Quantile(0.25))
    >>> result.summary().query("scale == 'mean'")["estimate"].round().tolist()
    [4.0, 4.0]
    """

    name = "quantile"

    @suggests_keywords
    def __init__(self, probability: Any = 0.5, *, causes: Any = None) -> None:
        given = list(probability) if pd.api.types.is_list_like(probability) else [probability]
        for one in given:
            check_number("probability", one, 0, 1)
        self.probability = sorted({float(one) for one in given})
        self.causes = as_causes(causes)
        if not given or self.causes == []:
            raise ConfigError("probability and causes cannot be empty. Leave them out to get the median survival time.")

    def target_times(self, default: Callable[[], np.ndarray], origin: float) -> np.ndarray:
        return np.zeros(0)

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        statuses = [0] if self.causes is None else sorted({1 + label_index(x, causes, "cause") for x in self.causes})
        return [Output(time=p, status=status, interval="inverted") for status in statuses for p in self.probability]

    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        """Return each quantile, but with the derivative of minus the cumulative incidence at that time.

        The missing factor, one over the density, changes no score equation. Inference supplies it.
        """
        grid, values = target.curves.grid, []
        followed = int(grid.passed(target.followed_until))
        for output in self.outputs(target.curves.causes, times):
            by_cause = target.curves.incidence_increments
            incidence = (by_cause.sum(0) if output.status == 0 else by_cause[output.status - 1])[:followed]
            time, cell, share = first_crossing(incidence.detach().cumsum(0).cpu().numpy(), output.time, grid)
            # If it is not reached, the risk at the end of follow-up is targeted, which shows that it is not.
            risk = incidence[:cell].sum() + share * incidence[cell : cell + 1].sum()
            values.append((time if np.isfinite(time) else np.nan) - (risk - risk.detach()))
        return torch.stack(values)


class AverageHazard(ByCause, Summary):
    """The average hazard of each cause: its cumulative incidence over the restricted mean survival time.

    It is the incidence rate that would be seen without censoring, so time counts from any landmark or first entry.

    Parameters
    ----------
    times, causes, points
        As in `Risk`.

    References
    ----------
    Uno and Horiguchi (2023). Ratio and difference of average hazard with survival weight: new measures to quantify
    survival benefit of new therapy. Statistics in Medicine.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc").eval("time = time / 365.25"))
    >>> result = tt.TMLE().fit(data, tt.AverageHazard(5, causes=1))
    >>> result.summary().query("scale == 'mean'")["estimate"].round(2).tolist()
    [0.07, 0.07]
    """

    name = "average_hazard"

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        return [Output(time=time, status=cause + 1) for cause in self.cause_positions(causes) for time in times]

    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        curves = target.curves
        person_time = curves.rmst(times) - curves.grid.origin
        return ratio_or_nan(curves.risks(times)[self.cause_positions(curves.causes)], person_time).flatten()


class HazardRatio(ByCause, Summary):
    """The marginal cause-specific hazard ratio of each cause up to each time, against the reference.

    It is what Cox regression on the arm alone would give, had the arms been randomised in their observed shares and
    nobody been censored before the time. So it needs no proportional hazards, and it equals `coxph` on censored data
    only under them.

    Parameters
    ----------
    times, causes, points
        As in `Risk`.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.HazardRatio(1826, causes=1))
    >>> result.summary()[["intervention", "scale", "estimate"]].round(1)
      intervention  scale  estimate
    0            1  ratio       0.9
    """

    name = "hazard_ratio"

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        return True

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        positions = self.cause_positions(causes)
        return [Output(time=time, status=cause + 1, scale="ratio", null=1.0) for cause in positions for time in times]

    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        causes, passed = self.cause_positions(target.curves.causes), target.curves.passed(times).T
        # The events are p dF [cause, time, cell]. The log odds [cell] are those of the target among those at risk.
        events, reference_events = (
            arm.share * arm.curves.incidence_increments[causes, None] * passed for arm in (target, reference)
        )
        at_risk, reference_at_risk = (arm.share * arm.curves.exposure + 1e-30 for arm in (target, reference))
        log_odds = (at_risk / reference_at_risk).log()

        def newton_step(log_ratio: Tensor) -> Tensor:
            share = (log_odds + log_ratio[..., None]).sigmoid()
            score = (events - share * (events + reference_events)).sum(2)
            return score / (share * (1 - share) * (events + reference_events)).sum(2).detach().clamp_min(1e-30)

        log_ratio = events.new_zeros(events.shape[:2])
        defined = (events.sum(2) > _NO_RISK) & (reference_events.sum(2) > _NO_RISK)
        with torch.no_grad():
            for _ in range(100):
                step = torch.where(defined, newton_step(log_ratio).clamp(-0.5, 0.5), 0.0)
                log_ratio = log_ratio + step
                if step.abs().max() < 1e-12:
                    break
        # One more step from the solution has the solution's derivative, by the implicit function theorem.
        log_ratio = log_ratio + torch.where(defined, newton_step(log_ratio), 0.0).clamp(-1, 1)
        return torch.where(defined & (log_ratio.abs() < _LARGEST_LOG_RATIO), log_ratio.exp(), torch.nan).flatten()


def ratio_or_nan(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, and give NaN where the denominator is 0 but for rounding."""
    defined = denominator > 1e-10
    return torch.where(defined, numerator / torch.where(defined, denominator, 1.0), torch.nan)


class Population(Summary):
    """Your own smooth function of the population's curves under an intervention, and under the reference.

    Parameters
    ----------
    function
        `function(curves, reference_curves, times)` takes two `Curves`, whose methods here return [time], and returns
        a tensor [time] in PyTorch. If it uses `reference_curves`, each other intervention gets a row of the scale
        "contrast". If not, each intervention gets a "mean", and they are compared as usual.
    times, name, other_times, points
        As in `Custom`.
    log
        Whether to build intervals on the log scale.
    null
        The value that the p-value of a contrast tests.

    Examples
    --------
    >>> import torchtmle as tt
    >>> def survival_after_a_year(curves, reference_curves, times):
    ...     return curves.survival(times) / curves.survival(365)
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.Population(survival_after_a_year, 1826, other_times=365))
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
      intervention       scale  estimate
    0            0        mean      0.73
    1            1        mean      0.70
    2            1  difference     -0.03
    3            1       ratio      0.96
    """

    @suggests_keywords
    def __init__(
        self,
        function: Callable[[Curves, Curves, np.ndarray], Tensor],
        times: Any = None,
        name: str = "population",
        *,
        other_times: Any = None,
        points: int | None = None,
        log: bool = False,
        null: float | None = None,
    ) -> None:
        super().__init__(times, points=points)
        check_user_function(function, name, "function(curves, reference_curves, times)")
        check_flag("log", log)
        self.function, self.name, self.log, self.null = function, str(name), log, null
        self.other_times = None if other_times is None else checked_times(other_times).tolist()

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        """Find out whether the function reads the reference's curves, by differentiating it on made-up ones."""
        edges = np.union1d([0.0, *times], self.other_times or [])
        start, end = np.append(0.0, edges[:-1]), edges
        grid = Grid(start, end, float(edges[-1]))
        with torch.enable_grad():
            shape = (len(causes), len(grid))
            hazards = [torch.full(shape, x / np.prod(shape), dtype=torch.float64, device="cpu") for x in (0.6, 0.9)]
            target, reference = (CellCurves(hazard.requires_grad_(), grid, causes) for hazard in hazards)
            total = self._checked(target, reference, times).sum()
            return torch.autograd.grad(total, hazards[1], allow_unused=True)[0] is not None

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        interval = "log" if self.log else "wald"
        if not self.compares(causes, times):
            return [Output(time=time, interval=interval) for time in times]
        null = np.nan if self.null is None else float(self.null)
        return [Output(time=time, scale="contrast", interval=interval, null=null) for time in times]

    def summarise(self, target: Counterfactual, reference: Counterfactual, times: np.ndarray) -> Tensor:
        return self._checked(target.curves, reference.curves, times)

    def _checked(self, target: CellCurves, reference: CellCurves, times: np.ndarray) -> Tensor:
        values = self.function(Curves(target), Curves(reference), times)
        if not isinstance(values, Tensor) or values.numel() != len(times):
            got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ConfigError(f"Estimand {self.name!r} must return a tensor [time] = ({len(times)},); got {got}.")
        if not values.requires_grad:
            raise ConfigError(f"Estimand {self.name!r} is not differentiable. Keep its arithmetic in PyTorch.")
        return values.double().flatten()
