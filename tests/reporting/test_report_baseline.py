"""The baseline table agrees with sums done by hand."""

import numpy as np
import pytest
from report_pages import estimator, trial
from shorthand import row

import torchtmle as tt
from torchtmle.learners import KnownPropensity
from torchtmle.reporting.tables import baseline_table


def test_numbers_levels_and_gaps_under_sampling_and_inverse_weights():
    frame, place = trial(), np.arange(180)
    propensity = np.where(frame["age"] > 0, 0.55, 0.45)
    frame = frame.assign(age=50 + 10 * frame["age"].mask(place % 9 == 0), w=place % 5 + 1.0, flat=1)
    frame = frame.assign(smoker=place % 7 % 2, stage=np.array(["I", "II", "III", None])[place // 3 % 4])
    data = tt.SurvivalData(frame, covariates=["age", "smoker", "stage", "flat"], weights="w")
    result = estimator(propensity_learner=KnownPropensity({1: propensity})).fit(data, tt.Risk(1))
    stored, treated = result.diagnostics["baseline"], frame["treatment"] == 1
    inverse = frame["w"] / np.where(treated, propensity, 1 - propensity)

    def mean(values, weights, arm):
        rows = (treated == arm) & values.notna()
        return np.average(values[rows], weights=weights[rows])

    lines = [("age", "number", "", frame["age"]), ("stage", "level", "II", (frame["stage"] == "II") * 1.0)]
    for name, kind, level, values in [*lines, ("age", "missing", "", frame["age"].isna() * 1.0)]:
        found = row(stored, covariate=name, kind=kind, level=level, arm="1")
        variances = [mean((values - mean(values, frame["w"], arm)) ** 2, frame["w"], arm) for arm in (0, 1)]
        gaps = [(mean(values, w, 1) - mean(values, w, 0)) / np.sqrt(np.mean(variances)) for w in (frame["w"], inverse)]
        assert found[["mean", "before", "after"]].tolist() == pytest.approx([mean(values, frame["w"], 1), *gaps])
        assert found["subjects"] == (values[treated].count() if kind == "number" else values[treated].sum())

    table = baseline_table(result)
    assert table.headers[1:3] == ["treatment 0 (n=90)", "treatment 1 (n=90)"] and "sampling weights" in table.note
    first = [
        "age, mean (SD)",
        "Missing, n (%)",
        "smoker = 1, n (%)",
        "stage, n (%)",
        "I",
        "II",
        "III",
        "Missing, n (%)",
    ]
    assert [cells[0] for cells in table.rows] == first and table.indented == {1, 4, 5, 6, 7}


def test_three_arms_show_the_largest_difference_and_nothing_grows_with_the_subjects():
    frame = trial("abc")
    frame["age"] += 1e9 - (frame["treatment"] == "c")
    result = estimator().fit(tt.SurvivalData(frame), tt.Risk(1))
    stored, by_arm = result.diagnostics["baseline"], frame.groupby("treatment")["age"]
    assert len(stored) == 3
    np.testing.assert_allclose(stored["sd"], by_arm.std(), rtol=1e-6)
    np.testing.assert_allclose(stored["before"][1:], result.diagnostics["balance"]["before"], rtol=1e-5)
    assert baseline_table(result).rows[0][-2] == f"{-stored['before'][2]:.2f}"


def test_a_long_table_counts_what_it_leaves_out():
    frame = trial(n=400).assign(**{f"site{k}": (np.arange(400) // 2 * (k + 1) % 71).astype(str) for k in range(4)})
    sites = [f"site{k}" for k in range(4)]
    frame[sites] = "s" + frame[sites].apply(
        lambda column: np.random.default_rng(int(column.name[-1])).permutation(column)
    )
    table = baseline_table(estimator().fit(tt.SurvivalData(frame, covariates=sites, settled=sites), tt.Risk(1)))
    assert (len(table.rows), table.left_out) == (3 * 72, 71)
