"""The differentiated influence function against the paper's closed forms, written out slowly."""

import numpy as np
import pytest
from shorthand import cox, marginal, means

import torchtmle as tt
from torchtmle.simulation import get_scenario

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


def subject_curves(x, is_atom):
    """For hazards [cause, cell]: S and F_1 as functions of the cell and of the share u of it that has passed."""
    total, survival, risk = x.sum(0), [1.0], [0.0]

    def at(r, u):
        if is_atom[r]:
            return survival[r] * (1 - total[r]), risk[r] + survival[r] * x[0, r]
        passed = np.exp(-total[r] * u)
        return survival[r] * passed, risk[r] + survival[r] * x[0, r] / max(total[r], 1e-300) * (1 - passed)

    for r in range(len(total)):
        after = at(r, 1.0)
        survival.append(after[0])
        risk.append(after[1])
    return at, survival[-1], risk[-1]


def paper_influence(frame, nuisances, arm):
    """D* for the risk of the first cause at the horizon: Definitions 1 and 2, and Appendix A."""
    start, end = nuisances.cells.to_numpy().T
    is_atom, terms, plug_in = start == end, [], []
    for i, (time, event, treatment) in enumerate(frame[["time", "event", "treatment"]].to_numpy()):
        x, c = nuisances.event_hazards[arm, i].numpy(), nuisances.censoring_hazards[arm, i].numpy()
        at, final_survival, final_risk = subject_curves(x, is_atom)
        martingale, uncensored = 0.0, 1.0
        for r in range(len(end) if treatment == arm else 0):
            if time < start[r]:
                break
            survival, risk = at(r, NODES)
            if len(x) == 1:
                clever = [final_survival / survival]
            else:
                clever = [1 - (final_risk - risk) / survival, -(final_risk - risk) / survival]
            # The clever covariate times the clever weight, averaged over the cell by the probability of being at risk.
            alive = np.exp(-x[:, r].sum() * NODES)
            at_risk = WEIGHTS @ (alive * np.exp(-c[r] * NODES))
            averaged = clever if is_atom[r] else [WEIGHTS @ (alive * h) / at_risk for h in clever]
            exposure = 1.0 if is_atom[r] else min(1.0, (time - start[r]) / (end[r] - start[r]))
            for j, h in enumerate(averaged):
                jump = event == j + 1 and time <= end[r]
                martingale += h / (nuisances.propensity[arm, i].item() * uncensored) * (jump - exposure * x[j, r])
            uncensored *= 1 - c[r] if is_atom[r] else np.exp(-c[r])
        terms.append(martingale + final_risk)
        plug_in.append(final_risk)
    return np.array(terms), np.mean(plug_in)


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "horizon"), [("paper", 1.2), ("registry", 2.0), ("tied_times", 2.0)])
def test_autodiff_equals_the_closed_form(scenario, horizon):
    frame = get_scenario(scenario).sample(150, seed=1)
    result = cox(bound=1e-9).fit(tt.SurvivalData(frame), tt.Risk(horizon, causes=1))
    for arm in (0, 1):
        terms, plug_in = paper_influence(frame, result.nuisances, arm)
        np.testing.assert_allclose(result.influence("aipw").iloc[:, arm], terms - terms.mean(), atol=1e-6)
        assert means(result, "aipw")["estimate"][arm] == pytest.approx(terms.mean(), abs=1e-7)
        assert means(result, "plugin")["estimate"][arm] == pytest.approx(plug_in, abs=1e-8)


@pytest.mark.slow
def test_among_the_treated_has_its_own_influence_function():
    frame = get_scenario("registry").sample(150, seed=2)
    result = cox(bound=1e-9).fit(tt.SurvivalData(frame), tt.Risk(2.0, causes=1), among=1)
    nuisances, treated = result.nuisances, frame["treatment"].to_numpy()
    is_atom = (nuisances.cells["start"] == nuisances.cells["end"]).to_numpy()
    for arm in (0, 1):
        risk = np.array([subject_curves(x.numpy(), is_atom)[2] for x in nuisances.event_hazards[arm]])
        martingale = paper_influence(frame, nuisances, arm)[0] - risk
        uncentred = (nuisances.propensity[1].numpy() * martingale + treated * risk) / treated.mean()
        expected = uncentred - treated / treated.mean() * uncentred.mean()
        np.testing.assert_allclose(result.influence("aipw").iloc[:, arm], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["unadjusted", "tmle"])
def test_influence_values_are_derivatives_in_the_weights(estimator):
    """With saturated nuisances the estimate is a smooth function of the weights, which can be nudged."""
    frame = get_scenario("tied_times").sample(200).iloc[:, :3].assign(w=1.0)

    def fit(nudge):
        data = tt.SurvivalData(frame.assign(w=1 + nudge * (frame.index == 7)), weights="w")
        return marginal().fit(data, [tt.Risk(2.0), tt.RMST(2.0)], [0, tt.Stochastic(0.3)])

    slope = (means(fit(1e-5), estimator)["estimate"] - means(fit(-1e-5), estimator)["estimate"]) / 2e-5
    by_quantity = fit(0.0).influence(estimator).iloc[7].to_numpy().reshape(2, -1).T.ravel()
    np.testing.assert_allclose(by_quantity, slope * len(frame), atol=1e-4)
