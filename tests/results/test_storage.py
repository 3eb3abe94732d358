"""Results, nuisances and studies on disk. data/version_1 holds what release 0.1.0 stored: never regenerate it."""

import json
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from shorthand import DATA, assert_same, assert_targeted_alike, cox, real

import torchtmle as tt
from torchtmle.reporting.methods import sentences
from torchtmle.simulation import Method, Study, read_study
from torchtmle.storage.atomic import atomic_file, write_csv

STORED = DATA / "version_1"
RISK = tt.Risk([730, 1826])


@pytest.fixture(scope="module")
def result():
    frame = real("pbc").assign(
        w=lambda f: 1 + f.index % 3, c=lambda f: f.index // 2, age=lambda f: f["age"].mask(f.index < 5)
    )
    frame["event"] = frame["event"].map({0: 0, 1: "death", 2: 2})
    data = tt.SurvivalData(frame, weights="w", clusters="c")
    return cox(event_learner=tt.learners.PoissonHAL()).fit(data, [RISK, tt.RMST(1826)], subgroups="sex")


@pytest.mark.slow
def test_a_saved_result_opens_whole_and_gives_new_inference(result, tmp_path):
    result.bound_sensitivity([0.1])
    result.save(tmp_path / "result.zip")
    loaded = tt.load(tmp_path / "result.zip")
    assert (loaded.notes, loaded.config, repr(loaded)) == (result.notes, result.config, repr(result))
    assert list(loaded.diagnostics) == list(result.diagnostics)
    for name, table in result.diagnostics.items():
        pd.testing.assert_frame_equal(loaded.diagnostics[name], table.reset_index(drop=True))
    for ask in (lambda r: r.summary("all", 0.8, reference=1), lambda r: r.contrast(lambda a, b: a * b, "product")):
        pd.testing.assert_frame_equal(ask(loaded), ask(result))
    with zipfile.ZipFile(tmp_path / "result.zip") as archive:
        assert all(name == "manifest.json" or name.endswith(".npy") for name in archive.namelist())


@pytest.mark.slow
def test_saved_nuisances_are_retargeted_in_another_process(result, tmp_path):
    result.nuisances.save(tmp_path / "nuisances.zip")
    script = "tt.TMLE().target(tt.load('nuisances.zip'), tt.RMST(1000), subgroups='sex').save('out.zip')"
    subprocess.run([sys.executable, "-c", f"import torchtmle as tt; {script}"], cwd=tmp_path, check=True)
    assert_same(tt.load(tmp_path / "out.zip"), tt.TMLE().target(result.nuisances, tt.RMST(1000), subgroups="sex"))


def test_a_result_of_format_version_1():
    loaded, expected = tt.load(STORED / "result.zip"), pd.read_csv(STORED / "estimates.csv")
    numbers = ["estimate", "se", "lower", "upper", "p_value"]
    np.testing.assert_allclose(loaded.summary("all")[numbers], expected[numbers], rtol=1e-9, atol=1e-12)
    assert loaded.summary("all")["flag"].tolist() == expected["flag"].fillna("").tolist()
    assert loaded.config["data"]["subjects"] == len(loaded.influence()) == 60 and "learners" in loaded.diagnostics


def test_nuisances_of_format_version_1():
    as_then = tt.TMLE(targeting=tt.OneStep(fluctuation="covariate"), variance="empirical")
    assert_same(as_then.target(tt.load(STORED / "nuisances.zip"), tt.Risk(1826)), tt.load(STORED / "result.zip"))


def test_a_study_of_format_version_1_opens_and_extends(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    np.testing.assert_allclose(read_study(folder)["bias"], pd.read_csv(folder / "summary.csv")["bias"])
    study = Study(["paper"], [100], {"oracle": Method(known=["event", "censoring", "propensity"])}, replicates=3)
    with pytest.warns(tt.TorchTMLEWarning, match="An earlier release began"):
        assert set(study.run(folder, workers=1, progress=False)["replicates"]) == {3}


def test_files_that_cannot_be_opened_are_explained(tmp_path):
    with zipfile.ZipFile(tmp_path / "future.zip", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "result", "version": 99}))
    (tmp_path / "cut.zip").write_bytes((STORED / "result.zip").read_bytes()[:2000])
    for name, message in {
        "future.zip": "Upgrade torchtmle",
        "cut.zip": "damaged",
        "absent.zip": "cannot be read",
    }.items():
        with pytest.raises(tt.DataError, match=message):
            tt.load(tmp_path / name)


