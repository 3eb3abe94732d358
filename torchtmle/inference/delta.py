"""The delta method: for differences and ratios, and by autograd for the user's functions of finished estimates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError, check_choice

_SELECTORS = ["estimand", "cause", "time", "intervention", "subgroup", "scale"]


@dataclass(frozen=True, eq=False)
class Pairs:
    """Smooth functions of one or two targets each, such as differences and ratios. All the arrays are [row].

    `first` and `second` are the targets' positions, and `by_first` and `by_second` the derivatives of `value` in them.
    """

    first: np.ndarray
    second: np.ndarray
    value: np.ndarray
    by_first: np.ndarray
    by_second: np.ndarray

    @classmethod
    def means(cls, value: np.ndarray) -> Pairs:
        index = np.arange(len(value))
        return cls(index, index, value, by_first=np.ones(len(value)), by_second=np.zeros(len(value)))

    @classmethod
    def differences(cls, value: np.ndarray, first: np.ndarray, second: np.ndarray) -> Pairs:
        return cls(first, second, value[first] - value[second], np.ones(len(first)), -np.ones(len(first)))

    @classmethod
    def ratios(cls, value: np.ndarray, first: np.ndarray, second: np.ndarray) -> Pairs:
        """Form the ratios, which are NaN unless the denominator is above 0 and the numerator at least 0."""
        denominator = np.where((value[second] > 0) & (value[first] >= 0), value[second], np.nan)
        return cls(first, second, value[first] / denominator, 1 / denominator, -value[first] / denominator**2)

    @classmethod
    def joined(cls, parts: list[Pairs]) -> Pairs:
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in vars(parts[0])})

    def __getitem__(self, index: np.ndarray) -> Pairs:
        return Pairs(**{name: values[index] for name, values in vars(self).items()})

    def variance(self, targets: np.ndarray) -> np.ndarray:
        """The diagonal of `covariance`."""
        first, second = self.first, self.second
        by_first = self.by_first * targets[first, first] + self.by_second * targets[second, first]
        by_second = self.by_first * targets[first, second] + self.by_second * targets[second, second]
        return by_first * self.by_first + by_second * self.by_second

    def covariance(self, targets: np.ndarray) -> np.ndarray:
        """The covariance [row, row] of the functions by the delta method, from the covariance of the `targets`."""
        half = self.by_first[:, None] * targets[self.first] + self.by_second[:, None] * targets[self.second]
        return half[:, self.first] * self.by_first + half[:, self.second] * self.by_second


def contrast_pairs(
    function: Callable[[Tensor, Tensor], Tensor], value: np.ndarray, first: np.ndarray, second: np.ndarray
) -> Pairs:
    """Apply the user's `function(estimate, reference)` to each pair of targets, and differentiate it."""
    with torch.enable_grad():
        inputs = [torch.from_numpy(value[index]).requires_grad_() for index in (first, second)]
        output = _differentiable(function(*inputs), (len(first),))
        by_first, by_second = torch.autograd.grad(output.sum(), inputs, materialize_grads=True)
    return Pairs(first, second, _finite_or_nan(output), _finite_or_nan(by_first), _finite_or_nan(by_second))


def linearise(
    function: Callable[[Callable[..., Tensor]], Tensor], value: np.ndarray, targets: pd.DataFrame
) -> tuple[float, np.ndarray, list[int]]:
    """The value and gradient [target] of `function(estimate)`, and the targets that it looked up."""
    values, used = torch.tensor(value, device="cpu", requires_grad=True), []

    def estimate(**labels: Any) -> Tensor:
        used.append(select(targets, labels))
        return values[used[-1]]

    with torch.enable_grad():
        output = _differentiable(function(estimate), ())
        return float(_finite_or_nan(output)), _finite_or_nan(torch.autograd.grad(output, values)[0]), sorted(set(used))


def select(targets: pd.DataFrame, labels: dict[str, Any]) -> int:
    """Find the position of the one target with these labels. Without a `subgroup`, look in the whole sample."""
    rows = targets
    for name, wanted in ({"subgroup": targets["subgroup"].iloc[0]} | labels).items():
        check_choice("A label of an estimate", name, _SELECTORS)
        options = rows[name].unique().tolist()
        rows = rows[rows[name] == options[label_index(wanted, options, name)]]
    if len(rows) > 1:
        open_labels = [name for name in _SELECTORS if rows[name].nunique() > 1]
        raise ConfigError(f"{len(rows)} estimates match {labels}. Also give {' and '.join(open_labels)}.")
    return int(rows.index[0])


def _finite_or_nan(values: Tensor) -> np.ndarray:
    return values.detach().where(values.isfinite(), torch.nan).numpy()


def _differentiable(output: Any, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(output, Tensor) or output.shape != shape or not output.requires_grad:
        raise ConfigError(f"The function must compute a PyTorch tensor of shape {shape} from the estimates.")
    return output
