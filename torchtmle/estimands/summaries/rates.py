"""The average hazard, and the marginal hazard ratio."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtmle.data.labels import Label
from torchtmle.estimands.estimands import ByCause
from torchtmle.estimands.summaries.base import Arm, Output, Summary

# A risk below this is the rounding of an exact 0.
_NO_RISK = 1e-10
_LARGEST_LOG_RATIO = 25.0


class AverageHazard(ByCause, Summary):
    """The events of each cause for one unit of event-free time: its risk over the restricted mean survival.

    It is the incidence rate that would be seen without censoring. The arguments are those of `Risk`.
    """

    name = "average_hazard"

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        return [Output(time=time, status=cause + 1) for cause in self.cause_positions(causes) for time in times]

    def summarise(self, own: Arm, reference: Arm, times: np.ndarray) -> Tensor:
        curves = own.curves
        return (curves.risks(times)[self.cause_positions(curves.causes)] / curves.rmst(times)).flatten()


class HazardRatio(ByCause, Summary):
    """The marginal ratio of each cause's hazard up to each time, against the reference.

    It is what Cox regression on the arm alone would give, had the arms been randomised in their observed shares and
    nobody been censored before the time. So it needs no proportional hazards, and it equals `coxph` on censored data
    only under them. The arguments are those of `Risk`.
    """

    name = "hazard_ratio"

    def compares(self, causes: Sequence[Label], times: np.ndarray) -> bool:
        return True

    def outputs(self, causes: Sequence[Label], times: np.ndarray) -> list[Output]:
        positions = self.cause_positions(causes)
        return [Output(time=time, status=cause + 1, scale="ratio", null=1.0) for cause in positions for time in times]

    def summarise(self, own: Arm, reference: Arm, times: np.ndarray) -> Tensor:
        causes, passed = self.cause_positions(own.curves.causes), own.curves.passed(times).T
        # [cause, time, cell]: p dF. And [cell]: the log odds that one who is at risk is in the own arm.
        events, reference_events = (arm.share * arm.curves.chances[causes, None] * passed for arm in (own, reference))
        at_risk, reference_at_risk = (arm.share * arm.curves.exposure + 1e-30 for arm in (own, reference))
        log_odds = (at_risk / reference_at_risk).log()

        def newton_step(log_ratio: Tensor) -> Tensor:
            own_share = (log_odds + log_ratio[..., None]).sigmoid()
            score = (events - own_share * (events + reference_events)).sum(2)
            return score / (own_share * (1 - own_share) * (events + reference_events)).sum(2).detach().clamp_min(1e-30)

        log_ratio = events.new_zeros(events.shape[:2])
        defined = (events.sum(2) > _NO_RISK) & (reference_events.sum(2) > _NO_RISK)
        with torch.no_grad():
            for _ in range(100):
                step = torch.where(defined, newton_step(log_ratio).clamp(-0.5, 0.5), 0.0)
                log_ratio = log_ratio + step
                if step.abs().max() < 1e-12:
                    break
        # One more step from the solution has the solution's derivative, by the implicit function theorem.
        log_ratio = log_ratio + torch.where(defined, newton_step(log_ratio), 0.0).clamp(-1, 1)
        return torch.where(defined & (log_ratio.abs() < _LARGEST_LOG_RATIO), log_ratio.exp(), torch.nan).flatten()
