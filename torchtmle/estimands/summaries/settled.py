"""The summaries of a question, and their linear approximation at some curves (docs/method.md, equation 16)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.labels import Label
from torchtmle.errors import ConfigError
from torchtmle.estimands.summaries.base import Arm, Summary
from torchtmle.hazards.cells import Grid
from torchtmle.hazards.curves import CellCurves


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearisation:
    """Each summary, near some curves, as a sum of components: one for each intervention whose curves it reads.

    A component is the population's mean of `sum(coefficients * chances)`, so it is an ordinary target.

    Attributes
    ----------
    chances
        [setting, cause, cell]: the curves at which this holds.
    value
        [summary]
    coefficients
        [component, cause, cell]
    by_share
        [summary, setting]: the derivative in the share of subjects who follow each intervention.
    """

    chances: Tensor
    value: np.ndarray
    coefficients: Tensor
    by_share: np.ndarray


class Summaries:
    """A `setting` numbers the pairs of a group and an intervention.

    Attributes
    ----------
    rows
        For each summary: the fields of its `Output`, its `estimand`, its `setting`, and the setting that it is
        compared with as `other`, which is the same if there is none.
    owner, setting
        [component]: the summary that each belongs to, and the setting whose curves it reads.
    """

    def __init__(
        self, asked: list[tuple[Summary, np.ndarray]], causes: Sequence[Label], shape: tuple[int, int], reference: int
    ) -> None:
        self._causes, self._entries, rows = causes, [], []
        for summary, times in asked:
            compares, outputs = summary.compares(causes, times), summary.outputs(causes, times)
            if compares and shape[1] < 2:
                raise ConfigError(f"{type(summary).__name__} compares two interventions, but only one was given.")
            for setting, (_, intervention) in enumerate(np.ndindex(shape)):
                other = setting - intervention + reference if compares else setting
                if not compares or intervention != reference:
                    self._entries.append((summary, times, setting, other))
                    rows += [
                        {"estimand": summary.name, **asdict(x), "setting": setting, "other": other} for x in outputs
                    ]
        self.rows = pd.DataFrame(rows)
        parts = [
            (place, one) for place, row in enumerate(rows) for one in dict.fromkeys([row["setting"], row["other"]])
        ]
        self.owner, self.setting = np.array(parts, dtype=int).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.rows)

    def linearise(self, chances: Tensor, grid: Grid, shares: np.ndarray, followed_until: np.ndarray) -> Linearisation:
        """`chances` is [setting, cause, cell]; `shares` and `followed_until` are [setting], as in `Arm`."""
        values, coefficients, by_share = [], [], []
        with torch.enable_grad():
            for summary, times, setting, other in self._entries:
                read = list(dict.fromkeys([setting, other]))
                inputs = chances[read].requires_grad_(), chances.new_tensor(shares, requires_grad=True)
                arms = [
                    Arm(CellCurves.of_chances(own, grid, self._causes), inputs[1][one], followed_until[one])
                    for own, one in zip(inputs[0], read, strict=True)
                ]
                for value in summary.summarise(arms[0], arms[-1], times):
                    found = torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True)
                    gradients = [gradient.detach() for gradient in found]
                    smooth = all(bool(gradient.isfinite().all()) for gradient in gradients)
                    values.append(value.item() if smooth and value.isfinite() else np.nan)
                    coefficients.append(gradients[0] if smooth else torch.zeros_like(gradients[0]))
                    by_share.append(gradients[1].nan_to_num(0.0, 0.0, 0.0).cpu().numpy())
        return Linearisation(
            chances=chances, value=np.array(values), coefficients=torch.cat(coefficients), by_share=np.stack(by_share)
        )
