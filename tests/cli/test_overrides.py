"""An override takes effect or is refused, and a path or a name stays the text that was typed."""

import logging
import os
import tempfile
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from torchtmle.cli import check
from torchtmle.cli.arguments import Arguments
from torchtmle.cli.build import build_tmle
from torchtmle.cli.main import main
from torchtmle.learners import SplinePropensity

pytestmark = pytest.mark.usefixtures("in_tmp")
# Hydra takes twice as long to compose the default library.
SMALL = "learners=marginal"
PATHS = ["2024_01_15", "1.10", "1e3", "007", "true", "inf", r"\\server\share\a", "C:\\data\\(old)\\", "Ann's", "a,b"]
PATHS += ["[draft] essai né", "{x}", 'say "hi"', "a=b", "why?", "50%", "~/out"]


def parsed(*arguments):
    given = Arguments(list(arguments))
    (override,) = OverridesParser.create().parse_overrides(given.overrides)
    return given.restored(
        list(override.sweep_iterator(override._convert_value)) if "-m" in arguments else override.value()
    )


@pytest.fixture
def jobs(monkeypatch):
    """Runs `check` through Hydra, and returns its jobs in place of doing them."""

    def composed(*arguments):
        seen = []
        monkeypatch.setattr(check, "run", seen.append)
        assert main(["check", *arguments]) == 0
        return seen

    return composed


@pytest.mark.parametrize("key", ["output_dir", "data.path", "data.visits", "mlflow.experiment"])
def test_a_path_stays_as_typed(key):
    paths = [path for path in PATHS if (key, path) != ("data.visits", "{x}")]
    assert [parsed(f"{key}={path}") for path in paths] == paths


@pytest.mark.parametrize(
    ("override", "value"),
    [
        ("data.decimal=,", ","),
        ("data.delimiter=;", ";"),
        ("data.delimiter= ", " "),
        ("data.date_format=%d %b, %Y", "%d %b, %Y"),
        ("data.time=time [days]", "time [days]"),
        ("data.time='time [days]'", "time [days]"),
        (r"data.path=my\ file\,1.csv", "my file,1.csv"),
        ("data.covariates=[âge, 1.10,1_0,2024,'a, b',Crohn's]", ["âge", "1.10", "1_0", 2024, "a, b", "Crohn's"]),
        ("data.covariates=[]", []),
        ("data.censored=0", 0),
        ("data.reference=≥10 mg", "≥10 mg"),
        ("data.join={path:2024_01.csv,decimal:',',sheet:2}", {"path": "2024_01.csv", "decimal": ",", "sheet": 2}),
        ("interventions=[0,{probability:0.30},{rule:age > 50}]", [0, {"probability": 0.3}, {"rule": "age > 50"}]),
        ("+subgroups.late=stage == '3'", "stage == '3'"),
        ("runs=[12e345,1.10]", ["12e345", "1.10"]),
        ("output_dir=null", None),
        ("level=0.90", 0.9),
        ("mlflow.tracking_uri=https://ann:it's,[odd]@host?t=1", "https://ann:it's,[odd]@host?t=1"),
        (r"mlflow.tracking_uri=https\://ann\:pw@host", "https://ann:pw@host"),
    ],
)
def test_names_and_labels_stay_as_typed(override, value):
    assert parsed(override) == value


def test_a_sweep_is_over_the_texts_that_were_typed():
    assert parsed("-m", "output_dir=1.10,2024_01,Ann's") == ["1.10", "2024_01", "Ann's"]
    assert parsed("-m", "data.covariates=[a,1.10],[b]") == [["a", "1.10"], ["b"]]


