"""A neural network for the log hazard."""

from __future__ import annotations

import copy
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

import torch
from sklearn.base import clone
from torch import Tensor, nn

from torchtmle.errors import ConfigError, TorchTMLEWarning, check_count, check_number, suggests_keywords
from torchtmle.learners.base import HazardLearner, Patience
from torchtmle.learners.features import Scaler
from torchtmle.learners.network import HazardNetwork, RowWise
from torchtmle.learners.pieces import Pieces
from torchtmle.learners.relevance import strongest_features
from torchtmle.learners.sample import HazardSample
from torchtmle.learners.training import Batches, Trainer

_STEPS_PER_CHECK = 10
# Initial weights and dropout draw from PyTorch's global generator, which one fit at a time borrows and restores.
_GENERATOR = threading.Lock()


class NeuralHazard(HazardLearner):
    """The log hazard, relative to the pooled one, as a network of time, arm and covariates.

    Parameters
    ----------
    module
        Your own `torch.nn.Module`, or a function from the number of features to one. Its `forward(time, features)`
        maps [time] (from 0 to 1 over the pieces) and standardised [subject, feature] to [subject, time]. A module
        with one input gets rows of (time, features) instead, and returns one number for each. It is copied.
    hidden
        The widths of the default network's layers.
    time_knots
        The number of pieces of time within which the network's output is held constant.
    learning_rate, weight_decay, batch_size
        For AdamW. The default batch grows with the sample, from 256 to 2,048.
    max_steps, patience
        Training stops after `patience` steps without a lower held-out loss, and keeps the best weights.
    max_covariates
        Above this many covariates, the default network gets only those most associated with the hazard.
    seed
        By default the estimator's seed.

    Attributes
    ----------
    module_
        The trained module.
    n_steps_
        The step whose weights were kept.
    """

    takes_spans = True
    n_steps_: int

    @suggests_keywords
    def __init__(
        self,
        module: nn.Module | Callable[[int], nn.Module] | None = None,
        hidden: Sequence[int] = (32,),
        time_knots: int = 12,
        learning_rate: float = 0.02,
        weight_decay: float = 0.3,
        batch_size: int | None = None,
        max_steps: int = 2000,
        patience: int = 40,
        max_covariates: int | None = 25,
        seed: int | None = None,
    ) -> None:
        self.module = module
        self.hidden = hidden
        self.time_knots = time_knots
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.batch_size = batch_size
        self.max_steps = max_steps
        self.patience = patience
        self.max_covariates = max_covariates
        self.seed = seed

    def check_settings(self) -> None:
        if self.module is not None and not callable(self.module):
            raise ConfigError(f"module must be a torch.nn.Module, or a function that makes one; got {self.module!r}.")
        if not isinstance(self.hidden, Sequence) or not self.hidden:
            raise ConfigError(f"hidden must list the width of each layer, such as [32]; got {self.hidden!r}.")
        for width in self.hidden:
            check_count("Each width in hidden", width)
        for name in ("time_knots", "max_steps", "patience"):
            check_count(name, getattr(self, name))
        for name, least in (("batch_size", 1), ("max_covariates", 1), ("seed", 0)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        check_number("learning_rate", self.learning_rate)
        check_number("weight_decay", self.weight_decay, closed=True)

    def fit(self, sample: HazardSample) -> Self:
        """Train on all subjects, for as many steps as were best across the folds."""
        self.n_steps_ = self.fit_folds(sample)[0].n_steps_
        with self._seeded(sample):
            trainer, training, nobody = self.start_training(sample, torch.zeros_like(sample.had_event))
            trainer.train(training, self.n_steps_, self._batch_size(sample))
            self.module_.load_state_dict(trainer.validate(nobody)[1])
        return self

    def fit_folds(self, sample: HazardSample) -> list[Self]:
        """The folds are trained side by side, and all stop at the step with the least pooled held-out loss."""
        self.check_settings()
        folds = sample.folds.unique()
        with self._seeded(sample):
            models = [clone(self) for _ in folds]
            runs = [
                model.start_training(sample, sample.folds == fold) for model, fold in zip(models, folds, strict=True)
            ]
            steps, states = self._train(runs, sample)
        for model, state in zip(models, states, strict=True):
            model.module_.load_state_dict(state)
            model.n_steps_ = steps
        return models

    def predict(self, features: Tensor) -> Tensor:
        with torch.no_grad():
            return self._pieces.increments(self.module_(self._time, self._inputs(features).float()))

    def _inputs(self, features: Tensor) -> Tensor:
        return self._scaler(features[:, self._columns])

    @contextmanager
    def _seeded(self, sample: HazardSample) -> Iterator[None]:
        device = sample.features.device
        devices = [] if device.type == "cpu" else [device]
        set_seed = torch.manual_seed if devices else torch.default_generator.manual_seed
        with _GENERATOR, torch.random.fork_rng(devices, device_type=device.type), torch.enable_grad():
            set_seed(int(sample.seed if self.seed is None else self.seed))
            yield

    def _batch_size(self, sample: HazardSample) -> int:
        return self.batch_size or min(2048, max(256, len(sample) // 8))

    def _train(
        self, runs: list[tuple[Trainer, Batches, Batches]], sample: HazardSample
    ) -> tuple[int, list[dict[str, Tensor]]]:
        patience, steps = Patience(-(-self.patience // _STEPS_PER_CHECK)), 0
        best: tuple[int, list[dict[str, Tensor]]] | None = None
        while True:
            losses, states = zip(*(trainer.validate(held_out) for trainer, _, held_out in runs), strict=True)
            if patience.improves(sum(losses), margin=2e-5 * len(runs) * float(sample.cell_events.sum())):
                best = steps, list(states)
            if patience.exhausted or steps >= self.max_steps:
                break
            more = min(_STEPS_PER_CHECK, self.max_steps - steps)
            for trainer, training, _ in runs:
                trainer.train(training, more, self._batch_size(sample))
            steps += more
        if best is None:
            raise FloatingPointError("the network's loss was never finite")
        if not patience.waited:
            warnings.warn(f"still improving at max_steps={self.max_steps}", TorchTMLEWarning, stacklevel=4)
        return best

    def start_training(self, sample: HazardSample, held_out: Tensor) -> tuple[Trainer, Batches, Batches]:
        training, validation = sample[~held_out], sample[held_out]
        self._columns = strongest_features(training, self.max_covariates if self.module is None else None)
        self._scaler = Scaler.fit(training.features[:, self._columns], training.weights)
        self._pieces = Pieces.spread(training, self.time_knots, training.pooled_hazard())
        self._time = (torch.arange(self._pieces.count, device=held_out.device) + 0.5).float() / self._pieces.count
        self.module_ = self._new_module().to(device=held_out.device, dtype=torch.float32).eval()
        first, second = (Batches(part, self._inputs(part.features), self._pieces) for part in (training, validation))
        # One call gives lazy layers their shapes.
        first.loss(self.module_, self._time, slice(0, 2))
        return Trainer(self.module_, self._time, self.learning_rate, self.weight_decay), first, second

    def _new_module(self) -> nn.Module:
        if self.module is None:
            with self._time.device:
                return HazardNetwork(len(self._columns), tuple(self.hidden))
        module = copy.deepcopy(self.module) if isinstance(self.module, nn.Module) else self.module(len(self._columns))
        return RowWise(module) if len(inspect.signature(module.forward).parameters) == 1 else module
