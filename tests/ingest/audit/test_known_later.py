"""Arms and covariates that were known only after time 0, in whatever unit; and tables that are right."""

import numpy as np
import pandas as pd
import pytest
from shorthand import cox

import torchtmle as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchtmle.TorchTMLEWarning")


def cohort(n=300):
    generator = np.random.default_rng(0)
    event, end = np.ceil(generator.exponential(100, n)), generator.integers(100, 400, n)
    columns = {"time": np.minimum(event, end), "event": (event <= end) * 1, "treatment": np.arange(n) % 2}
    return pd.DataFrame(columns | {"age": generator.normal(60, 9, n).round(1)}), generator


@pytest.mark.parametrize("written", ["days", "years", "zero for never", "date", "age", "weeks", "a date beside times"])
def test_an_arm_that_one_had_to_survive_to_join_is_doubted(written):
    frame, generator = cohort(150)
    wait = np.ceil(generator.exponential(60, 150))
    frame["treatment"], options = (wait < frame["time"]) * 1, {}
    frame["wait"] = pd.Series(wait).where(frame["treatment"] == 1) / (365.25 if written == "years" else 1)
    if written == "zero for never":
        frame["wait"] = frame["wait"].fillna(0)
    if written == "age":
        frame["wait"] = frame["age"] + frame["wait"] / 365.25
    if written == "weeks":
        frame["wait"] = np.ceil(frame["wait"] / 7)
    if written == "a date beside times":
        frame["listed"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(generator.integers(2000, size=150), "D")
        frame["wait"] = frame["listed"] + pd.to_timedelta(frame["wait"], "D")
    if written == "date":
        frame["listed"], options = pd.Timestamp("2020-01-01"), {"start": "listed", "end": "time"}
        frame = frame.assign(**{name: frame["listed"] + pd.to_timedelta(frame[name], "D") for name in ("time", "wait")})
    (doubt,) = tt.SurvivalData(frame, covariates=["age"], **options).doubts
    assert "may not have been known at time 0" in doubt and "strategies" in doubt


def test_a_dose_that_only_the_treated_have_is_no_wait_and_no_identifier():
    frame, generator = cohort(2000)
    frame["dose"] = frame["treatment"] * generator.integers(1, 60, 2000)
    assert not tt.SurvivalData(frame, covariates=["age"]).doubts


@pytest.mark.parametrize("share", [0.6, 1.0])
def test_the_time_on_a_drug_or_to_crossover_in_a_trial_is_no_wait(share):
    frame, generator = cohort(1500)
    has_it = (frame["treatment"] == 1) & (generator.random(1500) < share)
    frame["days"] = (frame["time"] * generator.random(1500)).where(has_it)
    assert not tt.SurvivalData(frame, covariates=["age"]).doubts


def in_digits(days):
    return (pd.Timestamp("1980") + pd.to_timedelta(pd.Series(days), "D")).dt.strftime("%Y%m%d").astype(int)


@pytest.mark.parametrize("write", [np.copy, lambda days: days * 86_400, lambda days: days / 365.25, in_digits])
def test_dates_stored_as_numbers_are_doubted_though_follow_up_is_cut(write):
    frame, generator = cohort(1500)
    admitted = generator.integers(10_000, 12_000, 1500)
    frame = frame.assign(admitted=write(admitted), last_seen=write(admitted + frame["time"]))
    frame = frame.assign(time=frame["time"].clip(upper=30), event=frame["event"] * (frame["time"] <= 30))
    assert "'last_seen' less 'admitted'" in tt.SurvivalData(frame).doubts[0]


def test_a_fit_that_is_implausibly_precise_is_doubted_and_names_what_it_leans_on():
    frame, generator = cohort(1500)
    noise = generator.normal(size=(2, 1500))
    frame = frame.assign(a=noise[0], b=noise[1], c=np.log(frame["time"]) / 10 - noise.sum(0))
    frame["c"] += generator.normal(0, 0.015, 1500)
    data = tt.SurvivalData(frame)
    result = cox().fit(data, tt.Risk(60))
    (doubt,) = result.config["doubts"]
    assert not data.doubts and all(f"'{name}'" in doubt for name in "abc") and "'age'" not in doubt
    assert result.summary()["flag"].str.contains("check the data").all()
    assert not cox().fit(tt.SurvivalData(frame, settled="precision"), tt.Risk(60)).config["doubts"]
    assert not cox().fit(tt.SurvivalData(frame, exclude="c"), tt.Risk(60)).config["doubts"]


@pytest.mark.parametrize("unit", [1, 30.4, 1 / 12])
def test_the_time_since_entry_is_no_covariate_on_an_age_scale(unit):
    frame, generator = cohort()
    entry = generator.integers(700, 1100, 300)
    frame = frame.assign(entry=entry, stayed=(frame["time"] * unit).round(2), time=entry + frame["time"])
    assert tt.check(tt.SurvivalData(frame, entry="entry")).covariates == ["age"]


def test_a_table_with_a_row_for_each_visit_has_its_identifier_named_whatever_that_is_called():
    frame, generator = cohort()
    frame = frame.assign(key=generator.choice(10**7, 300, replace=False)).loc[np.arange(800) % 300]
    frame = frame.assign(
        age=frame["age"] + np.arange(800) // 300, treatment=frame["treatment"] ^ (np.arange(800) % 7 == 0)
    )
    assert "Rows with the same 'key'" in tt.SurvivalData(frame, covariates=["age"]).doubts[0]
