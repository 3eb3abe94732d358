"""Hydra's own folders and files. They go to a scratch folder unless the user asks for them, and keep no secret."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchtmle.cli.quoting import quoted
from torchtmle.tracking.redaction import redacted, scrubbed


class MaskSecrets(Callback):
    """Masks the config that a sweep saves as multirun.yaml. Each job composes its own anew."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        plain: Any = OmegaConf.to_container(config)
        for key, value in plain.items():
            if key != "hydra" and redacted(value, key) != value:
                config[key] = redacted(value, key)


def own_overrides(scratch: Path) -> list[str]:
    """These come before the user's, which may replace them."""
    folders = [f"hydra.{mode}.dir={quoted(str(scratch))}" for mode in ("run", "sweep")]
    quiet = ["hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none"]
    return [*folders, *quiet, f"++hydra.callbacks.secrets._target_={__name__}.{MaskSecrets.__name__}"]


@contextmanager
def tended(run: HydraConf, config: dict[str, Any], scratch: Path, folder: Path) -> Iterator[None]:
    """Keep secrets out of the copies and logs that the user asked of Hydra, and keep those out of `scratch`."""
    own = Path(run.runtime.output_dir)
    copies = [] if run.output_subdir is None else list((own / run.output_subdir).glob("*.yaml"))
    for path in copies:
        saved: Any = OmegaConf.to_container(OmegaConf.load(path))
        OmegaConf.save(redacted(saved), path)
    try:
        yield
    finally:
        if (log := own / f"{run.job.name}.log").is_file():
            log.write_text(scrubbed(log.read_text("utf-8", "replace"), config), "utf-8")
        if own.is_relative_to(scratch) and own.is_dir() and any(own.iterdir()) and folder.is_dir():
            shutil.copytree(own, folder, dirs_exist_ok=True)
