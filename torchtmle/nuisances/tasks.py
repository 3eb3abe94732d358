"""What the super learner learns: a hazard, a propensity score, a step of a sequential regression, or an effect.

Every task has the same methods. `usable` checks a library against the data, `fit` fits one learner (to each training
fold if `folded`, and else to all rows), `predict` gives its predictions, and `terms` the terms of their loss.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from torch import Tensor

from torchtmle.compute.numerics import blocks, exp_in_place, quotient
from torchtmle.data.cohort import Cohort
from torchtmle.errors import CaseControlWarning, TorchTMLEWarning
from torchtmle.learners import HazardSample, MarginalHazard, MeanPropensity
from torchtmle.learners.base import traits_of
from torchtmle.learners.classifiers import fit_predictor
from torchtmle.learners.history_regression import Outcomes
from torchtmle.learners.inputs import case_control_weights
from torchtmle.nuisances.library import Library
from torchtmle.survival.features import Layout
from torchtmle.survival.losses import LossTerms, SquaredErrors
from torchtmle.survival.risk_sets import waiting_time
from torchtmle.survival.spans import Spans

# exp(-30) is already no survival to speak of, and anything larger only overflows later.
LARGEST_INCREMENT = 30.0
# Case-control sampling keeps the costly learners quick when subjects have many rows.
_ROWS_PER_EVENT, _LEAST_ROWS = 6, 10_000
# Fits at atoms are repeated until the expected events move by less than this many of their standard deviations.
_SETTLED, _MOST_ROUNDS = 0.1, 12


def predict_by_arm(model: Any, layout: Layout, covariates: Tensor, cells: int) -> Tensor:
    """Predict the increments of the cumulative hazard [arm, subject, cell], with the subjects put in each arm."""
    features = torch.cat([layout.features(arm, covariates) for arm in range(len(layout.arms))])
    return _predict_hazard(model, features, cells).reshape(len(layout.arms), -1, cells)


def _predict_hazard(model: Any, features: Tensor, cells: int) -> Tensor:
    """Predict the increments of the cumulative hazard [subject, cell], and refuse invalid ones."""
    increments = torch.as_tensor(model.predict(features), device=features.device).detach()
    if increments.shape != (len(features), cells):
        raise ValueError(f"predict must return [subject, cell] = {[len(features), cells]}, not {[*increments.shape]}")
    if not bool(increments.min() >= -1e-12):
        raise ValueError("predict returned negative or NaN increments")
    return increments.clamp(0, LARGEST_INCREMENT)


def _predict_entries(model: Any, features: Tensor, spans: Spans, cells: int) -> Tensor:
    """Predict the increments [entry] on the `spans` alone, if the learner can, and else pick them from all cells."""
    if not traits_of(model, inherited=False).predicts_by_piece:
        return _predict_hazard(model, features.clone(), cells).take(spans.cell.add(spans.row, alpha=cells))
    log_rate, pieces = model.predict_by_piece(features)
    rate = exp_in_place(log_rate.double().clamp_max(200))
    increments = rate.take(pieces.of_cell.take(spans.cell).add_(spans.row, alpha=pieces.count))
    increments *= pieces.mass.take(spans.cell)
    if increments.isnan().any():
        raise ValueError("predict returned NaN increments")
    return increments.clamp_(0, LARGEST_INCREMENT)


def predict_propensity(model: Any, cohort: Cohort, frame: pd.DataFrame, matrix: np.ndarray) -> np.ndarray:
    """Predict the probability of each arm [arm, subject], and refuse invalid ones.

    A known propensity reads `frame`, the covariates as given, and a classifier the encoded `matrix`.
    """
    if traits_of(model).is_known:
        return model.probabilities(cohort, frame)
    probabilities = np.zeros((len(cohort.arms), len(matrix)))
    probabilities[np.asarray(model.classes_, dtype=int)] = model.predict_proba(matrix).T
    if not (probabilities.min() >= 0 and np.allclose(probabilities.sum(0), 1, atol=1e-4)):
        raise ValueError("predict_proba returned rows that are not probabilities")
    return probabilities / probabilities.sum(0)


def _needs_no_stand_in(library: Library) -> bool:
    """Tell whether every learner is known or marginal, and so can do without events and without covariates."""
    return all(traits.is_known or traits.is_marginal for traits in map(traits_of, library.values()))


def _parts(folds: Tensor, models: list[Any]) -> Iterator[tuple[Any, Tensor]]:
    """Pair each model with the rows that it predicts: its held-out fold, or all rows for a single model."""
    for fold, model in enumerate(models):
        yield model, torch.nonzero((folds == fold) | (len(models) == 1))[:, 0]


@dataclass(eq=False)
class HazardTask:
    """The task of learning one hazard, such as a cause-specific one.

    Its predictions are [arm, row, cell], or [arm, entry] if the rows have `spans`. With `has_history` subjects have
    many rows, and the probability of an event at an atom (a tied time) can be large. So a costly learner may get a
    case-control sample, and every learner is fitted by the Bernoulli likelihood at atoms.
    """

    name: str
    sample: HazardSample
    dtype: torch.dtype
    is_event: bool = False
    has_history: bool = False
    spans: Spans | None = None

    def usable(self, library: Library, folded: bool) -> tuple[Library, str | None]:
        """Return the library; or, if a training set has no event, Nelson-Aalen in its place and the reason."""
        sample = self.sample
        folds_with_events = len(sample.folds[sample.had_event].unique())
        if folds_with_events >= (2 if folded else 1) or _needs_no_stand_in(library):
            return library, None
        events = int(sample.had_event.sum())
        found = f"its {events} events all fall in one fold" if events else "it does not occur before the last time"
        return {"MarginalHazard": MarginalHazard()}, f"{found}, so MarginalHazard stands in for the learners"

    def fit(self, learner: Any, folded: bool) -> list[Any]:
        def fit_to(sample: HazardSample) -> list[Any]:
            return learner.fit_folds(sample) if folded else [clone(learner).fit(sample)]

        if not self.has_history:
            return fit_to(self.sample)
        for _ in range(_MOST_ROUNDS):
            models = fit_to(case_control_sample(learner, self.sample))
            if traits_of(learner).fits_ties_exactly or not self._moves_waiting(models):
                return models
        warnings.warn(
            f"the probabilities at tied times had not settled in {_MOST_ROUNDS} fits", TorchTMLEWarning, stacklevel=2
        )
        return models

    def _moves_waiting(self, models: list[Any]) -> bool:
        """Take the E step of the EM algorithm that turns any Poisson fit into the Bernoulli one at atoms.

        The sample gets the waiting times that the `models` expect, unless a new fit would hardly differ. Returns
        whether it got them.
        """
        sample = self.sample
        at_atoms = sample.had_event & sample.follow_up.at_atom
        hazard = torch.zeros_like(sample.weights)
        for model, rows in _parts(sample.folds, models):
            if len(rows := rows[at_atoms[rows]]):
                own = _predict_hazard(model, sample.features[rows], len(sample.follow_up.grid))
                hazard[rows] = own.gather(1, sample.follow_up.cell[rows, None])[:, 0].to(hazard)
        # To first order, how many events the new waiting times would move.
        change = (waiting_time(hazard) - sample.poisson.share).abs() * quotient(hazard.square(), hazard.expm1())
        if sample.weights @ change <= _SETTLED * (sample.weights @ sample.had_event.double()).sqrt():
            return False
        self.sample = replace(sample, own_hazard=hazard)
        return True

    def predict(self, models: list[Any]) -> Tensor:
        sample, layout, cells = self.sample, self.sample.layout, len(self.sample.follow_up.grid)
        if self.spans is not None:
            return self._predict_on_spans(models, self.spans)
        predicted = torch.empty((len(layout.arms), len(sample), cells), dtype=self.dtype, device=sample.weights.device)
        for model, rows in _parts(sample.folds, models):
            for block in blocks(len(rows), len(layout.arms) * cells, 2**19):
                covariates = sample.features[rows[block], layout.indicators :]
                predicted.index_copy_(1, rows[block], predict_by_arm(model, layout, covariates, cells).to(self.dtype))
        return predicted

    def _predict_on_spans(self, models: list[Any], spans: Spans) -> Tensor:
        sample, layout, cells = self.sample, self.sample.layout, len(self.sample.follow_up.grid)
        predicted = torch.empty((len(layout.arms), len(spans.row)), dtype=self.dtype, device=sample.weights.device)
        for model, own in _parts(sample.folds, models):
            for rows in (own[block] for block in blocks(len(own), cells, 2**21)):
                part, features = spans[rows], sample.features.index_select(0, rows)
                entries = part.each(spans.offset.take(rows) - part.first).add_(part.cell)
                for arm, under_arm in enumerate(predicted):
                    features[:, : layout.indicators] = layout.features(arm, features[:1, :0])
                    under_arm.index_copy_(0, entries, _predict_entries(model, features, part, cells).to(self.dtype))
        return predicted

    def terms(self, predicted: Tensor) -> LossTerms:
        if self.spans is None:
            return hazard_terms(predicted, self.sample)
        sample, (own, at_exit, exposure) = self.sample, self._own_entries
        survived = self.spans.sum(predicted.take(own) * exposure)
        return LossTerms(predicted.take(at_exit).double(), survived, sample.had_event, sample.follow_up.at_atom)

    @cached_property
    def _own_entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Under the own arm: the place of each entry and of each row's exit, and the exposure in each entry."""
        sample, spans, follow_up = self.sample, self.spans, self.sample.follow_up
        assert spans is not None
        shift = sample.layout.arm(sample.features) * len(spans.row)
        rows = torch.arange(len(sample), device=spans.row.device)
        own = spans.each(shift).add_(torch.arange(len(spans.row), device=shift.device))
        exposure = follow_up.without(sample.had_event & follow_up.at_atom).exposure_on(spans)
        return own, shift + spans.entry(rows, follow_up.cell), exposure

    def levels(self, predicted: Tensor) -> Tensor:
        """Return the height of each row's hazard [arm, row]: its sum, which on a span is relative to the mean."""
        if (spans := self.spans) is None:
            return predicted.sum(2)
        mean = quotient(torch.bincount(spans.cell, predicted.mean(0).double()), torch.bincount(spans.cell).double())
        return (spans.sum(predicted.double()) + 1e-12) / (spans.sum(mean.take(spans.cell)) + 1e-12)

    def scale(self, predicted: Tensor, factor: Tensor) -> None:
        """Multiply each row's `predicted` hazard by its `factor` [arm, row], in place."""
        factor = factor[..., None] if self.spans is None else self.spans.each(factor)
        predicted.mul_(factor.to(predicted)).clamp_max_(LARGEST_INCREMENT)

    def capped(self, predicted: Tensor) -> int:
        """Count the rows whose hazard was capped in some cell."""
        is_capped = predicted.amax(0) >= LARGEST_INCREMENT
        return int(is_capped.any(1).sum()) if self.spans is None else len(self.spans.row[is_capped].unique())

    def expected_events(self, predicted: Tensor) -> Tensor:
        """Return the number of events [row] that the `predicted` hazard expects over each row's own follow-up."""
        terms = self.terms(predicted)
        # At an atom the expected count is the probability, not the increment; the Poisson share makes up the rest.
        return terms.survived + terms.at_exit * self.sample.poisson.share * (terms.event & terms.at_atom)

    def harmless_loss(self, models: list[Any]) -> float:
        """Average the folds' harmless loss. Only an event's hazard has any: other noise goes into the weights."""
        return float(np.mean([model.harmless_loss() for model in models])) if self.is_event else 0.0


