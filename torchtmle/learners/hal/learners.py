"""The highly adaptive lasso (HAL) for a hazard and for the propensity, with a cross-validated penalty."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from torch import Tensor

from torchtmle.errors import check_count
from torchtmle.learners.base import HazardLearner, Traits, with_hyperparameters
from torchtmle.learners.hal.basis import Basis, build_basis, count_bases
from torchtmle.learners.hal.loss import LogisticLoss, PoissonLoss
from torchtmle.learners.hal.solver import check_path, follow_path
from torchtmle.learners.inputs import rank_covariates, rank_for_outcome
from torchtmle.learners.propensity import OneAgainstRest
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.risk_sets import HazardSample, cell_mass

_OWN_FOLDS = 5


@with_hyperparameters
class PoissonHAL(HazardLearner):
    """The highly adaptive lasso: the log hazard as an L1-penalised sum of bases in time, arm and covariates.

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
    order
        0 builds on steps in the covariates. 1 builds on hinges, `max(x - knot, 0)`, which need fewer rows to learn a
        smooth curve. Time enters by steps in both.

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

    References
    ----------
    Benkeser and van der Laan (2016). The highly adaptive lasso estimator. IEEE International Conference on Data Science
    and Advanced Analytics.

    Rytgaard, Eriksson and van der Laan (2023). Estimation of time-specific intervention effects on continuously
    distributed time-to-event outcomes by targeted maximum likelihood estimation. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
    >>> hal = tt.learners.PoissonHAL(degree=1).fit(sample)
    >>> list(hal.bases_)
    ['basis', 'coefficient']
    """

    traits = Traits(takes_case_control_sample=True, predicts_by_piece=True, gives_tables=True)
    takes_spans = True

    degree: int = 2
    time_knots: int = 10
    knots: int = 8
    penalty: float | None = None
    n_penalties: int = 30
    min_ratio: float = 0.01
    patience: int | None = 3
    max_bases: int = 2000
    order: int = 0

    def check_settings(self) -> None:
        check_path(self)
        check_count("time_knots", self.time_knots)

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
        return self._pieces.increments(self.predict_by_piece(features)[0])

    def predict_by_piece(self, features: Tensor) -> tuple[Tensor, Pieces]:
        return self._basis.log_rate(self._beta[None], self._basis.design(features).double())[0].T, self._pieces

    def basis_for(self, sample: HazardSample, pieces: Pieces) -> Basis:
        rank = partial(rank_covariates, sample)
        return build_basis(sample.features, sample.names, self, pieces.count, sample.layout.indicators, rank)

    def _fit_all(self, sample: HazardSample, held_out: Tensor) -> list[Self]:
        """Fit a model for each row of `held_out` [fit, subject], all at the penalty that is best on those held out."""
        self.check_settings()
        pieces = Pieces.spread(sample.cell_events, self.time_knots, cell_mass(sample))
        basis = self.basis_for(sample, pieces)
        # With each fold's subjects side by side, a fit's Hessian passes over those that it holds out.
        order = sample.folds.argsort(stable=True)
        sample, held_out = sample[order], held_out[:, order]
        training = sample.weights * ~held_out
        # An atom's mass is estimated, so each fit takes it from its own training subjects.
        estimated = sample.follow_up.grid.is_atom.any()
        by_fit = [replace(pieces, mass=cell_mass(sample[~rows])) for rows in held_out] if estimated else [pieces]
        exposure = torch.stack([own.exposure(sample.poisson).T for own in by_fit])
        events = pieces.events(sample.follow_up).T.contiguous()
        loss = PoissonLoss(basis, basis.design(sample.features), exposure, events, training / training.sum(1, True))
        path, penalty, betas = follow_path(self, loss, sample.weights * held_out / sample.weights.sum())
        models = [clone(self) for _ in betas]
        for model, beta, own in zip(models, betas, cycle(by_fit)):
            model.keep(sample, own, basis, beta)
            model.path_, model.penalty_ = path, penalty
        return models

    def keep(self, sample: HazardSample, pieces: Pieces, basis: Basis, beta: Tensor) -> None:
        self._basis, self._beta = basis.selected(beta)
        self._pieces, self._names = pieces, sample.names
        first_cells = np.searchsorted(pieces.of_cell.cpu().numpy(), np.arange(pieces.count))
        self._piece_starts = sample.follow_up.grid.start[first_cells]
        self.n_bases_, self.variation_norm_ = len(basis), float(beta[1:].abs().sum())

    def diagnostic_tables(self, fits: list[Self]) -> dict[str, pd.DataFrame]:
        """Tabulate the penalty path that the folds' `fits` share, and their bases with the mean coefficients."""
        total = pd.concat([fit.bases_ for fit in fits]).groupby("basis")["coefficient"].sum()
        mean = (total / len(fits)).sort_values(key=abs, ascending=False)
        return {
            "hal_path": self.path_.assign(chosen=self.path_["penalty"] == self.penalty_),
            "hal_bases": pd.DataFrame({"basis": mean.index, "coefficient": mean.to_numpy()}),
        }

    @property
    def bases_(self) -> pd.DataFrame:
        basis, rows, used = self._basis, [], self._beta[1:].nonzero()[:, 0] + 1
        term, piece = (index[used] for index in basis.index())
        names = basis.names(self._names)
        for steps, knot, coefficient in zip(
            basis.terms[term].tolist(), piece.tolist(), self._beta[used].tolist(), strict=True
        ):
            timing = [f"time >= {self._piece_starts[knot]:.4g}"] if knot else []
            rows.append((" & ".join(timing + [names[step] for step in steps if step]), coefficient))
        table = pd.DataFrame(rows, columns=["basis", "coefficient"]).astype({"coefficient": float})
        return table.sort_values("coefficient", key=abs, ascending=False, ignore_index=True)


