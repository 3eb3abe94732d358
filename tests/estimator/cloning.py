"""Cloning, censoring and weighting as analysts do it, for the scenario `starting_at_visits` and its right models."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, PoissonRegressor

GAP, VISITS = 0.25, 8


def person_periods(sample):
    """A row for each subject and period, with the arm before its visit and after it."""
    changes = sample.filter(regex=r"^change_").to_numpy()
    periods = []
    for visit in range(VISITS):
        day = visit * GAP
        arms = {"before": (changes < day).sum(1) % 2, "arm": (changes <= day).sum(1) % 2}
        own = sample[["time", "event"]].assign(id=sample.index, visit=visit, start=day, V=sample[f"V_{visit}"], **arms)
        periods.append(own[own["time"] > day])
    rows = pd.concat(periods).sort_values(["id", "visit"], ignore_index=True)
    rows["stop"] = np.minimum(rows["time"], rows["start"] + GAP)
    rows["ends"] = rows["stop"] == rows["time"]
    rows["chance"] = 1.0
    for _, part in rows[rows["visit"] > 0].groupby("before"):
        model = LogisticRegression(C=1e6).fit(part[["V"]], part["arm"])
        rows.loc[part.index, "chance"] = model.predict_proba(part[["V"]])[np.arange(len(part)), part["arm"]]
    length = rows["stop"] - rows["start"]
    drops = PoissonRegressor(alpha=0).fit(rows[["V"]], (rows["ends"] & (rows["event"] == 0)) / length, length)
    return rows.assign(lost=drops.predict(rows[["V"]]) * length)


def clone_risk(rows, demanded):
    """The risk of cause 1 and its influence values, the weights taken as known. `demanded` [row] is -1 for free."""
    by_subject = rows["id"]
    follows = ((demanded == -1) | (demanded == rows["arm"])).groupby(by_subject).cummin()
    chance = rows["chance"].where(demanded != -1, 1.0).groupby(by_subject).cumprod()
    weight = follows / chance * np.exp(rows["lost"].groupby(by_subject).cumsum())
    last = by_subject != by_subject.shift(-1)
    weight, event = (
        weight[last] * ~(rows["ends"] & (rows["event"] == 0))[last],
        (rows["ends"] & (rows["event"] == 1))[last],
    )
    risk = np.average(event, weights=weight)
    return risk, ((event - risk) * weight / weight.mean()).to_numpy()


def never_and_start(sample, above=1.0, grace_visits=2):
    """The risks by time 2 of never starting, and of starting within some visits of the marker's passing a level."""
    rows = person_periods(sample)
    waited = rows["visit"] - rows["visit"].where(rows["V"] > above).groupby(rows["id"]).transform("min")
    due = (waited >= grace_visits) | ((waited >= 0) & (rows["before"] == 1))
    demanded = pd.Series(np.select([due, waited >= 0], [1, -1], 0))
    return clone_risk(rows, 0 * demanded), clone_risk(rows, demanded)
