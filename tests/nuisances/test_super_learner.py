"""The super learner, cross-fitting, and the two stages apart."""

import numpy as np
import pytest
import torch
from shorthand import REGISTRY, assert_same, cox, marginal, means, oracle, registry, row, rows
from sklearn.ensemble import RandomForestClassifier, StackingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchtmle as tt
from torchtmle.learners import KnownPropensity, LogisticPropensity, MarginalHazard, PoissonHAL, ProportionalHazard
from torchtmle.nuisances.library import Libraries

RISK = tt.Risk([1.0, 2.0])


@pytest.fixture(scope="module")
def default():
    return tt.TMLE().fit(registry(2000), RISK)


@pytest.mark.slow
def test_on_fresh_data_the_ensemble_matches_its_best_member_and_beats_the_proportional_model(default):
    table = default.nuisances.evaluate(registry(10_000, seed=1))
    # The weights were chosen on a fifth as many subjects, whose noise counts beside that of the fresh ones.
    assert (table["excess"] >= -3 * table["excess_se"] * np.sqrt(1 + 10_000 / 2000)).all()
    wrong = row(table, outcome="event 1", learner="ProportionalHazard")
    assert wrong["excess"] > 5 * wrong["excess_se"]
    # The second cause is truly proportional in main terms.
    assert row(table, outcome="event 2", learner="ProportionalHazard")["excess"] > -0.003


@pytest.mark.slow
def test_the_table_lists_every_candidate_with_convex_weights(default):
    table = default.diagnostics["learners"]
    assert table.groupby("outcome", sort=False).size().to_dict() == {
        "event 1": 5,
        "event 2": 5,
        "censoring": 4,
        "treatment": 6,
    }
    for _, part in table.groupby("outcome"):
        assert part["weight"].sum() == pytest.approx(1) and part["weight"].min() >= 0
        assert part["loss"].iloc[-1] <= part["loss"].min() + 1e-12 and (part["se"] > 0).all()
    assert table["weight_used"].equals(table["weight"]) and default.config["nuisances"]["noise"] == 0
    assert table["learner"].isin(["NeuralHazard", "NeuralPropensity"]).groupby(table["outcome"]).any().all()
    assert (table["seconds"] > 0).all() and (table["error"] == "").all()


@pytest.mark.slow
def test_out_of_fold_hazards_are_calibrated(default):
    table = default.diagnostics["calibration"]
    assert set(table["outcome"]) >= {"event 1", "event 2", "censoring"}
    assert ((table["observed"] - table["expected"]).abs() < 4 * table["expected"] ** 0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("cross_fit", [True, False])
def test_the_discrete_pick_is_the_best_learner_alone(cross_fit):
    library = [MarginalHazard(), ("smooth", ProportionalHazard(time_knots=5))]
    picked = cox(event_learner=library, ensemble="discrete", cross_fit=cross_fit).fit(registry(), RISK)
    assert row(picked.diagnostics["learners"], outcome="event 1", learner="smooth")["weight"] == 1
    assert_same(picked, cox(event_learner=library[1:], cross_fit=cross_fit).fit(registry(), RISK))


class FailsInOneFold(ProportionalHazard):
    def fit(self, sample):
        if 2 not in sample.folds:
            raise RuntimeError("out of luck")
        return super().fit(sample)


class PredictsNaN(MarginalHazard):
    def predict(self, features):
        return super().predict(features) * torch.nan


@pytest.mark.slow
@pytest.mark.parametrize(("broken", "message"), [(FailsInOneFold(), "out of luck"), (PredictsNaN(), "NaN")])
def test_a_failing_learner_is_listed_with_weight_zero_and_only_all_failing_is_an_error(broken, message):
    with pytest.warns(tt.TorchTMLEWarning, match=message):
        result = cox(censoring_learner=[("broken", broken), ProportionalHazard()]).fit(registry(), RISK)
    listed = row(result.diagnostics["learners"], learner="broken")
    assert listed["weight"] == 0 and message in listed["error"] and any(message in note for note in result.notes)
    assert_same(result, cox().fit(registry(), RISK))
    with pytest.raises(tt.FitError, match=message):
        cox(censoring_learner=broken).fit(registry(), RISK)


def test_a_subclass_of_the_marginal_hazard_is_not_taken_to_ignore_the_covariates():
    def are_marginal(learner):
        return Libraries.of(learner, MarginalHazard(), LogisticPropensity(), "convex", [1]).events_are_marginal

    assert are_marginal(MarginalHazard())
    assert not are_marginal(PredictsNaN()) and not are_marginal([MarginalHazard(), ProportionalHazard()])


def test_cross_fitted_predictions_come_from_the_other_folds():
    frame, folds = REGISTRY.sample(300), np.arange(300) % 3
    nuisances = marginal(cross_fit=True, folds=folds).fit_nuisances(tt.SurvivalData(frame), 2.0)
    np.testing.assert_allclose(nuisances.propensity[1], [frame["treatment"][folds != fold].mean() for fold in folds])
    by_column = marginal(cross_fit=True).fit_nuisances(tt.SurvivalData(frame.assign(f=folds), folds="f"), 2.0)
    assert torch.equal(by_column.event_hazards, nuisances.event_hazards)
    with pytest.raises(tt.ConfigError, match="one label for each of 300 rows"):
        cox(folds=folds[:-1]).fit(tt.SurvivalData(frame))


def test_an_arm_within_one_fold_leaves_the_other_arms_adjusted():
    frame, folds = REGISTRY.sample(600), np.arange(600) % 3
    frame.loc[:29:3, "treatment"] = 2
    tmle = marginal(propensity_learner=[LogisticPropensity(), LogisticPropensity(5.0)], cross_fit=True, folds=folds)
    nuisances = tmle.fit_nuisances(tt.SurvivalData(frame), 0.5)
    assert np.corrcoef(nuisances.propensity[1], frame["L2"])[0, 1] > 0.4
    assert any("[2] each lie within one fold" in note for note in nuisances.notes)


def test_folds_are_stratified_and_follow_the_seed():
    frame = REGISTRY.sample(500)
    first, second = (marginal(folds=4, seed=seed).fit_nuisances(tt.SurvivalData(frame), 2.0).folds for seed in (0, 1))
    counts = frame.groupby(["treatment", "event", first]).size().unstack()
    assert counts.shape[1] == 4 and (counts.max(axis=1) - counts.min(axis=1)).max() <= 1
    assert (first != second).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "classifier",
    [RandomForestClassifier(10, min_samples_leaf=20), make_pipeline(StandardScaler(), LogisticRegression())],
)
def test_any_classifier_serves_is_seeded_and_takes_weights(classifier):
    frame = REGISTRY.sample(400).assign(w=lambda f: 1 + 4.0 * f["treatment"])
    first, second = (
        cox(propensity_learner=classifier).fit(tt.SurvivalData(frame, weights="w"), RISK) for _ in range(2)
    )
    assert_same(first, second)
    assert first.nuisances.propensity[1].mean() > 0.7


