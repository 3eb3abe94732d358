"""The grid, and the curves that hazards on it imply."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import quad
from shorthand import REGISTRY, cox, marginal, means, registry

import torchtmle as tt
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.grid import Grid


def grid_of(time, targets, cells=64):
    return Grid.from_times(np.asarray(time, dtype=float), np.ones(len(time)), targets, cells)


@pytest.mark.parametrize("n", [200, 50_000])
def test_the_number_of_cells_does_not_grow_and_targets_are_edges(n):
    grid = grid_of(np.random.default_rng(0).exponential(size=n), [0.37, 1.5])
    assert 55 <= len(grid) <= 66
    assert {0.37, 1.5} <= set(grid.end) and not grid.is_atom.any()


def test_heavy_ties_and_time_zero_become_atoms():
    grid = grid_of([*np.random.default_rng(0).uniform(0, 2, 1000), *[1.0] * 100, 0.0], [2.0])
    assert grid.end[grid.is_atom].tolist() == [0.0, 1.0]
    cell, share = grid.locate(np.array([0.0, 1.0, 5.0]))
    assert grid.is_atom[cell[:2]].all() and share[:2].tolist() == [1, 1] and cell[2] == len(grid)


def test_wholly_discrete_data_have_only_atoms():
    grid = grid_of([1, 1, 2, 2, 3, 4, 4, 9], [5.0])
    assert grid.is_atom.all() and grid.end.tolist() == [1, 2, 3, 4]


def test_exposure_is_the_exact_time_at_risk():
    time = np.random.default_rng(1).uniform(0, 1, 500)
    grid = grid_of(time, [1.0])
    cell, share = grid.locate(time)
    np.testing.assert_allclose(grid.start[cell] + share * grid.width[cell], time)


def test_curves_match_numerical_integration_over_intervals_atoms_and_gaps():
    grid = Grid(np.array([0.0, 1.0, 2.0]), np.array([1.0, 1.0, 3.0]), 4.0)
    hazard = torch.tensor([[[0.3, 0.2, 0.8], [1e-5, 0.1, 0.4]]], dtype=torch.float64)
    curves, first = tt.Curves(CellCurves(hazard, grid, ["a", "b"])), 0.30001

    def survival(t):
        return np.exp(-first * min(t, 1) - 1.2 * np.clip(t - 2, 0, 1)) * (0.7 if t >= 1 else 1)

    def risk(t):
        early, late = quad(survival, 0, min(t, 1))[0], quad(survival, 2, np.clip(t, 2, 3))[0]
        return 0.3 * early + 0.2 * np.exp(-first) * (t >= 1) + 0.8 * late

    for t in (1.0, 1.5, 3.0, 4.0):
        assert curves.survival(t).item() == pytest.approx(survival(t))
        assert curves.risk(t, "a").item() == pytest.approx(risk(t))
        assert curves.rmst(t).item() == pytest.approx(quad(survival, 0, t, points=[1, 2, 3])[0])
        assert curves.time_lost(t, "a").item() == pytest.approx(quad(risk, 0, t, points=[1, 2, 3])[0])


@pytest.mark.slow
@pytest.mark.parametrize("points", [None, 50])
def test_ties_in_more_times_than_there_are_cells_do_not_bias_a_large_sample(points):
    frame = REGISTRY.sample(30_000).iloc[:, :3]
    frame["time"] = np.ceil(frame["time"] * 50)
    result = marginal().fit(tt.SurvivalData(frame), tt.Risk(100, points=points))
    exact = means(result, "unadjusted")
    assert ((means(result)["estimate"] - exact["estimate"]).abs() < 0.1 * exact["se"]).all()


@pytest.mark.slow
def test_four_times_the_cells_hardly_moves_the_estimate():
    coarse, fine = (cox(cells=cells, cross_fit=False).fit(registry(2000), tt.Risk([1, 2])) for cells in (64, 256))
    assert (coarse.config["cells"], fine.config["cells"]) == pytest.approx((64, 256), abs=3)
    assert ((means(coarse)["estimate"] - means(fine)["estimate"]).abs() < 0.05 * means(fine)["se"]).all()


@pytest.mark.slow
def test_any_number_of_causes():
    generator = np.random.default_rng(0)
    columns = {"time": generator.exponential(size=600), "event": generator.integers(0, 6, 600)}
    frame = pd.DataFrame({**columns, "treatment": np.arange(600) % 2})
    table = means(cox().fit(tt.SurvivalData(frame), tt.Risk(1.0)))
    assert table["cause"].unique().tolist() == [1, 2, 3, 4, 5]
    assert ((table["estimate"] - (1 - np.exp(-5 / 6)) / 5).abs() < 3.5 * table["se"]).all()
