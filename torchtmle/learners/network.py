"""The default network of `NeuralHazard`, and the adapter for modules that take one input."""

from __future__ import annotations

import torch
from torch import Tensor, nn

_TIME_TERMS = 3


class HazardNetwork(nn.Module):
    """A linear term plus a perceptron whose outputs weigh smooth functions of time.

    Time enters after the hidden layers, so a subject passes through them once however many times there are.
    """

    def __init__(self, features: int, hidden: tuple[int, ...]) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs in zip((features, *hidden), hidden, strict=False):
            layers += [nn.Linear(inputs, outputs), nn.SiLU()]
        self.body = nn.Sequential(*layers)
        self.head = nn.Linear(hidden[-1] + features, _TIME_TERMS)
        # Training starts from the pooled hazard.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, time: Tensor, features: Tensor) -> Tensor:
        """The log hazard ratio [subject, time] at `time` [time], which runs from 0 to 1."""
        order = torch.arange(_TIME_TERMS, device=time.device)[:, None]
        # Higher frequencies are damped, so that they are learnt later and early stopping smooths over time.
        waves = torch.cos(torch.pi * order * time) / (1 + 2 * order)
        return self.head(torch.cat([self.body(features), features], 1)) @ waves


class RowWise(nn.Module):
    """Gives `forward(time, features)` to a module that maps rows of (time, features) to one number each."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, time: Tensor, features: Tensor) -> Tensor:
        rows = torch.cat([time.repeat(len(features))[:, None], features.repeat_interleave(len(time), 0)], 1)
        return self.module(rows).reshape(len(features), len(time))
