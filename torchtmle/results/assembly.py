"""Running the second stage and gathering everything that it found into a `Result`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy
import sklearn
import torch
import xgboost

from torchtmle._version import __version__
from torchtmle.estimands.question import Question
from torchtmle.inference.estimates import Estimates
from torchtmle.nuisances.nuisances import Nuisances
from torchtmle.results.diagnostics import follow_up_tables, overlap_tables
from torchtmle.results.result import Result
from torchtmle.results.support import target_support
from torchtmle.storage.describe import describe
from torchtmle.targeting import pooled
from torchtmle.targeting.algorithms import Targeting
from torchtmle.targeting.loop import run_targeting
from torchtmle.targeting.problem import Problem


def answer(
    nuisances: Nuisances, question: Question, algorithm: Targeting, device: torch.device, bound: float
) -> Result:
    """Target `question`, and compute the other estimators and the diagnostics beside it."""
    data, problem = nuisances.data, Problem(nuisances, question, bound, device)
    targeted = run_targeting(problem, algorithm)
    problem.release_hazards()
    initial, final = targeted.initial, targeted.final
    targets = target_support(problem).assign(
        score=final.score, threshold=targeted.threshold, converged=targeted.converged, absolute=targeted.absolute
    )
    gap = np.abs(final.estimate - initial.estimate - initial.score)
    targets["unstable"] = gap > np.maximum(data._sampling.se(final.influence), targeted.threshold)
    tables = {**nuisances.diagnostics, **overlap_tables(nuisances, problem), "trace": targeted.trace}
    notes = [*data.notes, *question.notes, *nuisances.notes, *_notes(problem, targets)]
    estimates = {
        "tmle": (final.estimate, final.influence),
        "aipw": (initial.estimate + initial.score, initial.influence),
        "ipw": pooled.inverse_weighted(problem),
        "plugin": (initial.estimate, None),
    }
    del problem
    follow_up = pooled.fine_follow_up(question, device)
    estimates["unadjusted"] = pooled.unadjusted(question, follow_up)
    config = {
        "data": _describe_data(nuisances),
        "nuisances": nuisances._config,
        "question": question.config,
        "targeting": describe(algorithm),
        "bound": bound,
        "cells": len(nuisances._grid),
        "versions": versions(),
    }
    return Result(
        {name: Estimates(*parts, data._sampling) for name, parts in estimates.items()},
        targets,
        tables | follow_up_tables(question, follow_up),
        notes,
        config,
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


def _describe_data(nuisances: Nuisances) -> dict[str, Any]:
    data = nuisances.data
    return {
        "subjects": len(data),
        "clusters": None if data._cluster is None else data._sampling.units,
        "columns": data._names,
        "covariates": list(data._covariates.columns),
        "arms": data.arms,
        "causes": data.causes,
        "reference": data.reference,
        "time_unit": data._time_unit,
        "fingerprint": data._fingerprint,
    }


def versions() -> dict[str, str]:
    """The versions of the packages that the numbers depend on."""
    packages = {package.__name__: str(package.__version__) for package in (torch, xgboost, np, pd, scipy, sklearn)}
    return {"torchtmle": __version__, **packages}
