"""Tables as users bring them."""

import numpy as np
import pandas as pd
import pytest
from shorthand import REGISTRY, assert_same, cox, means

import torchtmle as tt
from torchtmle.compute import memory
from torchtmle.ingest.survival_data import cohort_of

FRAME = REGISTRY.sample(300)
RISK = tt.Risk([1.0, 2.0])


def fit(frame, **columns):
    return cox().fit(tt.SurvivalData(frame, **columns), RISK)


def changed(column, value, rows=(4,)):
    return FRAME.assign(**{column: FRAME[column].astype(object).mask(FRAME.index.isin(rows), value)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("codes", "censored"),
    [({0: 1, 1: 2, 2: 3}, 1), ({0: "censored", 1: "death", 2: "relapse"}, "Censored"), ({0: 0.0, 1: 1.0, 2: 2.0}, "0")],
)
def test_status_codes_are_the_users_own(codes, censored):
    result = fit(FRAME.assign(event=FRAME["event"].map(codes)), censored=censored)
    assert_same(result, fit(FRAME))
    assert result.summary()["cause"].unique().tolist() == [codes[1], codes[2]]
    counts = result.diagnostics["counts"].iloc[:, 2:].to_numpy()
    np.testing.assert_array_equal(counts, pd.crosstab(FRAME["treatment"], FRAME["event"]))


def test_the_analysed_rows_come_back_as_a_frame():
    labelled = FRAME.assign(treatment=FRAME["treatment"].map({0: "a", 1: "b"}))
    pd.testing.assert_frame_equal(tt.SurvivalData(labelled).to_frame(), FRAME)


@pytest.mark.slow
def test_boolean_status():
    assert_same(fit(FRAME.assign(event=FRAME["event"] > 0)), fit(FRAME.assign(event=FRAME["event"].clip(0, 1))))


def test_a_censoring_code_that_never_occurs_is_warned_about():
    with pytest.warns(tt.TorchTMLEWarning, match="censoring code 0 never occurs"):
        tt.SurvivalData(FRAME.assign(event=FRAME["event"] + 1))


@pytest.mark.slow
@pytest.mark.parametrize("labels", [("control", "drug"), (False, True), (1, 2)])
def test_treatment_labels_are_kept(labels):
    result = fit(FRAME.assign(treatment=[labels[arm] for arm in FRAME["treatment"]]))
    assert_same(result, fit(FRAME))
    assert means(result)["intervention"][:2].tolist() == [str(label) for label in labels]


def test_arms_that_look_alike_are_not_merged():
    with pytest.warns(tt.TorchTMLEWarning, match="kept apart"):
        assert tt.SurvivalData(FRAME.assign(treatment=["a", "A", "b"] * 100)).arms == ["A", "a", "b"]


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [
        ("time", -1.0, "is negative"),
        ("time", np.nan, "is missing"),
        ("time", np.inf, "is infinite"),
        ("time", "soon", "is not a number"),
        ("event", None, "is missing"),
        ("treatment", " ", "is missing"),
        ("L1", "<0.5", "holds numbers, but has text"),
        ("L1", np.inf, "is infinite"),
    ],
)
def test_a_bad_value_is_refused_with_its_column_and_rows(column, value, problem):
    with pytest.raises(tt.DataError, match=f"'{column}' {problem} in 2 of 300 rows: row 5 .*row 10 "):
        tt.SurvivalData(changed(column, value, (4, 9)))


def test_a_few_codes_with_stray_text_become_categories_with_a_warning():
    with pytest.warns(tt.TorchTMLEWarning, match="'L5' mixes numbers with text"):
        assert "L5=<0.5" in tt.SurvivalData(changed("L5", "<0.5")).covariate_names


def test_missing_covariates_are_imputed_and_said_or_refused():
    frame = changed("L2", None, range(30)).assign(site=["a", "b", None] * 100)
    data = tt.SurvivalData(frame)
    assert len(data) == 300 and {"L2 missing", "site missing"} <= set(data.covariate_names)
    assert any("'L2' has 30 missing values" in note for note in cox().fit(data, RISK).notes)
    with pytest.raises(tt.DataError, match="'L2' is missing in 30"):
        tt.SurvivalData(frame, missing="error")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [bool, str, "category", "boolean", "Int64"])
def test_covariate_types(kind):
    assert_same(fit(FRAME.assign(L5=FRAME["L5"].astype(int).astype(kind))), fit(FRAME))


@pytest.mark.slow
def test_a_level_absent_from_a_training_fold():
    data = tt.SurvivalData(FRAME.assign(site=["rare"] + ["a", "b"] * 149 + ["a"]))
    result = tt.TMLE().fit(data, RISK)
    assert (result.diagnostics["learners"]["error"] == "").all()
    assert ((means(result)["estimate"] - means(fit(FRAME))["estimate"]).abs() < means(result)["se"]).all()


@pytest.mark.slow
def test_constant_duplicated_and_collinear_columns_are_left_out_by_name():
    result = fit(FRAME.assign(one=1.0, copy=FRAME["L1"], total=FRAME["L1"] + 2 * FRAME["L2"], empty=np.nan))
    assert_same(result, fit(FRAME))
    assert all(repr(name) in " ".join(result.notes) for name in ("one", "copy", "total", "empty"))


