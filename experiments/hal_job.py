"""The cross-validated HAL path beside cv.glmnet, on the same bases, folds and penalties.

This reaches into the learner's internals, to hand glmnet exactly the problem that HAL solves.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from torchtmle.learners import HazardSample, PoissonHAL
from torchtmle.learners.hal.loss import PoissonLoss
from torchtmle.learners.hal.solver import PathSolver
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.risk_sets import cell_mass


class ExpandedProblem:
    """HAL's problem with a row for each subject and piece of time at risk."""

    def __init__(self, sample: HazardSample, hal: PoissonHAL) -> None:
        pieces = Pieces.spread(sample.cell_events, hal.time_knots, cell_mass(sample))
        basis = hal.basis_for(sample, pieces)
        terms = basis.design(sample.features)
        exposure, events = pieces.exposure(sample.poisson), pieces.events(sample.follow_up)
        subject, piece = np.nonzero(exposure.numpy())
        term, knot = (index.numpy() for index in basis.index())
        self.design = sparse.csc_array((terms.numpy() > 0)[term][:, subject].T & (piece[:, None] >= knot), dtype=float)
        columns = {"event": events.numpy().astype(int), "exposure": exposure.numpy()}
        self.rows = pd.DataFrame({name: values[subject, piece] for name, values in columns.items()})
        self.rows["fold"] = sample.folds.numpy()[subject]
        self.subjects, self.penalties = len(sample), hal.path_["penalty"].to_numpy()
        weights = torch.full((1, len(sample)), 1 / len(sample), dtype=torch.float64)
        self._loss = PoissonLoss(basis, terms, exposure.T[None], events.T, weights)

    def write(self, folder: Path) -> None:
        """The files that peers/glmnet.R reads. glmnet adds the intercept itself, and averages over rows."""
        design = self.design[:, 1:]
        design.indices.astype(np.int32).tofile(folder / "indices.bin")
        design.indptr.astype(np.int32).tofile(folder / "indptr.bin")
        self.rows.to_csv(folder / "rows.csv", index=False)
        np.savetxt(folder / "lambda.txt", self.penalties * self.subjects / len(self.rows))

    def our_path(self) -> np.ndarray:
        """[coefficient, penalty] on all subjects."""
        solver, path = PathSolver(self._loss), []
        for penalty in self.penalties:
            solver.solve(penalty)
            path.append(self._loss.beta[0].numpy())
        return np.column_stack(path)

    def objective(self, path: np.ndarray) -> np.ndarray:
        """[penalty], in float64."""
        log_rate = self.design @ path
        loss = self.rows["exposure"].to_numpy() @ np.exp(log_rate) - self.rows["event"].to_numpy() @ log_rate
        return loss / self.subjects + self.penalties[: path.shape[1]] * np.abs(path[1:]).sum(0)
