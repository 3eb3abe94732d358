"""The report says what the result says, describes the run that made it, and stands alone."""

import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from report_pages import estimator, figure_texts, page_of, section, sketch_of, table_rows, text_of, trial, words
from shorthand import DATA, cox, row

import torchtmle as tt
from torchtmle.inference.flags import ADVICE
from torchtmle.learners import KnownPropensity, MarginalHazard, PoissonHAL, ProportionalHazard
from torchtmle.reporting import answer, methods
from torchtmle.results.result import notes_of
from torchtmle.simulation import get_scenario

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def pbc():
    data = tt.SurvivalData(tt.load_dataset("pbc"), covariates=["age", "sex"], time_unit="days")
    tmle = estimator(event_learner=[MarginalHazard(), ProportionalHazard()], folds=2)
    result = tmle.fit(data, [tt.Risk([730, 1826], causes=1, points=8), tt.RMST(1826)], subgroups="sex")
    result.bound_sensitivity([0.01, result.config["bound"]])
    return result


@pytest.fixture(scope="module")
def page(pbc, tmp_path_factory):
    return page_of(pbc, tmp_path_factory.mktemp("report"), level=0.9)


def test_the_answer_and_the_table_hold_the_summarys_numbers(pbc, page):
    rows = pbc.summary(level=0.9).query("time == 1826 and cause == 1 and subgroup == ''")
    control, treated, difference, _ = rows.itertuples()
    assert (
        f"Risk of event 1 at 1826 days. The estimate is {treated.estimate:.3f} under treatment 1 and "
        f"{control.estimate:.3f} under treatment 0, a difference of {difference.estimate:.3f} "
        f"(90% interval {difference.lower:.3f} to {difference.upper:.3f}). The interval includes 0"
    ) in words(page)
    assert f"{treated.estimate:.3f} ({treated.lower:.3f}, {treated.upper:.3f})" in page
    assert "90% interval" in figure_texts(page)


def test_the_answer_follows_the_direction_of_a_clear_effect():
    frame = trial()
    frame["time"] *= 1 + 4 * frame["treatment"]
    result = estimator().fit(tt.SurvivalData(frame), [tt.Risk(2), tt.RMST(2)])
    (risk, rmst), _ = answer.findings(result, 0.95)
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
    assert " ".join(methods.sentences(pbc, 0.9)) in text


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
    page = page_of(result, tmp_path, command="fit '<u>'", config_text="seed: </pre>", title="<u>T")
    assert not re.search("<script|<img src=x|<u>|<b>年", page)
    for label in [*arms, "fit '<u>'", "seed: </pre>", "{{ 7 * 7 }}", "<u>T"]:
        assert label in words(page)
    assert {*arms, "<b>年齢</b>"} <= figure_texts(page)


def test_no_covariates_and_no_events(tmp_path):
    frame = trial().drop(columns="age")
    frame["time"] += 1
    text = words(sketch_of(estimator().fit(tt.SurvivalData(frame), tt.Risk([0.25, 0.5])), tmp_path))
    assert "The estimate is 0.000 under treatment 1 and 0.000 under treatment 0" in text
    assert ADVICE["no events"] in text
    assert "used no covariates" in text
    assert "Balance" not in text and "competing" not in text


def test_supplied_predictions_and_one_intervention(tmp_path):
    data, times = tt.SurvivalData(trial()), np.array([1.0, 2.0])
    cumulative = np.ones((2, len(data), 1)) * times
    nuisances = tt.Nuisances.from_predictions(data, times, 0.35 * cumulative, 0.15 * cumulative, 0.5)
    result = tt.TMLE().target(nuisances, tt.Survival(times), [1])
    text = words(sketch_of(result, tmp_path))
    assert "The curves stop at time 2, as the models that were given reach no further" in text
    assert f"The estimate under treatment 1 is {result.summary()['estimate'].iloc[-1]:.3f}" in text
    assert "supplied as predictions" in text and result.notes[0] in text
    assert "Learners" not in text and "cross-fitted" not in text


