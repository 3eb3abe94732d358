"""The model's variance, few clusters, strata, repeated splits and the overlap population."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from shorthand import REGISTRY, assert_same, cox, marginal, means, oracle, real, registry, row

import torchtmle as tt
from torchtmle.learners import KnownPropensity, LogisticPropensity, MeanPropensity
from torchtmle.simulation import get_scenario
from torchtmle.survival.curves import CellCurves, mean_exposure
from torchtmle.survival.grid import Grid

UNTARGETED = tt.OneStep(tolerance=1e9, polish=False)


def slow_model_variance(nuisances, arm, bound):
    """Of the martingale term for the risk of the first cause at the horizon, with each subject's own derivative."""
    start, end = nuisances.cells.to_numpy().T
    grid, atom = Grid(start, end, 2.0), torch.tensor(start == end)
    x, c = nuisances.event_hazards[arm].clone().requires_grad_(), nuisances.censoring_hazards[arm]
    curves = CellCurves(x, grid, [1, 2])
    (derivative,) = torch.autograd.grad(curves.risks([2.0])[:, 0].sum(), x)
    x, passing = x.detach(), torch.where(atom, 1 - c, (-c).exp())
    followed = nuisances.propensity[arm, :, None] * torch.cat([torch.ones(len(c), 1), passing.cumprod(1)[:, :-1]], 1)
    followed = followed * mean_exposure(x.sum(1) + c, grid) / mean_exposure(x.sum(1), grid)
    exposure = curves.exposure.detach()
    h = derivative / (exposure * followed.clamp_min(bound))[:, None]
    return float((((h**2 * x).sum(1) - atom * (h * x).sum(1) ** 2) * exposure * followed).sum(1).mean())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poor_overlap", "tied_times"])
def test_the_variance_is_the_larger_of_the_empirical_and_the_models(name):
    scenario, raised = get_scenario(name), []
    for seed in range(3):
        nuisances = oracle(scenario, cells=16).fit_nuisances(tt.SurvivalData(scenario.sample(200, seed)), 2.0)
        larger, empirical = (
            tt.TMLE(targeting=UNTARGETED, bound=0.003, variance=kind).target(nuisances, tt.Risk(2.0, causes=1))
            for kind in ("larger", "empirical")
        )
        start, end = nuisances.cells.to_numpy().T
        plug_in = CellCurves(nuisances.event_hazards, Grid(start, end, 2.0), [1, 2]).risks([2.0])[..., 0, 0].numpy()
        for arm in (0, 1):
            martingale = empirical.influence().iloc[:, arm] + means(empirical, "aipw")["estimate"][arm] - plug_in[arm]
            excess = max(0, slow_model_variance(nuisances, arm, 0.003) - np.mean(martingale**2)) / 199
            assert means(larger)["se"][arm] == pytest.approx(
                np.sqrt(means(empirical)["se"][arm] ** 2 + excess), rel=0.01
            )
            raised.append(means(larger)["se"][arm] / means(empirical)["se"][arm])
        gained = larger.summary()["se"] ** 2 - empirical.summary()["se"] ** 2
        assert gained[2] == pytest.approx(gained[0] + gained[1], abs=1e-12)
    assert max(raised) > (1.2 if name == "poor_overlap" else 1.0)


def sites(treated, control, seed=0):
    generator = np.random.default_rng(seed)
    site = np.repeat(np.arange(treated + control), 12)
    time = generator.exponential(np.exp(generator.normal(0, 0.5, treated + control))[site])
    return pd.DataFrame({"time": time, "event": 1, "treatment": (site < treated).astype(int), "site": site})


def test_few_clusters_in_an_arm_give_the_t_interval_on_their_means():
    frame = sites(3, 40)
    data = tt.SurvivalData(frame, censored=None, clusters="site")
    result = marginal().fit(data, tt.Risk(0.5))
    by_site = (frame["time"] <= 0.5).groupby(frame["site"]).mean()
    treated, difference = row(means(result, "unadjusted"), intervention="1"), result.summary("unadjusted").iloc[2]
    assert treated["se"] == pytest.approx(stats.sem(by_site[:3]))
    assert difference["se"] == pytest.approx(np.hypot(stats.sem(by_site[:3]), stats.sem(by_site[3:])))
    assert (
        stats.t.ppf(0.975, 3)
        < (difference["upper"] - difference["estimate"]) / difference["se"]
        < stats.t.ppf(0.975, 2)
    )
    assert means(result)["flag"].str.contains("few clusters").tolist() == [False, True]
    assert result.diagnostics["counts"]["clusters"].tolist() == [40, 3]
    # The interval, the p-value and the curve test are one statement.
    found = result.summary().iloc[2]
    assert result.test_curves()["p_value"][0] == pytest.approx(found["p_value"])
    assert abs(result.summary(level=1 - found["p_value"]).loc[2, ["lower", "upper"]]).min() < 1e-6


