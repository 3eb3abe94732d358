"""The modules of `NeuralHazard`. Each maps times [time] and features [subject, feature] to [subject, time]."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torchtmle.learners.decay import Networks

TIME_TERMS = 3


def waves(time: Tensor) -> Tensor:
    """[term, time]: a constant and cosines of `time`, which runs from 0 to 1."""
    return torch.cos(torch.pi * torch.arange(TIME_TERMS, device=time.device)[:, None] * time)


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
            layers += [nn.Linear(inputs, outputs), nn.SiLU()]
        self.body = nn.Sequential(*layers)
        self.head = nn.Linear(hidden[-1] + features, TIME_TERMS)
        # Training starts from the pooled hazard.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, time: Tensor, features: Tensor) -> Tensor:
        """The log hazard ratio [subject, time] at `time` [time], which runs from 0 to 1."""
        order = torch.arange(TIME_TERMS, device=time.device)[:, None]
        # Higher frequencies are damped, so that they are learnt later and early stopping smooths over time.
        return self.head(torch.cat([self.body(features), features], 1)) @ (waves(time) / (1 + 2 * order))


class RowWise(nn.Module):
    """Gives `forward(time, features)` to a module that maps rows of (time, features) to one number each."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, time: Tensor, features: Tensor) -> Tensor:
        rows = torch.cat([time.repeat(len(features))[:, None], features.repeat_interleave(len(time), 0)], 1)
        return self.module(rows).reshape(len(features), len(time))
