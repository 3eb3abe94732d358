"""`PoissonHAL`: the highly adaptive lasso for a hazard, with its penalty picked by cross-validation."""

from __future__ import annotations

import warnings
from dataclasses import replace
from itertools import cycle
from typing import Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from torch import Tensor

from torchtmle.data.limits import MAX_HAL_BASES, check_limit
from torchtmle.errors import TorchTMLEWarning, check_count, check_number, suggests_keywords
from torchtmle.learners.base import HazardLearner, Patience
from torchtmle.learners.hal.basis import Basis, build_basis, count_bases
from torchtmle.learners.hal.poisson import PoissonLoss
from torchtmle.learners.hal.solver import PathSolver
from torchtmle.learners.pieces import Pieces, cell_mass
from torchtmle.learners.sample import HazardSample


class PoissonHAL(HazardLearner):
    """The log hazard as an L1-penalised sum of indicator functions of time, arm and covariates.

    Parameters
    ----------
    degree
        The most factors in one basis, time included. 3 admits time x arm x covariate.
    time_knots, knots
        The number of pieces of time, and of quantile knots for each covariate.
    penalty
        A fixed penalty on the mean loss. By default cross-validation picks it.
    n_penalties, min_ratio
        The path falls geometrically to `min_ratio` times its first penalty. While the last penalty is the best, the
        path is extended, up to twice its length.
    patience
        The path stops after this many penalties without a lower cross-validated loss. None runs all of it.
    max_bases
        Above this, only the covariates most associated with the hazard keep interactions; the result says which.

    Attributes
    ----------
    penalty_, variation_norm_
        The chosen penalty, and the L1 norm of the coefficients other than the intercept.
    bases_
        The selected bases by column name, with their coefficients, largest first.
    path_
        For each penalty: the cross-validated loss, the variation norm and the number of selected bases.
    n_bases_
        The number of candidate bases.
    """

    @suggests_keywords
    def __init__(
        self,
        degree: int = 2,
        time_knots: int = 10,
        knots: int = 8,
        penalty: float | None = None,
        n_penalties: int = 30,
        min_ratio: float = 0.01,
        patience: int | None = 3,
        max_bases: int = 2000,
    ) -> None:
        self.degree = degree
        self.time_knots = time_knots
        self.knots = knots
        self.penalty = penalty
        self.n_penalties = n_penalties
        self.min_ratio = min_ratio
        self.patience = patience
        self.max_bases = max_bases

    def check_settings(self) -> None:
        for name in ("degree", "time_knots", "knots", "max_bases"):
            check_count(name, getattr(self, name))
        check_count("n_penalties", self.n_penalties, 2)
        check_number("min_ratio", self.min_ratio, 0, 1)
        if self.penalty is not None:
            check_number("penalty", self.penalty)
        if self.patience is not None:
            check_count("patience", self.patience)
        check_limit(self.max_bases, MAX_HAL_BASES, "HAL bases allowed by max_bases", "Lower max_bases.")

    def bytes_per_subject(self, sample: HazardSample) -> float:
        knots = [min(self.knots, len(column[:1000].unique()) - 1) for column in sample.features.T]
        return 6.0 * min(self.max_bases, count_bases(knots, [], self.degree, 1)) + 200.0 * self.time_knots

    def fit(self, sample: HazardSample) -> Self:
        held_out = sample.folds.unique()[:, None] == sample.folds
        nobody = torch.zeros_like(held_out[:1])
        fitted = self._fit_all(sample, nobody if self.penalty is not None else torch.cat([held_out, nobody]))[-1]
        self.__dict__.update(fitted.__dict__)
        return self

    def fit_folds(self, sample: HazardSample) -> list[Self]:
        return self._fit_all(sample, sample.folds.unique()[:, None] == sample.folds)

    def predict(self, features: Tensor) -> Tensor:
        design = self._basis.design(features).double()
        return self._pieces.increments(self._basis.log_rate(self._beta[None], design)[0].T)

    def _fit_all(self, sample: HazardSample, held_out: Tensor) -> list[Self]:
        """One model for each row of `held_out` [fit, subject], all at the penalty that is best on those held out."""
        self.check_settings()
        pieces = Pieces.spread(sample, self.time_knots, cell_mass(sample))
        basis = build_basis(sample, self.degree, self.knots, pieces.count, self.max_bases)
        training = sample.weights * ~held_out
        # An atom's mass is estimated, so each fit takes it from its own training subjects.
        estimated = sample.follow_up.grid.is_atom.any()
        by_fit = [replace(pieces, mass=cell_mass(sample[~rows])) for rows in held_out] if estimated else [pieces]
        exposure = torch.stack([own.exposure(sample.poisson).T for own in by_fit])
        events = pieces.events(sample).T.contiguous()
        loss = PoissonLoss(basis, basis.design(sample.features), exposure, events, training / training.sum(1, True))
        path, penalty, betas = self._follow_path(loss, sample.weights * held_out / sample.weights.sum())
        models = [clone(self) for _ in betas]
        for model, beta, own in zip(models, betas, cycle(by_fit)):
            model.keep(sample, own, basis, beta)
            model.path_, model.penalty_ = path, penalty
        return models

    def _follow_path(self, loss: PoissonLoss, validation: Tensor) -> tuple[pd.DataFrame, float, Tensor]:
        """The path's table, the best penalty and its coefficients. `validation` is [fit, subject] weights."""
        solver = PathSolver(loss)
        observed = loss.project(validation.float()[:, None] * loss.events)
        exponents = np.arange(2 * self.n_penalties) / (self.n_penalties - 1)
        penalties = max(solver.largest_penalty, 1e-6) * self.min_ratio**exponents
        if self.penalty is not None:
            penalties = np.append(penalties[penalties > self.penalty], self.penalty)
        patience = Patience(self.patience or len(penalties))
        rows, best, unconverged = [], (penalties[0], loss.beta), 0
        for index, penalty in enumerate(penalties):
            unconverged += not solver.solve(penalty)
            held_out = float((loss.expected.sum(1) * validation).sum() - (observed * loss.beta).sum())
            size = loss.beta[:, 1:].abs()
            rows.append((penalty, held_out, float(size.sum(1).mean()), float((size > 0).sum(1).double().mean())))
            if patience.improves(held_out) or self.penalty is not None:
                best = (penalty, loss.beta)
            elif index + 1 >= self.n_penalties or (patience.exhausted and index >= self.n_penalties // 4):
                break
        else:
            if self.penalty is None:
                message = "cross-validation picked the end of the extended penalty path; lower min_ratio"
                warnings.warn(message, TorchTMLEWarning, stacklevel=4)
        if unconverged:
            warnings.warn(f"the solver stopped short at {unconverged} penalties", TorchTMLEWarning, stacklevel=4)
        path = pd.DataFrame(rows, columns=["penalty", "loss", "variation_norm", "bases"])
        return path.assign(loss=path["loss"] if validation.any() else np.nan), float(best[0]), best[1]

    def keep(self, sample: HazardSample, pieces: Pieces, basis: Basis, beta: Tensor) -> None:
        """Store the fit with only the terms it selected, which makes prediction cheap."""
        term, _ = basis.index()
        used = torch.zeros(len(basis.terms), dtype=torch.bool, device=beta.device)
        used[term[beta != 0]] = True
        used[0] = True
        self._basis = Basis(basis.columns, basis.knots, basis.terms[used], int(used[: basis.timed].sum()), basis.pieces)
        self._beta, self._pieces, self._names = beta[used[term]], pieces, sample.names
        first_cells = np.searchsorted(pieces.of_cell.cpu().numpy(), np.arange(pieces.count))
        self._piece_starts = sample.follow_up.grid.start[first_cells]
        self.n_bases_, self.variation_norm_ = len(basis), float(beta[1:].abs().sum())

    @property
    def bases_(self) -> pd.DataFrame:
        basis, rows = self._basis, []
        terms, pieces = (index.tolist() for index in basis.index())
        for term, piece, coefficient in list(zip(terms, pieces, self._beta.tolist(), strict=True))[1:]:
            steps = [step for step in basis.terms[term].tolist() if step]
            factors = [f"{self._names[basis.columns[step]]} >= {basis.knots[step]:.4g}" for step in steps]
            if coefficient:
                timing = [f"time >= {self._piece_starts[piece]:.4g}"] if piece else []
                rows.append((" & ".join(timing + factors), coefficient))
        table = pd.DataFrame(rows, columns=["basis", "coefficient"])
        return table.sort_values("coefficient", key=abs, ascending=False, ignore_index=True)
