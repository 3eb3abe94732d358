"""What large and huge samples do differently, against the plain path."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from shorthand import cox

import torchtmle as tt
from torchtmle import second_stage
from torchtmle.compute import shortcuts
from torchtmle.data.folds import canonical_order
from torchtmle.data.survival_data import cohort_of
from torchtmle.simulation import get_scenario

ESTIMANDS = [tt.Risk([1, 2]), tt.RMST(2)]


def sample(name, n):
    return get_scenario(name).as_data(get_scenario(name).sample(n, seed=3))


def largest_gap(plain, other):
    """Of the estimates and of the standard errors, in standard errors."""
    plain, other = (result.summary(["tmle", "aipw", "ipw"])[["estimate", "se"]] for result in (plain, other))
    return (other - plain).abs().div(plain["se"], axis=0).max().max()


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["registry", "tied_times"])
def test_a_large_sample_takes_few_steps_and_ends_near_the_exact_solution(scenario):
    nuisances, estimand = cox().fit_nuisances(sample(scenario, 3000), [0.5, 1, 1.5, 2]), tt.Risk([0.5, 1, 1.5, 2])
    quick = cox().target(nuisances, estimand)
    exact = cox(targeting=tt.OneStep(tolerance=1e-6)).target(nuisances, estimand)
    assert exact.converged
    assert len(quick.diagnostics["trace"]) <= 4
    assert largest_gap(exact, quick) < 0.01


@pytest.mark.slow
def test_compact_storage_of_large_samples_changes_no_estimate(monkeypatch):
    exact = cox().fit(sample("registry", 2000), ESTIMANDS)
    monkeypatch.setattr(shortcuts, "_MOST_DOUBLES", 0)
    compact = cox().fit(sample("registry", 2000), ESTIMANDS)
    assert compact.nuisances.event_hazards.element_size() == 4
    assert largest_gap(exact, compact) < 0.002


@pytest.mark.parametrize(
    ("scenario", "targeting"),
    [
        ("registry", tt.Iterative(fluctuation="covariate")),
        ("tied_times", tt.OneStep()),
        ("delayed_entry", tt.OneStep()),
    ],
)
def test_a_huge_sample_saves_memory_at_no_cost_to_the_estimates(scenario, targeting, monkeypatch, tmp_path):
    data, tmle = sample(scenario, 400), cox(cells=16, targeting=targeting)
    plain = tmle.fit(data, ESTIMANDS)
    monkeypatch.setattr(shortcuts, "_HUGE_ELEMENTS", 0)
    huge = tmle.fit(data, ESTIMANDS)
    assert largest_gap(plain, huge) < 0.01
    assert any("three significant digits" in note for note in set(huge.notes) - set(plain.notes))
    huge.nuisances.save(tmp_path / "nuisances.zip")
    loaded = tt.load(tmp_path / "nuisances.zip")
    assert loaded.event_hazards.dtype == loaded.censoring_hazards.dtype == torch.float32
    pd.testing.assert_frame_equal(tmle.target(loaded, ESTIMANDS).summary("all"), huge.summary("all"))


@pytest.mark.parametrize("switch", ["_LARGE_SUBJECTS", "_MOST_DOUBLES", "_HUGE_ELEMENTS"])
@pytest.mark.parametrize("runs_out", [True, False])
def test_no_shortcut_blurs_a_target_on_the_boundary(switch, runs_out, monkeypatch):
    """Nobody has an event before time 1, and perhaps nobody survives time 3."""
    frame = get_scenario("registry").sample(400, seed=4)
    frame["time"] = np.ceil(frame["time"].clip(upper=1.5) * 2)
    frame.loc[frame["time"] == 3, "event"] = int(runs_out)
    data, estimands = tt.SurvivalData(frame), [tt.Survival([0.7, 3]), tt.RMST(0.7), tt.Risk(0.7)]
    plain = cox().fit(data, estimands).summary()
    monkeypatch.setattr(shortcuts, switch, 0)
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
