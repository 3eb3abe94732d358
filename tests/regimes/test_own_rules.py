"""Rules that the user writes, and nuisances that serve some of several strategies."""

from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from shorthand import cox, means

import torchtmle as tt
from torchtmle.simulation import get_scenario

RISK, SCENARIO = tt.Risk(2, causes=1), get_scenario("starting")


@pytest.fixture(scope="module")
def data():
    return SCENARIO.as_data(SCENARIO.sample(800))


def when_sick(history, time, level):
    """Do not start while the marker is low."""
    return np.where((history["V"] < level) & (history["treatment"] == 0), 0, None)


@pytest.mark.parametrize("clock", ["time", "a subject's own"])
def test_a_brief_demand_is_found_for_everybody(clock):
    sample = SCENARIO.sample(3000)

    def begins(frame):
        return 0.66 + 0.2 * frame["L2"] * (clock != "time")

    def pause(history, time):
        return np.where((time >= begins(history)) & (time < begins(history) + 0.02), history["treatment"], None)

    result = cox(cells=8).fit(SCENARIO.as_data(sample), RISK, tt.Strategy(pause))
    lag = sample.filter(like="change_").sub(begins(sample), axis=0)
    assert result.diagnostics["deviations"]["deviated"].max() == ((lag >= 0) & (lag < 0.02)).any(axis=1).sum() > 10
    # Those who did not change are weighted for those who did.
    hazard = result.nuisances._initial.deviation_hazards[0].sum(1).numpy()
    assert hazard[sample["time"] > 1].min() > 0


def test_a_rule_that_reads_a_changed_value_is_refused(data):
    settings = {"level": 0.0}
    strategies = [tt.NaturalCourse(), tt.Strategy(lambda history, time: when_sick(history, time, settings["level"]))]
    result = cox(cells=8).fit(data, tt.Risk(1, causes=1), strategies)
    assert len(cox().target(result.nuisances, tt.Risk(0.5), strategies).summary())
    settings["level"] = 0.5
    with pytest.raises(tt.ConfigError, match="no longer gives the answers"):
        cox().target(result.nuisances, tt.Risk(0.5), strategies)
    with pytest.raises(tt.ConfigError, match="no longer gives the answers"):
        result.curves()


def test_a_partial_has_the_name_and_the_text_of_its_function(data):
    result = cox(cells=8).fit(data, RISK, [tt.Strategy(partial(when_sick, level=level)) for level in (0, 0.5)])
    assert [(one["name"], one["words"]) for one in result.config["strategies"]] == [
        (f"when_sick (level={level})", f"Do not start while the marker is low (level={level}).") for level in (0, 0.5)
    ]


def test_some_of_the_fitted_strategies_can_be_targeted(data):
    strategies = [tt.Always(0), tt.Start(1, within=0.5), tt.NaturalCourse()]
    nuisances = cox(cells=8).fit_nuisances(data, 2, strategies)
    result = cox().target(nuisances, RISK, [strategies[2], strategies[1]])
    found, expected = means(result), means(cox(cells=8).fit(data, RISK, [strategies[2], strategies[1]]))
    assert found["intervention"].tolist() == ["natural course", "start 1 within 0.5"]
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-4)
    assert [one["name"] for one in result.config["strategies"]] == found["intervention"].tolist()
    assert set(result.curves()["intervention"]) == set(found["intervention"])
    assert np.isfinite(result.e_value_benchmarks(["L1"])["without"]).all()


def test_many_thresholds_have_distinct_labels_below_a_plot(data):
    strategies = [tt.Start(1, when=f"V > {level}", within=0.5) for level in (0.15, 0.16)]
    strategies = [tt.Start(1, f"L2 >= 0 and {one.when} and L1 < 10", 0.5) for one in strategies]
    ax = tt.plots.curves(cox(cells=8).fit(data, RISK, strategies), ax=Figure().subplots())
    labels = [text.get_text() for text in ax.texts if text.get_text().startswith("start")]
    assert len(set(labels)) == 2
