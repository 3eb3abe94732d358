"""The classical hazard models: Nelson-Aalen in each arm, and proportional hazards with terms of the user's choice."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from itertools import combinations, product
from typing import Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from torch import Tensor

from torchtmle.compute.numerics import quotient
from torchtmle.errors import ConfigError, TorchTMLEWarning, check_count, check_number, suggests_keywords
from torchtmle.learners.base import HazardLearner, Traits, default_ridge
from torchtmle.learners.inputs import Scaler
from torchtmle.learners.newton import ProfileLikelihood, maximise
from torchtmle.regimes.assignment import evaluate
from torchtmle.survival.curves import to_increments
from torchtmle.survival.features import Layout
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.risk_sets import HazardSample, event_pieces

_LARGEST_LOG_RATIO, _RIDGE = 100.0, 2.0


class MarginalHazard(HazardLearner):
    """The Nelson-Aalen estimator in each arm, on the cells.

    Attributes
    ----------
    increments_
        [arm, cell] increments of the cumulative hazard.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE(censoring_learner=tt.learners.MarginalHazard()).fit(data, tt.Risk(1826))
    """

    traits = Traits(is_marginal=True, fits_ties_exactly=True)
    takes_spans = True

    def fit(self, sample: HazardSample) -> Self:
        self._layout = sample.layout
        arms = torch.arange(len(self._layout.arms), device=sample.weights.device)
        in_arm = (self._layout.arm(sample.features)[:, None] == arms) * sample.weights[:, None]
        events = sample.follow_up.sum_at_exit(in_arm * sample.had_event[:, None])
        ratio = quotient(events, sample.follow_up.sum_at_risk(in_arm)).T
        self.increments_ = ratio if sample.follow_up.recurs else to_increments(ratio, sample.follow_up.grid)
        return self

    def predict(self, features: Tensor) -> Tensor:
        return self.increments_[self._layout.arm(features)]


class ProportionalHazard(HazardLearner):
    """A Cox-type proportional hazards model with a free baseline, fitted by its profile likelihood on the cells.

    Parameters
    ----------
    terms
        By default the arm and every covariate as main terms. Otherwise the whole model, as column names,
        expressions such as "age**2" or "log(bili)", and products such as "treatment:age".
    ridge
        The precision of a normal prior on each standardised coefficient. By default there is none, unless there
        are fewer than 3 events for each coefficient, or the coefficients grow without bound; the result then says so.
    time_knots
        The number of pieces of the baseline. By default every cell that has an event has its own.

    Attributes
    ----------
    coef_
        Log hazard ratios by term.

    References
    ----------
    Cox (1972). Regression models and life-tables. Journal of the Royal Statistical Society, Series B.

    Examples
    --------
    >>> import torchtmle as tt
    >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
    >>> tt.learners.ProportionalHazard(terms=["age", "log_bili"]).fit(sample).coef_.round(2).to_dict()
    {'age': 0.04, 'log_bili': 1.14}
    """

    traits = Traits(predicts_by_piece=True)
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
        """Fit the folds in turn, each from the coefficients of the one before."""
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
        # One copy, with each term's values side by side, is standardised in place.
        design = design.new_empty(design.shape[::-1]).T.copy_(design)
        self._scaler = Scaler.fit(design, sample.weights)
        design.sub_(self._scaler.mean).div_(self._scaler.scale)
        profile = ProfileLikelihood(sample, design, event_pieces(sample, self.time_knots))
        ridge = default_ridge(int(sample.had_event.sum()), len(names), "events") if self.ridge is None else self.ridge
        # The sliver of ridge keeps a separated or collinear design finite, and scales with the weights.
        precision = design.new_full((len(names),), ridge + 1e-7 * profile.size + 1e-300)
        guess = self._guess if self._guess is not None and len(self._guess) == len(names) else None
        self._beta = maximise(profile, precision, guess)
        if ridge < _RIDGE and not (design @ self._beta).max() < _LARGEST_LOG_RATIO:
            # The events are separated from the other rows, and rounding would swallow the hazards of some.
            warnings.warn(
                f"the likelihood has no maximum, so ridge={_RIDGE:g} was used", TorchTMLEWarning, stacklevel=2
            )
            self._beta = maximise(profile, precision - ridge + _RIDGE)
        self._baseline = profile.baseline(self._beta)
        self.coef_ = pd.Series((self._beta / self._scaler.scale).cpu().numpy(), index=names)
        return self

    def predict(self, features: Tensor) -> Tensor:
        return self.relative(features)[:, None] * self._baseline

    def predict_by_piece(self, features: Tensor) -> tuple[Tensor, Pieces]:
        return (self._scaler(self._design(features)[0]) @ self._beta)[:, None], Pieces.whole(self._baseline)

    def relative(self, features: Tensor) -> Tensor:
        """Return each subject's hazard ratio against the baseline hazard."""
        return (self._scaler(self._design(features)[0]) @ self._beta).clamp_max(200).exp()

    def _design(self, features: Tensor) -> tuple[Tensor, list[str]]:
        if self.terms is None:
            return features, list(self._layout.names)
        return evaluate_terms(self.terms, features, self._layout)


def evaluate_terms(terms: Sequence[str], features: Tensor, layout: Layout) -> tuple[Tensor, list[str]]:
    """Build the design [subject, column] and its names. A term is columns or expressions, joined by ':'."""
    frame = layout.frame(features)
    columns: dict[str, np.ndarray] = {}
    for term in terms:
        parts = [term] if term in layout.names + layout.sources else term.split(":")
        for factors in product(*(_factor(part.strip(), frame, layout).items() for part in parts)):
            columns[":".join(name for name, _ in factors)] = np.prod([values for _, values in factors], axis=0)
    design = np.column_stack([*columns.values(), np.empty((len(frame), 0))])
    return features.new_tensor(design), list(columns)


def warn_of_formulas(terms: Sequence[str], layout: Layout) -> None:
    """Warn of a term that looks like R's formula: there + and * add terms, and here they are arithmetic."""
    columns = layout.names + layout.sources
    for term in terms:
        parts = [part.strip() for part in re.split(r"\+|(?<!\*)\*(?!\*)", term)]
        if term in columns or len(set(parts)) < 2 or not all(_is_term(part, columns) for part in parts):
            continue
        meant = []
        for summand in term.split("+"):
            factors = [part.strip() for part in re.split(r"(?<!\*)\*(?!\*)", summand)]
            meant += [":".join(some) for size in range(len(factors)) for some in combinations(factors, size + 1)]
        message = f"the term {term!r} is one column, by arithmetic; for R's formula of that name, write terms={meant}"
        warnings.warn(message, TorchTMLEWarning, stacklevel=3)


def _is_term(text: str, columns: tuple[str, ...]) -> bool:
    """Whether `text` stands by itself and has a column in it, as `log(x)` does, and neither `log(x` nor `2`."""
    return text.count("(") == text.count(")") and any(name in text for name in columns)


def _factor(text: str, frame: pd.DataFrame, layout: Layout) -> dict[str, np.ndarray]:
    own = [name for name, source in zip(layout.names, layout.sources, strict=True) if text in (name, source)]
    if own:
        return {name: frame[name].to_numpy() for name in own}
    if "^" in text:
        raise ConfigError(f"In the term {text!r}, write a power with ** instead of ^.")
    values = evaluate(text, frame, f"The term {text!r}").astype(float)
    if not np.isfinite(values).all():
        raise ConfigError(f"The term {text!r} must give one finite number for each subject.")
    return {text: values}
