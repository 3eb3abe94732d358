"""The figures in docs/validation.md on agreement with R, the learners and few clusters.

python experiments/checks.py FOLDER [CHECK ...]
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torchtmle as tt
from torchtmle import learners
from torchtmle.simulation import Scenario, get_scenario

DATA = Path(__file__).resolve().parent.parent / "tests" / "fixtures"
FLEXIBLE = [learners.PoissonHAL, learners.NeuralHazard, learners.BoostedHazard]


def load(name: str) -> tt.SurvivalData:
    return tt.SurvivalData(pd.read_csv(DATA / f"{name}.csv") if name == "mgus2_years" else tt.load_dataset(name))


def agreement_with_r() -> pd.DataFrame:
    """The largest gaps from R, among rows with an event (with 10 for AIPW)."""
    marginal = tt.TMLE(learners.MarginalHazard(), learners.MarginalHazard(), learners.MeanPropensity())
    cox = tt.TMLE(learners.ProportionalHazard(), learners.ProportionalHazard(), learners.LogisticPropensity())
    rows = []
    for (name, method), theirs in pd.read_csv(DATA / "expected.csv", dtype={"arm": str}).groupby(["data", "method"]):
        adjusted = method == "riskRegression_aipw"
        estimand = (tt.RMST if method == "kaplan_meier" else tt.Risk)(theirs["time"].unique())
        result = (cox if adjusted else marginal).set_params(cross_fit=False).fit(load(name), estimand)
        ours = result.summary(["tmle", "aipw"] if adjusted else "tmle").query("scale != 'ratio'")
        ours["arm"] = np.where(ours["scale"] == "mean", ours["intervention"], "1-0")
        ours["cause"] = pd.to_numeric(ours["cause"], errors="coerce")
        enough = theirs[theirs["events"] >= (10 if adjusted else 1)]
        for estimator, both in enough.merge(ours, on=["cause", "time", "arm"], suffixes=("_r", "")).groupby(
            "estimator"
        ):
            gap = (both["estimate"] - both["estimate_r"]).abs() / both["se_r"]
            rows.append((name, method, estimator, gap.max(), (both["se"] / both["se_r"] - 1).abs().max()))
    return pd.DataFrame(rows, columns=["data", "method", "estimator", "gap_in_se", "se_relative_gap"])


def fresh_losses() -> pd.DataFrame:
    """Each learner's loss above the ensemble's on 20,000 fresh subjects, over 10 training samples of 2,000."""
    scenario = get_scenario("registry")
    fresh = tt.SurvivalData(scenario.sample(20_000, seed=100))
    fits = (tt.TMLE().fit_nuisances(tt.SurvivalData(scenario.sample(2000, seed)), 2.0) for seed in range(10))
    excess = pd.concat(fit.evaluate(fresh) for fit in fits).groupby(["outcome", "learner"], sort=False)["excess"]
    return excess.agg(excess="mean", se="sem").reset_index()


def recovered_shapes() -> pd.DataFrame:
    """Log hazard ratios on 20,000 subjects: treatment early (0.7) and late (-0.7); x = -0.85 and 0.85 (0.867)."""

    def hazard(t: np.ndarray, a: np.ndarray, L: dict[str, np.ndarray]) -> np.ndarray:
        by_arm = np.minimum(t, 0.7) * np.exp(0.7 * a) + (t - 0.7).clip(0) * np.exp(-0.7 * a)
        return 0.4 * by_arm * np.exp(1.2 * L["x"] ** 2)

    scenario = Scenario("crossing", {"x": stats.uniform(-1, 2), "z": stats.norm()}, 0.5, {1: hazard}, None, [2], 2.5)
    sample = learners.HazardSample.from_data(tt.SurvivalData(scenario.sample(20_000)), 1, 2.0)
    subjects = torch.tensor([[1, 0.4, 0], [0, 0.4, 0], [0, -0.85, 0], [0, 0.85, 0], [0, 0, 0]], dtype=torch.float64)
    rows = []
    for kind in FLEXIBLE:
        increments = kind().fit(sample).predict(subjects)
        early, late = (increments[:, cells].sum(1).log().numpy() for cells in (sample.times < 0.25, sample.times > 0.5))
        rows.append((kind.__name__, early[0] - early[1], late[0] - late[1], *(early[2:4] - early[4])))
    return pd.DataFrame(rows, columns=["learner", "treatment_early", "treatment_late", "x_low", "x_high"])


def heavy_ties() -> pd.DataFrame:
    """The largest gap from the proportional model's estimates on mgus2_years, in standard errors."""

    def risks(kind: type[learners.HazardLearner]) -> pd.DataFrame:
        tmle = tt.TMLE(kind(), kind(), learners.LogisticPropensity())
        return tmle.fit(load("mgus2_years"), tt.Risk([2, 5, 10, 20])).summary().query("scale != 'ratio'")

    base = risks(learners.ProportionalHazard)
    gaps = {kind.__name__: (risks(kind)["estimate"] - base["estimate"]) / base["se"] for kind in FLEXIBLE}
    return pd.DataFrame({"learner": list(gaps), "gap_in_se": [gap.abs().max() for gap in gaps.values()]})


def few_clusters() -> pd.DataFrame:
    """Cluster-randomised trials with no effect: sites of 20, with a normal frailty and censoring."""
    marginal = tt.TMLE(
        learners.MarginalHazard(), learners.MarginalHazard(), learners.MeanPropensity(), cross_fit=False, cells=8
    )
    generator, rows = np.random.default_rng(0), []
    for treated, control in [(3, 40), (6, 6)]:
        site = np.repeat(np.arange(treated + control), 20)
        for _ in range(200):
            rate = np.exp(generator.normal(0, 0.5, treated + control))[site]
            event, censoring = generator.exponential(1 / rate), generator.exponential(4, len(site))
            frame = pd.DataFrame({"time": np.minimum(event, censoring), "event": event < censoring, "site": site})
            data = tt.SurvivalData(frame.assign(treatment=site < treated), censored=False, clusters="site")
            nuisances = marginal.fit_nuisances(data, 0.5)
            for variance in ("larger", "empirical"):
                found = tt.TMLE(variance=variance).target(nuisances, tt.Risk(0.5)).summary().iloc[2]
                rows.append((treated, control, variance, found["lower"] <= 0 <= found["upper"]))
    table = pd.DataFrame(rows, columns=["treated", "control", "variance", "covers"])
    return table.groupby(["treated", "control", "variance"])["covers"].agg(coverage="mean", mcse="sem").reset_index()


def picture(path: Path) -> None:
    """The README's figure."""
    frame = tt.load_dataset("pbc")
    frame["event"] = frame["event"].map({0: "censored", 1: "death", 2: "transplant"})
    frame["treatment"] = frame["treatment"].map({0: "placebo", 1: "D-penicillamine"})
    data = tt.SurvivalData(frame, censored="censored", reference="placebo", time_unit="days")
    result = tt.TMLE().fit(data, tt.Risk(2500, causes="death", points=20))
    tt.plots.curves(result).figure.savefig(path, dpi=110)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    checks = (agreement_with_r, fresh_losses, recovered_shapes, heavy_ties, few_clusters)
    for check in [check for check in checks if check.__name__ in sys.argv[2:]] or checks:
        table = check()
        table.to_csv(folder / f"{check.__name__}.csv", index=False, float_format="%.4g")
        print(f"\n{check.__name__}\n{table.to_string(index=False)}")
    picture(folder / "pbc_curves.png")
