"""Tipping points, benchmarks for the E-value, the bootstrap, and bands over a family of rows."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats
from shorthand import REGISTRY, cox, marginal, registry, row, rows

import torchtmle as tt
from torchtmle.sensitivity.after_censoring import risk_with_delta
from torchtmle.simulation import get_scenario
from torchtmle.survival.grid import Grid


@pytest.fixture(scope="module")
def result():
    return cox(cells=12).fit(registry(600), [tt.Risk([1.0, 2.0]), tt.RMST(2.0)])


@pytest.fixture(scope="module")
def tipping(result):
    return result.tipping_point()


def test_the_risk_after_censoring_equals_that_of_a_markov_chain():
    hazard = torch.rand(1, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for delta in (0.0, 0.3, 1.0, 7.0):
        # The states: followed, censored, had cause 1, had cause 2.
        state = np.array([1.0, 0, 0, 0])
        for one, two, censoring in hazard[0].T.tolist():
            rates = np.array([[0, censoring, one, two], [0, 0, delta * one, two], [0] * 4, [0] * 4])
            state = state @ linalg.expm(rates - np.diag(rates.sum(1)))
        found = risk_with_delta(hazard, Grid(np.arange(4.0), np.arange(1.0, 5), 4.0), [0], 4.0, np.array([delta]))
        assert found.item() == pytest.approx(state[2], abs=1e-8)


def test_at_1_it_is_the_ordinary_estimate(result, tipping):
    numbers = ["estimate", "se", "lower", "upper", "p_value"]
    ordinary = row(result.summary(), cause=1, time=2.0, scale="difference")
    assert row(tipping, delta=1, reference_delta=1)[numbers].tolist() == pytest.approx(ordinary[numbers].tolist())


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["registry", "tied_times"])
@pytest.mark.parametrize("estimand", [tt.Risk(2.0, causes=1), tt.Survival(2.0)], ids=repr)
def test_the_extremes_are_the_best_and_worst_cases_by_hand(scenario, estimand):
    frame = get_scenario(scenario).sample(300).iloc[:, :3]
    table = marginal().fit(tt.SurvivalData(frame), estimand).tipping_point([0, np.inf])
    counted = frame["event"] == 1 if estimand.name == "risk" else frame["event"] > 0
    seen, lost = counted & (frame["time"] <= 2), (frame["event"] == 0) & (frame["time"] < 2)
    treated, control = (seen | lost)[frame["treatment"] == 1], seen[frame["treatment"] == 0]
    worst, sign = row(table, delta=np.inf, reference_delta=0, tipping=False), 1 if estimand.name == "risk" else -1
    assert worst["estimate"] == pytest.approx(sign * (treated.mean() - control.mean()), abs=1e-3)
    assert worst["se"] == pytest.approx(np.hypot(stats.sem(treated), stats.sem(control)), rel=0.03)


def test_the_tipping_point_is_where_the_interval_reaches_0(result, tipping):
    point = row(tipping, tipping=True, reference_delta=1)
    assert point["p_value"] == pytest.approx(0.05, abs=0.003)
    along = rows(tipping, reference_delta=1, tipping=False)
    assert (along["changed"] == (along["delta"] > point["delta"])).all() and along["mean"].is_monotonic_increasing
    lines = [line for line in tt.plots.tipping_point(result).lines if line.get_gid() == "tipping"]
    assert lines[0].get_xdata()[0] == point["delta"]
    plt.close("all")


@pytest.mark.slow
def test_a_benchmark_is_the_fit_without_those_covariates(result):
    table = result.e_value_benchmarks({"both": ["L2", "L5"], "noise": "L6"})
    data = tt.SurvivalData(REGISTRY.sample(600), exclude=["L2", "L5"])
    refitted = cox(cells=12, folds=result.nuisances.folds).fit(data, [tt.Risk([1.0, 2.0]), tt.RMST(2.0)]).summary()
    np.testing.assert_allclose(
        rows(table, left_out="both")["without"], refitted.query("scale != 'mean'")["estimate"], atol=1e-5
    )
    both, noise = (row(table, left_out=name, cause=1, time=2.0, scale="ratio") for name in ("both", "noise"))
    factor = both["without"] / both["estimate"]
    assert (
        both["e_value"] == pytest.approx(factor + np.sqrt(factor * (factor - 1))) and noise["e_value"] < both["e_value"]
    )
    with pytest.raises(tt.ConfigError, match="Only a covariate"):
        result.e_value_benchmarks(["L7"])


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_standard_errors_and_resamples_clusters():
    frame = REGISTRY.sample(200).assign(c=np.arange(200))
    data = tt.SurvivalData(pd.concat([frame] * 3), clusters="c")
    table = marginal(cells=6).fit(data, [tt.Risk(2.0, causes=1), tt.HazardRatio(2.0, causes=1)]).bootstrap(80)
    # With 80 replicates a standard deviation has a relative error of 8%.
    assert (table["bootstrap_se"] / table["se"]).between(0.75, 1.3).all() and not table["failed"].any()
    assert table["estimate"].between(table["bootstrap_lower"], table["bootstrap_upper"]).all()


@pytest.mark.slow
def test_bootstrap_replicates_that_fail_are_counted():
    frame = (
        REGISTRY.sample(60).iloc[:, :3].assign(treatment=lambda f: (f["time"].rank(method="first") > 58).astype(int))
    )
    result = marginal(cells=4).fit(tt.SurvivalData(frame), tt.Survival(1.0))
    with pytest.warns(tt.TorchTMLEWarning, match="of 25 bootstrap replicates"):
        table = result.bootstrap(25)
    assert table["failed"].between(1, 10).all() and (table["replicates"] == 25).all()


def test_a_band_over_a_family_covers_all_its_rows_at_once(result):
    summary, family = result.summary(), "scale == 'difference'"
    bands = result.bands(family)
    pd.testing.assert_frame_equal(bands, result.bands(summary.query(family)))
    pd.testing.assert_series_equal(bands["lower"], summary.query(family)["lower"].reset_index(drop=True))
    multiple = (bands["band_upper"] - bands["estimate"]) / bands["se"]
    influence = result.influence().to_numpy()
    correlation = np.corrcoef((influence[:, 5:] - influence[:, :5]).T)
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(5), correlation, 20_000)
    np.testing.assert_allclose(multiple, np.quantile(np.abs(draws).max(1), 0.95), atol=0.05)
    with pytest.raises(tt.ConfigError, match="one or more rows"):
        result.bands("time == 7")


def test_checks_are_saved_but_cannot_be_redone_without_nuisances(result, tipping, tmp_path):
    result.save(tmp_path / "result.zip")
    loaded = tt.load(tmp_path / "result.zip")
    pd.testing.assert_frame_equal(loaded.diagnostics["tipping_point"], tipping)
    with pytest.raises(tt.ConfigError, match="no nuisances"):
        loaded.bootstrap()
