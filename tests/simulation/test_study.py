"""Studies: their measures, their failures, and resuming them."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from shorthand import cox, marginal, row, wait_until

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.simulation import Method, Study, read_study

pytestmark = pytest.mark.usefixtures("rough_truth")


def small(replicates=6, **changes):
    estimators = {"cox": cox(cells=16), "crude": Method(marginal(), "unadjusted")}
    return Study(
        **{"scenarios": ["paper"], "sizes": [150], "estimators": estimators, "replicates": replicates} | changes
    )


def run(study, folder, **options):
    return study.run(folder, **{"workers": 1, "progress": False} | options).drop(columns="seconds")


@pytest.mark.slow
def test_the_measures_equal_a_plain_computation(tmp_path):
    seen = {"cox": [], "crude": []}

    def recorded(name, tmle):
        def estimate(data, estimands, seed):
            table = tmle.fit(data, estimands).summary()
            seen[name].append(row(table, scale="difference"))
            return table

        return estimate

    summary = run(
        small(20, estimators={"cox": recorded("cox", cox(cells=8)), "crude": recorded("crude", marginal(cells=8))}),
        tmp_path,
    )
    found, own = row(summary, estimator="cox", scale="difference"), pd.DataFrame(seen["cox"])
    error, theirs = (pd.DataFrame(seen[name])["estimate"].to_numpy() - found["truth"] for name in seen)
    expected = {
        "bias": error.mean(),
        "bias_mcse": stats.sem(error),
        "sd": error.std(ddof=1),
        "mean_se": own["se"].mean(),
        "rmse": np.mean(error**2) ** 0.5,
        "relative_mse": np.mean(error**2) / np.mean(theirs**2),
        "paired_bias": np.mean(error - theirs),
        "coverage": ((own["lower"] <= found["truth"]) & (found["truth"] <= own["upper"])).mean(),
        "power": (own["p_value"] < 0.05).mean(),
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected)


def sometimes_fails(data, estimands, seed):
    if seed % 2:
        raise ArithmeticError("odd seed")
    return marginal().fit(data, estimands).summary()


@pytest.mark.slow
def test_failures_are_counted_and_listed(tmp_path):
    with pytest.warns(tt.TorchTMLEWarning, match="odd seed"):
        summary = run(small(8, estimators={"flaky": sometimes_fails, "steady": marginal()}), tmp_path)
    listed = pd.read_csv(tmp_path / "failures.csv")
    assert 0 < len(listed) < 8 and set(listed["error"]) == {"ArithmeticError: odd seed"}
    assert summary.groupby("estimator")["failures"].first().to_dict() == {"flaky": len(listed), "steady": 0}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder and the table of a study of three replicates."""
    folder = tmp_path_factory.mktemp("finished")
    return folder, run(small(3), folder)


@pytest.mark.slow
def test_more_replicates_extend_a_study(tmp_path, finished):
    run(small(1), tmp_path)
    (first,) = tmp_path.glob("replicates/*/*.json")
    written = first.stat().st_mtime_ns
    pd.testing.assert_frame_equal(run(small(3), tmp_path), finished[1], check_exact=True)
    assert first.stat().st_mtime_ns == written


@pytest.mark.slow
def test_a_lost_worker_that_an_earlier_release_stored_as_a_failure_is_run_again(tmp_path, finished):
    shutil.copytree(finished[0], tmp_path, dirs_exist_ok=True)
    path = next(tmp_path.glob("replicates/*/000001.json"))
    lost = {"error": "KilledWorker: Attempted to run task on 4 different workers", "rows": [], "seconds": 0.0}
    path.write_text(json.dumps(json.loads(path.read_text()) | {"estimators": {"cox": lost, "crude": lost}}))
    assert set(read_study(tmp_path)["failures"]) == {0}
    pd.testing.assert_frame_equal(run(small(3), tmp_path), finished[1], check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed"),
        ({"estimators": {"cox": cox(cells=17), "crude": Method(marginal(), "unadjusted")}}, "cox.tmle.cells"),
        ({"estimands": tt.Risk(1.0)}, "estimands"),
        ({"scenarios": ["paper_code"]}, "scenarios"),
    ],
)
def test_changed_settings_are_not_mixed_with_old_results(finished, change, named):
    with pytest.raises(tt.ConfigError, match=f"other settings .*{named}"):
        run(small(3, **change), finished[0])


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_table(tmp_path, monkeypatch, rough_truth):
    # The killed process finds the true values as usual, so this one must.
    monkeypatch.setattr("torchtmle.simulation.scenario._SOBOL_POINTS", rough_truth)

    def command(folder):
        options = [
            "replicates=8",
            "scenarios=[paper]",
            "sizes=[150]",
            "workers=1",
            "mlflow.enabled=false",
            f"output_dir={tmp_path / folder}",
        ]
        return ["study", *options]

    process = subprocess.Popen([sys.executable, "-m", "torchtmle", *command("killed")], stderr=subprocess.DEVNULL)
    wait_until(lambda: len(list(tmp_path.glob("killed/replicates/*/*.json"))) >= 2)
    process.kill()
    process.wait()
    assert 2 <= read_study(tmp_path / "killed")["replicates"][0] < 8
    assert main(command("killed")) == main(command("whole")) == 0
    killed, whole = (
        pd.read_csv(tmp_path / name / "summary.csv").drop(columns="seconds") for name in ("killed", "whole")
    )
    pd.testing.assert_frame_equal(killed, whole, check_exact=True)


def test_a_folder_is_read_with_the_baseline_of_its_latest_run(tmp_path):
    for baseline in ("cox", None):
        summary = run(small(2, baseline=baseline), tmp_path)
        pd.testing.assert_frame_equal(read_study(tmp_path).drop(columns="seconds"), summary)
