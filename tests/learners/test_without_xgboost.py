"""xgboost is imported only by the learners that need it."""

import sys

import pytest
from shorthand import cox, registry

import torchtmle as tt
from torchtmle.learners import BoostedHazard, BoostedPropensity


def test_a_fit_without_boosting_does_not_need_it(monkeypatch):
    """Ruff sees to it that no module imports it at its top."""
    monkeypatch.setitem(sys.modules, "xgboost", None)
    learners = cox(cells=8).fit(registry(100), tt.Risk(1.0)).diagnostics["learners"]
    assert len(learners) == 4 and (learners["error"] == "").all()
    with pytest.raises(tt.ConfigError, match="need xgboost"):
        tt.TMLE().fit(registry(100), tt.Risk(1.0))


@pytest.mark.parametrize("learner", [BoostedHazard(), BoostedPropensity()])
@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("raise ValueError('\\nlibxgboost.dylib could not be loaded.\\nMore.')", "dylib could not be loaded"),
        ("", "Booster"),
    ],
    ids=["no OpenMP", "half removed"],
)
def test_where_it_cannot_load_the_error_gives_the_remedy(tmp_path, monkeypatch, learner, source, cause):
    (tmp_path / "xgboost.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    # Setting the entry first has it put back, or removed, afterwards.
    monkeypatch.setitem(sys.modules, "xgboost", None)
    del sys.modules["xgboost"]
    with pytest.raises(tt.ConfigError, match=f"{cause}.*brew install libomp.*pip install"):
        learner.check_settings()