@with_hyperparameters
class HALPropensity(OneAgainstRest):
    """Logistic regression on HAL's bases, with its penalty picked by its own 5-fold cross-validation.

    Parameters
    ----------
    degree
        The most covariates in one basis.
    knots, order, penalty, n_penalties, min_ratio, patience, max_bases
        As in `PoissonHAL`.

    References
    ----------
    Benkeser and van der Laan (2016). The highly adaptive lasso estimator. IEEE International Conference on Data Science
    and Advanced Analytics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> frame = tt.load_dataset("rotterdam")
    >>> model = tt.learners.HALPropensity(degree=1).fit(frame[["age", "log_nodes"]].to_numpy(), frame["treatment"])
    >>> model.predict_proba([[40, 1.0], [70, 1.0]]).argmax(1).tolist()
    [1, 0]
    """

    traits = Traits(is_self_contained=True)

    degree: int = 2
    knots: int = 8
    order: int = 0
    penalty: float | None = None
    n_penalties: int = 30
    min_ratio: float = 0.01
    patience: int | None = 3
    max_bases: int = 2000

    def check_settings(self) -> None:
        check_path(self)

    def _fit_logit(self, covariates: Tensor, outcome: Tensor, weights: Tensor) -> partial[Tensor]:
        names = [f"column {column}" for column in range(covariates.shape[1])]
        rank = partial(rank_for_outcome, covariates, outcome, weights)
        basis = build_basis(covariates, names, self, pieces=1, indicators=0, rank=rank)
        # The rows of each outcome are dealt to the folds in turn. The last fit holds nobody out.
        fold = outcome.argsort(stable=True).argsort() % _OWN_FOLDS
        first = 0 if self.penalty is None else _OWN_FOLDS
        held_out = torch.arange(first, _OWN_FOLDS + 1, device=fold.device)[:, None] == fold
        training = weights * ~held_out
        loss = LogisticLoss(basis, basis.design(covariates), outcome, training / training.sum(1, True))
        _, _, betas = follow_path(self, loss, weights * held_out / weights.sum())
        return partial(_logit, *basis.selected(betas[-1]))


def _logit(basis: Basis, beta: Tensor, covariates: Tensor) -> Tensor:
    return basis.log_rate(beta[None], basis.design(covariates).double())[0, 0]
