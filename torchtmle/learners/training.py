"""Training one network on the counting-process likelihood."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchtmle.compute.blocks import blocks
from torchtmle.errors import ConfigError
from torchtmle.learners.pieces import Pieces
from torchtmle.learners.sample import HazardSample


class Batches:
    """A sample as float32 tensors, with the exact likelihood of a hazard that is constant within pieces."""

    def __init__(self, sample: HazardSample, inputs: Tensor, pieces: Pieces) -> None:
        follow_up = sample.follow_up
        jumps = sample.had_event & follow_up.at_atom
        weights = sample.weights[:, None]
        self.inputs = inputs.float()
        self.exposure = (pieces.exposure(replace(follow_up, share=follow_up.share * ~jumps)) * weights).float()
        self.events = (pieces.events(sample) * weights).float()
        self.atom_mass = (pieces.mass[follow_up.cell] * jumps).float() if jumps.any() else None

    def __len__(self) -> int:
        return len(self.inputs)

    def loss(self, module: nn.Module, time: Tensor, rows: slice | Tensor) -> Tensor:
        """The weighted sum of the losses of `rows`, up to a constant."""
        log_rate, events = module(time, self.inputs[rows]), self.events[rows]
        if log_rate.shape != events.shape:
            raise ConfigError(f"module must return [subject, time] = {list(events.shape)}; got {list(log_rate.shape)}.")
        rate = log_rate.clamp_max(20).exp()
        if self.atom_mass is not None:
            # At an atom the event's chance is 1 - exp(-mu), not mu.
            negative = -1e-6 - self.atom_mass[rows, None] * rate
            log_rate = log_rate + (negative.expm1() / negative).log()
        return (self.exposure[rows] * rate - events * log_rate).sum()


class Trainer:
    """AdamW on one flat vector of parameters, with a running average that serves for validation and prediction.

    On networks this small, the bookkeeping of `torch.optim` for each tensor would cost more than the gradient.
    """

    def __init__(self, module: nn.Module, time: Tensor, learning_rate: float, weight_decay: float) -> None:
        self.module, self.time = module, time
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
        self.flat = nn.utils.parameters_to_vector(self.parameters).detach()
        nn.utils.vector_to_parameters(self.flat, self.parameters)
        self.average = self.flat.clone()
        self._mean, self._square, self._steps = torch.zeros_like(self.flat), torch.zeros_like(self.flat), 0

    def train(self, batches: Batches, steps: int, batch_size: int) -> None:
        self.module.train()
        for rows in torch.randint(len(batches), (steps, batch_size), device=self.flat.device):
            loss = batches.loss(self.module, self.time, rows if batch_size < len(batches) else slice(None))
            parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
            gradient = torch.cat([part.reshape(-1) for part in parts])
            self._steps += 1
            self._mean.lerp_(gradient, 0.1)
            self._square.lerp_(gradient.square(), 0.01)
            size = self.learning_rate * (1 - 0.99**self._steps) ** 0.5 / (1 - 0.9**self._steps)
            self.flat.mul_(1 - self.learning_rate * self.weight_decay)
            self.flat.addcdiv_(self._mean, self._square.sqrt().add_(1e-4), value=-size)
            self.average.lerp_(self.flat, max(0.02, 4 / (self._steps + 3)))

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
