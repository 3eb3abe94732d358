"""The report says what the result says, describes the run that made it, and stands alone."""

import base64
import html
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import torchtmle as tt
from torchtmle.inference.flags import ADVICE
from torchtmle.learners import KnownPropensity, MarginalHazard, MeanPropensity, PoissonHAL, ProportionalHazard
from torchtmle.reporting import answer, methods

pytestmark = pytest.mark.slow


def trial(arms=(0, 1), n=180):
    rng = np.random.default_rng(0)
    columns = {"age": rng.normal(size=n), "time": rng.exponential(2, n), "event": rng.binomial(1, 0.7, n)}
    return pd.DataFrame({**columns, "treatment": [arms[i % len(arms)] for i in range(n)]})


def estimator(**settings):
    learners = {"event_learner": MarginalHazard(), "censoring_learner": MarginalHazard()}
    return tt.TMLE(**{**learners, "propensity_learner": MeanPropensity(), "cells": 8, **settings})


def page_of(result, folder, **options):
    tt.write_report(result, folder / "report.html", **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def figure_texts(page):
    pictures = [ElementTree.fromstring(base64.b64decode(code)) for code in re.findall(r'base64,([^"]+)"', page)]
    return {text for picture in pictures for text in picture.itertext()}


def paragraph(result):
    return methods.paragraph(result.summary(), result.config, 0.95)


@pytest.fixture(scope="module")
def pbc():
    data = tt.SurvivalData(tt.load_dataset("pbc"), time_unit="days")
    tmle = estimator(event_learner=[MarginalHazard(), ProportionalHazard()], folds=3)
    result = tmle.fit(data, [tt.Risk([730, 1826], points=10), tt.RMST(1826)], subgroups="sex")
    result.bound_sensitivity()
    return result


@pytest.fixture(scope="module")
def page(pbc, tmp_path_factory):
    return page_of(pbc, tmp_path_factory.mktemp("report"), level=0.9)


def test_the_answer_and_the_table_hold_the_summarys_numbers(pbc, page):
    rows = pbc.summary(level=0.9).query("time == 1826 and cause == 1 and subgroup == ''")
    control, treated, difference, _ = rows.itertuples()
    assert (
        f"Risk of event 1 at 1826 days. The estimate is {treated.estimate:.1%} under treatment 1 and "
        f"{control.estimate:.1%} under treatment 0, a difference of {100 * difference.estimate:z.1f} percentage points "
        f"(90% interval {100 * difference.lower:.1f} to {100 * difference.upper:.1f}). The interval includes 0"
    ) in words(page)
    assert f"{treated.estimate:.3f} ({treated.lower:.3f}, {treated.upper:.3f})" in page
    assert "90% interval" in figure_texts(page)


def test_the_answer_follows_the_direction_of_a_clear_effect():
    frame = trial()
    frame["time"] *= 1 + 4 * frame["treatment"]
    result = estimator().fit(tt.SurvivalData(frame), [tt.Risk(2), tt.RMST(2)])
    (risk, rmst), _ = answer.findings(result.summary(), result.config, 0.95)
    assert "points to a lower value under treatment 1" in risk.text
    assert "points to a higher value under treatment 1" in rmst.text


def test_exactly_the_flags_that_occur_are_explained(pbc, page):
    occurring = set("; ".join(pbc.summary()["flag"]).split("; ")) - {""}
    assert "few events" in occurring
    assert {flag for flag, advice in ADVICE.items() if advice in words(page)} == occurring


def test_diagnostics_and_provenance(pbc, page):
    text = words(page)
    assert "treatment 0 154 85 60 9" in text
    assert f"event 1 ProportionalHazard {pbc.diagnostics['learners']['loss'][1]:.4f}" in text
    for heading in ["Sensitivity to the bound", "E-values", "Variance gain", "equal curves", "effects in subgroups"]:
        assert heading in text
    assert pbc.config["data"]["fingerprint"] in text
    assert f"torch {pbc.config['versions']['torch']}" in text
    assert paragraph(pbc).replace("95%", "90%") in text


def test_the_page_asks_for_nothing_outside_itself(page):
    addresses = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert addresses and all(address.startswith(("#", "data:image/")) for address in addresses)
    assert not re.search(r"<script|<link|url\(|@import|https?:", page)


def test_a_loaded_result_gives_the_same_page_and_leaves_matplotlib_alone(pbc, page, tmp_path):
    pbc.save(tmp_path / "result")
    with matplotlib.rc_context({"lines.linewidth": 9}):
        assert page_of(tt.load(tmp_path / "result"), tmp_path, level=0.9) == page
        assert (matplotlib.rcParams["lines.linewidth"], matplotlib.rcParams["svg.fonttype"]) == (9, "path")
    assert pyplot.get_fignums() == []


def test_hostile_labels_of_three_arms_stay_text(tmp_path):
    arms = ["<script>alert(1)</script>", "$5 & $10", "_x"]
    frame = trial(arms).rename(columns={"age": "<b>年齢</b>"})
    frame["event"] = frame["event"].map({0: "none", 1: '"><img src=x>'})
    result = estimator().fit(tt.SurvivalData(frame, censored="none", time_unit="{{ 7 * 7 }}"), tt.Risk([0.5, 1]))
    page = page_of(result, tmp_path, command="fit '<u>'", config_text="seed: </pre>")
    assert not re.search("<script|<img src=x|<u>|<b>年", page)
    for label in [*arms, "fit '<u>'", "seed: </pre>", "{{ 7 * 7 }}"]:
        assert label in words(page)
    assert {*arms, "<b>年齢</b>"} <= figure_texts(page)


def test_no_covariates_and_no_events(tmp_path):
    frame = trial().drop(columns="age")
    frame["time"] += 1
    text = words(page_of(estimator().fit(tt.SurvivalData(frame), tt.Risk([0.25, 0.5])), tmp_path))
    assert "The estimate is 0.0% under treatment 1 and 0.0% under treatment 0" in text
    assert ADVICE["no events"] in text
    assert "used no covariates" in text
    assert "Balance" not in text and "competing" not in text


def test_supplied_predictions_and_one_intervention(tmp_path):
    data, times = tt.SurvivalData(trial()), np.array([1.0, 2.0])
    cumulative = np.ones((2, len(data), 1)) * times
    nuisances = tt.Nuisances.from_predictions(data, times, 0.35 * cumulative, 0.15 * cumulative, 0.5)
    result = tt.TMLE().target(nuisances, tt.Survival(times), [1])
    text = words(page_of(result, tmp_path))
    assert f"The estimate under treatment 1 is {result.summary()['estimate'].iloc[-1]:.1%}" in text
    assert "supplied as predictions" in text and result.notes[0] in text
    assert "Learners" not in text and "cross-fitted" not in text


def test_a_custom_estimand_on_a_hal_with_a_fixed_penalty(tmp_path):
    squared = tt.Custom(lambda curves, times: curves.survival(times) ** 2, [0.5, 1], "squared")
    result = estimator(event_learner=PoissonHAL(penalty=0.01), cross_fit=False).fit(tt.SurvivalData(trial()), squared)
    text = words(page_of(result, tmp_path))
    assert f"squared at time 1. The estimate is {result.summary()['estimate'].iloc[-3]:.3f} under treatment 1" in text
    with pytest.raises(tt.ConfigError, match="by cross-validation"):
        tt.plots.hal_path(result)


def test_chances_given_for_each_subject_are_not_printed(tmp_path):
    chances = np.random.default_rng(1).uniform(0.4, 0.6, 180).tolist()
    result = estimator(propensity_learner=KnownPropensity({1: chances})).fit(tt.SurvivalData(trial()), tt.Risk(1))
    page = page_of(result, tmp_path)
    assert str(chances[0]) not in page
    assert "holds by design" in page


def test_many_causes_get_tables_but_few_figures(tmp_path):
    frame = trial().assign(event=np.arange(180) % 11)
    page = page_of(estimator().fit(tt.SurvivalData(frame), tt.Risk(1)), tmp_path)
    assert page.count("<caption>Risk of event") == 10
    assert page.count('alt="Risk of event') == 3
    assert "Quantities not plotted here: 7" in page and "2 more are in the tables" in page


def test_an_existing_file_is_kept_unless_overwriting(tmp_path):
    result = estimator().fit(tt.SurvivalData(trial()), tt.Risk(1))
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(tt.ConfigError, match="exists"):
        page_of(result, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert page_of(result, tmp_path, overwrite=True).startswith("<!DOCTYPE html>")


def test_the_methods_paragraph_follows_the_config(pbc):
    frame = trial().assign(w=np.arange(180) % 3 + 1.0, site=np.arange(180) // 4)
    data = tt.SurvivalData(frame, covariates=["age"], weights="w", clusters="site")
    tmle = estimator(
        censoring_learner=[MarginalHazard(), ("mine", ProportionalHazard())],
        propensity_learner=KnownPropensity(0.5),
        targeting=tt.Iterative(),
        cross_fit=False,
        ensemble="discrete",
        folds=4,
        bound=0.02,
    )
    other = tmle.fit(data, tt.Risk(1), [0, tt.Dynamic("age > 0", "older"), tt.Stochastic(0.3)], among=0)
    only_in_pbc = ["one-step", "cross-fitted over 3 folds", "convex", "competing risks", "sex=f", "bands"]
    only_in_other = [
        "iterative TMLE",
        "without cross-fitting",
        "single learner with the least 4-fold",
        "proportional hazards model (mine)",
        "taken as known",
        "bounded below at 0.02.",
        "sampling weights in w",
        "45 clusters of site",
        "older (dynamic",
        "p=0.3 (stochastic",
        "subjects who received treatment 0",
    ]
    for result, expected in [(pbc, only_in_pbc), (other, only_in_other)]:
        assert [phrase for phrase in only_in_pbc + only_in_other if phrase in paragraph(result)] == expected
        assert "Rytgaard, Eriksson and van der Laan" in paragraph(result)
