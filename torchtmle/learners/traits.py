"""`Traits`: what a learner declares about itself, so that the first stage never has to test its class."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The value of a learner's class attribute `traits`. The defaults describe any ordinary fitted model.

    Attributes
    ----------
    is_known
        Whether the learner is a function that the user gives as the truth. It is neither fitted nor recalibrated.
    is_marginal
        Whether the learner ignores the covariates.
    """

    is_known: bool = False
    is_marginal: bool = False


def traits_of(learner: object) -> Traits:
    """Return the learner's declared traits. A scikit-learn classifier declares none, and gets the defaults."""
    declared = getattr(learner, "traits", None)
    return declared if isinstance(declared, Traits) else Traits()
