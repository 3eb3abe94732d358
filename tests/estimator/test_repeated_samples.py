"""Over repeated samples: every kind of target is unbiased, and its spread matches its standard error."""

import numpy as np
import pandas as pd
import pytest
from shorthand import REGISTRY, oracle, rows

import torchtmle as tt
from torchtmle.learners import MarginalHazard
from torchtmle.simulation import Method, Study

pytestmark = pytest.mark.validation

REPLICATES = 120


def conditional_survival(curves, times):
    return curves.survival(times) / curves.survival(0.5)


QUESTIONS = {
    "interventions and estimands": {
        "estimands": [
            *(kind(2.0) for kind in (tt.Risk, tt.Survival, tt.RMST, tt.TimeLost)),
            tt.Custom(conditional_survival, 2.0, other_times=0.5),
        ],
        "interventions": [0, 1, tt.Dynamic("L2 > 0"), tt.Stochastic("0.5 + 0.4 * L1")],
    },
    "subgroups": {"estimands": tt.Risk(2.0, causes=1), "subgroups": "L5"},
    "among the treated": {"estimands": tt.Risk(2.0, causes=1), "among": 1},
    "curves": {"estimands": tt.Survival(np.linspace(0.4, 2, 12))},
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_bias_spread_and_coverage(name, tmp_path):
    estimators = {"oracle": Method(oracle(cells=16))}
    study = Study([REGISTRY], [600], estimators, replicates=REPLICATES, **QUESTIONS[name])
    table = study.run(tmp_path, workers=1, progress=False).query("scale != 'ratio'")
    assert (table["failures"] == 0).all() and (table["bias"].abs() < 3.5 * table["bias_mcse"]).all()
    # Three and a half Monte Carlo standard errors, as there are many targets.
    np.testing.assert_allclose(table["mean_se"] / table["sd"], 1, atol=3.5 / np.sqrt(2 * REPLICATES))
    least = 0.95 - 3.5 * np.sqrt(0.95 * 0.05 / REPLICATES)
    assert table["coverage"].min() > least and table["band_coverage"].min() > least
    assert table["coverage"].mean() == pytest.approx(0.95, abs=0.03)


def test_a_wrong_outcome_model_still_gives_the_effect_among_the_treated():
    data, risk = tt.SurvivalData(REGISTRY.sample(40_000)), tt.Risk(2.0, causes=1)
    table = rows(oracle(event_learner=MarginalHazard()).fit(data, risk, among=1).summary(), scale="mean")
    among, overall = (REGISTRY.truth(risk, among=arm)["truth"].to_numpy() for arm in (1, None))
    assert (np.abs(table["estimate"] - among) < 3 * table["se"]).all()
    assert (np.abs(table["estimate"] - overall) > 4 * table["se"]).all()


def test_cluster_robust_errors_match_the_spread_when_clusters_share_a_frailty_and_an_arm():
    generator, found = np.random.default_rng(0), []
    cluster = np.repeat(np.arange(40), 10)
    for _ in range(REPLICATES):
        time = generator.exponential(size=400) / generator.gamma(2, 0.5, 40)[cluster]
        frame = pd.DataFrame(
            {"time": time.clip(max=1), "event": 1 * (time < 1), "treatment": cluster % 2, "c": cluster}
        )
        tmle = tt.TMLE(MarginalHazard(), MarginalHazard(), cross_fit=False, cells=16)
        found.append(tmle.fit(tt.SurvivalData(frame, clusters="c"), tt.Risk(0.5)).summary().iloc[2])
    table = pd.DataFrame(found)
    assert table["se"].mean() / table["estimate"].std() == pytest.approx(1, abs=3 / np.sqrt(2 * REPLICATES))
