"""What each learner can learn, and that each of its options has an effect."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize
from shorthand import REGISTRY, cox, means, real, registry, row
from sklearn.base import clone
from torch import nn

import torchtmle as tt
from torchtmle import learners
from torchtmle.learners import BoostedHazard, HazardSample, NeuralHazard, PoissonHAL, ProportionalHazard
from torchtmle.learners.base import Patience
from torchtmle.learners.newton import ProfileLikelihood
from torchtmle.simulation import Scenario, get_scenario
from torchtmle.survival.risk_sets import event_pieces

FLEXIBLE = [PoissonHAL(), NeuralHazard(), BoostedHazard()]


def crossing(t, a, L):
    return (
        0.4 * (np.minimum(t, 0.7) * np.exp(0.7 * a) + (t - 0.7).clip(0) * np.exp(-0.7 * a)) * np.exp(1.2 * L["x"] ** 2)
    )


@pytest.mark.validation
@pytest.mark.parametrize("learner", FLEXIBLE, ids=repr)
def test_a_sign_change_over_time_and_a_u_shape_are_recovered(learner):
    scenario = Scenario("crossing", {"x": stats.uniform(-1, 2), "z": stats.norm()}, 0.5, {1: crossing}, None, [2], 2.5)
    sample = HazardSample.from_data(tt.SurvivalData(scenario.sample(10_000)), 1, 2.0)
    model, time = clone(learner).fit(sample), 2 * sample.times

    def cumulative(arm, x, window):
        return model.predict(torch.tensor([[arm, x, 0.0]], dtype=torch.float64))[0, window].sum().log().item()

    for window, effect in ((time < 0.5, 0.7), (time > 1.0, -0.7)):
        assert cumulative(1, 0.4, window) - cumulative(0, 0.4, window) == pytest.approx(effect, abs=0.25)
    for x in (-0.85, 0.85):
        assert cumulative(0, x, time < 1) - cumulative(0, 0.0, time < 1) == pytest.approx(1.2 * x**2, abs=0.25)


@pytest.fixture(scope="module")
def heavy_ties():
    """The data, the estimand, and the proportional model's estimates."""
    data, risk = tt.SurvivalData(real("mgus2_years")), tt.Risk([2, 5, 10, 20])
    return data, risk, means(cox().fit(data, risk))


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner", [*FLEXIBLE, learners.MarginalHazard(), pytest.param(None, marks=pytest.mark.validation)], ids=repr
)
def test_on_heavy_ties_every_learner_is_within_a_standard_error_of_the_proportional_model(learner, heavy_ties):
    data, risk, theirs = heavy_ties
    ours = means(cox(event_learner=learner, censoring_learner=learner).fit(data, risk))
    assert ((ours["estimate"] - theirs["estimate"]).abs() < theirs["se"]).all()


def test_the_proportional_model_maximises_cox_partial_likelihood():
    frame = REGISTRY.sample(500)
    model = ProportionalHazard().fit(HazardSample.from_data(tt.SurvivalData(frame), 1, 3.0, cells=256))
    ordered = frame.sort_values("time", ascending=False)
    design, event = ordered.iloc[:, 2:].to_numpy(), (ordered["event"] == 1).to_numpy()
    exact = minimize(lambda b: (np.log(np.exp(design @ b).cumsum()) - design @ b)[event].sum(), np.zeros(7)).x
    np.testing.assert_allclose(model.coef_, exact, atol=0.005)


def test_chosen_terms_recover_the_true_coefficients():
    model = ProportionalHazard(["treatment", "L1**2", "L2", "L4", "treatment:L5"])
    model.fit(HazardSample.from_data(registry(20_000), 1, 3.0))
    np.testing.assert_allclose(model.coef_, [-0.5, 1.2, 0.5, 0.3, -0.4], atol=0.08)
    with pytest.raises(tt.ConfigError, match="Did you mean 'treatment'"):
        cox(event_learner=ProportionalHazard(["tretment"])).fit(registry(), tt.Risk(1))


def test_a_categorical_term_expands_to_its_levels():
    sample = HazardSample.from_data(tt.SurvivalData(real("rotterdam")), 1, 2000)
    assert ProportionalHazard(["treatment:size"]).fit(sample).coef_.index.tolist() == [
        "treatment:size=<=20",
        "treatment:size=>50",
    ]


class TwoInputs(nn.Module):
    def __init__(self, features):
        super().__init__()
        self.linear = nn.Linear(features, 2)

    def forward(self, time, features):
        return self.linear(features) @ torch.stack([torch.ones_like(time), time])


