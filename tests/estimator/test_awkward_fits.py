"""Follow-up at the edges: ties, boundaries, and next to no events."""

import numpy as np
import pandas as pd
import pytest
from shorthand import REGISTRY, assert_coherent, cox, marginal, means, risk_and_survival, row, rows
from sklearn.tree import DecisionTreeClassifier

import torchtmle as tt

FRAME = REGISTRY.sample(300)


def both_arms(time, event):
    return tt.SurvivalData(
        pd.DataFrame({"time": time * 2, "event": event * 2, "treatment": np.repeat([0, 1], len(time))})
    )


def test_events_at_time_zero_and_at_the_target_count():
    result = marginal().fit(both_arms([0, 1, 2, 3, 4], [1, 1, 1, 1, 0]), tt.Risk([0, 2]))
    np.testing.assert_allclose(means(result)["estimate"], [0.2, 0.2, 0.6, 0.6])


def test_the_same_among_continuous_times():
    frame = FRAME.assign(event=FRAME["event"].clip(1), time=[0.0, 1.0, *FRAME["time"][2:]])
    result = marginal().fit(tt.SurvivalData(frame, censored=None), tt.Survival([0, 1]))
    expected = [(frame["time"] > time).groupby(frame["treatment"]).mean() for time in (0, 1)]
    np.testing.assert_allclose(means(result, "unadjusted")["estimate"], np.ravel(expected))
    np.testing.assert_allclose(means(result)["estimate"], np.ravel(expected), atol=1e-3)


def test_at_a_tie_events_come_before_censoring_and_weights_use_the_left_limit():
    result = marginal().fit(both_arms([1, 1, 1, 2, 2, 3], [1, 2, 0, 1, 0, 0]), tt.Risk([1, 2], causes=1))
    np.testing.assert_allclose(means(result)["estimate"][::2], [1 / 6, 1 / 6 + 4 / 6 / 3])
    np.testing.assert_allclose(result.diagnostics["overlap"]["largest_weight"][:2], [2, 2 / (1 - 1 / 4)])


def censoring_pattern(name):
    frame = FRAME.assign(event=FRAME["event"].clip(1))
    if name == "one end date":
        return frame.assign(event=frame["event"] * (frame["time"] < 1), time=frame["time"].clip(upper=1))
    if name == "seven of 25 covariates":
        noise = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 19))).add_prefix("noise")
        frame.loc[frame.index[frame["time"] < 1][:7], "event"] = 0
        return frame.join(noise)
    return frame


@pytest.mark.slow
@pytest.mark.parametrize("tmle", [cox(), tt.TMLE()], ids=["cox", "default"])
@pytest.mark.parametrize("name", ["none", "one end date", "seven of 25 covariates"])
def test_little_or_no_censoring_gives_weights_near_one(name, tmle):
    data = tt.SurvivalData(censoring_pattern(name), censored=None if name == "none" else 0)
    result = tmle.fit(data, risk_and_survival([0.5, 1.0]))
    assert_coherent(result)
    weights = rows(result.diagnostics["weights"], quantity="censoring weight")
    assert weights["max"].max() < (2 if name.startswith("seven") else 1 + 1e-9)


@pytest.mark.slow
def test_a_target_before_the_first_event():
    table = tt.TMLE().fit(tt.SurvivalData(FRAME), tt.Risk([FRAME["time"].min() / 2, 1.0], causes=1)).summary()
    assert table["estimate"][:3].tolist() == [0, 0, 0] and (table["upper"][:3] > 0).all()
    assert np.isnan(table["estimate"][3]) and "undefined: the reference is 0" in table["flag"][3]


def test_a_target_past_follow_up_gives_the_latest_supported_time():
    short = FRAME.assign(time=FRAME["time"].where(FRAME["treatment"] == 0, FRAME["time"].clip(upper=1.5)))
    with pytest.raises(tt.ConfigError, match=r"arm 1\. The latest supported time is 1\.5\."):
        cox().fit(tt.SurvivalData(short), tt.Risk(2.0))
    with pytest.raises(tt.ConfigError, match=r"latest supported time is 3\."):
        cox().fit_nuisances(tt.SurvivalData(FRAME), 4.0)


