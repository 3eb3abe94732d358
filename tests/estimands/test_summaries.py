"""Quantiles, hazard ratios, average hazards, win ratios and functions of the population's curves."""

import numpy as np
import pandas as pd
import pytest
from shorthand import DATA, REGISTRY, cox, marginal, means, oracle, real, registry, row, rows

import torchtmle as tt
from torchtmle.learners import ProportionalHazard
from torchtmle.simulation import Method, Study, get_scenario

FROM_R = pd.read_csv(DATA / "summaries.csv")
EVERY = [tt.Quantile(0.2, causes=1), tt.HazardRatio(2.0), tt.AverageHazard(2.0), tt.WinRatio(2.0, priority=[1, 2])]
KEYS = ["estimand", "cause", "time", "intervention", "scale"]


def bare(frame, **options):
    return tt.SurvivalData(frame, covariates=[], **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pbc", "rotterdam"])
def test_quantiles_and_their_limits_match_survfit(name):
    result = marginal().fit(bare(real(name)), tt.Quantile([0.25, 0.5, 0.8]))
    from_r = rows(FROM_R, data=name, what="quantile")
    assert len(from_r) == 6 and from_r["estimate"].notna().any()
    for expected in from_r.itertuples():
        for estimator in ("tmle", "unadjusted"):
            found = row(means(result, estimator), time=expected.probability, intervention=str(expected.arm))
            if np.isnan(expected.estimate):
                assert np.isnan(found["estimate"]) and "not reached" in found["flag"]
                continue
            ends = found[["estimate", "lower", "upper"]].to_numpy(float)
            theirs = np.nan_to_num([expected.estimate, expected.lower, expected.upper], nan=np.inf)
            np.testing.assert_allclose(ends, theirs, atol=0.25 * found["se"], rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pbc", "rotterdam"])
def test_without_censoring_the_hazard_ratio_matches_robust_coxph(name):
    expected = row(FROM_R, data=name, what="log_hazard_ratio")
    result = marginal().fit(bare(real(name).query("event > 0"), censored=None), tt.HazardRatio(2000, causes=1))
    for estimator, tolerance, of_se in (("tmle", 0.03, 0.02), ("unadjusted", 1e-6, 0.01)):
        found = row(result.summary(estimator), scale="ratio")
        assert abs(np.log(found["estimate"]) - expected["estimate"]) < tolerance * expected["se"]
        assert found["se"] / found["estimate"] == pytest.approx(expected["se"], rel=of_se)


@pytest.mark.slow
@pytest.mark.parametrize("priority", [[1, 2], [2, 1]])
@pytest.mark.parametrize("tied", [False, True])
def test_the_win_ratio_matches_a_count_of_all_pairs(tied, priority):
    generator = np.random.default_rng(0)
    arm = np.arange(300) % 2
    time = generator.exponential(1 + arm / 2)
    frame = pd.DataFrame({"time": np.ceil(4 * time) / 4 if tied else time, "event": generator.integers(1, 3, 300)})
    rank = np.where(frame["time"] > 1.5, 1000, 10 * (frame["event"] == priority[1]) + frame["time"])
    outcome = np.sign(rank[arm == 1, None] - rank[arm == 0])
    wins, losses, ties = ((outcome == value).mean() for value in (1, -1, 0))
    result = marginal().fit(bare(frame.assign(treatment=arm), censored=None), tt.WinRatio(1.5, priority))
    counted = [wins / losses, wins - losses, (wins + ties / 2) / (losses + ties / 2)]
    np.testing.assert_allclose(result.summary("unadjusted")["estimate"], counted, rtol=1e-7)
    table = result.summary()
    assert ((table["estimate"] - counted).abs() < (1e-5 if tied else 0.05) * table["se"]).all()
    # The two-sample U-statistic's standard error.
    se = np.sqrt(outcome.mean(0).var() / 150 + outcome.mean(1).var() / 150)
    assert row(table, scale="difference")["se"] == pytest.approx(se, rel=0.02)


@pytest.mark.slow
def test_summaries_agree_with_the_means_that_they_are_functions_of():
    own = [
        tt.Population(lambda curves, reference, t: curves.risk(t, 1) / reference.risk(t, 1), 2.0, "mine", log=True),
        tt.Population(lambda curves, reference, t: curves.rmst(t), 2.0, "alone"),
    ]
    result = cox().fit(registry(), [tt.Risk(2.0), tt.RMST(2.0), tt.AverageHazard(2.0, causes=1), *own])
    table, numbers = result.summary(), ["estimate", "se"]
    for ours, theirs in [
        (row(table, estimand="mine", scale="contrast"), row(table, estimand="risk", cause=1, scale="ratio")),
        (row(table, estimand="alone", scale="difference"), row(table, estimand="rmst", scale="difference")),
        (
            row(table, estimand="average_hazard", scale="mean", intervention="1"),
            result.derive(lambda e: e(estimand="risk", cause=1, intervention=1) / e(estimand="rmst", intervention=1)),
        ),
    ]:
        assert ours[numbers].tolist() == pytest.approx(theirs[numbers].tolist(), rel=2e-3)


@pytest.mark.slow
def test_summaries_are_targeted_and_not_plugged_in():
    """With an outcome model that ignores confounding, only targeting can recover the truth."""
    learners = {name: REGISTRY.true_learners()[name] for name in ("censoring_learner", "propensity_learner")}
    table = marginal(cells=8, **learners).fit(registry(12_000), EVERY).summary(["tmle", "plugin"])
    truth = tt.simulation.metrics.with_contrasts(REGISTRY.truth(EVERY))
    targeted, plug_in = (rows(table, estimator=name).merge(truth, on=KEYS) for name in ("tmle", "plugin"))
    assert len(targeted) == len(truth) and ((targeted["estimate"] - targeted["truth"]).abs() < 3 * targeted["se"]).all()
    gap = (plug_in["estimate"] - plug_in["truth"]).abs() / targeted["se"]
    assert (gap.groupby(targeted["estimand"]).max() > 3).all()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["unadjusted", "tmle"])
def test_influence_values_of_summaries_are_derivatives_in_the_weights(estimator):
    frame = get_scenario("tied_times").sample(200).iloc[:, :3]

    def fit(nudge):
        data = tt.SurvivalData(frame.assign(w=1 + nudge * (frame.index == 7)), weights="w")
        return marginal().fit(data, EVERY[1:])

    def values(result):
        table = result.summary(estimator)
        own = table[(table["scale"] == "mean") | (table["estimand"] != "average_hazard")]
        return own.set_index(KEYS)["estimate"]

    slope = (values(fit(1e-5)) - values(fit(-1e-5))) / 2e-5
    influence = fit(0.0).influence(estimator).iloc[7].droplevel("subgroup")
    # Within a gap between atoms there is no hazard, so here the curves are exact.
    np.testing.assert_allclose(influence.loc[slope.index], slope * len(frame), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("among", [None, 1, tt.Overlap()], ids=repr)
def test_summaries_take_every_intervention_subgroup_weight_and_cluster(among, tmp_path):
    frame = REGISTRY.sample(400).assign(w=lambda f: 1 + f.index % 2, c=lambda f: f.index // 4)
    data, interventions = tt.SurvivalData(frame, weights="w", clusters="c"), [0, 1, tt.Dynamic("L1 > -9", "all")]
    result = cox(cells=6).fit(data, EVERY, interventions, subgroups={"L5": "L5 == 1"}, among=among)
    table = result.summary("all")
    static, rule = (rows(table, intervention=name)[["estimate", "se"]] for name in ("1", "all"))
    np.testing.assert_allclose(static, rule, rtol=1e-6)
    assert result.converged and np.isfinite(result.summary()[["estimate", "se", "lower"]]).all(axis=None)
    result.save(tmp_path / "result.zip")
    pd.testing.assert_frame_equal(tt.load(tmp_path / "result.zip").summary("all", 0.8), result.summary("all", 0.8))


@pytest.mark.slow
def test_a_comparison_is_turned_round_for_another_reference():
    data, asked = registry(), [tt.HazardRatio(2.0, causes=1), EVERY[3]]
    turned = cox().fit(data, asked).summary("unadjusted", reference=1)
    refitted = cox().fit(data, asked, reference=1).summary("unadjusted")
    assert set(turned["reference"]) == {"1"} and np.isfinite(turned.loc[:, "estimate":"p_value"]).all(axis=None)
    np.testing.assert_allclose(turned.loc[:, "estimate":"p_value"], refitted.loc[:, "estimate":"p_value"], rtol=1e-6)


@pytest.mark.slow
def test_awkward_summaries_are_flagged_rows_that_say_so():
    frame = get_scenario("tied_times").sample(400).iloc[:, :3]
    frame.loc[(frame["event"] == 2) & (frame["treatment"] == 1), "event"] = 0
    result = cox().fit(tt.SurvivalData(frame), [tt.Quantile([0.3, 0.99]), tt.HazardRatio(2.0, causes=2)])
    table = result.summary()
    late, tied, ratio = rows(table, time=0.99), rows(table, time=0.3), row(table, estimand="hazard_ratio")
    assert len(late) == len(tied) == 4
    assert late["estimate"].isna().all() and late["flag"].str.contains("not reached").all()
    assert tied["flag"].str.contains("tied quantile").all() and (tied["estimate"].iloc[:2] % 0.25 == 0).all()
    assert np.isnan(ratio["estimate"]) and "no events" in ratio["flag"]
    assert "not reached (above 3" in repr(result) and "unadjusted hazard ratio" in repr(result)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: (tt.WinRatio(2.0), None), "priority must list each"),
        (lambda: (tt.HazardRatio(2.0), [1]), "compares two interventions"),
        (lambda: (tt.Quantile(50), None), "probability must be"),
        (lambda: ([tt.HazardRatio(2.0), tt.HazardRatio([1.0, 2.0])], None), "asked for 2 times"),
        (lambda: (tt.Population(lambda a, b, t: 1.0, 2.0), None), "must return a tensor"),
    ],
)
def test_a_summary_that_cannot_be_answered_is_refused(ask, message):
    with pytest.raises(tt.ConfigError, match=message):
        cox().fit(registry(100), *ask())


