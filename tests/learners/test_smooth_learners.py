"""The learners that find smooth confounding in a few hundred rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, softmax
from shorthand import REGISTRY, cox, registry, row
from sklearn.linear_model import LogisticRegression

import torchtmle as tt
from torchtmle.learners import (
    AdditiveHazard,
    AdditivePropensity,
    HALPropensity,
    HazardSample,
    PoissonHAL,
    ProportionalHazard,
)

GENERATOR = np.random.default_rng(0)
X, FRESH = GENERATOR.uniform(-1.5, 1.5, (2, 600, 4))


def bowl_and_product(x):
    return x[:, 0] ** 2 + 0.9 * x[:, 1] * x[:, 2] - 0.75


def hazard_error(learner):
    generator = np.random.default_rng(1)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(event=1, treatment=np.arange(600) % 2)
    data = tt.SurvivalData(frame.assign(time=generator.exponential(np.exp(-bowl_and_product(X)))), censored=None)
    learner.fit(HazardSample.from_data(data, cause=1, horizon=1.0, cells=16))
    predicted = learner.predict(torch.tensor(np.column_stack([np.zeros(600), FRESH]))).sum(1).log().numpy()
    return np.sqrt(np.mean((predicted - bowl_and_product(FRESH)) ** 2))


@pytest.mark.parametrize("undersmooth", [False, True])
def test_the_additive_hazard_finds_a_curve_and_a_product(undersmooth):
    learner = AdditiveHazard(undersmooth=undersmooth)
    # Some 25 free numbers from 350 events leave an error of about 0.3.
    assert hazard_error(learner) < 0.4 < hazard_error(ProportionalHazard()) / 2
    assert learner.terms_["curve in a"] > 1 and learner.terms_["b:c"] > 0.9
    assert hazard_error(AdditiveHazard(products=False)) > 0.6


@pytest.mark.slow
def test_hinges_learn_a_smooth_hazard_better_than_steps():
    hinges = PoissonHAL(order=1, knots=4)
    assert hazard_error(hinges) < 0.8 * hazard_error(PoissonHAL())
    assert hinges.bases_["basis"].str.contains(r"\(a - ").any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner", [AdditivePropensity(), HALPropensity(knots=4), HALPropensity(order=1, knots=4)], ids=repr
)
def test_propensity_learners_find_what_main_terms_miss(learner):
    arm = np.random.default_rng(2).random(600) < expit(1.5 * bowl_and_product(X))
    errors = [
        np.sqrt(np.mean((one.fit(X, arm).predict_proba(FRESH)[:, 1] - expit(1.5 * bowl_and_product(FRESH))) ** 2))
        for one in (learner, LogisticRegression())
    ]
    assert errors[0] < 0.7 * errors[1]


def test_hal_for_the_propensity_solves_the_logistic_lasso():
    binary = (X > 0).astype(float)
    arm = np.random.default_rng(3).random(600) < expit(binary @ [1, -1, 0.2, 0])
    ours = HALPropensity(degree=1, penalty=0.01).fit(binary, arm).predict_proba(binary)
    # Before 1.8, scikit-learn reads l1_ratio only under this penalty.
    older = {"penalty": "elasticnet"} if LogisticRegression().get_params().get("penalty") == "l2" else {}
    theirs = LogisticRegression(**older, l1_ratio=1, C=1 / 6, solver="saga", tol=1e-9, max_iter=5000).fit(binary, arm)
    np.testing.assert_allclose(ours, theirs.predict_proba(binary), atol=1e-3)


def test_the_additive_propensity_takes_three_arms_and_weights():
    probabilities = softmax(np.column_stack([0 * X[:, 0], X[:, 0] ** 2, X[:, 1]]), axis=1)
    arm = (np.random.default_rng(4).random((600, 1)) > probabilities.cumsum(1)).sum(1)
    assert np.abs(AdditivePropensity().fit(X, arm).predict_proba(X) - probabilities).mean() < 0.05
    weighted = AdditivePropensity().fit(X, arm == 1, sample_weight=np.where(arm == 1, 0.5, 1.5)).predict_proba(X)
    assert weighted[:, 1].mean() < np.mean(arm == 1) - 0.15


def test_undersmoothing_shifts_the_weights_of_event_hazards_alone():
    library = [ProportionalHazard(ridge=30.0), AdditiveHazard()]
    tmle = cox(event_learner=library, censoring_learner=library, cells=8)
    plain = tmle.fit(registry(200), tt.Risk(2.0))
    assert plain.diagnostics["learners"]["weight_used"].equals(plain.diagnostics["learners"]["weight"])
    table = tmle.set_params(ensemble="undersmoothed").fit_nuisances(registry(200), 2.0).diagnostics["learners"]
    event, censoring = (row(table, outcome=name, learner="AdditiveHazard") for name in ("event 2", "censoring"))
    assert event["weight_used"] > event["weight"] and censoring["weight_used"] == censoring["weight"]


@pytest.mark.parametrize(
    ("term", "meant"),
    [("treatment + L1", "['treatment', 'L1']"), ("treatment*L1", "['treatment', 'L1', 'treatment:L1']")],
)
def test_a_term_that_looks_like_a_formula_is_one_column_with_a_warning(term, meant):
    sample = HazardSample.from_data(registry(200), cause=1, horizon=2.0)
    with pytest.warns(tt.TorchTMLEWarning, match="by arithmetic") as caught:
        assert list(ProportionalHazard([term]).fit(sample).coef_.index) == [term]
    assert meant in str(caught[0].message)
    ProportionalHazard(["L1**2", "2 * L1", "L1 * L1", "log(L1 + 2)", "treatment:L1"]).fit(sample)


@pytest.mark.slow
def test_undersmoothing_widens_the_intervals_unless_the_propensity_is_known():
    def widening(**settings):
        tmle = cox(event_learner=AdditiveHazard(), cells=8, **settings)
        nuisances = tmle.fit_nuisances(registry(200), 2.0)
        terms = [
            np.mean([model.terms_.sum() for model in nuisances.models[f"event {j}"]["AdditiveHazard"]]) for j in (1, 2)
        ]
        results = [tmle.set_params(variance=kind).target(nuisances, tt.Risk(2.0)) for kind in ("larger", "empirical")]
        return results[0].config["nuisances"]["noise"] / max(terms), results[0].summary()["se"] / results[1].summary()[
            "se"
        ]

    noise, ratio = widening()
    assert noise == pytest.approx(2) and ratio.min() > 1.03
    assert widening(propensity_learner=REGISTRY.true_learners()["propensity_learner"])[0] == 0
