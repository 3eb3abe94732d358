"""Multiple imputation: the chained equations, Rubin's rules, and everything that a pooled result can do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit
from shorthand import assert_same, cox, row, rows

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.imputation.chained_equations import ChainedEquations
from torchtmle.ingest.survival_data import cohort_of, data_of
from torchtmle.simulation import Scenario, Study, get_scenario

RISK = tt.Risk([0.5, 1])


def confounded(n, seed=0, gaps=0.35, randomised=False):
    """Age and stage act on the treatment and on death. They are missing more often in women and in those who die."""
    generator = np.random.default_rng(seed)
    sex, stage, age = generator.integers(2, size=n), generator.integers(3, size=n), generator.normal(size=n)
    treatment = generator.random(n) < (0.5 if randomised else expit(age + 0.5 * stage - 0.5))
    death = generator.exponential(np.exp(0.8 - 0.8 * age - 0.3 * stage + 0.4 * treatment))
    time = np.minimum(death, generator.uniform(0.5, 3, n))
    frame = pd.DataFrame({"time": time, "event": (time == death) * 1, "treatment": treatment * 1, "sex": sex})
    is_missing = generator.random((2, n)) < gaps * (0.6 + 0.4 * sex + 0.4 * frame["event"].to_numpy())
    stage = pd.Series(np.array(["I", "II", "III"])[stage]).mask(is_missing[1])
    return frame.assign(age=np.where(is_missing[0], np.nan, age), stage=stage)


def imputing(imputations=3, **settings):
    return cox(**{"imputations": imputations, "workers": 1, "cells": 8, "folds": 2} | settings)


def difference(result):
    return row(result.summary(), scale="difference", time=1, subgroup="")


@pytest.fixture(scope="module")
def frame():
    return confounded(500)


@pytest.fixture(scope="module")
def pooled(frame):
    return imputing().fit(tt.SurvivalData(frame), RISK, subgroups="stage")


@pytest.fixture(scope="module")
def each(frame):
    model = ChainedEquations(cohort_of(tt.SurvivalData(frame)), seed=0)
    completed = [replace(model.completed(number), measured=None) for number in range(3)]
    return [imputing(0).fit(data_of(cohort), RISK, subgroups="stage") for cohort in completed]


@pytest.mark.slow
def test_imputation_removes_the_bias_of_the_median_which_is_flagged():
    errors = []
    for seed in range(4):
        complete, incomplete = (tt.SurvivalData(confounded(5000, seed, gaps)) for gaps in (0, 0.35))
        right, by_median = (imputing(0).fit(data, RISK) for data in (complete, incomplete))
        imputed, wanted = imputing().fit(incomplete, RISK), difference(right)
        errors.append(
            [(difference(one)["estimate"] - wanted["estimate"]) / wanted["se"] for one in (by_median, imputed)]
        )
    of_median, of_imputation = np.abs(np.mean(errors, axis=0))
    assert of_median > 3 and of_imputation < 0.75
    assert [difference(one)["flag"] for one in (right, by_median, imputed)] == ["", "missing confounder", ""]
    assert any("'age'" in note and "imputations=20" in note for note in by_median.notes)
    assert not any("median" in note for note in imputed.notes)


def test_gaps_in_a_trial_are_not_flagged():
    assert difference(imputing(0).fit(tt.SurvivalData(confounded(3000, randomised=True)), RISK))["flag"] == ""


def test_a_few_subjects_with_a_rare_level_are_named():
    frame = confounded(1500, gaps=0).assign(ward="general")
    frame.loc[frame.index[frame["treatment"] == 1][:25], "ward"] = "coma"
    untreated = frame.index[(frame["treatment"] == 0) & (frame["event"] == 1) & (frame["time"] < 1)]
    lone = frame.loc[untreated, "age"].idxmin()
    frame.loc[lone, "ward"] = "coma"
    result = imputing(0, bound=0.002).fit(tt.SurvivalData(frame), RISK)
    assert "influential subjects" in difference(result)["flag"]
    assert any(f"subject {lone + 1} carries" in note and "'coma' of 'ward'" in note for note in result.notes)


@pytest.mark.parametrize(
    ("scale", "forth", "back", "slope"),
    [
        ("difference", lambda x: x, lambda x: x, np.ones_like),
        ("ratio", np.log, np.exp, lambda x: x),
        ("mean", logit, expit, lambda x: x * (1 - x)),
    ],
)
def test_each_row_follows_rubins_rules_on_the_scale_of_its_interval(pooled, each, scale, forth, back, slope):
    labels = {"scale": scale, "time": 1, "intervention": "1", "subgroup": ""}
    value, se = np.transpose([row(one.summary(), **labels)[["estimate", "se"]].astype(float) for one in each])
    within, between = np.mean((se / slope(value)) ** 2), (1 + 1 / 3) * np.var(forth(value), ddof=1)
    degrees = 2 * (1 + within / between) ** 2
    width = stats.t.ppf(0.975, degrees) * np.sqrt(within + between)
    expected = [*back(np.mean(forth(value)) + np.array([0, -width, width])), degrees]
    expected.append((between / within + 2 / (degrees + 3)) / (1 + between / within))
    found = row(pooled.summary(), **labels)[["estimate", "lower", "upper", "df", "missing_information"]]
    np.testing.assert_allclose(found.astype(float), expected, rtol=1e-8)


def test_clusters_give_barnard_and_rubins_degrees_of_freedom(frame):
    data = tt.SurvivalData(frame, clusters=np.arange(len(frame)) // 25)
    complete, found = 19, difference(imputing().fit(data, RISK))
    assert 2 < found["df"] < complete * (complete + 1) / (complete + 3)


def test_pool_gives_the_same_from_fitted_and_from_loaded_results(pooled, each, tmp_path):
    for number, one in enumerate(each):
        one.save(tmp_path / str(number))
    with pytest.warns(tt.TorchTMLEWarning, match="all on the same data"):
        assert_same(tt.pool([each[0], each[0]]), each[0])
    assert_same(tt.pool(iter(each)), pooled)
    loaded = tt.pool([tt.load(tmp_path / str(number)) for number in range(3)])
    assert_same(loaded, pooled)
    with pytest.raises(tt.ConfigError, match="no nuisances"):
        loaded.curves()


def test_pool_refuses_what_is_no_set_of_imputations(frame, pooled, each):
    other = imputing(0).fit(tt.SurvivalData(frame.dropna()), tt.Risk([0.5, 0.9]), subgroups="stage")
    original = imputing(0).fit(tt.SurvivalData(frame), RISK)
    for results, message in [
        (each[:1], "two imputed data sets or more"),
        ([each[0], each[1].summary()], "got a DataFrame"),
        ([pooled, each[0]], "pooled already"),
        ([each[0], other], "differs from the first in its times"),
        ([original, *each], r"leave out the rows with \.imp = 0"),
    ]:
        with pytest.raises(tt.ConfigError, match=message):
            tt.pool(results)


def test_what_one_result_has_kept_does_not_pass_for_the_pooled(each, tmp_path):
    results = [imputing(0).fit(one.nuisances.data, RISK) for one in each]
    results[0].curves()
    results[0].save(tmp_path / "first")
    assert "curves" not in tt.pool([tt.load(tmp_path / "first"), *results[1:]]).diagnostics


def test_every_imputation_has_the_folds_and_cells_of_the_incomplete_data(frame):
    data = tt.SurvivalData(frame.assign(time=np.ceil(frame["time"] * 4) / 4))
    model, plain = ChainedEquations(cohort_of(data), 0), imputing(0).fit_nuisances(data, 1)
    for number in range(2):
        completed = model.completed(number)
        nuisances = imputing(0).fit_nuisances(data_of(completed), 1)
        assert (nuisances.folds == plain.folds).all() and nuisances.cells.equals(plain.cells)
        assert completed.covariates["age"].isin(frame["age"].dropna()).all()
        assert (completed.covariates["age"] == frame["age"])[frame["age"].notna()].all()


@pytest.mark.slow
def test_the_order_of_rows_and_columns_and_the_workers_change_nothing(frame, pooled):
    shuffled = tt.SurvivalData(frame.sample(frac=1, random_state=1)[frame.columns[::-1]])
    assert_same(imputing(workers=2).fit(shuffled, RISK, subgroups="stage"), pooled, 1e-6)
    assert difference(imputing(seed=1).fit(shuffled, RISK))["estimate"] != difference(pooled)["estimate"]


def test_nuisances_hold_every_imputation(frame, pooled, tmp_path):
    nuisances = imputing().fit_nuisances(tt.SurvivalData(frame), RISK.times)
    assert nuisances.predict(frame.dropna()[:2], 1).shape == (2, 2, 1, 1)
    nuisances.save(tmp_path / "nuisances")
    assert_same(tt.TMLE().target(tt.load(tmp_path / "nuisances"), RISK, subgroups="stage"), pooled)
    with pytest.raises(tt.ConfigError, match="fitted without imputing"):
        imputing().target(imputing(0).fit_nuisances(tt.SurvivalData(frame), 1), RISK)


@pytest.mark.slow
def test_a_pooled_result_is_saved_and_reported_whole(frame, pooled, tmp_path):
    tt.write_report(pooled, tmp_path / "report.html", exhibits=tmp_path / "exhibits")
    methods = (tmp_path / "exhibits/methods.txt").read_text()
    assert "imputed 3 times by chained equations" in methods and "Rubin" in methods and "median" not in methods
    pooled.save(tmp_path / "result")
    loaded = tt.load(tmp_path / "result")
    pd.testing.assert_frame_equal(loaded.summary("all"), pooled.summary("all"))
    pd.testing.assert_frame_equal(loaded.test_subgroups(), pooled.test_subgroups())
    assert (loaded.curves()["missing_information"] > 0).any()
    assert (
        rows(loaded.diagnostics["baseline"], covariate="age", kind="missing")["subjects"].sum()
        == frame["age"].isna().sum()
    )


def test_functions_of_the_estimates_are_pooled_as_the_summary_is(pooled):
    ratio = row(pooled.summary(), scale="ratio", time=1, subgroup="")[["estimate", "se", "lower", "upper"]].astype(
        float
    )
    derived = pooled.derive(lambda risk: risk(time=1, intervention=1) / risk(time=1, intervention=0), log=True)
    contrast = row(pooled.contrast(lambda a, b: a / b, "own", log=True), time=1, subgroup="")
    for found in (derived, contrast):
        np.testing.assert_allclose(found[ratio.index].astype(float), ratio)
    columns = ["estimate", "se", "lower"]
    unshifted = row(pooled.tipping_point([1]), tipping=False)[columns].astype(float)
    np.testing.assert_allclose(unshifted, difference(pooled)[columns].astype(float), atol=1e-8)


def test_a_rule_that_has_changed_since_the_fit_is_noticed(frame):
    limit = [0.0]
    result = imputing(2).fit(tt.SurvivalData(frame), RISK, [0, tt.Dynamic(lambda x: x["age"] > limit[0])])
    limit[0] = 2.0
    with pytest.raises(tt.ConfigError, match="has changed since the fit"):
        result.curves()


def test_an_imputed_baseline_value_holds_until_the_first_measurement():
    scenario = get_scenario("switching")
    sample = scenario.sample(300)
    sample.loc[::3, "V_0"] = np.nan
    incomplete = cohort_of(scenario.as_data(sample))
    cohort = ChainedEquations(incomplete, 0).completed(0)
    values, measured = cohort.history.values["V"], incomplete.history.values["V"]
    assert values.notna().all() and (values == measured)[measured.notna()].all()
    np.testing.assert_array_equal(values[cohort.history.time == 0], cohort.covariates["V"])


@pytest.mark.parametrize("layout", ["visits", "intervals"])
def test_a_baseline_state_is_imputed_in_line_with_the_later_ones(layout):
    generator, n = np.random.default_rng(0), 900
    state = (generator.random((n, 4)) < [0.5, 0.1, 0.1, 0.1]).cumsum(1) % 2
    has_gap = generator.random(n) < 0.3
    rows = pd.DataFrame({"id": np.repeat(range(n), 4), "start": np.tile(range(4), n), "state": state.ravel()})
    rows = rows.assign(treatment=rows["id"] % 2, state=rows["state"].mask(has_gap[rows["id"]] & (rows["start"] == 0)))
    died = (generator.random(n) < 0.4)[rows["id"]] * 1
    if layout == "visits":
        data = tt.SurvivalData(rows.assign(time=4, event=died), id="id", visit_time="start", settled=["state", "time"])
    else:
        rows = rows.assign(stop=rows["start"] + 1, event=died * (rows["start"] == 3))
        data = tt.SurvivalData.from_intervals(rows, settled=["state", "stop"])
    imputed = ChainedEquations(cohort_of(data), 0).completed(0).covariates["state"]
    # Drawn from the truth's own distribution given the next state, 82% would be right.
    assert np.mean((imputed == state[:, 0])[has_gap]) == pytest.approx(0.82, abs=0.06)


def test_gaps_that_follow_from_the_arm_and_the_outcome_are_flagged_in_a_trial():
    frame = confounded(3000, gaps=0, randomised=True)
    is_missing = np.random.default_rng(1).random(3000) < 0.05 + 0.3 * frame["treatment"] + 0.3 * frame["event"]
    result = imputing(0).fit(tt.SurvivalData(frame.assign(sex=frame["sex"].mask(is_missing))), RISK)
    assert difference(result)["flag"] == "missing confounder"


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda frame: np.nan, "only 0 subjects have a value"),
        (lambda frame: frame["time"].where(frame.index < 4) * 0 + frame.index, "only 4 subjects"),
        (lambda frame: np.where(frame.index % 3, "yes", None), "its only value is 'yes'"),
        (lambda frame: frame["age"].abs().where(frame["treatment"] == 1), "missing for everybody in arm 0"),
    ],
)
def test_a_column_that_cannot_be_imputed_is_refused_by_name(frame, column, message):
    data = tt.SurvivalData(frame.assign(smoker=column), covariates=["age", "smoker"], settled="smoker")
    with pytest.raises(tt.DataError, match=f"'smoker' cannot be imputed: .*{message}"):
        imputing().fit(data, RISK)


@pytest.mark.parametrize("settings", [{"imputations": 1}, {"imputations": True}, {"imputations": -2}, {"workers": 0}])
def test_bad_settings_are_refused(frame, settings):
    with pytest.raises(tt.ConfigError, match=next(iter(settings))):
        imputing(**settings).fit(tt.SurvivalData(frame), RISK)


def test_complete_data_are_fitted_once():
    data = tt.SurvivalData(confounded(300, gaps=0))
    result = imputing().fit(data, RISK)
    assert_same(result, imputing(0).fit(data, RISK))
    assert "nothing was imputed" in result.notes[-1]


@pytest.mark.slow
def test_the_command_line_imputes_and_logs(frame, in_tmp):
    frame.to_csv("gaps.csv", index=False)
    keys = ["data=file", "data.path=gaps.csv", "learners=cox", "cells=8", "folds=2", "estimand.times=[0.5,1]"]
    assert (
        main(["fit", *keys, "imputations=2", "workers=1", "report=false", "save_nuisances=true", "output_dir=out"]) == 0
    )
    result = tt.load("out/result.zip")
    assert result.config["imputations"] == 2 and (in_tmp / "out/diagnostics/imputations.csv").exists()
    assert_same(tt.TMLE().target(tt.load("out/nuisances.zip"), RISK), result)
    assert tt.log_run(result, report=False) and tt.compare()["data"].nunique() == 1


def test_a_study_runs_an_imputing_estimator(tmp_path):
    def draw(n, rng, intervention=None):
        return confounded(n, rng.integers(10**6))

    truth = pd.DataFrame({"estimand": "risk", "cause": 1, "time": 1.0, "intervention": ["0", "1"], "truth": 0.4})
    scenario = Scenario.from_function("gaps", draw, times=[1], truth=truth)
    summary = Study([scenario], [300], {"imputed": imputing(2)}, tt.Risk(), 2).run(tmp_path, workers=1, progress=False)
    assert (summary["failures"] == 0).all() and summary["bias"].notna().all()
