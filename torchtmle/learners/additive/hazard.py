"""`AdditiveHazard`: a penalised additive model for the log hazard."""

from __future__ import annotations

from typing import Self

from torch import Tensor

from torchtmle.errors import check_count, check_flag, suggests_keywords
from torchtmle.learners.additive.model import Hurdles, fit_additive
from torchtmle.learners.base import HazardLearner
from torchtmle.learners.inputs import strongest_features
from torchtmle.learners.newton import ProfileLikelihood
from torchtmle.learners.traits import Traits
from torchtmle.survival.risk_sets import HazardSample, event_pieces


class AdditiveHazard(HazardLearner):
    """The log hazard as a baseline plus a penalised curve in each covariate, and products of two features.

    Each term's smoothness is tuned by marginal likelihood, so a term that does not matter costs little, and a few
    hundred rows are enough to learn one that does. The hazards are proportional; this is not Aalen's additive model.

    Parameters
    ----------
    products
        Whether products of two features, the arm among them, may enter.
    undersmooth
        Smooth less than is best for prediction: what smoothing takes from a confounder's effect biases the TMLE, while
        noise in the hazards averages out. With `ensemble="undersmoothed"` it then takes more weight, too.
    time_knots
        The number of pieces of the baseline.
    max_covariates
        Above this many covariates, only those most associated with the hazard are used; the result says so.

    Attributes
    ----------
    terms_
        The effective degrees of freedom of each term.
    """

    traits = Traits(takes_case_control_sample=True)
    takes_spans = True

    @suggests_keywords
    def __init__(
        self, products: bool = True, undersmooth: bool = True, time_knots: int = 10, max_covariates: int | None = 50
    ) -> None:
        self.products = products
        self.undersmooth = undersmooth
        self.time_knots = time_knots
        self.max_covariates = max_covariates

    def check_settings(self) -> None:
        check_flag("products", self.products)
        check_flag("undersmooth", self.undersmooth)
        check_count("time_knots", self.time_knots)
        if self.max_covariates is not None:
            check_count("max_covariates", self.max_covariates)

    def bytes_per_subject(self, sample: HazardSample) -> float:
        return 8.0 * (25 * min(sample.features.shape[1], self.max_covariates or sample.features.shape[1]) + 60)

    def fit(self, sample: HazardSample) -> Self:
        self.check_settings()
        self._columns = strongest_features(sample, self.max_covariates)
        features, pieces = sample.features[:, self._columns], event_pieces(sample, self.time_knots)
        hurdles = Hurdles.of(features.shape[1], self.products, self.undersmooth)
        self._model = fit_additive(
            features, sample.weights, lambda design: ProfileLikelihood(sample, design, pieces), hurdles
        )
        offset = ProfileLikelihood(sample, self._model(features)[:, None], pieces)
        self._baseline = offset.baseline(features.new_ones(1))
        self.terms_ = self._model.table([sample.names[column] for column in self._columns])
        return self

    def harmless_loss(self) -> float:
        # Terms that were picked by the data cost about twice their degrees of freedom.
        return 2 * float(self.terms_.sum()) if self.undersmooth else 0.0

    def predict(self, features: Tensor) -> Tensor:
        return self._model(features[:, self._columns]).clamp_max(200).exp()[:, None] * self._baseline
