"""Static, dynamic and stochastic interventions on the treatment at baseline. Each gives pi*(a | L)."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import factorize, label_index
from torchtmle.errors import ConfigError, TorchTMLEWarning, suggests_keywords
from torchtmle.regimes.assignment import arm_probabilities, by_subject, evaluate


class Intervention(ABC):
    """The base class of all interventions."""

    @abstractmethod
    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        """Return the label, and the probability pi*(a | L) of each arm: [arm, subject]."""

    def cautions(self, cohort: Cohort) -> list[str]:
        """Return any notes that a result should have, if the intervention is estimated on this cohort."""
        return []

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments that define the intervention."""
        return dict(vars(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


class Static(Intervention):
    """A static intervention: everyone gets `arm`. In a list of interventions, an arm's label alone means the same.

    Parameters
    ----------
    arm
        The arm's label.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.Risk(1826, causes=1), [tt.Static(1)])
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
      intervention scale  estimate
    0            1  mean      0.29
    """

    @suggests_keywords
    def __init__(self, arm: Any) -> None:
        self.arm = arm

    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        arm = label_index(self.arm, cohort.arms, "arm")
        return str(cohort.arms[arm]), _indicators(np.full(len(cohort), arm), cohort)


class Dynamic(Intervention):
    """A dynamic intervention: each subject gets the arm that a rule on baseline covariates picks.

    Parameters
    ----------
    rule
        An expression such as "age > 50", or a function of the covariates' frame. It gives each subject's arm, or
        true and false.
    name
        Its label in the results; by default the expression.
    then, otherwise
        The arms for true and for false. With the arms 0 and 1 they may be left out.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.Risk(1826, causes=1), [0, tt.Dynamic("age > 50", name="the older")])
    >>> result.summary()["intervention"].unique().tolist()
    ['0', 'the older']
    """

    @suggests_keywords
    def __init__(
        self,
        rule: str | Callable[[pd.DataFrame], Any],
        name: str | None = None,
        then: Any = None,
        otherwise: Any = None,
    ) -> None:
        if (then is None) != (otherwise is None):
            raise ConfigError("Give both then and otherwise, or neither.")
        self.rule, self.name, self.then, self.otherwise = rule, name, then, otherwise

    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        name = str(self.name or (self.rule if isinstance(self.rule, str) else "dynamic"))
        values = evaluate(by_subject(self.rule, cohort), cohort.covariates, f"The rule of intervention {name!r}")
        if values.dtype == bool and not values.any():
            message = f"The rule of intervention {name!r} holds for nobody, so everyone gets the same arm."
            warnings.warn(message, TorchTMLEWarning, stacklevel=2)
        codes, labels = factorize(pd.Series(values))
        if self.then is not None:
            if not set(labels) <= {False, True}:
                raise ConfigError(f"With then and otherwise, the rule of {name!r} must give true or false.")
            labels = [self.then if label else self.otherwise for label in labels]
        elif values.dtype == bool and set(cohort.arms) != {0, 1}:
            raise ConfigError(f"The rule of {name!r} gives true or false. Name the arms with then= and otherwise=.")
        return name, _indicators(np.array([label_index(label, cohort.arms, "arm") for label in labels])[codes], cohort)


class Stochastic(Intervention):
    """A stochastic intervention: arms are drawn with probabilities that may depend on baseline covariates.

    Parameters
    ----------
    probability
        As in `KnownPropensity`. The probabilities are taken as fixed: if they were estimated from these data,
        the standard errors leave that out.
    name
        Its label in the results.

    References
    ----------
    Díaz and van der Laan (2012). Population intervention causal effects based on stochastic interventions. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.Risk(1826, causes=1), [0, tt.Stochastic(0.3, name="30% treated")])
    >>> result.summary()["intervention"].unique().tolist()
    ['0', '30% treated']
    """

    @suggests_keywords
    def __init__(
        self, probability: float | str | Mapping[Any, Any] | Callable[[pd.DataFrame], Any], name: str | None = None
    ) -> None:
        self.probability, self.name = probability, name

    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        simple = isinstance(self.probability, int | float | str)
        name = str(self.name or (f"p={self.probability}" if simple else "stochastic"))
        return name, arm_probabilities(self.probability, cohort, cohort.covariates, f"Intervention {name!r}")


class Evaluated(Intervention):
    """An intervention whose `probabilities` [arm, subject] have been computed already."""

    def __init__(self, name: str, probabilities: np.ndarray) -> None:
        self.name, self.probabilities = name, probabilities

    def assign(self, cohort: Cohort) -> tuple[str, np.ndarray]:
        return self.name, self.probabilities

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"name": self.name}


def _indicators(arm: np.ndarray, cohort: Cohort) -> np.ndarray:
    return (np.arange(len(cohort.arms))[:, None] == arm).astype(float)
