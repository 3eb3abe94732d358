"""Estimators, data and look-ups that many tests share."""

import socket
import time
from pathlib import Path

import numpy as np
import pandas as pd

import torchtmle as tt
from torchtmle.learners import LogisticPropensity, MarginalHazard, MeanPropensity, ProportionalHazard
from torchtmle.simulation import get_scenario

DATA = Path(__file__).parent / "fixtures"
ROOT = Path(__file__).parent.parent
REGISTRY = get_scenario("registry")


def cox(**settings):
    learners = ProportionalHazard(), ProportionalHazard(), LogisticPropensity()
    return tt.TMLE(*learners).set_params(**settings)


def marginal(**settings):
    return tt.TMLE(MarginalHazard(), MarginalHazard(), MeanPropensity(), cross_fit=False).set_params(**settings)


def oracle(scenario=REGISTRY, **settings):
    return tt.TMLE(**scenario.true_learners(), cross_fit=False).set_params(**settings)


def registry(n=400, seed=0, **columns):
    return tt.SurvivalData(REGISTRY.sample(n, seed), **columns)


def real(name):
    return pd.read_csv(DATA / f"{name}.csv") if name == "mgus2_years" else tt.load_dataset(name)


def rows(table, **labels):
    """The rows with these labels. There must be some, since any claim holds for all the rows of an empty table."""
    for name, value in labels.items():
        table = table[table[name] == value]
    assert len(table), f"no row matches {labels}"
    return table


def row(table, **labels):
    found = rows(table, **labels)
    assert len(found) == 1, f"{len(found)} rows match {labels}"
    return found.iloc[0]


def means(result, estimator="tmle"):
    return rows(result.summary(estimator), scale="mean").reset_index(drop=True)


def assert_same(first, second, tolerance=1e-9, columns=("estimate", "se")):
    """Two results agree for every estimator. NaN counts as equal to NaN, so each estimator must also give numbers."""
    assert first is not second
    one, other = first.summary("all"), second.summary("all")
    np.testing.assert_allclose(one[list(columns)], other[list(columns)], rtol=tolerance, atol=tolerance)
    given = np.isfinite(one[["estimate", "se"]]).groupby(one["estimator"]).any()
    assert given["estimate"].all() and given["se"].drop("plugin", errors="ignore").all()


def assert_coherent(result):
    """Finite, within range, monotone and adding to 1, for a result with Risk and Survival at the same times."""
    table = means(result)
    limited = table[~table["flag"].str.contains("one cluster")]
    assert np.isfinite(table["estimate"]).all() and np.isfinite(limited[["se", "lower", "upper"]]).all(axis=None)
    assert limited["estimate"].between(limited["lower"] - 1e-9, limited["upper"] + 1e-9).all()
    assert (limited["band_lower"] >= 0).all() and (limited["band_upper"] <= 1).all()
    np.testing.assert_allclose(table.groupby(["subgroup", "intervention", "time"])["estimate"].sum(), 1, atol=1e-8)
    for (estimand, *_), curve in table.groupby(["estimand", "cause", "intervention", "subgroup"], sort=False):
        assert (np.diff(curve["estimate"]) * (1 if estimand == "risk" else -1) >= -1e-9).all()
    everything = result.summary()
    assert (everything.loc[~(everything["upper"] > everything["lower"]), "flag"] != "").all()


def risk_and_survival(times):
    return [tt.Risk(times), tt.Survival(times)]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def assert_targeted_alike(found, expected):
    """Two TMLEs on the same nuisances, whose windows are fluctuated in different ways, differ only in second order."""
    assert (abs(found["estimate"] - expected["estimate"]) <= expected["se"] / 4).sum() == expected["estimate"].count()
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.1)