@pytest.mark.slow
def test_nothing_is_overwritten_unasked_or_half_written(result, tmp_path):
    path = tmp_path / "result.zip"
    path.write_text("earlier")
    with pytest.raises(tt.ConfigError, match="overwrite=True"):
        result.save(path)
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
    result.save(path, overwrite=True)
    assert tt.load(path).converged


def test_labels_do_not_become_formulas_or_markup(tmp_path):
    write_csv(tmp_path / "t.csv", pd.DataFrame({"=h": ["=1+1", "@x", "-1", "+ve", "a=b"], "x": -1.5}))
    assert (tmp_path / "t.csv").read_text().split() == [
        "'=h,x",
        *(f"{x},-1.5" for x in ["'=1+1", "'@x", -1, "'+ve", "a=b"]),
    ]
    frame = real("pbc").assign(treatment=lambda f: f["treatment"].map({0: "<b>x</b>", 1: "y"}))
    page = cox().fit(tt.SurvivalData(frame), RISK)._repr_html_()
    assert "&lt;b&gt;x" in page and "<b>x" not in page


@pytest.mark.slow
def test_a_result_and_nuisances_of_format_version_2():
    """They have repeats, clusters, strata, a doubt, a quantile and a hazard ratio."""
    loaded, expected = tt.load(DATA / "version_2/result.zip"), pd.read_csv(DATA / "version_2/estimates.csv")
    np.testing.assert_allclose(
        loaded.summary("all").loc[:, "estimate":"p_value"], expected.loc[:, "estimate":"p_value"]
    )
    assert loaded.summary("all")["flag"].tolist() == expected["flag"].tolist()
    asked = [tt.Risk(1826, causes=1), tt.Quantile(0.2), tt.HazardRatio(1826, causes=1)]
    again = tt.TMLE().target(tt.load(DATA / "version_2/nuisances.zip"), asked)
    assert_same(again, loaded, tolerance=1e-6, columns=["estimate"])
    # A quantile's standard error is read off its risk curve, which that version probed at other times.
    ratio, is_quantile = again.summary("all")["se"] / expected["se"], expected["estimand"] == "quantile"
    assert ((abs(ratio - 1) <= np.where(is_quantile, 0.05, 1e-6)) | expected["se"].isna()).all()


@pytest.mark.slow
def test_format_version_2_with_visits_and_deviations():
    loaded = tt.load(DATA / "version_2/history_result.zip")
    expected = pd.read_csv(DATA / "version_2/history_estimates.csv")
    np.testing.assert_allclose(loaded.summary().loc[:, "estimate":"upper"], expected.loc[:, "estimate":"upper"])
    assert {"intention_to_treat", "deviations"} <= set(loaded.diagnostics)
    again = tt.TMLE(variance="empirical").target(tt.load(DATA / "version_2/history_nuisances.zip"), tt.Risk(2))
    assert_targeted_alike(again.summary(), loaded.summary())
    np.testing.assert_allclose(again.summary("plugin")["estimate"], loaded.summary("plugin")["estimate"], rtol=1e-6)
    assert "Standard errors came from the empirical variance of the influence function." in sentences(loaded, 0.95)


def test_stored_nuisances_in_float16_give_the_estimates_that_they_gave_then():
    """That release targeted them in float32."""
    nuisances = tt.load(DATA / "version_2/float16_entry_nuisances.zip")
    assert nuisances.event_hazards.element_size() >= 4
    found, expected = (
        tt.TMLE().target(nuisances, tt.Risk(2)).summary(),
        pd.read_csv(DATA / "version_2/float16_entry_estimates.csv"),
    )
    pd.testing.assert_frame_equal(found[["estimate", "se"]], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("stem", ["version_2/irregular", "version_3/entry_and_history"])
def test_stored_nuisances_with_whole_curves_for_each_window_are_targeted_and_saved_again(stem, tmp_path):
    nuisances, tmle = tt.load(DATA / f"{stem}_nuisances.zip"), tt.TMLE(variance="empirical")
    assert_targeted_alike(tmle.target(nuisances, tt.Risk(2)).summary(), pd.read_csv(DATA / f"{stem}_estimates.csv"))
    nuisances.save(tmp_path / "again.zip")
    others = [tt.Risk([0.9, 1.7]), tt.RMST(1.7)]
    assert_same(tmle.target(tt.load(tmp_path / "again.zip"), others), tmle.target(nuisances, others))


def test_stored_data_keep_those_who_deviated_before_their_entry_for_the_intention_to_treat():
    data = tt.load(DATA / "version_3/entry_and_history_nuisances.zip").data
    assert len(cox(cells=8).fit(data, tt.Risk(2)).intention_to_treat().influence()) > len(data)
