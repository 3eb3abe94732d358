"""`TMLE`: the estimator, which runs the two stages."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, clone
from tqdm import tqdm

from torchtmle.compute.seeds import small_seed
from torchtmle.compute.threads import limited_threads, threads_for
from torchtmle.data.cohort import Cohort
from torchtmle.data.treatment import as_treated
from torchtmle.errors import (
    MAX_CELLS,
    ConfigError,
    NotConverged,
    check_choice,
    check_count,
    check_flag,
    check_limit,
    check_number,
    suggests_keywords,
)
from torchtmle.estimands.question import Question, question_of
from torchtmle.imputation.chained_equations import ChainedEquations
from torchtmle.ingest.survival_data import SurvivalData, cohort_of, data_of
from torchtmle.nuisances.first_stage import FirstStage, FirstStageSettings, failures_of
from torchtmle.nuisances.initial import InitialFit
from torchtmle.nuisances.library import Libraries, regression_library
from torchtmle.nuisances.nuisances import Nuisances, initial_of
from torchtmle.regimes.baseline import Evaluated
from torchtmle.regimes.emulation import followed_from, last_followed, strategies_of
from torchtmle.regimes.protocol import find_strategies
from torchtmle.regimes.strategies import Always, TreatmentStrategy
from torchtmle.results.provenance import describe_cohort
from torchtmle.results.result import Result
from torchtmle.second_stage import SecondStageSettings, answer
from torchtmle.sensitivity.analysis import Analysis, Refit
from torchtmle.sensitivity.imputed import ImputedAnalysis, side_by_side
from torchtmle.survival.timeline import Timeline, check_windows
from torchtmle.survival.times import (
    as_observed,
    checked_times,
    latest_times,
    refuse_durations,
    refuse_unsupported,
    with_landmark,
)
from torchtmle.targeting.algorithms import OneStep, Targeting
from torchtmle.targeting.problem import refuse_weights_in_covariate


class TMLE(BaseEstimator):
    """Targeted maximum likelihood estimation on super-learned hazards and propensities.

    The first stage fits initial estimates of the cause-specific hazards, the hazard of censoring and the propensity
    score. The second stage updates the event hazards until they solve the efficient influence function equation.

    Parameters
    ----------
    event_learner, censoring_learner
        A hazard learner, or a list of them (or of (name, learner) pairs) for a super learner. `event_learner` may
        also map each cause to either. By default proportional, HAL and neural hazards, and for events additive ones.
    entry_learner, deviation_learner
        Hazard learners for the time of entry under left truncation (delayed entry), and for a change of arm. By default
        the learners of censoring.
    regression_learner
        A `HistoryRegression` or a list, for the sequential regression that time-varying covariates need. By default one
        of each kind.
    propensity_learner
        A scikit-learn classifier, `KnownPropensity`, or a list. By default mean, logistic, boosted, additive and
        neural models.
    targeting
        `OneStep()`, the default, `Iterative()`, or your own subclass of `Targeting`.
    cross_fit
        Whether each subject's nuisances come from the folds that left the subject out.
    folds
        The number of folds, or a fold label for each row.
    seed
        The seed of the folds and of every learner. The saved seed of a study's replicate gives that replicate's fit.
    ensemble
        The "convex" weights with the least cross-validated loss, or the "discrete" pick of the best learner.
        "undersmoothed" shifts the convex weights towards an undersmoothed additive hazard, and widens the intervals for
        its noise. Its default libraries have boosting in place of the network.
    calibrate
        Whether a super learner's cross-fitted propensities are recalibrated by logistic regression, and with convex
        weights the propensities and the event hazards stretched along each other. "propensity" leaves out the stretch.
    repeats
        The number of cross-fitting splits, with the seeds `seed`, `seed + 1` and so on. The estimates are their mean,
        and the standard errors count their spread.
    imputations
        The number of multiple imputations of missing baseline covariates, by chained equations. Each completed data set
        is fitted, and the estimates are pooled by Rubin's rules. With 0, a gap gets the median and an indicator.
    workers
        The number of processes that fit imputations side by side; -1 is one for each core. Each needs a fit's memory.
    variance
        "larger" takes the larger of the empirical variance and the model's, which counts weights that might have been
        drawn, and corrects for few clusters. "empirical" takes the influence values as they are.
    bound
        The level of weight truncation, which guards against near violations of positivity: the least probability of an
        arm and of staying uncensored. By default 5 / (sqrt(n) log n), and at most a quarter of the smallest arm's
        share. The weights inside the sequential regression are always truncated at that default.
    cells
        About how many cells the time axis is cut into. For a `Quantile` on up to 20,000 rows, four times as many.
    windows
        With visits or recurrences: the number of windows, or a list of the times that start them. By default every
        time of a visit starts one, up to 60; with more such times there is one for every 20 events, from 10
        to 60. Recurrences get 10 to 20, or one at each of their times if those are few, unless nobody is censored.
    lags
        Whether the models also see each time-varying covariate's previous value, its change, and the time since then;
        and those of censoring and treatment, bands of the time since a change or a recurrence.
    device
        The PyTorch device of the numerical core.
    progress
        Whether to show progress on standard error.

    References
    ----------
    Rytgaard, Eriksson and van der Laan (2023). Estimation of time-specific intervention effects on continuously
    distributed time-to-event outcomes by targeted maximum likelihood estimation. Biometrics.

    van der Laan and Gruber (2016). One-step targeted minimum loss-based estimation based on universal least favorable
    one-dimensional submodels. International Journal of Biostatistics.

    van der Laan, Polley and Hubbard (2007). Super learner. Statistical Applications in Genetics and Molecular Biology.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.Risk(times=1826, causes=1))
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
      intervention       scale  estimate
    0            0        mean      0.30
    1            1        mean      0.29
    2            1  difference     -0.01
    3            1       ratio      0.96
    """

    @suggests_keywords
    def __init__(
        self,
        event_learner: Any = None,
        censoring_learner: Any = None,
        propensity_learner: Any = None,
        targeting: Targeting | None = None,
        cross_fit: bool = True,
        folds: int | Any = 5,
        seed: int = 0,
        *,
        entry_learner: Any = None,
        deviation_learner: Any = None,
        regression_learner: Any = None,
        ensemble: str = "convex",
        calibrate: bool | str = True,
        repeats: int = 1,
        imputations: int = 0,
        workers: int = -1,
        variance: str = "larger",
        bound: float | None = None,
        cells: int = 64,
        windows: int | Any = None,
        lags: bool = True,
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
        self.entry_learner = entry_learner
        self.deviation_learner = deviation_learner
        self.regression_learner = regression_learner
        self.ensemble = ensemble
        self.calibrate = calibrate
        self.repeats = repeats
        self.imputations = imputations
        self.workers = workers
        self.variance = variance
        self.bound = bound
        self.cells = cells
        self.windows = windows
        self.lags = lags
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
        data
            The subjects.
        estimands
            One estimand or a list, all targeted jointly. By default `Risk()`, or with recurrent events `MeanCount()`.
        interventions
            Arm labels, interventions at baseline, and strategies over time. By default each arm.
        reference
            The name of the intervention that the others are compared with. By default the data's reference arm if
            it is among them and none is a strategy, else the first.
        subgroups
            A covariate, whose levels are the subgroups; a condition such as "age > 60", which is set against its
            opposite; a mapping from labels to rules; or a list of those.
        among
            An arm. Effects are then averaged over its subjects alone, as in the effect among the treated. Or
            `Overlap()`, for those who might have received either of two arms.

        Returns
        -------
        Result
            The estimates, with their influence values and diagnostics.

        Examples
        --------
        >>> import torchtmle as tt
        >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
        >>> result = tt.TMLE().fit(data, [tt.Risk(1826), tt.RMST(1826)], subgroups="age > 50")
        >>> result.summary()["estimand"].unique().tolist()
        ['risk', 'rmst']
        """
        self._check(data, SurvivalData)
        data = data if among is not None else _data_for(data, interventions)
        cohort, asked = cohort_of(data), {"reference": reference, "subgroups": subgroups, "among": among}
        if self.imputations and (model := ChainedEquations(cohort, self.seed)).incomplete:
            # The first imputation shows any mistake in the question, and settles the default times for them all.
            estimands = self._question(model.completed(0), estimands, interventions, asked)[0].estimand_set.with_times
            asked |= {"estimands": estimands, "interventions": interventions}
            fit = partial(_imputed_fit, self._alone(), model, asked)
            return ImputedAnalysis(fit, self.imputations, self.workers, self.progress).pooled()
        question, strategies = self._question(cohort, estimands, interventions, asked)
        # A quantile reads the curves between the ends of cells, where only more cells make them sharp.
        cells = min(4 * self.cells, MAX_CELLS) if question.has_quantiles and len(data) <= 20_000 else self.cells
        nuisances = self._first_stage(
            data, question.times, strategies, len(question), cells, question.reads_whole_curves
        )
        refit = partial(_fit_again, clone(self), initial_of(nuisances), interventions=interventions, **asked)
        result = self._second_stage(nuisances, question, refit)
        result.notes += ["No baseline covariate is missing, so nothing was imputed."] * bool(self.imputations)
        return result

    def fit_nuisances(self, data: SurvivalData, times: Any, interventions: Any = None) -> Nuisances:
        """Run the first stage alone, so that several questions can be asked of one fit.

        Parameters
        ----------
        data
            The subjects.
        times
            They become edges of cells. Any time up to the last of them can be targeted.
        interventions
            Strategies over time must be given here. `target` then answers for any of them.

        Returns
        -------
        Nuisances
            The initial estimates. With imputations it holds those of each, and `target` pools their answers.

        Examples
        --------
        >>> import torchtmle as tt
        >>> nuisances = tt.TMLE().fit_nuisances(tt.SurvivalData(tt.load_dataset("pbc")), times=1826)
        >>> tuple(nuisances.propensity.shape)
        (2, 312)
        """
        self._check(data, SurvivalData)
        data = _data_for(data, interventions)
        cohort = cohort_of(data)
        if self.imputations and (model := ChainedEquations(cohort, self.seed)).incomplete:
            fit = partial(_imputed_nuisances, self._alone(), model, times, interventions)
            first, *others = side_by_side(fit, self.imputations, self.workers, self.progress)
            return Nuisances(replace(first, imputations=tuple(others)))
        refuse_durations(times, cohort)
        strategies = strategies_of(interventions, cohort)
        followed = as_treated(cohort) if strategies else cohort
        times = with_landmark(np.unique(as_observed(checked_times(times), followed)), followed)
        if strategies is None:
            refuse_unsupported(times[-1], cohort, [int(latest_times(cohort).argmax())])
        return self._first_stage(data, times, strategies, len(times) * len(data.arms) * len(data.causes), self.cells)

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
        """Run the second stage alone: target the estimands from nuisances that were fitted before.

        Parameters
        ----------
        nuisances
            From `fit_nuisances`, `Nuisances.from_predictions` or `load`. They are not changed.
        estimands, interventions, reference, subgroups, among
            As in `fit`.

        Returns
        -------
        Result
            As from `fit`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> nuisances = tt.TMLE().fit_nuisances(tt.SurvivalData(tt.load_dataset("pbc")), times=1826)
        >>> tt.TMLE().target(nuisances, tt.Survival([365, 730])).converged
        True
        """
        self._check(nuisances, Nuisances)
        initial = initial_of(nuisances)
        asked = {"estimands": estimands, "reference": reference, "subgroups": subgroups, "among": among}
        if initial.imputations:
            each = [Nuisances(one) for one in (replace(initial, imputations=()), *initial.imputations)]
            target = partial(clone(self).target, interventions=interventions, **asked)
            return ImputedAnalysis(partial(_target_one, target, each), len(each), progress=self.progress).pooled()
        if self.imputations and (gaps := describe_cohort(initial.subjects).get("incomplete")):
            raise ConfigError(f"These nuisances were fitted without imputing {gaps}. Fit them again with imputations=.")
        cohort, horizon = initial.source or initial.cohort, initial.grid.horizon
        strategies = None if interventions is None else strategies_of(interventions, cohort, initial.source is not None)
        if initial.source is None and strategies is None:
            return self._second_stage(
                nuisances, Question(cohort, interventions=interventions, horizon=horizon, **asked)
            )
        protocol = initial.config.get("strategies", [])
        places = (
            range(len(protocol)) if interventions is None else find_strategies(strategies, protocol, cohort, horizon)
        )
        question = question_of(cohort, [protocol[place]["name"] for place in places], asked, horizon)
        return self._second_stage(nuisances, question)

    def _check(self, given: object, kind: type) -> None:
        if not isinstance(given, kind):
            raise ConfigError(f"The first argument must be {kind.__name__}; got {type(given).__name__}.")
        check_settings(self)

    def _question(
        self, cohort: Cohort, estimands: Any, interventions: Any, asked: dict[str, Any]
    ) -> tuple[Question, list[TreatmentStrategy] | None]:
        """Resolve the arguments of `fit` against the data, and return any strategies over time too."""
        if (strategies := strategies_of(interventions, cohort)) is None:
            question = Question(cohort, estimands, interventions, **asked)
        else:
            names = [one.label(as_treated(cohort)) for one in strategies]
            open_ended = estimands is None or any(getattr(one, "times", None) is None for one in np.ravel(estimands))
            end = last_followed(cohort, strategies, self.windows) if open_ended else np.inf
            question = question_of(cohort, names, asked | {"estimands": estimands}, end)
        if self.targeting is not None and self.targeting.fluctuation == "covariate":
            refuse_weights_in_covariate(Timeline.of(question.cohort, question.times.max(), self.windows), cohort)
        return question, strategies

    def _alone(self) -> TMLE:
        """Return the estimator of one completed data set."""
        return clone(self).set_params(imputations=0, progress=False)

    def _first_stage(
        self,
        data: SurvivalData,
        times: np.ndarray,
        strategies: list[TreatmentStrategy] | None,
        targets: int,
        cells: int,
        whole_curves: bool = False,
    ) -> Nuisances:
        """Fit the hazards and the propensity score. `targets` is the number of estimates that will follow."""
        cohort = cohort_of(data)
        settings = FirstStageSettings(
            libraries=Libraries.of(
                self.event_learner, self.censoring_learner, self.propensity_learner, self.ensemble, cohort.causes
            ),
            entry_learner=self.entry_learner,
            deviation_learner=self.deviation_learner,
            regression_learner=self.regression_learner,
            cross_fit=self.cross_fit,
            folds=self.folds,
            seed=small_seed(self.seed),
            ensemble=self.ensemble,
            calibrate=self.calibrate,
            repeats=self.repeats,
            cells=cells,
            windows=self.windows,
            lags=self.lags,
            device=torch.device(self.device),
        )
        stage = FirstStage(settings, cohort, times, strategies, targets, whole_curves)
        with self._stage(data, "Learning", stage.fits) as bar:
            initial = stage.fit(progress=partial(_advance, bar))
        for failure in failures_of(initial):
            warnings.warn(failure, stacklevel=4)
        return Nuisances(initial, data)

    def _second_stage(self, nuisances: Nuisances, question: Question, refit: Refit | None = None) -> Result:
        """Target the `question`. `refit` runs the whole estimator again, for checks that need other nuisances."""
        initial = initial_of(nuisances)
        if initial.source is not None:
            initial = initial.of_strategies([initial.cohort.strategies.index(name) for name in question.interventions])
            question = question.of_clones(initial.cohort)
            question.config = question.config | {
                "interventions": [x["definition"] for x in initial.config["strategies"]]
            }
        settings = SecondStageSettings(
            algorithm=clone(self.targeting or OneStep()),
            bound=np.full(len(initial.cohort), float(self.bound)) if self.bound else initial.default_bound,
            variance=self.variance,
            regression_learner=clone(self).regression_learner,
            device=torch.device(self.device),
        )
        with self._stage(nuisances.data, "Targeting", 1):
            findings = answer(initial, question, settings)
        # The result keeps what made it, for sensitivity analyses that go back to the nuisances.
        result = Result(findings, nuisances, Analysis(initial, question, settings, refit))
        if not result.converged:
            scores = result.diagnostics["convergence"]
            worst = (scores["score"].abs() / scores["threshold"]).max()
            message = f"Targeting stopped with a score {worst:.3g} times its threshold. Raise max_steps or bound."
            warnings.warn(message, NotConverged, stacklevel=4)
        return result

    @contextmanager
    def _stage(self, data: SurvivalData, name: str, total: int) -> Iterator[tqdm]:
        layout = "{desc} {n}/{total} [{elapsed}]{postfix}"
        bar = tqdm(desc=name, total=total, disable=not self.progress, leave=False, bar_format=layout)
        with bar, limited_threads(threads_for(len(data))):
            yield bar


