"""`log_run`, from a script or a notebook."""

import os

import pytest
from logged_runs import QUICK, logged
from shorthand import marginal, real

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.learners import KnownPropensity
from torchtmle.simulation import Study
from torchtmle.tracking.address import Address
from torchtmle.tracking.store import opened

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("project")]


@pytest.fixture
def mlflow(project):
    import mlflow

    mlflow.set_tracking_uri(f"sqlite:///{project / 'mlflow.db'}")
    yield mlflow
    mlflow.set_tracking_uri(None)


def test_a_result_is_logged_as_the_command_line_logs_it():
    assert main(["fit", *QUICK, "output_dir=out"]) == 0
    run_id = tt.log_run(tt.load("out/result.zip"), run_name="notebook")
    (command, files), (notebook, own_files) = logged()
    assert (notebook.info.run_id, notebook.info.status) == (run_id, "FINISHED")
    assert notebook.data.metrics == command.data.metrics and own_files == files | {"report.html", "exhibits"}
    assert all(notebook.data.params[key] == command.data.params[key] for key in ("seed", "cross_fit", "data.time"))
    first, second = (rows.iloc[:, 2:].reset_index(drop=True) for _, rows in tt.compare().groupby("run"))
    assert first.equals(second) and "MLFLOW_HTTP_REQUEST_MAX_RETRIES" not in os.environ


def test_no_subjects_own_values_are_logged_unless_asked():
    frame = real("pbc")[:150]
    known = KnownPropensity([0.54321] * len(frame))
    result = marginal(propensity_learner=known, cells=4).fit(tt.SurvivalData(frame, covariates=["age"]), tt.Risk(1826))
    tt.log_run(result, report=False)
    tt.log_run(result, report=False, log_subject_data=True)
    (run, files), (_, more) = logged()
    assert "0.54321" not in str(run.data.params) and more - files == {"result.zip"}


def test_inside_your_own_run_it_logs_there_and_leaves_it_open(mlflow, result, project):
    with opened(Address.of()) as client:
        experiment = client.create_experiment("mine", (project / "artifacts").as_uri())
    with mlflow.start_run(experiment_id=experiment, run_name="analysis") as own:
        mlflow.log_param("seed", 99)
        with pytest.raises(tt.ConfigError, match="in the experiment 'mine'"):
            tt.log_run(result, experiment="other")
        assert tt.log_run(result, report=False) == own.info.run_id == mlflow.active_run().info.run_id
        ((run, files),) = logged(experiment="mine")
        assert (run.info.status, run.info.run_name) == ("RUNNING", "analysis") and "estimates.csv" in files
        assert (run.data.params["seed"], run.data.params["torchtmle.seed"]) == ("99", "0")
        with pytest.raises(tt.ConfigError, match="nested=True"):
            tt.log_run(result)
    assert tt.compare([own.info.run_id])["estimate"][0] == result.summary()["estimate"][0]


def test_a_study_by_its_summary_or_its_folder():
    study = Study(["paper"], [60], {"crude": marginal(cells=4)}, tt.Risk(0.5), replicates=2)
    with pytest.raises(tt.ConfigError, match="no results yet"):
        tt.log_run(study)
    summary = study.run("study", workers=1, progress=False)
    for given in (summary, "study", study):
        assert tt.compare([tt.log_run(given)])["bias"].tolist() == summary["bias"].tolist()
    *_, (parent, files), (child, _) = logged()
    assert {"summary.csv", "summary.png", "failures.csv"} <= files and parent.data.params["seed"] == "0"
    assert child.data.tags["mlflow.parentRunId"] == parent.info.run_id and child.info.run_name == "crude paper n=60"


def test_anything_else_is_refused(result):
    with pytest.raises(tt.ConfigError, match="takes a Result"):
        tt.log_run(result.summary())
