import pytest

from torchtmle.simulation import scenario


@pytest.fixture(scope="module")
def rough_truth():
    """Integrate the true values over few points, for tests of a study's machinery. Yields the usual number."""
    usual = scenario._SOBOL_POINTS
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scenario, "_SOBOL_POINTS", 2**9)
        yield usual