@pytest.mark.slow
def test_the_text_survives_a_sweep_and_the_saved_config(jobs, in_tmp, monkeypatch):
    (in_tmp / "Ann's tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(in_tmp / "Ann's tmp"))
    typed = ["data=file", r"data.path=\\server\it's.csv", "data.decimal=,", "data.time=1.10", "output_dir=2024_01_15"]
    (job,) = jobs("-m", SMALL, *typed)
    assert job.folder == Path("2024_01_15/0")
    (in_tmp / "a=b").mkdir()
    (in_tmp / "a=b/saved.yaml").write_text(job.config_text)
    for one in (job, *jobs("--config-dir", "a=b", "--config-name", "saved")):
        assert [one.config["data"][key] for key in ("path", "decimal", "time")] == [r"\\server\it's.csv", ",", "1.10"]


@pytest.mark.slow
@pytest.mark.parametrize("removal", ["~learners.propensity", "learners.propensity=null"])
def test_a_library_is_replaced_by_removing_it_and_adding_to_it(jobs, removal):
    typed = [removal, "+model@learners.propensity.known=known", "learners.propensity.known.probability=0.6"]
    (job,) = jobs(*typed)
    ((name, learner),) = build_tmle(job.config).propensity_learner
    assert (name, learner.probability) == ("known", 0.6) and all(one in job.command_line for one in typed)


@pytest.mark.slow
def test_a_learner_on_standby_is_fitted_even_if_its_key_is_set_to_the_default(jobs):
    default = SplinePropensity().knots
    (job,) = jobs(f"learners.propensity.spline.knots={default}")
    assert "spline" in dict(build_tmle(job.config).propensity_learner)


@pytest.mark.slow
def test_a_group_that_a_file_overrules_is_refused(in_tmp, capsys):
    (in_tmp / "own.yaml").write_text("defaults: [fit, _self_]\nestimand: {kinds: [risk, rmst]}\n")
    assert main(["check", "--config-dir=.", "--config-name=own", SMALL, "estimand=survival"]) == 2
    assert "Write estimand.kinds=[survival]" in capsys.readouterr().err


@pytest.mark.slow
def test_hydras_own_folders_and_interpolations_lead_to_folders_that_last(jobs, in_tmp):
    (job,) = jobs("output_dir=${hydra:runtime.output_dir}", "mlflow.run_name=${hydra:runtime.choices.learners}")
    assert job.folder.parent == in_tmp / "outputs" and job.config["mlflow"]["run_name"] == "super"
    assert jobs(SMALL, "hydra.run.dir=1.10")[0].folder == in_tmp / "1.10"
    swept = jobs("-m", SMALL, "seed=3,4", "output_dir=out", "hydra.sweep.subdir=seed_${seed}")
    assert [job.folder for job in swept] == [Path("out/seed_3"), Path("out/seed_4")]


@pytest.mark.slow
def test_no_secret_reaches_hydras_files_from_a_config_or_an_override(in_tmp, capsys, monkeypatch):
    (in_tmp / "own.yaml").write_text("defaults: [fit, _self_]\nmlflow: {tracking_uri: 'https://ann:hunter2@host'}\n")
    seen = []
    monkeypatch.setattr(check, "run", lambda job: seen.append((job, os.environ["MY_TOKEN"])))
    asked = ["hydra.sweep.dir=out", "hydra.output_subdir=.hydra", "+hydra.job.env_set.MY_TOKEN=hunter3"]
    asked.append("+learners.event.hal.api_key=hunter4")
    assert main(["check", "-m", "--config-dir=.", "--config-name=own", *asked]) == 0
    ((job, token),) = seen
    assert (job.address.uri, token) == ("https://ann:hunter2@host", "hunter3")
    assert job.config["learners"]["event"]["hal"]["api_key"] == "hunter4"
    files = list((in_tmp / "out").rglob("*.yaml"))
    assert {path.name for path in files} == {"multirun.yaml", "config.yaml", "hydra.yaml", "overrides.yaml"}
    texts = [job.config_text, job.command_line, *capsys.readouterr(), *(path.read_text() for path in files)]
    assert not any("hunter" in text for text in texts)


@pytest.mark.slow
def test_an_unexpected_error_keeps_its_trace_and_loses_its_secret(monkeypatch):
    def fail(job):
        raise KeyError(job.config["mlflow"]["tracking_uri"].split(":")[2].split("@")[0])

    monkeypatch.setattr(check, "run", fail)
    with pytest.raises(RuntimeError, match=r"(?s)in fail.*KeyError: '\*\*\*'") as raised:
        main(["check", SMALL, "mlflow.tracking_uri=https://ann:hunter2@host"])
    assert raised.value.__suppress_context__


@pytest.mark.slow
def test_an_idle_key_that_no_number_depends_on_is_only_warned_of(in_tmp, capsys):
    quick = ["learners=marginal", "cells=4", "sensitivity=false", "mlflow.enabled=false"]
    assert main(["fit", *quick, "report=false", "title=Unused"]) == 0
    assert "title has no effect here" in capsys.readouterr().err


def test_hydras_flags_and_a_sweep_that_a_config_sets(capsys, monkeypatch, caplog):
    # Hydra prints --info through the root logger, which it sets up for the rest of the process.
    monkeypatch.setattr(logging.root, "handlers", [])
    caplog.set_level(logging.root.level)
    assert main(["fit", SMALL, "--info"]) == 0 and main(["fit", SMALL, "seed=1", "--info", "searchpath"]) == 0
    assert "Config search path" in capsys.readouterr().out
    Path("mine.yaml").write_text("defaults: [fit, _self_]\nhydra: {mode: MULTIRUN}\n")
    typed = ["--config-dir", ".", SMALL, "data=file", "data.path=a.csv,b.csv"]
    assert Arguments([*typed, "--config-name", "mine"]).overrides[-1] == "data.path=a.csv,b.csv"
    assert Arguments(typed).overrides[-1] == "data.path='a.csv,b.csv'"
