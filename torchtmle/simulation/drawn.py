"""Scenarios drawn at random, so that an estimator can be tuned on some and judged on others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr

from torchtmle.errors import check_choice, check_count, suggests_keywords
from torchtmle.simulation.scenario import Covariates, CumulativeHazard, Scenario
from torchtmle.simulation.with_operations import OPERATION_KINDS, Operation, OperationScenario
from torchtmle.simulation.with_recurrences import RecurrentScenario, Relapses
from torchtmle.simulation.with_relapses import IllnessDeath, IllnessDeathScenario
from torchtmle.simulation.with_starts import TreatmentScenario
from torchtmle.simulation.with_visits import Disease, MarkerScenario

Effect = Callable[[Covariates], np.ndarray]

_TARGET, _END = 1.0, 1.5
_DISTRIBUTIONS = [stats.norm(), stats.uniform(-1, 2), stats.gamma(4), stats.bernoulli(0.4), stats.randint(0, 4)]
_ADDITIVE = ("linear", "linear", "smooth", "threshold")
# Follow-up of each intake ends uniformly within this long after its start below. The last never reaches the target.
_INTAKE_ENDS, _INTAKE_WIDTH = np.array([1.6, 1.3, 1.05, 0.55]), 0.3
_COVARIATES = {"L1": stats.truncnorm(-2.5, 2.5), "L2": stats.uniform(-1.7, 3.4), "L3": stats.bernoulli(0.5)}
_PILOT = 4000


@dataclass(frozen=True)
class _Recipe:
    """The settings that a kind of scenario fixes. A pair is a range, from which each scenario draws.

    `selection` is the standard deviation of the confounders' part of the logit of treatment, and `instruments` that of
    the covariates that drive treatment alone. `dropout` is the share who drop out by the target, but for events,
    and `sick_leave_first` its log hazard ratio for one standard deviation of prognosis. `prognosis` is the standard
    deviation of the confounders' part of the log hazard, and `other_effects` scales what else covariates do to events.
    With `mixed`, each confounder is a score that mixes all the covariates.
    """

    covariates: tuple[int, int] = (4, 10)
    confounders: tuple[int, int] = (2, 4)
    shapes: tuple[str, ...] = _ADDITIVE
    treated: tuple[float, float] = (0.35, 0.65)
    selection: tuple[float, float] = (0.4, 0.9)
    instruments: tuple[float, float] = (0.0, 0.3)
    dropout: tuple[float, float] = (0.1, 0.35)
    sick_leave_first: tuple[float, float] = (0.0, 0.4)
    probability_staggered: float = 0.0
    prognosis: tuple[float, float] = (0.6, 0.9)
    other_effects: float = 1.0
    mixed: bool = False


KINDS = {
    "random": _Recipe(
        shapes=(*_ADDITIVE, "interaction"),
        treated=(0.25, 0.75),
        selection=(0.0, 1.3),
        dropout=(0.05, 0.5),
        probability_staggered=0.2,
    ),
    "staggered_entry": _Recipe(probability_staggered=1.0, dropout=(0.05, 0.15)),
    "sick_treated": _Recipe(shapes=("linear", "linear", "linear", "smooth"), selection=(1.4, 1.7)),
    "many_covariates": _Recipe(covariates=(25, 25), confounders=(4, 7), instruments=(0.9, 1.2)),
    "few_treated": _Recipe(treated=(0.125, 0.125), selection=(0.4, 0.8)),
    "heavy_dropout": _Recipe(dropout=(0.55, 0.65), sick_leave_first=(0.5, 0.8)),
    "nonadditive": _Recipe(confounders=(3, 4), shapes=("interaction", "smooth"), selection=(0.8, 1.1)),
    "curved_scores": _Recipe(
        covariates=(8, 14), confounders=(2, 3), shapes=("smooth",), selection=(0.8, 1.1), mixed=True
    ),
    "small_trial": _Recipe(
        treated=(0.5, 0.5),
        selection=(0.0, 0.0),
        instruments=(0.0, 0.0),
        sick_leave_first=(0.0, 0.0),
        prognosis=(0.05, 0.2),
        other_effects=0.3,
    ),
}


@suggests_keywords
def random_scenario(seed: int, kind: str = "random") -> Scenario:
    """One draw of a data-generating process, named `<kind>_<seed>`, with the target time 1.

    The draw fixes the number and types of the covariates; linear, smooth, threshold and interaction effects; overlap;
    censoring; staggered entry; and one or two causes.

    Parameters
    ----------
    seed
        The number of the draw.
    kind
        "random" draws all of that freely. The others fix one difficulty: "staggered_entry", "sick_treated",
        "many_covariates", "few_treated", "heavy_dropout", "nonadditive", "curved_scores" and "small_trial".
        "visits" draws a marker, 2 to 40 visits and switching. In "crossover" most controls who progress switch, and in
        "sick_switch" half of all controls, the sick first. In "starts" treatment starts and stops with the marker.
        In "relapses" events recur. People wait for an operation in "early_harm", "immediate_benefit",
        "operation_in_days", "own_visits", "bursts_of_starts" and "useless_operation". In
        "illness_death" a relapse may come before death. Those eight have the target time 2.

    Returns
    -------
    Scenario
        For a `Study`, or to draw samples from.

    Examples
    --------
    >>> import torchtmle as tt
    >>> tt.simulation.random_scenario(7, "few_treated").name
    'few_treated_7'
    """
    check_count("seed", seed, 0)
    check_choice("kind", kind, EVERY_KIND)
    generator = np.random.default_rng([int(seed), EVERY_KIND.index(kind)])
    if kind == "relapses":
        return RecurrentScenario(f"{kind}_{seed}", Relapses.drawn(generator))
    if kind == "illness_death":
        return IllnessDeathScenario(f"{kind}_{seed}", IllnessDeath.drawn(generator))
    if kind in OPERATION_KINDS:
        return OperationScenario(f"{kind}_{seed}", Operation.drawn(kind, generator))
    draw = _Draw(KINDS[kind], generator) if kind in KINDS else HistoryDraw(HISTORY_KINDS[kind], generator)
    return draw.scenario(f"{kind}_{seed}")


class _Draw:
    """The random choices behind one scenario. Effects are scaled, and intercepts found, on a pilot sample."""

    def __init__(self, recipe: _Recipe, generator: np.random.Generator) -> None:
        self.recipe, self.generator = recipe, generator
        count = generator.integers(*recipe.covariates, endpoint=True)
        # The first two are continuous, so that every scenario has room for a curve.
        types = [generator.integers(3 if place < 2 else len(_DISTRIBUTIONS)) for place in range(count)]
        self.covariates: dict[str, Any] = {f"L{place}": _DISTRIBUTIONS[one] for place, one in enumerate(types, 1)}
        self.names = list(self.covariates)
        self.staggered = generator.random() < recipe.probability_staggered
        if self.staggered:
            self.covariates["year"] = stats.randint(0, len(_INTAKE_ENDS))
        self.pilot = {name: one.ppf(generator.random(_PILOT)) for name, one in self.covariates.items()}

    def scenario(self, name: str) -> Scenario:
        recipe, uniform = self.recipe, self.generator.uniform
        count = self.generator.integers(*recipe.confounders, endpoint=True)
        confounders, others = self.names[:count], self.names[count:]
        # Treatment and outcome share their terms, with like signs, so that the terms confound.
        shapes = self.generator.permutation(recipe.shapes)
        terms = [
            self._term(one, shapes[place % len(shapes)], confounders, recipe.mixed)
            for place, one in enumerate(confounders)
        ]
        if self.staggered:
            terms.append(self._term("year", "linear", confounders))
        sickness = self._sum(terms, 1.0)
        risk_factors = self._sum(
            [self._term(one, "linear", others) for one in others[0::3]], recipe.other_effects * uniform(0.1, 0.4)
        )
        instruments = self._sum(
            [self._term(one, "linear", others) for one in others[1::3]], uniform(*recipe.instruments)
        )
        selection, strength = self._sum(terms, uniform(*recipe.selection)), uniform(*recipe.prognosis)
        hazards = {1: self._main_cause(lambda L: strength * sickness(L) + risk_factors(L))}
        if self.generator.random() < 0.6:
            lines = [self._term(one, "linear", self.names) for one in self.names[-2:]]
            prognosis = self._sum(lines, recipe.other_effects * 0.4)
            hazards[2] = self._weibull(prognosis, uniform(0.08, 0.2), uniform(-0.2, 0.2))
        return Scenario(
            name,
            self.covariates,
            propensity=self._propensity(lambda L: selection(L) + instruments(L)),
            hazards=hazards,
            censoring=self._censoring(sickness),
            times=[_TARGET],
            end=_END,
        )

    def _term(self, name: str, shape: str, partners: list[str], mixed: bool = False) -> Effect:
        """A function of one covariate, of two, or of a `mixed` score, with mean 0, variance 1 and a random sign."""
        z, generator = self._score() if mixed else self._standardised(lambda L: L[name]), self.generator
        cut, form, sign = generator.uniform(-0.6, 0.6), generator.integers(3), generator.choice([-1, 1])
        if shape == "interaction":
            partner = partners[(partners.index(name) + 1) % len(partners)]
            w = self._standardised(lambda L: L[partner])
            forms = [lambda L: z(L) * w(L), lambda L: z(L) * (w(L) > cut), lambda L: np.abs(z(L) - w(L))]
        elif shape == "smooth" and len(np.unique(z(self.pilot))) > 2:
            forms = [lambda L: (z(L) - cut) ** 2, lambda L: np.abs(z(L) - cut), lambda L: np.sin(1.5 * z(L) + cut)]
        elif shape == "threshold":
            forms = [lambda L: z(L) > cut]
        else:
            forms = [z]
        return self._standardised(lambda L: sign * forms[form % len(forms)](L))

    def _score(self) -> Effect:
        """Draw a linear score of every covariate, each with a random sign and weight."""
        return self._sum([self._term(one, "linear", self.names) for one in self.names], 1.0)

    def _standardised(self, effect: Effect) -> Effect:
        """Standardise an effect, and cut it at 3 standard deviations so that no tail has an absurd hazard."""
        values = effect(self.pilot)
        mean, spread = values.mean(), values.std()
        return lambda L: np.clip((effect(L) - mean) / spread, -3, 3)

    def _sum(self, terms: list[Effect], spread: float) -> Effect:
        """The terms with random positive weights, scaled to the standard deviation `spread`."""
        if not terms:
            return lambda L: np.zeros_like(L["L1"])
        weights = self.generator.uniform(0.5, 1.0, len(terms))
        total = self._standardised(lambda L: np.sum([w * term(L) for w, term in zip(weights, terms, strict=True)], 0))
        return lambda L: spread * total(L)

    def _propensity(self, logit: Effect) -> Effect:
        share, pilot = self.generator.uniform(*self.recipe.treated), logit(self.pilot)
        intercept = round(brentq(lambda value: expit(value + pilot).mean() - share, -20, 20), 6)
        return lambda L: expit(intercept + logit(L))

    def _weibull(self, effect: Effect, share: float, log_ratio: float) -> CumulativeHazard:
        """Draw a Weibull hazard under which, by itself, this `share` of the untreated have the event by the target."""
        relative, shape = np.exp(effect(self.pilot)), self.generator.uniform(0.8, 1.5)
        rate = round(brentq(lambda value: 1 - np.exp(-value * relative).mean() - share, 0, 100), 6)
        return lambda t, a, L: rate * t**shape * np.exp(effect(L) + log_ratio * a)

    def _main_cause(self, prognosis: Effect) -> CumulativeHazard:
        """Draw the hazard of the first cause, whose treatment effect varies with one covariate."""
        uniform = self.generator.uniform
        hazard = self._weibull(prognosis, uniform(0.3, 0.55), uniform(-0.7, 0.1))
        line = self._term(self.generator.choice(self.names), "linear", self.names)
        modifier = self._sum([line], self.recipe.other_effects * uniform(0, 0.3))
        return lambda t, a, L: hazard(t, a, L) * np.exp(a * modifier(L))

    def _censoring(self, sickness: Effect) -> CumulativeHazard:
        recipe, uniform = self.recipe, self.generator.uniform
        slope = uniform(*recipe.sick_leave_first)
        dropout = self._weibull(lambda L: slope * sickness(L), uniform(*recipe.dropout), uniform(-0.3, 0.3))
        if not self.staggered:
            return dropout

        def with_end_of_study(t: np.ndarray, a: np.ndarray, L: Covariates) -> np.ndarray:
            gone = np.clip((t - _INTAKE_ENDS[L["year"].astype(int)]) / _INTAKE_WIDTH, 0, 1 - 1e-12)
            return dropout(t, a, L) - np.log1p(-gone)

        return with_end_of_study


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
# A kind's place here seeds its draws.
EVERY_KIND = [*KINDS, *HISTORY_KINDS, "relapses", *OPERATION_KINDS, "illness_death"]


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
