"""`torchtmle check`."""

from __future__ import annotations

import shlex
from dataclasses import replace

from torchtmle.checking import check
from torchtmle.cli.data import build_data
from torchtmle.cli.job import Job, say, written
from torchtmle.errors import ConfigError, check_flag
from torchtmle.storage.atomic import write_text

_HEADING = """\
# Written by `torchtmle check`. Under data.covariates, keep only what was known before treatment began.
# List under data.settled any column whose doubt you have looked into and found groundless.
"""


def run(job: Job) -> None:
    config = job.config
    check_flag("overwrite", config["overwrite"])
    found = check(build_data(config["data"], job.origin).data)
    say(repr(found))
    # The name differs from that of a fit's config, so the fit can write to the same folder.
    path = job.folder / "checked.yaml"
    if path.exists() and not config["overwrite"]:
        raise ConfigError(f"{path} exists, and may hold your edits. Choose another output_dir, or add overwrite=true.")
    to_fit = config | {"data": config["data"] | {"covariates": found.covariates}, "overwrite": False}
    write_text(path, _HEADING + replace(job, config=to_fit).config_text)
    command = shlex.join(["torchtmle", "fit", "--config-dir", str(job.folder), "--config-name", path.stem])
    print(f"{written(path, [path])}. Edit its list of covariates, and then run\n  {command}")
