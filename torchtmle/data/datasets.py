"""The data sets that ship with the package; bundled/README.md gives their source and licence."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from torchtmle.errors import check_choice


def load_dataset(name: str) -> pd.DataFrame:
    """A bundled data set, with the columns `time` (days), `event` (0 for censored), `treatment` and covariates.

    Parameters
    ----------
    name
        "pbc": the Mayo Clinic trial of D-penicillamine; event 1 is death and 2 is transplant.
        "rotterdam": a breast cancer cohort with and without chemotherapy; event 1 is recurrence and 2 is death.

    Returns
    -------
    pandas.DataFrame
        A row for each subject.

    Examples
    --------
    >>> import torchtmle as tt
    >>> tt.load_dataset("pbc")[["time", "event", "treatment"]].head(2)
       time  event  treatment
    0   400      1          1
    1  4500      0          1
    """
    check_choice("name", name, ["pbc", "rotterdam"])
    return pd.read_csv(Path(__file__).parent / "bundled" / f"{name}.csv")
