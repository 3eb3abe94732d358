"""`Functionals`: the means over subjects that targeting solves for, and that have influence functions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchtmle.estimands.estimand_set import Linearisation
from torchtmle.estimands.question import Question
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.linear import LinearForm


@dataclass(frozen=True, eq=False, kw_only=True)
class Functionals:
    """The parameters that targeting solves for. Each is the mean of one column of psi in one setting.

    A setting is a pair of a subgroup and an intervention. The columns are the question's quantities, if
    `with_quantities`, and then linear functions of the increments of a subject's cumulative incidence.

    Attributes
    ----------
    coefficients
        [linear column, cause, cell]: the coefficients of the linear functions, or None if there are none.
    setting, column
        [functional]: the setting and the column of each.
    linearisation
        The expansion of the question's summaries, if the linear columns are its components.
    """

    question: Question
    with_quantities: bool
    coefficients: Tensor | None
    setting: np.ndarray
    column: np.ndarray
    linearisation: Linearisation | None = None

    @classmethod
    def of(cls, question: Question, linearisation: Linearisation | None) -> Functionals:
        """List every quantity in every setting, the components of the summaries, and survival to any landmark."""
        quantities, components = len(question.quantities), question.summaries.setting
        setting, column = np.indices((question.settings, quantities)).reshape(2, -1)
        surviving = np.arange(question.settings if question.estimand_set.landmark else 0)
        linear = quantities + bool(len(surviving)) + np.arange(len(components))
        return cls(
            question=question,
            with_quantities=quantities + len(surviving) > 0,
            coefficients=None if linearisation is None else linearisation.coefficients,
            setting=np.concatenate([setting, components, surviving]),
            column=np.concatenate([column, linear, np.full_like(surviving, quantities)]),
            linearisation=linearisation,
        )

    @classmethod
    def linear(cls, question: Question, setting: int, coefficients: Tensor) -> Functionals:
        column = np.arange(len(coefficients))
        settings = np.full_like(column, setting)
        return cls(question=question, with_quantities=False, coefficients=coefficients, setting=settings, column=column)

    def __len__(self) -> int:
        return len(self.setting)

    @property
    def quantities(self) -> int:
        """The number of columns before the linear ones. Survival to any landmark is the last of them."""
        return (len(self.question.quantities) + bool(self.question.estimand_set.landmark)) * self.with_quantities

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.quantities + (0 if self.coefficients is None else len(self.coefficients))

    def values(self, curves: CellCurves, built_in_only: bool = False) -> Tensor:
        """Evaluate psi [subject, column]. The arguments are those of `EstimandSet.values`."""
        parts = [self.question.estimand_set.values(curves, built_in_only)] if self.with_quantities else []
        if self.coefficients is not None:
            parts.append(curves.incidence_increments.flatten(1) @ self.coefficients.flatten(1).T)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def linear_form(self, curves: CellCurves, dtype: torch.dtype) -> LinearForm | None:
        """Express `values` in closed form on the cells of `curves`; None if some column has no closed form."""
        parts = self.question.estimand_set.linear_forms(curves) if self.with_quantities else []
        if self.coefficients is not None:
            parts.append(LinearForm.of_incidence_increments(self.coefficients, least=-np.inf))
        found = [part for part in parts if part is not None]
        return LinearForm.joined(found, dtype) if len(found) == len(parts) else None

    def in_setting(self, setting: int) -> Functionals:
        """Select the functionals of one setting, in order, and give each a column of its own."""
        column = self.column[self.setting == setting]
        linear = column[column >= self.quantities] - self.quantities
        coefficients = self.coefficients[linear] if self.coefficients is not None and len(linear) else None
        place = column.argsort().argsort()
        return replace(self, coefficients=coefficients, setting=np.full_like(place, setting), column=place)

    def plug_in_values(self, estimate: np.ndarray) -> np.ndarray:
        """Return the plug-in value of each target, from the `estimate` [functional]."""
        return plug_in_values(self.question, estimate, self.linearisation)

    def sizes(self, estimate: np.ndarray) -> np.ndarray:
        """The scale of each functional: its range or, where that is unknown, the size of its `estimate`."""
        limit = np.append(self.question.quantities["limit"].to_numpy(dtype=float), 1.0)[: self.quantities]
        if self.coefficients is not None:
            limit = np.append(limit, self.coefficients.abs().amax((1, 2)).cpu().numpy())
        return np.where(np.isnan(limit[self.column]), np.abs(estimate), limit[self.column]).clip(1e-100)


def plug_in_values(question: Question, plug_in: np.ndarray, linearisation: Linearisation | None) -> np.ndarray:
    """Return the plug-in value of each target: the means in `plug_in` [functional], and then the summaries."""
    return np.append(question.of_means(plug_in), [] if linearisation is None else linearisation.value)
