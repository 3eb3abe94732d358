"""What the text around each example says that it does. There is a function for each page."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from shorthand import assert_same

import torchtmle as tt


@dataclass
class Done:
    """The variables after each block of Python, and what each command wrote."""

    blocks: list = field(default_factory=list)
    folders: list = field(default_factory=list)

    def fit(self, number):
        return tt.load(self.folders[number] / "result.zip")


def column(result, name):
    return set(result.summary()[name])


def learners(result, outcome):
    table = result.diagnostics["learners"]
    return set(table.loc[table["outcome"] == outcome, "learner"]) - {"super learner"}


def estimates(result, query):
    return result.summary().query(query)["estimate"].to_numpy()


def readme(done):
    result = done.blocks[0].result
    assert column(result, "scale") == {"mean", "difference", "ratio"} and column(result, "time") == {730, 1826}
    table = done.blocks[0].table
    assert set(table["estimator"]) == {"super learner", "Cox"} and table["coverage_mcse"].notna().all()
    assert column(done.fit(0), "cause") == {"death", "transplant"} and column(done.fit(0), "time") == {365, 730}
    assert Path("out/report.html").exists() and len(tt.compare(last=1)) == len(pd.read_csv("out/estimates.csv"))


def guide(done):
    last = done.blocks[-1]
    named = ["age", "sex", "log_bili", "albumin"]
    assert last.result.config["data"]["covariates"] == done.fit(0).config["data"]["covariates"] == named
    risks = "estimand == 'risk' and scale == 'mean'"
    np.testing.assert_allclose(estimates(done.fit(0), risks), estimates(last.result, risks), atol=0.01)
    assert set(last.table["estimator"]) == {"tmle", "aipw", "ipw", "plugin", "unadjusted"}
    assert column(last.reported, "estimand") == {"quantile", "hazard_ratio", "average_hazard", "win"}
    assert "unadjusted hazard ratio" in repr(last.reported)

    assert len(column(last.policies, "intervention")) == 3 and "30% treated" in column(last.policies, "intervention")
    assert column(last.among_treated, "subgroup") == {"arm=drug"} and column(last.in_overlap, "subgroup") == {"overlap"}
    assert column(last.by_age, "subgroup") == {"", "younger", "older"}
    rules = done.fit(1)
    assert column(rules, "estimand") == {"rmst"} and len(column(rules, "intervention")) == 4
    assert len(column(rules, "subgroup")) == 3

    assert learners(last.trial, "treatment") == {"KnownPropensity"} and (last.trial.nuisances.propensity == 0.5).all()
    assert learners(done.fit(2), "treatment") == {"known"}
    chosen = done.fit(3)
    assert learners(chosen, "event 1") == {"proportional", "hal", "neural"}
    assert chosen.config["nuisances"]["libraries"]["event 1"]["hal"]["degree"] == 3

    assert {"bound_sensitivity", "tipping_point", "e_value_benchmarks", "bootstrap"} <= set(last.result.diagnostics)
    assert "liver tests" in Path("report.html").read_text("utf-8") and len(tt.compare(["first look"]))
    pd.testing.assert_frame_equal(last.reopened, last.result.summary(level=0.9))
    assert column(last.retargeted, "estimand") == {"survival"} and column(last.retargeted, "time") == {1000}


def data(done):
    listed = tt.check(done.blocks[0].data).covariates
    assert done.folders[0].name == "checked.yaml" and all(name in done.folders[0].read_text() for name in listed)
    used = done.fit(1).config["data"]
    assert used["covariates"] == listed and used["covariates_named"]


def command_line(done):
    table = done.blocks[0].side_by_side
    assert list(table["run"].unique()) == ["pbc cox", "pbc marginal", "known propensity"]
    assert table["data"].nunique() == 1 and [folder.name for folder in done.folders[:2]] == ["0", "1"]
    np.testing.assert_allclose(pd.read_csv(done.folders[2] / "comparison.csv")["estimate"], table["estimate"])


def histories(done):
    last = done.blocks[-1]
    assert last.per_protocol.config["history"]["deviations"] > 0 == last.as_assigned.config["history"]["deviations"]
    assert last.per_protocol.config["history"]["covariates"] == ["V"]
    pd.testing.assert_frame_equal(last.same_data.counts(), last.data.counts())
    assert_same(done.fit(0), done.fit(1), 1e-6)
    assert "intention_to_treat" in done.fit(0).diagnostics
    about = last.from_landmark.config["data"]
    assert about["delayed_entry"] and about["landmark"] == 0.25
    assert about["subjects"] == (last.registry["time"] > 0.25).sum()


def report(done):
    page = Path("paper/report.html").read_text("utf-8")
    assert all(text in page for text in ("<h1>D-penicillamine in", "Age in years", "Risk of death", "Placebo"))
    listed = [line.split("\t")[0] for line in Path("paper/exhibits.txt").read_text("utf-8").splitlines()]
    assert {"tables/all.html", "methods.txt"} <= set(listed) and all(Path("paper", name).is_file() for name in listed)


def strategies(done):
    last = done.blocks[-1]
    risks = last.result.summary().query("scale == 'mean'").set_index("intervention")["estimate"]
    assert risks.idxmin() == "start 1 within 0.5" and last.result.config["question"]["reference"] == "always 0"
    assert last.at_least.config["strategies"][1]["words"] == "Once treatment has started, keep to it for at least 0.5."
    assert done.fit(0).config["question"]["labels"] == ["always 0", "start 1 when V > 1 within 0.5", "natural course"]


def recurrent(done):
    last = done.blocks[-1]
    assert last.data.causes == ["death", "admission"]
    assert last.data.counts().to_numpy().tolist() == last.same_data.counts().to_numpy().tolist()
    assert set(last.result.summary().query("estimand == 'survival'")["time"]) == {1, 2}
    assert "mean_count" in set(done.fit(0).summary()["estimand"])


def studies(done):
    assert done.folders[0] == done.folders[1] and set(pd.read_csv("table/summary.csv")["replicates"]) == {3}
    assert set(pd.read_csv(done.folders[2] / "comparison.csv")["replicates"]) == {3}
    mine = pd.read_csv(done.folders[3] / "summary.csv")
    assert mine.groupby(["scenario", "estimator", "estimand"]).ngroups == 8
    here, own, stored, drawn, on_slurm = done.blocks
    assert set(own.doses["confounding"]) == {0.5, 2} and (own.doses["truth_mcse"] > 0).all()
    assert stored.again.summary()["estimate"].iloc[0] in stored.replicates["estimate"].to_numpy()
    assert stored.replicates["steps"].min() >= 1 and "toprule" in stored.table
    bias = here.summary.query("scale == 'difference' and time == 2").set_index("estimator")["bias"]
    assert abs(bias["tmle"]) < abs(bias["crude"])
    assert drawn.drawn["treatment"].mean() == pytest.approx(1 / 8, abs=0.05)
    assert not tt.simulation.read_study("like_pbc")["failures"].any()
    np.testing.assert_allclose(on_slurm.summary["bias"], here.summary["bias"])


def extending(done):
    own, alone, network, custom, population, inside, targeted, supplied = done.blocks
    risks = (
        inside.result.summary("all").query("intervention == '1' and scale == 'mean'").set_index("estimator")["estimate"]
    )
    assert float(inside.moved.mean()) == pytest.approx(risks["tmle"] - risks["plugin"], abs=1e-5)
    np.testing.assert_allclose(targeted.newton.summary()["estimate"], inside.result.summary()["estimate"], rtol=0.03)
    for result, name in ((own.result, "Neighbours"), (network.result, "NeuralHazard")):
        events = result.diagnostics["learners"].query("outcome != 'censoring'")
        assert np.isfinite(events.set_index("learner").loc[name, "loss"]).sum() == 2
    assert alone.hal.bases_["coefficient"].abs().sum() == pytest.approx(alone.hal.variation_norm_)
    assert set(custom.result.summary("all").dropna(subset="estimate")["estimator"]) == {"tmle", "aipw", "plugin"}
    assert population.result.summary("all").dropna(subset="estimate")["estimator"].nunique() == 5
    survival = tt.TMLE().target(population.result.nuisances, tt.Survival([365, 1826])).summary("plugin")
    early, late = survival.query("scale == 'ratio'")["estimate"]
    assert population.result.summary("plugin")["estimate"].item() == pytest.approx(late / early)
    risk = 6 / 7 * (1 - np.exp(-1826 / 6000 * 7 / 6))
    plug_in = supplied.result.summary("plugin").query("cause == 1 and scale == 'mean'")
    assert plug_in["estimate"].to_numpy() == pytest.approx(risk)


def missing(done):
    for result in (done.blocks[0].pooled, done.blocks[1].from_mice):
        assert result.config["imputations"] == 3 and (result.summary()["missing_information"] > 0).all()
    assert done.blocks[0].pooled.config["data"]["imputed"] == ["age"]


def course(done):
    first = done.blocks[0]
    assert column(first.result, "estimand") == {"win", "time_in_favour", "survival", "event_free_survival"}
    assert column(first.result, "scale") >= {"ratio", "odds", "wins", "losses"}
    totals = first.states.summary().query("scale == 'mean'").groupby(["intervention", "time"])["estimate"].sum()
    assert len(totals) == 12 and np.allclose(totals, 1)
    wins = "estimand == 'win' and scale == 'ratio'"
    np.testing.assert_allclose(estimates(done.fit(0), wins), estimates(first.result, wins), rtol=0.05)


def effects(done):
    first, last = done.blocks[0], done.blocks[-1]
    assert first.slopes["term"].tolist() == ["(intercept)", "L1", "L5"] and first.slopes["estimate"].iloc[-1] < 0
    assert first.predicted.shape == (5,) and len(first.effects.scores) == 2000
    assert "constant" in set(last.mine.learners["learner"]) and len(last.rule.value) == 2
    assert len(last.tests) == 3 and set(last.tests["scale"]) == {"ratio"}
    assert {"projection", "effect_test", "effect_along"} <= set(done.fit(0).diagnostics)
    assert "Who benefits" in (done.folders[0] / "report.html").read_text(encoding="utf-8")


def tutorial(done):
    last = done.blocks[-1]
    same, by_default = (one.summary().sort_values(["intervention", "time"]) for one in (last.same, last.by_default))
    means, differences = same.query("scale == 'mean'"), same.query("scale == 'difference'")
    np.testing.assert_allclose(means[["estimate", "se"]].T, [last.risk.flatten(), last.se.flatten()], rtol=1e-9)
    np.testing.assert_allclose(differences[["estimate", "se"]].T, [last.difference, last.difference_se], rtol=1e-9)
    np.testing.assert_allclose(last.same.diagnostics["trace"]["criterion"], last.worst, rtol=1e-6)
    assert (abs(by_default["estimate"] - same["estimate"]) < 0.5 * same["se"]).all()
    assert len(last.by_default.diagnostics["trace"]) < 10

    assert ((last.risk - last.truth).abs() < 3 * last.se).all()
    assert abs((last.path[0] - last.truth).diff(dim=0)[0, -1]) > 3 * last.difference_se[-1]
    assert Path("targeting.png").exists() and Path("subjects.png").exists()
