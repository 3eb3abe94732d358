"""The command line and its config, without MLflow."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from shorthand import DATA, assert_same, cox, real

import torchtmle as tt
from torchtmle.cli import build
from torchtmle.cli.data import build_data
from torchtmle.cli.keys import CONFIG_DIR, shipped
from torchtmle.cli.main import main
from torchtmle.cli.study import build_study
from torchtmle.compat.configs import warn_of_changed_ensemble
from torchtmle.nuisances.library import default_learners
from torchtmle.simulation.store import Replicate
from torchtmle.storage.describe import describe

QUICK = ["learners=cox", "report=false", "sensitivity=false", "mlflow.enabled=false"]
CRUDE = ["learners=marginal", "cross_fit=false", "cells=4"]
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_tmp")]


def fit(*arguments):
    assert main(["fit", *QUICK, "output_dir=out", *arguments]) == 0
    return tt.load("out/result.zip")


class Fitted(Exception):
    """Carries a command's result out of it."""


@pytest.fixture
def estimated(monkeypatch):
    """Runs `fit` as far as its result, and writes no files."""

    def leave(job, result, folder):
        raise Fitted(result)

    def run(*arguments):
        with pytest.raises(Fitted) as raised:
            main(["fit", *QUICK, *arguments])
        return raised.value.args[0]

    monkeypatch.setattr("torchtmle.cli.fit._write_estimates", leave)
    return run


def options(group):
    return sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml"))


def composed(name, *overrides):
    with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        return OmegaConf.to_container(compose(name, list(overrides)))


