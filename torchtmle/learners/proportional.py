"""The proportional hazards model, fitted by its profile likelihood on the cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import pandas as pd
from sklearn.base import clone
from torch import Tensor

from torchtmle.errors import ConfigError, check_count, check_number, suggests_keywords
from torchtmle.learners.base import HazardLearner, default_ridge
from torchtmle.learners.newton import ProfileLikelihood, maximise
from torchtmle.learners.scaling import Scaler
from torchtmle.learners.terms import evaluate_terms, warn_of_formulas
from torchtmle.survival.risk_sets import HazardSample, event_pieces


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

    takes_spans = True
    _guess: Tensor | None = None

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

    def fit_folds(self, sample: HazardSample) -> list[Self]:
        """Each fit starts from the one before it."""
        models: list[Self] = []
        for fold in sample.folds.unique():
            model = clone(self)
            model._guess = models[-1]._beta if models else None  # noqa: SLF001 (a copy of itself)
            models.append(model.fit(sample[sample.folds != fold]))
        return models

    def fit(self, sample: HazardSample) -> Self:
        self.check_settings()
        self._layout = sample.layout
        design, names = self._design(sample.features)
        warn_of_formulas(self.terms or [], sample.layout)
        self._scaler = Scaler.fit(design, sample.weights)
        profile = ProfileLikelihood(sample, self._scaler(design), event_pieces(sample, self.time_knots))
        ridge = default_ridge(int(sample.had_event.sum()), len(names), "events") if self.ridge is None else self.ridge
        # The sliver of ridge keeps a separated or collinear design finite, and scales with the weights.
        precision = design.new_full((len(names),), ridge + 1e-7 * profile.size + 1e-300)
        guess = self._guess if self._guess is not None and len(self._guess) == len(names) else None
        self._beta = maximise(profile, precision, guess)
        self._baseline = profile.baseline(self._beta)
        self.coef_ = pd.Series((self._beta / self._scaler.scale).cpu().numpy(), index=names)
        return self

    def predict(self, features: Tensor) -> Tensor:
        return self.relative(features)[:, None] * self._baseline

    def relative(self, features: Tensor) -> Tensor:
        """[subject]: the hazard over the baseline's."""
        return (self._scaler(self._design(features)[0]) @ self._beta).clamp_max(200).exp()

    def _design(self, features: Tensor) -> tuple[Tensor, list[str]]:
        if self.terms is None:
            return features, list(self._layout.names)
        return evaluate_terms(self.terms, features, self._layout)
