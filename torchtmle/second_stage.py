"""The second stage from end to end: target one question, then add the other estimators and the diagnostics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchtmle.comparators import aalen_johansen
from torchtmle.diagnostics.causes import causes_notes, overlap_causes
from torchtmle.diagnostics.follow_up import follow_up_tables
from torchtmle.diagnostics.overlap import overlap_tables
from torchtmle.diagnostics.support import target_support
from torchtmle.estimands.question import Question
from torchtmle.inference.estimates import Estimates
from torchtmle.inference.variance import Corrections, ModelVariance, undrawn_excess
from torchtmle.nuisances.initial import InitialFit
from torchtmle.results.findings import Findings
from torchtmle.results.provenance import describe_cohort, versions
from torchtmle.results.splits import combine_splits
from torchtmle.storage.describe import describe
from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.evaluation import Evaluation
from torchtmle.targeting.loop import Targeted, run_targeting
from torchtmle.targeting.problem import Problem
from torchtmle.targeting.variance import model_variance


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `TMLE` that concern the second stage."""

    algorithm: Targeting
    bound: float
    variance: str
    device: torch.device


def answer(initial: InitialFit, question: Question, settings: Settings) -> Findings:
    """Target every cross-fitting split, and combine them."""
    return combine_splits([_answer_split(split, question, settings) for split in initial.splits])


def _answer_split(initial: InitialFit, question: Question, settings: Settings) -> Findings:
    cohort, question = initial.cohort, question.given(initial.propensity.cpu().numpy())
    weights_in_loss = settings.algorithm.fluctuation == "weighted"
    problem = Problem(initial, question, settings.bound, settings.device, weights_in_loss)
    targeted = run_targeting(problem, settings.algorithm)
    corrections = Corrections(question, empirical=settings.variance == "empirical")
    estimates = _model_based(problem, targeted, corrections, settings.variance)
    targets = _target_table(problem, targeted)
    # Without the correction for few clusters, intervals are too narrow for longer.
    targets["few_clusters"] = targets["clusters"] < (30 if settings.variance == "empirical" else 10)
    for block in problem.blocks:
        block.release_hazards()
    tables = {**initial.diagnostics, **overlap_tables(initial, problem), "trace": targeted.rule.trace()}
    notes = [*cohort.notes, *question.notes, *initial.notes, *corrections.notes, *_notes(problem, targets)]
    if targets["strained"].any():
        tables["overlap_causes"] = overlap_causes(problem, targets)
        notes += causes_notes(tables["overlap_causes"])
    estimates["ipw"] = corrections.estimates(*aalen_johansen.inverse_weighted(problem))
    estimates["plugin"] = Estimates(targeted.initial.estimate, None, cohort.sampling)
    del problem, targeted
    follow_up = aalen_johansen.fine_follow_up(question, settings.device)
    estimates["unadjusted"] = corrections.estimates(*aalen_johansen.unadjusted(question, follow_up))
    config = {
        "data": describe_cohort(cohort),
        "doubts": [str(doubt) for doubt in (*cohort.doubts, *initial.doubts)],
        "nuisances": initial.config,
        "question": question.config,
        "targeting": describe(settings.algorithm),
        "bound": settings.bound,
        "variance": settings.variance,
        "cells": len(initial.grid),
        "versions": versions(),
    }
    targets["doubted"] = bool(config["doubts"])
    tables |= follow_up_tables(question, follow_up)
    return Findings(estimates=estimates, targets=targets, diagnostics=tables, notes=notes, config=config)


def _model_based(problem: Problem, targeted: Targeted, corrections: Corrections, variance: str) -> dict[str, Estimates]:
    """The TMLE, and AIPW from the hazards that it started at."""
    model = None
    if variance == "larger":
        model = ModelVariance(model_variance(problem).cpu().numpy(), targeted.information.correlation().cpu().numpy())

    def estimates(value: np.ndarray, at: Evaluation) -> Estimates:
        excess = (
            None if model is None else undrawn_excess(problem.question, at.influence, at.martingale_variance, model)
        )
        return corrections.estimates(value, at.influence, excess)

    before, after = targeted.initial, targeted.final
    return {"tmle": estimates(after.estimate, after), "aipw": estimates(before.estimate + before.score, before)}


def _target_table(problem: Problem, targeted: Targeted) -> pd.DataFrame:
    before, after, rule = targeted.initial, targeted.final, targeted.rule
    gap_to_aipw = np.abs(after.estimate - before.estimate - before.score)
    return target_support(problem).assign(
        score=after.score,
        threshold=rule.threshold,
        converged=rule.converged,
        absolute=rule.absolute,
        unstable=gap_to_aipw > np.maximum(problem.cohort.sampling.se(after.influence), rule.threshold),
    )


def _notes(problem: Problem, targets: pd.DataFrame) -> list[str]:
    notes = []
    if (worst := targets["share_bounded"].max()) > 0:
        notes.append(
            f"The chance of an arm and of staying uncensored was raised to the bound {problem.bound:.3g} for up to "
            f"{worst:.1%} of subjects; the least effective sample size is {targets['effective_size'].min():.0f}."
        )
    if problem.rescaled:
        notes.append(f"For {problem.rescaled} subjects the causes' chances at a tied time were scaled to add to 1.")
    if unsolved := int(np.sum(~targets["converged"])):
        notes.append(f"Targeting did not converge for {unsolved} of {len(targets)} targets; their rows are flagged.")
    return notes
