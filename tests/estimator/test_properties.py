"""For any small valid data set, a fit gives finite and coherent estimates, or one of our own errors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from shorthand import assert_coherent, cox, marginal, risk_and_survival

import torchtmle as tt

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchtmle.TorchTMLEWarning")]


@st.composite
def tables(draw):
    n = draw(st.integers(4, 90))
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    time = generator.exponential(size=n) * draw(st.sampled_from([1e-6, 1.0, 1e6]))
    if step := draw(st.sampled_from([0, 0.05, 0.5])):
        time = np.floor(time / time.mean() / step)
    frame = pd.DataFrame({"time": time, "treatment": np.arange(n) % draw(st.integers(2, 3))})
    frame["event"] = generator.integers(1, draw(st.integers(2, 4)), n) * (generator.random(n) > draw(st.floats(0, 0.9)))
    kinds = {
        "normal": generator.normal(size=n),
        "heavy": generator.standard_cauchy(n) ** 3,
        "gaps": np.where(generator.random(n) < 0.5, np.nan, generator.random(n)),
        "level": generator.choice(["a", "b", "c"], n),
        "arm": frame["treatment"] + generator.random(n),
        "outcome": time,
    }
    frame = frame.assign(**{name: kinds[name] for name in sorted(draw(st.sets(st.sampled_from(sorted(kinds)))))})
    design = {"weights": generator.lognormal(size=n), "clusters": generator.integers(0, max(2, n // 2), n)}
    used = {role: role for role in design if draw(st.booleans())}
    latest = frame.groupby("treatment")["time"].max().min()
    times = latest * np.array(draw(st.lists(st.sampled_from([0, 0.01, 0.3, 0.7, 1]), min_size=1, max_size=3)))
    return frame.assign(**{role: design[role] for role in used}), used, times


def check(tmle, table):
    """Checks the fit of one table. Returns the message with which it was refused, or None."""
    frame, columns, times = table
    try:
        result = tmle.fit(tt.SurvivalData(frame, **columns), risk_and_survival(times))
    except tt.TorchTMLEError as error:
        assert isinstance(error, tt.DataError | tt.FitError) and len(str(error)) > 20
        return str(error)
    assert_coherent(result)
    assert np.isfinite(result.summary("all").query("scale != 'ratio'")["estimate"]).all()
    assert "TMLE on" in repr(result)
    return None


SEEDED = {"derandomize": True, "database": None, "deadline": None, "suppress_health_check": list(HealthCheck)}
# Shrinking a failure would take minutes of fits, and its table is small as it is.
SEEDED["phases"] = [Phase.generate]
QUICK = [cox(), cox(cross_fit=False, targeting=tt.Iterative(max_steps=30)), marginal(cross_fit=True, cells=8)]


@pytest.mark.parametrize(
    ("estimators", "examples"),
    [(QUICK, 60), pytest.param([tt.TMLE(cross_fit=False), tt.TMLE()], 10, marks=pytest.mark.validation)],
    ids=["simple learners", "the default library"],
)
def test_most_tables_are_fitted_and_the_others_are_refused_with_a_reason(estimators, examples):
    outcomes = []

    @settings(max_examples=examples, **SEEDED)
    @given(st.sampled_from(estimators), tables())
    def try_tables(tmle, table):
        outcomes.append(check(tmle, table))

    try_tables()
    refusals = [message for message in outcomes if message]
    assert len(outcomes) == examples and len(refusals) <= examples / 5, refusals
