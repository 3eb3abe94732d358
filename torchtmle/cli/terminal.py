"""Writing to the terminal, or to whatever stands in for it."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchtmle.cli.job import Job
from torchtmle.errors import TorchTMLEWarning, check_flag
from torchtmle.tracking.redaction import scrubbed


def say(*blocks: str) -> None:
    """Print each block now, and an empty line. A reader that has left, as `head` does, stops nothing."""
    try:
        print("".join(f"{block}\n\n" for block in blocks), end="", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def shows_progress(job: Job) -> bool:
    """Only on a terminal, unless progress=true was typed."""
    check_flag("progress", job.config["progress"])
    return bool(job.config["progress"]) and (sys.stderr.isatty() or "progress" in job.typed)


@contextmanager
def any_characters() -> Iterator[None]:
    """Escape what the standard output's encoding lacks, as Python does on standard error."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.errors == "backslashreplace":
        yield
        return
    before = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        stream.reconfigure(errors=before)


@contextmanager
def plain_warnings(settings: Any) -> Iterator[None]:
    """Print each warning once, as one line, without any secret of `settings`."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {scrubbed(str(message), settings)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", TorchTMLEWarning)
        warnings.showwarning = show
        yield