def case_control_sample(learner: Any, sample: HazardSample) -> HazardSample:
    """Keep every row with an event and a random share of the others, weighted up, if that saves enough time."""
    if not traits_of(learner).takes_case_control_sample:
        return sample
    drawn = case_control_weights(sample.had_event.cpu().numpy(), _ROWS_PER_EVENT, _LEAST_ROWS, sample.seed)
    if drawn is None:
        return sample
    message = f"fitted to the rows with an event and a weighted random {1 / drawn.max():.0%} of the others"
    warnings.warn(message, CaseControlWarning, stacklevel=2)
    part = sample[torch.as_tensor(np.flatnonzero(drawn), device=sample.weights.device)]
    return replace(part, weights=part.weights * part.weights.new_tensor(drawn[drawn > 0]))


def rows_fitted(learner: Any, sample: HazardSample) -> int:
    """Count the rows that `case_control_sample` keeps, at most."""
    most = 1.25 * max(_LEAST_ROWS, _ROWS_PER_EVENT * int(sample.had_event.sum())) + int(sample.had_event.sum())
    return min(len(sample), int(most)) if traits_of(learner).takes_case_control_sample else len(sample)


def hazard_terms(predicted: Tensor, sample: HazardSample) -> LossTerms:
    """Compute the loss terms of the increments `predicted` [arm, subject, cell] under each subject's own arm."""
    own = sample.layout.arm(sample.features) * len(sample) + torch.arange(len(sample), device=predicted.device)
    at_exit, survived = sample.weights.new_empty(2, len(sample))
    for rows in blocks(len(sample), predicted.shape[2]):
        part = LossTerms.of(predicted.flatten(0, 1).index_select(0, own[rows]), sample.follow_up[rows])
        at_exit[rows], survived[rows] = part.at_exit, part.survived
    return LossTerms(at_exit, survived, sample.had_event, sample.follow_up.at_atom)


