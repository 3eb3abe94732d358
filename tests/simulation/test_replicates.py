"""Replicates as data: reading and replaying them, their problems, the user's own rows, and a paper's output."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from shorthand import cox, marginal, row, rows
from simulators import doses

import torchtmle as tt
from torchtmle.learners import MarginalHazard
from torchtmle.simulation import Method, Scenario, Study, get_scenario, read_replicates, study_table

pytestmark = pytest.mark.usefixtures("rough_truth")
FITS = []


def run(folder, estimators, replicates=2, keep=None, **options):
    study = Study(["paper"], [150], estimators, tt.Risk(1.0, causes=1), replicates, keep=keep)
    return study, study.run(folder, **{"workers": 1, "progress": False} | options)


class Noisy(MarginalHazard):
    def fit(self, sample):
        FITS.append(len(sample))
        self.noise_ = 1 + torch.rand(()) + np.random.rand()  # noqa: NPY002
        return super().fit(sample)

    def predict(self, features):
        return super().predict(features) * self.noise_


class Broken(MarginalHazard):
    def fit(self, sample):
        raise ZeroDivisionError("my mistake")


class Slow(MarginalHazard):
    def fit(self, sample):
        warnings.warn("my optimiser did not converge", stacklevel=1)
        warnings.warn("my own doubt", stacklevel=1)
        return super().fit(sample)


def test_a_replicate_is_replayed_from_its_number_or_its_seed(tmp_path):
    tmle = marginal(event_learner=Noisy())
    study, summary = run(tmp_path, {"noisy": tmle}, keep=lambda result: {"cells": result.config["cells"], "se": 1})
    table = read_replicates(tmp_path)
    assert (table["estimate"] - table["truth"]).groupby(table["scale"]).mean()["difference"] == pytest.approx(
        row(summary, scale="difference")["bias"]
    )
    stored, result = rows(table, replicate=1), study.replay("paper", 150, 1, "noisy")
    seed, scenario = stored["seed"].iloc[0], get_scenario("paper")
    again = tmle.set_params(seed=seed).fit(scenario.as_data(scenario.sample(150, seed)), tt.Risk(1.0, causes=1))
    for one in (result, again):
        pd.testing.assert_frame_equal(
            stored[list(one.summary())].iloc[:, 1:].reset_index(drop=True),
            one.summary().iloc[:, 1:],
            check_dtype=False,
            atol=1e-9,
        )
    assert set(table["cells"]) == {result.config["cells"]} and set(table["kept_se"]) == {1}


def test_reports_of_one_tmle_share_a_fit(tmp_path):
    tmle = marginal(event_learner=Noisy())
    FITS.clear()
    run(tmp_path / "alone", {"aipw": Method(tmle, "aipw")})
    alone = len(FITS)
    _, summary = run(tmp_path / "all", {"all": Method(tmle, ["tmle", "aipw"]), "ipw": Method(tmle, "ipw")})
    assert len(FITS) == 2 * alone and list(summary["estimator"].unique()) == ["all: tmle", "all: aipw", "ipw"]
    shared = rows(read_replicates(tmp_path / "all"), estimator="all: aipw")
    np.testing.assert_array_equal(shared["estimate"], read_replicates(tmp_path / "alone")["estimate"])


def test_learners_failures_warnings_and_unconverged_fits_are_counted(tmp_path):
    estimators = {
        "broken": marginal(event_learner=[MarginalHazard(), Broken()]),
        "slow": marginal(event_learner=Slow()),
        "stopped": cox(targeting=tt.OneStep(max_steps=1, tolerance=1e-9), cells=8),
        "clean": marginal(),
    }
    with pytest.warns(tt.TorchTMLEWarning, match="In 2 fits .*my mistake"):
        _, summary = run(tmp_path, estimators)
    counts = summary.groupby("estimator")[["failures", "learner_failures", "warnings", "unconverged"]].first()
    expected = {"broken": [0, 2, 0, 0], "clean": [0, 0, 0, 0], "slow": [0, 0, 2, 2], "stopped": [0, 0, 0, 2]}
    assert counts.T.to_dict("list") == expected
    trace = rows(pd.read_csv(tmp_path / "problems.csv"), estimator="broken")["traceback"].iloc[0]
    assert "test_replicates.py" in trace and 'raise ZeroDivisionError("my mistake")' in trace
    with pytest.raises(tt.FitError, match="my mistake"):
        run(tmp_path / "strict", estimators, errors="raise")


def own(**changes):
    def estimator(data, estimands, seed):
        labels = {"estimand": "risk", "cause": 1, "time": 1, "intervention": 1, "reference": None, "scale": "mean"}
        return pd.DataFrame(labels | {"estimate": [0.5], "se": 0.25} | changes)

    return estimator


def test_labels_are_matched_and_limits_are_walds(tmp_path):
    _, summary = run(tmp_path, {"text": own(cause="1"), "float": own(intervention=1.0)})
    assert set(rows(summary, intervention="1", scale="mean")["coverage"]) == {1}
    np.testing.assert_allclose(read_replicates(tmp_path)["upper"], 0.5 + 1.959964 / 4, atol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (own(cause="death"), r"cause='death'.* expected labels .*cause in \[1\]"),
        (own(estimate=[0.5, 0.6]), "2 rows for the target"),
        (own(estimate=["high"]), "must hold numbers"),
        (lambda data: None, r"function of \(data, estimands, seed\)"),
    ],
)
def test_an_estimator_that_does_not_fit_stops_the_study(estimator, message, tmp_path):
    with pytest.raises(tt.ConfigError, match=message):
        run(tmp_path, {"mine": estimator})


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    scenarios = [Scenario.from_function(f"c_{x}", doses, [1.0], draws=2000, confounding=x) for x in (0, 2)]
    study = Study(scenarios, [150, 300], {"a&b": Method(marginal(), ["tmle", "ipw"])}, tt.Risk(causes=1), 3)
    chosen = "scale == 'difference' and intervention == 'low'"
    return study.run(folder, workers=1, progress=False).query(chosen), read_replicates(folder).query(chosen)


def test_a_measure_is_drawn_against_the_size_or_a_parameter(swept):
    summary, _ = swept
    ax = tt.plots.study(summary, "bias", x="confounding", ax=Figure().add_subplot())
    names = [" ".join(text.get_text().split()) for text in ax.get_legend().get_texts()]
    assert names[0] == "a&b: tmle, n = 150" and len(names) == 4
    assert (
        ax.lines[0].get_xydata().tolist()
        == rows(summary, estimator="a&b: tmle", n=150)[["confounding", "bias"]].to_numpy().tolist()
    )
    assert list(tt.plots.study(summary, "seconds", x="n", ax=Figure().add_subplot()).lines[0].get_xdata()) == [150, 300]


def test_a_zip_plot_has_the_misses_on_top():
    error = np.array([0.5, -3, 0.1, 2.5])
    table = pd.DataFrame({"estimator": "one", "replicate": range(4), "truth": 1.0, "estimate": 1 + error})
    ax = tt.plots.zip(table.assign(lower=error - 1, upper=error + 3), ax=Figure().add_subplot())
    centres = [segment[:, 0].mean() for segment in ax.collections[0].get_segments()]
    assert centres == pytest.approx([0.1, 0.5, 2.5, -3]) and "50.0% cover" in ax.get_xticklabels()[0].get_text()


def test_zips_stand_side_by_side(swept):
    assert len(tt.plots.zip(swept[1], ax=Figure().add_subplot()).get_xticks()) == 8


def test_a_papers_table_has_monte_carlo_errors(swept):
    summary, first = swept[0], swept[0].iloc[0]
    markdown = study_table(summary, measures=["bias"], digits=3).splitlines()
    assert markdown[0] == "| confounding | n | estimator | Bias |" and len(markdown) == 10
    assert markdown[2] == f"| 0 | 150 | a&b: tmle | {first['bias']:.3f} ({first['bias_mcse']:.3f}) |"
    latex = study_table(summary, format="latex")
    assert latex.startswith(r"\begin{tabular}{lllrrrrr}") and r"& a\&b: tmle &" in latex
