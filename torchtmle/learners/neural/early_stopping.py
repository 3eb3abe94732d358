"""The counting-process likelihood of a network, and the training of any module on it with early stopping."""

from __future__ import annotations

import warnings
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchtmle.compute.numerics import blocks
from torchtmle.errors import ConfigError, TorchTMLEWarning
from torchtmle.learners.base import Patience
from torchtmle.learners.neural.decay import Adam
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.risk_sets import HazardSample

_STEPS_PER_CHECK = 10


def piece_losses(log_rate: Tensor, exposure: Tensor, events: Tensor, atom_mass: Tensor | None) -> Tensor:
    """The exact loss (3) of a hazard that is constant within pieces, up to a constant, for each subject and piece.

    `atom_mass` is the cell's mass for a subject whose event is at an atom, and 0 for the others.
    """
    rate = log_rate.clamp_max(20).exp()
    if atom_mass is not None:
        # At an atom the event's probability is 1 - exp(-mu), not mu.
        negative = -1e-6 - atom_mass * rate
        log_rate = log_rate + (negative.expm1() / negative).log()
    return exposure * rate - events * log_rate


def likelihood_terms(sample: HazardSample, pieces: Pieces) -> tuple[Tensor, Tensor, Tensor | None]:
    """The unweighted `exposure` and `events` [subject, piece] and `atom_mass` [subject, 1] of `piece_losses`."""
    follow_up = sample.follow_up
    jumps = sample.had_event & follow_up.at_atom
    exposure = pieces.exposure(replace(follow_up, share=follow_up.share * ~jumps))
    return (
        exposure,
        pieces.events(sample.follow_up),
        (pieces.mass[follow_up.cell] * jumps)[:, None].float() if jumps.any() else None,
    )


class Batches:
    """A sample's inputs, exposures and events as float32 tensors, from which batches of rows are taken."""

    def __init__(self, sample: HazardSample, inputs: Tensor, pieces: Pieces) -> None:
        exposure, events, self.atom_mass = likelihood_terms(sample, pieces)
        self.inputs = inputs.float()
        self.exposure, self.events = ((part * sample.weights[:, None]).float() for part in (exposure, events))

    def __len__(self) -> int:
        return len(self.inputs)

    def loss(self, module: nn.Module, time: Tensor, rows: slice | Tensor) -> Tensor:
        """The weighted sum of the losses of `rows`, up to a constant."""
        log_rate, events = module(time, self.inputs[rows]), self.events[rows]
        if log_rate.shape != events.shape:
            raise ConfigError(f"module must return [subject, time] = {list(events.shape)}; got {list(log_rate.shape)}.")
        atom_mass = None if self.atom_mass is None else self.atom_mass[rows]
        return piece_losses(log_rate, self.exposure[rows], events, atom_mass).sum()


class Trainer:
    """AdamW on one flat vector of parameters, with a running average that serves for validation and prediction.

    On networks this small, an optimiser's bookkeeping for each separate tensor would cost more than the gradient.
    """

    def __init__(self, module: nn.Module, time: Tensor, learning_rate: float, weight_decay: float) -> None:
        self.module, self.time = module, time
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
        self.flat = nn.utils.parameters_to_vector(self.parameters).detach()
        nn.utils.vector_to_parameters(self.flat, self.parameters)
        self.average = self.flat.clone()
        self._optimiser = Adam(self.flat, betas=(0.9, 0.99), floor=1e-4)

    def train(self, batches: Batches, steps: int, batch_size: int) -> None:
        self.module.train()
        for rows in torch.randint(len(batches), (steps, batch_size), device=self.flat.device):
            loss = batches.loss(self.module, self.time, rows if batch_size < len(batches) else slice(None))
            parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
            self.flat.mul_(1 - self.learning_rate * self.weight_decay)
            self._optimiser.step(torch.cat([part.reshape(-1) for part in parts]), self.learning_rate)
            self.average.lerp_(self.flat, max(0.02, 4 / (self._optimiser.steps + 3)))

    def validate(self, batches: Batches) -> tuple[float, dict[str, Tensor]]:
        """The loss of the averaged parameters, and the module's state with them."""
        self.module.eval()
        current = self.flat.clone()
        self.flat.copy_(self.average)
        with torch.no_grad():
            loss = sum(float(batches.loss(self.module, self.time, rows)) for rows in blocks(len(batches), 64))
        state = {name: value.clone() for name, value in self.module.state_dict().items()}
        self.flat.copy_(current)
        return loss, state


def train_until_no_gain(
    runs: list[tuple[Trainer, Batches, Batches]], batch_size: int, max_steps: int, wait: int, events: float
) -> tuple[int, list[dict[str, Tensor]], dict[int, float]]:
    """Train the folds' modules, which stop after `wait` steps without a gain.

    Each run is a trainer with its training and held-out rows. Returns the step with the least pooled held-out loss, the
    modules' states there, and that loss for each row by step.
    """
    patience, steps, history = Patience(-(-wait // _STEPS_PER_CHECK)), 0, dict[int, float]()
    best: tuple[int, list[dict[str, Tensor]]] | None = None
    while True:
        losses, states = zip(*(trainer.validate(held_out) for trainer, _, held_out in runs), strict=True)
        history[steps] = sum(losses) / max(1, sum(len(held_out) for _, _, held_out in runs))
        if patience.improves(sum(losses), margin=2e-5 * len(runs) * events):
            best = steps, list(states)
        if patience.exhausted or steps >= max_steps:
            break
        more = min(_STEPS_PER_CHECK, max_steps - steps)
        for trainer, training, _ in runs:
            trainer.train(training, more, batch_size)
        steps += more
    if best is None:
        raise FloatingPointError("the network's loss was never finite")
    if not patience.waited:
        warnings.warn(f"still improving at max_steps={max_steps}", TorchTMLEWarning, stacklevel=4)
    return *best, history
