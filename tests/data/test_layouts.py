"""One history gives one answer, in whichever layout it is written and whatever else the table holds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shorthand import cox

import torchtmle as tt
from torchtmle.ingest.survival_data import cohort_of

PERIODS = 4
LAYOUTS = ["intervals", "a row for each visit", "separate tables"]
PADDINGS = [None, "blank", "repeated"]


def history(seed, n=120):
    """A row for each subject and month: a marker at its start, which drives switching, and the status at its end."""
    generator = np.random.default_rng(seed)
    subjects = pd.DataFrame({"id": range(n), "age": generator.normal(60, 8, n).round(), "arm": np.arange(n) % 2})
    subjects["time"] = np.ceil(generator.exponential(90, n)).clip(max=30 * PERIODS)
    subjects["status"] = (subjects["time"] < 30 * PERIODS) * (generator.random(n) < 0.7) * 1
    rows = subjects.merge(pd.DataFrame({"start": 30.0 * np.arange(PERIODS)}), how="cross").query("start < time")
    rows = rows.assign(stop=np.minimum(rows["start"] + 30, rows["time"]), marker=generator.normal(size=len(rows)))
    switches = (rows["start"] > 0) & (generator.random(len(rows)) < 0.1 + 0.1 * (rows["marker"] > 0))
    rows["treatment"] = rows["arm"] ^ switches.groupby(rows["id"]).cummax()
    rows["event"] = rows["status"] * (rows["stop"] == rows["time"])
    return rows.reset_index(drop=True)


def with_screening(rows):
    """Add a visit before time 0, on the other drug. Only then was the age recorded."""
    first = rows[rows["start"] == 0]
    screening = first.assign(start=-14.0, stop=-7.0, event=0, marker=9.0, treatment=1 - first["treatment"])
    return pd.concat([screening, rows.assign(age=np.nan)], ignore_index=True)


def padded(rows, padding, layout):
    """Fill up each subject's rows after the exit: with blank cells, or with the last values."""
    last = rows[rows["stop"] == rows["time"]]
    extra = last.loc[last.index.repeat(PERIODS - 1 - (last["start"] // 30).astype(int))]
    if padding == "blank":
        extra = extra.assign(**dict.fromkeys(["start", "stop", "marker", "treatment", "event", "age"], np.nan))
    elif layout == "intervals":
        extra = extra.assign(start=extra["stop"], event=0)
    else:
        extra = extra.assign(start=extra["start"] + 30 * (extra.groupby("id").cumcount() + 1) + 1)
    return pd.concat([rows, extra], ignore_index=True)


def read(rows, layout, **options):
    if layout == "intervals":
        columns = ["id", "start", "stop", "event", "treatment", "age", "marker"]
        return tt.SurvivalData.from_intervals(rows[columns], **options)
    options |= {"event": "status", "id": "id", "visit_time": "start"}
    if layout == "a row for each visit":
        return tt.SurvivalData(rows[["id", "start", "time", "status", "treatment", "age", "marker"]], **options)
    switched = rows[(rows["start"] > 0) & (rows["treatment"] == 1 - rows["arm"])].groupby("id")["start"].min()
    subjects = rows.groupby("id")[["time", "status", "arm", "age"]].first().assign(switch=switched).reset_index()
    visits = rows[["id", "start", "marker"]]
    return tt.SurvivalData(subjects, treatment="arm", deviation="switch", visits=visits, **options)


def answer(data):
    return cox(cells=8, folds=2).fit(data, tt.Risk(100)).summary()[["estimate", "se"]]


@pytest.mark.slow
@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    layout=st.sampled_from(LAYOUTS),
    padding=st.sampled_from(PADDINGS),
    screened=st.booleans(),
    blank_arms=st.booleans(),
    drop_incomplete=st.booleans(),
)
def test_one_history_gives_one_answer(seed, layout, padding, screened, blank_arms, drop_incomplete):
    rows = clean = history(seed)
    if blank_arms:
        rows = rows.assign(treatment=rows["treatment"].mask(rows.groupby("id")["treatment"].diff() == 0))
    rows = with_screening(rows) if screened else rows
    rows = padded(rows, padding, layout) if padding else rows
    data = read(rows.sample(frac=1, random_state=seed), layout, drop_incomplete=drop_incomplete)
    assert len(data) == clean["id"].nunique() and not data.doubts
    expected = answer(read(clean, "separate tables"))
    assert np.isfinite(expected).all(axis=None)
    np.testing.assert_allclose(answer(data), expected, rtol=1e-7)


def intervals(rows, **options):
    return cohort_of(read(rows, "intervals", **options))


def test_a_blank_start_or_stop_is_taken_from_the_neighbouring_interval():
    rows = history(1)
    later, earlier = rows["start"] == 60, (rows["start"] == 0) & (rows["stop"] < rows["time"])
    gaps = rows.assign(start=rows["start"].mask(later), stop=rows["stop"].mask(earlier))
    assert intervals(gaps).fingerprint == intervals(rows).fingerprint


def test_rows_that_go_on_after_death_without_an_arm_are_padding():
    rows = history(2)
    dead = rows[rows["event"] == 1]
    extra = dead.assign(start=dead["stop"], stop=dead["stop"] + 30, treatment=np.nan)
    assert intervals(pd.concat([rows, extra])).fingerprint == intervals(rows).fingerprint


def test_rows_that_pad_the_dead_pad_the_censored_too():
    rows = history(2)
    last = rows[rows["stop"] == rows["time"]]
    extra = last.assign(start=last["stop"], stop=last["stop"] + 30, treatment=np.nan, event=0)
    assert intervals(pd.concat([rows, extra])).fingerprint == intervals(rows).fingerprint


@pytest.mark.parametrize(("status", "blanks"), [(1, ["event", "treatment"]), (0, ["start", "stop"])])
def test_a_last_row_with_a_new_value_is_no_padding(status, blanks):
    rows = history(2).astype({"treatment": float})
    rows.loc[(rows["stop"] == rows["time"]) & (rows["status"] == status) & (rows["start"] > 0), blanks] = np.nan
    with pytest.raises(tt.DataError, match=f"'{blanks[0]}' is missing"):
        intervals(rows)


@pytest.mark.parametrize("layout", LAYOUTS[:2])
def test_a_blank_arm_at_baseline_is_not_taken_from_a_row_that_may_differ(layout):
    rows = with_screening(history(2))
    rows["treatment"] = rows["treatment"].mask((rows["start"] == 0) & (rows["id"] < 9))
    with pytest.raises(tt.DataError, match="'treatment' is missing in 9 of"):
        read(rows, layout)


def test_dropping_intervals_without_an_id_is_doubted():
    rows = history(2)
    rows["id"] = rows["id"].mask((rows["event"] == 1) & (rows["start"] > 0))
    with pytest.warns(tt.TorchTMLEWarning, match="may cut their subjects' follow-up short"):
        intervals(rows, drop_incomplete=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dropping_those_without_a_time_is_doubted_if_they_are_the_censored(layout):
    rows = history(3, 400)
    is_lost = rows["status"] == 0
    rows = rows.assign(
        stop=rows["stop"].mask(is_lost & (rows["stop"] == rows["time"])), time=rows["time"].mask(is_lost)
    )
    with pytest.raises(tt.DataError, match="is missing"):
        read(rows, layout)
    with pytest.warns(tt.TorchTMLEWarning):
        data = read(rows, layout, drop_incomplete=True)
    assert len(data) == rows.loc[~is_lost, "id"].nunique()
    assert "differ in their outcome: 0% of them have an event" in data.doubts[0]


def test_dropping_rows_at_random_raises_no_doubt():
    frame = tt.load_dataset("rotterdam")
    frame["treatment"] = frame["treatment"].mask(np.random.default_rng(0).random(len(frame)) < 0.2)
    assert not tt.SurvivalData(frame, drop_incomplete=True).doubts


def test_an_event_before_time_0_cannot_end_follow_up():
    rows = history(4)
    rows.loc[rows.index[(rows["start"] == 0) & (rows["event"] == 1)][0], ["start", "stop"]] = -9.0, -2.0
    with pytest.raises(tt.DataError, match="'stop' is negative in 1 of"):
        intervals(rows)


@pytest.fixture
def adam():
    rows = history(5)
    subjects = rows.groupby("id", as_index=False).first()
    adtte = subjects[["id", "arm", "age"]].assign(AVAL=subjects["time"], CNSR=1 - subjects["status"])
    options = {"time": "AVAL", "event": "CNSR", "censored": 1, "treatment": "arm", "id": "id", "visit_time": "start"}
    return rows, lambda visits, **more: cohort_of(tt.SurvivalData(adtte, visits=visits, **options, **more))


@pytest.mark.parametrize("covariates", [None, ["age", "AVAL"]])
def test_a_measurement_with_the_name_of_a_role_is_used(adam, covariates):
    rows, with_visits = adam
    visits = rows[["id", "start", "marker"]]
    found = with_visits(visits.rename(columns={"marker": "AVAL"}), covariates=covariates)
    np.testing.assert_array_equal(found.history.values["AVAL at visits"], with_visits(visits).history.values["marker"])
    assert list(with_visits(visits.assign(AVAL=rows["time"])).history.values) == ["marker"]


def test_each_test_of_a_table_of_findings_is_a_covariate(adam):
    rows, with_visits = adam
    wide = rows[["id", "start"]].assign(ALT=rows["marker"], CREAT=rows["marker"].sample(frac=1, random_state=0).array)
    adlb = wide.melt(["id", "start"], var_name="PARAMCD", value_name="AVAL")
    adlb = adlb.assign(PARAM=adlb["PARAMCD"] + " (U/L)", CHG=adlb["AVAL"] - 1, ABLFL=np.where(adlb["start"], "", "Y"))
    found = with_visits(adlb.assign(start=adlb["start"].clip(1)))
    assert found.fingerprint == with_visits(wide).fingerprint and found.labels["columns"]["ALT"] == "ALT (U/L)"
    assert list(with_visits(adlb, covariates=["age", "CREAT"]).history.values) == ["CREAT"]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_single_precision_gives_the_values_as_typed(dtype):
    frame = tt.load_dataset("pbc").assign(creat=np.resize([0.7, 1.3, 2.1], 312), treatment=np.resize([0.1, 0.3], 312))
    single = frame.astype(dict.fromkeys(["creat", "treatment"], "float32")).astype({"creat": dtype, "treatment": dtype})
    data = tt.SurvivalData(single)
    assert data.arms == [0.1, 0.3] and (cohort_of(data).covariates["creat"] >= 1.3).sum() == 208


def test_stacked_imputations_are_doubted():
    frame = tt.load_dataset("pbc")
    with pytest.warns(tt.TorchTMLEWarning, match="numbers 2 imputed data sets"):
        tt.SurvivalData(pd.concat([frame.assign(**{".imp": number}) for number in (1, 2)]), settled="rows")
