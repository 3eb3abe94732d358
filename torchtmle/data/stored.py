"""`SurvivalData` as plain content for an archive. The keys here are part of the stored format."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from torchtmle.data.encoding import Column, Encoding
from torchtmle.data.survival_data import SurvivalData

_PUBLIC = ("arms", "causes", "reference", "notes")
_PRIVATE = ("time", "status", "arm", "weight", "cluster", "fold", "kept", "covariates", "names", "time_unit")


def data_to_content(data: SurvivalData) -> dict[str, Any]:
    content = {name: getattr(data, name) for name in _PUBLIC} | {name: getattr(data, f"_{name}") for name in _PRIVATE}
    return content | {"encoding": asdict(data._encoding)}


def data_from_content(content: dict[str, Any]) -> SurvivalData:
    """The data as they were, without checking or encoding them anew by a later release's rules."""
    data = object.__new__(SurvivalData)
    vars(data).update({name: content[name] for name in _PUBLIC} | {f"_{name}": content[name] for name in _PRIVATE})
    stored = content["encoding"]
    columns = tuple(Column(**column) for column in stored["columns"])
    data._encoding = Encoding(columns, stored["levels"], tuple(stored["incomplete"]))
    data._matrix = data._encoding.matrix(data._covariates)
    return data
