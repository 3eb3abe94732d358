"""Tables of recurrent events whose rows are not one event each, or whose columns describe the events."""

import numpy as np
import pandas as pd
import pytest

import torchtmle as tt
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.simulation import get_scenario

ROWS = get_scenario("recurrent").sample(400, seed=1)[["id", "start", "stop", "event", "treatment", "L1", "L2"]]
SUBJECTS = ROWS.groupby("id").tail(1).rename(columns={"stop": "time"}).drop(columns="start")
EVENTS = ROWS.loc[ROWS["event"] == 1, ["id", "stop"]].rename(columns={"stop": "time"})


def intervals(rows, **options):
    return tt.SurvivalData.from_intervals(rows, **{"recurrent": 1} | options)


def tables(events, **options):
    return tt.SurvivalData(SUBJECTS, id="id", recurrences=events, **options)


def total(data):
    return len(cohort_of(data).recurrences)


@pytest.mark.parametrize("otherwise", [np.nan, 0])
def test_a_column_that_describes_the_event_at_the_end_of_its_interval_is_left_out(otherwise):
    nights = np.random.default_rng(0).integers(1, 9, len(ROWS))
    rows = ROWS.assign(nights=np.where(ROWS["event"] == 1, nights, otherwise))
    data = intervals(rows)
    assert cohort_of(data).fingerprint == cohort_of(intervals(ROWS)).fingerprint
    assert any("'nights' already tells how each interval ends" in note for note in data.notes)
    with pytest.warns(tt.TorchTMLEWarning, match="'nights' already tells"):
        intervals(rows, covariates=["L1", "nights"])


def test_such_a_column_is_doubted_if_some_events_lack_it_or_it_comes_in_visits():
    rows = ROWS.assign(nights=(ROWS["event"] == 1) * np.random.default_rng(0).integers(0, 4, len(ROWS)))
    with pytest.warns(tt.TorchTMLEWarning, match="'nights' already tells"):
        intervals(rows)
    with pytest.warns(tt.TorchTMLEWarning) as caught:
        tables(EVENTS, visits=rows[["id", "start", "nights"]], visit_time="start")
    assert any("'nights' already tells" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("stop", [-3.0, 0.0])
def test_events_before_the_follow_up_are_history(stop):
    earlier = ROWS[ROWS["start"] == 0].iloc[::2].assign(start=-9.0, stop=stop, event=1)
    data = intervals(pd.concat([earlier, ROWS]))
    assert total(data) == len(EVENTS) and cohort_of(data).covariates["earlier recurrence 1"].sum() == len(earlier)
    first, clean = (intervals(one, recurrent=None, first_event=True) for one in (pd.concat([earlier, ROWS]), ROWS))
    assert cohort_of(first).fingerprint == cohort_of(clean).fingerprint
    listed = tables(pd.concat([EVENTS, earlier[["id"]].assign(time=-3.0)]), covariates=["L1"])
    assert total(listed) == len(EVENTS) and listed.covariate_names == ["L1"]


@pytest.fixture(scope="module")
def months():
    rows = pd.DataFrame({"id": np.repeat(range(200), 6), "start": np.tile(range(6), 200), "death": 0})
    counts = np.random.default_rng(0).poisson(0.4, len(rows)).clip(max=3)
    return rows.assign(stop=rows["start"] + 1, treatment=rows["id"] % 2, stays=counts)


def test_a_column_of_counts_is_one_cause(months):
    data = intervals(months, event=["stays", "death"], recurrent="stays")
    assert data.causes == ["stays"] and total(data) == months["stays"].sum() and not data.doubts
    rows, columns = months.rename(columns={"stays": "hosp"}), {"event": ["hosp", "death"], "recurrent": "hosp"}
    with pytest.warns(tt.TorchTMLEWarning, match="'hosp' looks like a number of events"):
        assert len(intervals(rows, **columns).causes) == 3
    assert total(intervals(rows, **columns, recurrence_count="hosp")) == months["stays"].sum()


def test_a_table_of_events_may_have_counts(months):
    subjects = months.groupby("id").tail(1)[["id", "stop", "treatment"]]

    def read(events, **options):
        return tt.SurvivalData(subjects, "stop", None, id="id", recurrences=events, recurrence_time="stop", **options)

    events = months[["id", "stop", "stays"]]
    assert total(read(events)) == total(read(events.query("stays > 0"))) == events["stays"].sum()
    events = events.rename(columns={"stays": "k"})
    with pytest.warns(tt.TorchTMLEWarning, match="'k' of recurrences looks like a number of events"):
        read(events.query("k > 0"))
    assert total(read(events, recurrence_count="k")) == events["k"].sum()
    with pytest.raises(tt.DataError, match="is no count of events"):
        read(events.assign(k=events["k"] / 2), recurrence_count="k")


def test_a_column_that_numbers_the_events_is_no_count():
    by_subject = EVENTS.groupby("id")["time"]
    for numbers in (by_subject.cumcount() + 1, by_subject.transform("size")):
        assert total(tables(EVENTS.assign(count=numbers))) == len(EVENTS)


def test_the_empty_rows_of_a_merge_are_no_events():
    assert total(tables(SUBJECTS[["id"]].merge(EVENTS, how="left"))) == len(EVENTS)
    with pytest.raises(tt.DataError, match="'time' of recurrences is missing"):
        tables(EVENTS.assign(time=EVENTS["time"].mask(np.arange(len(EVENTS)) == 3)))


def test_doubled_events_and_missing_subjects_are_doubted():
    assert not tables(EVENTS).doubts
    with pytest.warns(tt.TorchTMLEWarning, match="If a merge has doubled them"):
        tables(pd.concat([EVENTS, EVENTS]))
    with pytest.warns(tt.TorchTMLEWarning, match="If those without an event are missing"):
        intervals(ROWS[ROWS["id"].isin(EVENTS["id"])])
