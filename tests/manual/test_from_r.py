"""The manual's page for R, run where R and reticulate are installed."""

import os
import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from shorthand import DATA, ROOT

import torchtmle as tt

CHECKS = """
stopifnot(is.data.frame(estimates), is.numeric(estimates$estimate), is.character(estimates$flag))
stopifnot(is.data.frame(learners), is.na(estimates$p_value[1]), is.data.frame(as_r(result$curves())))
stopifnot(identical(as_r(data$counts())[[1]], c("placebo", "penicillamine")))
write.csv(estimates, "estimates.csv", row.names = FALSE)
write.csv(trial, "trial.csv", row.names = FALSE, na = "")
gaps <- data.frame(
  text = c("a", NA), truth = c(FALSE, NA), count = c(2L, NA), day = as.Date(c("2020-03-01", NA)),
  level = factor(c("b", NA)), wait = as.difftime(c(2, NA), units = "weeks")
)
as_python(gaps)$to_pickle("gaps.pickle")
"""
CLASSES = """
# A plain difftime is a duration, and a time without a zone is on this computer's clock.
classes <- classes[!vapply(classes, function(x) identical(class(x), "difftime") || inherits(x, "POSIXt"), TRUE)]
rownames(classes) <- NULL
saveRDS(classes, "classes.rds")
as_python(classes)$to_pickle("classes.pickle")

refused <- function(call, words) stopifnot(grepl(words, tryCatch({call; ""}, error = conditionMessage)))
refused(as_python(data.frame(a = 1, a = 2, check.names = FALSE)), "the same name")
year <- tt$Risk(364, causes = "death")
refused(tmle$fit(data, year, subgroups = list(high = trial$chol > 300)), "is missing for 28 subjects")
undecided <- tt$Dynamic(function(x) NA, then = "penicillamine", otherwise = "placebo")
refused(tmle$fit(data, year, list("placebo", undecided)), "is missing")
stopifnot(as_r(tmle$fit(data, tt$Risk(as.difftime(52, units = "weeks")))$summary())$time == 364)
ratio <- result$contrast(function(risk, reference) exp(log(risk) - log(reference)), "own", log = TRUE)
stopifnot(all.equal(as_r(ratio)$lower, subset(estimates, scale == "ratio")$lower))
"""


def run_r(code, folder):
    (folder / "script.R").write_text(code, encoding="utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    return subprocess.run(["Rscript", "script.R"], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture
def example(tmp_path):
    if not shutil.which("Rscript") or run_r('library(survival); reticulate::import("sys")', tmp_path).returncode:
        pytest.skip("R with reticulate and survival is not installed, or cannot load this Python")
    return "".join(re.findall(r"^```r\n(.*?)^```", (ROOT / "docs/r.md").read_text(encoding="utf-8"), re.S | re.M))


@pytest.mark.slow
def test_columns_are_read_as_from_a_file_and_no_argument_loses_its_meaning(example, tmp_path):
    pytest.importorskip("rdata")
    done = run_r(example + f'load("{(DATA / "formats/classes.RData").as_posix()}")' + CLASSES, tmp_path)
    assert done.returncode == 0, done.stderr
    passed, saved = pd.read_pickle(tmp_path / "classes.pickle"), tt.read_table(tmp_path / "classes.rds")
    assert len(saved.columns) > 10
    pd.testing.assert_frame_equal(passed, saved)
    assert passed.attrs == saved.attrs


@pytest.mark.slow
def test_a_data_frame_goes_in_and_one_comes_out(example, tmp_path):
    done = run_r(example + CHECKS, tmp_path)
    # With pandas 2, reticulate itself calls a deprecated method.
    said = done.stderr.replace("FutureWarning: Index.format", "")
    assert done.returncode == 0 and "Warning" not in said, done.stderr

    covariates, cox = ["age", "sex", "bili", "albumin", "chol"], tt.learners.ProportionalHazard()
    trial = pd.read_csv(tmp_path / "trial.csv")
    data = tt.SurvivalData(trial, "time", "status", "arm", covariates=covariates, censored="alive", reference="placebo")
    expected = tt.TMLE(cox, cox).fit(data, [tt.Risk([730, 1826], causes="death"), tt.RMST(1826)]).summary()
    both = pd.read_csv(tmp_path / "estimates.csv").merge(expected, on=["estimand", "time", "intervention", "scale"])
    assert len(both) == len(expected) and (abs(both["estimate_x"] - both["estimate_y"]) < 0.5 * both["se_y"]).all()

    gaps = pd.read_pickle(tmp_path / "gaps.pickle")
    assert gaps.iloc[0].tolist() == ["a", 0, 2, pd.Timestamp("2020-03-01"), "b", pd.Timedelta(days=14)]
    assert gaps.iloc[1].isna().all()


def test_a_whole_float_serves_as_a_count():
    tmle = tt.TMLE(None, None, None, None, True, 3.0, cells=16.0, bound=1.0)
    assert [type(value) for value in (tmle.folds, tmle.cells, tmle.bound)] == [int, int, float]
