"""How much the data say about each target: events, numbers at risk, weight truncation and effective sample size.

A fit that says far more than the data can has most likely been told the outcome, which `precision_doubts` looks for.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.data.cohort import Cohort
from torchtmle.data.notes import Doubt
from torchtmle.diagnostics.follow_up import number_at_risk, starts_thin
from torchtmle.estimands.question import Question
from torchtmle.survival.linear import PlainCurves, over_causes
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.recursion import Recursion
from torchtmle.targeting.weights import Weights

_MOST_EXTRAPOLATED = 0.01
_HIGH_IS_WORSE = ("share_bounded", "largest_weight", "extrapolated", "starts_thin")
# Adjusting leaves 1 - R^2 of the variance, so this is a standard error under half of the unadjusted one.
_MOST_EXPLAINED = 0.75
_LEAST_EVENTS, _MOST_ROWS = 20, 2_000


def target_support(problem: Problem, value: np.ndarray) -> pd.DataFrame:
    """Return the question's targets with the figures that the flags rest on.

    A comparison has the worse figure of its two sides. A quantile's figures are taken at its `value` [target], or at
    the end of follow-up if it is not reached. The column `strained` says that positivity is in doubt.
    """
    question, targets = problem.question, problem.question.targets
    sides, status = np.stack([targets["setting"], targets["other"]]), targets["status"].to_numpy()
    status = np.where(targets["is_composite"], -1, status)
    read_at = targets["read_at"].to_numpy()
    if question.has_quantiles:
        last = np.minimum(question.followed_until[sides[0]], problem.grid.horizon)
        read_at = np.where(np.isnan(read_at), np.fmin(value, last), read_at)
    times, time_of = np.unique(read_at, return_inverse=True)
    settings = np.ndindex(len(question.groups), len(question.interventions))
    counts = [_counts(question, group, intervention, times) for group, intervention in settings]
    events, fewest, at_risk, thin, clusters = (np.stack(part) for part in zip(*counts, strict=True))
    by_time = {
        "at_risk": at_risk,
        "starts_thin": thin,
        **_weight_figures(problem, times),
        "extrapolated": _extrapolated(problem, times),
    }
    # Each is [side, target].
    figures = {"events": events[sides, status, time_of], "fewest_events": fewest[sides, status, time_of]}
    figures |= {name: figure[sides, time_of] for name, figure in by_time.items()}
    # The effective size of each group's population, which for the overlap is far below its number of subjects.
    subjects = (question.population_weight.sum(1) ** 2 / np.square(question.population_weight).sum(1)).round()
    figures |= {"clusters": clusters[sides], "subjects": subjects[sides // len(question.interventions)]}
    worse = {name: x.max(0) if name in _HIGH_IS_WORSE else x.min(0) for name, x in figures.items()}
    followers = (question.informs > 0).sum(1)[sides]
    for side, name in enumerate(["own", "other"]):
        worse |= {f"{name}_events": figures["events"][side], f"{name}_subjects": followers[side]}
    # For an effect among a small arm, the others need only match it in size.
    few_carry_it = figures["effective_size"] < np.minimum(figures["observed"], figures["subjects"]) / 4
    strained = (few_carry_it | (figures["extrapolated"] > _MOST_EXTRAPOLATED)).any(0)
    return pd.concat([targets.assign(read_at=read_at), pd.DataFrame({**worse, "strained": strained})], axis=1)


def _extrapolated(problem: Problem, times: np.ndarray) -> np.ndarray:
    """Return the share of the expected events that rests on the hazard model alone: [setting, time].

    A truncated weight stands for only the part probability / bound of a subject. A bound below the default hides
    nothing here, since subjects that rare are seldom drawn. Each later window adds what its own censoring puts out of
    sight.
    """
    like, grid = problem.blocks[0].weight, problem.grid
    bound = np.maximum(problem.weights.bound, problem.initial.default_bound)
    truncated = replace(problem.weights, bound=bound)
    unseen = like.new_zeros(problem.question.settings, len(grid))
    for block in problem.window.blocks:
        # The pseudo-outcome has the weight of the window's end.
        bounds = truncated.floor(block.subjects, np.arange(len(grid)).clip(max=block.own_cells))
        for arm in ((block.clever_weight * bounds).amax((1, 2)) > 1 - 1e-6).nonzero()[:, 0].tolist():
            at_risk = problem.weights.probability_observed(block.subjects, block.end, block.hazard[arm], arm)
            hidden = (1 - problem.weights.propensity[arm, block.subjects, None] * at_risk / bounds).clamp_min(0)
            events = over_causes(PlainCurves.of(block.hazard[arm], grid).incidence_increments())
            unseen[block.settings] += (block.population_weight[:, arm] * block.weight) @ (events * hidden)
    if problem.recursions and problem.weights.truncates_anybody(bound):
        for recursion in problem.recursions:
            unseen[recursion.blocks[0].settings] += _unseen_later(recursion, problem.weights, truncated)
    if not unseen.any():
        return np.zeros((problem.question.settings, len(times)))
    passed = like.new_tensor(grid.end[:, None] <= times)
    return quotient(unseen @ passed, problem.window.incidence_increments().sum(1) @ passed).clamp(0, 1).cpu().numpy()


def _unseen_later(recursion: Recursion, weights: Weights, truncated: Weights) -> Tensor:
    """Return the expected events that truncation hides in one clone's windows after the first: [setting, cell]."""
    periods, arm, cells = recursion.periods, weights.initial.cohort.arm, len(weights.grid)
    informs = torch.cat([block.own_intervention_weight for block in recursion.blocks]).T * recursion.weight
    unseen, last_cells = informs.new_zeros(len(informs), cells), np.flatnonzero(np.diff(periods.of_cell, append=-1))
    for window in recursion.windows:
        subjects = window.subjects + recursion.clone.start
        bounds = truncated.floor(subjects, np.arange(window.cells.start, window.cells.stop + 1).clip(max=cells - 1))
        share = weights.propensity[arm[subjects], subjects, None] / bounds
        hidden = (1 - share * weights.in_later_window(subjects, window.cells, window.end)[0]).clamp_min(0)
        if hidden.any():
            at_risk, clever_weight = weights.before_window(window.start, subjects)
            hidden -= (1 - share[:, :1] * at_risk[:, None]).clamp_min(0)
            incidence, standing = window.curves().incidence_increments(), informs[:, window.subjects] * clever_weight
            surviving = 1 - window.grid.terminal(incidence).sum((1, 2))
            unseen[:, window.cells] += standing @ (incidence.sum(1) * hidden[:, :-1])
            unseen[:, last_cells] += (standing * surviving * hidden[:, -1]) @ periods.by_period(
                window.later_outcome.double()
            ).sum(1)
    return unseen