@pytest.mark.slow
@pytest.mark.parametrize(
    "module", [TwoInputs, TwoInputs(7), nn.Sequential(nn.LazyLinear(8), nn.Tanh(), nn.Dropout(0.1), nn.Linear(8, 1))]
)
def test_your_own_module_is_trained_and_the_global_generator_is_untouched(module):
    whole = HazardSample.from_data(registry(3000), 1, 2.0)
    train, test = whole[:2000], whole[2000:]
    state = torch.get_rng_state()
    model = NeuralHazard(module).fit(train)
    assert torch.equal(state, torch.get_rng_state())
    baseline = ProportionalHazard([], time_knots=12).fit(train)
    assert test.loss(model.predict(test.features)).mean() < test.loss(baseline.predict(test.features)).mean() - 0.02


HAZARD_OPTIONS = {
    ProportionalHazard: {"terms": ["L1"], "ridge": 50.0, "time_knots": 2},
    PoissonHAL: {"degree": 1, "time_knots": 3, "knots": 2, "penalty": 0.05, "n_penalties": 7, "min_ratio": 0.05},
    NeuralHazard: {"hidden": [4, 4], "time_knots": 3, "learning_rate": 0.005, "weight_decay": 5.0, "batch_size": 32},
    BoostedHazard: {"max_depth": 1, "learning_rate": 0.05, "min_events": 40.0, "max_rounds": 3, "time_knots": 1},
}
HAZARD_OPTIONS[PoissonHAL] |= {"max_bases": 100}
HAZARD_OPTIONS[NeuralHazard] |= {"max_steps": 5, "max_covariates": 1, "seed": 5}
HAZARD_OPTIONS[BoostedHazard] |= {"max_covariates": 1}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchtmle.TorchTMLEWarning")
@pytest.mark.parametrize("kind", HAZARD_OPTIONS)
def test_each_hazard_option_takes_effect_and_a_bad_value_is_refused(kind):
    sample = HazardSample.from_data(registry(400), 1, 2.0, cells=16)
    default = kind().fit(sample).predict(sample.features)
    assert torch.equal(default, kind().fit(sample).predict(sample.features))
    for name, value in HAZARD_OPTIONS[kind].items():
        changed = kind(**{name: value}).fit(sample).predict(sample.features)
        assert changed.isfinite().all() and not torch.allclose(changed, default), name
        with pytest.raises(tt.ConfigError, match=name):
            kind(**{name: -1}).fit(sample)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [PoissonHAL, NeuralHazard, BoostedHazard])
def test_patience_sets_how_long_the_search_goes_on(kind, monkeypatch):
    checks, improves = [], Patience.improves
    monkeypatch.setattr(Patience, "improves", lambda *args, **kw: checks.append(1) or improves(*args, **kw))
    sample = HazardSample.from_data(registry(300), 1, 2.0)
    kind(patience=1).fit(sample)
    short = len(checks)
    kind(patience=15 if kind is PoissonHAL else 100).fit(sample)
    assert len(checks) - short > short


PROPENSITY_OPTIONS = {
    learners.LogisticPropensity: {"ridge": 100.0},
    learners.NeuralPropensity: {"hidden": [3, 3], "learning_rate": 0.01, "batch_size": 64, "max_steps": 5, "seed": 1},
    learners.SplinePropensity: {"knots": 7, "ridge": 50.0},
    learners.BoostedPropensity: {
        "n_estimators": 2,
        "max_depth": 1,
        "learning_rate": 0.01,
        "min_child_weight": 60,
        "gamma": 0,
    },
}


@pytest.mark.parametrize("kind", PROPENSITY_OPTIONS)
def test_propensity_options_take_effect(kind):
    frame = REGISTRY.sample(1000)
    covariates, arm = frame.iloc[:, 3:].to_numpy(), frame["treatment"]
    default = kind().fit(covariates, arm).predict_proba(covariates)
    for name, value in PROPENSITY_OPTIONS[kind].items():
        changed = kind(**{name: value}).fit(covariates, arm).predict_proba(covariates)
        assert np.isfinite([changed, default]).all() and not np.allclose(changed, default), name


@pytest.mark.parametrize("kind", PROPENSITY_OPTIONS)
def test_propensity_defaults_do_not_overfit_200_randomised_rows(kind):
    generator, losses = np.random.default_rng(0), []
    for _ in range(5):
        model = kind().fit(generator.normal(size=(200, 6)), generator.integers(0, 2, 200))
        probabilities = model.predict_proba(generator.normal(size=(2000, 6)))
        losses.append(-np.log(probabilities).mean())
    assert np.mean(losses) < np.log(2) + 0.035