@pytest.mark.slow
@pytest.mark.validation
def test_the_spread_of_each_summary_matches_its_standard_error(tmp_path):
    asked = [tt.Quantile(0.4), *EVERY[1:]]
    study = Study(["registry"], [500], {"true": Method(oracle(cells=6))}, asked, replicates=50)
    table = study.run(tmp_path, workers=1, progress=False)
    assert not table[["failures", "undefined"]].any(axis=None)
    assert (table["bias"].abs() < 3.5 * table["bias_mcse"]).all()
    # With 50 replicates a standard deviation has a relative error of 10%.
    assert (table["mean_se"] / table["sd"]).between(0.75, 1.3).all() and table["coverage"].mean() > 0.91


def test_a_subject_censored_before_any_event_does_not_move_a_medians_limits():
    frame = REGISTRY.sample(200, seed=1).assign(time=lambda rows: rows["time"] + 0.5)
    early = pd.concat([frame, frame[:1].assign(time=0.01, event=0)], ignore_index=True)
    learners = {"event_learner": ProportionalHazard(time_knots=4), "cross_fit": False}
    without, found = (means(cox(**learners).fit(tt.SurvivalData(rows), tt.Quantile(0.5))) for rows in (frame, early))
    assert (found["lower"] > 0.8).all()
    np.testing.assert_allclose(found[["lower", "se"]], without[["lower", "se"]], rtol=0.1)
