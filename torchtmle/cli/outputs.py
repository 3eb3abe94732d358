"""A run's output folder."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from torchtmle.errors import ConfigError
from torchtmle.storage.atomic import atomic_file, folder_lock

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format="png", dpi=130)
