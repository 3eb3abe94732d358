"""Estimands that are means over subjects of psi(a, L), a differentiable function of one subject's curves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchtmle.compute.numerics import reverse_cumsum
from torchtmle.data.labels import Label, label_index
from torchtmle.errors import ConfigError, check_count, suggests_keywords
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.linear import LinearForm
from torchtmle.survival.times import Days, are_durations, checked_times, evenly_spaced


class Estimand:
    """The base class of estimands, which holds the target times."""

    name: str

    @suggests_keywords
    def __init__(self, times: Any = None, *, points: int | None = None) -> None:
        self.times = None if times is None else checked_times(times).tolist()
        if self.times is not None and are_durations(times):
            self.times = Days(self.times)
        self.points = points
        if points is not None:
            check_count("points", points)

    def target_times(self, default: Callable[[], np.ndarray], origin: float) -> np.ndarray:
        times = default() if self.times is None else np.array(self.times)
        if self.points is None:
            return times
        even = evenly_spaced(origin, times[-1], self.points)
        # A named time takes the place of a point that all but coincides with it.
        return np.union1d(times, even[np.abs(even[:, None] - times).min(1) > 0.1 * (even[0] - origin)])

    def cause_positions(self, causes: Sequence[Label]) -> list[int] | None:
        """The positions of the causes reported, or None if the estimand concerns no single cause."""
        return None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments that define the estimand."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.get_params().items() if value is not None)
        return f"{type(self).__name__}({shown})"


class SubjectMean(Estimand, ABC):
    """An estimand that is the mean of a function psi of each subject's curves."""

    _in_time_units: ClassVar[bool] = False
    # The scale of its intervals.
    interval: ClassVar[str] = "logit"

    def limit(self, time: float) -> float:
        """The largest possible value; NaN if it is unknown."""
        return time if self._in_time_units else 1.0

    @abstractmethod
    def values(self, curves: CellCurves, times: np.ndarray) -> Tensor:
        """Evaluate psi for each subject: [subject, quantity], with the quantities ordered by cause and then time."""

    def linear_form(self, curves: CellCurves, times: np.ndarray) -> LinearForm | None:
        """Express `values` as a linear function of any curves on the cells of `curves`; None if it is not linear."""
        return None


def as_causes(given: Any) -> list[Any] | None:
    """List the one or several causes that a user gave. None stays None."""
    return None if given is None else list(given) if pd.api.types.is_list_like(given) else [given]


class ByCause(Estimand):
    """An estimand with a value for each cause."""

    @suggests_keywords
    def __init__(self, times: Any = None, *, causes: Any = None, points: int | None = None) -> None:
        super().__init__(times, points=points)
        self.causes = as_causes(causes)
        if self.causes == []:
            raise ConfigError("causes is empty. Leave it out to get every cause.")

    def cause_positions(self, causes: Sequence[Label]) -> list[int]:
        return sorted({label_index(cause, causes, "cause") for cause in self.causes or causes})

    def _chosen(self, values: Tensor, curves: CellCurves) -> Tensor:
        return (values if self.causes is None else values[:, self.cause_positions(curves.causes)]).flatten(1)


class Risk(ByCause, SubjectMean):
    """The cumulative incidence (absolute risk): the probability of an event of each cause by each time, inclusive.

    Other causes are competing risks, not censoring, so each cause's risk depends on all the cause-specific hazards.
    With a single cause it is one minus survival. Left truncation (`entry=`) and a landmark are set in the data.

    Parameters
    ----------
    times
        By default the quartiles of the observed event times.
    causes
        The causes to report; by default all.
    points
        Adds this many equally spaced times up to the last, for a whole curve.

    References
    ----------
    Rytgaard, Eriksson and van der Laan (2023). Estimation of time-specific intervention effects on continuously
    distributed time-to-event outcomes by targeted maximum likelihood estimation. Biometrics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.Risk(1826, causes=1))
    >>> result.summary()[["intervention", "scale", "estimate"]].round(2)
      intervention       scale  estimate
    0            0        mean      0.30
    1            1        mean      0.29
    2            1  difference     -0.01
    3            1       ratio      0.96
    """

    name = "risk"

    def values(self, curves: CellCurves, times: np.ndarray) -> Tensor:
        return self._chosen(curves.risks(times), curves)

    def linear_form(self, curves: CellCurves, times: np.ndarray) -> LinearForm:
        passed = curves.passed(times).T
        is_cause = passed.new_tensor(np.eye(len(curves.causes))[self.cause_positions(curves.causes)])
        return LinearForm.of_incidence_increments((is_cause[:, None, :, None] * passed[:, None]).flatten(0, 1))


