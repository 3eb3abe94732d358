"""Reading visits, deviations and counting-process tables."""

import numpy as np
import pandas as pd
import pytest

import torchtmle as tt
from torchtmle.ingest.survival_data import cohort_of

SUBJECTS = pd.DataFrame(
    {
        "id": ["a", "b", "c", "d"],
        "time": [5.0, 3.0, 4.0, 6.0],
        "event": [1, 0, 1, 0],
        "treatment": [0, 0, 1, 1],
        "age": [50, 60, 70, 55],
        "switch": [2.0, 3.0, 4.0, np.nan],
    }
)
VISITS = pd.DataFrame({"id": list("aaabbcd"), "day": [0, 2, 4, 0, 3, 1, -7], "marker": [1, 2, np.nan, 4, 5, 6, 7.0]})
INTERVALS = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 3, 4],
        "start": [0, 2, 4, 0, 3, 0, 0.0],
        "stop": [2, 4, 5, 3, 7, 4, 6.0],
        "event": [0, 0, 1, 0, 0, 1, 0],
        "treatment": [0, 1, 0, 0, 0, 1, 1],
        "marker": [1, 2, 3, 4, 5, 6, 7.0],
    }
)


def with_visits(subjects=SUBJECTS, visits=VISITS, **options):
    options = {"covariates": ["age"], "id": "id", "visit_time": "day"} | options
    return tt.SurvivalData(subjects, visits=visits, **options)


def test_values_hold_until_the_next_and_those_up_to_time_0_are_baseline():
    cohort = cohort_of(with_visits(visits=VISITS[::-1]))
    np.testing.assert_array_equal(cohort.covariates["marker"], [1, 4, np.nan, 7])
    history = cohort.history
    assert list(zip(history.subject, history.time, strict=True)) == [
        *[(0, 0), (0, 2), (0, 4), (1, 0), (1, 3), (2, 0), (2, 1), (3, 0)]
    ]
    np.testing.assert_array_equal(history.values["marker"], [1, 2, 2, 4, 5, np.nan, 6, 7])


def test_the_subjects_table_gives_baseline_values_that_no_visit_gives():
    data = with_visits(SUBJECTS.assign(marker=[9, 4, 0, 7]))
    assert data.to_frame()["marker"].tolist() == [1, 4, 0, 7]
    assert any("For 1 subjects 'marker' differs" in note for note in data.notes)


def test_an_event_comes_before_a_deviation_and_a_deviation_before_a_drop_out():
    data = with_visits(deviation="switch")
    rows = data.to_frame()
    assert rows[["time", "event", "deviated"]].to_numpy().tolist() == [[2, 0, 1], [3, 0, 1], [4, 1, 0], [6, 0, 0]]
    assert data.counts().loc["0"].to_dict() == {"subjects": 2, "censored": 0, "event 1": 0, "deviated": 2}
    assert "1 deviations came with an event" in data.notes[0]


def test_dates_count_from_the_start_of_follow_up():
    start = pd.Series(pd.to_datetime(["2020-01-01", "2020-03-01", "2021-01-01", "2019-06-30"]))
    subjects = SUBJECTS.drop(columns="time").assign(
        began=start,
        ended=start + pd.to_timedelta(SUBJECTS["time"], "D"),
        switch=start + pd.to_timedelta(SUBJECTS["switch"], "D"),
    )
    visits = VISITS.assign(day=VISITS["id"].map(start.set_axis(SUBJECTS["id"])) + pd.to_timedelta(VISITS["day"], "D"))
    dated = with_visits(subjects, visits, start="began", end="ended", deviation="switch")
    assert cohort_of(dated).fingerprint == cohort_of(with_visits(deviation="switch")).fingerprint


def test_columns_of_visits_can_be_chosen_or_excluded_and_those_with_a_role_are_left_out():
    visits = VISITS.assign(dose=range(7), stage=list("xyxyyxx"), treatment=1)
    changing = lambda **options: list(cohort_of(with_visits(visits=visits, **options)).history.values)  # noqa: E731
    assert changing() == ["marker", "dose", "stage"]
    assert changing(covariates=["age", "dose"]) == ["dose"]
    assert changing(exclude="dose") == ["marker", "stage"]


@pytest.mark.parametrize(
    ("visits", "message"),
    [
        (VISITS.assign(id=list("aaabbcz")), r"unknown subject in 1 of 7 rows: row 7 \('z'\)"),
        (VISITS.assign(day=[0, 5.5, 4, 0, 3, 1, 0]), r"after the subject's exit in 1 of 7 rows: row 2 \(5.5\)"),
        (VISITS.assign(day=[0, None, 4, 0, 3, 1, 0]), "'day' of visits is missing"),
        (VISITS.assign(day=[0, 0, 4, 0, 3, 1, 0]), "second, different value .* row 2"),
        (VISITS.assign(day=["0", "week 2", "4", "0", "3", "1", "0"]), "is not a number"),
    ],
)
def test_bad_visits_are_refused_by_row(visits, message):
    with pytest.raises(tt.DataError, match=message):
        with_visits(visits=visits)


