"""A bootstrap of the targeting step, with the nuisances held fixed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from torchtmle.data.folds import canonical_order
from torchtmle.errors import ConfigError
from torchtmle.estimands.question import Question
from torchtmle.inference.estimates import Estimates, randomised_units
from torchtmle.inference.reported import plug_in_values
from torchtmle.inference.table import LABELS, Tabulator
from torchtmle.nuisances.initial import InitialFit
from torchtmle.second_stage import SecondStageSettings, initial_evaluation, set_up
from torchtmle.targeting.loop import target


def resample(initial: InitialFit, generator: np.random.Generator) -> np.ndarray:
    """Draw the rows of one replicate: whole clusters, and within stratum and arm if randomisation was stratified."""
    cohort, order = initial.cohort, canonical_order(initial.cohort)
    unit = order if cohort.cluster is None else cohort.cluster[order]
    units, design = pd.unique(unit), randomised_units(initial.subjects)
    cells = np.zeros(len(units)) if design is None else design.groupby(["stratum", "arm"]).ngroup().to_numpy()[units]
    drawn = np.concatenate([generator.choice(own, len(own)) for own in (units[cells == x] for x in np.unique(cells))])
    return np.repeat(order, np.bincount(drawn, minlength=len(units))[unit])


def targeted_values(
    initial: InitialFit, question: Question, settings: SecondStageSettings, rows: np.ndarray
) -> np.ndarray:
    """Compute the TMLE of each target on the subjects `rows`. It is NaN if that fails or does not converge."""
    failed, values = np.full(len(question), np.nan), []
    for split in initial.splits:
        try:
            drawn = question.take(rows)
            problem = set_up(split.take(rows, drawn.cohort), drawn, replace(settings, bound=settings.bound[rows]))
        except ConfigError:
            return failed
        targeted = target(problem.windows, settings.algorithm, initial_evaluation(problem))
        if not targeted.rule.converged.all():
            return failed
        values.append(plug_in_values(drawn, targeted.final.estimate, targeted.final.functionals.linearisation))
    return np.mean(values, axis=0)


def bootstrap_table(tabulator: Tabulator, draws: np.ndarray) -> pd.DataFrame:
    """Set the summary beside the spread and the percentiles of its rows over `draws` [replicate, target]."""
    sampling, tail = tabulator.estimates.sampling, (1 - tabulator.level) / 2
    values = pd.DataFrame(
        [replace(tabulator, estimates=Estimates(x, None, sampling)).rows().pairs.value for x in draws]
    )
    table = tabulator.table()
    return table[[*LABELS, "subgroup", "estimate", "se", "lower", "upper"]].assign(
        bootstrap_se=values.std(),
        bootstrap_lower=values.quantile(tail),
        bootstrap_upper=values.quantile(1 - tail),
        replicates=len(draws),
        failed=values.isna().sum(),
        flag=table["flag"],
    )
