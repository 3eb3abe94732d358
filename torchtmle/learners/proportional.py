"""The proportional hazards model, fitted by its profile likelihood on the cells."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Self

import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.blocks import blocks
from torchtmle.errors import ConfigError, TorchTMLEWarning, check_count, check_number, suggests_keywords
from torchtmle.learners.base import HazardLearner, default_ridge
from torchtmle.learners.features import Scaler
from torchtmle.learners.pieces import Pieces
from torchtmle.learners.sample import HazardSample
from torchtmle.learners.terms import evaluate_terms

_MAX_STEPS = 60


class ProportionalHazard(HazardLearner):
    """A Cox-type model with a free baseline.

    Parameters
    ----------
    terms
        By default the arm and every covariate as main terms. Otherwise the whole model, as column names,
        expressions such as "age**2" or "log(bili)", and products such as "treatment:age".
    ridge
        The precision of a normal prior on each standardised coefficient. By default there is none, unless there
        are fewer than 3 events for each coefficient; the result then says so.
    time_knots
        The number of pieces of the baseline. By default every cell that has an event has its own.

    Attributes
    ----------
    coef_
        Log hazard ratios by term.
    """

    @suggests_keywords
    def __init__(
        self, terms: Sequence[str] | None = None, ridge: float | None = None, time_knots: int | None = None
    ) -> None:
        self.terms = terms
        self.ridge = ridge
        self.time_knots = time_knots

    def check_settings(self) -> None:
        if self.terms is not None and not (
            pd.api.types.is_list_like(self.terms) and all(isinstance(term, str) for term in self.terms)
        ):
            raise ConfigError(f"terms must be a list of strings; got {self.terms!r}.")
        if self.ridge is not None:
            check_number("ridge", self.ridge, closed=True)
        if self.time_knots is not None:
            check_count("time_knots", self.time_knots)

    def fit(self, sample: HazardSample) -> Self:
        self.check_settings()
        self._layout = sample.layout
        design, names = self._design(sample.features)
        self._scaler = Scaler.fit(design, sample.weights)
        profile = _Profile(sample, self._scaler(design), Pieces.with_events(sample, self.time_knots))
        ridge = default_ridge(int(sample.had_event.sum()), len(names), "events") if self.ridge is None else self.ridge
        # The sliver of ridge keeps a separated or collinear design finite, and scales with the weights.
        self._beta = profile.maximise(ridge + 1e-7 * float(profile.events.sum()) + 1e-300)
        self._baseline = profile.baseline((profile.design @ self._beta).exp() * sample.weights)[0]
        self.coef_ = pd.Series((self._beta / self._scaler.scale).cpu().numpy(), index=names)
        return self

    def predict(self, features: Tensor) -> Tensor:
        relative = (self._scaler(self._design(features)[0]) @ self._beta).clamp_max(200).exp()
        return relative[:, None] * self._baseline

    def _design(self, features: Tensor) -> tuple[Tensor, list[str]]:
        if self.terms is None:
            return features, list(self._layout.names)
        return evaluate_terms(self.terms, features, self._layout)


class _Profile:
    """The Poisson likelihood with the baseline profiled out. A Newton step costs subjects x terms^2."""

    def __init__(self, sample: HazardSample, design: Tensor, pieces: Pieces) -> None:
        self.sample, self.design, self.pieces = sample, design, pieces
        self.events = pieces.total(sample.cell_events)
        self.observed = (sample.weights * sample.had_event) @ design

    def baseline(self, relative: Tensor) -> tuple[Tensor, Tensor]:
        """The best increments [cell], and the exposure [piece], for weighted relative hazards [subject]."""
        exposed = self._exposed(relative).clamp_min(1e-300)
        return (self.events / exposed)[self.pieces.of_cell] * self.pieces.mass, exposed

    def _exposed(self, values: Tensor, rows: slice = slice(None)) -> Tensor:
        by_cell = self.sample.poisson[rows].sum_at_risk(values)
        return self.pieces.total(by_cell * self.pieces.mass.view(-1, *[1] * (values.ndim - 1)))

    def _loss(self, beta: Tensor, ridge: float) -> tuple[float, Tensor]:
        relative = (self.design @ beta).exp() * self.sample.weights
        log_exposed = self._exposed(relative).clamp_min(1e-300).log()
        return float(self.events @ log_exposed - self.observed @ beta + ridge / 2 * beta @ beta), relative

    def maximise(self, ridge: float) -> Tensor:
        beta = torch.zeros_like(self.observed)
        loss, relative = self._loss(beta, ridge)
        for _ in range(_MAX_STEPS):
            step, decrement = self._newton(beta, relative, ridge)
            # Newton's method squares the error, so this last step leaves next to none.
            if decrement <= 1e-7 * float(self.events.sum()):
                return beta - step
            for _ in range(40):
                trial, trial_relative = self._loss(beta - step, ridge)
                if trial <= loss:
                    beta, loss, relative = beta - step, trial, trial_relative
                    break
                step = step / 2
        warnings.warn(f"did not converge in {_MAX_STEPS} Newton steps", TorchTMLEWarning, stacklevel=3)
        return beta

    def _newton(self, beta: Tensor, relative: Tensor, ridge: float) -> tuple[Tensor, float]:
        increments, exposed = self.baseline(relative)
        expected = relative * self.sample.expected_events(increments)
        gradient = expected @ self.design - self.observed + ridge * beta
        means, hessian = beta.new_zeros(self.pieces.count, len(beta)), beta.new_zeros(len(beta), len(beta))
        for rows in blocks(len(expected), len(beta)):
            design = self.design[rows]
            means += self._exposed(design * relative[rows, None], rows) / exposed[:, None]
            hessian.addmm_(design.T * expected[rows], design)
        hessian -= (means.T * self.events) @ means
        hessian.diagonal().add_(ridge)
        step = torch.linalg.solve(hessian, gradient)
        return step, float(step @ gradient)