def _counts(question: Question, group: int, intervention: int, times: np.ndarray) -> tuple[np.ndarray, ...]:
    """Count events and subjects among those of a subgroup who were treated as an intervention might treat them.

    Returns the subjects with an event in all and in the arm with fewest, both [status, time], where the last status
    is an event of any cause, terminal or not. Then the least number at risk in an arm, and whether one starts thin
    [time]; and the least number of clusters in an arm (NaN without any).
    """
    cohort, inside = question.cohort, question.intervention_weight[group] > 0
    arms = np.flatnonzero(question.assignment[intervention][:, inside].any(1))
    events, at_risk, thin, clusters = [], [], [], []
    for arm in arms:
        rows = inside & (cohort.arm == arm) & (question.followed[intervention] > 0)
        firsts = [cohort.first_event(cause, cohort.landmark)[rows] for cause in range(len(cohort.causes))]
        firsts.append(np.min(firsts, axis=0))
        by_cause = np.stack([(first[first < np.inf, None] <= times).sum(0) for first in firsts])
        events.append([by_cause[: len(cohort.terminal) or -1].sum(0), *by_cause])
        at_risk.append(number_at_risk(cohort, rows, times))
        thin.append(starts_thin(cohort, rows, times))
        clusters.append(np.nan if cohort.cluster is None else len(np.unique(cohort.cluster[rows])))
    return np.sum(events, 0), np.min(events, 0), np.min(at_risk, 0), np.any(thin, 0), np.min(clusters)


