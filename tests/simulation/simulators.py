"""Simulators as a user would write them. Their hazards are constant, so their truths have closed forms."""

import numpy as np
import pandas as pd

import torchtmle as tt

RATES = {"placebo": 0.6, "low": 0.4, "high": 0.2}


def doses(n, rng, intervention=None, confounding=1.0):
    """Three arms and two causes. `sick` doubles the hazard of a relapse."""
    sick, chance = rng.integers(0, 2, n), rng.random(n)
    arm = np.array(list(RATES))[(3 * chance ** np.exp(-0.4 * confounding * sick)).astype(int)]
    arm = arm if intervention is None else np.full(n, intervention)
    relapse, death = rng.exponential(1 / (pd.Series(arm).map(RATES) * (1 + sick))), rng.exponential(10, n)
    end = rng.exponential(4, n).clip(max=2) if intervention is None else np.full(n, 2.0)
    time = np.minimum.reduce([relapse, death, end])
    event = np.select([time == relapse, time == death], [1, 2], 0)
    return pd.DataFrame({"time": time, "event": event, "treatment": arm, "sick": sick})


def risk_of_relapse(arm, sick=(0, 1), time=1.0):
    rate = RATES[arm] * (1 + np.array(sick))
    return np.mean(rate / (rate + 0.1) * -np.expm1(-(rate + 0.1) * time))


def waiting(n, rng, intervention=None, landmark=None):
    """People wait for a drug, which halves a hazard of 0.5."""
    start = rng.exponential(1.5, n)
    if intervention is not None:
        start = np.minimum(start, intervention.within) if isinstance(intervention, tt.Start) else np.full(n, np.inf)
    untreated = rng.exponential(2, n)
    death = untreated + (untreated - start).clip(0)
    frame = pd.DataFrame({"time": death.clip(max=2), "event": (death < 2) * 1, "x": rng.normal(size=n)})
    frame["start"] = np.where(start < frame["time"], start, np.nan)
    return tt.SurvivalData(frame, treatment_start="start", covariates=["x"], landmark=landmark)


def admissions(n, rng, intervention=None):
    """Admissions come at a rate of 2, or of 1 under treatment, until a death at a rate of 0.3."""
    arm = rng.integers(0, 2, n) if intervention is None else np.full(n, intervention)
    time = rng.exponential(1 / 0.3, n).clip(max=2)
    ids = np.repeat(np.arange(n), rng.poisson((2 - arm) * time))
    frame = pd.DataFrame({"id": range(n), "time": time, "event": (time < 2) * 1, "treatment": arm})
    repeats = pd.DataFrame({"id": ids, "time": time[ids] * rng.random(len(ids))})
    return tt.SurvivalData(frame.assign(x=rng.normal(size=n)), id="id", recurrences=repeats, recurrence_time="time")
