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
    fits_ties_exactly
        Whether one fit of a hazard maximises the Bernoulli likelihood at tied times, and so needs no EM algorithm.
    takes_case_control_sample
        Whether a hazard is costly enough to be fitted to a case-control sample, when subjects have many rows.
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
