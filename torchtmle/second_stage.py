"""The second stage of the TMLE: target the initial fit for one question, and gather what the result reports.

`answer` sets up a `Problem`, runs the targeting loop (targeting/loop.py), and turns the final influence values into
estimates with a covariance (inference/). The comparators and the diagnostics are added beside them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.notes import Note, Notes
from torchtmle.diagnostics.follow_up import adherence_tables, dropped_events, follow_up_tables, unknown_states
from torchtmle.diagnostics.fragility import influential_subjects, missing_confounders
from torchtmle.diagnostics.overlap import causes_notes, overlap_causes, overlap_tables
from torchtmle.diagnostics.support import precision_doubts, target_support
from torchtmle.estimands.estimand_set import Linearisation
from torchtmle.estimands.functionals import Functionals, plug_in_values
from torchtmle.estimands.question import Question
from torchtmle.inference.comparators import AalenJohansen, fine_follow_up, kaplan_meier_paths
from torchtmle.inference.estimates import Corrections, Estimates, ModelVariance, excess_model_variance
from torchtmle.inference.model_variance import model_variance
from torchtmle.inference.reported import RawEstimate, probe_quantiles, reported
from torchtmle.inference.table import TARGET
from torchtmle.nuisances.initial import InitialFit
from torchtmle.regimes.protocol import FEW_FOLLOWERS, selected_early, treatment_over_time, trial_flags, trial_notes
from torchtmle.results.findings import Findings, OnDemand, combine_splits
from torchtmle.results.provenance import describe_cohort, versions
from torchtmle.storage.describe import describe
from torchtmle.survival.follow_up import FollowUp, WeightedFollowUp
from torchtmle.survival.timeline import describe_history, window_notes
from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.influence import Evaluation, evaluate
from torchtmle.targeting.loop import StoppingRule, Targeted, TargetsAtStep
from torchtmle.targeting.problem import Problem


@dataclass(frozen=True, kw_only=True)
class SecondStageSettings:
    """The arguments of `TMLE` that concern the second stage. `bound` [subject] is the level of weight truncation."""

    algorithm: Targeting
    bound: np.ndarray
    variance: str
    device: torch.device
    regression_learner: Any = None


def answer(initial: InitialFit, question: Question, settings: SecondStageSettings) -> Findings:
    """Target every cross-fitting split, and combine them."""
    with torch.no_grad():
        return combine_splits([_answer_split(split, question, settings) for split in initial.splits])


def set_up(
    initial: InitialFit, question: Question, settings: SecondStageSettings, whole_curves: bool = False
) -> Problem:
    """Copy the initial hazards into windows, with their weights, ready to be targeted.

    With `whole_curves`, the later windows carry more than the question's own estimands need.
    """
    initial = initial.for_targets(question.times, whole_curves or question.reads_whole_curves, settings.device)
    return Problem(initial, question, settings.algorithm, settings.bound, settings.device, settings.regression_learner)


def _answer_split(initial: InitialFit, question: Question, settings: SecondStageSettings) -> Findings:
    """Target one cross-fitting split, and add the comparators, the diagnostics and the notes."""
    cohort, problem = initial.cohort, set_up(initial, question, settings)
    question = problem.question
    corrections = Corrections(problem.question, initial.subjects, empirical=settings.variance == "empirical")
    estimates, targets, targeted = _target(problem, settings, corrections, initial.config.get("noise", 0.0))
    tables = {
        **problem.initial.diagnostics,
        **(adherence_tables(problem) if initial.has_history else {}),
        "trace": targeted.trace,
    }
    on_demand: dict[str, Callable[[], pd.DataFrame]] = overlap_tables(problem) | follow_up_tables(
        question, settings.device
    )
    on_demand["trace_by_target"] = partial(_trace_by_target, question, targeted.rule.by_target)
    notes = Notes([*cohort.notes, *map(Note, question.notes), *initial.notes, *map(Note, corrections.notes)])
    history = initial.config.get("history")
    if initial.source is not None:
        flags, about_followers = trial_flags(initial.config["strategies"], cohort, targets)
        targets = targets.assign(**flags)
        notes += map(Note, trial_notes(initial.config["strategies"]) + about_followers)
        on_demand["treatment_over_time"] = partial(treatment_over_time, initial.source, problem.grid.horizon)
    elif initial.has_history:
        history = describe_history(cohort, initial.timeline)
        notes += map(Note, window_notes(cohort, initial.timeline, initial.grid.horizon))
    if initial.source is None and question.is_sustained.any():
        # `Always` by itself is answered by the arms.
        is_sustained = question.is_sustained[targets[["setting", "other"]] % len(question.interventions)].any(1)
        targets["few_follow"] = is_sustained & (targets["at_risk"] < FEW_FOLLOWERS)
    if targets["strained"].any():
        tables["overlap_causes"] = overlap_causes(problem, targets)
        notes += map(Note, causes_notes(tables["overlap_causes"], bool(cohort.strategies)))
    notes += _notes(problem, targets)
    # The weights are kept in their smallest form, until somebody asks for the IPW estimator.
    weights = [block.weighted or block.own(block.clever_weight) for block in problem.blocks]
    subjects = [block.subjects for block in problem.blocks]
    follow_up = FollowUp.of(cohort, problem.grid, settings.device)
    every_estimator: OnDemand[Estimates] = OnDemand(
        {
            "tmle": estimates["tmle"],
            "aipw": estimates["aipw"],
            "ipw": partial(_inverse_weighted, _with_paths(problem, "ipw"), corrections, follow_up, subjects, weights),
            "plugin": estimates["plugin"],
            "unadjusted": partial(unadjusted, question, corrections, settings.device),
        }
    )
    config = {
        "data": describe_cohort(initial.subjects)
        | {"covariates_used": cohort.covariates_used, "drop_out_known": cohort.completed is not None},
        "labels": cohort.labels,
        "doubts": [str(doubt) for doubt in (*cohort.doubts, *initial.doubts, *precision_doubts(problem))],
        "nuisances": initial.config,
        "question": question.config,
        "history": history,
        **({"strategies": initial.config["strategies"]} if initial.source else {}),
        "targeting": describe(settings.algorithm),
        "bound": float(settings.bound.max()),
        "variance": settings.variance,
        **corrections.applied,
        "cells": len(initial.grid),
        "versions": versions(),
    }
    targets["drops_events"], about_wins = dropped_events(question)
    targets["lacks_earlier_events"], about_states = unknown_states(question)
    notes += map(Note, about_wins + about_states)
    targets["selected_early"] = selected_early(initial.source, cohort, initial.config.get("strategies", []), targets)
    targets["missing_confounder"], about_gaps = missing_confounders(initial.subjects, targets, problem.grid.horizon)
    targets["influential"], about_subjects = influential_subjects(initial.subjects, targets, estimates["tmle"])
    notes += map(Note, about_gaps + about_subjects)
    targets["doubted"] = bool(config["doubts"])
    diagnostics: OnDemand[pd.DataFrame] = OnDemand({**tables, **on_demand})
    return Findings(estimates=every_estimator, targets=targets, diagnostics=diagnostics, notes=notes, config=config)


def _target(
    problem: Problem, settings: SecondStageSettings, corrections: Corrections, noise: float
) -> tuple[dict[str, Estimates], pd.DataFrame, Targeted]:
    """Run the TMLE. Return its estimates with the AIPW and plug-in ones, the table of targets, and how it went."""
    question, model = problem.question, None
    before = problem.evaluate()
    expansions = {name: _expansion_for(problem, name, before) for name in ("plugin", "aipw")}
    untargeted = replace(_raw_estimate(problem, before), correction=before.score, linearisation=expansions["aipw"])
    targeted = problem.solve(before)
    after, rule = targeted.final, targeted.rule
    # A subject's recurrences are correlated, which the model's variance knows nothing of.
    if settings.variance == "larger" and not problem.cohort.recurrent:
        variance, correlation = model_variance(problem, after.functionals), targeted.information.correlation()
        model = ModelVariance(variance.cpu().numpy(), correlation.cpu().numpy(), noise)

    def with_variance(raw: RawEstimate, at: Evaluation) -> Estimates:
        excess = None if model is None else excess_model_variance(question, at.influence, at.martingale_variance, model)
        return reported(question, raw, corrections, excess)

    estimates = {
        "tmle": with_variance(_raw_estimate(problem, after), after),
        "aipw": with_variance(untargeted, before),
        "plugin": Estimates(
            plug_in_values(question, before.estimate, expansions["plugin"]), None, corrections.sampling
        ),
    }
    targets = target_support(problem, estimates["tmle"].value).assign(**_convergence(question, rule, after.score))
    if (expansion := after.functionals.linearisation) is not None:
        # What rests on path outcomes has their variance, even if its part in the hazards has none.
        targets.loc[question.means + np.flatnonzero(expansion.by_path.any(1)), "absolute"] = False
    gap = np.abs(estimates["tmle"].value - estimates["aipw"].value)
    targets["unstable"] = gap > np.maximum(estimates["tmle"].se, targets["threshold"])
    # A subject's clones are one cluster too, which is none of the user's.
    has_clusters = problem.initial.subjects.cluster is not None
    targets["few_clusters"] = ((targets["clusters"] < 15) | (corrections.sampling.units < 30)) & has_clusters
    targets["one_cluster"] = (targets["clusters"] == 1) & has_clusters
    return estimates, targets, targeted


def _with_paths(problem: Problem, estimator: str) -> Question:
    """Return the question with one estimator's means of the path outcomes, if it has any."""
    return problem.question.with_paths(problem.paths.by_estimator[estimator]) if problem.paths else problem.question