def check_settings(tmle: TMLE) -> None:
    """Refuse a setting that is not valid, whatever the data."""
    if not isinstance(tmle.targeting, Targeting | None):
        raise ConfigError(
            f"targeting must be OneStep() or Iterative(), or of your own subclass of Targeting; got {tmle.targeting!r}."
        )
    (tmle.targeting or OneStep()).check_settings()
    check_choice("ensemble", tmle.ensemble, ["convex", "discrete", "undersmoothed"])
    check_flag("cross_fit", tmle.cross_fit)
    if tmle.calibrate != "propensity":
        check_flag('calibrate, unless it is "propensity",', tmle.calibrate)
    check_flag("lags", tmle.lags)
    check_windows(tmle.windows)
    regression_library(tmle.regression_learner)
    check_count("repeats", tmle.repeats)
    if tmle.imputations not in (0, None) or tmle.imputations is False:
        check_count("imputations, unless it is 0,", tmle.imputations, 2)
    if tmle.workers != -1:
        check_count("workers, unless it is -1,", tmle.workers)
    check_choice("variance", tmle.variance, ["larger", "empirical"])
    check_count("seed", tmle.seed, 0)
    check_number("seed", tmle.seed, 0, 2**48, closed=True)
    check_count("cells", tmle.cells, 2)
    check_limit(tmle.cells, MAX_CELLS, "cells", "A few hundred are as accurate.")
    if tmle.bound is not None:
        check_number("bound", tmle.bound, 0, 1)
    try:
        torch.zeros(1, dtype=torch.float64, device=tmle.device).item()
    except (AssertionError, RuntimeError, TypeError, ImportError) as error:
        raise ConfigError(f"device {tmle.device!r} cannot be used: {str(error).splitlines()[0]}") from error


