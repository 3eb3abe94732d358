"""Treatment over time: each change of arm after baseline, as a table gives it and as a `Cohort` holds it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import find_column, refuse_rows
from torchtmle.data.labels import Label, factorize, find_label, matching_codes
from torchtmle.data.times import snapped, without_rounding
from torchtmle.errors import ConfigError
from torchtmle.ingest.request import Request, Switches
from torchtmle.ingest.roles import calendar_of


def with_treatment_start(frame: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, Request]:
    """With the arm at baseline in the treatment column, and each later start as a change of arm and a deviation."""
    if request.treatment_start is None:
        return frame, request
    if request.deviation is not None:
        raise ConfigError("Give treatment_start or deviation, not both: a start after time 0 is a change of arm.")
    column = frame[find_column(frame, request.treatment_start, "treatment_start")]
    time, frame = calendar_of(frame, request).times(column), frame.copy(deep=False)
    if pd.api.types.is_bool_dtype(column) or np.isin(time, (0, 1)).all():
        remedy = "Give the time at which each subject started, and leave it empty for those who never did."
        refuse_rows(column, np.ones(len(column), dtype=bool), "is an indicator, not a time,", remedy)
    place = find_label(request.treatment, list(frame.columns))
    treatment, later = request.treatment if place is None else frame.columns[place], time > 0
    frame[treatment], frame[column.name] = (time <= 0) * 1, np.where(later, time, np.nan)
    switches = Switches(frame.index[later].to_numpy(), time[later], pd.Series(np.ones(later.sum(), dtype=int)))
    return frame, replace(request, treatment=treatment, deviation=column.name, switches=switches)


def arms_over_time(baseline: pd.Series, request: Request) -> list[Label] | None:
    """Every arm that anybody ever has, if too few have a second one at baseline for it to count as an arm there."""
    if request.treatment_start is not None:
        return [0, 1]
    if (switches := request.switches) is None or (np.bincount(factorize(baseline.dropna())[0]) >= 2).sum() >= 2:
        return None
    both = pd.concat([baseline, switches.arm]).dropna()
    return factorize(both[~pd.Index(matching_codes(both, spelling=True)[0]).duplicated()])[1]


def with_switches(cohort: Cohort, rows: pd.Index, switches: Switches | None) -> Cohort:
    """With those that come before the exit. `rows` are its subjects' labels in the table."""
    if switches is None or not len(switches.time):
        return cohort
    subject, history = rows.get_indexer(switches.row), cohort.history
    time = without_rounding(switches.time)
    for known in (np.unique(cohort.entry), np.unique(cohort.time)):
        time = snapped(time, known)
    kept = (subject >= 0) & (time < cohort.time[subject])
    own, given = matching_codes(pd.Series(cohort.arms), switches.arm[kept], spelling=True)
    later = switches.arm[kept][~np.isin(given, own) & ~pd.Index(given).duplicated()]
    codes = matching_codes(pd.Series([*cohort.arms, *later], dtype=object), switches.arm[kept], spelling=True)
    place = {code: index for index, code in reversed(list(enumerate(codes[0])))}
    table = pd.DataFrame(
        {"subject": subject[kept], "time": time[kept], "arm": np.array([place[x] for x in codes[1]], int)}
    )
    table = table.sort_values(["subject", "time"], ignore_index=True)
    later_arms = [factorize(pd.Series([label]))[1][0] for label in later]
    return replace(cohort, history=replace(history, switches=table, later_arms=later_arms))
