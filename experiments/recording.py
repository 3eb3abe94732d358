"""What studies have stored, and which code made it."""

from __future__ import annotations

import subprocess
from pathlib import Path

import pandas as pd

from torchtmle.simulation import read_replicates, read_study

HERE = Path(__file__).resolve().parent


def commit() -> str:
    """The checkout's commit, with "-changed" if the package or its config differs from it; outside git, "unknown"."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=HERE.parent, capture_output=True, text=True).stdout.strip()

    name = git("rev-parse", "--short", "HEAD") or "unknown"
    return name + ("-changed" if git("status", "--porcelain", "torchtmle", "conf") else "")


def stored_rows(folder: Path) -> pd.DataFrame:
    """Every row of every sample and estimator of the studies within `folder`, with its error."""
    folders = [path.parent for path in folder.glob("**/study.json")]
    assert not any(read_study(one)["failures"].any() for one in folders), f"Some fits failed in {folder}."
    table = pd.concat(map(read_replicates, folders), ignore_index=True).dropna(subset="truth")
    table = table.rename(columns={"replicate": "number"})
    return table.assign(
        kind=table["scenario"].str.replace(r"_\d+$", "", regex=True),
        error=table["estimate"] - table["truth"],
        covers=table["truth"].between(table["lower"], table["upper"]),
        flagged=table["flag"].str.contains("poor overlap"),
    )
