"""The backward recursion: the targets that it carries, other targets later on, and outcomes of the whole history."""

import numpy as np
import pytest
import torch
from shorthand import assert_coherent, assert_same, cox, means

import torchtmle as tt
from torchtmle.estimands.question import Question
from torchtmle.nuisances.nuisances import initial_of
from torchtmle.second_stage import SecondStageSettings, set_up
from torchtmle.simulation import get_scenario
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import PlainCurves
from torchtmle.survival.periods import Periods

pytestmark = pytest.mark.slow
SWITCHING = get_scenario("switching")


@pytest.fixture(scope="module")
def data():
    return SWITCHING.as_data(SWITCHING.sample(1500))


@pytest.fixture(scope="module")
def nuisances(data):
    return cox().fit_nuisances(data, 2.0)


def test_a_window_holds_its_own_cells_and_a_column_for_each_target(nuisances):
    (regression,) = initial_of(nuisances).regressions
    assert sum(window.hazard.shape[3] for window in regression.windows) == len(nuisances.cells)
    # Two causes by one time, and survival.
    assert {window.later_outcome.shape[2] for window in regression.windows} == {3}
    for window in regression.windows:
        assert window.later_outcome.min() >= 0 and torch.allclose(
            window.later_outcome.sum(2), torch.tensor(1.0).double()
        )


def test_hazards_have_the_outcome_that_they_were_found_for():
    grid = Grid(np.array([0.0, 1, 2, 2, 3]), np.array([1.0, 2, 2, 3, 4]), 4.0, recurrent=1)
    periods, generator = Periods.of(grid, 3, np.array([2.0, 4.0]), False), torch.Generator().manual_seed(0)
    hazard, pooled = torch.rand(2, 6, 3, 5, generator=generator, dtype=torch.float64) / 3
    outcome = periods.expected(hazard, slice(None))
    assert torch.allclose(periods.expected(periods.hazards(outcome, pooled, slice(None)), slice(None)), outcome)


def test_saved_nuisances_answer_other_questions_as_a_fit_for_those_does(data, nuisances, tmp_path):
    nuisances.save(tmp_path / "nuisances.zip")
    loaded = tt.load(tmp_path / "nuisances.zip")
    assert_same(tt.TMLE().target(loaded, tt.RMST(2)), cox().fit(data, tt.RMST(2)), tolerance=1e-6)
    earlier = [tt.Risk([0.3, 0.8, 1.3]), tt.Survival([0.3, 0.8, 1.3])]
    later, direct = tt.TMLE().target(loaded, earlier), cox().fit(data, earlier)
    assert_coherent(later)
    assert (abs(means(later)["estimate"] - means(direct)["estimate"]) < 0.2 * means(direct)["se"]).all()


def test_hazards_that_the_user_replaced_still_count_when_the_regressions_are_fitted_again(data):
    nuisances = cox().fit_nuisances(data, 2.0)
    usual = tt.TMLE().target(nuisances, tt.RMST(2)).summary("plugin")["estimate"][0]
    nuisances.event_hazards = nuisances.event_hazards * (
        1 + torch.as_tensor(nuisances.cells["start"].to_numpy() >= 0.5)
    )
    assert tt.TMLE().target(nuisances, tt.RMST(2)).summary("plugin")["estimate"][0] < usual - 0.05


def test_the_first_windows_pseudo_outcome_gives_the_residuals_of_the_recursion(nuisances):
    """The martingale term over all cells is that of the window's own cells, plus W (Q_1 - M_0) and the later terms."""
    initial = initial_of(nuisances)
    problem = set_up(initial, Question(initial.cohort, tt.Risk(2), None, None, None, None), settings(initial))
    (block,), (recursion,) = problem.window.blocks, problem.recursions
    hazard, own, periods = block.own(block.hazard), slice(0, block.own_cells), recursion.periods
    through_cells = PlainCurves.of(hazard, problem.grid).along(block.weighted.residual(hazard))[0].sum(2)

    *_, (_, _, carried) = recursion.backwards()
    later_outcome, curves = (
        block.own(initial.regressions[0].windows[0].later_outcome),
        PlainCurves.of(hazard[..., own], problem.grid.part(own)),
    )
    change, _ = curves.along(block.weighted.in_cells(own).residual(curves.hazard))
    expected = (
        periods.outcome(change, own, later_outcome, total=0.0) + carried - carried.sum(1, keepdim=True) * later_outcome
    )
    assert (through_cells - expected[:, :2]).abs().mean() < 1e-4 * through_cells.abs().mean()


def settings(initial):
    return SecondStageSettings(
        algorithm=tt.OneStep(), bound=initial.default_bound, variance="larger", device=torch.device("cpu")
    )


def test_a_rare_cause_in_small_subgroups_leaves_equations_that_can_be_solved():
    """The residuals of such a subgroup can outweigh the cause, so that AIPW's risk is negative."""
    found = []
    for seed in range(4):
        sample = SWITCHING.sample(250, seed)
        sample["event"] = sample["event"].mask((sample["event"] == 2) & (sample.index % 4 > 0), 1)
        subgroups = {"low": "L1 < -0.4", "middle": "L1 >= -0.4 and L1 < 0.4", "high": "L1 >= 0.4", "L2": "L2 == 1"}
        result = cox(cells=16).fit(SWITCHING.as_data(sample), tt.Risk([1, 1.5, 2]), subgroups=subgroups)
        assert result.converged and means(result)["estimate"].between(0, 1).all()
        found.append(means(result, "aipw")["estimate"].min())
    assert min(found) < 0


def test_a_column_that_varies_only_among_those_who_leave_is_not_regressed_on():
    sample = SWITCHING.sample(400)
    sample["L2"] = (sample["time"] < 1) * 1.0
    assert (cox(cells=8).fit(SWITCHING.as_data(sample), tt.Risk(2)).diagnostics["learners"]["error"] == "").all()
