"""A rule holds for the subjects that its author meant."""

import numpy as np
import pytest
from shorthand import REGISTRY

import torchtmle as tt
from torchtmle.data.cohort import cohort_from_content, cohort_to_content
from torchtmle.estimands.populations import find_groups
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.learners import KnownPropensity

FRAME = REGISTRY.sample(120).assign(stage=["1", "2", "3"] * 40, sex=["M", "F"] * 60, lab=[np.nan, 1, 2, 3] * 30)
COHORT = cohort_of(tt.SurvivalData(FRAME))


def treated(rule, cohort=COHORT):
    return tt.Dynamic(rule).assign(cohort)[1][1]


def test_a_series_is_aligned_with_a_frame_that_was_sorted():
    ordered = FRAME.sort_values("time")
    cohort = cohort_from_content(cohort_to_content(cohort_of(tt.SurvivalData(ordered))))
    mask, expected = FRAME["L1"] > 0, ordered["L1"] > 0
    for rule in (mask, expected, expected.to_numpy(), lambda L: L.sort_values("L2")["L1"] > 0):
        np.testing.assert_array_equal(treated(rule, cohort), expected)
    np.testing.assert_array_equal(find_groups({"high": mask}, cohort)[1].inside, expected)
    for given in (0.2 + mask / 2, {1: 0.2 + mask / 2}):
        np.testing.assert_allclose(
            KnownPropensity(given).probabilities(cohort, cohort.covariates)[1], 0.2 + expected / 2
        )


@pytest.mark.parametrize("rule", ["stage == '3'", "stage == 3", "`stage` in ['3']", "stage.isin(['3']) & L1 > -9"])
def test_digits_stored_as_text_match(rule):
    np.testing.assert_array_equal(treated(rule), FRAME["stage"] == "3")


def test_a_label_that_nobody_has_is_named():
    with pytest.raises(tt.ConfigError, match=r"holds for nobody: 'sex' is never 'male'. Choose from 'F', 'M'"):
        treated("sex == 'male'")
    with pytest.warns(tt.TorchTMLEWarning, match="never 'X'"):
        np.testing.assert_array_equal(treated("sex in ['M', 'X']"), FRAME["sex"] == "M")
    with pytest.warns(tt.TorchTMLEWarning, match="holds for nobody"):
        treated(lambda L: L["sex"] == "male")


def test_a_function_must_place_missing_values():
    for rule in (lambda L: L["lab"] > 2, lambda L: np.where(L.lab < 2, 0, 1)):
        with pytest.raises(tt.ConfigError, match="'lab', which has missing values"):
            treated(rule)
    np.testing.assert_array_equal(treated(lambda L: L["lab"].fillna(0) > 2), FRAME["lab"] == 3)
