"""With strategies a landmark is an estimand: follow each from time 0, and condition on no event by then."""

import numpy as np
import pandas as pd
import pytest
from shorthand import assert_same, cox, marginal, means, row, rows

import torchtmle as tt
from torchtmle.simulation.with_operations import Operation, OperationScenario

STRATEGIES = [tt.Always(0), tt.Start(1, within=0.25)]
WHOLE, LATER = (OperationScenario("operation", Operation(effect=-0.5, gap=0.5), landmark) for landmark in (None, 0.75))


@pytest.fixture(scope="module")
def sample():
    return WHOLE.sample(1500)


@pytest.fixture(scope="module")
def fitted(sample):
    return cox(cells=16).fit(LATER.as_data(sample), tt.Risk(2, causes=1), STRATEGIES)


def test_it_is_the_delta_method_on_the_risks_from_time_0(sample, fitted):
    whole = cox(cells=16).fit(WHOLE.as_data(sample), [tt.Risk([0.75, 2], causes=1), tt.Survival(0.75)], STRATEGIES)
    for estimator in ("tmle", "aipw", "ipw", "unadjusted"):
        for found in means(fitted, estimator).itertuples():

            def conditional(estimate, name=found.intervention):
                risks = [estimate(estimand="risk", time=time, intervention=name) for time in (0.75, 2)]
                return (risks[1] - risks[0]) / estimate(estimand="survival", time=0.75, cause="", intervention=name)

            expected = whole.derive(conditional, estimator=estimator)
            assert found.estimate == pytest.approx(expected["estimate"], abs=0.05 * found.se)
            assert found.se == pytest.approx(expected["se"], rel=0.02)
    assert fitted.config["data"]["landmark"] == 0.75 and len(fitted.influence()) == len(sample)
    assert not fitted.summary()["flag"].str.contains("earlier").any()


def test_every_estimand_is_that_of_the_survivors():
    """Without covariates, drop-out or a demand, that is the plain analysis of those who reach the landmark."""
    generator = np.random.default_rng(0)
    time = generator.exponential(2, 600)
    frame = pd.DataFrame({"time": time.clip(max=3), "event": (time < 3) * generator.integers(1, 3, 600)})
    frame["wait"] = generator.exponential(1, 600)
    estimands = [tt.Risk(2), tt.Survival(2), tt.RMST(2), tt.TimeLost(2), tt.AverageHazard(2), tt.Quantile(0.4)]
    estimands.append(tt.Custom(lambda curves, times: curves.survival(times) ** 2, 2))
    data = tt.SurvivalData(frame, treatment_start="wait", covariates=[], landmark=0.5)
    found = means(marginal().fit(data, estimands, tt.NaturalCourse()))
    twice = pd.concat(frame.drop(columns="wait").assign(treatment=arm) for arm in (0, 1))
    expected = means(marginal().fit(tt.SurvivalData(twice, landmark=0.5, settled="rows"), estimands, 0))
    assert (abs(found["estimate"] - expected["estimate"]) < 0.15 * expected["se"]).all()
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.1)


@pytest.mark.slow
def test_a_drug_that_does_nothing_shows_nothing():
    scenario = OperationScenario("useless", Operation(selection=1.0, rate=0.8, gap=0.25), landmark=1.0)
    result = cox(cells=16).fit(scenario.as_data(scenario.sample(8000)), tt.Risk(1.5, causes=1), STRATEGIES)
    found = row(result.summary(), scale="difference")
    assert abs(found["estimate"]) < 2.5 * found["se"]
    naive = row(result.summary("unadjusted"), scale="difference")
    assert naive["estimate"] > 4 * naive["se"]


def test_curves_checks_and_files_count_from_it(fitted, tmp_path):
    assert fitted.curves()["time"].min() > 0.75
    assert fitted.diagnostics["risk_sets"]["time"].min() == 0.75
    assert rows(fitted.diagnostics["unadjusted_curves"], estimand="survival", time=0.75)["estimate"].eq(1).all()
    own, tipping = row(fitted.summary(), scale="difference"), fitted.tipping_point([0, 1, 3, np.inf])
    line = rows(tipping, reference_delta=1, tipping=False)
    assert row(line, delta=1)["estimate"] == pytest.approx(own["estimate"]) and line["estimate"].is_monotonic_increasing
    assert 0.5 < (fitted.bootstrap(10)["bootstrap_se"] / fitted.summary()["se"]).median() < 1.6
    fitted.nuisances.save(tmp_path / "nuisances.zip")
    assert_same(cox().target(tt.load(tmp_path / "nuisances.zip"), tt.Risk(2, causes=1)), fitted)
    with pytest.raises(tt.ConfigError, match="not after the landmark"):
        cox().target(fitted.nuisances, tt.Risk(0.5))
    tt.write_report(fitted, tmp_path / "report.html", refit=False)
    assert "followed from time 0" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_without_the_earlier_follow_up_the_rows_are_flagged(sample):
    frame = sample[sample["time"] > 0.5].assign(entry=0.5)
    data = tt.SurvivalData(frame, treatment_start="change_1", entry="entry", landmark=0.75, covariates=["L1"])
    found = means(cox(cells=8).fit(data, tt.Risk(2, causes=1), [tt.NaturalCourse(), tt.Always(0)]))
    assert ["earlier follow-up missing" in flag for flag in found["flag"]] == [False, True]


def test_arms_leave_out_early_deviations_with_a_flag_and_always_weights_for_them():
    sample = tt.simulation.get_scenario("switching").sample(800)
    data = tt.SurvivalData(sample, deviation="switch", landmark=0.75, covariates=["L1", "L2"])
    arms = cox(cells=8).fit(data, tt.Risk(2, causes=1))
    always = cox(cells=8).fit(data, tt.Risk(2, causes=1), [tt.Always(0), tt.Always(1)])
    assert [one.summary()["flag"].str.contains("earlier follow-up").tolist() for one in (arms, always)] == [
        [True] * 4,
        [False] * 4,
    ]
    intended = [means(one.intention_to_treat()) for one in (arms, always)]
    assert (abs(intended[0]["estimate"] - intended[1]["estimate"]) < 0.3 * intended[0]["se"]).all()
