"""Effect modification: the scores, their projections, the DR-learner, and its honest judgements."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from shorthand import cox, marginal, registry, row
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchtmle as tt
from torchtmle.data.sampling import Sampling
from torchtmle.effects.held_out import IN_A_CIRCLE, IN_TURN
from torchtmle.effects.projections import LinearFit
from torchtmle.simulation import get_scenario

NAMES = ["x", "z", "ward"]


def effect(frame):
    return -0.05 + 0.25 * np.tanh(1.5 * frame["x"])


def sample(n, seed=0, effect=effect):
    """Confounded and censored, with a risk by time 1 that treatment changes by exactly the `effect`."""
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"x": generator.normal(size=n), "z": generator.normal(size=n)}, index=[f"p{k}" for k in range(n)]
    )
    frame["ward"], arm = generator.choice(["a", "b", "c"], n), generator.random(n) < expit(0.7 * frame["z"])
    event = generator.random(n) / (0.35 + 0.4 * expit(frame["z"]) + arm * effect(frame))
    leaves = generator.exponential(4 * np.exp(-0.3 * frame["z"])).clip(max=1.2)
    return frame.assign(time=np.minimum(event, leaves), event=(event <= leaves) * 1, treatment=arm * 1)


def fit(frame, tmle=None, **columns):
    return (tmle or cox(cells=12)).fit(tt.SurvivalData(frame, covariates=NAMES, **columns), tt.Risk(1))


@pytest.fixture(scope="module")
def result():
    return fit(sample(3000))


@pytest.fixture(scope="module")
def effects(result):
    return result.conditional_effects()


def test_the_scores_have_the_subjects_ids_and_average_to_the_aipw_estimate(result, effects):
    assert effects.scores.index.equals(sample(3000).index)
    assert effects.scores["score"].mean() == pytest.approx(row(result.summary("aipw"), scale="difference")["estimate"])


def test_an_id_column_survives_saving_the_nuisances(tmp_path):
    frame = sample(200).reset_index(names="patient").sample(frac=1, random_state=0)
    fit(frame, id="patient").nuisances.save(tmp_path / "nuisances")
    scores = cox().target(tt.load(tmp_path / "nuisances"), tt.Risk(1)).conditional_effects("x").scores
    assert scores.index.name == "patient" and scores.index.tolist() == frame["patient"].tolist()


def test_the_projection_is_least_squares_of_the_scores_and_finds_the_modifier(result, effects):
    table, frame = result.projection(), sample(3000)
    assert table["term"].tolist() == ["(intercept)", "x", "z", "ward=b", "ward=c"]
    design = pd.get_dummies(frame[NAMES], drop_first=True).assign(one=1.0).iloc[:, [4, 0, 1, 2, 3]].to_numpy(float)
    np.testing.assert_allclose(table["estimate"], np.linalg.lstsq(design, effects.scores["score"], rcond=None)[0])
    truth = np.linalg.lstsq(design, effect(frame), rcond=None)[0]
    assert ((table["estimate"] - truth).abs() < 3 * table["se"]).all() and row(table, term="x")["p_value"] < 1e-10


@pytest.mark.parametrize("size", [1, 4])
def test_the_covariance_is_that_of_leaving_out_each_unit(size):
    generator = np.random.default_rng(0)
    design, outcome = np.column_stack([np.ones(40), generator.normal(5e6, 1e6, 40)]), generator.normal(size=40)
    weight, unit = generator.uniform(0.5, 1.5, 40), np.arange(40) // size

    def solve(rows):
        return np.linalg.lstsq(
            (design * np.sqrt(weight)[:, None])[rows], (outcome * np.sqrt(weight))[rows], rcond=None
        )[0]

    changes = np.array([solve(unit != one) - solve(unit >= 0) for one in np.unique(unit)])
    found = LinearFit.of(outcome, design, Sampling(weight, unit if size > 1 else None), np.eye(2))
    np.testing.assert_allclose(found.covariance, changes.T @ changes, rtol=1e-6)


def test_the_learner_recovers_a_smooth_effect_and_matches_new_data_by_name(effects):
    new = sample(1000, 1)
    predicted = effects.predict(new[["ward", "time", "z", "x"]])
    assert np.mean((predicted - effect(new)) ** 2) < 0.15 * effect(new).var()
    with pytest.raises(tt.DataError, match="'x'"):
        effects.predict(new.drop(columns="x"))
    with pytest.raises(tt.DataError, match="never saw"):
        effects.predict(new.assign(ward="z"))


def test_the_band_along_a_modifier_holds_the_truth_and_a_category_has_a_row_for_each_level(effects):
    curve, levels = effects.along("x"), effects.along("ward")
    assert effect(curve).between(curve["band_lower"], curve["band_upper"]).all()
    assert (curve["band_lower"] < curve["lower"]).all() and len(curve) == 50
    np.testing.assert_allclose(levels["estimate"], effects.scores["score"].groupby(sample(3000)["ward"]).mean())


def test_the_groups_the_curve_and_the_test_show_real_heterogeneity(effects):
    groups, toc = effects.groups(4), effects.toc()
    assert groups["subjects"].sum() == 3000 and groups["estimate"].is_monotonic_increasing
    assert np.average(groups["estimate"], weights=groups["subjects"]) == pytest.approx(effects.scores["score"].mean())
    assert (toc["lower"][3:-3] > 0).all() and toc["estimate"].iloc[-1] == pytest.approx(0, abs=1e-12)
    assert effects.test()["p_value"].item() < 1e-6


def test_the_rule_treats_those_who_benefit_and_has_its_true_value(result, effects):
    rule, new = effects.rule(), sample(50_000, 1)
    treated = rule.rule(new)
    assert isinstance(rule, tt.Dynamic) and np.mean(treated == (effect(new) < 0)) > 0.9
    truth = [np.mean((treated - others) * effect(new)) for others in (0, 1)]
    assert (
        rule.value["against"].tolist() == ["0", "1"]
        and (abs(rule.value["estimate"] - truth) < 3 * rule.value["se"]).all()
    )
    assert effects.rule(margin=0.2).value["treated"][0] < rule.value["treated"][0]
    assert np.mean(result.conditional_effects("x", better="higher").rule().rule(new) == treated) < 0.1
    again = cox().target(result.nuisances, tt.Risk(1), [0, rule])
    assert any("was learnt from these subjects" in note for note in again.notes)


def test_no_two_folds_judge_each_other():
    for scheme in (IN_TURN, IN_A_CIRCLE):
        assert not any(fold in scheme.get(other, []) for fold in scheme for other in [fold, *scheme[fold]])


@pytest.mark.slow
def test_a_learner_that_memorises_the_scores_finds_no_heterogeneity_where_there_is_none():
    result = fit(sample(1500, effect=lambda frame: -0.1))
    memorised, usual = result.conditional_effects(learner=KNeighborsRegressor(1)), result.conditional_effects()
    groups = memorised.groups(2)
    assert memorised.test()["p_value"].item() > 0.01 and (abs(groups["estimate"] + 0.1) < 3 * groups["se"]).all()
    assert memorised.rule().value["upper"][1] > 0 and usual.predict(sample(500, 1)).std() < 0.03


@pytest.mark.slow
def test_the_users_regressors_are_weighed_beside_a_constant_and_get_the_weights():
    frame = sample(2000).assign(w=np.tile([1, 3], 1000))
    result, line = fit(frame, weights="w"), make_pipeline(StandardScaler(), LinearRegression())
    alone, slopes = result.conditional_effects("x", line), result.projection("x")["estimate"]
    np.testing.assert_allclose(alone.predict(frame), slopes[0] + slopes[1] * frame["x"])
    both = result.conditional_effects(learner=[("line", line), RandomForestRegressor(5), KNeighborsRegressor(10**4)])
    weights = both.learners.set_index("learner")["weight"]
    assert weights.idxmax() == "line" and weights["KNeighborsRegressor"] == 0 and "constant" in weights
    assert any("KNeighborsRegressor failed" in note for note in both.notes) and both.test()["p_value"].item() < 0.05


def test_the_order_of_the_rows_changes_nothing():
    frame = sample(300)
    first, second = (fit(one).conditional_effects() for one in (frame, frame.sample(frac=1, random_state=0)))
    np.testing.assert_allclose(first.predict(frame), second.predict(frame), atol=1e-8)
    pd.testing.assert_frame_equal(first.test(), second.test())
    pd.testing.assert_frame_equal(first.scores, second.scores.loc[frame.index])


@pytest.mark.slow
def test_copies_within_clusters_add_no_precision():
    frame = sample(400).assign(family=range(400))
    once, twice = (fit(pd.concat([frame] * k), marginal(cells=8), clusters="family").projection() for k in (1, 2))
    np.testing.assert_allclose(once[["estimate", "se"]], twice[["estimate", "se"]], rtol=1e-3)


@pytest.mark.slow
def test_imputations_are_pooled():
    frame = sample(1000)
    complete = row(fit(frame).projection(), term="x")
    result = fit(frame.assign(x=frame["x"].mask(np.arange(1000) % 3 == 0)), cox(cells=12, imputations=4, workers=1))
    found, effects = row(result.projection(), term="x"), result.conditional_effects()
    assert abs(found["estimate"] - complete["estimate"]) < 2 * found["se"] and found["se"] > complete["se"]
    assert len(effects.scores) == 4000 and effects.test()["p_value"].item() < 0.05
    assert effects.groups()["estimate"].iloc[-1] > 0 and effects.along("x")["se"].notna().all()


@pytest.mark.slow
def test_strategies_have_conditional_effects_given_baseline_values_only():
    scenario = get_scenario("starting")
    result = cox(cells=8).fit(
        scenario.as_data(scenario.sample(500)), tt.Risk(2, causes=1), [tt.Always(0), tt.Start(1, within=0.5)]
    )
    with pytest.raises(tt.ConfigError, match=r"measured after baseline.*'V at baseline'"):
        result.projection("V")
    effects = result.conditional_effects()
    assert "V at baseline" in effects.modifiers and len(effects.scores) == 500
    assert np.isfinite(effects.predict(pd.DataFrame({"L1": [0.0], "L2": [1], "V": [0.5]}))).all()


def test_a_count_needs_no_labels_though_survival_stands_beside_it():
    scenario = get_scenario("recurrent")
    result = marginal(cells=8).fit(scenario.as_data(scenario.sample(200)), tt.MeanCount(2))
    assert result.conditional_effects().target["estimand"] == "mean_count"


@pytest.mark.parametrize(
    ("asked", "call", "message"),
    [
        ({"estimands": tt.HazardRatio(2)}, {}, "no mean over subjects"),
        ({"estimands": [tt.RMST(2), tt.Quantile(0.3)]}, {"estimand": "quantile"}, "no mean over subjects"),
        ({"estimands": tt.Risk([1, 2])}, {"time": 2}, r"2 such comparisons. Choose cause= from \[1, 2\]"),
        ({"among": 1}, {}, "without among="),
        ({"interventions": [1]}, {}, "has one"),
        ({}, {"estimator": "plugin"}, "no doubly robust scores"),
        ({}, {"modifiers": "time"}, "baseline covariates that the fit adjusted for"),
        ({}, {"learner": LogisticRegression()}, "regressors"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(asked, call, message):
    result = marginal(cells=8).fit(registry(200), **{"estimands": tt.RMST(2)} | asked)
    with pytest.raises(tt.ConfigError, match=message):
        result.conditional_effects(**call)


@pytest.mark.slow
def test_a_saved_result_keeps_the_section_of_the_report_and_needs_the_data_for_more(tmp_path):
    data = tt.SurvivalData(sample(600), covariates=NAMES)
    result = cox(cells=8).fit(data, tt.Risk(1))
    table, effects = result.projection(), result.conditional_effects()
    result.save(tmp_path / "result")
    loaded = tt.load(tmp_path / "result")
    files = tt.write_report(loaded, tmp_path / "report.html", labels={"x": "Marker"}, exhibits=tmp_path)
    page = files[0].read_text(encoding="utf-8")
    assert "The data show that Marker, z and ward can predict" in page and "Best linear projection" in page
    assert {"toc_1.svg", "effect_along_3.svg", "modifiers_2.csv"} <= {file.name for file in files}
    pd.testing.assert_frame_equal(loaded.projection(data=data), table)
    for wrong, message in [(None, "in data="), (tt.SurvivalData(sample(600, 1)), "fitted to")]:
        with pytest.raises(tt.ConfigError, match=message):
            loaded.projection(data=wrong)
    (line,) = (one for one in tt.plots.effect_along(effects, "x").lines if one.get_gid() == "estimate")
    np.testing.assert_allclose(line.get_ydata(), effects.along("x")["estimate"])
    assert len(tt.plots.effect_groups(effects, 3).get_yticks()) == 3 and tt.plots.toc(effects).get_xlim()[1] >= 1


@pytest.fixture(scope="module")
def nuisances():
    return cox(cells=8).fit_nuisances(tt.SurvivalData(sample(600), covariates=NAMES), 1)


@pytest.mark.parametrize(
    ("subgroups", "families"),
    [
        ({"low": "x < 0", "sick": "z > 0", "high": "x >= 0", "well": "z <= 0"}, {"x": 1, "z": 1}),
        (["ward", {"low": "x < 0", "high": "x >= 0"}, "z > 1"], {"ward": 2, "x": 1, "z > 1": 1}),
        ({"low": lambda f: f["x"] < 0, "high": lambda f: f["x"] >= 0}, {"subgroups": 1}),
    ],
)
def test_each_variable_has_its_own_test_on_the_estimands_scale(nuisances, subgroups, families):
    tests = cox().target(nuisances, [tt.Risk(1), tt.HazardRatio(1)], subgroups=subgroups).test_subgroups()
    for estimand, scale in [("risk", "difference"), ("hazard_ratio", "ratio")]:
        own = tests[tests["estimand"] == estimand]
        assert dict(zip(own["subgroups"], own["df"], strict=True)) == families and set(own["scale"]) == {scale}


@pytest.mark.parametrize("estimand", ["risk", "hazard_ratio"])
def test_the_forest_plot_has_the_counts_and_the_test_for_interaction(nuisances, estimand):
    result = cox().target(nuisances, [tt.Risk(1), tt.HazardRatio(1)], subgroups=["ward", "x > 0"])
    cells = [
        text.get_text()
        for text in tt.plots.forest(result, "subgroup", estimand=estimand).texts
        if text.get_gid() == "cell"
    ]
    ward = sample(600).query("ward == 'a' and treatment == 0")
    assert cells[7] == f"{len(ward.query('event == 1 and time <= 1'))} / {len(ward)}"
    assert cells[13] == f"{row(result.test_subgroups(), estimand=estimand, subgroups='ward')['p_value']:.3f}"
    assert [bool(cell) for cell in cells[12:]] == [False, True, False, False, True, False]


@pytest.mark.validation
def test_under_a_constant_effect_the_test_keeps_its_level():
    p_values = [
        fit(sample(400, seed, lambda frame: -0.1), cox(cells=6)).conditional_effects().test()["p_value"].item()
        for seed in range(60)
    ]
    assert np.mean(np.array(p_values) < 0.1) < 0.2 and 0.35 < np.mean(p_values) < 0.65


def test_a_rare_level_is_flagged_and_a_level_of_one_has_no_interval(tmp_path):
    frame = sample(1500)
    frame["ward"] = ["rare"] * 12 + ["single"] + ["a"] * 1487
    result = fit(frame)
    terms, levels = result.projection("ward").set_index("term"), result.conditional_effects("ward").along("ward")
    assert terms["flag"].str.contains("few events").tolist() == [False, True, True]
    assert levels["flag"].str.contains("few events").tolist() == [False, True, True]
    assert terms["se"].isna().tolist() == levels["band_upper"].isna().tolist() == [False, False, True]
    tt.write_report(result, tmp_path / "report.html", refit=False)
    assert "Caution for ward=rare and ward=single" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_curve_may_jump_at_a_value_that_most_subjects_have():
    def jump(frame):
        return np.where(frame["x"] > 0.8, 0.3, -0.2)

    frame = sample(8000, effect=jump)
    curve = (
        fit(frame.assign(x=(frame["x"] - 0.8).clip(lower=0))).conditional_effects("x", LinearRegression()).along("x")
    )
    truth = jump(curve.assign(x=curve["x"] + 0.8))
    assert curve["x"].iloc[0] == 0 and ((curve["band_lower"] < truth) & (truth < curve["band_upper"])).all()


def test_each_report_has_the_effects_at_its_own_level(tmp_path):
    result = fit(sample(300))
    result.conditional_effects("x", LinearRegression())
    for level in (0.8, 0.99):
        tt.write_report(result, tmp_path / "report.html", level=level, refit=False, overwrite=True)
        assert result.config["conditional_effects"]["level"] == level
