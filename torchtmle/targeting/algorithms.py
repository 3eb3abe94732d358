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
from torchtmle.survival.curves import tilted
from torchtmle.survival.linear import over_causes
from torchtmle.targeting.influence import derivatives
from torchtmle.targeting.window import FirstWindow

# Near a violation of positivity, W H is huge for counterfactual rows that the likelihood never sees. No log hazard
# moves further than this in one step, and a small step is not affected.
_LARGEST_CHANGE = 3.0


@dataclass(frozen=True)
class StepEffect:
    """The effect of a proposed step: the `gain` in mean log likelihood, its first-order part `slope`, and its `size`.

    The size is the root mean square change in log hazard, weighted by expected events.
    """

    gain: float
    slope: float
    size: float


class Submodel:
    """The fluctuations `x exp(eps H)` of the hazards x, with the clever covariate H and `eps` [cause].

    A targeting algorithm asks `derivatives` and `effect_of` about any `eps`, which change nothing.

    Attributes
    ----------
    ones
        [cause]: an `eps` of 1. Under the default direction that is about Newton's step.
    """

    def __init__(self, window: FirstWindow) -> None:
        self.window, like = window, window.blocks[0].weight
        self.ones, self._atoms = like.new_ones(len(window.cohort.causes)), window.grid.atoms(like.device)
        self._latest: tuple[list[float], StepEffect] | None = None
        # For each block, H [arm, subject, cause, cell]. They share one tensor, whose memory is given back whole.
        sizes = [block.hazard.numel() for block in window.blocks]
        parts = window.blocks[0].hazard.new_empty(sum(sizes)).split(sizes)
        self._clever = [part.view_as(block.hazard) for part, block in zip(parts, window.blocks, strict=True)]

    def aim(self, functionals: Functionals, direction: Tensor) -> None:
        """Compute the clever covariate H (equation 6) at the current hazards, for the `direction` v [target]."""
        window, psi, self._latest = self.window, derivatives(self.window, functionals), None
        by_setting = direction.new_zeros(window.question.settings, functionals.width)
        by_setting[functionals.setting, functionals.column] = direction
        for block, clever in zip(window.blocks, self._clever, strict=True):
            by_row = block.intervention_weight.permute(1, 2, 0).flatten(0, 1) @ by_setting[block.settings]
            psi.clever_covariate(block.hazard.flatten(0, 1), by_row, out=clever.flatten(0, 1))
            if not window.weights_in_loss:
                clever.mul_(block.clever_weight[:, :, None])

    def clever_covariates(self) -> Iterator[Tensor]:
        """Yield W H [subject, cause, cell] for each block under the observed arm, wherever the fluctuation puts W."""
        for block, clever in zip(self.window.blocks, self._clever, strict=True):
            yield block.own(clever) * (block.own(block.clever_weight)[:, None] if self.window.weights_in_loss else 1.0)

    def _observed(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Yield for each block, under the observed arm: the hazards x, H, and the weighted events dN and exposure E."""
        for block, clever in zip(self.window.blocks, self._clever, strict=True):
            weighted, weight = block.weighted_follow_up(), block.weight[:, None].to(clever.dtype)
            if not self.window.weights_in_loss:
                weight = weight / block.own(block.clever_weight)
            yield (
                block.own(block.hazard),
                block.own(clever),
                weighted.events * weight[:, None],
                weighted.exposure * weight,
            )

    def effect_of(self, eps: Tensor) -> StepEffect:
        """Evaluate the step `eps` [cause] without taking it."""
        if self._latest is not None and self._latest[0] == eps.tolist():
            return self._latest[1]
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
            # A pseudo-outcome holds residuals, so a subject's exposure can be negative.
            square += float(mean.mul_(change).abs_().sum())
            events_expected += float(expected.abs_().sum())
        self._latest = eps.tolist(), StepEffect(gain, slope, float(quotient(square, np.array(events_expected))) ** 0.5)
        return self._latest[1]

    def derivatives(self, eps: Tensor) -> tuple[Tensor, Tensor]:
        """The score [cause] and the information [cause, cause] at `eps`."""
        score, information = torch.zeros_like(eps), eps.new_zeros(len(eps), len(eps))
        for hazard, clever, events, exposure in self._observed():
            change = _change(clever, eps)
            clever = clever * (change.abs() < _LARGEST_CHANGE)
            mean = tilted(hazard.clone(), exp_in_place(change), self.window.grid) * clever
            score += (events * clever - mean * exposure[:, None]).sum((0, 2))
            information += (mean * clever * exposure[:, None]).sum((0, 2)).diag()
            at_atoms = mean[..., self._atoms]
            self.window.grid.recurring(at_atoms).zero_()
            information -= torch.einsum("ijr,ikr->jk", at_atoms * exposure[:, None, self._atoms], at_atoms)
        return score, information

    def move(self, eps: Tensor) -> None:
        """Take the step `eps`: update every subject's hazards under every arm. H is overwritten, so `aim` again."""
        for block, clever in zip(self.window.blocks, self._clever, strict=True):
            tilted(block.hazard, exp_in_place(_change(clever, eps, out=clever)), self.window.grid)


def _change(clever: Tensor, eps: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.mul(clever, eps[:, None].to(clever.dtype), out=out).clamp_(-_LARGEST_CHANGE, _LARGEST_CHANGE)


class Targeting(BaseEstimator, ABC):
    """The base class of the targeting algorithms. Subclass it with `choose`, and if you like with `direction`.

    At each step the loop takes a direction among the targets, makes the clever covariate of that combination, and moves
    the hazards by the epsilon that `choose` gives. As in scikit-learn, `__init__` only stores its arguments.

    Parameters
    ----------
    norm, tolerance, max_steps, polish, fluctuation
        As in `OneStep`. An `__init__` of your own may leave out any of them, which then keeps its default.

    Examples
    --------
    >>> import torchtmle as tt
    >>> class HalfSteps(tt.Targeting):
    ...     def choose(self, submodel):
    ...         return 0.5
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> tt.TMLE(targeting=HalfSteps()).fit(data, tt.Risk(1826)).converged
    True
    """

    norm: str = "covariance"
    tolerance: float = 1.0
    max_steps: int = 500
    polish: bool = True
    fluctuation: str = "weighted"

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

    def check_settings(self) -> None:
        """Refuse invalid settings, before any learner is fitted.

        Examples
        --------
        >>> import torchtmle as tt
        >>> tt.OneStep(step=-1).check_settings()
        Traceback (most recent call last):
        torchtmle.errors.ConfigError: step must be a number above 0; got -1.
        """
        check_choice("norm", self.norm, ["covariance", "variance", "plain"])
        check_number("tolerance", self.tolerance)
        check_count("max_steps", self.max_steps)
        check_flag("polish", self.polish)
        check_choice("fluctuation", self.fluctuation, ["weighted", "covariate"])

    def direction(self, scores: Tensor, usual: Tensor) -> Tensor:
        """Choose how the targets' clever covariates are combined in the next step.

        Parameters
        ----------
        scores
            [target]: the mean of each influence function.
        usual
            [target]: the direction that `norm` gives.

        Returns
        -------
        torch.Tensor
            The direction v [target].

        Examples
        --------
        >>> import torchtmle as tt
        >>> class WorstFirst(tt.OneStep):
        ...     def direction(self, scores, usual):
        ...         return scores * (scores.abs() == scores.abs().max())
        """
        return usual

    @abstractmethod
    def choose(self, submodel: Submodel) -> Tensor | float | None:
        """Choose the length of the next step.

        Parameters
        ----------
        submodel
            The fluctuation along the current clever covariate. It has `ones`, an epsilon of 1 for each cause;
            `derivatives(eps)`, the score and the information; and `effect_of(eps)`, with the `gain` in log likelihood.

        Returns
        -------
        torch.Tensor, float or None
            Epsilon: one number, or one for each cause. None stops targeting, as when no step is any good.

        Examples
        --------
        >>> import torch
        >>> import torchtmle as tt
        >>> class Newton(tt.Targeting):
        ...     def choose(self, submodel):
        ...         score, information = submodel.derivatives(0 * submodel.ones)
        ...         return torch.linalg.solve(information, score)
        """


class OneStep(Targeting):
    """One-step TMLE: follow the universal least favourable submodel in bounded steps, for all targets jointly.

    Parameters
    ----------
    norm
        How the targets' scores set the direction: "covariance" whitens them, which gives Newton-sized steps;
        "variance" divides each by its variance; "plain" takes them as they are.
    step
        The largest root mean square change of the log hazard in one step.
    tolerance
        Targeting has converged when every score, the mean of a target's efficient influence function, is within this
        multiple of its standard error / log(n).
    max_steps
        After this many steps, or 50 without progress, the result is returned as not converged.
    polish
        After convergence, go on while each step cuts the scores sharply, down to a thousandth of the rule. The
        estimate then hardly depends on the step that first met the rule.
    fluctuation
        Where the clever weights 1 / (pi G) go: "weighted" puts them in the loss; "covariate" puts them in the clever
        covariate, as the paper does, which extrapolates where positivity is nearly violated.

    References
    ----------
    van der Laan and Gruber (2016). One-step targeted minimum loss-based estimation based on universal least favorable
    one-dimensional submodels. International Journal of Biostatistics.

    Rytgaard, Eriksson and van der Laan (2023). Estimation of time-specific intervention effects on continuously
    distributed time-to-event outcomes by targeted maximum likelihood estimation. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> tt.TMLE(targeting=tt.OneStep(step=0.1)).fit(data, tt.Risk([730, 1826])).converged
    True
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
        super().__init__(norm, tolerance, max_steps, polish, fluctuation)
        self.step = step

    def check_settings(self) -> None:
        super().check_settings()
        check_number("step", self.step)

    def choose(self, submodel: Submodel) -> Tensor | None:
        eps = submodel.ones
        if self.norm != "covariance":
            score, information = submodel.derivatives(torch.zeros_like(eps))
            eps = quotient(eps * score.sum(), information.sum())
        for _ in range(60):
            effect = submodel.effect_of(eps)
            if effect.size > self.step:
                # Aimed at the limit itself, the next attempt would land on either side of it by rounding alone.
                eps = eps * 0.95 * self.step / effect.size
            elif effect.gain > 0.25 * effect.slope > 0:
                return eps
            else:
                eps = eps / 2
        return None


class Iterative(Targeting):
    """Iterative TMLE: fit one epsilon for each cause by maximum likelihood, update the clever covariates, and repeat.

    Parameters
    ----------
    norm, tolerance, max_steps, polish, fluctuation
        As in `OneStep`. With a single target, `norm` makes no difference.

    References
    ----------
    Rytgaard, Eriksson and van der Laan (2023). Estimation of time-specific intervention effects on continuously
    distributed time-to-event outcomes by targeted maximum likelihood estimation. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> tt.TMLE(targeting=tt.Iterative()).fit(data, tt.Risk(1826, causes=1)).converged
    True
    """

    def choose(self, submodel: Submodel) -> Tensor | None:
        eps, best = torch.zeros_like(submodel.ones), StepEffect(gain=0.0, slope=0.0, size=0.0)

        def gains(step: Tensor) -> bool:
            nonlocal best
            effect = submodel.effect_of(eps + step)
            best = max(best, effect, key=lambda one: one.gain)
            return best is effect

        for _ in range(25):
            score, information = submodel.derivatives(eps)
            step = torch.linalg.pinv(information, hermitian=True) @ score
            if float(step @ score) <= 1e-8 * best.gain or not (step := halved_until(gains, step)).any():
                break
            eps = eps + step
        return eps if best.gain > 0 else None
