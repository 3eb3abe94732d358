"""A study's table: performance measures with their Monte Carlo standard errors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.inference.intervals import normal_quantile
from torchtmle.inference.table import COLUMNS, NUMBERS
from torchtmle.simulation.labels import KEYS, Targets

TITLES = {
    "bias": "Bias",
    "sd": "Standard deviation",
    "mean_se": "Mean standard error",
    "rmse": "Root mean squared error",
    "relative_mse": "Relative mean squared error",
    "paired_bias": "Paired bias",
    "coverage": "Coverage",
    "band_coverage": "Coverage of the band",
    "power": "Power",
}
METRICS = list(TITLES)
# The column that counts the fits with each kind of problem.
PROBLEMS = {"learner failure": "learner_failures", "warning": "warnings", "unconverged": "unconverged"}
_OUTCOMES = [*METRICS, *(f"{name}_mcse" for name in METRICS), *PROBLEMS.values(), *NUMBERS, "flag", "flagged"]
_OUTCOMES += ["truth", "truth_mcse", "replicates", "failures", "undefined", "seconds"]


def with_contrasts(
    truth: pd.DataFrame, reference: str | None = None, covariance: np.ndarray | None = None
) -> pd.DataFrame:
    """Add to the true means their differences and ratios from the `reference`: by default arm 0, or else the first.

    `covariance` is that of the Monte Carlo errors of `truth`, if it has any, and gives the column `truth_mcse`.
    """
    if "scale" not in truth:
        truth = truth.assign(reference="", scale="mean")
    variance = np.zeros(len(truth)) if covariance is None else covariance.diagonal()
    truth = truth.assign(place=np.arange(len(truth)), variance=variance)
    means, parts = truth[truth["scale"] == "mean"].drop(columns=["reference", "scale"]), [truth]
    if len(means):
        names = means["intervention"].unique().tolist()
        is_base = means["intervention"] == (reference or ("0" if "0" in names else names[0]))
        both = means[~is_base].merge(means[is_base], on=["estimand", "cause", "time", "subgroup"], suffixes=("", "_0"))
        both = both.assign(reference=both["intervention_0"])
        shared = 0.0 if covariance is None else covariance[both["place"], both["place_0"]]
        base, own, of_base = both["truth_0"].where(both["truth_0"] > 0), both["variance"], both["variance_0"]
        ratio = both["truth"] / base
        parts += [
            both.assign(scale="difference", truth=both["truth"] - both["truth_0"], variance=own - 2 * shared + of_base),
            both.assign(scale="ratio", truth=ratio, variance=(own - 2 * ratio * shared + ratio**2 * of_base) / base**2),
        ]
    table = pd.concat(parts, ignore_index=True)
    return table[[*KEYS, "truth"]].assign(truth_mcse=np.sqrt(table["variance"].clip(0)))


def summarise(
    manifest: dict[str, Any], records: list[dict[str, Any]], names: list[str], baseline: str | None
) -> pd.DataFrame:
    """Tabulate the performance measures, with a row for each scenario, sample size, estimator and target."""
    rows = []
    for scenario, stored in manifest["truth"].items():
        # Earlier releases had only truths without a Monte Carlo error.
        truth = pd.DataFrame(
            [[*row, 0.0][: len(KEYS) + 2] for row in stored], columns=[*KEYS, "truth", "truth_mcse"], dtype=object
        )
        truth = truth.astype(dict.fromkeys(["time", "truth", "truth_mcse"], float))
        last = {"truth_mcse": truth.pop("truth_mcse"), **parameters_of(manifest, scenario)}
        for n in sorted({record["n"] for record in records if record["scenario"] == scenario}):
            own = [record["estimators"] for record in records if (record["scenario"], record["n"]) == (scenario, n)]
            runs = {name: _Runs(manifest, name, own, truth) for name in names}
            for name in (name for name in names if runs[name].outcomes):
                measures = runs[name].measures(runs[baseline or names[-1]], manifest["settings"]["level"])
                rows.append(
                    pd.DataFrame({"scenario": scenario, "n": n, "estimator": name, **truth, **measures, **last})
                )
    return pd.concat(rows, ignore_index=True) if rows else pd.DataFrame()


def parameters_of(manifest: dict[str, Any], scenario: str) -> dict[str, Any]:
    """Return a scenario's parameters as columns. One whose name a study's tables use already gets a prefix."""
    taken = {*COLUMNS, *_OUTCOMES, "scenario", "n", "size", "replicate", "seed", "run", "run_id", "data"}
    return {
        f"parameter_{name}" if name in taken else name: str(value) if isinstance(value, list | dict) else value
        for name, value in manifest.get("parameters", {}).get(scenario, {}).items()
    }


def rows_with_limits(manifest: dict[str, Any], name: str, outcome: dict[str, Any]) -> list[list[Any]]:
    """Return the stored rows of one fit. If a user's estimator gave no limits, they are Wald's, from its `se`."""
    described, rows = manifest["settings"]["estimators"].get(name), outcome["rows"]
    estimate, se, lower, upper = (len(KEYS) + NUMBERS.index(one) for one in ("estimate", "se", "lower", "upper"))
    is_ours = isinstance(described, dict) and described.get("class") == "Method"
    if is_ours or any(not math.isnan(row[side]) for row in rows for side in (lower, upper)):
        return rows
    z = normal_quantile(manifest["settings"]["level"])
    return [[*row[:lower], row[estimate] - z * row[se], row[estimate] + z * row[se], *row[upper + 1 :]] for row in rows]


def telling_apart(table: pd.DataFrame, given: list[str]) -> list[str]:
    """Choose the further columns of a study's `table` that tell apart its rows with the same values of `given`."""
    last = ["scenario", "n", *KEYS, "run"]
    others = [name for name in table if name not in (*last, *_OUTCOMES, "size", "run_id", "data")]
    # Among replicates, the other columns are seeds and kept numbers, which describe no setting.
    candidates = [name for name in [*others * ("replicate" not in table), *last] if name in table and name not in given]
    chosen: list[str] = []
    texts = table[[*given, *candidates]].map(str)
    for name in candidates:
        if texts.duplicated([*given, *chosen, name]).sum() < texts.duplicated([*given, *chosen]).sum():
            chosen.append(name)
    return chosen


