"""The network of `NeuralHazard` as a model for the probabilities of the arms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from torch import Tensor

from torchtmle.learners.base import Traits, with_hyperparameters
from torchtmle.learners.inputs import Scaler, strongest_for_outcome
from torchtmle.learners.neural.decay import PATH, Networks, Penalties, Training, check_training, training_rows
from torchtmle.learners.propensity import Propensity

_OWN_FOLDS = 5


@dataclass(frozen=True, eq=False)
class _PropensityInputs:
    """A network's inputs, some scaled `columns`, and the `offset` [arm] of its outputs: the arms' log shares."""

    columns: list[int]
    scaler: Scaler
    offset: Tensor

    def inputs(self, covariates: Tensor) -> Tensor:
        """Select and scale the covariates, as float32 [subject, input]."""
        return self.scaler(covariates[:, self.columns]).float()


@with_hyperparameters
class NeuralPropensity(Propensity):
    """A network for the log odds of two arms or more, whose weight decay the held-out loss chooses.

    Parameters
    ----------
    hidden, learning_rate, batch_size, max_steps, max_covariates
        As in `NeuralHazard`.
    seed
        By default the estimator's seed, or 0 outside one.

    Attributes
    ----------
    decay_
        The weight decay that was chosen.
    history_
        As in `NeuralHazard`.

    Examples
    --------
    >>> import torchtmle as tt
    >>> frame = tt.load_dataset("rotterdam")
    >>> model = tt.learners.NeuralPropensity().fit(frame[["age", "log_nodes"]].to_numpy(), frame["treatment"])
    >>> model.predict_proba([[40, 1.0], [70, 1.0]]).argmax(1).tolist()
    [1, 0]
    """

    traits = Traits(fits_folds_together=True, is_self_contained=True, gives_tables=True)

    hidden: Sequence[int] = (12,)
    learning_rate: float = 0.08
    batch_size: int | None = None
    max_steps: int | None = None
    max_covariates: int | None = 25
    seed: int | None = None
    decay_: float = field(init=False)
    history_: pd.DataFrame = field(init=False)
    design_: _PropensityInputs = field(init=False)
    network_: Networks = field(init=False)

    def check_settings(self) -> None:
        check_training(self.get_params())

    def fit_folds(
        self, covariates: Tensor, arm: Tensor, weights: Tensor, folds: Tensor, seed: int, folded: bool = True
    ) -> list[Self]:
        """Fit a copy for each fold in order, trained on the others; or, unless `folded`, one trained on all rows.

        `covariates` is [subject, covariate]. `arm`, numbered from 0, `weights` and `folds` are [subject].
        """
        self.check_settings()
        masks = training_rows(folds, with_all_rows=not folded)
        models = [clone(self) for _ in masks]
        for model in models:
            model.classes_ = np.arange(int(arm.max()) + 1)
        self._train(covariates, arm, weights, masks, models, seed)
        return models if folded else models[-1:]

    def _fit(self, covariates: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> None:
        """Fit outside a super learner, with folds of its own that are dealt within each arm."""
        shuffled = np.random.default_rng(self.seed or 0).permutation(len(codes))
        folds = np.argsort(shuffled[np.argsort(codes[shuffled], kind="stable")]) % _OWN_FOLDS
        values, arm, weight, fold = (torch.tensor(one, device="cpu") for one in (covariates, codes, weights, folds))
        masks = training_rows(fold, with_all_rows=True)
        self._train(values, arm, weight, masks, [*(clone(self) for _ in masks[1:]), self], seed=0)

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        offset = self.design_.offset
        outputs = self.network_(self.design_.inputs(offset.new_tensor(np.asarray(X, dtype=float))).T[None])[0, 0]
        return (_contrasts(offset) @ outputs.double() + offset[:, None]).softmax(0).T.cpu().numpy()

    def diagnostic_tables(self, fits: list[Self]) -> dict[str, pd.DataFrame]:
        """Tabulate the course of training, which the folds' `fits` share."""
        return {"network_loss": self.history_}

    def _design(self, covariates: Tensor, in_arm: Tensor, weights: Tensor) -> _PropensityInputs:
        """Learn the inputs and the arms' shares from the training rows alone. `in_arm` is [arm, subject]."""
        columns = strongest_for_outcome(covariates, in_arm, weights, self.max_covariates)
        shares = in_arm @ weights / weights.sum()
        return _PropensityInputs(
            columns, Scaler.within_fences(covariates[:, columns], weights), shares.clamp_min(1e-12).log()
        )

    def _train(
        self, covariates: Tensor, arm: Tensor, weights: Tensor, masks: Tensor, models: list[Self], seed: int
    ) -> None:
        """Train each of `models` on its row of `masks` [fold, subject]."""
        in_arm = torch.nn.functional.one_hot(arm.long()).T.to(weights)
        designs = [self._design(covariates[mask], in_arm[:, mask], weights[mask]) for mask in masks]
        inputs = torch.stack([design.inputs(covariates) for design in designs])
        offsets = torch.stack([design.offset for design in designs]).float()
        outputs = len(in_arm) - 1
        training = (masks * weights).float()
        # The mean variance of an output's score: n p (1 - p) for two arms.
        information = training.sum(1) * (1 - offsets.exp().square().sum(1)) / (2 * outputs)
        penalties = Penalties(
            decay=information.clamp_min(1).sqrt()[:, None] * inputs.new_tensor(PATH),
            inputs=inputs.new_ones(len(PATH), inputs.shape[2]),
            outputs=inputs.new_ones(len(PATH), outputs),
            lines=inputs.new_full((inputs.shape[2],), 4.0),
        )
        chosen, networks, history = Training(
            inputs=inputs,
            outcomes=in_arm.T.float().repeat(len(masks), 1, 1),
            training=training,
            held_out=(~masks * weights).float(),
            loss=_LogLoss(offsets, _contrasts(offsets[0])),
            penalties=penalties,
            hidden=self.hidden,
            learning_rate=self.learning_rate,
            steps=self.max_steps,
            batch_size=self.batch_size,
            seed=int(seed if self.seed is None else self.seed),
        ).best()
        for model, design, network, decay in zip(models, designs, networks, penalties.decay[:, chosen], strict=True):
            model.design_, model.network_, model.decay_ = design, network, float(decay)
            model.history_ = history


@dataclass(frozen=True, eq=False)
class _LogLoss:
    """The log loss of outcomes that mark each arm, with `offsets` [fold, arm] and `contrasts` [arm, output]."""

    offsets: Tensor
    contrasts: Tensor

    def __call__(self, outputs: Tensor, outcomes: Tensor) -> Tensor:
        return -(outcomes * self._logits(outputs).log_softmax(2)).sum(2)

    def gradient(self, outputs: Tensor, outcomes: Tensor) -> Tensor:
        return self.contrasts.T @ self._logits(outputs).softmax(2).sub_(outcomes)

    def _logits(self, outputs: Tensor) -> Tensor:
        return self.contrasts @ outputs + self.offsets[:, None, :, None]


def _contrasts(like: Tensor) -> Tensor:
    """Make Helmert's contrasts [arm, output] for the arms of `like` [arm]. A penalty on them treats all arms alike.

    With two arms, the one output is the log odds.
    """
    numbers = torch.arange(len(like), dtype=like.dtype, device=like.device)
    arm, output = numbers[:, None], numbers[1:]
    return torch.where(arm == output, output, -(arm < output).to(like)) / (2 * output * (output + 1)).sqrt()
