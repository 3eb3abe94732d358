"""Values at visits that give away how the stretch after the visit ends, and so cannot have been known then."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchtmle.data.doubts import Doubt
from torchtmle.ingest.audit.clocks import restates_time
from torchtmle.ingest.audit.records import Subjects, Values
from torchtmle.ingest.audit.restating import restates_status

_REMEDY = "If it was only known at the end of that stretch, leave it out with exclude=."


def foresight_doubts(subject: np.ndarray, time: np.ndarray, values: pd.DataFrame, subjects: Subjects) -> list[Doubt]:
    """`subject` and `time` [visit] are sorted, and `values` [visit, column] hold from each visit on."""
    before_exit = np.flatnonzero((time < subjects.time[subject]) | (time == 0))
    subject, time, values = subject[before_exit], time[before_exit], values.iloc[before_exit]
    is_last = np.diff(subject, append=-1) != 0
    stretches = Subjects(time, subjects.status[subject] * is_last, subjects.arm[subject], None)
    last_stretches = Subjects(subjects.time - time[is_last], subjects.status, subjects.arm, None)
    usual_gap, doubts = float(pd.Series(np.diff(time, append=0)[~is_last]).quantile(0.9)), []
    for name, column in values.items():
        at_visits = Values.of(str(name), column)
        if restates_status(at_visits, stretches):
            evidence = f"At each visit, {name!r} already tells whether an event comes before the next."
            doubts.append(Doubt(str(name), evidence, _REMEDY))
        elif _marks_drop_out(at_visits, is_last, usual_gap, last_stretches):
            evidence = f"At the last visit, {name!r} already tells who drops out before the next."
            doubts.append(Doubt(str(name), evidence, _REMEDY))
        elif restates_time(Values.of(str(name), column[is_last]), last_stretches):
            evidence = f"At the last visit, {name!r} already tells how long follow-up goes on."
            doubts.append(Doubt(str(name), evidence, _REMEDY))
    return doubts


def _marks_drop_out(values: Values, is_last: np.ndarray, usual_gap: float, last_stretches: Subjects) -> bool:
    """Whether one of two values comes only at last visits, and each of its subjects is censored soon after."""
    if len(values.levels) != 2:
        return False
    is_rare = values.codes == values.sizes[:2].argmin()
    marked = is_rare[is_last]
    leaves = ~last_stretches.event & (last_stretches.time <= usual_gap)
    return bool(marked.sum() >= 20 and not is_rare[~is_last].any() and leaves[marked].all())
