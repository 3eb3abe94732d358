"""A study's table: performance measures with their Monte Carlo standard errors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.errors import ConfigError
from torchtmle.inference.table import LABELS, NUMBERS

KEYS = [*LABELS, "subgroup"]
METRICS = ["bias", "sd", "mean_se", "rmse", "relative_mse", "paired_bias", "coverage", "band_coverage", "power"]


def stored_rows(table: pd.DataFrame) -> list[list[Any]]:
    """Convert an estimator's table to its stored form: for each row its labels, its numbers and its flag."""
    if missing := [name for name in [*LABELS, "estimate"] if name not in table]:
        raise ConfigError(f"The estimator's table lacks the columns {missing}.")
    table = table.reindex(columns=[*KEYS, *NUMBERS, "flag"]).astype(object)
    for name in ("cause", "reference", "subgroup", "flag"):
        table[name] = ["" if pd.isna(value) else value for value in table[name]]
    table = table.astype({"intervention": str, "reference": str} | dict.fromkeys(NUMBERS, float))
    return [[x.item() if isinstance(x, np.generic) else x for x in row] for row in table.to_numpy().tolist()]


def with_contrasts(truth: pd.DataFrame) -> pd.DataFrame:
    """Add to the true means their differences and ratios from the reference: arm 0 if present, else the first."""
    if "scale" not in truth:
        truth = truth.assign(reference="", scale="mean")
    means = truth[truth["scale"] == "mean"].drop(columns=["reference", "scale"])
    if means.empty:
        return truth[[*KEYS, "truth"]]
    names = means["intervention"].unique().tolist()
    reference = "0" if "0" in names else names[0]
    base = means[means["intervention"] == reference].rename(columns={"intervention": "reference", "truth": "base"})
    both = means[means["intervention"] != reference].merge(base, on=["estimand", "cause", "time", "subgroup"])
    parts = [
        truth,
        both.assign(scale="difference", truth=both["truth"] - both["base"]),
        both.assign(scale="ratio", truth=both["truth"] / both["base"].where(both["base"] > 0)),
    ]
    return pd.concat(parts, ignore_index=True)[[*KEYS, "truth"]]


def summarise(manifest: dict[str, Any], records: list[dict[str, Any]], baseline: str | None) -> pd.DataFrame:
    """Tabulate the performance measures, with a row for each scenario, sample size, estimator and target."""
    names, rows = list(manifest["settings"]["estimators"]), []
    for scenario, stored in manifest["truth"].items():
        truth = pd.DataFrame(stored, columns=[*KEYS, "truth"], dtype=object).astype({"time": float, "truth": float})
        for n in sorted({record["n"] for record in records if record["scenario"] == scenario}):
            own = [record["estimators"] for record in records if (record["scenario"], record["n"]) == (scenario, n)]
            runs = {name: _Runs([outcome[name] for outcome in own], truth) for name in names}
            for name in names:
                measures = runs[name].measures(runs[baseline or names[-1]], manifest["settings"]["level"])
                rows.append(pd.DataFrame({"scenario": scenario, "n": n, "estimator": name, **truth, **measures}))
    return pd.concat(rows, ignore_index=True) if rows else pd.DataFrame()


def failures(records: list[dict[str, Any]]) -> pd.DataFrame:
    """Every fit that raised, with the seed that redraws its sample."""
    rows = [
        (record["scenario"], record["n"], record["number"], record["seed"], name, outcome["error"])
        for record in records
        for name, outcome in record["estimators"].items()
        if outcome["error"]
    ]
    return pd.DataFrame(rows, columns=["scenario", "n", "replicate", "seed", "estimator", "error"])