class TimeLost(ByCause, SubjectMean):
    """The restricted mean time lost to each cause: the area under its cumulative incidence.

    Parameters
    ----------
    times, causes, points
        As in `Risk`.

    References
    ----------
    Andersen (2013). Decomposition of number of life years lost according to causes of death. Statistics in Medicine.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc").eval("time = time / 365.25"))
    >>> result = tt.TMLE().fit(data, tt.TimeLost(5, causes=1))
    >>> result.summary()[["intervention", "scale", "estimate"]].round(1)
      intervention       scale  estimate
    0            0        mean       0.8
    1            1        mean       0.7
    2            1  difference      -0.2
    3            1       ratio       0.8
    """

    name = "time_lost"
    _in_time_units = True

    def values(self, curves: CellCurves, times: np.ndarray) -> Tensor:
        return self._chosen(curves.times_lost(times), curves)


class Survival(SubjectMean):
    """Survival: the probability of no event that ends follow-up, of any cause, up to and including each time.

    Parameters
    ----------
    times, points
        As in `Risk`.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.Survival(1826))
    >>> result.summary().query("scale == 'mean'")["estimate"].round(2).tolist()
    [0.66, 0.66]
    """

    name = "survival"

    def values(self, curves: CellCurves, times: np.ndarray) -> Tensor:
        return curves.survival(times)

    def linear_form(self, curves: CellCurves, times: np.ndarray) -> LinearForm:
        return LinearForm.of_incidence_increments(_all_cause(-curves.passed(times).T, curves), constant=1.0)


class RMST(SubjectMean):
    """The restricted mean survival time: the mean time without an event that ends follow-up, up to each time.

    Parameters
    ----------
    times, points
        As in `Risk`.

    References
    ----------
    Royston and Parmar (2013). Restricted mean survival time: an alternative to the hazard ratio for the design and
    analysis of randomized trials with a time-to-event outcome. BMC Medical Research Methodology.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc").eval("time = time / 365.25"))
    >>> result = tt.TMLE().fit(data, tt.RMST(5))
    >>> result.summary()[["intervention", "scale", "estimate"]].round(1)
      intervention       scale  estimate
    0            0        mean       4.1
    1            1        mean       4.2
    2            1  difference       0.1
    3            1       ratio       1.0
    """

    name = "rmst"
    _in_time_units = True

    def values(self, curves: CellCurves, times: np.ndarray) -> Tensor:
        return curves.rmst(times)

    def linear_form(self, curves: CellCurves, times: np.ndarray) -> LinearForm:
        # An event costs all the later gaps between cells. The time within cells is the exposure.
        grid, gaps = curves.grid, reverse_cumsum(curves.gaps(times).T)
        constant = gaps[:, 0] + gaps.new_tensor(np.minimum(times, grid.start[0]))
        between = LinearForm.of_incidence_increments(_all_cause(-gaps, curves), constant)
        return replace(between, on_exposure=curves.passed(times).T * gaps.new_tensor(grid.width))


def _all_cause(coefficients: Tensor, curves: CellCurves) -> Tensor:
    """Repeat `coefficients` [quantity, cell] for every terminal cause: [quantity, cause, cell]."""
    by_cause = coefficients[:, None].repeat(1, len(curves.causes), 1)
    curves.grid.recurring(by_cause).zero_()
    return by_cause


class Custom(SubjectMean):
    """The mean over subjects of your own function of each subject's curves.

    Parameters
    ----------
    function
        `function(curves, times)` takes `Curves` and an array of times, and returns a tensor [subject, time]. It
        must be written in PyTorch and treat every subject on its own.
    times, points
        As in `Risk`.
    name
        Its name in the results.
    other_times
        Any further times at which the function reads the curves.

    Examples
    --------
    >>> import torchtmle as tt
    >>> def net_of_transplants(curves, times):
    ...     return curves.risk(times, cause=1) + 0.5 * curves.risk(times, cause=2)
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE().fit(data, tt.Custom(net_of_transplants, 1826, "weighted risk"))
    >>> result.summary().query("scale == 'mean'")["estimate"].round(2).tolist()
    [0.32, 0.31]
    """

    @suggests_keywords
    def __init__(
        self,
        function: Callable[[Curves, np.ndarray], Tensor],
        times: Any = None,
        name: str = "custom",
        *,
        other_times: Any = None,
        points: int | None = None,
    ) -> None:
        super().__init__(times, points=points)
        check_user_function(function, name, "function(curves, times)")
        self.function, self.name = function, str(name)
        self.other_times = None if other_times is None else checked_times(other_times).tolist()

    def limit(self, time: float) -> float:
        return np.nan

    def values(self, curves: CellCurves, times: np.ndarray) -> Tensor:
        values, shape = self.function(Curves(curves), times), (len(curves.hazard), len(times))
        if isinstance(values, Tensor) and values.ndim == 1:
            values = values[:, None]
        if not isinstance(values, Tensor) or values.shape != shape:
            got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ConfigError(f"Estimand {self.name!r} must return a tensor [subject, time] = {shape}; got {got}.")
        if curves.hazard.requires_grad and not values.requires_grad:
            raise ConfigError(f"Estimand {self.name!r} is not differentiable. Keep its arithmetic in PyTorch.")
        if not torch.isfinite(values).all():
            raise ConfigError(f"Estimand {self.name!r} is not finite for some subjects. Guard its divisions and logs.")
        return values.double()

    def check_separable(self, curves: CellCurves, times: np.ndarray) -> None:
        """Refuse a function that mixes subjects, as a mean over them does: its influence function would be wrong."""
        alone = CellCurves(curves.hazard[:1], curves.grid, curves.causes)
        if not torch.allclose(self.values(alone, times), self.values(curves, times)[:1], rtol=1e-6, atol=1e-12):
            raise ConfigError(
                f"Estimand {self.name!r} must treat every subject on its own. For a function of means, use "
                "Population, Result.contrast or Result.derive."
            )


