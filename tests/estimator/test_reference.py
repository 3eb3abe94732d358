"""Agreement with R on real data; data/make_reference.R made the numbers."""

import numpy as np
import pandas as pd
import pytest
from shorthand import DATA, cox, marginal, real

import torchtmle as tt

EXPECTED = pd.read_csv(DATA / "expected.csv", dtype={"arm": str})


def beside_r(name, methods, tmle, estimator):
    expected = EXPECTED[(EXPECTED["data"] == name) & EXPECTED["method"].isin(methods)]
    times = expected["time"].unique()
    estimands = [kind(times) for kind in (tt.Risk, tt.RMST) if kind.name in set(expected["estimand"])]
    ours = tmle.fit(tt.SurvivalData(real(name)), estimands).summary(estimator).query("scale != 'ratio'")
    ours["arm"] = np.where(ours["scale"] == "mean", ours["intervention"], "1-0")
    ours["cause"] = pd.to_numeric(ours["cause"], errors="coerce")
    both = expected.merge(ours, on=["estimand", "cause", "time", "arm"], suffixes=("_r", ""))
    assert len(both) == len(expected)
    return both.assign(gap=(both["estimate"] - both["estimate_r"]).abs())


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["tmle", "aipw", "ipw", "unadjusted"])
@pytest.mark.parametrize("name", ["pbc", "rotterdam", "mgus2_years"])
def test_marginal_learners_give_aalen_johansen_and_kaplan_meier(name, estimator):
    both = beside_r(name, ["aalen_johansen", "kaplan_meier"], marginal(), estimator)
    tied = name == "mgus2_years"
    assert (both["gap"] <= (1e-6 if tied else 0.05 * both["se_r"])).all()
    np.testing.assert_allclose(both["se"], both["se_r"], rtol=0.01 if tied else 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pbc", "rotterdam"])
def test_the_unadjusted_estimate_is_exact_whatever_the_learners(name):
    both = beside_r(name, ["aalen_johansen", "kaplan_meier"], cox(), "unadjusted")
    np.testing.assert_allclose(both["estimate"], both["estimate_r"], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "allowed"), [("aipw", 0.25), ("tmle", 0.6)])
@pytest.mark.parametrize("name", ["pbc", "rotterdam"])
def test_cox_learners_agree_with_riskregression(name, estimator, allowed):
    """R's standard errors are the empirical ones."""
    both = beside_r(name, ["riskRegression_aipw"], cox(cross_fit=False, variance="empirical"), estimator)
    enough = both[both["events"] >= 10]
    assert (enough["gap"] <= allowed * enough["se_r"]).all()
    np.testing.assert_allclose(enough["se"], enough["se_r"], rtol=0.1)
    assert (both["flag"].str.contains("few events") == (both["events"] < 10)).all()
