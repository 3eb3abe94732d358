"""Strategies over time: what they reduce to, their truth, and how they work with everything else."""

import numpy as np
import pandas as pd
import pytest
from cloning import never_and_start
from shorthand import assert_coherent, assert_same, cox, marginal, means, risk_and_survival, row, rows

import torchtmle as tt
from torchtmle.learners import MarginalHazard, MeanPropensity
from torchtmle.simulation import Method, Study, get_scenario

STARTING, AT_VISITS = get_scenario("starting"), get_scenario("starting_at_visits")
RISK = tt.Risk(2, causes=1)
WHEN_SICK = tt.Start(1, when="V > 1", within=0.5)
THREE = [tt.Always(0), tt.Start(1, within=0.5), tt.NaturalCourse()]


def waiting_list(n=600, seed=0, drop_out=0.0, effect=0.0):
    """The frail die sooner and wait less. Everybody is followed to time 3, unless they drop out."""
    generator = np.random.default_rng(seed)
    x, group = generator.normal(size=n), generator.integers(2, size=n)
    wait, rate = generator.exponential(1.2 * np.exp(-0.4 * x)), 0.3 * np.exp(0.5 * x)
    death = generator.exponential(1 / rate)
    death = np.where(death > wait, wait + (death - wait) * np.exp(-effect), death)
    end = np.minimum(generator.exponential(1 / max(drop_out, 1e-12), n), 3.0)
    time = np.minimum(death, end)
    event = (death <= end) * (1 + (generator.random(n) < 0.25))
    return pd.DataFrame(
        {"time": time, "event": event, "wait": np.where(wait < time, wait, np.nan), "x": x, "group": group}
    )


def as_data(frame, **options):
    return tt.SurvivalData(frame, treatment_start="wait", covariates=["x", "group"], **options)


@pytest.fixture(scope="module")
def fitted():
    return cox(cells=16).fit(as_data(waiting_list(drop_out=0.1)), risk_and_survival([1, 2]), THREE)


def test_always_is_the_per_protocol_question():
    scenario = get_scenario("switching")
    sample = scenario.sample(6000)
    result = cox(cells=8).fit(scenario.as_data(sample), RISK, [tt.Always(0), tt.Always(1)])
    assert_same(result, cox(cells=8).fit(scenario.as_data(sample), RISK))
    # Both fits take the same path, so the independent answer is the scenario's: its risks had nobody switched.
    found, per_protocol = means(result), scenario.truth(RISK)["truth"]
    assert (abs(found["estimate"] - per_protocol) < 2.5 * found["se"]).all()
    for other in (means(result, "unadjusted"), means(result.intention_to_treat())):
        assert per_protocol[0] - other["estimate"][0] > 2.5 * found["se"][0]


def test_always_is_the_same_beside_other_strategies():
    scenario = get_scenario("switching")
    data = scenario.as_data(scenario.sample(2000))
    alone = means(cox(cells=16).fit(data, RISK))
    beside = means(cox(cells=16).fit(data, RISK, [tt.Always(0), tt.Always(1), tt.NaturalCourse()]))[:2]
    assert (abs(beside["estimate"] - alone["estimate"]) < 0.3 * alone["se"]).all()
    np.testing.assert_allclose(beside["se"], alone["se"], rtol=0.1)


def test_the_natural_course_without_drop_out_is_the_observed_risk():
    frame = waiting_list()
    found = means(cox().fit(as_data(frame), RISK, [tt.NaturalCourse(), tt.Always(0)])).iloc[0]
    observed = (frame["event"] == 1) & (frame["time"] <= 2)
    assert found["estimate"] == pytest.approx(observed.mean(), abs=0.15 * observed.sem())
    assert found["se"] == pytest.approx(observed.sem(), rel=0.05)


def test_a_grace_period_longer_than_follow_up_is_the_natural_course():
    found = means(cox().fit(as_data(waiting_list(drop_out=0.1)), RISK, [tt.NaturalCourse(), tt.Start(1, within=10)]))
    assert found["estimate"][1] == pytest.approx(found["estimate"][0], abs=0.1 * found["se"][0])
    assert found["se"][1] == pytest.approx(found["se"][0], rel=0.02)


def test_a_rule_that_spells_out_a_strategy_gives_its_number():
    def start_in_time(history, time):
        return np.where((time >= 0.5) | (history["treatment"] == 1), 1, None)

    data = as_data(waiting_list())
    given = [[tt.Always(0), one] for one in (tt.Start(1, within=0.5), tt.Strategy(start_in_time))]
    assert_same(*(cox(cells=16).fit(data, RISK, one) for one in given), tolerance=1e-6)


