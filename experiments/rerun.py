"""Rerun the evidence of docs/validation.md, and store each table in experiments/results with the commit that made it.

    python experiments/rerun.py FOLDER [PART ...]

A part is a study of conf/experiment or a script here; by default all. FOLDER keeps the studies, so the same command
resumes them.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
from recording import HERE, commit

STUDIES = ["histories", "registry", "small_samples", "type_one_error", "bands", "double_robustness", "paper_table"]
SCRIPTS = [
    "hard_data",
    "stretch",
    "per_protocol",
    "bursts",
    "strategies",
    "recurrent",
    "course",
    "effects",
    "missing",
    "checks",
    "false_alarms",
]


def run(part: str, folder: Path) -> dict[str, Path]:
    """The part's tables, by the names under which they are kept."""
    if part in SCRIPTS:
        subprocess.run([sys.executable, HERE / f"{part}.py", folder], check=True)
        for picture in folder.glob("*.png"):
            shutil.copy(picture, HERE / "results")
        return {path.name: path for path in folder.glob("*.csv")}
    study = ["study", f"experiment={part}", f"output_dir={folder}", "mlflow.enabled=false"]
    subprocess.run([sys.executable, "-m", "torchtmle", *study], check=True)
    return {f"{part}.csv": folder / "summary.csv"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join([*STUDIES, *SCRIPTS])}")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*STUDIES, *SCRIPTS}:
        parser.error(f"there is no part {unknown.pop()!r}")
    made_by = commit()
    for part in arguments.parts or [*STUDIES, *SCRIPTS]:
        # Replicates of two commits must not be mixed.
        for name, path in run(part, arguments.folder / made_by / part).items():
            table = pd.read_csv(path, dtype={"intervention": str, "reference": str}).assign(commit=made_by)
            table.to_csv(HERE / "results" / name, index=False, float_format="%.5g")


if __name__ == "__main__":
    main()