@dataclass(eq=False)
class TreatmentTask:
    """The task of learning the propensity. Predictions are [arm, subject], for the `cohort`'s rows in `order`."""

    name: str
    sample: HazardSample
    cohort: Cohort
    order: np.ndarray

    def usable(self, library: Library, folded: bool) -> tuple[Library, str | None]:
        if self.cohort.covariate_names or _needs_no_stand_in(library):
            return library, None
        return {"MeanPropensity": MeanPropensity()}, "there are no covariates, so each arm's share is its propensity"

    def fit(self, learner: Any, folded: bool) -> list[Any]:
        if traits_of(learner).is_known:
            return [learner]
        sample = self.sample
        if traits_of(learner).fits_folds_together:
            covariates, arm = sample.features[:, sample.layout.indicators :], sample.layout.arm(sample.features)
            return learner.fit_folds(covariates, arm, sample.weights, sample.folds, sample.seed, folded)
        folds = sample.folds.cpu().numpy()
        training = [self.order[folds != fold] for fold in range(folds.max() + 1)] if folded else [self.order]
        return [self._fit_rows(learner, rows) for rows in training]

    def _fit_rows(self, learner: Any, rows: np.ndarray) -> Any:
        cohort = self.cohort
        weights = cohort.weight[rows] if np.ptp(cohort.weight) else None
        return fit_predictor(learner, cohort.matrix[rows], cohort.arm[rows], weights, self.sample.seed)

    def predict(self, models: list[Any]) -> Tensor:
        cohort, predicted = self.cohort, np.empty((len(self.cohort.arms), len(self.cohort)))
        for model, part in _parts(self.sample.folds, models):
            # A known propensity may hold one number for each row, in the user's order.
            rows = slice(None) if len(models) == 1 else self.order[part.cpu().numpy()]
            predicted[:, rows] = predict_propensity(model, cohort, cohort.covariates, cohort.matrix[rows])
        return self.sample.weights.new_tensor(predicted[:, self.order])

    def terms(self, predicted: Tensor) -> LossTerms:
        """Write the log loss as the counting-process loss of an event that is certain, with no time at risk."""
        own = predicted.gather(0, self.sample.layout.arm(self.sample.features)[None])[0]
        everyone = torch.ones_like(own, dtype=torch.bool)
        return LossTerms(own, torch.zeros_like(own), everyone, ~everyone)

    def harmless_loss(self, models: list[Any]) -> float:
        return 0.0


