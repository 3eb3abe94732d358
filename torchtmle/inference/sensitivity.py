"""Tables computed from the summary: E-values, and the variance gained by adjustment."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchtmle.inference.table import LABELS

_KEYS = [*LABELS, "subgroup"]


def e_values(summary: pd.DataFrame) -> pd.DataFrame:
    """The E-values of VanderWeele and Ding for ratios of probabilities: of the estimate, and of its interval."""
    ratios = summary[(summary["scale"] == "ratio") & summary["estimand"].isin(["risk", "survival"])]
    nearest_to_one = np.clip(1.0, ratios["lower"].to_numpy(), ratios["upper"].to_numpy())
    table = ratios[[*_KEYS, "estimate", "lower", "upper"]].assign(
        e_value=e_value(ratios["estimate"].to_numpy()), e_value_interval=e_value(nearest_to_one), flag=ratios["flag"]
    )
    return table.reset_index(drop=True)


def e_value(ratio: np.ndarray) -> np.ndarray:
    """The least risk ratio with both treatment and outcome by which a confounder could give `ratio`."""
    away = np.exp(np.abs(np.log(np.where(ratio > 0, ratio, np.nan))))
    return away + np.sqrt(away) * np.sqrt(away - 1)


def variance_gain(targeted: pd.DataFrame, unadjusted: pd.DataFrame) -> pd.DataFrame:
    """The unadjusted variance over the TMLE's, for means and differences."""
    both = targeted[[*_KEYS, "se"]].merge(unadjusted[[*_KEYS, "se"]], on=_KEYS, suffixes=("", "_unadjusted"))
    both = both[both["scale"].isin(["mean", "difference"])].reset_index(drop=True)
    return both.assign(relative_efficiency=(both["se_unadjusted"] / both["se"].where(both["se"] > 0)) ** 2)
