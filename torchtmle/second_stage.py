"""The second stage from end to end: target one question, then add the other estimators and the diagnostics."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from torchtmle.comparators import aalen_johansen
from torchtmle.diagnostics.follow_up import follow_up_tables
from torchtmle.diagnostics.overlap import overlap_tables
from torchtmle.diagnostics.support import target_support
from torchtmle.estimands.question import Question
from torchtmle.inference.estimates import Estimates
from torchtmle.nuisances.initial import InitialFit
from torchtmle.results.findings import Findings
from torchtmle.results.provenance import describe_cohort, versions
from torchtmle.storage.describe import describe
from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.loop import Targeted, run_targeting
from torchtmle.targeting.problem import Problem


def answer(
    initial: InitialFit, question: Question, algorithm: Targeting, device: torch.device, bound: float
) -> Findings:
    cohort, problem = initial.cohort, Problem(initial, question, bound, device)
    targeted = run_targeting(problem, algorithm)
    for block in problem.blocks:
        block.release_hazards()
    targets = _target_table(problem, targeted)
    tables = {**initial.diagnostics, **overlap_tables(initial, problem), "trace": targeted.rule.trace()}
    notes = [*cohort.notes, *question.notes, *initial.notes, *_notes(problem, targets)]
    before, after = targeted.initial, targeted.final
    estimates = {
        "tmle": Estimates(after.estimate, after.influence, cohort.sampling),
        "aipw": Estimates(before.estimate + before.score, before.influence, cohort.sampling),
        "ipw": aalen_johansen.inverse_weighted(problem),
        "plugin": Estimates(before.estimate, None, cohort.sampling),
    }
    del problem
    follow_up = aalen_johansen.fine_follow_up(question, device)
    estimates["unadjusted"] = aalen_johansen.unadjusted(question, follow_up)
    config = {
        "data": describe_cohort(cohort),
        "nuisances": initial.config,
        "question": question.config,
        "targeting": describe(algorithm),
        "bound": bound,
        "cells": len(initial.grid),
        "versions": versions(),
    }
    tables |= follow_up_tables(question, follow_up)
    return Findings(estimates=estimates, targets=targets, diagnostics=tables, notes=notes, config=config)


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