def test_the_default_run_is_the_default_estimator_on_pbc(in_tmp, capsys):
    assert main(["fit", "mlflow.enabled=false"]) == 0
    (folder,) = (in_tmp / "outputs").iterdir()
    expected = tt.TMLE().fit(tt.SurvivalData(real("pbc")), tt.Risk([730, 1826, 2922])).summary("all")
    written = pd.read_csv(folder / "estimates.csv")
    assert list(written.columns) == list(expected.columns)
    np.testing.assert_allclose(written[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-9)
    shown = capsys.readouterr()
    assert f"{expected['estimate'][0]:.3f}" in shown.out and "super learner" in shown.out and shown.err == ""
    assert {"report.html", "config.yaml", "bound_sensitivity.csv", "hal_bases.csv"} <= {
        p.name for p in folder.rglob("*")
    }


def test_an_analysts_file(in_tmp):
    frame = real("pbc").rename(columns={"time": "Days", "event": "Status", "treatment": "Arm"})
    frame = frame.assign(Status=frame["Status"].map({0: "alive", 1: "décès", 2: "graft"}), Set="A")
    text = pd.concat([frame, frame.head().assign(Set="B")]).to_csv(sep=";", decimal=",", index=False)
    (in_tmp / "essai né (1).csv").write_text(f"My trial\n\n{text}", encoding="utf-16")
    columns = ["data.time=days", "data.event=status", "data.treatment=arm", "data.censored=alive", "+data.where.set=A"]
    result = fit("data=file", "data.path=essai né (1).csv", *columns, "estimand.times=[730]", "folds=2", "cells=6")
    expected = cox(folds=2, cells=6).fit(tt.SurvivalData(real("pbc")), tt.Risk(730))
    np.testing.assert_allclose(result.summary()["estimate"], expected.summary()["estimate"])
    assert any("312 of 317 rows" in note for note in result.notes)


def test_the_written_config_repeats_the_run(in_tmp):
    fit("seed=3", "folds=2", "cells=6", "estimand=rmst", "interventions=[0,{rule:'age>50'}]")
    assert main(["fit", "--config-dir", "out", "--config-name", "config", "output_dir=again"]) == 0
    assert (in_tmp / "again/estimates.csv").read_text() == (in_tmp / "out/estimates.csv").read_text()


def test_each_key_takes_effect(estimated):
    small = ["data=registry", "data.n=300", "cells=6", "folds=2"]
    base = estimated(*small).summary()
    assert estimated(*small).summary().equals(base)
    changes = [
        *("cross_fit=false", "folds=3", "seed=1", "bound=0.4", "cells=8", "targeting=iterative", "targeting.step=0.01"),
        *("estimand=survival", "estimand.causes=[2]", "estimand.points=3", "estimand.kinds=[risk,time_lost]"),
        *("reference=1", "among=1", "subgroups=L5", "subgroups={low:'L1<0'}", "interventions=[0,{probability:0.3}]"),
        *("data.seed=1", "data.covariates=[L1]", "data.reference=1", "data.censored=2", "data.weights=L6"),
        *("data.folds=L6", "data.clusters=L6", "learners.event.proportional.ridge=50"),
        "+model@learners.by_cause.2.hal=hal",
        "+learners.propensity.forest={_target_:sklearn.ensemble.RandomForestClassifier,min_samples_leaf:30,n_estimators:5}",
    ]
    for change in changes:
        assert not estimated(*small, change).summary().equals(base), change


def test_output_keys(in_tmp):
    fit(*CRUDE, "level=0.5", "save_nuisances=true")
    np.testing.assert_allclose(
        pd.read_csv("out/estimates.csv")["upper"], tt.load("out/result.zip").summary("all", 0.5)["upper"]
    )
    assert isinstance(tt.load("out/nuisances.zip"), tt.Nuisances)
    before = (in_tmp / "out/estimates.csv").read_text()
    assert main(["fit", *QUICK, "output_dir=out"]) == 2 and (in_tmp / "out/estimates.csv").read_text() == before
    fit(*CRUDE, "overwrite=true")
    assert (in_tmp / "out/estimates.csv").read_text() != before and not (in_tmp / "out/nuisances.zip").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fti", "Did you mean 'fit'"),
        ("fit crossfit=false", "Did you mean 'cross_fit'"),
        ("fit times=[1]", "Did you mean 'estimand.times'"),
        ("fit +sede=1", "Did you mean 'seed'"),
        ("fit learners=hall", "Did you mean 'hal'"),
        ("fit learners.event.hal.degre=3", "'learners.event.hal.degree'"),
        ("fit +learners.event.hal.degre=3", "Did you mean 'degree'"),
        ("fit +data.weight=age", "Did you mean 'weights'"),
        ("fit data.treatment=treatmnt", "Did you mean 'treatment'"),
        ("fit data=file", "Give a value for data.path"),
        ("fit data=file data.path=absent.csv", "absent.csv"),
        ("fit estimand.times=[9999]", "latest supported time"),
        ("fit estimand.times=[1,", "Cannot read the argument"),
        ("fit estimand.times=soon", "times must be"),
        ("fit folds=one", "folds must be"),
        ("fit cross_fit=no", "true or false"),
        ("fit learners.event.hal._target_=no.such", "cannot be imported"),
        ("fit ~learners.propensity", "leaves no learner"),
        ("fit learners.event.hal.degree=3 ~learners.event.hal", "~learners.event.hal removes it"),
        ("fit +model@learners.event.mine=hal ~learners.event.mine", "has no effect"),
        ("fit estimand=rmst estimand.causes=1", "does not apply to rmst"),
        ("fit +model@learners.entry.hal=hal", "no delayed entry"),
        ("fit hydra.sweep.dir=out", "no effect without -m"),
        ("fit data.strategy=initial", "table of intervals"),
        ("fit data=switching data.n=50 data.covariates=[L1]", "data.covariates cannot be given"),
        ("fit data=file data.path=https://ann:hunter2@host/a.csv", "***"),
        ("fit mlflow.tracking_ur=https://ann:hunter2@host", "Did you mean 'mlflow.tracking_uri'"),
        ("fit seed=[https://ann:hunter2@host", "seed=[https://***@host"),
        ("study scenarios=[registy]", "Did you mean 'registry'"),
        ("study +estimators.cox_tmle.crossfit=false", "Did you mean 'cross_fit'"),
        ("study replicates=0", "replicates must be"),
        ("compare", "no MLflow store"),
    ],
)
def test_a_mistake_gives_one_short_message(arguments, message, capsys, in_tmp):
    command, *typed = arguments.split()
    # Hydra takes twice as long to compose the default library.
    library = ["learners=marginal"] if command == "fit" and "learners" not in arguments else []
    assert main([command, *library, *typed, "mlflow.enabled=false"]) == 2
    error = capsys.readouterr().err.strip().splitlines()
    assert len(error) == 1 and error[0].startswith("Error: ") and message in error[0]
    assert "hunter2" not in error[0]
    assert not list(in_tmp.glob("outputs/*"))


