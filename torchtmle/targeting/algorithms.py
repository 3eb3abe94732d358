"""The two ways to take a targeting step: one-step and iterative."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from torchtmle.compute.numerics import halved_until, quotient
from torchtmle.errors import check_choice, check_count, check_flag, check_number, suggests_keywords
from torchtmle.targeting.submodel import Submodel, Trial


class Targeting(BaseEstimator, ABC):
    """The shared part of the algorithms."""

    norm: str
    tolerance: float
    max_steps: int
    polish: bool
    fluctuation: str

    def check_settings(self) -> None:
        check_choice("norm", self.norm, ["covariance", "variance", "plain"])
        check_number("tolerance", self.tolerance)
        check_count("max_steps", self.max_steps)
        check_flag("polish", self.polish)
        check_choice("fluctuation", self.fluctuation, ["weighted", "covariate"])

    @abstractmethod
    def choose(self, submodel: Submodel) -> tuple[Tensor, Trial] | None:
        """The next `eps` [cause] and its effect, or None if no step raises the likelihood."""


class OneStep(Targeting):
    """Follow the universal least favourable submodel in bounded steps, for all targets jointly.

    Parameters
    ----------
    norm
        How the targets' scores set the direction: "covariance" whitens them, which gives Newton-sized steps;
        "variance" divides each by its variance; "plain" takes them as they are.
    step
        The largest root mean square change of the log hazard in one step.
    tolerance
        Converged means that every score is within this multiple of its standard error / log(n).
    max_steps
        After this many steps, or 50 without progress, the result is returned as not converged.
    polish
        After convergence, go on while each step cuts the scores sharply, down to a thousandth of the rule. The
        estimate then hardly depends on the step that first met the rule.
    fluctuation
        Where the weights 1 / (pi G) go: "weighted" puts them in the loss; "covariate" puts them in the clever
        covariate, as the paper does, which extrapolates under poor overlap.
    """

    @suggests_keywords
    def __init__(
        self,
        norm: str = "covariance",
        step: float = 0.5,
        tolerance: float = 1.0,
        max_steps: int = 500,
        polish: bool = True,
        fluctuation: str = "weighted",
    ) -> None:
        self.norm = norm
        self.step = step
        self.tolerance = tolerance
        self.max_steps = max_steps
        self.polish = polish
        self.fluctuation = fluctuation

    def check_settings(self) -> None:
        super().check_settings()
        check_number("step", self.step)

    def choose(self, submodel: Submodel) -> tuple[Tensor, Trial] | None:
        eps = submodel.ones
        if self.norm != "covariance":
            score, information = submodel.derivatives(torch.zeros_like(eps))
            eps = quotient(eps * score.sum(), information.sum())
        for _ in range(60):
            trial = submodel.trial(eps)
            if trial.size > self.step:
                # Aimed at the limit itself, the next trial would land on either side of it by rounding alone.
                eps = eps * 0.95 * self.step / trial.size
            elif trial.gain > 0.25 * trial.slope > 0:
                return eps, trial
            else:
                eps = eps / 2
        return None


class Iterative(Targeting):
    """In each round, fit one epsilon for each cause by maximum likelihood, then recompute the clever covariates.

    Parameters
    ----------
    norm, tolerance, max_steps, polish, fluctuation
        As in `OneStep`. With a single target, `norm` makes no difference.
    """

    @suggests_keywords
    def __init__(
        self,
        norm: str = "covariance",
        tolerance: float = 1.0,
        max_steps: int = 500,
        polish: bool = True,
        fluctuation: str = "weighted",
    ) -> None:
        self.norm = norm
        self.tolerance = tolerance
        self.max_steps = max_steps
        self.polish = polish
        self.fluctuation = fluctuation

    def choose(self, submodel: Submodel) -> tuple[Tensor, Trial] | None:
        eps, best = torch.zeros_like(submodel.ones), Trial(gain=0.0, slope=0.0, size=0.0)

        def gains(step: Tensor) -> bool:
            nonlocal best
            trial = submodel.trial(eps + step)
            best = max(best, trial, key=lambda one: one.gain)
            return best is trial

        for _ in range(25):
            score, information = submodel.derivatives(eps)
            step = torch.linalg.pinv(information, hermitian=True) @ score
            if float(step @ score) <= 1e-8 * best.gain or not (step := halved_until(gains, step)).any():
                break
            eps = eps + step
        return (eps, best) if best.gain > 0 else None
