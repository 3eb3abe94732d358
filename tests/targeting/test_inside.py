"""The inside of a fit: each subject's curves, the clever covariates, the trace, and algorithms of the user's."""

import numpy as np
import pytest
import torch
from shorthand import assert_same, cox, marginal, means, registry, row, rows

import torchtmle as tt
from torchtmle.learners import NeuralHazard, NeuralPropensity
from torchtmle.simulation import get_scenario

RISK = tt.Risk([1, 2], causes=1)


class Newton(tt.Targeting):
    def choose(self, submodel):
        score, information = submodel.derivatives(0 * submodel.ones)
        return torch.linalg.solve(information, score)


@pytest.mark.parametrize(
    ("name", "interventions"),
    [("registry", [0, 1]), ("switching", [0, 1]), ("starting", [tt.Always(0), tt.Start(1, within=0.5)])],
)
def test_the_subjects_curves_average_to_the_estimates(name, interventions):
    scenario = get_scenario(name)
    result = cox(cells=16).fit(scenario.as_data(scenario.sample(400)), RISK, interventions)
    for curves, estimator in ((result.initial_curves, "plugin"), (result.targeted_curves, "tmle")):
        found = [curves(one).risk([1, 2], 1).mean(0) for one in interventions]
        np.testing.assert_allclose(torch.stack(found, 1).ravel(), means(result, estimator)["estimate"], atol=1e-5)


def test_a_clever_covariate_without_covariates_or_censoring_has_its_closed_form():
    frame = get_scenario("registry").sample(300).assign(event=1)[["time", "event", "treatment"]]
    frame["time"] = np.ceil(frame["time"] * 2) / 2
    result = marginal().fit(tt.SurvivalData(frame, censored=None), tt.Risk(1), [1])
    clever, treated = result.clever_covariates(), frame[frame["treatment"] == 1]
    survival = [np.mean(treated["time"] > time) for time in (0.5, 1)]
    expected = np.array([survival[1] / survival[0], 1]) * len(frame) / len(treated)
    np.testing.assert_allclose(clever.loc[treated.index[0]].iloc[:, 0], expected, rtol=0.02)
    assert not clever.loc[frame.index.difference(treated.index)].any(axis=None)


def test_the_trace_leads_from_the_plug_in_to_the_tmle():
    result = cox(event_learner=tt.learners.MarginalHazard(), cells=16).fit(registry(), RISK)
    trace, first = result.diagnostics["trace"], {"time": 1, "intervention": "0"}
    assert len(trace) > 1 and trace["epsilon"][0] == 0 and (trace["epsilon"][1:] > 0).all()
    ends = [row(means(result, one), **first)["estimate"] for one in ("plugin", "tmle")]
    assert trace["estimate"].iloc[[0, -1]].tolist() == pytest.approx(ends)
    np.testing.assert_array_equal(rows(result.diagnostics["trace_by_target"], **first)["estimate"], trace["estimate"])


def test_an_algorithm_of_the_users_solves_the_same_equation():
    nuisances = cox(cells=16).fit_nuisances(registry(), [1, 2])
    ours, theirs = (means(cox(targeting=one(tolerance=0.01)).target(nuisances, RISK)) for one in (tt.OneStep, Newton))
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.05 * ours["se"]).all() and not theirs["flag"].any()

    class Wrong(tt.Targeting):
        def choose(self, submodel):
            return [1.0, 2.0, 3.0]

    with pytest.raises(tt.ConfigError, match="one for each cause"):
        cox(targeting=Wrong(tolerance=0.01)).target(nuisances, RISK)


@pytest.mark.slow
def test_networks_keep_their_loss_and_ignore_the_callers_precision():
    hazards = [("decay", NeuralHazard(max_steps=20)), ("early", NeuralHazard(max_steps=20, patience=2))]
    tmle, data = cox(event_learner=hazards, propensity_learner=NeuralPropensity(), cells=8, folds=2), registry()
    usual = tmle.fit(data, RISK)
    history = usual.diagnostics["network_loss"]
    assert history["learner"].nunique() == 3 and np.isfinite(history["loss"]).all()
    with torch.autocast("cpu"):
        assert_same(tmle.fit(data, RISK), usual)
    torch.set_default_dtype(torch.float64)
    try:
        assert_same(tmle.fit(data, RISK), usual)
    finally:
        torch.set_default_dtype(torch.float32)
