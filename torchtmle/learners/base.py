"""The protocol of hazard learners, and the two guards against overfitting that learners share."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Self, TypeVar, dataclass_transform

from sklearn.base import BaseEstimator, clone
from torch import Tensor

from torchtmle.errors import TorchTMLEWarning, suggests_keywords
from torchtmle.survival.risk_sets import HazardSample

Learner = TypeVar("Learner", bound=type)


@dataclass_transform(eq_default=False, field_specifiers=(field,))
def with_hyperparameters(learner: Learner) -> Learner:
    """Give a `learner` the `__init__` that scikit-learn asks for, which only stores its annotated hyperparameters."""
    dataclass(learner, eq=False, repr=False)
    learner.__init__ = suggests_keywords(learner.__init__)  # type: ignore[misc]
    return learner


class HazardLearner(BaseEstimator, ABC):
    """A model for one hazard: a cause-specific one, or that of censoring. Subclass it with `fit` and `predict`.

    As in scikit-learn, `__init__` only stores its arguments and fitted attributes end in `_`. Whatever the learner
    reports with `warnings.warn` while it is fitted becomes a note on the result.

    `check_settings`, `bytes_per_subject`, `harmless_loss` and `fit_folds` have defaults, and may be overridden.

    With left truncation or time-varying covariates a row is at risk over a span of cells, not from the first. A
    learner that reads follow-up only through the sample's methods is right there, and says so by `takes_spans = True`.
    Others are refused on such data.

    Examples
    --------
    >>> import torchtmle as tt
    >>> class Pooled(tt.learners.HazardLearner):
    ...     def fit(self, sample):
    ...         self.increments_ = sample.pooled_hazard()
    ...         return self
    ...     def predict(self, features):
    ...         return self.increments_.expand(len(features), -1)
    >>> result = tt.TMLE(Pooled()).fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826))
    """

    takes_spans: ClassVar[bool] = False

    @abstractmethod
    def fit(self, sample: HazardSample) -> Self:
        """Fit the model.

        Parameters
        ----------
        sample
            The `HazardSample` of the training rows.

        Returns
        -------
        HazardLearner
            The learner itself.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> fitted = tt.learners.MarginalHazard().fit(sample)
        """

    @abstractmethod
    def predict(self, features: Tensor) -> Tensor:
        """Predict the hazard in each cell.

        Parameters
        ----------
        features
            [subject, feature], as in `HazardSample.features`.

        Returns
        -------
        torch.Tensor
            [subject, cell]: the increments of the cumulative hazard, which are at least 0.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> len(tt.learners.MarginalHazard().fit(sample).predict(sample.features[:5]))
        5
        """

    def check_settings(self) -> None:
        """Refuse invalid hyperparameters, before any learner of the library has been fitted.

        Examples
        --------
        >>> import torchtmle as tt
        >>> tt.learners.PoissonHAL(degree=0).check_settings()
        Traceback (most recent call last):
        torchtmle.errors.ConfigError: degree must be a whole number of at least 1; got 0.
        """

    def bytes_per_subject(self, sample: HazardSample) -> float:
        """Estimate the memory that a fit takes for each subject, for the check before any work starts.

        Parameters
        ----------
        sample
            The `HazardSample` that would be fitted.

        Returns
        -------
        float
            The number of bytes.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> tt.learners.PoissonHAL().bytes_per_subject(sample) > 0
        True
        """
        return 40.0 * sample.features.shape[1]

    def harmless_loss(self) -> float:
        """Say how much of the fitted learner's summed held-out loss is noise that does not bias the TMLE.

        With `ensemble="undersmoothed"`, the super learner forgives it that much.

        Returns
        -------
        float
            The part of the loss; by default 0.

        Examples
        --------
        >>> import torchtmle as tt
        >>> tt.learners.MarginalHazard().harmless_loss()
        0.0
        """
        return 0.0

    def fit_folds(self, sample: HazardSample) -> list[Self]:
        """Fit a copy of the learner without each fold.

        Override this to share work between the folds, or to stop them all where their held-out loss is least.

        Parameters
        ----------
        sample
            The `HazardSample` of all rows.

        Returns
        -------
        list
            One fitted copy for each fold in order, trained on the other folds.

        Examples
        --------
        >>> import torchtmle as tt
        >>> sample = tt.learners.HazardSample.from_data(tt.SurvivalData(tt.load_dataset("pbc")), 1, 1826)
        >>> len(tt.learners.MarginalHazard().fit_folds(sample))
        5
        """
        return [clone(self).fit(sample[sample.folds != fold]) for fold in sample.folds.unique()]


class Patience:
    """A watch on a validation loss, which is exhausted after so many `rounds` without an improvement."""

    def __init__(self, rounds: int) -> None:
        self.rounds = rounds
        self.best = float("inf")
        self.waited = 0

    def improves(self, loss: float, margin: float = 0.0) -> bool:
        """Record `loss`. A gain of no more than `margin` is an improvement, but does not restart the wait."""
        self.waited = 0 if loss < self.best - margin else self.waited + 1
        improved = loss < self.best
        self.best = min(self.best, loss)
        return improved

    @property
    def exhausted(self) -> bool:
        return self.waited >= self.rounds


def default_ridge(outcomes: int, coefficients: int, what: str) -> float:
    """Choose a ridge penalty: none, unless the outcomes are so few that the likelihood may have no maximum."""
    if outcomes >= 3 * coefficients:
        return 0.0
    # This prior gives the linear predictor of independent covariates a variance of 2.
    ridge = coefficients / 2
    warnings.warn(f"fewer than 3 {what} per coefficient, so ridge={ridge:g} was used", TorchTMLEWarning, stacklevel=3)
    return ridge


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The value of a learner's class attribute `traits`. The defaults describe any ordinary fitted model.

    Attributes
    ----------
    is_known
        Whether the learner is a function that the user gives as the truth. It is neither fitted nor recalibrated.
    is_marginal
        Whether the learner ignores the covariates.
    fits_ties_exactly
        Whether one fit of a hazard maximises the Bernoulli likelihood at tied times, and so needs no EM algorithm.
    takes_case_control_sample
        Whether a hazard is costly enough to be fitted to a case-control sample, when subjects have many rows.
    predicts_by_piece
        Whether a hazard has a method `predict_by_piece`, which returns log rates [row, piece] and their `Pieces`. A row
        that needs only a few cells is then spared the others.
    fits_folds_together
        Whether a propensity learner has a method `fit_folds`, which trains all folds at once.
    gives_tables
        Whether the learner has a method `diagnostic_tables`, whose tables go into the result's diagnostics.
    is_self_contained
        Whether a classifier has a method `check_settings`, and draws nothing from NumPy's global random state.
    """

    is_known: bool = False
    is_marginal: bool = False
    fits_ties_exactly: bool = False
    takes_case_control_sample: bool = False
    predicts_by_piece: bool = False
    fits_folds_together: bool = False
    gives_tables: bool = False
    is_self_contained: bool = False


def traits_of(learner: object, inherited: bool = True) -> Traits:
    """Return the learner's declared traits. A scikit-learn classifier declares none, and gets the defaults.

    With `inherited=False` only its own class's declaration counts. Ask so for a promise that a user's subclass may
    well break: a subclass of `MarginalHazard` may read covariates.
    """
    declared = getattr(learner, "traits", None) if inherited else vars(type(learner)).get("traits")
    return declared if isinstance(declared, Traits) else Traits()
