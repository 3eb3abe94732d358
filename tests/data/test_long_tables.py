"""Subjects, visits, intervals and joins as people keep them: one set of options, and one set of rules."""

import numpy as np
import pandas as pd
import pytest

import torchtmle as tt
from torchtmle.ingest.survival_data import cohort_of

N, GENERATOR = 120, np.random.default_rng(0)
SUBJECTS = pd.DataFrame(
    {
        "id": np.arange(601, 601 + N),
        "time": GENERATOR.integers(10, 130, N).astype(float),
        "event": GENERATOR.integers(2, size=N),
        "treatment": np.where(np.arange(N) % 2, "Drug", "Placebo"),
        "age": GENERATOR.integers(40, 80, N),
    }
)
SUBJECTS["switch"] = np.where((np.arange(N) % 5 == 0) & (SUBJECTS["time"] > 30), 30.0, np.nan)
LONG = SUBJECTS.merge(pd.DataFrame({"day": [0.0, 30, 60, 90]}), how="cross").query("day < time").reset_index(drop=True)
LONG["V"] = GENERATOR.normal(size=len(LONG)).round(3)
VISITS = LONG[["id", "day", "V"]]
ROWS = LONG.assign(
    start=LONG["day"], stop=np.where(LONG["day"] == 90, LONG["time"], LONG["time"].clip(upper=LONG["day"] + 30))
)
ROWS = ROWS.assign(event=ROWS["event"] * (ROWS["stop"] == ROWS["time"])).drop(columns=["day", "time"])
SWITCHED = ROWS.assign(
    treatment=ROWS["treatment"].mask(
        ROWS["start"] >= ROWS["switch"], ROWS["treatment"].map({"Drug": "Placebo", "Placebo": "Drug"})
    )
).drop(columns="switch")
FIRST_DAY = pd.Timestamp("2020-03-01") + pd.to_timedelta(SUBJECTS["id"] % 50, "D")


def with_visits(subjects=SUBJECTS, visits=VISITS, **options):
    return tt.SurvivalData(
        subjects, **{"id": "id", "visits": visits, "visit_time": "day", "deviation": "switch"} | options
    )


def assert_as_clean(data, clean=None):
    first, second = cohort_of(data), cohort_of(clean or with_visits())
    pd.testing.assert_frame_equal(
        data.to_frame().sort_index(axis=1), (clean or with_visits()).to_frame().sort_index(axis=1)
    )
    np.testing.assert_array_equal(first.history.time, second.history.time)
    pd.testing.assert_frame_equal(first.history.values, second.history.values)
    assert not data.doubts


def as_dates(days, ids, clock="0h"):
    return FIRST_DAY.set_axis(SUBJECTS["id"])[ids].to_numpy() + pd.to_timedelta(days, "D") + pd.Timedelta(clock)


def test_a_table_that_repeats_the_follow_up_on_every_visit():
    assert_as_clean(with_visits(LONG, None))
    assert_as_clean(with_visits(LONG, LONG))
    on_last_row = LONG.assign(
        **{name: LONG[name].mask(LONG["id"].duplicated(keep="last")) for name in ("time", "event")}
    )
    assert_as_clean(with_visits(on_last_row, None))
    assert_as_clean(
        with_visits(LONG.drop(columns="switch").assign(treatment=SWITCHED["treatment"]), None, deviation=None)
    )
    with pytest.raises(tt.DataError, match=r"'event' changes within a subject.*from_intervals"):
        with_visits(LONG.assign(event=ROWS["event"]), None)


def test_intervals_beside_a_column_of_switch_times():
    assert_as_clean(tt.SurvivalData.from_intervals(ROWS, deviation="switch"))
    dated = ROWS.assign(**{name: as_dates(ROWS[name], ROWS["id"]) for name in ("start", "stop", "switch")})
    assert_as_clean(tt.SurvivalData.from_intervals(dated, deviation="switch"))
    labs = VISITS.assign(day=as_dates(VISITS["day"], VISITS["id"], "9h")).query("day.notna()")
    apart = tt.SurvivalData.from_intervals(dated.drop(columns="V"), deviation="switch", visits=labs, visit_time="day")
    assert_as_clean(apart)


@pytest.mark.parametrize("spell", [str.lower, "{} ".format, str.upper])
def test_an_arm_is_the_same_however_later_intervals_spell_it(spell):
    respelt = SWITCHED["treatment"].mask(SWITCHED["start"] == 60, SWITCHED["treatment"].map(spell))
    assert_as_clean(tt.SurvivalData.from_intervals(SWITCHED.assign(treatment=respelt)))


@pytest.mark.parametrize("spell", ["{:04d}".format, "{}.0".format, " {}".format])
def test_ids_match_however_they_are_written(spell):
    ages = SUBJECTS[["id", "age"]].assign(id=SUBJECTS["id"].map(spell))
    assert_as_clean(with_visits(SUBJECTS.drop(columns="age"), VISITS.assign(id=VISITS["id"].map(spell)), join=ages))
    rows = SWITCHED.drop(columns="age")
    assert_as_clean(tt.SurvivalData.from_intervals(rows, join=ages, covariates=["age", "V"]))


