"""Intervals, bands, tests, the delta method and the sensitivity tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit
from shorthand import cox, means, real, registry, row, rows

import torchtmle as tt
from torchtmle.inference.intervals import band_quantile

Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def result():
    return cox(variance="empirical").fit(registry(1000), tt.Risk([0.5, 1.0, 2.0]))


def test_the_table_has_the_documented_columns_and_estimators(result):
    table = result.summary("all")
    assert " ".join(table.columns) == (
        "estimator estimand cause time intervention reference scale estimate se lower upper band_lower band_upper "
        "p_value subgroup flag"
    )
    assert table["estimator"].unique().tolist() == ["tmle", "aipw", "ipw", "plugin", "unadjusted"]
    assert rows(table, estimator="plugin").loc[:, "se":"p_value"].isna().all(axis=None)
    assert (result.summary()["flag"] == "").all()


def test_intervals_respect_the_scale(result):
    control, treated, difference, ratio = (one for _, one in rows(result.summary(), cause=1, time=2.0).iterrows())
    p = treated["estimate"]
    assert treated["lower"] == pytest.approx(expit(logit(p) - Z * treated["se"] / (p * (1 - p))))
    influence = result.influence().xs((1, 2.0), level=["cause", "time"], axis=1).to_numpy()
    assert difference["se"] == pytest.approx(stats.sem(influence @ [-1, 1]))
    assert difference["upper"] == pytest.approx(difference["estimate"] + Z * difference["se"])
    log_se = stats.sem(influence @ [-1 / control["estimate"], 1 / p])
    assert ratio["upper"] == pytest.approx(ratio["estimate"] * np.exp(Z * log_se))
    assert ratio["p_value"] == pytest.approx(2 * stats.norm.cdf(np.log(ratio["estimate"]) / log_se))
    assert (result.summary(level=0.8)["upper"] < result.summary()["upper"]).all()


def test_the_band_quantile_is_right_for_independent_and_for_identical_estimates():
    assert band_quantile(np.eye(10), 0.95) == pytest.approx(stats.norm.ppf((1 + 0.95**0.1) / 2), abs=0.03)
    assert band_quantile(np.ones((10, 10)), 0.95) == pytest.approx(Z, abs=0.04)


def test_the_curve_test_matches_the_band(result):
    test = row(result.test_curves(), cause=2)
    assert 0.002 < test["p_value"] < 0.9
    for shift, excludes in ((1.2, True), (0.8, False)):
        band = rows(result.summary(level=1 - shift * test["p_value"]), cause=2, scale="difference")
        assert ((band["band_lower"] > 0) | (band["band_upper"] < 0)).any() == excludes


def test_contrasts_by_the_delta_method(result):
    numbers = ["estimate", "se", "lower", "band_upper", "p_value"]
    ratio = result.contrast(lambda treated, control: treated / control, "again", log=True, null=1)
    pd.testing.assert_frame_equal(ratio[numbers], rows(result.summary(), scale="ratio")[numbers].reset_index(drop=True))
    needed = row(result.contrast(lambda treated, control: 1 / (control - treated), "nnt"), cause=1, time=2.0)
    difference = row(result.summary(), scale="difference", cause=1, time=2.0)
    assert needed["se"] == pytest.approx(difference["se"] / difference["estimate"] ** 2)


@pytest.mark.slow
def test_a_contrast_that_is_undefined_says_so():
    table = cox().fit(tt.SurvivalData(real("pbc")), tt.Risk([730, 1826], causes=2)).contrast(lambda a, b: a / b, "r")
    assert table["estimate"].isna().tolist() == table["flag"].str.contains("undefined").tolist() == [True, False]


def test_a_function_of_any_estimates(result):
    derived = result.derive(lambda e: e(cause=1, time=2, intervention=1) + e(cause=2, time=2, intervention=1))
    influence = result.influence().xs((2.0, "1"), level=["time", "intervention"], axis=1).sum(axis=1)
    assert derived["se"] == pytest.approx(stats.sem(influence))
    with pytest.raises(tt.ConfigError, match="Also give cause"):
        result.derive(lambda e: e(time=2, intervention=1))


def test_e_values_and_variance_gain(result):
    found = row(result.e_values(), cause=1, time=2.0)
    for column, ratio in (("e_value", 1 / found["estimate"]), ("e_value_interval", 1 / found["upper"])):
        assert found[column] == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    expected = (means(result, "unadjusted")["se"] / means(result)["se"]) ** 2
    np.testing.assert_allclose(rows(result.variance_gain(), scale="mean")["relative_efficiency"], expected)


@pytest.mark.slow
def test_diagnostics_reveal_poor_overlap():
    data = tt.SurvivalData(real("rotterdam"))
    result = cox().fit(data, tt.Risk(1826, causes=1))
    assert means(result)["flag"].tolist() == ["", "poor overlap"]
    assert result.config["bound"] == pytest.approx(5 / np.sqrt(2982) / np.log(2982))
    treated = row(result.diagnostics["overlap"], intervention="1")
    assert treated["share_bounded"] == pytest.approx((result.nuisances.propensity[1] < 0.012).numpy().mean(), abs=0.01)
    assert treated["effective_size"] < treated["observed"] / 3
    in_overlap = cox(propensity_learner=None).fit(data, tt.Risk(1826, causes=1), among=tt.Overlap())
    assert means(in_overlap)["flag"].tolist() == ["", ""]
    age = row(result.diagnostics["balance"], covariate="age")
    assert age["before"] < -1 < age["after"]
    table = rows(result.bound_sensitivity([0.005, 0.1]), scale="difference")
    assert table["share_bounded"].is_monotonic_increasing and table["se"].iloc[0] > table["se"].iloc[1]
    assert table["estimate"].iloc[1] == pytest.approx(
        cox(bound=0.1).fit(data, tt.Risk(1826, causes=1)).summary()["estimate"][2]
    )


@pytest.mark.slow
def test_numbers_at_risk_and_events():
    frame = real("pbc")
    table = cox().fit(tt.SurvivalData(frame), tt.Risk(1826)).diagnostics["at_risk"]
    found = row(table, arm="1", time=1826)
    assert (found["event 1"], found["event 2"]) == (43, 7)
    assert found["at_risk"] == ((frame["treatment"] == 1) & (frame["time"] >= 1826)).sum()
