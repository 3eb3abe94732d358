"""What was not known at baseline is left out or doubted, whatever its name; what was is left alone."""

import re
import runpy
import warnings

import numpy as np
import pandas as pd
import pytest
from shorthand import ROOT, real

import torchtmle as tt

pytestmark = pytest.mark.filterwarnings("ignore::torchtmle.TorchTMLEWarning")
N = 600
RNG = np.random.default_rng(0)
AGE, ARM, NOISE = RNG.normal(60, 10, N).round(1), RNG.integers(0, 2, N), RNG.random(N)
ONSET, END = RNG.exponential(1200, N) * np.exp(0.3 * ARM), RNG.uniform(200, 1800, N)
TIME, EVENT = np.ceil(np.minimum(ONSET, END)), ONSET <= END
FRAME = pd.DataFrame({"time": TIME, "event": EVENT * 1, "treatment": ARM, "age": AGE, "sex": RNG.choice(["f", "m"], N)})
LATER, EARLIER = ONSET + RNG.exponential(600, N), np.ceil(RNG.exponential(1500, N))

PROVABLE = {
    "arm in words": np.where(ARM, "drug", "placebo"),
    "arm with gaps": np.where(NOISE < 0.1, np.nan, ARM + 1),
    "dose": ARM * (50 + 50 * NOISE),
    "dose, empty for controls": np.where(ARM, NOISE, np.nan),
    "age at death": np.where(EVENT, AGE + TIME / 365, np.nan),
    "age at death, 0 for survivors": EVENT * (AGE + TIME / 365),
    "reason for leaving": np.where(
        EVENT, np.where(NOISE < 0.5, "heart", "other"), np.where(NOISE < 0.5, "moved", "end")
    ),
    "months": TIME / 30.4375,
    "whole months": np.round(TIME / 30.4375),
    "log time": np.log(TIME),
    "time to a later endpoint": np.ceil(np.minimum(np.where(NOISE < 0.3, ONSET, LATER), END)),
    "months to an earlier endpoint": np.round(np.minimum(EARLIER, TIME) / 30.4375, 1),
}
SUSPICIOUS = {
    "treatment received": np.where(NOISE < 0.01, 1 - ARM, ARM),
    "side effect": ARM * (NOISE < 0.7),
    "ward": 2 * RNG.integers(0, 4, N) + ARM,
    "status, nearly": np.where(NOISE < 0.01, ~EVENT, EVENT),
    "died after the event": LATER <= END,
    "completed": ~EVENT & (NOISE < 0.7),
    "alive at a year": TIME > 365,
    "measured at a year": np.where((TIME > 365) & (NOISE < 0.9), AGE * NOISE, np.nan),
    "days on treatment": np.floor(TIME * NOISE),
    "visits": RNG.poisson(TIME / 30),
    "age at exit": np.round(AGE + TIME / 365.25, 1),
    "serial number": RNG.permutation(3 * N)[:N] + 10_000,
}


