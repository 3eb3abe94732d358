"""What `SurvivalData` does to a table on request, and the quiet traps that it avoids."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from shorthand import REGISTRY, marginal, means

import torchtmle as tt
from torchtmle.ingest.survival_data import cohort_of

FRAME = REGISTRY.sample(120)
PLAIN = tt.SurvivalData(FRAME).to_frame()


def test_editing_the_frame_afterwards_changes_nothing():
    frame = FRAME.copy()
    data = tt.SurvivalData(frame)
    frame.loc[:, ["time", "L1"]] = 0.0
    assert_frame_equal(data.to_frame(), PLAIN)


def test_id_exclude_and_categorical():
    frame = FRAME.assign(who=np.arange(120) * 1.5, later=FRAME["L1"] ** 2, site=np.arange(120) % 3)
    data = tt.SurvivalData(frame, id="who", exclude=["later"], categorical="site")
    assert data.covariate_names == [*FRAME.columns[3:], "site=1", "site=2"]
    assert tt.check(data).columns["role"].tolist()[-3:] == ["id", "excluded", "covariate"]


def test_strata_are_combinations_and_stay_covariates():
    cohort = cohort_of(tt.SurvivalData(FRAME, strata=["L5", "L6"]))
    np.testing.assert_array_equal(cohort.stratum, 2 * FRAME["L5"] + FRAME["L6"])
    assert {"L5", "L6"} <= set(cohort.covariate_names)


def test_causes_are_named_and_pooled():
    named = tt.SurvivalData(FRAME, causes={"death": 2})
    assert named.causes == ["death", 1] and (named.to_frame()["event"] == FRAME["event"].map({0: 0, 1: 2, 2: 1})).all()
    assert (tt.SurvivalData(FRAME, causes={"any": [1, 2]}).to_frame()["event"] == (FRAME["event"] > 0)).all()
    for causes, message in [({"a": 3}, "no event code"), ({"a": 1, "b": [1]}, "under both"), ([1], "must map")]:
        with pytest.raises(tt.ConfigError, match=message):
            tt.SurvivalData(FRAME, causes=causes)


def test_the_first_of_several_events():
    frame = pd.DataFrame(
        [[2, 1, 5, 1], [3, 0, 3, 1], [4, 0, 4, 0], [6, 1, 6, 1], [np.nan, 0, 7, 1], [1, 0, 8, 1]],
        columns=["t1", "relapse", "t2", "death"],
    ).assign(treatment=[0, 1] * 3)
    with pytest.warns(tt.TorchTMLEWarning, match="1 subjects have an event after 't1' has ended"):
        data = tt.SurvivalData(frame, ["t1", "t2"], ["relapse", "death"])
    assert data.causes == ["relapse", "death"] and "1 subjects have several events at once" in data.notes[1]
    assert data.to_frame()[["time", "event"]].to_numpy().tolist() == [[2, 1], [3, 2], [4, 0], [6, 1], [7, 2], [1, 0]]
    with pytest.raises(tt.ConfigError, match="equally many"):
        tt.SurvivalData(frame, ["t1", "t2"], "death")


def test_incomplete_rows_are_left_out_on_request_and_counted():
    frame = FRAME.assign(time=FRAME["time"].mask(FRAME.index < 2), treatment=FRAME["treatment"].mask(FRAME.index < 3))
    data = tt.SurvivalData(frame, drop_incomplete=True)
    assert_frame_equal(data.to_frame(), tt.SurvivalData(FRAME[3:]).to_frame())
    assert data.notes == ["3 of 120 rows are incomplete and were left out: 2 lack 'time', 3 lack 'treatment'."]
    with pytest.raises(tt.DataError, match="row 10 "):
        tt.SurvivalData(frame.assign(time=frame["time"].mask(FRAME.index == 9, -1)), drop_incomplete=True)


def test_a_second_table_is_joined_on_the_id():
    first, second = FRAME.iloc[:, :2].assign(who=range(120)), FRAME.iloc[:, 2:].assign(who=FRAME.index.astype(str))
    assert_frame_equal(tt.SurvivalData(first, id="who", join=second[::-1]).to_frame(), PLAIN)
    assert (
        "5 of 120 rows have no match"
        in tt.SurvivalData(first, id="who", join=second[5:], drop_incomplete=True).notes[1]
    )
    for table, message in [(pd.concat([second, second]), "repeats"), (second.assign(who=FRAME["L1"]), "in common")]:
        with pytest.raises(tt.DataError, match=message):
            tt.SurvivalData(first, id="who", join=table)


@pytest.mark.parametrize(
    "times", [np.float32(np.arange(1, 11) / 10), np.arange(1, 11, dtype=np.float32) * np.float32(0.1)]
)
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_single_precision_times_are_the_decimals_they_stand_for(times, kind):
    frame = pd.DataFrame({"time": times.astype(kind).repeat(60), "event": 1, "treatment": [0, 1] * 300})
    np.testing.assert_allclose(
        means(marginal().fit(tt.SurvivalData(frame, censored=None), tt.Risk(0.3)))["estimate"], 0.3
    )


def test_times_that_differ_by_rounding_are_equal_and_others_unchanged():
    frame = FRAME.assign(time=[0.3, 3 * 0.1, 0.3000001, 0.7] * 30)
    assert tt.SurvivalData(frame).to_frame()["time"][:4].tolist() == [0.3, 0.3, 0.3000001, 0.7]
    assert (PLAIN["time"] == FRAME["time"]).all()


def test_a_censoring_code_matches_the_number_that_text_spells():
    assert tt.SurvivalData(FRAME.assign(event=FRAME["event"].astype(float).astype(str))).causes == ["1.0", "2.0"]


def dated():
    start = pd.Timestamp("2020-01-20") + pd.to_timedelta(FRAME.index, "D")
    return FRAME.drop(columns="time").assign(a=start, b=start + pd.to_timedelta(np.ceil(FRAME["time"] * 365), "D"))


@pytest.mark.parametrize(("column", "date"), [("b", "9999-12-31"), ("b", "2099-12-31"), ("a", "1900-01-01")])
def test_a_placeholder_date_is_refused(column, date):
    frame = dated().astype({"a": str, "b": str})
    frame.loc[4, column] = date
    with pytest.raises(tt.DataError, match=f"has a placeholder.* row 5 .*{date}"):
        tt.SurvivalData(frame, start="a", end="b")


def test_arrow_dates_and_durations():
    days = np.ceil(FRAME["time"] * 365)
    frame = dated().convert_dtypes(dtype_backend="pyarrow").astype({"a": "date32[pyarrow]", "b": "date32[pyarrow]"})
    assert (tt.SurvivalData(frame, start="a", end="b").to_frame()["time"] == days).all()
    frame = FRAME.assign(time=pd.to_timedelta(days, "D").astype("duration[s][pyarrow]"))
    assert (tt.SurvivalData(frame).to_frame()["time"] == days).all()


@pytest.mark.slow
def test_a_polars_frame():
    assert_frame_equal(tt.SurvivalData(pytest.importorskip("polars").from_pandas(FRAME)).to_frame(), PLAIN)


def test_weights_as_a_series_are_aligned_and_no_covariate():
    frame = FRAME.assign(w=1 + FRAME["L1"] ** 2)
    shuffled = frame.sort_values("time")
    expected = cohort_of(tt.SurvivalData(shuffled, weights="w")).fingerprint
    assert cohort_of(tt.SurvivalData(shuffled, weights=frame["w"])).fingerprint == expected
    assert (
        cohort_of(tt.SurvivalData(shuffled.drop(columns="w"), weights=shuffled["w"].to_numpy())).fingerprint == expected
    )


def test_stset_gives_time_status_and_rows():
    frame = FRAME.rename(columns={"time": "_t", "event": "_d"}).assign(_t0=0, _st=[0] + [1] * 119)
    with pytest.warns(tt.TorchTMLEWarning, match="made by Stata's stset"):
        assert_frame_equal(tt.SurvivalData(frame).to_frame(), tt.SurvivalData(FRAME[1:]).to_frame())
    late = frame.assign(_t0=frame["_t"] / 2)
    assert tt.SurvivalData(late, covariates=["L1"]).to_frame()["entry"].tolist() == late["_t0"][1:].tolist()
    with pytest.warns(tt.TorchTMLEWarning, match="'_t0' is above 0 in 120"):
        tt.SurvivalData(late.assign(time=late["_t"], event=late["_d"]), covariates=["L1"])
