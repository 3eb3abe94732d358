"""`torchtmle compare`."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

from torchtmle import plots
from torchtmle.cli.launch import Job
from torchtmle.cli.outputs import claimed, save_figure
from torchtmle.cli.overview import TARGET, headline, plot_study, study_text, target_title
from torchtmle.errors import check_choice, check_flag
from torchtmle.plots.canvas import fit_figure
from torchtmle.results import display
from torchtmle.storage.atomic import write_csv
from torchtmle.tracking.comparison import compare


def run(job: Job) -> None:
    config, picture = job.config, job.folder / "comparison.png"
    check_flag("overwrite", config["overwrite"])
    store = {key: config["mlflow"][key] for key in ("tracking_uri", "experiment")}
    table = compare(config["runs"], last=config["last"], **store)
    with claimed(job.folder, config["overwrite"]):
        if "scenario" in table:
            print(study_text(table))
            labelled = table.assign(estimator=table["estimator"] + " / " + table["run"])
            plot_study(headline(labelled if table["run"].nunique() > 1 else table), picture)
        else:
            check_choice("estimator", config["estimator"], table["estimator"].unique())
            own = table[table["estimator"] == config["estimator"]]
            print(_side_by_side(own))
            rows = headline(own)
            rows = rows[rows["estimand"] == rows["estimand"].iloc[0]]
            figure = Figure(layout="constrained")
            fit_figure(plots.runs(rows, ax=figure.add_subplot()))
            save_figure(figure, picture)
        write_csv(job.folder / "comparison.csv", table)
    if table["data"].nunique() > 1:
        print("\nThese runs are on different data: their fingerprints differ.")
    print(f"\nWritten to {job.folder}")


def _side_by_side(table: pd.DataFrame) -> str:
    """A row for each main comparison (or else each mean), and a column for each run."""
    rows = []
    for _, part in table[display.is_main_scale(table)].groupby(TARGET, sort=False):
        decimals = min(6, display.decimals_for(part[["estimate", "lower", "upper"]].stack()))
        cells = {
            row.run: display.with_interval(row.estimate, row.lower, row.upper, decimals) + (" *" if row.flag else "")
            for row in part.itertuples()
        }
        rows.append({"target": target_title(part.iloc[0]), **cells})
    return display.text_table(pd.DataFrame(rows).fillna("")) + "\n\n* flagged; comparison.csv says why."
