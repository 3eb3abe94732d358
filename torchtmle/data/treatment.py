"""The follow-up of a cohort without artificial censoring: by intention to treat, and as treated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.history import History
from torchtmle.data.notes import Notes
from torchtmle.data.times import INSTANT

# The arm of one who has deviated, where the table does not say to what.
OFF_PROTOCOL = "off protocol"


def as_intended(cohort: Cohort) -> Cohort:
    """Return the cohort for the intention to treat: the same table without artificial censoring at deviations."""
    cohort = cohort.as_given
    history = cohort.history
    columns = {role: name for role, name in cohort.column_of.items() if role != "deviation"}
    notes = Notes(note for note in cohort.notes if note.kind not in ("per protocol", "deviations", "starts"))
    cohort = replace(cohort, column_of=columns, notes=notes, from_time_zero=None)
    kept = History.at_baseline(history.full_time, history.full_status)
    if history.values.shape[1] or cohort.recurrent:
        kept = replace(history, deviated=kept.deviated)
    return replace(cohort, time=history.full_time, status=history.full_status, history=kept)


def as_treated(cohort: Cohort) -> Cohort:
    """Return all of the follow-up, in which each subject's arm is the one that the subject has at the moment."""
    given, whole = cohort.as_given, as_intended(cohort)
    arms, switches = [*given.arms, *given.history.later_arms], given.history.switches
    first = switches.groupby("subject")["time"].min().reindex(range(len(given)), fill_value=np.inf).to_numpy()
    if (unexplained := given.deviated & (given.time < first) & (given.time < whole.time)).any():
        gone = pd.DataFrame({"subject": np.flatnonzero(unexplained), "time": given.time[unexplained], "arm": len(arms)})
        switches, arms = pd.concat([switches[~unexplained[switches["subject"]]], gone]), [*arms, OFF_PROTOCOL]
    at_once, arm = switches[switches["time"] == 0], whole.arm.copy()
    arm[at_once["subject"]] = at_once["arm"]
    switches = switches[switches["time"] > 0].sort_values(["subject", "time"], ignore_index=True)
    # An exit at the very time of a start comes an instant after it.
    time, tied = whole.time.copy(), switches["subject"][switches["time"] == whole.time[switches["subject"]]]
    time[tied] *= 1 + INSTANT
    history = replace(whole.history, switches=switches, later_arms=[], rank=given.history.rank)
    return replace(whole, time=time, arm=arm, arms=arms, history=history, is_as_treated=True)
