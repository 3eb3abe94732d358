"""One targeting step: the least favourable submodel (docs/method.md, equation 7), and two ways to move along it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from sklearn.base import BaseEstimator
from torch import Tensor

from torchtmle.compute.numerics import exp_in_place, halved_until, quotient
from torchtmle.errors import check_choice, check_count, check_flag, check_number, suggests_keywords
from torchtmle.estimands.functionals import Functionals
from torchtmle.survival.linear import over_causes
from torchtmle.targeting.influence import derivatives
from torchtmle.targeting.window import Window

# Under poor overlap W H is huge for counterfactual rows that the likelihood never sees. No log hazard moves further
# than this in one step, and a small step is not affected.
_LARGEST_CHANGE = 3.0


@dataclass(frozen=True)
class StepEffect:
    """What a step would do: the gain in mean log likelihood, its first-order part, and the step's size.

    The size is the root mean square change in log hazard, weighted by expected events.
    """

    gain: float
    slope: float
    size: float


class Submodel:
    """Fluctuations `x exp(eps H)` of a window's current hazards. `eps` [cause] may differ by cause."""

    def __init__(self, window: Window) -> None:
        self.window, like = window, window.blocks[0].weight
        self.ones, self._atoms = like.new_ones(len(window.cohort.causes)), window.grid.atoms(like.device)
        # For each block, H [arm, subject, cause, cell]. They share one tensor, whose memory is given back whole.
        sizes = [block.hazard.numel() for block in window.blocks]
        parts = window.blocks[0].hazard.new_empty(sum(sizes)).split(sizes)
        self._clever = [part.view_as(block.hazard) for part, block in zip(parts, window.blocks, strict=True)]

    def aim(self, functionals: Functionals, direction: Tensor) -> None:
        """Work out H at the current hazards, for a `direction` [target]."""
        window, psi = self.window, derivatives(self.window, functionals)
        by_setting = direction.new_zeros(window.question.settings, functionals.width)
        by_setting[functionals.setting, functionals.column] = direction
        for block, clever in zip(window.blocks, self._clever, strict=True):
            by_row = block.intervention_weight.permute(1, 2, 0).flatten(0, 1) @ by_setting
            psi.clever_covariate(block.subjects, block.hazard.flatten(0, 1), by_row, out=clever.flatten(0, 1))
            if not window.weights_in_loss:
                clever.mul_(block.clever_weight[:, :, None])

    def _observed(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For each block, at the subjects' own arms: x, H, and weighted dN and E."""
        for block, clever in zip(self.window.blocks, self._clever, strict=True):
            weight = block.weight[:, None].to(clever.dtype)
            if self.window.weights_in_loss:
                weight = weight * block.own(block.clever_weight)
            events, exposure = block.events().mul_(weight[:, None]), block.exposure().mul_(weight)
            yield block.own(block.hazard), block.own(clever), events, exposure

    def trial(self, eps: Tensor) -> StepEffect:
        gain = slope = square = events_expected = 0.0
        grid = self.window.grid
        for hazard, clever, events, exposure in self._observed():
            change, expected = _change(clever, eps), hazard * exposure[:, None]
            growths = change.expm1().mul_(hazard)
            growth = over_causes(grid.terminal(growths))
            growth[:, self._atoms] = growth[:, self._atoms].log1p()
            growth = growth + over_causes(grid.recurring(growths)) if grid.recurrent else growth
            observed, mean = float(events.mul_(change).sum()), expected * change
            gain += observed - float(growth.mul_(exposure).sum())
            slope += observed - float(mean.sum())
            square += float(mean.mul_(change).sum())
            events_expected += float(expected.sum())
        return StepEffect(gain, slope, (float(quotient(square, np.array(events_expected)))) ** 0.5)

    def derivatives(self, eps: Tensor) -> tuple[Tensor, Tensor]:
        """The score [cause] and the information [cause, cause] at `eps`."""
        score, information = torch.zeros_like(eps), eps.new_zeros(len(eps), len(eps))
        for hazard, clever, events, exposure in self._observed():
            change = _change(clever, eps)
            clever = clever * (change.abs() < _LARGEST_CHANGE)
            mean = self._fluctuate(hazard.clone(), change) * clever
            score += (events * clever - mean * exposure[:, None]).sum((0, 2))
            information += (mean * clever * exposure[:, None]).sum((0, 2)).diag()
            at_atoms = mean[..., self._atoms]
            self.window.grid.recurring(at_atoms).zero_()
            information -= torch.einsum("ijr,ikr->jk", at_atoms * exposure[:, None, self._atoms], at_atoms)
        return score, information

    def move(self, eps: Tensor) -> None:
        """Update every subject's hazards under every arm. That uses H up."""
        for block, clever in zip(self.window.blocks, self._clever, strict=True):
            self._fluctuate(block.hazard, _change(clever, eps, out=clever))

    def _fluctuate(self, hazard: Tensor, change: Tensor) -> Tensor:
        """Equation 7, in place. It uses `change` up."""
        ending = self.window.grid.terminal(hazard)
        passing = 1 - ending.index_select(-1, self._atoms).sum(-2, keepdim=True)
        hazard.mul_(exp_in_place(change))
        chances = ending.index_select(-1, self._atoms)
        ending.index_copy_(-1, self._atoms, chances / (passing.clamp_min(0) + chances.sum(-2, keepdim=True)))
        # Repeated steps must not overflow where survival has long been 0.
        return hazard.clamp_max_(1e3)


def _change(clever: Tensor, eps: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.mul(clever, eps[:, None].to(clever.dtype), out=out).clamp_(-_LARGEST_CHANGE, _LARGEST_CHANGE)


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
    def choose(self, submodel: Submodel) -> tuple[Tensor, StepEffect] | None:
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

    def choose(self, submodel: Submodel) -> tuple[Tensor, StepEffect] | None:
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

    def choose(self, submodel: Submodel) -> tuple[Tensor, StepEffect] | None:
        eps, best = torch.zeros_like(submodel.ones), StepEffect(gain=0.0, slope=0.0, size=0.0)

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
