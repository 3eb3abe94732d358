"""Opening what `save` stored."""

from __future__ import annotations

import os

from torchtmle.compat.formats import migrated_nuisances, migrated_result
from torchtmle.errors import DataError
from torchtmle.nuisances.initial import initial_from_content
from torchtmle.nuisances.nuisances import Nuisances
from torchtmle.results.findings import Findings
from torchtmle.results.result import Result
from torchtmle.storage.archive import read_archive


def load(path: str | os.PathLike[str]) -> Result | Nuisances:
    """The `Result` or the `Nuisances` saved at `path`, by this or an earlier release. No code in the file is run."""
    kind, content = read_archive(path)
    if kind not in ("result", "nuisances"):
        raise DataError(f"{path} holds {kind!r}, which is neither a result nor nuisances.")
    if kind == "result":
        return Result(Findings.from_content(migrated_result(content)))
    return Nuisances(initial_from_content(migrated_nuisances(content)))
