"""A `Cohort` as plain content for an archive. The keys here are part of the stored format."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from torchtmle.data.cohort import Cohort
from torchtmle.data.doubts import Doubt
from torchtmle.data.encoding import Column, Encoding
from torchtmle.data.history import History

_FIELDS = (
    *("arms", "causes", "reference", "recurrent", "notes", "labels", "time_unit", "role_of", "covariates_named"),
    *("time", "status", "arm", "weight", "entry", "origin", "event_times", "completed", "covariates"),
    *("cluster", "fold", "stratum", "kept", "row_key"),
)


def cohort_to_content(cohort: Cohort) -> dict[str, Any]:
    content = {name: getattr(cohort, name) for name in _FIELDS}
    content |= {"doubts": [asdict(doubt) for doubt in cohort.doubts], "settled": cohort.settled}
    content |= {"strategies": cohort.strategies, "history": vars(cohort.history)}
    if cohort.with_early_deviations is not None:
        content["with_early_deviations"] = cohort_to_content(cohort.with_early_deviations)
    return content | {"names": cohort.column_of, "encoding": asdict(cohort.encoding)}


def cohort_from_content(content: dict[str, Any]) -> Cohort:
    """The cohort as it was, without checking or encoding it anew by a later release's rules."""
    stored = content["encoding"]
    columns = tuple(Column(**column) for column in stored["columns"])
    encoding = Encoding(columns, stored["levels"], tuple(stored["incomplete"]))
    whole = content.get("with_early_deviations")
    return Cohort(
        **{name: content[name] for name in _FIELDS},
        doubts=tuple(Doubt(**doubt) for doubt in content["doubts"]),
        settled=tuple(content["settled"]),
        strategies=tuple(content["strategies"]),
        history=History(**content["history"]),
        with_early_deviations=whole and cohort_from_content(whole),
        column_of=content["names"],
        encoding=encoding,
        matrix=encoding.matrix(content["covariates"]),
    )
