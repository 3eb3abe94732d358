"""`NeuralHazard`: a neural network for the log hazard, with its likelihood and its modules.

Each module maps times [time] and features [subject, feature] to log hazard ratios [subject, time].
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd
import torch
from sklearn.base import clone
from torch import Tensor, nn

from torchtmle.compute.numerics import exp_in_place
from torchtmle.compute.seeds import seeded
from torchtmle.errors import ConfigError, check_count, check_number
from torchtmle.learners.base import HazardLearner, Traits, with_hyperparameters
from torchtmle.learners.inputs import Scaler, strongest_features
from torchtmle.learners.neural.decay import (
    PATH,
    Networks,
    Penalties,
    Training,
    check_training,
    loss_history,
    training_rows,
)
from torchtmle.learners.neural.early_stopping import (
    Batches,
    Trainer,
    likelihood_terms,
    piece_losses,
    train_until_no_gain,
)
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.risk_sets import HazardSample

TIME_TERMS = 3
# What None means for a setting, under each way of training.
_UNDER_DECAY = {"hidden": (12,), "time_knots": 6, "learning_rate": 0.08}
STOPPING_EARLY = {
    "hidden": (32,),
    "time_knots": 12,
    "learning_rate": 0.02,
    "weight_decay": 0.3,
    "max_steps": 2000,
    "patience": 40,
}
# Each candidate is a decay, and how many times stiffer than it are effects that change with time, and with the arm.
_CANDIDATES = [(decay, 16.0, 16.0) for decay in PATH] + [
    (PATH[1], 1.0, 16.0),
    (PATH[2], 16.0, 1.0),
    (PATH[2], 1.0, 1.0),
]


@dataclass(frozen=True, eq=False)
class _HazardInputs:
    """A module's inputs: some `columns` of the features, scaled, and the `time` [piece] of each of the `pieces`."""

    columns: list[int]
    scaler: Scaler
    pieces: Pieces
    time: Tensor

    def inputs(self, features: Tensor) -> Tensor:
        return self.scaler(features[:, self.columns]).float()


