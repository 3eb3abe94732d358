"""Using the fitted learners on subjects that they have not seen."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort, refuse_history
from torchtmle.errors import ConfigError, DataError
from torchtmle.hazards.curves import CellCurves, to_chances, within_one
from torchtmle.hazards.times import checked_times
from torchtmle.learners.features import Layout
from torchtmle.learners.sample import sample_of
from torchtmle.nuisances.initial import InitialFit, outcome_statuses
from torchtmle.nuisances.super_learner import ENSEMBLE, Candidate, mix
from torchtmle.nuisances.tasks import hazard_terms, predict_hazard


def predict_risks(initial: InitialFit, frame: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """[arm, subject, cause, time]"""
    refuse_history(initial.cohort, "Prediction for new subjects")
    grid, on_grid = initial.refined(checked_times(times), initial.propensity.device)
    covariates = initial.propensity.new_tensor(initial.cohort.encoding.matrix(frame))
    hazards = []
    for outcome in list(outcome_statuses(initial.cohort))[:-1]:
        parts = [c.weight * _average(initial, c, covariates) for c in _fitted(initial, outcome) if c.weight]
        hazards.append(on_grid(to_chances(torch.stack(parts).sum(0).double(), initial.grid)))
    curves = CellCurves(within_one(torch.stack(hazards, 2), grid), grid, initial.cohort.causes)
    return curves.risks(times).cpu().numpy()


def fresh_losses(initial: InitialFit, fresh: Cohort) -> pd.DataFrame:
    """Each hazard learner's loss on `fresh`, and its excess over the super learner's."""
    cohort = initial.cohort
    for one in (cohort, fresh):
        refuse_history(one, "Evaluation on fresh data")
    if (fresh.arms, fresh.causes) != (cohort.arms, cohort.causes):
        raise DataError(f"The fresh data must have the arms {cohort.arms} and the causes {cohort.causes}.")
    matrix = initial.propensity.new_tensor(cohort.encoding.matrix(fresh.covariates))
    everyone = sample_of(fresh, initial.grid, np.zeros(len(fresh), dtype=int), seed=0, device=matrix.device)
    rows = []
    for outcome, status in outcome_statuses(fresh).items():
        fitted = _fitted(initial, outcome)
        terms = [hazard_terms(_average(initial, c, matrix), everyone.for_status(status)) for c in fitted]
        ensemble = mix(terms, matrix.new_tensor([c.weight for c in fitted])).loss()
        losses = {c.name: own.loss() for c, own in zip(fitted, terms, strict=True)} | {ENSEMBLE: ensemble}
        for name, loss in losses.items():
            mean, se = fresh.sampling.mean_and_se(loss.cpu().numpy())
            excess, excess_se = fresh.sampling.mean_and_se((loss - ensemble).cpu().numpy())
            rows.append((outcome, name, mean, se, excess, excess_se))
    return pd.DataFrame(rows, columns=["outcome", "learner", "loss", "se", "excess", "excess_se"])


def _fitted(initial: InitialFit, outcome: str) -> list[Candidate]:
    if not initial.candidates:
        raise ConfigError("Loaded or supplied nuisances hold predictions, not models. Pickle them to keep models.")
    return [candidate for candidate in initial.candidates[outcome] if candidate.models]


def _average(initial: InitialFit, candidate: Candidate, covariates: Tensor) -> Tensor:
    """[arm, subject, cell]: the mean over the candidate's folds."""
    layout, cells = Layout.of(initial.cohort), len(initial.grid)
    return torch.stack([predict_hazard(model, layout, covariates, cells) for model in candidate.models]).mean(0)
