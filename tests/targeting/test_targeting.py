"""The theorems: the EIF equation is solved, the algorithms agree, and TMLE is doubly robust."""

import numpy as np
import pytest
from shorthand import (
    REGISTRY,
    assert_coherent,
    assert_same,
    cox,
    marginal,
    means,
    real,
    registry,
    risk_and_survival,
    row,
)

import torchtmle as tt

TIMES = [0.5, 1.0, 2.0]


@pytest.fixture(scope="module")
def nuisances():
    return cox().fit_nuisances(registry(1000), TIMES)


def target(nuisances, algorithm, estimands=None):
    return tt.TMLE(targeting=algorithm).target(nuisances, estimands or tt.Risk(TIMES))


def gap_in_se(first, second):
    return ((means(first)["estimate"] - means(second)["estimate"]).abs() / means(first)["se"]).max(skipna=False)


ALGORITHMS = [tt.OneStep(), tt.OneStep("variance"), tt.OneStep("plain"), tt.OneStep(step=0.01), tt.Iterative()]
ALGORITHMS += [tt.OneStep(fluctuation="covariate"), tt.Iterative(fluctuation="covariate")]


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=repr)
def test_the_eif_equation_is_solved_and_the_likelihood_never_falls(nuisances, algorithm):
    result = target(nuisances, algorithm)
    table, trace = result.diagnostics["convergence"], result.diagnostics["trace"]
    se = result.influence().std().to_numpy() / np.sqrt(1000)
    assert result.converged and (table["score"].abs() <= se / np.log(1000)).all()
    assert trace["criterion"].iloc[0] > 1 >= trace["criterion"].iloc[-1]
    assert (np.diff(trace["log_likelihood"]) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ALGORITHMS[1:], ids=repr)
def test_algorithms_norms_and_step_sizes_agree_within_the_stopping_tolerance(nuisances, algorithm):
    assert gap_in_se(target(nuisances, tt.OneStep()), target(nuisances, algorithm)) < 2 / np.log(1000)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [tt.OneStep, tt.Iterative])
def test_a_tight_tolerance_is_met_and_leaves_tmle_close_to_aipw(nuisances, kind):
    result = target(nuisances, kind(tolerance=1e-4), tt.Risk(2.0))
    assert (result.diagnostics["convergence"]["score"].abs() < 1e-4 * means(result)["se"].max()).all()
    assert ((means(result)["estimate"] - means(result, "aipw")["estimate"]).abs() < 0.1 * means(result)["se"]).all()


@pytest.mark.slow
def test_a_smaller_step_gives_the_same_answer_under_poor_overlap():
    fitted = cox(cross_fit=False).fit_nuisances(tt.SurvivalData(real("rotterdam")), [730, 1826, 2922])
    large, small = (target(fitted, tt.OneStep(step=step), tt.Risk([730, 1826], causes=1)) for step in (0.5, 0.005))
    assert small.diagnostics["trace"]["step_size"].max() <= 0.005
    assert gap_in_se(large, small) < 2 / np.log(2982)


def test_polishing_goes_beyond_the_rule(nuisances):
    plain, polished = (target(nuisances, tt.OneStep(polish=polish)).diagnostics["trace"] for polish in (False, True))
    assert polished["criterion"].iloc[-1] < plain["criterion"].iloc[-1] / 2


def test_stopping_short_is_warned_noted_and_flagged(nuisances):
    with pytest.warns(tt.TorchTMLEWarning, match="Targeting stopped"):
        result = target(nuisances, tt.OneStep(step=1e-4, max_steps=2))
    assert not result.converged and len(result.diagnostics["trace"]) == 3
    assert result.summary()["flag"].str.contains("not converged").any()
    assert any("did not converge" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [tt.OneStep(), tt.Iterative()], ids=repr)
def test_whole_curves_are_monotone_and_add_to_one(nuisances, algorithm):
    result = target(nuisances, algorithm, risk_and_survival(np.linspace(0.04, 2, 50)))
    assert result.converged
    assert_coherent(result)


@pytest.mark.slow
@pytest.mark.parametrize("right", [["censoring_learner", "propensity_learner"], ["event_learner"]])
def test_double_robustness(right):
    learners = {name: REGISTRY.true_learners()[name] for name in right}
    table = marginal(**learners).fit(registry(30_000), tt.Risk(2.0, causes=1)).summary("all")
    truth = 0.3184 - 0.5024
    targeted, plug_in, crude = (row(table, estimator=e, scale="difference") for e in ("tmle", "plugin", "unadjusted"))
    assert abs(targeted["estimate"] - truth) < 2.5 * targeted["se"] < abs(crude["estimate"] - truth) / 3
    if "event_learner" not in right:
        assert abs(plug_in["estimate"] - truth) > 8 * targeted["se"]
        assert abs(row(table, estimator="ipw", scale="difference")["estimate"] - truth) < 3 * targeted["se"]


def test_rounding_does_not_decide_the_length_of_a_step():
    nuisances = cox().fit_nuisances(registry(150), TIMES)
    steps = 0.05 * (1 + 1e-13 * np.arange(6))
    first, *others = (cox(targeting=tt.OneStep(step=step)).target(nuisances, tt.Risk(TIMES)) for step in steps)
    assert first.diagnostics["trace"]["step_size"].max() > 0.045
    for other in others:
        assert_same(first, other)