def test_default_times_are_stated_and_targeted():
    result = cox().fit(tt.SurvivalData(FRAME))
    quartiles = FRAME.loc[FRAME["event"] > 0, "time"].quantile([0.25, 0.5, 0.75])
    np.testing.assert_allclose(result.summary()["time"].unique(), quartiles, rtol=0.03)
    assert "quartiles" in result.notes[0] and result.converged and len(result.diagnostics["trace"]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("events", [(0, 1), (1, 1), (2, 0), (2, 5)])
@pytest.mark.parametrize("tmle", [cox(), tt.TMLE()], ids=["cox", "default"])
def test_a_cause_with_next_to_no_events(events, tmle):
    frame = FRAME.assign(event=FRAME["event"].replace(2, 0))
    for arm, count in enumerate(events):
        frame.loc[frame.index[(frame["treatment"] == arm) & (frame["time"] < 1)][:count], "event"] = 2
    result = tmle.fit(tt.SurvivalData(frame), risk_and_survival([1.0, 2.0]))
    assert_coherent(result)
    assert result.converged and len(result.diagnostics["trace"]) < 15
    assert np.isfinite(result.diagnostics["learners"]["loss"]).all()
    rare = rows(result.summary(), cause=2)
    assert rare["flag"].str.contains("few events").all() and not (rows(rare, scale="ratio")["lower"] <= 0).any()
    assert ((rows(rare, scale="mean", time=2.0)["estimate"] == 0) == (np.array(events) == 0)).all()


def test_an_arm_of_one_is_refused():
    with pytest.raises(tt.DataError, match=r"Arm 2 .* only one subject"):
        tt.SurvivalData(FRAME.assign(treatment=[2, *FRAME["treatment"][1:]]))


def test_propensities_of_zero_and_one_are_bounded_and_reported():
    result = cox(propensity_learner=DecisionTreeClassifier()).fit(tt.SurvivalData(FRAME), risk_and_survival([2.0]))
    assert_coherent(result)
    overlap = row(result.diagnostics["overlap"], intervention="1")
    assert overlap["share_bounded"] > 0.3 and overlap["largest_weight"] == pytest.approx(1 / result.config["bound"])
    assert result.summary()["flag"].str.contains("poor overlap").all() and "effective sample size" in result.notes[-1]


def test_a_small_arm_keeps_its_standard_error():
    frame = FRAME[(FRAME["treatment"] == 0) | (FRAME.index < 16)]
    result = marginal().fit(tt.SurvivalData(frame), tt.Survival(1.0))
    np.testing.assert_allclose(means(result)["se"], means(result, "unadjusted")["se"], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("tmle", [cox(), tt.TMLE()], ids=["cox", "default"])
def test_an_extreme_covariate_value(tmle):
    estimands = risk_and_survival([0.5, 1.0, 2.0])
    usual = means(tmle.fit(tt.SurvivalData(FRAME), estimands))
    for value in (1e3, -1e12, 1e100):
        result = tmle.fit(tt.SurvivalData(FRAME.assign(L4=[value, *FRAME["L4"][1:]]), settled="L4"), estimands)
        assert_coherent(result)
        assert ((means(result)["estimate"] - usual["estimate"]).abs() < usual["se"]).all()


def test_everyone_has_the_event_by_the_target():
    data = both_arms([1, 2, 2, 3, 3, 3, 0.5], [1, 1, 1, 1, 1, 1, 0])
    result = cox().fit(data, risk_and_survival([3.0]))
    assert_coherent(result)
    assert result.converged and (rows(means(result), estimand="risk")["estimate"] == 1).all()
    assert len(result.diagnostics["trace"]) < 5 and means(result)["flag"].str.contains("on the boundary").all()