@pytest.mark.slow
def test_no_covariates():
    result = tt.TMLE().fit(tt.SurvivalData(FRAME, covariates=[]), RISK)
    crude = means(result, "unadjusted")
    assert ((means(result)["estimate"] - crude["estimate"]).abs() < 0.2 * crude["se"]).all()
    assert any("no covariates" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("values", [[f"P{i}" for i in range(300)], np.arange(1, 301), np.arange(300) * 7 + 1000])
def test_an_identifier_is_left_out_by_name(values):
    with pytest.warns(tt.TorchTMLEWarning, match="'patient_id' looks like an identifier"):
        assert_same(fit(FRAME.assign(patient_id=values)), fit(FRAME))


def test_an_identifier_that_was_asked_for_is_refused():
    with pytest.raises(tt.DataError, match="'name' looks like an identifier"):
        tt.SurvivalData(FRAME.assign(name=[f"P{i}" for i in range(300)]), covariates=["L1", "name"])


def test_a_covariate_that_restates_the_outcome_is_warned_about():
    with pytest.warns(tt.TorchTMLEWarning, match="'alive' determines the status"):
        tt.SurvivalData(FRAME.assign(alive=FRAME["event"] == 0))


@pytest.mark.slow
def test_column_names_ignore_case_and_a_wrong_one_lists_the_nearest():
    assert_same(fit(FRAME.rename(columns=str.upper)), fit(FRAME))
    with pytest.raises(tt.DataError, match="Did you mean 'treatment'"):
        tt.SurvivalData(FRAME, treatment="treatmnt")


@pytest.mark.slow
def test_follow_up_from_dates():
    days = FRAME.assign(time=np.ceil(FRAME["time"] * 365))
    start = pd.Timestamp("2020-01-20") + pd.to_timedelta(days.index, "D")
    dated = days.drop(columns="time").assign(a=start.strftime("%d/%m/%Y"), b=start + pd.to_timedelta(days["time"], "D"))
    data = tt.SurvivalData(dated, start="a", end="b")
    assert_same(cox().fit(data, tt.Risk(365)), cox().fit(tt.SurvivalData(days), tt.Risk(365)))
    with pytest.raises(tt.DataError, match="is before 'b'"):
        tt.SurvivalData(dated, start="b", end="a")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Column .* is a CDISC")
def test_a_cdisc_table():
    single = FRAME.assign(event=(FRAME["event"] > 0) * 1)
    adtte = FRAME.iloc[:, 3:].assign(AVAL=FRAME["time"], CNSR=1 - single["event"], TRTP=FRAME["treatment"])
    adtte = adtte.assign(PARAMCD="OS", TRTPN=adtte["TRTP"], EVNTDESC=adtte["CNSR"].map({0: "Death", 1: "Alive"}))
    columns = {"time": "AVAL", "event": "CNSR", "treatment": "TRTP"}
    assert_same(fit(adtte, censored=1, **columns), fit(single))
    with pytest.raises(tt.DataError, match="censored=1"):
        tt.SurvivalData(adtte, **columns)
    with pytest.raises(tt.DataError, match="2 endpoints"):
        tt.SurvivalData(pd.concat([adtte, adtte.assign(PARAMCD="PFS")]), censored=1, **columns)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"treatment": np.arange(300) % 30}, "30 arms"),
        ({"event": np.arange(300) % 30}, "29 event codes"),
        ({"site": [f"s{i % 150}" for i in range(300)]}, "150 levels in covariate 'site'"),
    ],
)
def test_limits_name_the_count(columns, message):
    with pytest.raises(tt.LimitError, match=message):
        tt.SurvivalData(FRAME.assign(**columns))


def test_a_job_too_large_for_memory_is_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**5)
    monkeypatch.setattr(tt.learners.ProportionalHazard, "fit", lambda *_: pytest.fail("a fit was started"))
    with pytest.raises(tt.LimitError, match=r"300 rows x .* Use fewer cells"):
        fit(FRAME)


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda: tt.TMLE(crossfit=False), "cross_fit"),
        (lambda: tt.SurvivalData(FRAME, weight="L1"), "weights"),
        (lambda: tt.Risk(time=1), "times"),
        (lambda: tt.learners.PoissonHAL(degre=1), "degree"),
        (lambda: cox().fit(tt.SurvivalData(FRAME), subgroup="L5"), "subgroups"),
        (lambda: cox(ensemble="discreet").fit(tt.SurvivalData(FRAME)), "discrete"),
    ],
)
def test_a_misspelling_gets_the_nearest_name(call, nearest):
    with pytest.raises(tt.ConfigError, match=f"Did you mean '{nearest}'"):
        call()


def test_the_record_behind_the_data_cannot_be_changed():
    cohort = cohort_of(tt.SurvivalData(REGISTRY.sample(50)))
    with pytest.raises(ValueError, match="read-only"):
        cohort.time[0] = 1.0
    with pytest.raises(AttributeError):
        cohort.reference = 1
