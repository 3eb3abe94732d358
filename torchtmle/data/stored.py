"""A `Cohort` as plain content for an archive. The keys here are part of the stored format."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from torchtmle.data.cohort import Cohort
from torchtmle.data.doubts import Doubt
from torchtmle.data.encoding import Column, Encoding
from torchtmle.data.history import History

_LABELS = ("arms", "causes", "reference", "notes", "time_unit")
_BY_SUBJECT = ("time", "status", "arm", "weight", "cluster", "fold", "kept", "covariates")
# What earlier versions lack; the defaults of `Cohort` stand in for it.
_LATER: tuple[str, ...] = (
    "stratum",
    "row_key",
    "covariates_named",
    "role_of",
    "origin",
    "labels",
    "event_times",
    "completed",
    "recurrent",
)


def cohort_to_content(cohort: Cohort) -> dict[str, Any]:
    content = {name: getattr(cohort, name) for name in _LABELS + _BY_SUBJECT + _LATER}
    content |= {"doubts": [asdict(doubt) for doubt in cohort.doubts], "settled": cohort.settled}
    content["strategies"] = cohort.strategies
    content |= {"entry": cohort.entry, "history": vars(cohort.history)}
    if cohort.with_early_deviations is not None:
        content["with_early_deviations"] = cohort_to_content(cohort.with_early_deviations)
    return content | {"names": cohort.column_of, "encoding": asdict(cohort.encoding)}


def cohort_from_content(content: dict[str, Any]) -> Cohort:
    """The cohort as it was, without checking or encoding it anew by a later release's rules."""
    stored = content["encoding"]
    columns = tuple(Column(**column) for column in stored["columns"])
    encoding = Encoding(columns, stored["levels"], tuple(stored["incomplete"]))
    # Before version 3, an entry, a history or deviations that the data did not have were stored as None.
    entry, history = content.get("entry"), vars(History.at_baseline(content["time"], content["status"]))
    history = history | {name: value for name, value in (content.get("history") or {}).items() if value is not None}
    whole = content.get("with_early_deviations")
    return Cohort(
        **{name: content[name] for name in _LABELS + _BY_SUBJECT},
        **{name: content[name] for name in _LATER if name in content},
        doubts=tuple(Doubt(**doubt) for doubt in content.get("doubts", [])),
        settled=tuple(content.get("settled", [])),
        strategies=tuple(content.get("strategies", [])),
        entry=np.full(len(content["time"]), content.get("origin", 0.0)) if entry is None else entry,
        history=History(**history),
        with_early_deviations=whole and cohort_from_content(whole),
        column_of=content["names"],
        encoding=encoding,
        matrix=encoding.matrix(content["covariates"]),
    )
