"""The inside of a fit: each subject's curves before and after targeting, and the clever covariates.

A result does not keep its targeted hazards, which are as large as its nuisances. Targeting has no randomness, so it is
run again to get them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.memory import check_memory
from torchtmle.data.labels import label_index
from torchtmle.data.treatment import as_treated
from torchtmle.errors import ConfigError
from torchtmle.inference.reported import target_derivatives
from torchtmle.inference.table import TARGET
from torchtmle.regimes.emulation import ADHERES, shares_of_cells
from torchtmle.regimes.strategies import TreatmentStrategy
from torchtmle.survival.curves import CellCurves, in_float64
from torchtmle.targeting.algorithms import Submodel
from torchtmle.targeting.problem import Problem


def subject_curves(problem: Problem, arm: Any) -> CellCurves:
    """Return each subject's curves under an `arm` or a strategy, at the problem's current hazards."""
    cohort, source = problem.cohort, problem.initial.source
    if source is None:
        place, blocks = label_index(arm, cohort.arms, "arm"), problem.window.blocks
    else:
        name = arm.label(as_treated(source)) if isinstance(arm, TreatmentStrategy) else arm
        clone = cohort.clones[label_index(name, list(cohort.strategies), "strategy")]
        place, blocks = ADHERES, [x for x in problem.window.blocks if clone.start <= x.subjects.start < clone.stop]
    hazard = in_float64(torch.cat([block.hazard[place] for block in blocks]), problem.grid)
    return CellCurves(hazard, problem.grid, cohort.causes)


def mean_curves(each: Iterator[CellCurves]) -> CellCurves:
    """Average each subject's cumulative incidence over splits or imputations, on the cells of the first."""
    first, count = next(each), 1
    total = first.incidence_increments
    for one in each:
        if len(one.hazard) != len(first.hazard):
            raise ConfigError("The pooled data sets have different subjects, so nobody has a pooled curve.")
        shares = torch.as_tensor(shares_of_cells(one.grid, first.grid)).to(total)
        total, count = total + one.incidence_increments @ shares, count + 1
    return first if count == 1 else CellCurves.of_incidence_increments(total / count, first.grid, first.causes)


def clever_covariates(problem: Problem) -> pd.DataFrame:
    """Tabulate pi* W H under each subject's own arm, at the problem's current hazards, as `Result` describes it."""
    question, window, grid, causes = problem.question, problem.window, problem.grid, problem.cohort.causes
    subjects, found, submodel = len(problem.cohort.sampling.weight), problem.evaluate(), Submodel(window)
    shape = (subjects, len(causes), len(grid), len(question))
    check_memory(8.0 * np.prod(shape), "The clever covariates", "Ask for fewer targets or cells.")
    values = np.zeros(shape)
    for target, direction in enumerate(target_derivatives(question, found.estimate).T):
        submodel.aim(found.functionals, submodel.ones.new_tensor(direction))
        for block, clever in zip(window.blocks, submodel.clever_covariates(), strict=True):
            first = block.subjects.start % subjects
            values[first : first + len(block.arm), ..., target] += clever.cpu().numpy()
    rows = pd.MultiIndex.from_product([range(subjects), causes, range(len(grid))]).to_frame(
        False, ["subject", "hazard", "cell"]
    )
    rows = rows.assign(start=grid.start[rows["cell"]], end=grid.end[rows["cell"]]).drop(columns="cell")
    levels = TARGET if (question.targets["scale"] == "mean").all() else [*TARGET, "scale"]
    columns = pd.MultiIndex.from_frame(question.targets[levels])
    return pd.DataFrame(values.reshape(-1, len(question)), pd.MultiIndex.from_frame(rows), columns)
