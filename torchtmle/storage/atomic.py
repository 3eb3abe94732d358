"""Writing files so that they appear whole or not at all."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import filelock

from torchtmle.errors import ConfigError

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_FINISHED, _REPLACED = "finished_run", ".replaces"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)


@contextmanager
def atomic_file(path: str | os.PathLike[str], overwrite: bool = True) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is complete."""
    path = Path(path)
    if path.is_dir():
        raise ConfigError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise ConfigError(f"{path} exists. Choose another name, or pass overwrite=True.")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Create `folder`, and keep other runs out of it. The lock ends with the process, however that ends."""
    created = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout as error:
        raise ConfigError(f"Another run is writing to {folder}. Choose another output_dir.") from error
    try:
        with lock:
            yield
    finally:
        # A run that was refused before it wrote anything leaves no folder behind.
        if created and {path.name for path in folder.iterdir()} <= {".lock"}:
            shutil.rmtree(folder, ignore_errors=True)


def replace_files(folder: Path, old: list[Path], new: Path) -> None:
    """Put the files of the folder `new` in the place of the `old` ones, which are paths relative to `folder`.

    Only names change, which a full disk does not stop. The old files all leave before a new one comes, so the two are
    never seen together. From the first step on, `finish_replacing` can complete the change if the process is killed.
    """
    write_text(new / _REPLACED, "".join(f"{path.as_posix()}\n" for path in old))
    new.rename(folder / _FINISHED)
    finish_replacing(folder)


def finish_replacing(folder: Path) -> None:
    """Complete any `replace_files` that was begun in `folder`."""
    if not (new := folder / _FINISHED).is_dir():
        return
    if (new / _REPLACED).exists():
        for name in (new / _REPLACED).read_text(encoding="utf-8").splitlines():
            if (folder / name).resolve().is_relative_to(folder.resolve()):
                (folder / name).unlink(missing_ok=True)
        (new / _REPLACED).unlink()
    for path in sorted(path for path in new.rglob("*") if path.is_file()):
        (folder / path.relative_to(new)).parent.mkdir(parents=True, exist_ok=True)
        path.replace(folder / path.relative_to(new))
    shutil.rmtree(new)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write `table`. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.rename(columns=_as_text)
    for name in safe.columns:
        if safe[name].dtype.kind not in "biufc":
            safe[name] = safe[name].map(_as_text)
    write_text(path, safe.to_csv(index=False, lineterminator="\n"))


def _as_text(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value