def _expansion_for(problem: Problem, estimator: str, at: Evaluation) -> Linearisation | None:
    """Return the expansion of the summaries in `at`, but with one estimator's means of the path outcomes."""
    expansion = at.functionals.linearisation
    if expansion is None or problem.paths is None:
        return expansion
    return _with_paths(problem, estimator).linearise(expansion.incidence_increments, problem.grid)


def _trace_by_target(question: Question, steps: list[TargetsAtStep]) -> pd.DataFrame:
    """Tabulate each target's estimate, score and epsilon at each step. A summary has the sums over its components."""
    owner = np.append(np.arange(question.means), question.means + question.summaries.owner)
    labels, parts = question.targets[[*TARGET, "scale"]], []
    for number, step in enumerate(steps):
        summed = {name: np.bincount(owner, getattr(step, name)[: len(owner)]) for name in ("score", "epsilon")}
        parts.append(labels.assign(step=number, estimate=step.estimate, **summed))
    return pd.concat(parts, ignore_index=True)


def _raw_estimate(problem: Problem, at: Evaluation) -> RawEstimate:
    """Collect the estimates and influence values of `at`, which must evaluate the problem's current hazards."""

    def doubly_robust(functionals: Functionals) -> tuple[np.ndarray, np.ndarray]:
        found = evaluate(problem.window, functionals)
        return found.estimate + found.score, found.influence

    curves, linearisation = {}, at.functionals.linearisation
    if problem.question.has_quantiles:
        spread = problem.cohort.sampling.se(at.influence) + np.abs(at.score) / 4
        curves = probe_quantiles(problem.question, linearisation, problem.grid, spread, doubly_robust)
    return RawEstimate(plug_in=at.estimate, influence=at.influence, linearisation=linearisation, risk_curves=curves)


