"""Scenarios with visits and switching, drawn at random. The target time is 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr

from torchtmle.simulation.scenario import Covariates
from torchtmle.simulation.with_starts import TreatmentScenario
from torchtmle.simulation.with_visits import Disease, MarkerScenario

_COVARIATES = {"L1": stats.truncnorm(-2.5, 2.5), "L2": stats.uniform(-1.7, 3.4), "L3": stats.bernoulli(0.5)}
_PILOT = 4000


@dataclass(frozen=True)
class HistoryRecipe:
    """The settings that a kind of scenario fixes. A pair is a range to draw from, a number a feature's probability.

    The marker is a `lasting` state, progression, or else continuous. Of the controls, a share `switching_state` of
    those who progress switch, or a share `switching_marker` of all, the sick first. With `changes`, anyone may start
    and stop treatment any number of times, and in a `randomised` draw nobody has it at first.
    """

    visits: tuple[int, int] = (2, 40)
    irregular: float = 0.25
    lasting: float = 0.5
    between_visits: float = 0.3
    randomised: float = 0.5
    interactions: float = 0.5
    switching_state: tuple[float, float] = (0.05, 0.85)
    switching_marker: tuple[float, float] = (0.05, 0.5)
    changes: bool = False


HISTORY_KINDS = {
    "visits": HistoryRecipe(),
    "crossover": HistoryRecipe(lasting=1.0, randomised=1.0, switching_state=(0.65, 0.85)),
    "sick_switch": HistoryRecipe(lasting=0.0, switching_marker=(0.45, 0.55)),
    "starts": HistoryRecipe(visits=(3, 12), lasting=0.0, between_visits=0.5, switching_marker=(0.4, 0.7), changes=True),
}


class HistoryDraw:
    """The random choices behind one scenario. Intercepts are found on a pilot sample of controls who never switch."""

    def __init__(self, recipe: HistoryRecipe, generator: np.random.Generator) -> None:
        self.recipe, self.generator, uniform = recipe, generator, generator.uniform
        # Few visits are as common as many.
        self.count = round(np.exp(uniform(*np.log(recipe.visits))))
        self.gap, self.lasting = 1 / (self.count + 1), uniform() < recipe.lasting
        self.interaction = (uniform() < recipe.interactions) * uniform(0.3, 0.6)
        self.pilot = {name: one.ppf(generator.random(_PILOT)) for name, one in _COVARIATES.items()}
        self.pilot |= {f"noise_{visit}": generator.normal(size=_PILOT) for visit in range(self.count + 1)}
        self.marker = self._progression() if self.lasting else self._continuous_marker()
        path = [np.zeros(_PILOT)]
        for visit in range(self.count + 1):
            path.append(self.marker(visit, path[-1], np.zeros(_PILOT), self.pilot))
        # [visit, subject]
        self.path = np.stack(path[1:])

    def scenario(self, name: str) -> MarkerScenario:
        recipe, uniform = self.recipe, self.generator.uniform
        selection = (uniform() >= recipe.randomised) * uniform(0.3, 0.7)
        disease = Disease(
            covariates=_COVARIATES,
            propensity=lambda L: expit(selection * self._sickness(L)) * (selection > 0 or not recipe.changes),
            marker=self.marker,
            rate=self._rates(),
            deviation=self._switching_at_progression() if self.lasting else self._switching_of_the_sick(),
        )
        jitter = (uniform() < recipe.irregular) * uniform(0.2, 0.45) * self.gap
        deviates = "between visits" if uniform() < recipe.between_visits else "at visits"
        kind = TreatmentScenario if recipe.changes else MarkerScenario
        return kind(name, disease, list(self.gap * np.arange(1, self.count + 1)), jitter, deviates, time=1.0)

    def _sickness(self, L: Covariates) -> np.ndarray:
        """Compute the score that drives the marker's course and the choice of treatment."""
        return 0.7 * L["L1"] + 0.5 * (L["L3"] - 0.5) + self.interaction * L["L1"] * L["L2"]

    def _continuous_marker(self) -> Callable[..., np.ndarray]:
        """Draw a marker that returns to the subject's own level, as quickly whatever the number of visits."""
        uniform = self.generator.uniform
        memory, rise, effect = np.exp(-uniform(0.5, 2.0) * self.gap), uniform(0.0, 0.8), uniform(-1.0, 0.0)

        def marker(visit: int, previous: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
            noise = 0.8 * L[f"noise_{visit}"]
            if visit == 0:
                return 0.4 * L["L1"] + noise
            level = rise + self._sickness(L) + effect * arm
            return memory * previous + (1 - memory) * level + np.sqrt(1 - memory**2) * noise

        return marker

    def _progression(self) -> Callable[..., np.ndarray]:
        """Draw a marker of progression, which is found at the first visit after an exponential time."""
        uniform = self.generator.uniform
        rate, effect = -np.log(1 - uniform(0.4, 0.75)), uniform(-0.7, 0.0)

        def marker(visit: int, previous: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
            free = np.exp(-rate * visit * self.gap * np.exp(0.7 * self._sickness(L) + effect * arm))
            return np.maximum(previous, ndtr(L["noise_0"]) > free)

        return marker

    def _rates(self) -> Callable[..., np.ndarray]:
        uniform = self.generator.uniform
        slope = np.log(uniform(3, 10)) if self.lasting else uniform(0.4, 0.8)
        effect, modifier, leaving = uniform(-0.5, 0.1), self.interaction * uniform(-0.4, 0.4), uniform(0.0, 0.6)

        def relative(cause: int, marker: np.ndarray, arm: np.ndarray, L: Covariates) -> np.ndarray:
            if cause == 1:
                return np.exp((slope + modifier * arm) * marker + 0.2 * L["L1"] + 0.3 * L["L2"] + effect * arm)
            return np.exp(0.3 * L["L3"] + (cause == 0) * leaving * marker)

        def scale(cause: int, probability: float) -> float:
            total = self.gap * relative(cause, self.path, np.zeros(_PILOT), self.pilot).sum(0)
            return round(brentq(lambda value: 1 - np.exp(-value * total).mean() - probability, 0, 100), 6)

        scales = [scale(0, uniform(0.03, 0.3)), scale(1, uniform(0.3, 0.55)), scale(2, uniform(0.03, 0.12))]
        return lambda cause, marker, arm, L: scales[cause] * relative(cause, marker, arm, L)

    def _switching_at_progression(self) -> Callable[..., np.ndarray]:
        """Draw a rule by which controls switch when progression is found. At other visits, and if treated, few do."""
        uniform = self.generator.uniform
        at_once, seldom = logit(uniform(*self.recipe.switching_state)), uniform(0.01, 0.08) * self.gap
        slope = uniform(-0.3, 0.3)
        return lambda marker, change, arm, L: np.where(
            (change > 0) & (arm == 0), expit(at_once + slope * L["L2"]), seldom
        )

    def _switching_of_the_sick(self) -> Callable[..., np.ndarray]:
        uniform = self.generator.uniform
        slope, share, treated = uniform(0.5, 1.0), uniform(*self.recipe.switching_marker), uniform(-3.0, -1.0)

        def excess(intercept: float) -> float:
            return 1 - expit(-intercept - slope * self.path[1:]).prod(0).mean() - share

        intercept = round(brentq(excess, -20, 20), 6)
        return lambda marker, change, arm, L: expit(intercept + slope * marker + treated * arm)