def test_intervals_and_a_column_of_starts_give_the_same():
    frame = waiting_list(300).assign(id=range(300))
    before = frame.assign(start=0.0, stop=frame["wait"].fillna(frame["time"]), treatment=0)
    before["event"] *= frame["wait"].isna()
    after = frame.dropna().assign(start=frame["wait"], stop=frame["time"], treatment=1)
    intervals = tt.SurvivalData.from_intervals(pd.concat([after, before]), covariates=["x", "group"])
    tmle = marginal(cells=16)
    assert_same(tmle.fit(intervals, RISK, THREE), tmle.fit(as_data(frame), RISK, THREE), tolerance=1e-6)


def test_the_unit_of_time_and_the_order_of_rows_do_not_matter():
    frame = waiting_list(400, drop_out=0.1)
    in_days = frame.assign(time=frame["time"] * 360, wait=frame["wait"] * 360)[::-1]
    own = cox(cells=16).fit(as_data(frame), RISK, THREE)
    other = cox(cells=16).fit(as_data(in_days), tt.Risk(720, causes=1), [THREE[0], tt.Start(1, within=180), THREE[2]])
    assert_same(own, other, tolerance=1e-5)


def test_without_an_effect_no_strategy_differs_though_ever_treated_does():
    frame = waiting_list(4000, drop_out=0.1)
    found = rows(cox(cells=16).fit(as_data(frame), RISK, THREE).summary(), scale="difference")
    assert (found["estimate"].abs() < 2.5 * found["se"]).all()
    ever = frame.assign(treatment=frame["wait"].notna() * 1).drop(columns="wait")
    naive = row(cox().fit(tt.SurvivalData(ever, covariates=["x", "group"]), RISK).summary(), scale="difference")
    assert naive["estimate"] < -10 * naive["se"]


@pytest.mark.validation
@pytest.mark.parametrize("scenario", [STARTING, AT_VISITS], ids=lambda one: one.name)
def test_either_side_of_the_models_may_be_wrong(scenario):
    strategies, data = [tt.Always(0), WHEN_SICK], scenario.as_data(scenario.sample(8000, 3))
    truth = scenario.truth(RISK, strategies)["truth"]
    weights_right = means(cox(event_learner=MarginalHazard(), cells=8).fit(data, RISK, strategies))
    blind = cox(censoring_learner=MarginalHazard(), propensity_learner=MeanPropensity(), cells=8)
    events_right = blind.fit(data, RISK, strategies)
    for found in (weights_right, means(events_right)):
        assert (abs(found["estimate"] - truth) < 2.5 * weights_right["se"]).all()
    assert truth[0] - means(events_right, "ipw")["estimate"][0] > 3 * weights_right["se"][0]


@pytest.mark.slow
def test_cloning_and_weighting_agrees_and_is_less_precise():
    sample = AT_VISITS.sample(8000, 4)
    result = cox(cells=8).fit(AT_VISITS.as_data(sample), RISK, [tt.Always(0), WHEN_SICK])
    ours = row(result.summary(), scale="difference")
    (never, its_influence), (start, influence) = never_and_start(sample)
    se = (influence - its_influence).std() / np.sqrt(len(sample))
    assert ours["estimate"] == pytest.approx(start - never, abs=se)
    assert ours["se"] < se
    own_errors = np.std([its_influence, influence], axis=1) / np.sqrt(len(sample))
    assert (abs(means(result)["estimate"] - [never, start]) < own_errors).all()


def test_curves_are_coherent_and_each_subject_has_one_influence_value(fitted):
    assert_coherent(fitted)
    influence = fitted.influence()
    assert len(influence) == 600
    found = influence.sem().rename("sem").reset_index().merge(means(fitted))
    assert len(found) == 18 and (found["sem"] / found["se"]).between(0.8, 1.001).all()