@with_hyperparameters
class NeuralHazard(HazardLearner):
    """The log hazard, relative to the pooled one, as a network of time, arm and covariates.

    By default the held-out loss chooses the weight decay, and whether effects may change with time and with the arm.
    With a `module`, a `weight_decay` or a `patience`, it chooses when AdamW stops instead.

    Parameters
    ----------
    module
        Your own `torch.nn.Module`, or a function from the number of features to one. Its `forward(time, features)`
        maps [time] (from 0 to 1 over the pieces) and standardised [subject, feature] to [subject, time]. A module
        with one input gets rows of (time, features) instead, and returns one number for each. It is copied.
    hidden
        The widths of the built-in network's layers. By default [12], or [32] with early stopping.
    time_knots
        The number of pieces of time within which the network's output is held constant. By default 6, or 12.
    learning_rate
        By default 0.08 at the start, or 0.02 throughout.
    weight_decay, patience
        Early stopping comes after `patience` steps without a lower held-out loss, and keeps the best weights. Its
        defaults are 0.3 and 40.
    batch_size
        By default 1,024. With early stopping it grows with the sample, from 256 to 2,048.
    max_steps
        The number of steps: by default 50 times the root of the number of batches. With early stopping, at most 2,000.
    max_covariates
        Above this many covariates, the built-in network gets only those most associated with the hazard.
    seed
        By default the estimator's seed.

    Attributes
    ----------
    module_
        The trained module.
    n_steps_
        The step whose weights were kept.
    history_
        The folds' mean held-out `loss`, up to a constant, at some of the `step`s; and which step was `kept`.
    penalties_
        Without early stopping: the chosen `decay`, and the stiffness of effects that change with `time` and `arm`.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE(event_learner=tt.learners.NeuralHazard(hidden=[16])).fit(data, tt.Risk(1826))
    """

    traits = Traits(fits_ties_exactly=True, takes_case_control_sample=True, predicts_by_piece=True, gives_tables=True)
    takes_spans = True

    module: nn.Module | Callable[[int], nn.Module] | None = None
    hidden: Sequence[int] | None = None
    time_knots: int | None = None
    learning_rate: float | None = None
    weight_decay: float | None = None
    batch_size: int | None = None
    max_steps: int | None = None
    patience: int | None = None
    max_covariates: int | None = 25
    seed: int | None = None
    design_: _HazardInputs = field(init=False)
    module_: nn.Module = field(init=False)
    n_steps_: int = field(init=False)
    penalties_: dict[str, float] = field(init=False)
    history_: pd.DataFrame = field(init=False)

    def check_settings(self) -> None:
        if self.module is not None and not callable(self.module):
            raise ConfigError(f"module must be a torch.nn.Module, or a function that makes one; got {self.module!r}.")
        check_training(self.get_params(deep=False) | {name: self._setting(name) for name in _UNDER_DECAY})
        check_count("time_knots", self._setting("time_knots"))
        if self.stops_early:
            check_count("patience", self._setting("patience"))
            check_number("weight_decay", self._setting("weight_decay"), closed=True)

    def bytes_per_subject(self, sample: HazardSample) -> float:
        """Each fold has its own float32 inputs, exposures and events, twice while they are stacked."""
        numbers = sample.features.shape[1] + 2 * self._setting("time_knots")
        return 8.0 * numbers * (len(sample.folds.unique()) + 1)

    def fit(self, sample: HazardSample) -> Self:
        """Train on all subjects, with the penalties or for as many steps as were best across the folds."""
        self.check_settings()
        if not self.stops_early:
            masks = training_rows(sample.folds, with_all_rows=True)
            self._fit_under_decay(sample, masks, [*(clone(self) for _ in masks[1:]), self])
            return self
        first = self.fit_folds(sample)[0]
        self.n_steps_, self.history_ = first.n_steps_, first.history_
        with seeded(self._seed(sample), sample.features.device), torch.enable_grad():
            trainer, training, nobody = self.start_training(sample, torch.zeros_like(sample.had_event))
            trainer.train(training, self.n_steps_, self._batch_size(sample))
            self.module_.load_state_dict(trainer.validate(nobody)[1])
        return self

    def fit_folds(self, sample: HazardSample) -> list[Self]:
        """Train the folds side by side, so that their pooled held-out loss makes one choice for all."""
        self.check_settings()
        masks = training_rows(sample.folds, with_all_rows=False)
        models = [clone(self) for _ in masks]
        (self._fit_stopping_early if self.stops_early else self._fit_under_decay)(sample, masks, models)
        return models

    def predict(self, features: Tensor) -> Tensor:
        return self.design_.pieces.increments(self.predict_by_piece(features)[0])

    def predict_by_piece(self, features: Tensor) -> tuple[Tensor, Pieces]:
        with torch.no_grad():
            return self.module_(self.design_.time, self.design_.inputs(features)), self.design_.pieces

    def diagnostic_tables(self, fits: list[Self]) -> dict[str, pd.DataFrame]:
        """Tabulate the course of training, which the folds' `fits` share."""
        return {"network_loss": self.history_}

    @property
    def stops_early(self) -> bool:
        """Whether the held-out loss chooses the step at which to stop, and not the weight decay."""
        return not (self.module is None and self.weight_decay is None and self.patience is None)

    def _setting(self, name: str) -> Any:
        given = getattr(self, name)
        return (STOPPING_EARLY if self.stops_early else _UNDER_DECAY)[name] if given is None else given

    def _seed(self, sample: HazardSample) -> int:
        return int(sample.seed if self.seed is None else self.seed)

    def _design(self, training: HazardSample) -> _HazardInputs:
        """Learn the inputs' choice and scale, and the pieces of time, from the training rows alone."""
        columns = strongest_features(training, self.max_covariates if self.module is None else None)
        fit_scaler = Scaler.fit if self.stops_early else Scaler.within_fences
        pieces = Pieces.spread(training.cell_events, self._setting("time_knots"), training.pooled_hazard())
        time = (torch.arange(pieces.count, device=training.features.device) + 0.5).float() / pieces.count
        return _HazardInputs(columns, fit_scaler(training.features[:, columns], training.weights), pieces, time)

    def _fit_under_decay(self, sample: HazardSample, masks: Tensor, models: list[Self]) -> None:
        """Train each of `models` on its row of `masks` [fold, subject], under the best of the candidate penalties."""
        designs = [self._design(sample[mask]) for mask in masks]
        inputs = torch.stack([design.inputs(sample.features) for design in designs])
        weights = (masks * sample.weights).float()
        penalties = _penalties(weights @ sample.had_event.float(), inputs.shape[2], sample.layout.indicators)
        loss = _HazardLoss(sample, designs)
        training = Training(
            inputs=inputs,
            outcomes=loss.outcomes,
            training=weights,
            held_out=(~masks * sample.weights).float(),
            loss=loss,
            penalties=penalties,
            hidden=self._setting("hidden"),
            learning_rate=self._setting("learning_rate"),
            steps=self.max_steps,
            batch_size=self.batch_size,
            seed=self._seed(sample),
        )
        chosen, networks, history = training.best()
        _, time, arm = _CANDIDATES[chosen]
        for model, design, network, decay in zip(models, designs, networks, penalties.decay[:, chosen], strict=True):
            model.design_, model.module_, model.n_steps_ = design, WaveNetwork(network), training.n_steps
            model.penalties_ = {"decay": float(decay), "time": time, "arm": arm}
            model.history_ = history

    def _fit_stopping_early(self, sample: HazardSample, masks: Tensor, models: list[Self]) -> None:
        with seeded(self._seed(sample), sample.features.device), torch.enable_grad():
            runs = [model.start_training(sample, ~mask) for model, mask in zip(models, masks, strict=True)]
            limits = self._batch_size(sample), self._setting("max_steps"), self._setting("patience")
            steps, states, history = train_until_no_gain(runs, *limits, events=float(sample.cell_events.sum()))
        for model, state in zip(models, states, strict=True):
            model.module_.load_state_dict(state)
            model.n_steps_, model.history_ = steps, loss_history(history, steps)

    def start_training(self, sample: HazardSample, held_out: Tensor) -> tuple[Trainer, Batches, Batches]:
        """Make a new module for early stopping, and return its trainer, its training rows and its held-out rows."""
        training, validation = sample[~held_out], sample[held_out]
        self.design_ = design = self._design(training)
        self.module_ = self._new_module().to(device=held_out.device, dtype=torch.float32).eval()
        first, second = (Batches(part, design.inputs(part.features), design.pieces) for part in (training, validation))
        # One call gives lazy layers their shapes.
        first.loss(self.module_, design.time, slice(0, 2))
        trainer = Trainer(self.module_, design.time, self._setting("learning_rate"), self._setting("weight_decay"))
        return trainer, first, second

    def _batch_size(self, sample: HazardSample) -> int:
        return self.batch_size or min(2048, max(256, len(sample) // 8))

    def _new_module(self) -> nn.Module:
        features = len(self.design_.columns)
        if self.module is None:
            with self.design_.time.device:
                return HazardNetwork(features, tuple(self._setting("hidden")))
        module = copy.deepcopy(self.module) if isinstance(self.module, nn.Module) else self.module(features)
        return RowWise(module) if len(inspect.signature(module.forward).parameters) == 1 else module


def _penalties(events: Tensor, features: int, indicators: int) -> Penalties:
    """Make the candidate penalties for folds with so many `events` [fold].

    The root of the events is the standard deviation of a standardised input's score, and so sets the decay's scale.
    """
    decay, time, arm = events.new_tensor(_CANDIDATES).T
    is_arm = torch.arange(features, device=events.device) < indicators
    frequency = torch.arange(TIME_TERMS, device=events.device)
    return Penalties(
        decay=events.clamp_min(1).sqrt()[:, None] * decay,
        inputs=torch.where(is_arm, arm[:, None], 1.0),
        outputs=torch.where(frequency > 0, time[:, None] * frequency**2, 1.0),
        # The arm's own effect is what is being estimated, and is hardly shrunk.
        lines=torch.where(is_arm, 0.1, 4.0).to(events),
    )


class _HazardLoss:
    """The likelihood under each fold's design. A fold with fewer pieces gets empty ones.

    The columns of `outcomes` [fold, row, column] are the exposures, the events and any atom's mass of `piece_losses`.
    """

    def __init__(self, sample: HazardSample, designs: list[_HazardInputs]) -> None:
        self._pieces = max(design.pieces.count for design in designs)

        def padded(by_piece: Tensor) -> Tensor:
            return nn.functional.pad(by_piece.float(), (0, self._pieces - by_piece.shape[1]))

        def columns(exposure: Tensor, events: Tensor, atom_mass: Tensor | None) -> Tensor:
            return torch.cat([padded(exposure), padded(events), *([] if atom_mass is None else [atom_mass])], 1)

        self.outcomes = torch.stack([columns(*likelihood_terms(sample, one.pieces)) for one in designs])
        self._waves = torch.stack([padded(waves(one.time)).T for one in designs])[:, None]

    def __call__(self, outputs: Tensor, outcomes: Tensor) -> Tensor:
        return piece_losses(self._waves @ outputs, *self._terms(outcomes)).sum(2)

    def gradient(self, outputs: Tensor, outcomes: Tensor) -> Tensor:
        exposure, events, atom_mass = self._terms(outcomes)
        rate = exp_in_place((self._waves @ outputs).clamp_max_(20))
        if atom_mass is not None:
            # The derivative of log(1 - exp(-mu)) in log(mu), in the piece that has the event.
            mu = (rate * events).sum(2, keepdim=True).mul_(atom_mass).add_(1e-6)
            events = events * (mu / mu.expm1())
        return self._waves.mT @ rate.mul_(exposure).sub_(events)

    def _terms(self, outcomes: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        exposure, events, atom_mass = outcomes.tensor_split([self._pieces, 2 * self._pieces], 2)
        return exposure, events, atom_mass if atom_mass.numel() else None


def waves(time: Tensor) -> Tensor:
    """Evaluate a constant and cosines of `time`, which runs from 0 to 1, as [term, time]."""
    return torch.cos(torch.pi * torch.arange(TIME_TERMS, dtype=time.dtype, device=time.device)[:, None] * time)


class WaveNetwork(nn.Module):
    """One network that was trained under weight decay. Its outputs weigh the `waves`.

    Time enters after the hidden layers, so a subject passes through them once however many times there are.
    """

    def __init__(self, network: Networks) -> None:
        super().__init__()
        self.architecture = network
        self.weights = nn.Parameter(network.flat())

    def forward(self, time: Tensor, features: Tensor) -> Tensor:
        return self.architecture.shaped(self.weights)(features.T[None])[0, 0].T @ waves(time)


class HazardNetwork(nn.Module):
    """The default for early stopping: a linear term plus a perceptron, whose outputs weigh the `waves`."""

    def __init__(self, features: int, hidden: tuple[int, ...]) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs in zip((features, *hidden), hidden, strict=False):
            layers += [nn.Linear(inputs, outputs, dtype=torch.float32), nn.SiLU()]
        self.body = nn.Sequential(*layers)
        self.head = nn.Linear(hidden[-1] + features, TIME_TERMS, dtype=torch.float32)
        # Training starts from the pooled hazard.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, time: Tensor, features: Tensor) -> Tensor:
        """The log hazard ratio [subject, time] at `time` [time], which runs from 0 to 1."""
        order = torch.arange(TIME_TERMS, device=time.device)[:, None]
        # Higher frequencies are damped, so that they are learnt later and early stopping smooths over time.
        return self.head(torch.cat([self.body(features), features], 1)) @ (waves(time) / (1 + 2 * order))


class RowWise(nn.Module):
    """An adapter that gives `forward(time, features)` to a module that maps rows of (time, features) to numbers."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, time: Tensor, features: Tensor) -> Tensor:
        rows = torch.cat([time.repeat(len(features))[:, None], features.repeat_interleave(len(time), 0)], 1)
        return self.module(rows).reshape(len(features), len(time))
