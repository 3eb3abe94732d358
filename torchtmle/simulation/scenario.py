"""`Scenario`: a data-generating process with exact sampling, true nuisances and true values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc

from torchtmle.compute.numerics import blocks, quotient
from torchtmle.errors import ConfigError, check_count, check_number, suggests_keywords
from torchtmle.estimands.means import Risk
from torchtmle.estimands.question import Question
from torchtmle.ingest.survival_data import SurvivalData, cohort_of
from torchtmle.learners import KnownHazard, KnownPropensity
from torchtmle.nuisances.nuisances import Nuisances, initial_of
from torchtmle.regimes.emulation import strategies_of
from torchtmle.simulation.fitted import FittedModel
from torchtmle.simulation.from_function import Simulator
from torchtmle.simulation.truth import true_values
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.grid import Grid
from torchtmle.survival.times import checked_times

Covariates = dict[str, np.ndarray]
CumulativeHazard = Callable[[np.ndarray, np.ndarray, Covariates], np.ndarray]

_SOBOL_POINTS = 2**16
TIME_STEPS = 200


class Scenario:
    """A data-generating process: independent baseline covariates, treatment 0 or 1, competing causes and censoring.

    Parameters
    ----------
    name
        Its label in a study, which also enters the replicates' seeds.
    covariates
        A frozen `scipy.stats` distribution for each covariate.
    propensity
        `propensity(L)` is P(A = 1), where `L` maps names to arrays; or a number.
    hazards
        For each cause (labelled by anything but 0), its cumulative cause-specific hazard `hazard(t, a, L)`,
        continuous in `t`. The arguments are arrays that broadcast against each other.
    censoring
        The cumulative hazard of censoring, or None.
    times
        The default target times.
    end
        The end of follow-up.
    rounding
        If given, times are rounded up to its multiples, and an event comes before a censoring that it ties with.
    entry
        The cumulative hazard of delayed entry (left truncation) among those who enter, who must do so before `end`.
        Its value at 0 is for those who enter at once. The covariates and the propensity are then the entrants' too.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import torchtmle as tt
    >>> hazards = {"death": lambda t, a, L: 0.3 * t * np.exp(0.8 * L["age"] - 0.5 * a)}
    >>> scenario = tt.simulation.Scenario("mine", {"age": stats.norm()}, 0.5, hazards, None, times=[1], end=2)
    >>> scenario.truth()["truth"].round(2).tolist()
    [0.3, 0.2]
    """

    parameters: Mapping[str, Any] = MappingProxyType({})

    @suggests_keywords
    def __init__(
        self,
        name: str,
        covariates: Mapping[str, Any],
        propensity: float | Callable[[Covariates], np.ndarray],
        hazards: Mapping[Any, CumulativeHazard],
        censoring: CumulativeHazard | None,
        times: Sequence[float],
        end: float,
        rounding: float | None = None,
        entry: CumulativeHazard | None = None,
    ) -> None:
        check_number("end", end)
        if rounding is not None:
            check_number("rounding", rounding)
        if rounding is not None and entry is not None:
            raise ConfigError("A scenario cannot have both rounding and delayed entry.")
        if not isinstance(hazards, Mapping) or not hazards or 0 in hazards:
            raise ConfigError("hazards must map each cause, labelled by anything but 0, to its cumulative hazard.")
        if not covariates or not all(hasattr(distribution, "ppf") for distribution in covariates.values()):
            raise ConfigError("covariates must map one or more names to distributions such as scipy.stats.norm().")
        self.name, self.covariates, self.propensity = name, dict(covariates), propensity
        self.hazards, self.censoring = dict(hazards), censoring
        self.causes, self.entry = list(hazards), entry
        self.times, self.end, self.rounding = checked_times(times).tolist(), end, rounding

    @staticmethod
    @suggests_keywords
    def from_fit(nuisances: Nuisances, name: str = "fitted", times: Sequence[float] | None = None) -> Scenario:
        """Make a scenario whose data are like your own, with the fit as the truth.

        Rows of covariates are drawn with replacement, by their weights. Subjects are independent. Its samples hold real
        subjects' covariates, so guard them as you guard the data.

        Parameters
        ----------
        nuisances
            The fit from which arms, events and censoring are drawn. Follow-up ends at its last time.
        name
            Its label in a study.
        times
            The default target times; by default that last time.

        Returns
        -------
        Scenario
            For a `Study`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> nuisances = tt.TMLE().fit_nuisances(tt.SurvivalData(tt.load_dataset("pbc")), times=1826)
        >>> len(tt.simulation.Scenario.from_fit(nuisances).sample(100))
        100
        """
        if not isinstance(nuisances, Nuisances):
            raise ConfigError(f"from_fit takes Nuisances, such as result.nuisances; got {type(nuisances).__name__}.")
        return FittedScenario(initial_of(nuisances), name, times)

    @staticmethod
    def from_function(
        name: str,
        draw: Callable[..., pd.DataFrame | SurvivalData] | str,
        times: Sequence[float],
        *,
        truth: Any = None,
        draws: int = 200_000,
        **parameters: Any,
    ) -> Scenario:
        """Make a scenario of a simulator of your own, with any number of arms and any kind of data.

        Parameters
        ----------
        name
            Its label in a study.
        draw
            `draw(n, rng, intervention=None, **parameters)`, or its name as "module:function". It returns
            `SurvivalData`, or a frame with the columns `time`, `event` (0 for censored), `treatment` and the
            covariates. Given an `intervention`, which is an arm's label or a strategy, it treats everybody so and
            follows them from time 0 without drop-out.
        times
            The default target times.
        truth
            The true values, if you know them: a table with the column `truth` and those labels of `Result.summary`
            that vary, or a function of the parameters that returns one. Differences and ratios are added.
        draws
            Otherwise, the number of subjects that are drawn under each intervention to find the truth.
        **parameters
            Passed on to `draw`. They are columns of a study's tables, and a config can sweep them.

        Returns
        -------
        Scenario
            For a `Study`.

        Examples
        --------
        >>> import pandas as pd
        >>> import torchtmle as tt
        >>> def draw(n, rng, intervention=None):
        ...     frame = pd.DataFrame({"treatment": rng.integers(2, size=n), "event": 1})
        ...     frame = frame if intervention is None else frame.assign(treatment=intervention)
        ...     return frame.assign(time=rng.exponential(1 + frame["treatment"]))
        >>> scenario = tt.simulation.Scenario.from_function("mine", draw, times=[1], draws=20_000)
        >>> scenario.truth()["truth"].round(1).tolist()
        [0.6, 0.4, -0.2, 0.6]
        """
        return FunctionScenario(name, draw, times, truth, draws, parameters)

    def _default_estimand(self) -> Any:
        return Risk(self.times)

    def _identity(self) -> Any:
        """Return what a study knows the scenario by: what it draws, which holds across releases and rewritings."""
        return [self.sample(256).round(6), self.times]

    def _own_code(self) -> Any:
        """Return any code of the user's on which the truth may depend in ways that a sample does not show."""
        return type(self)

    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        """Draw a sample.

        Parameters
        ----------
        n
            The number of subjects.
        seed
            The seed of the draw.

        Returns
        -------
        pandas.DataFrame
            The columns `time`, `event` (0 for censored), `treatment` and the covariates, with those of any history.

        Examples
        --------
        >>> import torchtmle as tt
        >>> list(tt.simulation.get_scenario("paper").sample(10))
        ['time', 'event', 'treatment', 'L1', 'L2', 'L3']
        """
        check_count("n", n)
        check_count("seed", seed, 0)
        generator = np.random.default_rng(seed)
        return self._draw(generator.random((n, len(self.covariates))), generator)

    def as_data(self, sample: pd.DataFrame) -> SurvivalData:
        """Wrap a sample as `SurvivalData`. Its covariates are baseline ones by construction, and so are settled.

        Parameters
        ----------
        sample
            A frame from `sample`.

        Returns
        -------
        SurvivalData
            The data, with any visits, entry or recurrences that the scenario has.

        Examples
        --------
        >>> import torchtmle as tt
        >>> scenario = tt.simulation.get_scenario("paper")
        >>> scenario.as_data(scenario.sample(100)).covariate_names
        ['L1', 'L2', 'L3']
        """
        names, censored = list(self.covariates), 0 if (sample["event"] == 0).any() else None
        settled, entry = [*names, "time", "event", "rows"], None if self.entry is None else "entry"
        return SurvivalData(sample, covariates=names, censored=censored, entry=entry, settled=settled)

    def true_learners(self) -> dict[str, Any]:
        """Return the true nuisances, as learners.

        Returns
        -------
        dict
            Arguments of `TMLE`: `event_learner`, `censoring_learner` and `propensity_learner`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> oracle = tt.TMLE(**tt.simulation.get_scenario("paper").true_learners())
        """
        learners = {
            "event_learner": {cause: KnownHazard(partial(self._true_cumulative, cause)) for cause in self.hazards},
            "censoring_learner": KnownHazard(partial(self._true_cumulative, 0)),
            "propensity_learner": KnownPropensity(self._true_propensity),
        }
        return learners if self.entry is None else learners | {"entry_learner": KnownHazard(self._true_entry)}

    def _true_entry(self, times: np.ndarray, arm: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        cumulative = (self.entry or _no_hazard)(times[None], arm[:, None], self._columns(frame))
        return np.broadcast_to(cumulative, (len(frame), len(times)))

    def _draw_entry(self, arm: np.ndarray, columns: Covariates, generator: np.random.Generator) -> np.ndarray:
        """Draw the times of entry [subject, 1], which are 0 without left truncation."""
        hazard, at_once = self.entry, np.zeros((len(arm), 1))
        if hazard is None:
            return at_once
        level = generator.exponential(size=at_once.shape) - hazard(at_once, arm, columns)
        entry = self._invert(lambda t, a, L: hazard(t, a, L) - hazard(np.zeros_like(t), a, L), arm, columns, level)
        if not np.isfinite(entry).all():
            raise ConfigError(f"Everyone in {self.name!r} must enter before the end. Let the hazard of entry grow.")
        return np.where(level > 0, entry, 0.0)

    @suggests_keywords
    def truth(
        self, estimands: Any = None, interventions: Any = None, *, subgroups: Any = None, among: Any = None
    ) -> pd.DataFrame:
        """The true mean of each target, by numerical integration.

        Covariates are integrated over 65,536 Sobol points, and time over 200 steps with exact cumulative hazards.

        Parameters
        ----------
        estimands, interventions, subgroups, among
            As in `TMLE.fit`.

        Returns
        -------
        pandas.DataFrame
            The labels of `Result.summary`, and the column `truth`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> tt.simulation.get_scenario("paper").truth()[["intervention", "truth"]].round(2)
          intervention  truth
        0            0   0.68
        1            1   0.83
        """
        points = qmc.Sobol(len(self.covariates), rng=0).random(_SOBOL_POINTS)
        asked = {"estimands": estimands or Risk(self.times), "interventions": interventions, "reference": None}
        return self._truth(
            self._draw(points, np.random.default_rng(0)), asked | {"subgroups": subgroups, "among": among}
        )

    def _truth(self, frame: pd.DataFrame, asked: dict[str, Any]) -> pd.DataFrame:
        """Compute the true values with `frame` as the population. `asked` has the arguments of `Question`."""
        data = self.as_data(frame)
        if strategies_of(asked["interventions"], cohort_of(data)) is not None:
            raise ConfigError(
                f"{self.name!r} has no truth for strategies over time. A scenario such as 'starting' has."
            )
        question = Question(cohort_of(data), **asked)
        treated = self._true_propensity(frame)
        curves = (
            (arm, rows, self._curves(data.causes, np.array(arm), self._columns(frame[rows]), question.times))
            for rows in blocks(len(frame), TIME_STEPS)
            for arm in (0, 1)
        )
        return true_values(question, np.stack([1 - treated, treated]), curves)

    def _draw(self, uniforms: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        named = zip(self.covariates.items(), uniforms.T.clip(1e-15), strict=True)
        frame = pd.DataFrame({name: distribution.ppf(column) for (name, distribution), column in named})
        arm = (generator.random(len(frame)) < self._true_propensity(frame)).astype(int)
        columns = self._columns(frame)
        entry, draws = self._draw_entry(arm[:, None], columns, generator), []
        for hazard in [*self.hazards.values(), self.censoring or _no_hazard]:
            # An entrant is known to have got that far.
            level = generator.exponential(size=entry.shape) + hazard(entry, arm[:, None], columns)
            draws.append(self._invert(hazard, arm[:, None], columns, level))
        events, censored = np.hstack(draws[:-1]), np.minimum(draws[-1][:, 0], self.end)
        first = events.min(1)
        if self.rounding is not None:
            first, censored = (np.ceil(time / self.rounding - 1e-12) * self.rounding for time in (first, censored))
            first, censored = first.round(12), censored.round(12)
        status = pd.Series([0, *self.hazards]).to_numpy()[(events.argmin(1) + 1) * (first <= censored)]
        sample = pd.DataFrame({"time": np.minimum(first, censored), "event": status, "treatment": arm, **frame})
        return sample if self.entry is None else sample.assign(entry=entry[:, 0])

    def _invert(self, hazard: CumulativeHazard, arm: np.ndarray, columns: Covariates, level: np.ndarray) -> np.ndarray:
        """Find when the cumulative hazard reaches `level`, by bisection; infinite if not by the end."""
        probe = np.asarray(hazard(np.linspace(0, self.end, 5)[None], arm, columns))
        if not ((probe[..., 0] == 0).all() and (np.diff(probe) >= 0).all()):
            raise ConfigError(f"Each hazard of {self.name!r} must be cumulative: 0 at time 0, and never falling.")
        low, width = np.zeros_like(level), self.end
        for _ in range(52):
            width /= 2
            low += width * (hazard(low + width, arm, columns) < level)
        return np.where(probe[..., -1:] < level, np.inf, low + width)

    def _columns(self, frame: pd.DataFrame) -> Covariates:
        return {name: frame[name].to_numpy()[:, None] for name in self.covariates}

    def _true_propensity(self, frame: pd.DataFrame) -> np.ndarray:
        probability = self.propensity(self._columns(frame)) if callable(self.propensity) else self.propensity
        return np.broadcast_to(probability, (len(frame), 1))[:, 0]

    def _cumulative(self, cause: Any, times: np.ndarray, arm: np.ndarray, columns: Covariates) -> np.ndarray:
        hazard = self.hazards[cause] if cause != 0 else self.censoring or _no_hazard
        subjects = len(next(iter(columns.values())))
        return np.broadcast_to(hazard(times[None], arm, columns), (subjects, len(times)))

    def _curves(self, causes: Sequence[Any], arm: np.ndarray, columns: Covariates, times: np.ndarray) -> CellCurves:
        """The true curves of the observed, perhaps rounded, times."""
        horizon = float(times.max())
        exact = times if self.rounding is None else self._atoms(horizon)
        # The steps are finest near 0, where Weibull hazards are least smooth.
        edges = np.union1d(horizon * np.linspace(0, 1, TIME_STEPS) ** 2, exact)
        cumulative = np.stack([self._cumulative(cause, edges, arm, columns) for cause in causes], 1)
        curves = CellCurves(torch.from_numpy(np.diff(cumulative)), Grid(edges[:-1], edges[1:], edges[-1]), causes)
        if self.rounding is None:
            return curves
        with_zero = np.append(0.0, exact)
        probabilities = quotient(curves.risks(with_zero).diff(), curves.survival(with_zero[:-1])[:, None])
        return CellCurves(probabilities, Grid(exact, exact, horizon), causes)

    def _atoms(self, horizon: float) -> np.ndarray:
        step = float(self.rounding or horizon)
        return (step * np.arange(1, max(1, int(horizon / step + 1e-9)) + 1)).round(12)

    def _true_cumulative(self, cause: Any, times: np.ndarray, arm: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
        arm, columns = arm[:, None], self._columns(frame)
        if self.rounding is None:
            return self._cumulative(cause, times, arm, columns)
        atoms = self._atoms(float(times.max()))
        reached = np.searchsorted(atoms, times, side="right")
        if cause == 0:
            return self._cumulative(0, np.append(0.0, atoms)[reached], arm, columns)
        probabilities = self._curves(list(self.hazards), arm, columns, times).hazard[:, list(self.hazards).index(cause)]
        return np.pad(-np.log1p(-probabilities.numpy()).cumsum(1), ((0, 0), (1, 0)))[:, reached]

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}: covariates {list(self.covariates)}, causes {self.causes})"


class FittedScenario(FittedModel, Scenario):
    """The scenario that `Scenario.from_fit` returns, whose truth is a fit."""

    entry = None


class FunctionScenario(Simulator, Scenario):  # type: ignore[override]
    """The scenario that `Scenario.from_function` returns, whose truth comes from draws."""


def _no_hazard(time: np.ndarray, arm: np.ndarray, covariates: Covariates) -> np.ndarray:
    return np.zeros_like(time)