def test_a_custom_estimand_on_a_hal_with_a_fixed_penalty(tmp_path):
    squared = tt.Custom(lambda curves, times: curves.survival(times) ** 2, [0.5, 1], "squared")
    result = estimator(event_learner=PoissonHAL(penalty=0.01), cross_fit=False).fit(tt.SurvivalData(trial()), squared)
    text = words(sketch_of(result, tmp_path, refit=False))
    assert "written with refit=False" in text and "curves" not in result.diagnostics
    assert f"squared at time 1. The estimate is {result.summary()['estimate'].iloc[-3]:.3f} under treatment 1" in text
    with pytest.raises(tt.ConfigError, match="by cross-validation"):
        tt.plots.hal_path(result)


def test_probabilities_given_for_each_subject_are_not_printed(tmp_path):
    probabilities = np.random.default_rng(1).uniform(0.4, 0.6, 180).tolist()
    result = estimator(propensity_learner=KnownPropensity({1: probabilities})).fit(tt.SurvivalData(trial()), tt.Risk(1))
    page = text_of(result, tmp_path, refit=False)
    assert str(probabilities[0]) not in page
    assert "holds by design" in page


def test_many_causes_get_tables_but_few_figures(tmp_path):
    frame = trial().assign(event=np.arange(180) % 11)
    page = sketch_of(estimator().fit(tt.SurvivalData(frame), tt.Risk(1)), tmp_path, refit=False)
    assert page.count("<caption>Risk of event") == 10
    assert [section(page, part).count('alt="Risk of event') for part in ("curves", "plots")] == [3, 3]
    assert "Quantities not plotted here: 7" in page and "2 more are in the tables" in page


