"""The baseline table: each covariate by arm, with standardised differences before and after weighting."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import factorize, plain

SMALLEST_GROUP = 5
_COLUMNS = ["covariate", "kind", "level", "arm", "subjects", "mean", "sd", "before", "after"]


def baseline_table(cohort: Cohort, inverse: np.ndarray) -> pd.DataFrame:
    """A row for each arm and each number, level or count of missing values, of the covariates that are in use.

    It describes the values that were measured, and none that was imputed.

    Parameters
    ----------
    inverse
        [subject]: the weights that make each arm like the population asked about.

    Returns
    -------
    DataFrame
        `kind` is "number", "level" or "missing". `subjects` counts those with a value, of the level, or without a
        value. `mean` and `sd` use any sampling weights; a level's mean is its share. `before` and `after` are the
        differences from the reference arm, over the two arms' pooled standard deviation before weighting.
    """
    in_arm = (np.arange(len(cohort.arms))[:, None] == cohort.arm).astype(float)
    sampled, reference, rows = in_arm * cohort.weight, cohort.arms.index(cohort.reference), []
    weighted = sampled * inverse
    for name in cohort.covariates_used:
        for kind, level, values in _quantities((cohort.measured or cohort).covariates[name]):
            known = (~np.isnan(values)).astype(float)
            # Centred and scaled, so that squares neither overflow nor cancel.
            centre = np.nanmean(values)
            scale = np.nanmax(np.abs(values - centre)) or 1.0
            centred = np.nan_to_num((values - centre) / scale)
            with np.errstate(invalid="ignore", divide="ignore"):
                before, after = (weights @ centred / (weights @ known) for weights in (sampled, weighted))
                variance = (sampled @ centred**2 / (sampled @ known) - before**2).clip(0)
                spread = np.sqrt(((variance + variance[reference]) / 2).clip(1e-12))
                with_value = in_arm @ known
                sd = scale * np.sqrt(variance * with_value / (with_value - 1))
            subjects = with_value if kind == "number" else in_arm @ values
            gaps = [(means - means[reference]) / spread for means in (before, after)]
            numbers = zip(subjects.astype(int), centre + scale * before, sd, *gaps, strict=True)
            rows += [(name, kind, level, str(arm), *own) for arm, own in zip(cohort.arms, numbers, strict=True)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def without_small_groups(table: pd.DataFrame) -> pd.DataFrame:
    """Withhold from a `baseline_table` what describes fewer than `SMALLEST_GROUP` subjects, before it is shared.

    The mean and the standard deviation of two values give both of them away.
    """
    counted = table["subjects"].where(table["kind"] != "missing", 0)
    is_small = counted.groupby([table["covariate"], table["arm"]]).transform("sum") < SMALLEST_GROUP
    is_small &= table["kind"] != "missing"
    if not is_small.any():
        return table
    withheld = {name: table[name].mask(is_small) for name in ("mean", "sd", "before", "after")}
    return table.assign(
        **withheld, subjects=table["subjects"].astype("Int64").mask(is_small & (table["kind"] == "level"))
    )


def _quantities(column: pd.Series) -> Iterator[tuple[str, str, np.ndarray]]:
    """The kind, the level and the values [subject] of each line. A number with two values is taken for a code."""
    missing = column.isna().to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = factorize(column)
        for code, label in enumerate(labels):
            yield "level", str(label), (codes == code).astype(float)
    else:
        values = column.to_numpy(dtype=float)
        ends = np.unique([np.nanmin(values), np.nanmax(values)])
        if (missing | (values == ends[0]) | (values == ends[-1])).all():
            for end in ends:
                yield "level", str(plain(end)), (values == end).astype(float)
        else:
            yield "number", "", values
    if missing.any():
        yield "missing", "", missing.astype(float)
