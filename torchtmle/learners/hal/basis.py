"""HAL's bases, counted before they are built."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Protocol

import torch
from torch import Tensor

from torchtmle.compute.numerics import reverse_cumsum
from torchtmle.errors import LimitError, TorchTMLEWarning
from torchtmle.learners.inputs import fences, quantile_knots


class HALSettings(Protocol):
    """The arguments that `PoissonHAL` and `HALPropensity` share."""

    degree: int
    knots: int
    order: int
    penalty: float | None
    n_penalties: int
    min_ratio: float
    patience: int | None
    max_bases: int


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions `1{t >= t_r} b(z)`, where a term `b` is a product of steps `1{z[column] >= knot}`.

    The first `timed` terms, the constant first, have a coefficient for each of the `pieces` time knots; the others
    have one. `terms` [term, factor] numbers the steps, and step 0 is the constant 1.

    With `hinges` [2, step], each step is `(z[column] - knot) / scale` instead, held between 0 and its training
    maximum: the rows are those scales and maxima.
    """

    columns: Tensor
    knots: Tensor
    terms: Tensor
    timed: int
    pieces: int
    hinges: Tensor | None

    def __len__(self) -> int:
        return self.timed * self.pieces + len(self.terms) - self.timed

    def index(self) -> tuple[Tensor, Tensor]:
        """The term and the time knot of each coefficient."""
        place = torch.arange(len(self), device=self.terms.device)
        is_timed = place < self.timed * self.pieces
        term = torch.where(is_timed, place % self.timed, place - self.timed * (self.pieces - 1))
        return term, (place // self.timed) * is_timed

    def design(self, features: Tensor) -> Tensor:
        """Evaluate the terms [term, subject] in float32, which holds 0 and 1 exactly."""
        if self.hinges is None:
            steps = features.T[self.columns] >= self.knots[:, None]
        else:
            scale, top = self.hinges[..., None]
            steps = ((features.T[self.columns] - self.knots[:, None]) / scale).clamp_min(0).minimum(top).float()
        design = steps[self.terms[:, 0]]
        for factor in self.terms.T[1:]:
            design *= steps[factor]
        return design.float()

    def names(self, features: list[str]) -> list[str]:
        """The name of each step."""
        steps = [
            (features[column], knot) for column, knot in zip(self.columns.tolist(), self.knots.tolist(), strict=True)
        ]
        if self.hinges is None:
            return [f"{feature} >= {knot:.4g}" for feature, knot in steps]
        scales = self.hinges[0].tolist()
        return [
            f"({feature} - {knot:.4g})+ / {scale:.4g}" for (feature, knot), scale in zip(steps, scales, strict=True)
        ]

    def selected(self, beta: Tensor) -> tuple[Basis, Tensor]:
        """Keep only the terms that have a coefficient, which makes prediction cheap. Returns their coefficients too."""
        term, _ = self.index()
        used = torch.zeros(len(self.terms), dtype=torch.bool, device=beta.device)
        used[term[beta != 0]] = True
        used[0] = True
        return replace(self, terms=self.terms[used], timed=int(used[: self.timed].sum())), beta[used[term]]

    def log_rate(self, beta: Tensor, design: Tensor) -> Tensor:
        """Compute the log rate [fit, piece, subject] from the coefficients `beta` [fit, coefficient]."""
        split = self.timed * self.pieces
        in_force = beta[:, :split].reshape(-1, self.pieces, self.timed).cumsum(1).to(design.dtype)
        # Most of the terms are constant in time, and the lasso uses few of them.
        constant = beta[:, split:].to(design.dtype).to_sparse() @ design[self.timed :]
        return (in_force @ design[: self.timed]).add_(constant[:, None])

    def project(self, values: Tensor, design: Tensor) -> Tensor:
        """The adjoint of `log_rate`, for `values` [fit, piece, subject]; in float64."""
        timed = reverse_cumsum((values @ design[: self.timed].T).double(), 1)
        return torch.cat([timed.flatten(1), (values.sum(1) @ design[self.timed :].T).double()], 1)


def build_basis(
    features: Tensor,
    names: list[str],
    settings: HALSettings,
    pieces: int,
    indicators: int,
    rank: Callable[[], list[int]],
) -> Basis:
    """Build all products of up to `degree` of time, arm and covariates, or as many as `max_bases` admits.

    The first `indicators` features are the arm's. `rank()` orders the others, strongest first.
    """
    degree, budget = settings.degree, settings.max_bases
    if settings.order:
        features = features.clamp(*fences(features))
    cuts = [(_hinge_knots if settings.order else quantile_knots)(column, settings.knots) for column in features.T]
    mains = [column for column in range(len(cuts)) if len(cuts[column])]
    interacting = mains
    full = count_bases([len(cuts[column]) for column in mains], [], degree, pieces)
    if full > budget:
        ranked = [column for column in [*range(indicators), *rank()] if len(cuts[column])]
        interacting, mains = _within_budget(ranked, [len(cut) for cut in cuts], indicators, degree, pieces, budget)
        kept = ", ".join(names[column] for column in interacting) or "none"
        message = (
            f"{full:,} bases exceed max_bases={budget:,}. By marginal association, {len(mains)} of {len(ranked)} "
            f"columns kept main terms and these kept interactions: {kept}"
        )
        warnings.warn(message, TorchTMLEWarning, stacklevel=4)

    first = [1 + sum(len(cut) for cut in cuts[:column]) for column in range(len(cuts))]
    steps = [range(start, start + len(cut)) for start, cut in zip(first, cuts, strict=True)]

    def products(columns: list[int], order: int) -> list[tuple[int, ...]]:
        chosen = combinations(sorted(columns), order)
        return [term + (0,) * (degree - order) for some in chosen for term in product(*(steps[c] for c in some))]

    timed = [term for order in range(degree) for term in products(interacting, order)]
    terms = timed + products(interacting, degree) + products([c for c in mains if c not in interacting], 1)
    columns = torch.tensor([0] + [column for column, cut in enumerate(cuts) for _ in cut], device=features.device)
    all_knots = torch.cat([features.new_full((1,), -torch.inf), *cuts])
    return Basis(
        columns=columns,
        knots=all_knots,
        terms=torch.tensor(terms, device=features.device),
        timed=len(timed),
        pieces=pieces,
        hinges=_hinges(features, columns, all_knots) if settings.order else None,
    )


def _hinge_knots(values: Tensor, count: int) -> Tensor:
    """The least value, whose hinge is a line, and quantiles below the largest."""
    knots = torch.cat([values.min()[None], quantile_knots(values, max(count - 1, 1))])
    return knots[knots < values.max()][:count]


def _hinges(features: Tensor, columns: Tensor, knots: Tensor) -> Tensor:
    """Return each hinge's scale and its largest value, as [2, step]. The constant's largest value is 1.

    Scaled by two standard deviations, a line is penalised like a step at the median.
    """
    low, high = features.amin(0), features.amax(0)
    is_binary = ((features == low) | (features == high)).all(0)
    scale = torch.where(is_binary, high - low, 2 * features.std(0)).clamp_min(1e-300)[columns]
    top = (high[columns] - knots) / scale
    top[0] = 1.0
    return torch.stack([scale, top])


def count_bases(interacting: list[int], alone: list[int], degree: int, pieces: int) -> int:
    """The number of bases, from each column's number of knots."""
    by_order = [1] + [0] * degree
    for size in interacting:
        for order in range(degree, 0, -1):
            by_order[order] += by_order[order - 1] * size
    return sum(by_order[:degree]) * pieces + by_order[degree] + sum(alone)


def _within_budget(
    ranked: list[int], sizes: list[int], indicators: int, degree: int, pieces: int, budget: int
) -> tuple[list[int], list[int]]:
    """The columns that keep interactions, and those that keep main terms, which take at most half the budget."""

    def count(interacting: int, mains: int) -> int:
        knots = [sizes[column] for column in ranked[:mains]]
        return count_bases(knots[:interacting], knots[interacting:], degree, pieces)

    if count(0, indicators) > budget:
        raise LimitError(f"max_bases={budget} does not hold the time and arm bases. Raise it, or lower time_knots.")
    mains, interacting = min(indicators, len(ranked)), 0
    while mains < len(ranked) and count(0, mains + 1) <= (budget if degree == 1 else budget // 2):
        mains += 1
    while interacting < mains and count(interacting + 1, mains) <= budget:
        interacting += 1
    return ranked[:interacting], ranked[:mains]