@pytest.mark.parametrize(
    ("switch", "message"), [([0, 1, 1, 0], "an indicator, not a time"), ([-1, None, None, 2], "before time 0")]
)
def test_a_deviation_must_be_a_time(switch, message):
    with pytest.raises(tt.DataError, match=message):
        with_visits(SUBJECTS.assign(switch=switch), deviation="switch")


def test_zero_for_never_raises_a_doubt():
    with pytest.warns(tt.TorchTMLEWarning, match="leaving their arm at once"):
        with_visits(SUBJECTS.assign(switch=[0, 2.5, 0, 0]), deviation="switch")


def test_visits_need_an_id():
    with pytest.raises(tt.ConfigError, match="visits needs id"):
        with_visits(id=None)


def test_intervals_are_subjects_with_visits_and_a_deviation():
    data = tt.SurvivalData.from_intervals(INTERVALS.sample(frac=1, random_state=0))
    rows = data.to_frame().sort_values("marker")
    assert rows[["time", "event", "treatment", "deviated"]].to_numpy().tolist() == [
        *[[2, 0, 0, 1], [7, 0, 0, 0], [4, 1, 1, 0], [6, 0, 1, 0]]
    ]
    assert sorted(cohort_of(data).history.values["marker"]) == [1, 2, 3, 4, 5, 6, 7]
    initial = tt.SurvivalData.from_intervals(INTERVALS, strategy="initial")
    assert initial.to_frame()["time"].tolist() == [5, 7, 4, 6]
    assert "1 subjects changed arm" in " ".join(initial.notes)


def test_a_first_start_above_0_is_a_delayed_entry():
    late = INTERVALS.assign(start=[1, 2, 4, 0, 3, 2, 0])
    data = tt.SurvivalData.from_intervals(late, covariates=[], strategy="initial")
    assert data.to_frame()["entry"].tolist() == [1, 0, 2, 0]
    assert tt.SurvivalData.from_intervals(late).to_frame()[["entry", "deviated"]].sum().tolist() == [3, 1]


def test_intervals_of_dates_count_from_each_subjects_first():
    origin = pd.Timestamp("2020-01-01") + pd.to_timedelta(INTERVALS["id"] * 40, "D")
    dated = INTERVALS.assign(**{name: origin + pd.to_timedelta(INTERVALS[name], "D") for name in ("start", "stop")})
    first, second = (cohort_of(tt.SurvivalData.from_intervals(rows)) for rows in (dated, INTERVALS))
    assert (first.fingerprint, first.time_unit) == (second.fingerprint, "days")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("start", 1.5, "overlaps the subject's previous interval in 1 of 7 rows: row 2"),
        ("start", 2.5, "leaves a gap after the subject's previous interval in 1 of 7 rows: row 2"),
        ("stop", 1.0, "the interval is reversed, in 1 of 7 rows: row 2"),
        ("event", 1, "has an event before the subject's last interval in 1 of 7 rows: row 2"),
    ],
)
def test_broken_intervals_are_refused_by_row(column, value, message):
    rows = INTERVALS.copy()
    rows.loc[1, column] = value
    with pytest.raises(tt.DataError, match=message):
        tt.SurvivalData.from_intervals(rows)


def test_a_column_that_is_only_known_at_the_end_of_its_interval_raises_a_doubt():
    generator = np.random.default_rng(0)
    time, event = generator.uniform(1, 4, 150), generator.integers(2, size=150)
    subjects = pd.DataFrame({"id": range(150), "time": time, "status": event, "treatment": np.arange(150) % 2})
    rows = pd.concat(subjects.assign(start=day, stop=time.clip(max=day + 1), visit=day) for day in range(4))
    rows = rows.query("start < stop").assign(event=lambda rows: rows["status"] * (rows["stop"] == rows["time"]))
    rows = rows.assign(in_hospital=rows["event"], length=rows["stop"] - rows["start"])
    rows["marker"] = generator.normal(rows["event"])
    covariates = ["visit", "marker", "in_hospital", "length"]
    with pytest.warns(tt.TorchTMLEWarning, match="already tells"):
        data = tt.SurvivalData.from_intervals(rows, covariates=covariates)
    assert [doubt.column for doubt in cohort_of(data).doubts] == ["in_hospital", "length"]
    assert "Covariate 'visit' is constant at baseline, so only its later values are used." in data.notes
    assert not tt.SurvivalData.from_intervals(rows, covariates=covariates, settled=covariates[2:]).doubts
