"""The delta method by automatic differentiation, for the user's functions of finished estimates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.labels import label_index
from torchtmle.errors import ConfigError, check_choice
from torchtmle.inference.estimates import Pairs

_SELECTORS = ["estimand", "cause", "time", "intervention", "subgroup", "scale"]


def contrast_pairs(
    function: Callable[[Tensor, Tensor], Tensor], value: np.ndarray, first: np.ndarray, second: np.ndarray
) -> Pairs:
    """`function(estimate, reference)`, applied elementwise."""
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
    """The one target with these labels; without a `subgroup`, in the whole sample."""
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
