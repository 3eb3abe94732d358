"""What must not change an answer."""

import pickle

import numpy as np
import pytest
import torch
from shorthand import REGISTRY, assert_same, cox, means, real

import torchtmle as tt
from torchtmle import tmle as tmle_module

RISK = tt.Risk([1.0, 2.0])
FRAME = REGISTRY.sample(400)


def weighted(frame, weights, **settings):
    return cox(cross_fit=False, **settings).fit(tt.SurvivalData(frame.assign(w=weights), weights="w"), RISK)


@pytest.mark.slow
@pytest.mark.parametrize("rounding", [None, 4])
def test_integer_weights_equal_repeated_rows(rounding):
    frame = FRAME.assign(time=np.ceil(FRAME["time"] * rounding) / rounding) if rounding else FRAME
    weights = np.random.default_rng(0).integers(0, 4, len(frame))
    # The default bound and the stopping rule depend on the number of rows, so both are fixed here.
    fixed = {"bound": 0.01, "targeting": tt.OneStep(tolerance=1e-6)}
    repeated = cox(cross_fit=False, **fixed).fit(tt.SurvivalData(frame.loc[frame.index.repeat(weights)]), RISK)
    assert_same(weighted(frame, weights, **fixed), repeated, 1e-7, ["estimate"])


def test_weight_scale():
    weights = np.random.default_rng(0).uniform(0.5, 3, len(FRAME))
    assert_same(weighted(FRAME, weights), weighted(FRAME, 1000 * weights))


@pytest.mark.slow
def test_weights_reach_every_learner_and_undo_selection_on_the_outcome():
    frame = REGISTRY.sample(6000)
    kept = frame[(frame["event"] == 1) | (frame.index % 3 == 0)]
    data = tt.SurvivalData(kept.assign(w=np.where(kept["event"] == 1, 1, 3)), weights="w")
    result, truth = tt.TMLE().fit(data, tt.Risk(2.0)), [0.5024, 0.3184, 0.2264, 0.3097]
    assert ((means(result)["estimate"] - truth).abs() < 3 * means(result)["se"]).all()
    losses = result.nuisances.evaluate(tt.SurvivalData(REGISTRY.sample(5000, 1))).query("learner != 'MarginalHazard'")
    assert losses["excess"].max() < 0.04


def test_copies_within_a_cluster():
    copies = tt.SurvivalData(FRAME.assign(c=FRAME.index).loc[FRAME.index.repeat(3)], clusters="c")
    assert_same(cox(cross_fit=False).fit(copies, RISK), cox(cross_fit=False).fit(tt.SurvivalData(FRAME), RISK), 1e-7)


def test_clusters_stay_whole_in_folds_and_few_are_flagged():
    data = tt.SurvivalData(FRAME.assign(c=FRAME.index // 20), clusters="c")
    result = cox().fit(data, RISK)
    assert (np.ptp(result.nuisances.folds.reshape(20, 20), axis=1) == 0).all()
    assert result.summary()["flag"].str.contains("few clusters").all()
    with pytest.raises(tt.ConfigError, match="split a cluster"):
        cox(folds=np.arange(400) % 2).fit(data, RISK)


@pytest.fixture(scope="module")
def pbc():
    return tt.TMLE().fit(tt.SurvivalData(real("pbc")), tt.Risk([730, 1826]))


@pytest.mark.slow
def test_row_order_and_a_duplicated_index(pbc):
    shuffled = real("pbc").sample(frac=1, random_state=0).set_axis([7] * 312)
    assert_same(tt.TMLE().fit(tt.SurvivalData(shuffled), tt.Risk([730, 1826])), pbc, 1e-7)


@pytest.mark.slow
def test_time_unit(pbc):
    years = tt.SurvivalData(real("pbc").assign(time=lambda frame: frame["time"] / 365.25))
    assert_same(tt.TMLE().fit(years, tt.Risk([730 / 365.25, 1826 / 365.25])), pbc, 1e-6)


@pytest.mark.slow
def test_column_order_at_prediction_and_pickling(pbc):
    frame = real("pbc").head(20)
    risks = pbc.nuisances.predict(frame, [1000, 1826])
    assert risks.shape == (2, 20, 2, 2) and np.corrcoef(risks[0, :, 0, 1], frame["log_bili"])[0, 1] > 0.7
    copy = pickle.loads(pickle.dumps(pbc))
    np.testing.assert_array_equal(copy.nuisances.predict(frame.iloc[:, ::-1], [1000, 1826]), risks)
    with pytest.raises(tt.DataError, match="level that the fit never saw"):
        pbc.nuisances.predict(frame.assign(sex="x"), [1000])


def test_arm_labels():
    relabelled = tt.SurvivalData(FRAME.assign(treatment=FRAME["treatment"].map({0: "z", 1: "a"})), reference="z")
    first, second = (cox(cross_fit=False).fit(data, RISK).summary() for data in (relabelled, tt.SurvivalData(FRAME)))
    np.testing.assert_allclose(*(table.query("scale != 'mean'")[["estimate", "se"]] for table in (first, second)))


@pytest.mark.slow
def test_number_of_threads(monkeypatch):
    monkeypatch.setattr(tmle_module, "threads_for", lambda subjects: 2)
    before, results = torch.get_num_threads(), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        results.append(tt.TMLE().fit(tt.SurvivalData(FRAME), RISK))
        assert torch.get_num_threads() == threads
    torch.set_num_threads(before)
    np.testing.assert_array_equal(results[0].nuisances.folds, results[1].nuisances.folds)
    assert_same(*results, 1e-5)


@pytest.mark.slow
def test_a_caller_without_gradients():
    with torch.no_grad():
        inside = tt.TMLE().fit(tt.SurvivalData(FRAME), RISK)
    assert_same(inside, tt.TMLE().fit(tt.SurvivalData(FRAME), RISK))
