"""The stretch of an ensemble's event hazards and propensities along each other."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from shorthand import REGISTRY, cox, registry

import torchtmle as tt
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.learners import HazardSample, LogisticPropensity, MeanPropensity, ProportionalHazard
from torchtmle.nuisances.calibration import stretch, stretch_propensity
from torchtmle.nuisances.tasks import HazardTask


def stretched(shrinkage, log_odds, n=20_000, seed=0):
    """The factor, and the hazard over the truth, from a log hazard that is `shrinkage` times the true x."""
    generator = np.random.default_rng(seed)
    x, other = generator.normal(size=(2, n))
    chances = softmax(np.stack([0 * x, *log_odds(x, other)]), axis=0)
    arm = (generator.random(n) > chances.cumsum(0)).sum(0)
    frame = pd.DataFrame({"time": generator.exponential(np.exp(-x)), "event": 1, "treatment": arm})
    sample = HazardSample.from_data(tt.SurvivalData(frame, censored=None), cause=1, horizon=0.2, cells=8)
    width = torch.tensor(sample.follow_up.grid.width)
    predicted = (torch.tensor(np.exp(shrinkage * x))[:, None] * width).repeat(len(chances), 1, 1)
    task = HazardTask("event 1", sample, torch.float64)
    for one in range(len(chances)):
        predicted[one] *= sample.had_event[arm == one].sum() / task.expected_events(predicted)[arm == one].sum()
    factor = stretch(predicted, task, torch.tensor(chances))
    np.testing.assert_allclose(np.bincount(arm, task.expected_events(predicted)), np.bincount(arm, sample.had_event))
    return factor, predicted.sum(2).numpy() / (0.2 * np.exp(x))


@pytest.mark.parametrize("log_odds", [lambda x, z: [x + z], lambda x, z: [z, -x]], ids=["two arms", "three arms"])
def test_a_shrunken_hazard_is_stretched_back_and_a_right_one_is_left(log_odds):
    factor, ratio = stretched(0.8, log_odds)
    assert factor == pytest.approx(1 / 0.8, abs=0.07) and np.abs(np.log(ratio)).mean() < 0.08
    assert stretched(1.0, log_odds)[0] == pytest.approx(1, abs=0.05)


def test_a_propensity_that_says_nothing_of_the_hazard_does_not_spoil_a_right_one():
    assert stretched(1.0, lambda x, z: [0 * x + 0.3])[0] == 1
    factors = [stretched(1.0, lambda x, z: [z], seed=seed)[0] for seed in range(5)]
    assert np.abs(np.subtract(factors, 1)).max() < 0.04


def stretched_propensity(shrinkage, log_odds, n=20_000):
    """The factor and the mean error of the chances, from log odds that are `shrinkage` times the true ones."""
    generator = np.random.default_rng(0)
    x, other = generator.normal(size=(2, n))
    truth = np.stack([0 * x, *log_odds(x, other)])
    arm = (generator.random(n) > softmax(truth, axis=0).cumsum(0)).sum(0)
    frame = pd.DataFrame({"time": generator.exponential(np.exp(-x)), "event": 1, "treatment": arm})
    hazards = torch.tensor(np.exp(x))[:, None, None].expand(len(truth), -1, -1, -1)
    shrunken = torch.tensor(softmax(shrinkage * truth, axis=0))
    chances, factor = stretch_propensity(shrunken, cohort_of(tt.SurvivalData(frame, censored=None)), hazards)
    np.testing.assert_allclose(chances.sum(1), np.bincount(arm), rtol=1e-5)
    return factor, np.abs(chances.numpy() - softmax(truth, axis=0)).mean()


@pytest.mark.parametrize("log_odds", [lambda x, z: [x + z], lambda x, z: [z, -x]], ids=["two arms", "three arms"])
def test_a_shrunken_propensity_is_stretched_back_and_a_right_one_is_left(log_odds):
    factor, error = stretched_propensity(0.8, log_odds)
    assert factor == pytest.approx(1 / 0.8, abs=0.07) and error < 0.01
    assert stretched_propensity(1.0, log_odds)[0] == pytest.approx(1, abs=0.05)


def test_a_hazard_that_says_nothing_of_the_propensity_does_not_spoil_a_right_one():
    assert stretched_propensity(1.0, lambda x, z: [z])[0] == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_only_a_convex_ensemble_of_event_hazards_beside_a_learnt_propensity_is_stretched():
    def factors(**settings):
        shrunken = [ProportionalHazard(ridge=200.0), ProportionalHazard(ridge=400.0)]
        tmle = cox(event_learner=shrunken, censoring_learner=shrunken, cells=8).set_params(**settings)
        return tmle.fit(registry(1000), tt.Risk(2.0)).config["nuisances"]["stretch"]

    assert list(found := factors()) == ["event 1", "event 2"] and found["event 1"] > 1.1
    several = [MeanPropensity(), LogisticPropensity()]
    assert list(factors(propensity_learner=several)) == ["event 1", "event 2", "treatment"]
    assert factors(propensity_learner=several, ensemble="undersmoothed") == {}
    assert factors(propensity_learner=several, event_learner=ProportionalHazard()) == {}
    for settings in (
        {"calibrate": False},
        {"cross_fit": False},
        {"ensemble": "undersmoothed"},
        {"event_learner": ProportionalHazard()},
        {"propensity_learner": REGISTRY.true_learners()["propensity_learner"]},
    ):
        assert factors(**settings) == {}