@dataclass(eq=False)
class RegressionTask:
    """The task of one step of the sequential regression: the outcomes after a window, given the history.

    Its predictions are factors [outcome, row] on the mean of each row's arm, and its loss is the squared error.
    """

    name: str
    sample: Outcomes

    def usable(self, library: Library, folded: bool) -> tuple[Library, str | None]:
        return library, None

    def fit(self, learner: Any, folded: bool) -> list[Any]:
        """Fit the learner. If all who remain are in one fold there is none to learn from, so all rows are used."""
        return [learner.fit_folds(self.sample, folded and len(self.sample.folds[self.sample.weights > 0].unique()) > 1)]

    def predict(self, models: list[Any]) -> Tensor:
        return models[0].held_out.clone()

    def terms(self, predicted: Tensor) -> SquaredErrors:
        return SquaredErrors(self.sample.errors(predicted))

    def harmless_loss(self, models: list[Any]) -> float:
        return 0.0


@dataclass(frozen=True, eq=False)
class ScoreSample:
    """Some subjects' doubly robust `scores`, their encoded modifiers `matrix`, and their `weights` and `folds`."""

    matrix: np.ndarray
    scores: np.ndarray
    weights: Tensor
    folds: Tensor
    seed: int

    @classmethod
    def of(
        cls, matrix: np.ndarray, scores: np.ndarray, weights: np.ndarray, folds: np.ndarray, seed: int
    ) -> ScoreSample:
        """Make the sample with weights of mean 1, and with its folds numbered from 0."""
        numbered = np.unique(folds, return_inverse=True)[1]
        return cls(matrix, scores, torch.from_numpy(weights / weights.mean()), torch.from_numpy(numbered), seed)


@dataclass(eq=False)
class ScoreTask:
    """The task of learning a conditional effect, by scikit-learn regressors. Its predictions are [subject]."""

    name: str
    sample: ScoreSample

    def usable(self, library: Library, folded: bool) -> tuple[Library, str | None]:
        return library, None

    def fit(self, learner: Any, folded: bool) -> list[Any]:
        sample, folds, weights = self.sample, self.sample.folds.numpy(), self.sample.weights.numpy()
        training = [folds != fold for fold in range(folds.max() + 1)] if folded else [folds >= 0]
        return [
            fit_predictor(
                learner,
                sample.matrix[rows],
                sample.scores[rows],
                weights[rows] if np.ptp(weights) else None,
                sample.seed,
            )
            for rows in training
        ]

    def predict(self, models: list[Any]) -> Tensor:
        predicted = np.empty(len(self.sample.scores))
        for model, rows in _parts(self.sample.folds, models):
            predicted[rows.numpy()] = np.ravel(model.predict(self.sample.matrix[rows.numpy()]))
        if not np.isfinite(predicted).all():
            raise ValueError("predict returned values that are not finite")
        return torch.from_numpy(predicted)

    def terms(self, predicted: Tensor) -> SquaredErrors:
        return SquaredErrors((torch.from_numpy(self.sample.scores) - predicted)[None])

    def harmless_loss(self, models: list[Any]) -> float:
        return 0.0
