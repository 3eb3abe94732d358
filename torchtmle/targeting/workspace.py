"""Where targeting keeps its tensors: blocks of subjects, in as little memory as the numbers allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchtmle.compute.memory import check_memory, targeting_bytes
from torchtmle.compute.numerics import blocks
from torchtmle.estimands.question import Question
from torchtmle.hazards.follow_up import FollowUp
from torchtmle.targeting.derivatives import in_float64


@dataclass(eq=False, kw_only=True)
class Block:
    """Some subjects. A `setting` is one pair of a group and an intervention.

    Attributes
    ----------
    rows, among
        The subjects are these `rows` of the cohort, or of its subjects `among`, if that is given.
    stored_hazard
        [arm, subject, cause, cell]: x, which targeting changes. In a large sample it is in float32.
    clever_weight
        [arm, subject, cell]: W, which targeting does not change.
    clever_covariate
        [arm, subject, cause, cell]: H, for the latest direction. A huge sample has None, and works H out at each use.
    reach, members
        [setting, arm, subject]: pi* times the group's weight, in the martingale and in the plug-in term.
    weight
        [subject]: sampling weights, which add to 1 over all blocks.
    """

    rows: slice
    stored_hazard: Tensor
    clever_weight: Tensor
    clever_covariate: Tensor | None
    reach: Tensor
    members: Tensor
    arm: Tensor
    weight: Tensor
    follow_up: FollowUp
    among: Tensor | None = None

    @property
    def subjects(self) -> slice | Tensor:
        return self.rows if self.among is None else self.among[self.rows]

    def hazard(self, arm: int | slice = slice(None)) -> Tensor:
        """[arm, subject, cause, cell] in float64, or [subject, cause, cell] under one `arm`."""
        return in_float64(self.stored_hazard[arm], self.follow_up.grid)

    def own(self, by_arm: Tensor) -> Tensor:
        """[subject, ...] from [arm, subject, ...], at each subject's own arm."""
        if len(by_arm) == 1:
            return by_arm[0]
        return by_arm.flatten(0, 1).index_select(0, self._own_places)

    @cached_property
    def _own_places(self) -> Tensor:
        return self.arm * len(self.arm) + torch.arange(len(self.arm), device=self.arm.device)

    @cached_property
    def own_reach(self) -> Tensor:
        """[subject, setting]"""
        return self.own(self.reach.permute(1, 2, 0))

    def release_hazards(self) -> None:
        """Free the two largest tensors once targeting is done. The weights stay, for IPW and the diagnostics."""
        self.stored_hazard, self.clever_covariate = self.stored_hazard.new_empty(0), None


def allocate_blocks(question: Question, follow_up: FollowUp, dtype: torch.dtype) -> list[Block]:
    """Blocks whose hazards, in `dtype`, and clever weights are yet to be filled in."""
    cohort, device = question.cohort, follow_up.cell.device
    arms, causes, cells = len(cohort.arms), len(cohort.causes), len(follow_up.grid)
    needed = len(cohort) * targeting_bytes(dtype.itemsize * arms * cells, causes, len(question))
    check_memory(needed, f"Targeting {len(question):,} estimates on {len(cohort):,} rows", "Ask for fewer at once.")
    # Blocks have the same size in bytes in either precision, which is large enough for a second thread to pay.
    parts = blocks(len(cohort), arms * causes * cells * dtype.itemsize // 8)
    reach = torch.tensor(question.reach[:, None, None] * question.assignment, device=device).flatten(0, 1)
    members = torch.tensor(question.members[:, None, None] * question.assignment, device=device).flatten(0, 1)
    arm, weight = torch.tensor(cohort.arm, device=device), torch.tensor(cohort.weight / len(cohort), device=device)
    return [
        Block(
            rows=rows,
            stored_hazard=torch.empty(arms, rows.stop - rows.start, causes, cells, dtype=dtype, device=device),
            clever_weight=torch.empty(arms, rows.stop - rows.start, cells, dtype=dtype, device=device),
            clever_covariate=None,
            reach=reach[..., rows],
            members=members[..., rows],
            arm=arm[rows],
            weight=weight[rows],
            follow_up=follow_up[rows].to(dtype),
        )
        for rows in parts
    ]