def test_a_learner_of_your_own_joins_the_library():
    class Constant(learners.HazardLearner):
        def fit(self, sample):
            self.rate_ = (sample.weights @ sample.events()) / (sample.weights @ sample.exposure()).clamp_min(1e-12)
            return self

        def predict(self, features):
            return self.rate_.expand(len(features), -1)

    data = tt.SurvivalData(real("mgus2_years"))
    result = cox(event_learner=Constant(), cross_fit=False).fit(data, tt.Risk(1))
    expected = ((real("mgus2_years")[["time", "event"]] == [1, 2]).all(axis=1)).mean()
    assert row(means(result, "plugin"), cause=2, intervention="1")["estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("scenario", ["registry", "tied_times"])
def test_the_cheap_sums_of_a_sample_equal_the_dense_ones(scenario):
    data = tt.SurvivalData(tt.simulation.get_scenario(scenario).sample(200))
    sample = tt.learners.HazardSample.from_data(data, cause=1, horizon=2.0)
    exposure, pooled = sample.exposure(), sample.pooled_hazard()
    np.testing.assert_allclose(sample.sum_at_risk(sample.features), exposure.T @ sample.features, atol=1e-10)
    np.testing.assert_allclose(sample.expected_events(pooled), exposure @ pooled)
    np.testing.assert_allclose(sample.cell_events, sample.events().sum(0))
    assert float(sample.expected_events(pooled).sum()) == pytest.approx(int(sample.had_event.sum()))


def test_a_researchers_learner_can_fit_all_folds_at_once():
    class Pooled(tt.learners.HazardLearner):
        def fit(self, sample):
            pytest.fail("the folds were fitted one by one")

        def fit_folds(self, sample):
            models = [Pooled() for _ in sample.folds.unique()]
            for fold, model in enumerate(models):
                model.increments_ = sample[sample.folds != fold].pooled_hazard()
            return models

        def predict(self, features):
            return self.increments_.expand(len(features), -1)

    nuisances = cox(event_learner=Pooled()).fit_nuisances(registry(), 2.0)
    for fold, model in enumerate(nuisances.models["event 1"]["Pooled"]):
        np.testing.assert_allclose(nuisances.event_hazards[0, nuisances.folds == fold, 0][0], model.increments_)


@pytest.mark.slow
def test_boosting_on_a_sample_of_the_rows_without_an_event_says_so_and_loses_little():
    large, fresh = (HazardSample.from_data(tt.SurvivalData(REGISTRY.sample(10_000, seed)), 2, 2.0) for seed in (0, 1))
    with pytest.warns(tt.TorchTMLEWarning, match="a weighted random sample"):
        sampled = BoostedHazard(controls=4).fit_folds(large)[0]
    whole = BoostedHazard().fit_folds(large)[0]
    sampled, whole, pooled = (
        fresh.loss(increments).mean()
        for increments in (
            sampled.predict(fresh.features),
            whole.predict(fresh.features),
            large.pooled_hazard().expand(len(fresh), -1),
        )
    )
    assert sampled != whole and pooled - sampled > 0.8 * (pooled - whole)


def test_a_loss_whose_exposure_rounding_has_wiped_out_is_never_an_improvement():
    sample = HazardSample.from_data(tt.SurvivalData(get_scenario("delayed_entry").sample(300), entry="entry"), 1, 2)
    last_to_enter = sample.follow_up.start_cell == sample.follow_up.start_cell.max()
    likelihood = ProfileLikelihood(sample, last_to_enter.double()[:, None], event_pieces(sample, 10))
    assert likelihood.loss(torch.tensor([60.0]).double()) > likelihood.loss(torch.zeros(1).double())


def test_a_boosted_leaf_holds_min_events():
    sample = HazardSample.from_data(registry(1500), cause=1, horizon=2)
    booster = BoostedHazard(min_events=40, max_depth=6).fit(sample).booster_
    leaves = booster.trees_to_dataframe().query("Feature == 'Leaf'")
    assert 40 <= leaves["Cover"].min() / np.exp(0.7) < 50


@pytest.mark.slow
@pytest.mark.parametrize("learner", [ProportionalHazard(), PoissonHAL(), NeuralHazard(), learners.AdditiveHazard()])
def test_predicting_by_piece_gives_the_same_increments(learner):
    sample = HazardSample.from_data(registry(), cause=1, horizon=2.0)
    model = clone(learner).fit(sample)
    log_rate, pieces = model.predict_by_piece(sample.features)
    assert torch.allclose(pieces.increments(log_rate), model.predict(sample.features))


def test_a_proportional_model_whose_events_are_separated_takes_a_ridge_and_says_so():
    frame = REGISTRY.sample(2000)
    frame["x"] = (frame["event"] == 1) * (1 - frame["time"] / 100)
    sample = HazardSample.from_data(tt.SurvivalData(frame, covariates=["x"], settled=["x"]), cause=1, horizon=2.0)
    with pytest.warns(tt.TorchTMLEWarning) as caught:
        model = ProportionalHazard().fit(sample)
    assert "no maximum, so ridge=2" in str(caught[-1].message)
    expected = (model.predict(sample.features) * sample.exposure()).sum()
    assert float(expected) == pytest.approx(float(sample.had_event.sum()), rel=0.01)
