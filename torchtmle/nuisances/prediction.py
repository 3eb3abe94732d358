"""Using the fitted learners on subjects that they have not seen."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError, DataError
from torchtmle.hazards.curves import CellCurves, to_chances, within_one
from torchtmle.hazards.timeline import Timeline
from torchtmle.hazards.times import checked_times
from torchtmle.learners.features import Layout
from torchtmle.learners.sample import RiskSets
from torchtmle.nuisances.initial import InitialFit, Models
from torchtmle.nuisances.processes import hazard_processes
from torchtmle.nuisances.regression import regressors
from torchtmle.nuisances.super_learner import ENSEMBLE, Candidate, mix
from torchtmle.nuisances.tasks import hazard_terms, predict_hazard


def predict_risks(initial: InitialFit, frame: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """[arm, subject, cause, time], from the baseline covariates in `frame`."""
    models, causes, cells = _models(initial), initial.cohort.causes, len(initial.grid)
    layout, (grid, on_grid) = models.layout, initial.refined(checked_times(times), initial.propensity.device)
    covariates = initial.propensity.new_tensor(np.hstack([layout.encoding.matrix(frame), layout.latest.matrix(frame)]))
    increments = [
        torch.stack([one.weight * _average(one, layout, covariates, cells) for one in fitted if one.weight]).sum(0)
        for fitted in list(models.candidates.values())[: len(causes)]
    ]
    hazard = to_chances(torch.stack(increments, 2).double(), initial.grid)
    first = initial.timeline.first_cells(initial.grid)[1]
    values, hazard[..., first:] = regressors(covariates, hazard[..., :first]), 0
    for regression in models.regressions:
        hazard[..., first:] += regression.predict(values) / len(models.regressions)
    return CellCurves(within_one(on_grid(hazard), grid), grid, causes).risks(times).cpu().numpy()


def fresh_losses(initial: InitialFit, fresh: Cohort) -> pd.DataFrame:
    """Each hazard learner's loss on the rows of `fresh`, and its excess over the super learner's."""
    cohort, models, timeline = initial.cohort, _models(initial), initial.timeline
    if (fresh.arms, fresh.causes) != (cohort.arms, cohort.causes):
        raise DataError(f"The fresh data must have the arms {cohort.arms} and the causes {cohort.causes}.")
    risk_sets = RiskSets(
        cohort=replace(fresh, matrix=cohort.encoding.matrix(fresh.covariates)),
        timeline=Timeline.of(fresh, initial.grid.horizon if timeline.has_visits else 0.0, timeline.starts),
        grid=initial.grid,
        layout=models.layout,
        folds=np.zeros(len(fresh), dtype=int),
        rank=np.arange(len(fresh)),
        seed=0,
        device=initial.propensity.device,
    )
    rows = []
    for process in hazard_processes(risk_sets, models.libraries):
        sample, sampling = process.risk_set.sample, process.risk_set.sampling
        if not (fitted := [one for one in models.candidates.get(process.name, []) if one.models]):
            continue
        covariates, cells = sample.features[:, sample.layout.indicators :], len(sample.follow_up.grid)
        terms = [hazard_terms(_average(one, sample.layout, covariates, cells), sample) for one in fitted]
        ensemble = mix(terms, covariates.new_tensor([one.weight for one in fitted])).loss()
        losses = {one.name: own.loss() for one, own in zip(fitted, terms, strict=True)} | {ENSEMBLE: ensemble}
        for name, loss in losses.items():
            mean, se = sampling.mean_and_se(loss.cpu().numpy())
            rows.append((process.name, name, mean, se, *sampling.mean_and_se((loss - ensemble).cpu().numpy())))
    return pd.DataFrame(rows, columns=["outcome", "learner", "loss", "se", "excess", "excess_se"])


def _models(initial: InitialFit) -> Models:
    if initial.models is None:
        raise ConfigError("Loaded or supplied nuisances hold predictions, not models. Pickle them to keep models.")
    return initial.models


def _average(candidate: Candidate, layout: Layout, covariates: Tensor, cells: int) -> Tensor:
    """[arm, row, cell]: the mean over the candidate's folds."""
    return torch.stack([predict_hazard(model, layout, covariates, cells) for model in candidate.models]).mean(0)