class _Runs:
    """One estimator's numbers as arrays [replicate, target], NaN where it failed or gave nothing."""

    def __init__(self, outcomes: list[dict[str, Any]], truth: pd.DataFrame) -> None:
        self.outcomes, self.truth = outcomes, truth
        place = {_key(labels): index for index, labels in enumerate(truth[KEYS].to_numpy().tolist())}
        numbers = np.full((len(NUMBERS) + 1, len(outcomes), len(truth)), np.nan)
        for replicate, outcome in enumerate(outcomes):
            for row in outcome["rows"]:
                if (target := place.get(_key(row[: len(KEYS)]))) is not None:
                    numbers[:, replicate, target] = [*row[len(KEYS) : -1], bool(row[-1])]
        self.values = dict(zip([*NUMBERS, "flagged"], numbers, strict=True))
        self.error = self.values["estimate"] - truth["truth"].to_numpy()
        self.error[~np.isfinite(self.error)] = np.nan

    def measures(self, baseline: _Runs, level: float) -> dict[str, Any]:
        values, error = self.values, self.error
        count = np.isfinite(error).sum(0)
        with np.errstate(all="ignore"):
            bias, mse = _mean(error), _mean(error**2)
            variance = _mean((error - bias[0]) ** 2 * count / (count - 1))
            paired = np.where(np.isnan(error + baseline.error), np.nan, 1.0)
            theirs = _mean(paired * baseline.error**2)[0]
            relative = _mean(paired * error**2)[0] / theirs
            found = {
                "bias": bias,
                "sd": _root(*variance),
                "mean_se": _mean(values["se"]),
                "rmse": _root(*mse),
                "relative_mse": (relative, _mean(error**2 - relative * baseline.error**2)[1] / theirs),
                "paired_bias": _mean(error - baseline.error),
                "coverage": self._share(self._covers("lower", "upper"), "lower"),
                "band_coverage": self._share(self._whole_curve(self._covers("band_lower", "band_upper")), "band_lower"),
                "power": self._share(values["p_value"] < 1 - level, "p_value"),
            }
            flagged = _mean(values["flagged"])[0]
        failed = sum(bool(outcome["error"]) for outcome in self.outcomes)
        counts = {
            "replicates": len(self.outcomes),
            "failures": failed,
            "undefined": len(self.outcomes) - failed - count,
        }
        columns = {f"{name}{suffix}": found[name][k] for name in METRICS for k, suffix in enumerate(["", "_mcse"])}
        seconds = math.fsum(outcome["seconds"] for outcome in self.outcomes) / len(self.outcomes)
        return counts | columns | {"flagged": flagged, "seconds": seconds}

    def _covers(self, lower: str, upper: str) -> np.ndarray:
        truth = self.truth["truth"].to_numpy()
        return (self.values[lower] <= truth) & (truth <= self.values[upper])

    def _whole_curve(self, covers: np.ndarray) -> np.ndarray:
        """Whether each target's curve is covered at every time at which it has an estimate."""
        curve = self.truth.groupby([key for key in KEYS if key != "time"], sort=False).ngroup().to_numpy()
        missed = ~covers & np.isfinite(self.error)
        return missed.astype(float) @ (curve[:, None] == curve) == 0

    def _share(self, holds: np.ndarray, needs: str) -> tuple[np.ndarray, np.ndarray]:
        """Average `holds` over replicates with an estimate. A missing interval is a miss, unless all are missing."""
        offered = np.isfinite(self.values[needs]).any(0)
        return _mean(np.where(np.isfinite(self.error) & offered, holds, np.nan))


def _key(labels: list[Any]) -> tuple[Any, ...]:
    """Make a key of a row's labels, in which times that differ by rounding are one."""
    return tuple(float(f"{label:.12g}") if isinstance(label, float) else label for label in labels)


def _mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over replicates that are not NaN, and its standard error."""
    count = np.isfinite(values).sum(0)
    mean = np.nansum(values, 0) / count
    return mean, np.sqrt(np.nansum((values - mean) ** 2, 0) / (count - 1) / count)


def _root(square: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.sqrt(square), se / (2 * np.sqrt(square))