def _data_for(data: SurvivalData, interventions: Any) -> SurvivalData:
    cohort = cohort_of(data)
    return data if (whole := followed_from(cohort, interventions)) is cohort else data_of(whole)


def _fit_again(
    tmle: TMLE, first: InitialFit, cohort: Cohort, estimands: list[Any], as_assigned: bool = False, **asked: Any
) -> Result:
    """Fit the estimator that made the `first` fit to a `cohort`. A rule that has changed since then is refused."""
    if first.source is not None:
        strategies = strategies_of(asked["interventions"], first.source)
        find_strategies(strategies, first.config["strategies"], first.source, first.grid.horizon)
    if as_assigned and strategies_of(asked["interventions"], cohort):
        given = np.ravel(np.array(asked["interventions"], dtype=object))
        asked["interventions"] = [Evaluated(*one.assign(cohort)) if isinstance(one, Always) else one for one in given]
    return tmle.fit(data_of(cohort), estimands, **asked)


def _imputed_fit(tmle: TMLE, model: ChainedEquations, asked: dict[str, Any], number: int) -> Result:
    return tmle.fit(data_of(model.completed(number)), **asked)


def _imputed_nuisances(tmle: TMLE, model: ChainedEquations, times: Any, interventions: Any, number: int) -> InitialFit:
    return initial_of(tmle.fit_nuisances(data_of(model.completed(number)), times, interventions))


def _target_one(target: Callable[[Nuisances], Result], each: list[Nuisances], number: int) -> Result:
    return target(each[number])


def _advance(bar: tqdm, fit: str) -> None:
    if not bar.disable:
        bar.n = min(bar.n + 1, bar.total)
        bar.set_postfix_str(fit)
