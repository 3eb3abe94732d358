"""`torchtmle compare`."""

from __future__ import annotations

from contextlib import chdir

import pandas as pd
from matplotlib.figure import Figure

from torchtmle import plots
from torchtmle.cli.job import Job, claimed, say, written
from torchtmle.errors import check_choice, check_flag
from torchtmle.plots.canvas import fit_figure
from torchtmle.reporting.overview import TARGET, headline, plot_study, save_figure, study_text, target_title
from torchtmle.results import display
from torchtmle.storage.atomic import write_csv
from torchtmle.tracking.comparison import compare


def run(job: Job) -> None:
    config, picture = job.config, job.folder / "comparison.png"
    check_flag("overwrite", config["overwrite"])
    if config["runs"] is not None:
        job.warn_idle("last", "runs names the runs")
    job.warn_idle("mlflow.run_name", "compare makes no run, and chooses those to show by runs=")
    store = {key: config["mlflow"][key] for key in ("tracking_uri", "experiment")}
    with chdir(job.origin):
        table = compare(config["runs"], last=config["last"], **store)
    with claimed(job.folder, config["overwrite"]):
        if "scenario" in table:
            job.warn_idle("estimator", "these runs are studies, which show every estimator")
            say(study_text(table))
            labelled = table.assign(estimator=table["estimator"] + " / " + table["run"])
            plot_study(headline(labelled if table["run"].nunique() > 1 else table), picture)
        else:
            check_choice("estimator", config["estimator"], table["estimator"].unique())
            own = table[table["estimator"] == config["estimator"]]
            say(_side_by_side(own))
            rows = headline(own)
            rows = rows[rows["estimand"] == rows["estimand"].iloc[0]]
            figure = Figure(layout="constrained")
            fit_figure(plots.runs(rows, ax=figure.add_subplot()))
            save_figure(figure, picture)
        write_csv(job.folder / "comparison.csv", table)
    if table["data"].nunique() > 1:
        say("These runs are on different data: their fingerprints differ.")
    print(written(job.folder, [picture, job.folder / "comparison.csv"]))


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
