"""`TMLE`: the estimator, which runs the two stages."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, clone
from tqdm import tqdm

from torchtmle.data.folds import assign_folds, canonical_order
from torchtmle.data.limits import MAX_CELLS, check_limit
from torchtmle.data.survival_data import SurvivalData
from torchtmle.errors import (
    ConfigError,
    TorchTMLEWarning,
    check_choice,
    check_count,
    check_flag,
    check_number,
    suggests_keywords,
)
from torchtmle.estimands.question import Question
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.threads import limited_threads, threads_for
from torchtmle.hazards.times import checked_times, latest_times, refuse_unsupported
from torchtmle.nuisances import library
from torchtmle.nuisances.fitting import NuisanceFit
from torchtmle.nuisances.nuisances import Nuisances
from torchtmle.results.assembly import answer
from torchtmle.results.result import Result
from torchtmle.storage.describe import describe
from torchtmle.targeting.algorithms import OneStep, Targeting
from torchtmle.targeting.weights import default_bound


class TMLE(BaseEstimator):
    """Targeted maximum likelihood estimation on super-learned hazards and propensities.

    Parameters
    ----------
    event_learner, censoring_learner
        A hazard learner, or a list of them (or of (name, learner) pairs) for a super learner. `event_learner` may
        also map each cause to either. By default marginal, proportional, HAL, neural and boosted hazards.
    propensity_learner
        A scikit-learn classifier, `KnownPropensity`, or a list. By default mean, logistic, spline and boosted models.
    targeting
        `OneStep()`, the default, or `Iterative()`.
    cross_fit
        Whether each subject's nuisances come from the folds that left the subject out.
    folds
        The number of folds, or a fold label for each row.
    seed
        The seed of the folds and of every learner.
    ensemble
        "convex" weights, or the "discrete" pick of the best learner.
    bound
        The least chance of an arm and of staying uncensored. By default 5 / (sqrt(n) log n), and at most a quarter
        of the smallest arm's share.
    cells
        About how many cells the time axis is cut into.
    device
        The PyTorch device of the numerical core.
    progress
        Whether to show progress on standard error.
    """

    @suggests_keywords
    def __init__(
        self,
        event_learner: Any = None,
        censoring_learner: Any = None,
        propensity_learner: Any = None,
        targeting: Targeting | None = None,
        cross_fit: bool = True,
        folds: Any = 5,
        seed: int = 0,
        *,
        ensemble: str = "convex",
        bound: float | None = None,
        cells: int = 64,
        device: str | torch.device = "cpu",
        progress: bool = False,
    ) -> None:
        self.event_learner = event_learner
        self.censoring_learner = censoring_learner
        self.propensity_learner = propensity_learner
        self.targeting = targeting
        self.cross_fit = cross_fit
        self.folds = folds
        self.seed = seed
        self.ensemble = ensemble
        self.bound = bound
        self.cells = cells
        self.device = device
        self.progress = progress

    @suggests_keywords
    def fit(
        self,
        data: SurvivalData,
        estimands: Any = None,
        interventions: Any = None,
        *,
        reference: Any = None,
        subgroups: Any = None,
        among: Any = None,
    ) -> Result:
        """Fit the nuisances and target the estimands.

        Parameters
        ----------
        estimands
            One estimand or a list, all targeted jointly. By default `Risk()`.
        interventions
            Arm labels and interventions. By default each arm.
        reference
            The name of the intervention that the others are compared with. By default the data's reference arm if
            it is among them, else the first.
        subgroups
            A covariate or a list of covariates, whose levels are the subgroups; or a mapping from labels to rules.
        among
            An arm. Effects are then averaged over its subjects alone, as in the effect among the treated.
        """
        self._check(data, SurvivalData)
        question = Question(data, estimands, interventions, reference, subgroups, among)
        return self._answer(self._fit_nuisances(data, question.times, len(question)), question)

    def fit_nuisances(self, data: SurvivalData, times: Any) -> Nuisances:
        """The first stage alone. `times` become cell edges; any time up to the last of them can be targeted."""
        self._check(data, SurvivalData)
        times = checked_times(times)
        refuse_unsupported(times[-1], data, [int(latest_times(data).argmax())])
        return self._fit_nuisances(data, times, len(times) * len(data.arms) * len(data.causes))

    @suggests_keywords
    def target(
        self,
        nuisances: Nuisances,
        estimands: Any = None,
        interventions: Any = None,
        *,
        reference: Any = None,
        subgroups: Any = None,
        among: Any = None,
    ) -> Result:
        """The second stage alone, with the arguments of `fit`. It leaves `nuisances` unchanged."""
        self._check(nuisances, Nuisances)
        return self._answer(nuisances, Question(nuisances.data, estimands, interventions, reference, subgroups, among))

    def _check(self, given: object, kind: type) -> None:
        if not isinstance(given, kind):
            raise ConfigError(f"The first argument must be {kind.__name__}; got {type(given).__name__}.")
        self._check_settings()

    def _check_settings(self) -> None:
        if not isinstance(self.targeting, Targeting | None):
            raise ConfigError(f"targeting must be OneStep() or Iterative(); got {self.targeting!r}.")
        (self.targeting or OneStep())._check()
        check_choice("ensemble", self.ensemble, ["convex", "discrete"])
        check_flag("cross_fit", self.cross_fit)
        check_count("seed", self.seed, 0)
        check_number("seed", self.seed, 0, 2**32, closed=True)
        check_count("cells", self.cells, 2)
        check_limit(self.cells, MAX_CELLS, "cells", "A few hundred are as accurate.")
        if self.bound is not None:
            check_number("bound", self.bound, 0, 1)
        try:
            torch.zeros(1, dtype=torch.float64, device=self.device).item()
        except (AssertionError, RuntimeError, TypeError, ImportError) as error:
            raise ConfigError(f"device {self.device!r} cannot be used: {str(error).splitlines()[0]}") from error

    def _fit_nuisances(self, data: SurvivalData, times: np.ndarray, targets: int) -> Nuisances:
        events = library.event_libraries(self.event_learner, data.causes)
        censoring = library.hazard_library(self.censoring_learner, "censoring_learner")
        propensity = library.propensity_library(self.propensity_learner)
        order = canonical_order(data)
        folds, notes = assign_folds(data, self.folds, order, self.seed)
        grid = Grid.from_times(data._time, data._weight, times, self.cells)
        with self._stage(data, "Learning", sum(map(len, [*events, censoring, propensity]))) as bar:
            settings = self.seed, torch.device(self.device), self.cross_fit, self.ensemble == "discrete"
            fit = NuisanceFit(data, grid, order, folds, *settings, partial(_advance, bar))
            nuisances = fit.run(events, censoring, propensity, targets)
        nuisances.notes[:0] = notes
        libraries = {f"event {cause}": one for cause, one in zip(data.causes, events, strict=True)}
        nuisances._config = {
            "libraries": describe(libraries | {"censoring": censoring, "treatment": propensity}),
            "cross_fit": bool(self.cross_fit),
            "folds": int(folds.max()) + 1,
            "ensemble": self.ensemble,
            "seed": int(self.seed),
        }
        for row in nuisances.diagnostics["learners"].itertuples():
            if row.error:
                message = f"{row.learner} failed for {row.outcome} and has weight 0: {row.error}"
                warnings.warn(message, TorchTMLEWarning, stacklevel=4)
        return nuisances

    def _answer(self, nuisances: Nuisances, question: Question) -> Result:
        retarget = partial(_target, nuisances, question, clone(self.targeting or OneStep()), torch.device(self.device))
        with self._stage(nuisances.data, "Targeting", 1):
            result = retarget(float(self.bound or default_bound(nuisances.data)))
        result.nuisances, result._retarget = nuisances, retarget
        if not result.converged:
            worst = result.diagnostics["trace"]["criterion"].iloc[-1]
            message = f"Targeting stopped with a score {worst:.3g} times its threshold. Raise max_steps or bound."
            warnings.warn(message, TorchTMLEWarning, stacklevel=4)
        return result

    @contextmanager
    def _stage(self, data: SurvivalData, name: str, total: int) -> Iterator[tqdm]:
        layout = "{desc} {n}/{total} [{elapsed}]{postfix}"
        bar = tqdm(desc=name, total=total, disable=not self.progress, leave=False, bar_format=layout)
        with bar, limited_threads(threads_for(len(data))):
            yield bar


def _target(
    nuisances: Nuisances, question: Question, algorithm: Targeting, device: torch.device, bound: float
) -> Result:
    with limited_threads(threads_for(len(nuisances.data))), torch.no_grad():
        return answer(nuisances, question, algorithm, device, bound)


def _advance(bar: tqdm, fit: str) -> None:
    if not bar.disable:
        bar.n = min(bar.n + 1, bar.total)
        bar.set_postfix_str(fit)
