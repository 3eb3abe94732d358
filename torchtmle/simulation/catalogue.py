"""The built-in scenarios. docs/validation.md describes them."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit

from torchtmle.errors import ConfigError, check_choice
from torchtmle.simulation.drawn import EVERY_KIND, random_scenario
from torchtmle.simulation.scenario import Scenario
from torchtmle.simulation.with_bursts import BurstsAfterRecurrences, BurstsAfterScans
from torchtmle.simulation.with_recurrences import RecurrentScenario, Relapses
from torchtmle.simulation.with_relapses import IllnessDeath, IllnessDeathScenario
from torchtmle.simulation.with_starts import TreatmentScenario, treated_when_sick
from torchtmle.simulation.with_visits import MarkerScenario, drifting_marker

_CHANGE_POINT = 0.7


def _trial(name: str, baseline: Any, early_effect: float, covariate_effect: Any, censoring: Any) -> Scenario:
    """A randomised trial whose treatment effect changes sign."""

    def event(t: np.ndarray, a: np.ndarray, L: dict[str, np.ndarray]) -> np.ndarray:
        early = baseline(np.minimum(t, _CHANGE_POINT))
        return (early * np.exp(early_effect * a) + (baseline(t) - early) * np.exp(-0.225 * a)) * np.exp(
            covariate_effect(L)
        )

    covariates = {"L1": stats.uniform(-1, 2), "L2": stats.uniform(-1, 2), "L3": stats.uniform(0, 1)}
    return Scenario(
        name,
        covariates,
        propensity=0.5,
        hazards={1: event},
        censoring=lambda t, a, L: baseline(t) * np.exp(censoring(a, L)),
        times=[1.2],
        end=10,
    )


def _paper(name: str, censoring: Any) -> Scenario:
    return _trial(name, lambda t: (t / 1.7) ** 0.7, 0.7, lambda L: 1.2 * L["L1"] ** 2, censoring)


def _paper_code(name: str, censoring: Any) -> Scenario:
    return _trial(name, lambda t: 0.7 * t**1.7, 0.5, lambda L: -0.6 - 1.2 * L["L1"] ** 2, censoring)


def _registry(
    name: str,
    effect: float = 1.0,
    rate: float = 0.25,
    selection: float = 1.0,
    rounding: float | None = None,
    entry: Any = None,
) -> Scenario:
    """An observational study with two causes. `effect` scales the treatment's effects, `selection` the confounding."""
    uniform = stats.uniform(-1, 2)
    covariates = {"L1": uniform, "L2": uniform, "L3": uniform, "L4": stats.norm()}
    covariates |= {"L5": stats.bernoulli(0.4), "L6": stats.bernoulli(0.5)}

    def first_cause(t: np.ndarray, a: np.ndarray, L: dict[str, np.ndarray]) -> np.ndarray:
        prognosis = 1.2 * L["L1"] ** 2 + 0.5 * L["L2"] + 0.3 * L["L4"]
        return rate * t**1.3 * np.exp(prognosis - effect * a * (0.5 + 0.4 * L["L5"]))

    return Scenario(
        name,
        covariates,
        propensity=lambda L: expit(selection * (-0.4 + 1.2 * L["L1"] ** 2 + 0.6 * L["L2"] - 0.5 * L["L5"])),
        hazards={
            1: first_cause,
            2: lambda t, a, L: 0.15 * t * np.exp(0.2 * effect * a + 0.6 * L["L3"] + 0.5 * L["L5"]),
        },
        censoring=lambda t, a, L: 0.15 * t**1.1 * np.exp(0.6 * L["L2"] + 0.5 * a * L["L1"] ** 2 + 0.3 * L["L6"]),
        times=[2.0],
        end=3.0,
        rounding=rounding,
        entry=entry,
    )


def _late_entry(t: np.ndarray, a: np.ndarray, L: dict[str, np.ndarray]) -> np.ndarray:
    """The cumulative hazard of entry: about a third enter at once, and the rest by time 1.5, the sicker sooner."""
    return (0.4 - np.log1p(-np.minimum(t / 1.5, 1 - 1e-15))) * np.exp(0.3 * L["L2"] + 0.2 * a)