def check_user_function(function: Any, name: str, call: str) -> None:
    if not callable(function):
        raise ConfigError(f"function must be callable as {call}; got {function!r}.")
    if name in ("risk", "survival", "rmst", "time_lost", ""):
        raise ConfigError(f"name cannot be {name!r}; choose one that no built-in estimand has.")


class Curves:
    """Subjects' survival and cumulative incidence curves, differentiable in their cause-specific hazards.

    Every method takes a sequence of times and returns a float64 tensor [subject, time]; a single time gives one
    column. `cause` is the user's label, and may be left out if there is only one cause. In a `Population`
    estimand they are the population's curves, and the tensors are [time].

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> tuple(result.targeted_curves(1).survival([730, 1826]).shape)
    (312, 2)
    """

    def __init__(self, curves: CellCurves) -> None:
        self._curves = curves

    def survival(self, times: ArrayLike) -> Tensor:
        """The probability of no event of any cause up to and including each time.

        Parameters
        ----------
        times
            One time, or a sequence.

        Returns
        -------
        torch.Tensor
            [subject, time].

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> round(result.targeted_curves(1).survival(1826).mean().item(), 1)
        0.7
        """
        return self._for(times).survival(times)

    def risk(self, times: ArrayLike, cause: Any = None) -> Tensor:
        """The cumulative incidence of `cause` up to and including each time, or its mean count if it recurs.

        Parameters
        ----------
        times
            One time, or a sequence.
        cause
            Its label. It may be left out if there is only one.

        Returns
        -------
        torch.Tensor
            [subject, time].

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> round(result.targeted_curves(1).risk(1826, cause=1).mean().item(), 1)
        0.3
        """
        return self._for(times).risks(times)[..., self._index(cause), :]

    def rmst(self, times: ArrayLike) -> Tensor:
        """The restricted mean survival time, free of any event, up to each time.

        Parameters
        ----------
        times
            One time, or a sequence.

        Returns
        -------
        torch.Tensor
            [subject, time].

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> round(result.targeted_curves(1).rmst(1826).mean().item() / 365.25, 1)
        4.1
        """
        return self._for(times).rmst(times)

    def time_lost(self, times: ArrayLike, cause: Any = None) -> Tensor:
        """The restricted mean time lost to `cause` up to each time: the area under its cumulative incidence.

        Parameters
        ----------
        times, cause
            As in `risk`.

        Returns
        -------
        torch.Tensor
            [subject, time].

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> round(result.targeted_curves(1).time_lost(1826, cause=1).mean().item() / 365.25, 1)
        0.8
        """
        return self._for(times).times_lost(times)[..., self._index(cause), :]

    def _for(self, times: ArrayLike) -> CellCurves:
        return self._curves

    def _index(self, cause: Any) -> int:
        causes = self._curves.causes
        if cause is None and len(causes) > 1:
            raise ConfigError(f"There are several causes, {list(causes)}. Say which with cause=.")
        return 0 if cause is None else label_index(cause, causes, "cause")


class SubjectCurves(Curves):
    """The curves of a finished fit, which can be read at any time up to its last."""

    def _for(self, times: ArrayLike) -> CellCurves:
        curves, times = self._curves, checked_times(times)
        if times.max() > curves.grid.horizon:
            raise ConfigError(f"The curves end at the last target time, {curves.grid.horizon:g}; got {times.max():g}.")
        grid, parent, share = curves.grid.refined(times)
        return CellCurves(curves.hazard[..., parent] * curves.hazard.new_tensor(share), grid, curves.causes)
