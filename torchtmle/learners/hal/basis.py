"""HAL's indicator bases, counted before they are built."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from itertools import combinations, product

import torch
from torch import Tensor

from torchtmle.errors import LimitError, TorchTMLEWarning
from torchtmle.learners.relevance import quantile_knots, rank_covariates
from torchtmle.learners.sample import HazardSample


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions `1{t >= t_r} b(z)`, where a term `b` is a product of steps `1{z[column] >= knot}`.

    The first `timed` terms, the constant first, have a coefficient for each of the `pieces` time knots; the others
    have one. `terms` [term, factor] numbers the steps, and step 0 is the constant 1.
    """

    columns: Tensor
    knots: Tensor
    terms: Tensor
    timed: int
    pieces: int

    def __len__(self) -> int:
        return self.timed * self.pieces + len(self.terms) - self.timed

    def index(self) -> tuple[Tensor, Tensor]:
        """The term and the time knot of each coefficient."""
        place = torch.arange(len(self), device=self.terms.device)
        is_timed = place < self.timed * self.pieces
        term = torch.where(is_timed, place % self.timed, place - self.timed * (self.pieces - 1))
        return term, (place // self.timed) * is_timed

    def design(self, features: Tensor) -> Tensor:
        """[term, subject] in float32, which holds 0 and 1 exactly."""
        steps = features.T[self.columns] >= self.knots[:, None]
        design = steps[self.terms[:, 0]]
        for factor in self.terms.T[1:]:
            design &= steps[factor]
        return design.float()

    def log_rate(self, beta: Tensor, design: Tensor) -> Tensor:
        """[fit, piece, subject] from coefficients [fit, coefficient]."""
        split = self.timed * self.pieces
        in_force = beta[:, :split].reshape(-1, self.pieces, self.timed).cumsum(1).to(design.dtype)
        constant = beta[:, split:].to(design.dtype) @ design[self.timed :]
        return (in_force @ design[: self.timed]).add_(constant[:, None])

    def project(self, tails: Tensor, design: Tensor) -> Tensor:
        """The adjoint of `log_rate`, given sums from each piece onwards [fit, piece, subject]."""
        return torch.cat([(tails @ design[: self.timed].T).flatten(1), tails[:, 0] @ design[self.timed :].T], 1)


def build_basis(sample: HazardSample, degree: int, knots: int, pieces: int, budget: int) -> Basis:
    """All products of up to `degree` of time, arm and covariates, or as many as `budget` admits."""
    features, indicators = sample.features, sample.layout.indicators
    cuts = [quantile_knots(column, knots) for column in features.T]
    mains = [column for column in range(len(cuts)) if len(cuts[column])]
    interacting = mains
    full = count_bases([len(cuts[column]) for column in mains], [], degree, pieces)
    if full > budget:
        ranked = [column for column in [*range(indicators), *rank_covariates(sample)] if len(cuts[column])]
        interacting, mains = _within_budget(ranked, [len(cut) for cut in cuts], indicators, degree, pieces, budget)
        names = ", ".join(sample.names[column] for column in interacting) or "none"
        message = (
            f"{full:,} bases exceed max_bases={budget:,}. By marginal association, {len(mains)} of {len(ranked)} "
            f"columns kept main terms and these kept interactions: {names}"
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
    return Basis(columns, all_knots, torch.tensor(terms, device=features.device), len(timed), pieces)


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
