"""The report speaks in the data's words, or in the user's."""

import numpy as np
import pandas as pd
import pytest
from report_pages import estimator, section, sketch_of, table_rows, text_of, trial, words

import torchtmle as tt
from torchtmle.ingest.descriptions import unit_in
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.plots.selection import time_axis_name
from torchtmle.results import wording
from torchtmle.results.provenance import describe_cohort


def adam(**columns):
    frame = trial(["Placebo", "Drug"]).set_axis(["AGE", "AVAL", "CNSR", "TRTA"], axis=1)
    frame = frame.assign(AVAL=np.ceil(30 * frame["AVAL"]), CNSR=1 - frame["CNSR"]).assign(**columns)
    frame.attrs["variable_labels"] = {"AVAL": "Analysis Value", "CNSR": "Censor", "TRTA": "Actual Treatment"}
    return frame


def adam_data(frame):
    return tt.SurvivalData(frame, "AVAL", "CNSR", "TRTA", censored=1, covariates=["AGE"])


def config_of(data):
    return {"data": describe_cohort(cohort_of(data)), "labels": cohort_of(data).labels}


@pytest.mark.parametrize(
    ("columns", "quantity", "axis"),
    [
        ({"PARAM": "Time to First Rash", "AVALU": "DAY"}, "Risk of First Rash", "Time (days)"),
        ({"PARAM": "Time from Randomisation to Death (weeks)"}, "Risk of Death", "Time (weeks)"),
        ({"PARAM": "Overall Survival (months)"}, "Risk of an event (Overall Survival)", "Time (months)"),
        ({"PARAM": "Time to Death within 30 Days"}, "Risk of Death within 30 Days", "Time"),
        ({}, "Risk of an event (CNSR = 0)", "Time"),
    ],
)
def test_a_cdisc_table_names_its_endpoint_and_unit(columns, quantity, axis):
    config = config_of(adam_data(adam(**columns)))
    assert (wording.quantity_name("risk", 0, config), time_axis_name(config)) == (quantity, axis)


@pytest.mark.parametrize(("days_in_a_unit", "unit"), [(1, "days"), (7, None)])
def test_cdisc_dates_show_whether_time_is_in_days(days_in_a_unit, unit):
    frame = adam(STARTDT=pd.Timestamp("2020-01-01"))
    frame["ADT"] = frame["STARTDT"] + pd.to_timedelta(days_in_a_unit * frame["AVAL"] - 1, unit="D")
    assert wording.time_unit(config_of(adam_data(frame))) == unit


def test_stsets_columns_take_the_words_of_those_that_they_copy():
    source = adam()
    frame = pd.DataFrame({"_t": source["AVAL"], "_d": 1 - source["CNSR"], "_st": 1, "_t0": 0, "arm": source["TRTA"]})
    frame = frame.assign(stay=frame["_t"], died=frame["_d"].map({0: "No", 1: "Yes"}))
    frame.attrs["variable_labels"] = {"stay": "Months to death", "died": "Patient died", "_d": "1 if failure"}
    frame.attrs["value_labels"] = {"died": {0: "No", 1: "Yes"}}
    config = config_of(tt.SurvivalData(frame, treatment="arm", covariates=[]))
    assert (wording.cause_name(1, config), time_axis_name(config)) == ("an event (Patient died)", "Time (months)")


def test_a_unit_is_read_only_where_it_is_plain():
    texts = ["os_months", "Follow-up (Years)", "5-year relapse", "Death by 2 years", "days or weeks", "holidays"]
    assert [unit_in(text) for text in texts] == ["months", "years", None, None, None, None]


def test_labels_of_codes_and_of_answers():
    frame = trial(["No", "Yes"]).assign(event=np.arange(180) % 3, sex=np.arange(180) // 2 % 2 + 1, other=1)
    frame.attrs["variable_labels"] = {"treatment": "Statin", "sex": "Sex", "age": "Sex", "other": "Unused"}
    frame.attrs["value_labels"] = {"event": {1.0: "stroke"}, "sex": {2.0: "female"}}
    config = config_of(tt.SurvivalData(frame, covariates=["age", "sex"], time_unit="years"))
    assert [wording.cause_name(cause, config) for cause in (1, 2)] == ["stroke", "event 2"]
    assert wording.intervention_name("Yes", config) == "Statin Yes"
    assert wording.level_name("treatment=No, sex=2", config) == "Statin: No, Sex (sex): female"
    assert "other" not in config["labels"]["columns"]


def test_a_label_that_looks_like_a_code_is_not_labelled_again():
    frame = trial(["2", "4"])
    frame.attrs["value_labels"] = {"treatment": {1: "2", 2: "4"}}
    config = config_of(tt.SurvivalData(frame))
    assert [wording.value_name("treatment", arm, config) for arm in config["data"]["arms"]] == ["2", "4"]


def test_each_of_several_event_columns_names_its_cause():
    frame = trial().assign(relapse=np.arange(180) // 2 % 2)
    frame.attrs["variable_labels"] = {"event": "Censoring flag", "relapse": "Local relapse"}
    config = config_of(tt.SurvivalData(frame, ["time", "time"], ["event", "relapse"]))
    assert [wording.cause_name(cause, config) for cause in ("event", "relapse")] == ["event", "Local relapse"]
    assert wording.cause_name("event", wording.relabelled(config, {"event": "death"}, None)) == "death"


@pytest.fixture(scope="module")
def fitted():
    return estimator().fit(adam_data(adam(PARAM="Time to First Rash", AVALU="DAYS")), tt.Risk(30))


@pytest.mark.slow
def test_the_page_has_the_datas_words_also_from_saved_nuisances(fitted, tmp_path):
    fitted.nuisances.save(tmp_path / "nuisances")
    page = text_of(tt.TMLE().target(tt.load(tmp_path / "nuisances"), tt.Risk(30)), tmp_path, refit=False)
    assert "<h1>Effect of Actual Treatment on the time to First Rash</h1>" in page
    assert "Risk of First Rash at 30 days" in words(page)
    assert not {"CNSR", "AVAL", "TRTA"} & set(words(page.split('<h2 id="repeat">')[0]).split())


@pytest.mark.slow
def test_the_users_words_come_first_and_leave_the_result_alone(fitted, tmp_path):
    before = repr(fitted.config)
    labels, values = {"CNSR": "rash", "AGE": "Age, years"}, {"TRTA": {"drug": "Xanomeline"}}
    page = sketch_of(fitted, tmp_path, refit=False, title="My trial", labels=labels, value_labels=values)
    assert "<h1>My trial</h1>" in page and 'alt="Risk of rash"' in page and "under Xanomeline" in page
    assert table_rows(section(page, "baseline"))[1][0] == "Age, years, mean (SD)"
    assert repr(fitted.config) == before


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"labels": {"AGEE": "Age"}}, "Did you mean 'AGE'"),
        ({"labels": {"TRTA": {"Drug": "X"}}}, "go in value_labels"),
        ({"labels": ["Age"]}, "must be a mapping"),
        ({"value_labels": {"TRTA": {"Drgu": "X"}}}, "Did you mean 'Drug'"),
        ({"title": 7}, "title must be text"),
        ({"exhibits": True}, "path of a folder"),
    ],
)
def test_mistaken_words_are_refused_before_anything_is_written(fitted, options, why, tmp_path):
    with pytest.raises(tt.ConfigError, match=why):
        tt.write_report(fitted, tmp_path / "report.html", **options)
    assert list(tmp_path.iterdir()) == []
