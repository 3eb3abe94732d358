"""What studies have stored, and which code made it."""

from __future__ import annotations

import subprocess
from pathlib import Path

import pandas as pd

from torchtmle.inference.table import NUMBERS
from torchtmle.simulation.metrics import KEYS
from torchtmle.simulation.store import StudyStore

HERE = Path(__file__).resolve().parent


def commit() -> str:
    """The checkout's commit, with "-changed" if the package or its config differs from it; outside git, "unknown"."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=HERE.parent, capture_output=True, text=True).stdout.strip()

    name = git("rev-parse", "--short", "HEAD") or "unknown"
    return name + ("-changed" if git("status", "--porcelain", "torchtmle", "conf") else "")


def stored_rows(folder: Path) -> pd.DataFrame:
    """Every row of every sample and estimator of the studies within `folder`, with its error."""
    parts = []
    for store in (StudyStore(path.parent) for path in folder.glob("**/study.json")):
        truths = {name: pd.DataFrame(x, columns=[*KEYS, "truth"]) for name, x in store.manifest()["truth"].items()}
        for record in store.load():
            for estimator, outcome in record["estimators"].items():
                assert not outcome["error"], outcome["error"]
                rows = pd.DataFrame(outcome["rows"], columns=[*KEYS, *NUMBERS, "flag"])
                labels = {name: record[name] for name in ("scenario", "n", "number", "seed")}
                parts.append(rows.merge(truths[record["scenario"]]).assign(**labels, estimator=estimator))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(
        kind=table["scenario"].str.replace(r"_\d+$", "", regex=True),
        error=table["estimate"] - table["truth"],
        covers=table["truth"].between(table["lower"], table["upper"]),
        flagged=table["flag"].str.contains("poor overlap"),
    )