def _weight_figures(problem: Problem, times: np.ndarray) -> dict[str, np.ndarray]:
    """Summarise the weights of the subjects whose outcome is known at each time: [setting, time] each."""
    cells = torch.as_tensor((problem.grid.passed(times) - 1).clip(0), device=problem.device)
    entered = problem.cohort.has_entered(times[:, None]).T
    figures = problem.blocks[0].weight.new_zeros(5, problem.question.settings, len(times))
    for block in problem.blocks:
        cohort, rows = problem.cohort, block.subjects
        bounded = block.clever_weight[:, :, cells] * problem.weights.floor(rows, cells) >= 1 - 1e-6
        share = block.population_mean(bounded)
        known = block.weight.new_tensor((cohort.time[rows, None] >= times) | (cohort.status[rows, None] > 0))
        known *= known.new_tensor(entered[rows])
        own = block.own(block.clever_weight).gather(1, torch.minimum(cells, block.follow_up.cell[:, None])) * known
        intervention_weight = block.own_intervention_weight.T
        weighted = intervention_weight * block.weight
        sums = [share, weighted @ own, weighted.square() @ own.square(), intervention_weight.sign() @ known]
        figures[:4, block.settings] += torch.stack(sums)
        largest = (intervention_weight.sign()[:, :, None] * own).amax(1)
        figures[4, block.settings] = figures[4, block.settings].maximum(largest)
    share, total, square, observed, largest_weight = figures.cpu().numpy()
    return {
        "observed": observed,
        "effective_size": quotient(total**2, square),
        "share_bounded": share,
        "largest_weight": largest_weight,
    }


def precision_doubts(problem: Problem) -> list[Doubt]:
    """Raise a doubt if the baseline covariates all but settle who has an event by some time, whatever was asked.

    Within arms, the unadjusted estimate of a risk F has the variance F (1 - F) / n. Adjusting takes off the variance of
    the subjects' own risks.
    """
    cohort, fitted = problem.cohort, problem.initial
    if not cohort.matrix.shape[1] or "precision" in cohort.settled or not (fitted.config and cohort.terminal):
        return []
    rows = np.arange(0, len(cohort), max(1, len(cohort) // _MOST_ROWS))
    arm, weight = cohort.arm[rows], cohort.weight[rows]
    hazard = problem.weights.hazard(rows)[arm, np.arange(len(rows))]
    increments = problem.grid.terminal(PlainCurves.of(hazard, problem.grid).incidence_increments())
    # [subject, any cause and then each, cell]
    risk = torch.cat([increments.sum(1, keepdim=True), increments], 1).cumsum(2).cpu().numpy()
    in_arm = np.eye(len(cohort.arms))[arm].T * weight
    mean = np.tensordot(in_arm / in_arm.sum(1, keepdims=True).clip(1e-300), risk, 1)[arm]
    between, total = (np.tensordot(weight, one, 1) for one in ((risk - mean) ** 2, mean * (1 - mean)))
    explained = between / np.where(total * len(cohort) / len(rows) >= _LEAST_EVENTS, total, np.inf)
    outcome, cell = np.unravel_index(explained.argmax(), explained.shape)
    if explained[outcome, cell] <= _MOST_EXPLAINED:
        return []
    names = _leant_on(cohort, rows, (risk - mean)[:, outcome, cell])
    evidence = (
        f"The fit is implausibly precise: the covariates explain {min(explained[outcome, cell], 1):.0%} of who has an "
        f"event by time {problem.grid.end[cell]:g}, which would more than halve an unadjusted standard error. The "
        f"hazard leans on {', '.join(map(repr, names))}."
    )
    remedy = "If any of those was not known at baseline, leave it out with exclude=."
    return [] if set(names) <= set(cohort.settled) else [Doubt("precision", evidence, remedy)]


def _leant_on(cohort: Cohort, rows: np.ndarray, risk: np.ndarray) -> list[str]:
    """Name up to four covariates with the largest standardised slopes, which two dates that give a duration have."""
    values = cohort.matrix[rows] - cohort.matrix[rows].mean(0)
    values /= np.linalg.norm(values, axis=0).clip(1e-300)
    slopes = np.abs(np.linalg.solve(values.T @ values + 1e-6 * np.eye(values.shape[1]), values.T @ risk))
    chosen = [place for place in np.argsort(-slopes) if slopes[place] >= slopes.max() / 5]
    return list(dict.fromkeys(cohort.encoding.columns[place].source for place in chosen))[:4]