def test_your_own_config_folder_and_modules(in_tmp):
    (in_tmp / "my_scenarios.py").write_text(
        "from torchtmle.simulation import get_scenario\nmine = get_scenario('paper_code')\n"
    )
    (in_tmp / "mine/experiment").mkdir(parents=True)
    (in_tmp / "mine/experiment/own.yaml").write_text(
        "# @package _global_\nscenarios: ['my_scenarios:mine']\nsizes: [100]\nreplicates: 2\n"
        "estimators: {oracle: {known: [event, censoring, propensity]}}\n"
    )
    assert (
        main(["study", "--config-dir=mine", "experiment=own", "workers=1", "mlflow.enabled=false", "output_dir=s"]) == 0
    )
    assert pd.read_csv("s/summary.csv")["truth"][0] == pytest.approx(0.30603, abs=1e-4)


@pytest.mark.parametrize("experiment", options("experiment"))
def test_every_experiment_composes_and_its_estimators_run(experiment):
    config = composed("study", f"experiment={experiment}")
    small = {name: entry | {"cells": 6, "folds": 2} for name, entry in config["estimators"].items()}
    study = build_study(config | {"estimators": small})
    outcome = study._replicate(study._estimators, Replicate(next(iter(study._scenarios)), 200, 0))
    assert small and {name: one["error"] for name, one in outcome["estimators"].items()} == dict.fromkeys(small, "")


# The default run fits the library `super`.
@pytest.mark.parametrize("option", sorted(set(options("learners")) - {"super"}))
def test_every_library_fits(option, estimated):
    small = ["data.covariates=[age,sex]", "cells=6", "folds=2", "estimand.times=[1826]"]
    assert estimated(f"learners={option}", *small).converged


@pytest.mark.parametrize("option", sorted(set(options("data")) - {"file", "scenario"}))
def test_every_data_option_loads(option):
    section = composed("fit", f"data={option}", "~learners", "~targeting")["data"]
    source = build_data(section | ({"n": 312} if "n" in section else {}))
    assert source.name == option and len(source.data) >= 312


@pytest.mark.parametrize("path", sorted(CONFIG_DIR.glob("[mt]*/*.yaml")), ids=lambda p: p.stem)
def test_config_files_list_every_argument_at_its_default(path):
    settings = yaml.safe_load(path.read_text())
    parameters = inspect.signature(build.imported(settings.pop("_target_"))).parameters
    assert settings == {
        name: list(p.default) if isinstance(p.default, tuple) else p.default for name, p in parameters.items()
    }


def learners_of(*overrides):
    tmle = build.build_tmle(composed("fit", *overrides))
    return [dict(library) for library in (tmle.event_learner, tmle.censoring_learner, tmle.propensity_learner)]


def test_overrides_that_name_an_entry_on_standby_keep_working():
    assert [list(library) for library in learners_of()] == [
        ["proportional", "hal", "neural", "additive"],
        ["proportional", "hal", "neural"],
        ["mean", "logistic", "xgboost", "additive", "neural"],
    ]
    assert [list(library) for library in learners_of("ensemble=undersmoothed")] == [
        ["proportional", "hal", "boosted", "additive"],
        ["proportional", "hal", "boosted"],
        ["mean", "logistic", "xgboost", "additive"],
    ]
    event, censoring, propensity = learners_of(
        "~learners.event.marginal",
        "learners.event.neural.hidden=[8]",
        "learners.event.boosted.max_depth=3",
        "learners.censoring.neural=null",
        "learners.censoring.marginal.standby=false",
        "learners.propensity.spline.knots=5",
    )
    assert (event["boosted"].max_depth, event["boosted"].controls) == (3, 4)
    assert event["neural"].hidden == [8] and propensity["spline"].knots == 5
    assert "marginal" in censoring and "marginal" not in event and "neural" not in censoring


def test_a_config_that_the_earlier_release_saved_runs_and_can_give_its_numbers():
    saved = DATA / "version_1" / "fit"
    as_then = ["+targeting.fluctuation=covariate", "+variance=empirical"]
    assert main(["fit", "--config-dir", str(saved), "--config-name", "config", "output_dir=out", *as_then]) == 0
    now, then = (pd.read_csv(folder / "estimates.csv").loc[:, "estimate":"p_value"] for folder in (Path("out"), saved))
    np.testing.assert_allclose(now, then, atol=1e-9)


