"""`Scenario.from_function`: the truth for every kind of data, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from shorthand import cox, marginal, row, rows
from simulators import RATES, admissions, doses, risk_of_relapse, waiting

import torchtmle as tt
from torchtmle.simulation import Method, Scenario, Study, read_replicates


def scenario(draw=doses, **options):
    return Scenario.from_function("mine", draw, [1.0], **{"draws": 20_000} | options)


def assert_true(table, expected, **labels):
    found = row(table, **labels)
    assert abs(found["truth"] - expected) < 3 * found["truth_mcse"] < 0.05 * max(1, expected)


def test_the_truth_of_three_arms_with_its_monte_carlo_error():
    truth = scenario().truth(tt.Risk(1.0, causes=1), subgroups="sick")
    for arm in RATES:
        assert_true(truth, risk_of_relapse(arm), intervention=arm, scale="mean", subgroup="")
        assert_true(truth, risk_of_relapse(arm, 1), intervention=arm, scale="mean", subgroup="sick=1")
    whole, risk = rows(truth, subgroup=""), risk_of_relapse("low")
    assert_true(whole, risk - risk_of_relapse("high"), intervention="low", reference="high", scale="difference")
    errors = rows(whole, intervention="low").set_index("scale")["truth_mcse"]
    assert errors["mean"] == pytest.approx(np.sqrt(risk * (1 - risk) / 20_000), rel=0.03)
    # The draws share their random numbers, so a difference is known better than either of its means.
    assert errors["difference"] < errors["mean"]


def test_the_truth_of_rules_at_baseline_mixes_the_arms():
    rule = tt.Dynamic(lambda frame: np.where(frame["sick"] == 1, "high", "placebo"), name="by need")
    truth = scenario().truth(tt.Risk(1.0, causes=1), ["placebo", rule])
    expected = (risk_of_relapse("high", 1) + risk_of_relapse("placebo", 0)) / 2
    assert_true(truth, expected, intervention="by need", scale="mean")


@pytest.mark.parametrize("landmark", [None, 0.25])
def test_the_truth_of_strategies(landmark):
    strategies = [tt.Always(0, "never"), tt.Start(1, within=0.5, name="soon")]
    truth = scenario(waiting, landmark=landmark).truth(interventions=strategies)
    start = np.minimum(np.random.default_rng(1).exponential(1.5, 10**6), 0.5)
    survival = [np.exp(-0.25 * (time + np.minimum(start, time))).mean() for time in (landmark or 0, 1)]
    assert_true(truth, 1 - np.exp(-0.5 * (1 - (landmark or 0))), intervention="never", scale="mean")
    assert_true(truth, 1 - survival[1] / survival[0], intervention="soon", scale="mean")


def test_the_truth_of_counts_and_of_summaries():
    counts = rows(scenario(admissions).truth(), estimand="mean_count")
    assert_true(counts, 2 * (1 - np.exp(-0.3)) / 0.3, intervention="0", scale="mean")
    ratios = scenario(draws=50_000).truth(tt.HazardRatio(1.0, causes=1), subgroups="sick")
    assert_true(ratios, 2.0, intervention="low", subgroup="sick=1")
    truth = scenario(admissions).truth(tt.Quantile(0.25, causes=1))
    found = row(truth, estimand="quantile", intervention="1", scale="mean")
    assert found["truth"] == pytest.approx(-np.log(0.75) / 0.3, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "interventions"),
    [(doses, None), (admissions, None), (waiting, [tt.Always(0), tt.Start(1, within=0.5)])],
)
def test_every_row_of_a_study_finds_its_truth(draw, interventions, tmp_path):
    study = Study([scenario(draw)], [1500], {"cox": cox(cells=16)}, replicates=1, interventions=interventions)
    summary, found = study.run(tmp_path, workers=1, progress=False), read_replicates(tmp_path)
    assert (
        not summary[["failures", "undefined"]].any(axis=None) and (rows(summary, scale="mean")["truth_mcse"] > 0).all()
    )
    assert len(found) == len(summary) and (abs(found["estimate"] - found["truth"]) < 4 * found["se"]).all()


def test_a_known_truth_is_used_and_parameters_become_columns(tmp_path):
    def truth():
        return pd.DataFrame({"intervention": list(RATES), "truth": map(risk_of_relapse, RATES)})

    def natural(n, rng, scale):
        return doses(n, rng, confounding=scale)

    study = Study([scenario(natural, truth=truth, scale=2)], [200], {"crude": marginal()}, tt.Risk(causes=1), 1)
    found = row(study.run(tmp_path, workers=1, progress=False), intervention="low", scale="ratio")
    assert found["truth"] == pytest.approx(risk_of_relapse("low") / risk_of_relapse("high"))
    assert (found["truth_mcse"], found["parameter_scale"]) == (0, 2)
    with pytest.raises(tt.ConfigError, match=r"no row for .*'placebo'.*expected labels"):
        scenario(truth=truth()[1:]).truth(tt.Risk(1.0, causes=1))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda n, rng: doses(n, rng), r"must take \(n, rng, intervention=...\)"),
        (lambda n, rng, intervention=None: doses(n, rng), "keep everybody on that arm"),
        (
            lambda n, rng, intervention=None: doses(n, rng).assign(
                **{"treatment": intervention} if intervention else {}
            ),
            "no drop-out",
        ),
        (lambda n, rng, intervention=None: doses(n, np.random.default_rng(), intervention), "two samples for one seed"),
        (lambda n, rng, intervention=None: doses(n, rng).drop(columns="event"), "columns 'time', 'event'"),
        ("simulators:absent", "cannot be imported"),
    ],
)
def test_a_simulator_that_does_not_fit_is_refused_before_the_study(draw, message, tmp_path):
    with pytest.raises(tt.ConfigError, match=message):
        Study([scenario(draw, draws=2000)], [100], {"crude": marginal()}).run(tmp_path, workers=1)
    assert not list(tmp_path.glob("**/*.json"))


def test_what_draws_cannot_show_is_refused():
    with pytest.raises(tt.ConfigError, match="truth="):
        scenario(draws=1000).truth(among="low")
    with pytest.raises(tt.ConfigError, match="KnownHazard"):
        Study([scenario()], [100], {"oracle": Method(known=["event"])})