class _Runs:
    """One estimator's numbers as arrays [replicate, target], NaN where it failed or gave nothing."""

    def __init__(
        self, manifest: dict[str, Any], name: str, replicates: list[dict[str, Any]], truth: pd.DataFrame
    ) -> None:
        self.outcomes, self.truth = [one[name] for one in replicates if name in one], truth
        targets = Targets(truth[KEYS].to_numpy().tolist())
        numbers = np.full((len(NUMBERS) + 1, len(replicates), len(truth)), np.nan)
        for replicate, outcomes in enumerate(replicates):
            for row in rows_with_limits(manifest, name, outcomes[name]) if name in outcomes else ():
                if (target := targets.place_of(row)) is not None:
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
        # Earlier releases recorded no problems, so their counts are unknown.
        kinds = [{one["kind"] for one in outcome["problems"]} for outcome in self.outcomes if "problems" in outcome]
        problems = {name: sum(kind in own for own in kinds) if kinds else np.nan for kind, name in PROBLEMS.items()}
        return counts | columns | {"flagged": flagged, "seconds": seconds} | problems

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


def _mean(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over replicates that are not NaN, and its standard error."""
    count = np.isfinite(values).sum(0)
    mean = np.nansum(values, 0) / count
    return mean, np.sqrt(np.nansum((values - mean) ** 2, 0) / (count - 1) / count)


def _root(square: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.sqrt(square), se / (2 * np.sqrt(square))
