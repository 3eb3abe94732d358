"""A run's output folder."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchtmle.errors import ConfigError
from torchtmle.storage.atomic import folder_lock

_EARLIER_RUN = ("estimates.csv", "config.yaml", "result.zip", "report.html", "nuisances.zip", "comparison.csv")


@contextmanager
def claimed(folder: Path, overwrite: bool) -> Iterator[None]:
    """Hold `folder` for one run, refusing it if an earlier or a concurrent run has it."""
    if (folder / "study.json").exists():
        raise ConfigError(f"{folder} holds a study. Choose another output_dir.")
    with folder_lock(folder):
        if not overwrite and (found := [name for name in _EARLIER_RUN if (folder / name).exists()]):
            raise ConfigError(f"{folder} already holds {found[0]}. Choose another output_dir, or add overwrite=true.")
        yield


def written(folder: Path, files: list[Path], run_id: str = "") -> str:
    """The closing line, once every file is seen to be there."""
    if missing := [path for path in files if not path.is_file()]:
        raise ConfigError(f"{missing[0]} was removed while the command ran. Run it again.")
    return f"Written to {folder}" + (f"; MLflow run {run_id}" if run_id else "")
