"""What a result records about where it came from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy
import sklearn
import torch
import xgboost

from torchtmle._version import __version__
from torchtmle.data.cohort import Cohort


def describe_cohort(cohort: Cohort) -> dict[str, Any]:
    return {
        "subjects": len(cohort),
        "clusters": None if cohort.cluster is None else cohort.sampling.units,
        "columns": cohort.column_of,
        "covariates": list(cohort.covariates.columns),
        "covariates_named": cohort.covariates_named,
        "settled": list(cohort.settled),
        "arms": cohort.arms,
        "causes": cohort.causes,
        "reference": cohort.reference,
        "time_unit": cohort.time_unit,
        "delayed_entry": cohort.entry is not None,
        "landmark": cohort.origin or None,
        "fingerprint": cohort.fingerprint,
    }


def versions() -> dict[str, str]:
    """The versions of the packages that the numbers depend on."""
    packages = {package.__name__: str(package.__version__) for package in (torch, xgboost, np, pd, scipy, sklearn)}
    return {"torchtmle": __version__, **packages}