def test_a_join_in_which_many_ids_of_both_tables_find_no_match_is_doubted():
    ages = SUBJECTS[["id", "age"]].assign(id=[f"S{id}" if id > 650 else id for id in SUBJECTS["id"]])
    with pytest.warns(tt.TorchTMLEWarning, match="Both tables have many values of 'id'"):
        with_visits(SUBJECTS.drop(columns="age"), join=ages)


def test_intervals_leave_out_incomplete_subjects_on_request():
    rows = SWITCHED.astype({"event": float})
    rows.loc[rows.index[rows["id"] == 602][-1], "event"], rows.loc[rows.index[rows["id"] == 607][0], "stop"] = (
        None,
        None,
    )
    data = tt.SurvivalData.from_intervals(rows, drop_incomplete=True)
    assert_as_clean(data, with_visits(SUBJECTS.query("id not in (602, 607)"), VISITS.query("id not in (602, 607)")))


def test_an_interval_without_time_at_risk_does_not_set_the_arm():
    screening = SWITCHED.query("start == 0").assign(stop=0.0, event=0, treatment="Placebo")
    rows = pd.concat([screening, SWITCHED.assign(age=np.nan)], ignore_index=True)
    assert_as_clean(tt.SurvivalData.from_intervals(rows))
    assert_as_clean(
        tt.SurvivalData.from_intervals(rows, strategy="initial"), with_visits(deviation=None, exclude="switch")
    )


def test_dates_are_compared_by_day():
    dated = SUBJECTS.assign(
        first=FIRST_DAY, **{name: as_dates(SUBJECTS[name], SUBJECTS["id"]) for name in ("time", "switch")}
    )
    at_exit = SUBJECTS[["id"]].assign(day=SUBJECTS["time"], V=9.0)
    visits = pd.concat([VISITS, at_exit], ignore_index=True)
    clocked = visits.assign(day=as_dates(visits["day"], visits["id"], "9h30min"))
    assert_as_clean(with_visits(dated, clocked, start="first", end="time"), with_visits(visits=visits))


def test_a_baseline_visit_on_study_day_1_is_doubted():
    with pytest.warns(tt.TorchTMLEWarning, match="Only 0 of 120 subjects have 'V' at baseline"):
        with_visits(visits=VISITS.assign(day=VISITS["day"] + 1))


@pytest.mark.parametrize("label", ["Week {}".format, lambda day: day / 30 + 1, lambda day: day / 7])
def test_a_label_of_the_visit_is_no_covariate(label):
    labels = VISITS["day"].map(label)
    jittered = VISITS["day"] + (VISITS["day"] > 0) * np.linspace(-3, 0, len(VISITS))
    assert_as_clean(with_visits(visits=VISITS.assign(which=labels)))
    assert_as_clean(
        with_visits(visits=VISITS.assign(which=labels, day=jittered)), with_visits(visits=VISITS.assign(day=jittered))
    )
    assert_as_clean(tt.SurvivalData.from_intervals(SWITCHED.assign(which=labels)))


def test_deviations_that_are_no_times_are_refused():
    with pytest.raises(tt.DataError, match="is an indicator, not a time"):
        with_visits(SUBJECTS.assign(switch=SUBJECTS["switch"] / 30))
    never_as_zero = SUBJECTS["switch"].mask(SUBJECTS["treatment"] == "Placebo", SUBJECTS["switch"].fillna(0))
    with pytest.raises(tt.DataError, match="Nobody in arm 'Placebo' is followed"):
        with_visits(SUBJECTS.assign(switch=never_as_zero))


def test_blanks_that_go_with_a_competing_event_are_made_a_cause():
    other = (ROWS["id"] % 3 == 0) & ~ROWS["id"].duplicated(keep="last")
    rows = SWITCHED.assign(other=other * 1, event=SWITCHED["event"].mask(other))
    with pytest.raises(tt.DataError, match=r"blank wherever 'other' is 1.*make it a cause"):
        tt.SurvivalData.from_intervals(rows, covariates=["age"])
    with pytest.warns(tt.TorchTMLEWarning, match="blank wherever 'other' is 1"):
        tt.SurvivalData.from_intervals(rows, covariates=["age"], drop_incomplete=True)
    both = tt.SurvivalData.from_intervals(rows, event=["event", "other"], strategy="initial")
    assert both.counts()["event other"].sum() == N / 3
    censored = tt.SurvivalData.from_intervals(rows, censored=[0, ""], strategy="initial", exclude="other")
    assert censored.counts()["event 1"].sum() == both.counts()["event event"].sum()


