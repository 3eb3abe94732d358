"""What keeps large samples quick: float32, and working things out only when they are asked for."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from shorthand import cox

import torchtmle as tt
from torchtmle import second_stage
from torchtmle.compute import numerics
from torchtmle.data.folds import canonical_order
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.simulation import get_scenario

ESTIMANDS = [tt.Risk([1, 2]), tt.RMST(2)]


def sample(name, n):
    return get_scenario(name).as_data(get_scenario(name).sample(n, seed=3))


def largest_gap(plain, other):
    """Of the estimates and of the standard errors, in standard errors."""
    plain, other = (result.summary(["tmle", "aipw", "ipw"])[["estimate", "se"]] for result in (plain, other))
    return (other - plain).abs().div(plain["se"], axis=0).to_numpy().max()


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["registry", "tied_times", "switching"])
def test_a_large_sample_is_in_float32_and_takes_the_steps_that_float64_takes(scenario, monkeypatch):
    single = cox().fit(sample(scenario, 3000), ESTIMANDS)
    monkeypatch.setattr(numerics, "_MOST_SUBJECTS_IN_FLOAT64", 3000)
    double = cox().fit(sample(scenario, 3000), ESTIMANDS)
    assert [one.nuisances.event_hazards.dtype for one in (single, double)] == [torch.float32, torch.float64]
    assert len(single.diagnostics["trace"]) == len(double.diagnostics["trace"])
    assert largest_gap(double, single) < 0.002


@pytest.mark.slow
def test_a_tight_tolerance_is_met_in_a_large_sample():
    assert cox(targeting=tt.OneStep(tolerance=1e-6)).fit(sample("registry", 3000), tt.Risk([0.5, 1, 1.5, 2])).converged


@pytest.mark.parametrize("runs_out", [True, False])
def test_float32_blurs_no_target_on_the_boundary(runs_out, monkeypatch):
    """Nobody has an event before time 1, and perhaps nobody survives time 3."""
    frame = get_scenario("registry").sample(400, seed=4)
    frame["time"] = np.ceil(frame["time"].clip(upper=1.5) * 2)
    frame.loc[frame["time"] == 3, "event"] = int(runs_out)
    data, estimands = tt.SurvivalData(frame), [tt.Survival([0.7, 3]), tt.RMST(0.7), tt.Risk(0.7)]
    plain = cox().fit(data, estimands).summary()
    monkeypatch.setattr(numerics, "_MOST_SUBJECTS_IN_FLOAT64", 0)
    quick = cox().fit(data, estimands).summary()
    exact, columns = ~(plain["se"] > 0), ["estimate", "se", "lower", "upper"]
    assert exact.sum() == (20 if runs_out else 16)
    assert quick["flag"].tolist() == plain["flag"].tolist()
    np.testing.assert_allclose(quick.loc[exact, columns], plain.loc[exact, columns], rtol=1e-3)


def test_other_estimators_are_worked_out_once_and_only_when_asked_for(monkeypatch):
    calls, estimator = [], second_stage.AalenJohansen
    monkeypatch.setattr(second_stage, "AalenJohansen", lambda *given: calls.append(1) or estimator(*given))
    result = cox().fit(sample("registry", 200), ESTIMANDS)
    assert len(result.summary()) and len(result.influence()) and not calls
    assert len(result.summary("ipw")) and len(result.influence("ipw")) and len(calls) == 1


def test_what_is_worked_out_later_survives_pickling_and_changes_to_the_nuisances():
    at_once, later = (cox().fit(sample("registry", 200), ESTIMANDS) for _ in range(2))
    summary, tables = at_once.summary("all"), at_once.diagnostics
    for tensor in (later.nuisances.event_hazards, later.nuisances.censoring_hazards, later.nuisances.propensity):
        tensor.mul_(0.5)
    later = pickle.loads(pickle.dumps(later))
    pd.testing.assert_frame_equal(later.summary("all"), summary)
    for name in tables.keys() - {"learners"}:
        pd.testing.assert_frame_equal(later.diagnostics[name], tables[name])


def test_sorting_only_the_tied_rows_gives_the_order_of_a_full_sort():
    cohort = cohort_of(sample("registry", 300))
    assert 1 < len(np.unique(cohort.time)) < len(cohort)
    full = np.lexsort([*cohort.matrix.T, cohort.arm, cohort.status, cohort.time])
    np.testing.assert_array_equal(canonical_order(cohort), full)
