"""Identities between estimands, interventions and populations."""

import numpy as np
import pandas as pd
import pytest
from shorthand import REGISTRY, assert_coherent, cox, means, registry, risk_and_survival, row, rows

import torchtmle as tt

TIMES = [1.0, 2.0]


@pytest.fixture(scope="module")
def target():
    nuisances = cox().fit_nuisances(registry(800), TIMES)
    return lambda *question, **more: cox().target(nuisances, *question, **more)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["tmle", "aipw", "ipw", "plugin", "unadjusted"])
def test_rmst_and_all_time_lost_add_to_the_horizon(target, estimator):
    totals = means(target([tt.RMST(TIMES), tt.TimeLost(TIMES)]), estimator).groupby(["time", "intervention"])[
        "estimate"
    ]
    np.testing.assert_allclose(totals.sum(), [1, 1, 2, 2], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["tmle", "aipw", "ipw", "plugin", "unadjusted"])
def test_a_constant_stochastic_intervention_is_the_mixture_of_the_static_ones(target, estimator):
    result = target(tt.Risk(TIMES), [0, tt.Static(1), tt.Stochastic(0.3)])
    control, treated, mixed = means(result, estimator)["estimate"].to_numpy().reshape(-1, 3).T
    np.testing.assert_allclose(mixed, 0.7 * control + 0.3 * treated, atol=1e-10, equal_nan=False)
    if estimator != "plugin":
        control, treated, mixed = np.split(result.influence(estimator).to_numpy(), 3, axis=1)
        np.testing.assert_allclose(mixed, 0.7 * control + 0.3 * treated, atol=1e-9, equal_nan=False)


@pytest.mark.slow
def test_a_custom_estimand_that_restates_risk_reproduces_it(target):
    custom = target(tt.Custom(lambda curves, times: curves.risk(times, cause=1), TIMES, "mine"))
    numbers = ["estimate", "se", "p_value"]
    pd.testing.assert_frame_equal(custom.summary()[numbers], target(tt.Risk(TIMES, causes=1)).summary()[numbers])
    assert set(custom.summary("all")["estimator"]) == {"tmle", "aipw", "plugin"}
    assert set(custom.summary()["estimand"]) == {"mine"}


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda curves, times: curves.risk(times), "Say which with cause="),
        (lambda curves, times: curves.survival(0.777), "other_times"),
        (lambda curves, times: curves.survival(times).mean(), "must return a tensor"),
        (lambda curves, times: curves.survival(times).detach(), "not differentiable"),
        (lambda curves, times: curves.survival(times) / 0, "not finite"),
        (lambda curves, times: curves.survival(times) / curves.survival(times).mean(), "every subject on its own"),
    ],
)
def test_a_faulty_custom_estimand_is_explained(target, function, message):
    with pytest.raises(tt.ConfigError, match=message):
        target(tt.Custom(function, 2.0))


def test_rules_as_expressions_functions_and_constants_agree(target):
    rules = [tt.Dynamic("L2 > 0"), tt.Dynamic(lambda L: np.where(L["L2"] > 0, 1, 0), "function")]
    rules += [tt.Dynamic("L2 <= 0", "reversed", then=0, otherwise=1), tt.Dynamic("L2 > -9", "all"), 1]
    estimates = means(target(tt.Survival(2.0), rules))["estimate"]
    np.testing.assert_allclose(estimates, [*[estimates[0]] * 3, *[estimates[4]] * 2])
    assert abs(estimates[0] - estimates[4]) > 0.01


def test_subgroups_average_to_the_whole_sample(target):
    result, share = target(tt.Survival(2.0), subgroups="L5"), REGISTRY.sample(800)["L5"].mean()
    whole, absent, present = means(result)["estimate"].to_numpy().reshape(3, 2)
    np.testing.assert_allclose(whole, (1 - share) * absent + share * present)
    assert result.summary()["subgroup"].unique().tolist() == ["", "L5=0", "L5=1"]
    effects = rows(result.summary(), scale="difference").iloc[1:]
    statistic = effects["estimate"].diff().iloc[1] ** 2 / (effects["se"] ** 2).sum()
    assert result.test_subgroups()["statistic"].item() == pytest.approx(statistic)


@pytest.mark.slow
def test_three_arms_keep_their_labels_and_take_a_reference():
    frame = REGISTRY.sample(900)
    frame["treatment"] = np.where(frame["treatment"] == 0, "placebo", np.where(frame.index % 2, "high", "low"))
    result = tt.TMLE().fit(tt.SurvivalData(frame, reference="placebo"), risk_and_survival(TIMES))
    assert_coherent(result)
    effects = rows(result.summary(), scale="difference", cause=1, time=2.0)
    assert effects["intervention"].tolist() == ["high", "low"] and set(effects["reference"]) == {"placebo"}
    assert ((effects["estimate"] + 0.184).abs() < 3 * effects["se"]).all() and "reference: placebo" in repr(result)
    between = row(result.summary(reference="low"), scale="difference", cause=1, time=2.0, intervention="high")
    assert between["estimate"] == pytest.approx(effects["estimate"].iloc[0] - effects["estimate"].iloc[1])


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"interventions": [0, 2]}, "no arm 2"),
        ({"interventions": [0, 0]}, "asked for 2 times"),
        ({"interventions": [tt.Stochastic(1.2)]}, "between 0 and 1"),
        ({"interventions": [tt.Dynamic("LL2 > 0")]}, "Did you mean 'L2'"),
        ({"subgroups": "L1"}, "too many for subgroups"),
        ({"subgroups": {"none": "L1 > 5"}}, "Nobody is in subgroup 'none'"),
        ({"reference": "x"}, "no intervention 'x'"),
        ({"among": 3}, "no arm 3"),
        ({"estimands": tt.Risk(1, causes=7)}, "no cause 7"),
        ({"estimands": "risk"}, "An estimand must be"),
    ],
)
def test_a_faulty_question_is_explained(target, question, message):
    with pytest.raises(tt.ConfigError, match=message):
        target(**{"estimands": tt.Risk(1.0)} | question)


def test_a_rule_on_a_covariate_with_missing_values_must_place_them():
    data = tt.SurvivalData(REGISTRY.sample(200).assign(L2=lambda f: f["L2"].mask(f.index < 20)))
    with pytest.raises(tt.ConfigError, match="missing values"):
        cox().fit(data, tt.Risk(1.0), [tt.Dynamic("L2 > 0")])
    assert cox().fit(data, tt.Risk(1.0), [tt.Dynamic("(L2 > 0) | L2.isna()")]).converged


def test_a_rule_is_flagged_when_one_of_its_arms_has_few_events(target):
    table = target(tt.Risk(2.0, causes=1), [0, tt.Dynamic("L1 > 0.93")]).summary()
    assert table["flag"].str.contains("few events").tolist() == [False, True, True, True]


def test_points_give_a_whole_curve():
    assert means(cox().fit(registry(), tt.Survival([0.51, 2.0], points=4), [1]))["time"].tolist() == [0.51, 1, 1.5, 2]