def test_a_single_cluster_in_an_arm_says_nothing():
    data = tt.SurvivalData(sites(1, 20), censored=None, clusters="site")
    difference = marginal().fit(data, tt.Risk(0.5)).summary().loc[2]
    assert difference[["se", "lower", "upper", "p_value"]].isna().all() and "one cluster" in difference["flag"]


@pytest.mark.slow
def test_strata_reduce_the_variance_to_that_of_a_stratified_comparison():
    generator = np.random.default_rng(0)
    stratum, arm = np.arange(1200) % 3, np.arange(1200) // 3 % 2
    frame = pd.DataFrame(
        {"time": generator.exponential(5.0 ** (stratum - 1)), "event": 1, "treatment": arm, "s": stratum}
    )
    within = (frame["time"] <= 1).groupby([stratum, arm]).var()

    def se(estimator, covariates, **design):
        data = tt.SurvivalData(frame, censored=None, covariates=covariates, **design)
        return cox().fit(data, tt.Risk(1.0)).summary(estimator)["se"][2]

    assert se("unadjusted", [], strata="s") == pytest.approx(np.sqrt(within.sum() / 200 / 9), rel=0.01)
    assert se("tmle", [], strata="s") < 0.8 * se("tmle", [])
    assert se("tmle", ["s"], strata="s") == pytest.approx(se("tmle", ["s"]), rel=0.01)


def test_many_small_strata_that_do_not_matter_take_next_to_nothing_off():
    frame = sites(1, 99).assign(time=np.random.default_rng(1).exponential(size=1200), treatment=np.arange(1200) % 2)
    frame["site"] = np.arange(1200) // 4
    plain, stratified = (
        marginal()
        .fit(tt.SurvivalData(frame, censored=None, covariates=[], strata=strata), tt.Risk(1.0))
        .summary()["se"][2]
        for strata in (None, "site")
    )
    assert 0.97 * plain < stratified <= plain


@pytest.mark.slow
def test_repeats_average_the_splits_and_count_their_spread(tmp_path):
    data, risk = registry(200), tt.Risk(2.0)
    each = [cox(seed=seed, cells=8).fit(data, risk).summary().query("scale != 'ratio'") for seed in (4, 5, 6)]
    estimates, variances = (
        np.stack([table[name] ** power for table in each]) for name, power in (("estimate", 1), ("se", 2))
    )
    result = cox(seed=4, cells=8, repeats=3).fit(data, risk)
    table = result.summary().query("scale != 'ratio'")
    np.testing.assert_allclose(table["estimate"], estimates.mean(0))
    np.testing.assert_allclose(table["se"] ** 2, variances.mean(0) + estimates.var(0))
    assert result.diagnostics["repeats"]["repeat"].nunique() == 3
    result.nuisances.save(tmp_path / "nuisances.zip")
    assert_same(result, tt.TMLE().target(tt.load(tmp_path / "nuisances.zip"), risk))
    with pytest.raises(tt.ConfigError, match="folds cannot be given"):
        cox(repeats=2, folds=np.arange(200) % 2).fit(data, risk)


def test_the_overlap_population_has_its_own_influence_function():
    frame = REGISTRY.sample(200)
    nuisances, tmle = cox(cells=8).fit_nuisances(tt.SurvivalData(frame), 2.0), tt.TMLE(bound=1e-9)
    everyone, overlap = (tmle.target(nuisances, tt.Risk(2.0, causes=1), among=who) for who in (None, tt.Overlap()))
    start, end = nuisances.cells.to_numpy().T
    risk = CellCurves(nuisances.event_hazards, Grid(start, end, 2.0), [1, 2]).risks([2.0])[..., 0, 0].numpy()
    e = nuisances.propensity[1].numpy()
    weight = (frame["treatment"] - e) ** 2
    for arm in (0, 1):
        martingale = everyone.influence("aipw").iloc[:, arm] + means(everyone, "aipw")["estimate"][arm] - risk[arm]
        terms = (e * (1 - e) * martingale + weight * risk[arm]) / weight.mean()
        assert means(overlap, "aipw")["estimate"][arm] == pytest.approx(terms.mean())
        expected = terms - weight / weight.mean() * terms.mean()
        np.testing.assert_allclose(overlap.influence("aipw").iloc[:, arm], expected, atol=1e-8)