def test_all_problems_come_at_once_each_with_the_row_of_the_users_table():
    rows = (
        SWITCHED.sample(frac=1, random_state=0)
        .reset_index(drop=True)
        .astype({"event": float, "V": object, "age": object})
    )
    last, later = (rows.groupby("id")["stop"].idxmax().to_numpy()[-1], rows.index[rows["start"] == 60][-1])
    first = rows.index[rows["start"] == 0][-1]
    rows.loc[last, "event"], rows.loc[later, "V"], rows.loc[rows["id"] == rows["id"][first], "age"] = (
        np.nan,
        "high",
        "old",
    )
    with pytest.raises(tt.DataError, match="The data have 3 problems") as raised:
        tt.SurvivalData.from_intervals(rows)
    for told in (f"row {last + 1} (nan)", f"row {later + 1} ('high')", f"row {first + 1} ('old')"):
        assert told in str(raised.value)
    broken = SUBJECTS.assign(time=-SUBJECTS["time"], treatment=None, age=np.inf)
    with pytest.raises(tt.DataError, match=r"(?s)4 problems.*unknown subject.*negative.*missing.*infinite"):
        with_visits(broken, VISITS.assign(id=VISITS["id"] + 1))


def test_the_missing_integer_of_r_is_missing_and_another_lone_code_is_doubted():
    frame = SUBJECTS.drop(columns="switch").astype({"age": "int32"})
    frame.loc[:4, "age"] = -(2**31)
    data = tt.SurvivalData(frame, id="id")
    assert data.to_frame()["age missing"].sum() == 5 and any("R's NA" in note for note in data.notes)
    for code in (-999, 999, 10**7):
        with pytest.warns(tt.TorchTMLEWarning, match=f"'age' is {code} in some rows"):
            tt.SurvivalData(frame.replace(-(2**31), code), id="id")


@pytest.mark.parametrize("stages", [2, 3, 5])
def test_a_stage_in_a_table_of_changes_alone_stays_a_covariate(stages):
    """Its value is then the number of the subject's row."""
    days = np.random.default_rng(0).exponential(60, (len(SUBJECTS), stages)).cumsum(1).round()
    visits = pd.DataFrame({"id": SUBJECTS["id"].repeat(stages), "day": (days - days[:, :1]).ravel()})
    visits = visits.assign(stage=np.resize(range(stages), len(visits))).drop_duplicates(["id", "day"])
    visits = visits[visits["day"] < SUBJECTS["time"][visits.index]]
    assert not any("restates" in note for note in with_visits(visits=visits).notes)


@pytest.mark.parametrize("spell", ["{} ".format, "0{}".format])
def test_an_id_is_the_same_however_later_rows_spell_it(spell):
    def respelt(table, later):
        return table.assign(id=table["id"].astype(str).mask(later, table["id"].map(spell)))

    assert len(tt.SurvivalData.from_intervals(respelt(ROWS, ROWS["start"] > 0), deviation="switch")) == N
    assert len(tt.SurvivalData(respelt(LONG, LONG["day"] > 0), id="id", visit_time="day", deviation="switch")) == N
    twice = pd.concat([ROWS.astype({"id": str}), respelt(ROWS, ROWS["start"] >= 0)])
    assert len(tt.SurvivalData.from_intervals(twice, covariates=["age"], settled="rows")) == 2 * N


def test_a_count_that_mostly_keeps_step_with_the_visits_stays_a_covariate():
    received = np.minimum(VISITS["day"] // 30, np.where(VISITS["id"] % 4 == 0, 1, 9))
    assert "cycles_received" in cohort_of(with_visits(visits=VISITS.assign(cycles_received=received))).history.values


@pytest.mark.filterwarnings("ignore::torchtmle.TorchTMLEWarning")
def test_doubts_about_later_visits_and_codes():
    def doubt(**options):
        return with_visits(**options).doubts[0]

    half_on_day_1 = VISITS["day"].mask((VISITS["day"] == 0) & (VISITS["id"] % 4 < 2), 1)
    assert "Only 60 of 120 subjects have 'V' at baseline" in doubt(visits=VISITS.assign(day=half_on_day_1))
    coded = VISITS["V"].mask((VISITS["day"] == 30) & (VISITS["id"] % 9 == 0), -999)
    assert "'V' is -999 in some rows" in doubt(visits=VISITS.assign(V=coded))
    reasons = (1 + SUBJECTS["id"] % 3).where(SUBJECTS["switch"].notna())
    assert "an indicator or a code" in doubt(subjects=SUBJECTS.assign(switch=reasons))
    leaves = (LONG["event"] == 0) & (LONG["time"] <= LONG["day"] + 30)
    assert "already tells who drops out" in doubt(visits=VISITS.assign(leaves=leaves * 1))


def test_a_start_of_treatment_with_0_for_never_is_refused():
    with pytest.raises(tt.DataError, match="If 0 means never"):
        tt.SurvivalData(SUBJECTS.drop(columns="treatment").fillna(0), id="id", treatment_start="switch")