def test_an_existing_file_is_kept_unless_overwriting(tmp_path):
    result = estimator().fit(tt.SurvivalData(trial()), tt.Risk(1))
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(tt.ConfigError, match="exists"):
        page_of(result, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert "curves" not in result.diagnostics
    assert text_of(result, tmp_path, refit=False, overwrite=True).startswith("<!DOCTYPE html>")


def test_three_arms_share_one_table_with_the_reference_first(tmp_path):
    result = estimator().fit(tt.SurvivalData(trial("abc"), reference="b"), tt.Risk(1))
    header, *rows = table_rows(section(text_of(result, tmp_path, refit=False), "estimates"))
    assert header == [
        "Time",
        "Arm",
        "Estimate (95% CI)",
        "Difference (95% CI)",
        "p, difference",
        "Ratio (95% CI)",
        "p, ratio",
    ]
    assert [one[1] for one in rows] == ["b", "a", "c"] and rows[0][3] == "reference"
    for cells in rows[1:]:
        gap = row(result.summary(), intervention=cells[1], scale="difference")
        assert cells[3:5] == [f"{gap.estimate:.3f} ({gap.lower:.3f}, {gap.upper:.3f})", f"{gap.p_value:.3f}"]


def test_summaries_have_a_table_each_and_curves_of_their_cause(tmp_path):
    result = estimator().fit(tt.SurvivalData(trial()), [tt.HazardRatio(1), tt.WinRatio(1), tt.Quantile(0.3)])
    page = sketch_of(result, tmp_path)
    crude = row(result.summary("unadjusted"), estimand="hazard_ratio")
    header, cells, *others = table_rows(section(page, "estimates"))
    assert cells[header.index("Unadjusted hazard ratio (95% CI)")].startswith(f"{crude.estimate:.2f} (")
    assert cells[1] == "treatment 1 vs treatment 0" and "Net benefit (95% CI)" in others[0]
    assert others[2][0] == "Probability" and 'alt="Risk of event 1"' in section(page, "curves")


def test_the_notes_that_matter_stand_apart_from_the_routine_ones(tmp_path):
    frame = trial().assign(flat=1, twice=lambda frame: 2 * frame["age"], weight=np.arange(180) % 7 * 1.0)
    frame.loc[0, "weight"], frame.loc[1, "time"] = np.nan, np.nan
    frame.attrs["notes"] = ["Something of a kind never seen."]
    result = estimator().fit(tt.SurvivalData(frame, drop_incomplete=True), tt.Risk(1))
    matter, routine = notes_of(result).texts("caution", "selection"), notes_of(result).texts("routine")
    assert [note.split()[1] for note in matter] == ["of", "of", "'weight'"]
    assert "'flat'" in routine[0] and "'twice'" in routine[1] and len(routine) == 2
    page = text_of(result, tmp_path, refit=False)
    shown, folded = map(words, section(page, "warnings").split("<details"))
    assert all(note in shown for note in matter) and all(note in folded and note not in shown for note in routine)
    assert "assumed to be baseline: age, weight." in words(page)


def test_per_protocol_stands_beside_intention_to_treat(tmp_path):
    scenario = get_scenario("switching")
    sample = scenario.sample(200)
    result = cox(cells=6, folds=2).fit(scenario.as_data(sample), tt.Risk(2, causes=1))
    result.save(tmp_path / "early")
    page = sketch_of(result, tmp_path, level=0.9)
    intended = row(result.diagnostics["intention_to_treat"], scale="difference")
    assert intended.upper - intended.estimate == pytest.approx(1.644854 * intended.se)
    assert (
        f"By intention to treat the difference is {intended.estimate:.3f} (90% interval {intended.lower:.3f} to"
    ) in words(page)
    assert "<h1>Per-protocol effect" in page and "everyone staying on their baseline arm" in page
    assert "depend only on the baseline covariates and the latest values of the time-varying covariates (V)" in words(
        page
    )
    compared = table_rows(section(page, "estimates"))[-6:]
    sources = [result.summary(), result.diagnostics["intention_to_treat"], result.summary("unadjusted")]
    assert [cells[0].split()[0] for cells in compared[::2]] == ["Per", "Intention", "Censored"]
    for cells, source in zip(compared[1::2], sources, strict=True):
        assert cells[4].startswith(f"{row(source, scale='difference').estimate:.3f} (")
    header, *arms = table_rows(section(page, "adherence"))
    switched = sample.groupby("treatment")["switch"].count()
    assert [cells[header.index("deviated")] for cells in arms] == switched.astype(str).tolist()

    result.save(tmp_path / "late")
    late = words(text_of(tt.load(tmp_path / "late"), tmp_path / "a"))
    assert "Intention to treat (90% CI)" in late and "Both are at the 90% level" in late
    early = words(text_of(tt.load(tmp_path / "early"), tmp_path / "b"))
    assert "saved without the intention-to-treat effect" in early and "By intention to treat" not in early


@pytest.mark.parametrize("version", ["version_1", "version_2"])
def test_a_stored_result_says_what_it_lacks(version, tmp_path):
    result = tt.load(DATA / version / "result.zip")
    page = sketch_of(result, tmp_path, labels={result.config["data"]["columns"]["treatment"]: "Therapy"})
    assert "saved without the curves over the whole of follow-up" in words(section(page, "curves"))
    assert "saved without a baseline table" in page and "<h1>Effect of Therapy" in page
    first = result.summary().iloc[0]
    assert f"{first.estimate:.3f} ({first.lower:.3f}, {first.upper:.3f})" in page


def test_a_second_fit_that_fails_is_reported_and_costs_nothing_else(tmp_path):
    class ShortSighted(MarginalHazard):
        def fit(self, sample):
            if sample.follow_up.grid.horizon > 1:
                raise RuntimeError("too far")
            return super().fit(sample)

    page = text_of(estimator(event_learner=ShortSighted()).fit(tt.SurvivalData(trial()), tt.Risk(1)), tmp_path)
    assert "too far" in section(page, "warnings") and "Only the times that were asked for" in section(page, "curves")