def test_every_estimand_and_subgroups_work():
    estimands = [
        tt.RMST(2),
        tt.TimeLost(2, causes=1),
        tt.Quantile(0.25),
        tt.HazardRatio(2, causes=1),
        tt.AverageHazard(2, causes=1),
        tt.WinRatio(2, priority=[1, 2]),
    ]
    data = as_data(waiting_list(1500, effect=-1.0))
    table = cox(cells=16).fit(data, estimands, THREE[:2], subgroups="group").summary()
    assert np.isfinite(table["estimate"]).all() and set(table["subgroup"]) == {"", "group=0", "group=1"}
    ratio = row(table, estimand="hazard_ratio", subgroup="")
    assert np.exp(-1.0) < ratio["estimate"] < ratio["upper"] < 1


def test_a_weight_of_two_is_a_repeated_subject_in_one_cluster():
    frame = waiting_list(300).assign(site=range(300), w=[1, 2] * 150, fold=np.arange(300) % 5)
    settings = {"clusters": "site", "folds": "fold"}
    strategies = [tt.Always(0), tt.NaturalCourse()]
    tmle = cox(cells=16, bound=0.01, variance="empirical")
    weighted = means(tmle.fit(as_data(frame, weights="w", **settings), RISK, strategies))
    repeated = means(tmle.fit(as_data(frame.loc[frame.index.repeat(frame["w"])], **settings), RISK, strategies))
    assert (abs(weighted["estimate"] - repeated["estimate"]) < 0.1 * weighted["se"]).all()
    np.testing.assert_allclose(weighted["se"], repeated["se"], rtol=0.03)


@pytest.mark.parametrize("options", [{"entry": "entry"}, {"landmark": 0.25}])
def test_with_a_later_origin_and_no_effect_no_strategy_differs(options):
    frame = waiting_list(3000).assign(entry=np.random.default_rng(1).uniform(-0.5, 0.5, 3000).clip(0))
    data = as_data(frame[frame["entry"] < frame["time"]] if "entry" in options else frame, **options)
    result = cox(cells=16).fit(data, RISK, [tt.NaturalCourse(), tt.Always(0), tt.Start(1, within=1)])
    found = rows(result.summary(), scale="difference")
    assert (found["estimate"].abs() < 2.5 * found["se"]).all()
    assert result.config["data"]["subjects"] == len(result.influence())


def test_results_and_nuisances_are_saved_whole(fitted, tmp_path):
    fitted.save(tmp_path / "result.zip")
    fitted.nuisances.save(tmp_path / "nuisances.zip")
    loaded, nuisances = tt.load(tmp_path / "result.zip"), tt.load(tmp_path / "nuisances.zip")
    assert_same(loaded, fitted)
    pd.testing.assert_frame_equal(loaded.influence(), fitted.influence())
    assert_same(cox().target(nuisances, risk_and_survival([1, 2]), THREE), fitted)
    with pytest.raises(tt.ConfigError, match="were fitted for"):
        cox().target(nuisances, RISK, [tt.Always(0), tt.Start(1, within=1)])


def test_the_checks_of_a_result_work(fitted):
    own = row(fitted.summary(), scale="difference", estimand="risk", cause=1, time=2, intervention="natural course")
    tipping = fitted.tipping_point([1, 2])
    at_one = row(tipping, delta=1, reference_delta=1, intervention="natural course")
    assert at_one["estimate"] == pytest.approx(own["estimate"])
    resampled = fitted.bootstrap(12).query("scale == 'mean'")
    assert 0.6 < (resampled["bootstrap_se"] / resampled["se"]).median() < 1.4
    assert set(fitted.curves()["intervention"]) == set(fitted.summary()["intervention"])
    assert np.isfinite(fitted.e_value_benchmarks(["x"])[["estimate", "without"]].to_numpy()).all()
    assert fitted.bound_sensitivity([0.01])["estimate"].notna().all()


def test_the_tables_count_the_followers_and_the_starts(fitted):
    frame, tables = waiting_list(drop_out=0.1), fitted.diagnostics
    followed = row(tables["deviations"], arm="always 0", time=2)["followed"]
    assert followed == np.sum((frame["time"] >= 2) & ~(frame["wait"] < 2))
    assert row(tables["treatment_over_time"], arm="1", time=2)["started"] == np.sum(frame["wait"] <= 2)
    assert any("grace period" in note and "natural" in note for note in fitted.notes)
    assert any("at a random occasion from" in note and "on average at the deadline" in note for note in fitted.notes)


def test_the_report_describes_the_emulated_trial(fitted, tmp_path):
    tt.write_report(fitted, tmp_path / "report.html", refit=False, exhibits=tmp_path / "exhibits")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ["The emulated trial", "Time 0", "within 0.5 time units", "was the natural one", "The natural course"]:
        assert words in page
    assert "those who are still waiting change to treatment = 1 at a random occasion" in page
    assert "per protocol" not in page and "at any time" in page
    assert (tmp_path / "exhibits/figures/starts.svg").exists() and (tmp_path / "exhibits/tables/protocol.csv").exists()