_QUARTERS = [0.25 * visit for visit in range(1, 8)]
SCENARIOS = {
    scenario.name: scenario
    for scenario in [
        _paper("paper", lambda a, L: -0.8 * L["L3"] + 1.2 * L["L1"] * a),
        _paper("paper_independent", lambda a, L: 0.0),
        _paper_code("paper_code", lambda a, L: -1 - 0.8 * L["L3"] + 1.2 * L["L1"] ** 2 * (1 - a)),
        _paper_code("paper_code_independent", lambda a, L: -2.6),
        _registry("registry"),
        _registry("null_effect", effect=0.0),
        _registry("rare_event", rate=0.0125),
        _registry("poor_overlap", selection=4.0),
        _registry("tied_times", rounding=0.25),
        _registry("delayed_entry", entry=_late_entry),
        MarkerScenario("switching", drifting_marker()),
        MarkerScenario("irregular_visits", drifting_marker(), jitter=0.2),
        MarkerScenario("marker_dropout", drifting_marker(dropout=(0.25, 0.8)), deviates=None),
        RecurrentScenario("recurrent", Relapses()),
        IllnessDeathScenario("illness_death", IllnessDeath()),
        IllnessDeathScenario("illness_death_null", IllnessDeath(effect=0.0, effect_on_death=0.0)),
        IllnessDeathScenario("illness_death_bursts_in_days", IllnessDeath(burst=0.3, leaving=1.0, whole_days=True)),
        *(BurstsAfterScans(f"bursts{unit}", 0.0, bool(unit)) for unit in ("", "_in_days")),
        *(BurstsAfterScans(f"irregular_bursts{unit}", 0.15, bool(unit)) for unit in ("", "_in_days")),
        *(BurstsAfterRecurrences(f"recurrent_bursts{unit}", bool(unit)) for unit in ("", "_in_days")),
        TreatmentScenario("starting", treated_when_sick(), _QUARTERS, deviates="between visits"),
        TreatmentScenario("starting_at_visits", treated_when_sick(), _QUARTERS),
        TreatmentScenario("starting_null", treated_when_sick(effect=0.0), _QUARTERS, deviates="between visits"),
    ]
}


def get_scenario(name: str) -> Scenario:
    """A built-in scenario, or your own given as "module:attribute".

    The built-in ones are `paper`, `paper_independent`, `paper_code`, `paper_code_independent`, `registry`,
    `null_effect`, `rare_event`, `poor_overlap`, `tied_times`, `delayed_entry`, and with visits `switching`,
    `irregular_visits` and `marker_dropout`, and for strategies over time `starting`, `starting_at_visits` and
    `starting_null`, and with recurrent events `recurrent`. People switch or leave just after a scan or an event in
    `bursts`, `irregular_bursts` and `recurrent_bursts`, each of which also comes with the suffix `_in_days`.
    A relapse may come before death in `illness_death`, `illness_death_null` and `illness_death_bursts_in_days`.
    A name such as `random_7` or `crossover_2` is that draw of `random_scenario`.

    Parameters
    ----------
    name
        The scenario's name.

    Returns
    -------
    Scenario
        For a `Study`, or to draw samples from.

    Examples
    --------
    >>> import torchtmle as tt
    >>> tt.simulation.get_scenario("registry").sample(5).shape
    (5, 9)
    """
    module, colon, attribute = str(name).partition(":")
    kind, _, seed = module.rpartition("_")
    if not colon and kind in EVERY_KIND and seed.isdecimal():
        return random_scenario(int(seed), kind)
    if not colon:
        check_choice("A scenario", name, SCENARIOS)
        return SCENARIOS[name]
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(f"Scenario {name!r} cannot be imported: {error}.") from error
    if not isinstance(found, Scenario):
        raise ConfigError(f"{name!r} is a {type(found).__name__}, not a Scenario.")
    return found
