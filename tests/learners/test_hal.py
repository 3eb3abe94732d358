"""Poisson-HAL against its optimality conditions and an independent solver."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from shorthand import REGISTRY, cox, registry

import torchtmle as tt
from torchtmle.learners import HazardSample, PoissonHAL


def expanded(frame, hal, horizon):
    """The Poisson data with a row for each subject and piece, and every candidate basis, built by hand."""
    starts = hal._piece_starts
    exposure = (np.minimum(frame["time"].to_numpy()[:, None], np.append(starts[1:], horizon)) - starts).clip(0)
    subject, piece = np.nonzero(exposure)
    last = np.append(subject[1:] != subject[:-1], True)
    events = last * ((frame["event"] == 1) & (frame["time"] <= horizon)).to_numpy()[subject]
    steps = {"time": {f"time >= {starts[k]:.4g}": piece >= k for k in range(1, len(starts))}}
    for name in frame.columns[2:]:
        ordered = np.sort(frame[name].to_numpy())
        knots = ordered[np.arange(1, hal.knots + 1) * len(frame) // (hal.knots + 1)] if name[0] == "L" else [1]
        steps[name] = {f"{name} >= {knot:.4g}": frame[name].to_numpy()[subject] >= knot for knot in knots}
    columns, names = {}, list(steps)
    for index, name in enumerate(names):
        columns |= steps[name]
        for other in names[index + 1 :]:
            columns |= {f"{a} & {b}": x & y for a, x in steps[name].items() for b, y in steps[other].items()}
    return pd.DataFrame(columns).astype(float), events, exposure[subject, piece] / horizon


@pytest.mark.parametrize("penalty", [0.01, 0.001])
def test_kkt_conditions_and_the_objective_of_an_independent_solver(penalty):
    frame = REGISTRY.sample(400)[["time", "event", "treatment", "L1", "L2"]]
    hal = PoissonHAL(knots=4, time_knots=5, penalty=penalty).fit(HazardSample.from_data(tt.SurvivalData(frame), 1, 2.0))
    design, events, exposure = expanded(frame, hal, 2.0)
    assert hal.n_bases_ == design.shape[1] + 1
    beta = hal.bases_.set_index("basis")["coefficient"].reindex(design.columns, fill_value=0.0).to_numpy()
    assert np.abs(beta).sum() == pytest.approx(hal.variation_norm_) and hal.variation_norm_ > 0

    def loss(intercept, beta):
        log_rate = intercept + design.to_numpy() @ beta
        residual = (exposure * np.exp(log_rate) - events) / len(frame)
        return (exposure @ np.exp(log_rate) - events @ log_rate) / len(frame), residual.sum(), residual @ design.values

    ours, by_intercept, gradient = loss(hal._beta[0].item(), beta)
    assert abs(by_intercept) < 2e-3 * penalty and np.abs(gradient).max() < 1.002 * penalty
    np.testing.assert_allclose(gradient[beta != 0], -penalty * np.sign(beta[beta != 0]), rtol=2e-3)

    def split_objective(point):
        plus, minus = point[1:].reshape(2, -1)
        value, by_intercept, slope = loss(point[0], plus - minus)
        return value + penalty * point[1:].sum(), np.concatenate([[by_intercept], penalty + slope, penalty - slope])

    bounds, options = [(None, None)] + [(0, None)] * (2 * len(beta)), {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 10**5}
    theirs = minimize(split_objective, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options).fun
    assert ours + penalty * np.abs(beta).sum() == pytest.approx(theirs, abs=1e-8)


@pytest.fixture(scope="module")
def sample():
    return HazardSample.from_data(registry(1000), 1, 2.0)


def test_cross_validation_picks_an_inner_penalty_and_bases_have_names(sample):
    hal = PoissonHAL().fit(sample)
    best = hal.path_["loss"].idxmin()
    assert hal.n_bases_ == 843 and 0 < best < len(hal.path_) - 1 and hal.penalty_ == hal.path_["penalty"][best]
    assert hal.bases_["basis"].str.contains("treatment >= 1").any() and hal.bases_["basis"].str.contains("L2").any()


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_degree_limits_the_factors_in_a_basis(sample, degree):
    hal = PoissonHAL(degree=degree, knots=2, time_knots=4, penalty=0.002).fit(sample)
    assert hal.bases_["basis"].str.count("&").max() == degree - 1


def test_a_path_whose_end_is_best_is_extended_and_then_warned_about(sample):
    assert len(PoissonHAL(n_penalties=6, min_ratio=0.3).fit(sample).path_) > 6
    with pytest.warns(tt.TorchTMLEWarning, match="end of the extended penalty path"):
        PoissonHAL(n_penalties=3, min_ratio=0.9).fit(sample)


@pytest.mark.slow
@pytest.mark.parametrize("covariates", [20, 50, 200])
def test_many_covariates_stay_within_the_budget_and_the_choice_is_reported(covariates):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(1000, covariates - 6))).add_prefix("noise")
    data = tt.SurvivalData(REGISTRY.sample(1000).join(noise))
    result = cox(event_learner={1: PoissonHAL(max_bases=1500), 2: cox().event_learner}).fit(data, tt.Risk(2.0))
    assert 750 < result.nuisances.models["event 1"]["PoissonHAL"][0].n_bases_ <= 1500
    (note,) = (note for note in result.notes if "max_bases=1,500" in note)
    assert "L1" in note and "L2" in note


def test_at_atoms_a_fold_knows_nothing_of_its_held_out_events():
    data = registry(60)
    sample = HazardSample.from_data(data, 1, 2.0)
    model, held_out = PoissonHAL().fit_folds(sample)[0], sample[sample.folds == 0]
    increments = model.predict(held_out.features)
    assert increments[held_out.events() > 0].max() < 0.1 * increments.max()
