"""Tables that describe the fitted nuisances."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.learners import PoissonHAL
from torchtmle.nuisances.super_learner import Candidate
from torchtmle.nuisances.tasks import HazardTask


def calibration(task: HazardTask, predicted: Tensor) -> list[dict[str, Any]]:
    """Rows of observed and expected events, in up to 10 groups of the hazard `predicted` [arm, subject, cell]."""
    sample, expected = task.sample, task.expected_events(predicted)
    own_arm = sample.layout.arm(sample.features)
    level = predicted.sum(2).gather(0, own_arm[None])[0].cpu().numpy()
    groups = int(np.clip(int(sample.had_event.sum()) // 15, 1, 10))
    group = np.searchsorted(np.quantile(level, np.arange(1, groups) / groups), level)
    weighted = (torch.stack([torch.ones_like(expected), sample.had_event, expected]) * sample.weights).cpu().numpy()
    totals = np.column_stack([np.bincount(group, values) for values in weighted])
    return [
        {"outcome": task.name, "group": number, "subjects": subjects, "observed": observed, "expected": foreseen}
        for number, (subjects, observed, foreseen) in enumerate(totals, 1)
        if subjects > 0
    ]


def hal_tables(candidates: dict[str, list[Candidate]]) -> dict[str, pd.DataFrame]:
    """The penalty path of every HAL fit, and its selected bases with their coefficients averaged over folds."""
    paths, bases = [], []
    for outcome, fitted in candidates.items():
        for candidate in fitted:
            if candidate.models and isinstance(first := candidate.models[0], PoissonHAL):
                names = {"outcome": outcome, "learner": candidate.name}
                paths.append(pd.DataFrame({**names, **first.path_, "chosen": first.path_["penalty"] == first.penalty_}))
                total = pd.concat([model.bases_ for model in candidate.models]).groupby("basis")["coefficient"].sum()
                mean = (total / len(candidate.models)).sort_values(key=abs, ascending=False)
                bases.append(pd.DataFrame({**names, "basis": mean.index, "coefficient": mean.to_numpy()}))
    if not paths:
        return {}
    return {"hal_path": pd.concat(paths, ignore_index=True), "hal_bases": pd.concat(bases, ignore_index=True)}