def doubted(data):
    columns = tt.check(data).columns
    return columns.loc[columns["role"].str.endswith("(in doubt)"), "column"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("case", PROVABLE)
def test_a_column_that_cannot_be_baseline_is_left_out_unless_named(case):
    frame = FRAME.assign(x=PROVABLE[case])
    with pytest.warns(tt.TorchTMLEWarning, match="'x' .* was left out"):
        data = tt.SurvivalData(frame)
    pd.testing.assert_frame_equal(data.to_frame(), tt.SurvivalData(FRAME).to_frame())
    assert not data.doubts
    named = tt.SurvivalData(frame, covariates=["age", "x"])
    assert doubted(named) == tt.check(named).covariates[1:] == ["x"]


@pytest.mark.slow
@pytest.mark.parametrize("case", SUSPICIOUS)
def test_a_suspicious_column_is_kept_and_doubted_until_settled(case):
    frame = FRAME.assign(x=SUSPICIOUS[case])
    with pytest.warns(tt.TorchTMLEWarning, match="Covariate 'x' .* add 'x' to settled"):
        data = tt.SurvivalData(frame)
    assert doubted(data) == ["x"] and "x" in data.covariate_names
    assert tt.SurvivalData(frame.sample(frac=1, random_state=0)).doubts == data.doubts
    settled = tt.SurvivalData(frame, settled="x")
    assert not settled.doubts and "x" in settled.covariate_names and "'x' were settled" in settled.notes[-1]


def test_the_status_of_an_earlier_endpoint_is_found_by_its_time():
    frame = FRAME.assign(a=np.minimum(EARLIER, TIME), b=EARLIER < TIME)
    assert doubted(tt.SurvivalData(frame)) == doubted(tt.SurvivalData(frame, covariates=["age", "b"])) == ["b"]


def test_leaving_the_study_early_is_doubted():
    left = NOISE < 0.4
    onset, end = ONSET * np.where(left, 1, 2), np.minimum(np.where(left, EARLIER, np.inf), 900 + END / 18)
    frame = FRAME.assign(time=np.minimum(onset, end), event=onset <= end, x=left)
    assert doubted(tt.SurvivalData(frame)) == ["x"]


@pytest.mark.parametrize("name", ["patient_id", "pidnum", "Subject No"])
def test_an_identifier_is_left_out(name):
    assert tt.check(tt.SurvivalData(FRAME.assign(**{name: np.arange(N) ** 2}))).covariates == ["age", "sex"]


@pytest.mark.parametrize(("key", "covariates"), [("patient_id", None), ("patient_id", ["sex"]), ("k", ["sex"])])
def test_a_row_for_each_visit_is_doubted(key, covariates):
    visits = FRAME.assign(**{key: [f"P{row}" for row in range(N)]}).head(90).loc[lambda f: f.index.repeat(3)]
    visits = visits.drop(columns="age").assign(time=visits["time"] * np.tile([0.3, 0.6, 1], 90))
    (doubt,) = tt.SurvivalData(visits, covariates=covariates).doubts
    assert f"{key!r}" in doubt and "90 different values in 270 rows" in doubt
    assert not tt.SurvivalData(visits, covariates=covariates, clusters=key, id=key).doubts
    with pytest.raises(tt.DataError, match="repeats an earlier subject in 180 of 270"):
        tt.SurvivalData(visits, id=key)


def test_a_table_stacked_on_itself_is_doubted():
    assert "counted more than once" in tt.SurvivalData(pd.concat([FRAME, FRAME])).doubts[0]


def test_subject_numbers_that_restart_at_each_site_are_not_repeats():
    assert not tt.SurvivalData(FRAME.assign(subjid=np.arange(N) % 100), covariates=["age", "sex"]).doubts


WORDS = np.where(EVENT, "dead", np.where(NOISE < 0.2, "lost", "alive"))


@pytest.mark.parametrize(
    ("columns", "options", "evidence"),
    [
        ({"event": [7, *EVENT[1:] * 1]}, {}, "value 7, in 1 of 60 rows"),
        ({"event": [2, *EVENT[1:] * 1]}, {}, "value 2, in 1 of 60 rows"),
        ({"event": np.where(NOISE < 0.2, 99, EVENT)}, {}, "value 99"),
        ({"event": EVENT + 1}, {}, "code 0 never occurs"),
        ({"event": WORDS}, {"censored": ["alive", "lsot"]}, "'lsot' never occurs .* 'lost' counts as an event"),
        ({"event": WORDS}, {"censored": "alive"}, "'lost' counts as an event"),
        ({"censored": 1 - EVENT}, {"event": "censored"}, "name suggests the reverse"),
        ({"event": ONSET > 900, "time": ONSET.clip(max=900)}, {}, "reach the end of follow-up"),
        ({"time": [9999, *TIME[1:]]}, {}, "is 9999"),
    ],
)
def test_a_coding_that_was_probably_not_meant_is_doubted(columns, options, evidence):
    (doubt,) = tt.SurvivalData(FRAME.assign(**columns).head(60), covariates=["age"], **options).doubts
    assert re.search(evidence, doubt)


def test_a_rare_code_that_the_user_lists_as_a_cause_is_meant():
    assert not tt.SurvivalData(FRAME.assign(event=[7, *EVENT[1:] * 1]), causes={"death": [1, 7]}).doubts


def test_counts_become_rows_once_that_is_settled():
    rows = FRAME.loc[FRAME.index.repeat(RNG.integers(1, 4, N))]
    assert tt.SurvivalData(rows).doubts and not tt.SurvivalData(rows, settled="rows").doubts


def test_prothrombin_time_is_no_identifier():
    data = tt.SurvivalData(FRAME.assign(pt=np.round(10 + 40 * NOISE)))
    assert "pt" in data.covariate_names and not data.doubts


@pytest.mark.parametrize("name", ["cens", "CENSOR"])
def test_a_status_called_censor_may_well_mark_events(name):
    assert not tt.SurvivalData(FRAME.rename(columns={"event": name}), event=name).doubts


@pytest.mark.parametrize("name", ["pbc", "rotterdam", "mgus2_years"])
def test_real_clean_data_raise_nothing(name):
    with warnings.catch_warnings(action="error"):
        assert not tt.SurvivalData(real(name)).doubts


@pytest.mark.slow
def test_clean_designs_raise_nothing():
    experiment = runpy.run_path(str(ROOT / "experiments/false_alarms.py"))
    for name, draw in experiment["designs"]().items():
        assert experiment["alarms"](draw(1000, np.random.default_rng(0))) == (False, False), name
