"""The closed forms against autograd, and float32 against float64."""

import numpy as np
import pytest
import torch
from shorthand import cox

import torchtmle as tt
from torchtmle.compute import numerics
from torchtmle.estimands.functionals import Functionals
from torchtmle.simulation import get_scenario

ESTIMANDS = [tt.Risk([0.6, 2], causes=2), tt.Survival(1.1), tt.RMST([0.01, 1.3, 2]), tt.HazardRatio(2)]


def numbers(result):
    table = result.summary(["tmle", "aipw"])
    found = table.loc[~table["flag"].str.contains("the reference is 0"), ["estimate", "se"]].to_numpy()
    assert np.isfinite(found).all()
    return found


@pytest.mark.parametrize(("scenario", "cells"), [("registry", 3), ("registry", 20), ("tied_times", 20)])
def test_closed_forms_equal_autograd(scenario, cells, monkeypatch):
    """With three cells the hazards are too large for the series."""
    tmle = cox(cells=cells)
    nuisances = tmle.fit_nuisances(tt.SurvivalData(get_scenario(scenario).sample(200, seed=1)), 2)
    closed = tmle.target(nuisances, ESTIMANDS)
    monkeypatch.setattr(Functionals, "linear_form", lambda *arguments: None)
    differentiated = tmle.target(nuisances, ESTIMANDS)
    np.testing.assert_allclose(closed.influence(), differentiated.influence(), atol=1e-5, equal_nan=False)
    np.testing.assert_allclose(numbers(closed), numbers(differentiated), atol=1e-7)


@pytest.mark.parametrize("scenario", ["registry", "tied_times", "delayed_entry", "switching"])
def test_float32_moves_no_estimate_by_a_hundredth_of_a_standard_error(scenario, monkeypatch):
    scenario, estimands = get_scenario(scenario), [tt.Risk([1, 2]), tt.Survival(2), tt.RMST(2)]
    data, tmle = scenario.as_data(scenario.sample(300, seed=2)), cox(cells=16)
    doubles = numbers(tmle.fit(data, estimands))
    monkeypatch.setattr(numerics, "_MOST_SUBJECTS_IN_FLOAT64", 0)
    result = tmle.fit(data, estimands)
    assert result.nuisances.event_hazards.dtype == torch.float32
    assert result.converged
    assert (np.abs(numbers(result) - doubles) <= 0.01 * doubles[:, 1:]).all()