def unadjusted(question: Question, corrections: Corrections, device: torch.device) -> Estimates:
    """Compute the Aalen-Johansen estimator in each arm, without weights."""
    if question.summaries.of_paths:
        pilots = kaplan_meier_paths(question, device)
        question = question.with_paths(question.summaries.path_targets(question.cohort, pilots).at_pilots)
    return _pooled(question, corrections, fine_follow_up(question, device), None)


def _inverse_weighted(
    question: Question,
    corrections: Corrections,
    follow_up: FollowUp,
    blocks: list[slice],
    weights: list[WeightedFollowUp | Tensor],
) -> Estimates:
    """Compute the IPW estimator. Each of the `blocks` has its weighted follow-up, or its W [subject, cell]."""
    parts = [
        WeightedFollowUp.of(follow_up[rows].to(one.dtype), len(question.cohort.causes), one)
        if isinstance(one, Tensor)
        else one
        for rows, one in zip(blocks, weights, strict=True)
    ]
    return _pooled(question, corrections, follow_up, WeightedFollowUp.joined(parts))


def _pooled(
    question: Question, corrections: Corrections, follow_up: FollowUp, weighted: WeightedFollowUp | None
) -> Estimates:
    """Compute the Aalen-Johansen estimator, from the `weighted` follow-up if there is one."""
    fit, curves = AalenJohansen(question, follow_up, weighted), {}
    at = question.linearise(fit.incidence_increments(), fit.grid) if len(question.summaries) else None
    estimate, influence = fit.estimate(Functionals.of(question, at))
    if question.has_quantiles:
        curves = probe_quantiles(question, at, fit.grid, corrections.sampling.se(influence), fit.estimate)
    raw = RawEstimate(plug_in=estimate, influence=influence, linearisation=at, risk_curves=curves)
    return reported(question, raw, corrections, None)


def _convergence(question: Question, rule: StoppingRule, score: np.ndarray) -> dict[str, np.ndarray]:
    """Say how far each target's equation was solved. A summary has the figures of its least solved component."""
    owner = np.append(np.arange(question.means), question.means + question.summaries.owner)
    unsolved = (np.abs(score) / rule.threshold)[: len(owner)]
    worst = [np.where(owner == one, unsolved, -1).argmax() for one in range(len(question))]
    figures = {"score": score, "threshold": rule.threshold, "converged": rule.converged, "absolute": rule.absolute}
    return {name: values[worst] for name, values in figures.items()}


def _notes(problem: Problem, targets: pd.DataFrame) -> Notes:
    notes = Notes(map(Note, problem.paths.notes if problem.paths else []))
    if (worst := targets["share_bounded"].max()) > 0:
        bound = problem.weights.bound.max()
        staying = "on it and uncensored" if problem.cohort.deviated.any() else "uncensored"
        notes.add(
            f"Weight truncation raised the probability of an arm and of staying {staying} to {bound:.3g} for up to "
            f"{worst:.1%} of subjects; the least effective sample size is {targets['effective_size'].min():.0f}.",
            "routine" if worst <= 0.01 else "caution",
        )
    if rescaled := problem.rescaled.sum():
        notes.add(f"For {rescaled} subjects the causes' probabilities at a tied time were scaled to add to 1.")
    if unsolved := int(np.sum(~targets["converged"])):
        notes.add(f"Targeting did not converge for {unsolved} of {len(targets)} targets; their rows are flagged.")
    return notes