@pytest.mark.parametrize("ensemble", ["convex", "discrete", "undersmoothed"])
def test_the_configs_default_libraries_are_those_of_the_class(ensemble):
    configured = [describe(list(library.values())) for library in learners_of(f"ensemble={ensemble}")]
    assert configured == describe(list(default_learners(ensemble).values()))


@pytest.mark.slow
@pytest.mark.parametrize("saved_config", [True, False])
def test_one_option_gives_the_numbers_of_format_2(saved_config):
    saved = DATA / "version_2" / "fit"
    asked = ["cells=8", "estimand.times=[1826]", "mlflow.enabled=false", "report=false", "sensitivity=false"]
    asked = ["--config-dir", str(saved), "--config-name", "config"] if saved_config else asked
    assert main(["fit", *asked, "output_dir=out", "ensemble=undersmoothed"]) == 0
    now, then = (pd.read_csv(folder / "estimates.csv").loc[:, "estimate":"p_value"] for folder in (Path("out"), saved))
    # HAL's solver stops anywhere within its tolerance, which moves a ratio in its fifth digit.
    np.testing.assert_allclose(now, then, rtol=5e-5, atol=1e-5)


def test_a_saved_config_whose_ensemble_has_changed_is_told_the_option():
    saved = yaml.safe_load((DATA / "version_2/fit/config.yaml").read_text())
    with pytest.warns(tt.TorchTMLEWarning, match="add ensemble=undersmoothed"):
        warn_of_changed_ensemble(saved, shipped("model/neural"))
    warn_of_changed_ensemble(saved | {"ensemble": "undersmoothed"}, shipped("model/neural"))
    warn_of_changed_ensemble(composed("fit"), shipped("model/neural"))


def test_the_overlap_population_repeats_and_strata_from_the_config():
    result = fit("among=overlap", "repeats=2", "data.strata=sex", "cells=8", "folds=2", "estimand.times=[1826]")
    data = tt.SurvivalData(real("pbc"), strata="sex")
    assert_same(result, cox(repeats=2, cells=8, folds=2).fit(data, tt.Risk(1826), among=tt.Overlap()))


@pytest.mark.parametrize(
    ("arguments", "in_report", "checks"),
    [
        (["estimand=quantile", "estimand.probability=0.25", "subgroups=sex"], "at probability 0.25", []),
        (["estimand=hazard_ratio", "among=overlap"], "The hazard ratio of treatment 1 vs", []),
        (
            ["estimand.kinds=[risk]", "tipping_point=true", "benchmarks=[age]", "bootstrap=2"],
            "the conclusion",
            ["tipping_point", "e_value_benchmarks", "bootstrap"],
        ),
    ],
)
def test_summaries_and_checks_reach_the_report(arguments, in_report, checks):
    small = ["data.covariates=[age,sex]", "cells=6", "folds=2"]
    result = fit(*arguments, *small, "report=true", "estimand.times=[1826]", "estimand.causes=1")
    assert in_report in Path("out/report.html").read_text(encoding="utf-8")
    for name in checks:
        assert len(pd.read_csv(f"out/diagnostics/{name}.csv")) == len(result.diagnostics[name])


def test_a_study_of_comparisons_from_the_config():
    asked = ["estimand.kinds=[hazard_ratio,win]", "estimand.priority=[1]", "scenarios=[paper]", "sizes=[100]"]
    assert main(["study", *asked, "replicates=2", "workers=1", "mlflow.enabled=false", "output_dir=out"]) == 0
    summary = pd.read_csv("out/summary.csv")
    assert summary["scale"].tolist()[:4] == ["ratio", "ratio", "difference", "odds"] and summary["bias"].notna().all()


def test_the_tests_of_interaction_are_printed_with_the_subgroups(in_tmp, capsys):
    assert main(["fit", "learners=marginal", "subgroups=sex", "report=false", "mlflow.enabled=false"]) == 0
    assert "\nsex  " in capsys.readouterr().out.partition("Tests of interaction")[2]