def test_a_classifier_that_cannot_take_weights_is_fitted_without_them_and_noted():
    data = tt.SurvivalData(REGISTRY.sample(100).assign(w=np.arange(100) + 1.0), weights="w")
    stack = StackingClassifier([("near", KNeighborsClassifier(20)), ("line", LogisticRegression())], cv=2)
    nuisances = cox(propensity_learner=stack, cells=8).fit_nuisances(data, 2.0)
    assert any("weights were ignored by KNeighborsClassifier" in note for note in nuisances.notes)


@pytest.mark.slow
@pytest.mark.parametrize("known", [0.3, {0: 0.7}, "0.3 + 0 * L1", lambda covariates: np.full(len(covariates), 0.3)])
def test_known_propensities(known):
    nuisances = cox(propensity_learner=KnownPropensity(known)).fit_nuisances(registry(), 2.0)
    np.testing.assert_allclose(nuisances.propensity[1], 0.3)


@pytest.mark.slow
def test_the_stages_apart_equal_one_fit_and_leave_the_nuisances_unchanged():
    nuisances = cox().fit_nuisances(registry(), [1.0, 2.0])
    before = nuisances.event_hazards.clone()
    assert_same(cox().target(nuisances, RISK), cox().fit(registry(), RISK))
    assert torch.equal(before, nuisances.event_hazards)
    later, direct = means(cox().target(nuisances, tt.RMST(1.37))), means(cox().fit(registry(), tt.RMST(1.37)))
    assert ((later["estimate"] - direct["estimate"]).abs() < 0.15 * direct["se"]).all()
    with pytest.raises(tt.ConfigError, match="reach time 2"):
        cox().target(nuisances, tt.Risk(2.5))


def test_supplied_predictions_equal_the_same_hazards_given_as_functions():
    frame, times = REGISTRY.sample(500), np.linspace(0.005, 2, 400)
    data, covariates = tt.SurvivalData(frame), {name: frame[[name]].to_numpy() for name in frame}

    def by_arm(hazard):
        return np.stack([hazard(times, arm, covariates) for arm in (0, 1)])

    events = {cause: by_arm(hazard) for cause, hazard in REGISTRY.hazards.items()}
    propensity = REGISTRY.propensity(covariates)[:, 0]
    supplied = tt.Nuisances.from_predictions(data, times, events, by_arm(REGISTRY.censoring), propensity)
    assert_same(tt.TMLE().target(supplied, tt.Risk(2.0)), oracle().fit(data, tt.Risk(2.0)), 1e-4)
    with pytest.raises(tt.ConfigError, match="never falling"):
        tt.Nuisances.from_predictions(data, times, {1: -events[1], 2: events[2]}, None, 0.5)


def test_a_library_for_each_cause():
    result = cox(event_learner={1: PoissonHAL(), 2: MarginalHazard()}).fit(registry(), RISK)
    assert result.diagnostics["learners"]["learner"][:2].tolist() == ["PoissonHAL", "MarginalHazard"]
    assert len(rows(result.diagnostics["hal_path"], chosen=True)) == 1
    with pytest.raises(tt.ConfigError, match=r"no entry for the causes \[2\]"):
        cox(event_learner={1: PoissonHAL()}).fit(registry(), RISK)
