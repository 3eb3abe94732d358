"""Stopping a command, so that no MLflow run is left running."""

from __future__ import annotations

import json
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.conf import HydraConf
from omegaconf import DictConfig, OmegaConf

from torchtmle.cli.arguments import Arguments
from torchtmle.cli.job import Job
from torchtmle.cli.quoting import quoted
from torchtmle.tracking.address import Address


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """A batch system stops a job with SIGTERM, which should do as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) is _interrupt:
        yield
        return
    before = signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _interrupt(*_: Any) -> None:
    # A repeat must not cut the tidying short.
    signal.signal(signal.SIGTERM, lambda *_: None)
    raise KeyboardInterrupt


@contextmanager
def on_record(job: Job, run: HydraConf, folder: Path) -> Iterator[None]:
    """Keep a note in `folder` until a sweep's job has ended well. A launcher kills its workers without warning.

    The store's address may hold a secret, so the note says how to compose it.
    """
    note = folder / f"{job.id}.json"
    if job.in_sweep and job.config["mlflow"]["enabled"]:
        overrides: Any = OmegaConf.to_container(run.overrides.task)
        folders = [one.path for one in run.runtime.config_sources if one.provider in ("main", "command-line")]
        content = [folders, run.job.config_name, overrides, str(job.config["mlflow"]["experiment"])]
        note.write_text(json.dumps(content), encoding="utf-8")
    try:
        yield
    except Exception:
        note.unlink(missing_ok=True)
        raise
    note.unlink(missing_ok=True)


def end_abandoned(folder: Path, arguments: Arguments, status: str) -> None:
    """Give `status` to the runs of jobs that left their note."""
    for note in folder.glob("*.json"):
        from torchtmle.tracking.tracker import end_unfinished

        folders, name, overrides, experiment = json.loads(note.read_text(encoding="utf-8"))
        address = Address.of(arguments.restored(_composed(folders, name, overrides).mlflow.tracking_uri))
        if address.file is None or address.file.exists():
            end_unfinished(address, experiment, note.stem, status)


def _composed(folders: list[str], name: str, overrides: list[str]) -> DictConfig:
    """Hydra looks for the primary config in the first folder alone."""
    first = next((one for one in folders if (Path(one) / f"{name.removesuffix('.yaml')}.yaml").exists()), folders[0])
    with initialize_config_dir(first, version_base="1.3"):
        return compose(name, [*overrides, f"hydra.searchpath=[{','.join(map(quoted, folders))}]"])