@pytest.mark.slow
def test_the_overlap_population_escapes_poor_overlap_and_the_notes_name_its_cause():
    scenario, risk = get_scenario("poor_overlap"), tt.Risk(2.0, causes=1)
    learners = {name: scenario.true_learners()[name] for name in ("censoring_learner", "propensity_learner")}
    nuisances = marginal(cells=16, **learners).fit_nuisances(tt.SurvivalData(scenario.sample(3000)), 2.0)
    everyone, overlap = (tt.TMLE().target(nuisances, risk, among=who) for who in (None, "overlap"))
    assert "poor overlap" in everyone.summary()["flag"][2] and not overlap.summary()["flag"].any()
    assert set(everyone.diagnostics["overlap_causes"]["through"]) == {"treatment"}
    assert {"L2"} <= set(everyone.diagnostics["overlap_causes"]["covariate"]) <= {"L1", "L2", "L5"}
    error = means(overlap)["estimate"] - scenario.truth(risk, among=tt.Overlap())["truth"]
    assert (error.abs() < 2.5 * means(overlap)["se"]).all()


@pytest.mark.slow
def test_an_intake_that_is_never_followed_to_the_target_is_named_and_moves_tmle_little():
    scenario = get_scenario("staggered_entry_0")
    result = cox(censoring_learner=scenario.true_learners()["censoring_learner"]).fit(
        tt.SurvivalData(scenario.sample(600)), tt.Risk([0.3, 1.0], causes=1)
    )
    table = means(result)
    assert table["flag"].str.contains("poor overlap").tolist() == (table["time"] == 1.0).tolist()
    assert any("through censoring" in note and "year = 3" in note for note in result.notes)
    assert ((table["estimate"] - means(result, "aipw")["estimate"]).abs() < 0.3 * table["se"]).all()


def test_a_trial_is_not_flagged_for_poor_overlap():
    result = cox().fit(tt.SurvivalData(real("pbc")), tt.Risk([730, 1826, 2922], causes=1))
    assert not result.summary()["flag"].any()


def test_recalibration_restores_a_shrunken_propensity():
    data = tt.SurvivalData(get_scenario("sick_treated_0").sample(1000))
    shrunken = [MeanPropensity(), LogisticPropensity(ridge=100.0)]
    raw, calibrated = (
        marginal(propensity_learner=shrunken, cross_fit=True, calibrate=on)
        .fit_nuisances(data, 1.0)
        .propensity[1]
        .numpy()
        for on in (False, True)
    )
    residual = data.to_frame()["treatment"].to_numpy()
    logit = np.log(raw / (1 - raw))
    assert np.mean((residual - raw) * logit) > 0.02 and abs(np.mean((residual - calibrated) * logit)) < 1e-6


@pytest.mark.slow
def test_known_nuisances_that_the_data_contradict_are_doubted():
    frame = REGISTRY.sample(600).assign(treatment=lambda f: (f.index % 4 > 0).astype(int))
    data, settled = tt.SurvivalData(frame), tt.SurvivalData(frame, settled=["propensity"])
    wrong = marginal(propensity_learner=KnownPropensity()).fit(data, tt.Risk(2.0))
    assert wrong.summary("all")["flag"].str.contains("check the data").all() and "50% of subjects" in repr(wrong)
    for given, chance in ((data, 0.75), (settled, 0.5)):
        assert not marginal(propensity_learner=KnownPropensity(chance)).fit(given, tt.Risk(2.0)).config["doubts"]
    cumulative = np.ones((2, 600, 1)) * [0.3, 0.6]
    uncensored = tt.Nuisances.from_predictions(data, [1, 2], {1: cumulative, 2: cumulative}, None, 0.75)
    (doubt,) = tt.TMLE().target(uncensored, tt.Risk(2.0)).config["doubts"]
    assert "censoring_hazards=None" in doubt
