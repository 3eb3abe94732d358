"""How much the data say about each target: events, numbers at risk, bounded weights and effective sample size."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from torchtmle.estimands.question import Question
from torchtmle.targeting.problem import Problem


def target_support(problem: Problem) -> pd.DataFrame:
    """The question's targets with the figures that the flags rest on."""
    question = problem.question
    times, time_of = np.unique(question.quantities["time"], return_inverse=True)
    events, at_risk, clusters = _counts(question, times)
    columns = {"events": events[:, question.quantities["status"].to_numpy(), time_of], "at_risk": at_risk[:, time_of]}
    columns |= {name: values[:, time_of] for name, values in _weight_figures(problem, times).items()}
    columns["clusters"] = np.repeat(clusters, len(time_of))
    return question.targets.drop(columns="status").assign(**{name: np.ravel(x) for name, x in columns.items()})


def _counts(question: Question, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Events [setting, any cause + cause, time], numbers at risk [setting, time] and clusters [setting].

    Under a stochastic intervention a subject counts by the chance of their own arm, relative to the likeliest.
    """
    data, width = question.data, len(times) + 1
    counted = ((question.reach[:, None] > 0) * question.followed / question.assignment.max(1)).reshape(-1, len(data))
    place = data._status * width + np.searchsorted(times, data._time)
    reached = np.searchsorted(times, data._time, side="right")
    by_status = np.stack([np.bincount(place, row, (len(data.causes) + 1) * width) for row in counted])
    events = by_status.reshape(len(counted), -1, width).cumsum(2)[..., :-1]
    events[:, 0] = events[:, 1:].sum(1)
    at_risk = np.stack([np.bincount(reached, row, width)[::-1].cumsum()[::-1][1:] for row in counted])
    clusters = np.full(len(counted), np.nan)
    if data._cluster is not None:
        clusters[:] = [
            len(np.unique(data._cluster[inside > 0])) for inside in question.reach for _ in question.followed
        ]
    return events, at_risk, clusters


def _weight_figures(problem: Problem, times: np.ndarray) -> dict[str, np.ndarray]:
    """[setting, time] each. Weights are those of the subjects whose outcome is known at the time."""
    cells = torch.as_tensor((problem.grid.passed(times) - 1).clip(0), device=problem.device)
    totals, largest = [], []
    for block in problem.blocks:
        data, rows = problem.data, block.rows
        bounded = block.clever_weight[:, :, cells] * problem.bound >= 1 - 1e-6
        share = (block.members * block.weight).flatten(1) @ bounded.flatten(0, 1).double()
        known = block.weight.new_tensor((data._time[rows, None] >= times) | (data._status[rows, None] > 0))
        own = block.own(block.clever_weight).gather(1, torch.minimum(cells, block.follow_up.cell[:, None])) * known
        reach = block.own_reach.T
        weighted = reach * block.weight
        totals.append(torch.stack([share, weighted @ own, weighted.square() @ own.square(), reach.sign() @ known]))
        largest.append((reach.sign()[:, :, None] * own).amax(1))
    share, total, square, observed = torch.stack(totals).sum(0).cpu().numpy()
    return {
        "observed": observed,
        "effective_size": total**2 / square.clip(1e-300),
        "share_bounded": share,
        "largest_weight": torch.stack(largest).amax(0).cpu().numpy(),
    }