def test_a_study_has_the_truth_of_its_strategies(tmp_path):
    study = Study(
        ["starting_null"],
        [300],
        {"cox": Method(cox(cells=8), known=["censoring"])},
        RISK,
        2,
        interventions=[tt.Always(0), WHEN_SICK],
    )
    table = study.run(tmp_path, workers=1, progress=False)
    assert row(table, scale="difference")["truth"] == pytest.approx(0, abs=1e-9) and not table["failures"].any()


def test_a_strategy_that_few_follow_is_flagged_from_that_time():
    frame = waiting_list(40)
    result = cox(cells=16).fit(as_data(frame), tt.Risk([0.25, 2], causes=1), [tt.NaturalCourse(), tt.Always(0)])
    assert ["few follow" in flag for flag in means(result)["flag"]] == [False, False, False, True]
    tenth_last = frame["wait"].fillna(frame["time"]).nlargest(10).min()
    assert any(f"Few follow 'always 0' after time {tenth_last:g}" in note for note in result.notes)


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        (tt.Always(1), "Nobody follows 'always 1'"),
        (tt.Start(1, within=1e-7), "Nobody follows 'start 1 within 1e-07'"),
        (tt.Start(0, within=1), "reference arm"),
        (tt.Start(2, within=1), "arm"),
        (tt.Start(1, when="y > 0", within=1), "names 'y', which is no covariate"),
        (tt.Strategy(lambda history, time: history["y"]), "KeyError"),
        (tt.Strategy(lambda history, time: "drug"), "'drug'"),
        (tt.Stochastic(0.5), "at random"),
    ],
)
def test_a_strategy_without_meaning_is_refused_before_any_fit(strategy, message):
    class NeverFitted(MarginalHazard):
        def fit(self, sample):
            pytest.fail("a learner was fitted")

    with pytest.raises(tt.ConfigError, match=message):
        tt.TMLE(NeverFitted()).fit(as_data(waiting_list()), RISK, [tt.Always(0), strategy])


def test_arms_that_nobody_has_at_baseline_are_not_compared():
    with pytest.raises(tt.ConfigError, match="Give strategies over time"):
        cox().fit(as_data(waiting_list()), RISK)


@pytest.mark.parametrize("text", ["__import__('os').getcwd()", "x.mean() > 0", "[a for a in x]", "x[0] > 1", "x >"])
def test_a_condition_is_never_run_as_code(text):
    with pytest.raises(tt.ConfigError, match="It may have columns"):
        tt.Start(1, when=text)


def test_an_indicator_is_no_time_of_a_start():
    frame = waiting_list()
    with pytest.raises(tt.DataError, match="indicator"):
        as_data(frame.assign(wait=frame["wait"].notna() * 1))


def test_a_demand_at_time_0_that_nobody_meets_is_flagged_and_a_condition_that_never_holds_is_noted():
    strategies = [tt.Start(1, when="x > 100"), tt.Start(1, when="x > 0")]
    result = cox(cells=8).fit(as_data(waiting_list()), RISK, strategies)
    assert ["few follow" in flag for flag in means(result)["flag"]] == [False, True]
    assert any("Nobody in these data has to leave" in note and "x > 100" in note for note in result.notes)


@pytest.mark.parametrize("others", [[], [tt.NaturalCourse()]])
def test_one_last_follower_gives_a_flag_and_a_report(others, tmp_path):
    frame = waiting_list(100).assign(id=range(100))
    frame.loc[:4, ["wait", "time"]] = [[0, time] for time in (0.2, 0.3, 0.4, 0.5, 3)]
    visits = pd.DataFrame({"id": np.repeat(range(100), 3), "day": [0, 0.75, 1.5] * 100, "V": np.sin(range(300))})
    visits = visits[visits["day"] < frame["time"].to_numpy()[visits["id"]]]
    data = as_data(frame, id="id", visits=visits, visit_time="day")
    result = cox(cells=8).fit(data, RISK, [tt.Always(1), *others])
    assert "few follow" in means(result)["flag"][0] and "clusters" not in means(result)["flag"][0]
    tt.write_report(result, tmp_path / "report.html", refit=False)
