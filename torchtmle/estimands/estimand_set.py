"""The estimands of one analysis, resolved against its data, and the linearisation of its summaries (equation 16)."""

from __future__ import annotations

import copy
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError
from torchtmle.estimands.counts import AreaUnderCount, MeanCount, WhileAliveRate, survival_beside, with_valid_causes
from torchtmle.estimands.course import Tiered
from torchtmle.estimands.means import RMST, Custom, Estimand, Risk, SubjectMean, Survival, TimeLost
from torchtmle.estimands.paths import PathDistribution, PathMeans, PathTargets
from torchtmle.estimands.summaries import Counterfactual, Population, Quantile, Summary
from torchtmle.survival.course import PathOutcome
from torchtmle.survival.curves import CellCurves, given_survival
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import LinearForm
from torchtmle.survival.times import as_observed, default_times, refuse_durations, with_landmark


class EstimandSet:
    """The user's estimands, with their default times and causes filled in from the data.

    Attributes
    ----------
    quantities
        A row for each cause and time of the estimands that are means over subjects: the estimand, time, `status` (j + 1
        for the j-th cause, 0 for any), largest possible value `limit`, and the scale of its `interval`.
    with_times
        The estimands with their default times written out, so that a refit on other data has the same targets.
    summaries
        The estimands that are functions of the marginal curves, each with its times.
    times
        Every time at which the curves are read.
    landmark
        The time l on whose survival the estimands are conditional, in a cohort that is followed from before it; or 0.
        Each mean is then a ratio, E[S(l) psi(the curves given l)] / E[S(l)]. The `values` are the terms of the
        numerators, and last that of the denominator.
    label_of
        Maps each time that is read to the one that the user gave. They differ by rounding at most (`as_observed`).
    """

    def __init__(self, estimands: list[Any], cohort: Cohort) -> None:
        if wrong := [estimand for estimand in estimands if not isinstance(estimand, Estimand)]:
            raise ConfigError(f"An estimand must be such as Risk(times=[365]); got {wrong[0]!r}.")
        estimands, self.notes = [with_valid_causes(one, cohort) for one in estimands], list[str]()
        timed = [estimand for estimand in estimands if not isinstance(estimand, Quantile)]
        for estimand in timed:
            refuse_durations(estimand.times, cohort)
        if any(estimand.times is None for estimand in timed):
            shown = ", ".join(f"{time:g}" for time in default_times(cohort))
            self.notes.append(f"No target times were given, so the quartiles of the event times were used: {shown}.")
        labels = [estimand.target_times(partial(default_times, cohort), cohort.counted_from) for estimand in estimands]
        beside = survival_beside(estimands, labels, cohort)
        self.estimands = estimands = [*estimands, *beside]
        labels += [np.array(one.times) for one in beside]
        self.with_times = [_at_times(one, times) for one, times in zip(estimands, labels, strict=True)]
        read = [as_observed(times, cohort) for times in labels]
        self.label_of = dict(zip(np.concatenate(read), np.concatenate(labels), strict=True))
        settled = list(zip(estimands, read, strict=True))
        self.summaries = [(one, times) for one, times in settled if isinstance(one, Summary)]
        self._means = [(one, times) for one, times in settled if isinstance(one, SubjectMean)]
        rows = [
            (estimand.name, time, cause + 1, estimand.limit(time), estimand.interval)
            for estimand, times in self._means
            for cause in estimand.cause_positions(cohort.causes) or [-1]
            for time in times
        ]
        self.quantities = pd.DataFrame(rows, columns=["estimand", "time", "status", "limit", "interval"])
        others = [time for estimand in estimands for time in getattr(estimand, "other_times", None) or []]
        self.times = with_landmark(np.union1d(np.concatenate(read), others), cohort)
        self.landmark = float(self.times[0]) if cohort.landmark else 0.0

    @property
    def has_custom(self) -> bool:
        return any(isinstance(estimand, Custom) for estimand in self.estimands)

    def check_custom(self, curves: CellCurves) -> None:
        """Try the user's own estimands on some subjects' curves."""
        for estimand, times in self._means:
            if isinstance(estimand, Custom):
                estimand.check_separable(curves, times)

    def linear_forms(self, curves: CellCurves) -> list[LinearForm | None]:
        """The closed form of each estimand that is a mean, with None for those that have none."""
        forms = [one.linear_form(curves, times) if _is_linear(one) else None for one, times in self._means]
        if not self.landmark:
            return forms
        survival = Survival().linear_form(curves, np.array([self.landmark]))
        return [*(form and form.among_survivors(curves.grid, self.landmark) for form in forms), survival]

    def values(self, curves: CellCurves, built_in_only: bool = False) -> Tensor:
        """Evaluate psi [subject, quantity]. With `built_in_only`, custom quantities are 0."""
        later = curves.after(self.landmark) if self.landmark else curves
        parts = [
            curves.hazard.new_zeros(len(curves.hazard), len(times))
            if built_in_only and isinstance(one, Custom)
            else one.values(later, times)
            for one, times in self._means
        ]
        if self.landmark:
            surviving = curves.survival(self.landmark)
            parts = [*(part * surviving for part in parts), surviving]
        return torch.cat(parts, 1)


def _is_linear(estimand: SubjectMean) -> bool:
    """Whether the estimand is a built-in mean, and so linear in the curves. A user's subclass need not be."""
    return type(estimand) in (Risk, Survival, RMST, TimeLost, MeanCount, AreaUnderCount)


def _reads_counts(summary: Summary) -> bool:
    """Whether the summary reads the recurrent causes as well as the terminal ones."""
    return isinstance(summary, WhileAliveRate | Population | Tiered)


def _at_times(estimand: Estimand, times: np.ndarray) -> Estimand:
    if isinstance(estimand, Quantile) or estimand.times is not None:
        return estimand
    settled = copy.copy(estimand)
    settled.times, settled.points = times.tolist(), None
    return settled


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearisation:
    """The first-order expansion of each summary, as a sum of one component for each intervention that it reads.

    A component is the population's mean of `sum(coefficients * incidence_increments)`, so it is an ordinary target.

    Attributes
    ----------
    incidence_increments
        [setting, cause, cell]: the increments of the marginal cumulative incidence at which the expansion is made.
    value, coefficients
        [summary] and [component, cause, cell]: the summaries there, and their derivatives in those increments.
    by_share
        [summary, setting]: the derivative in the share of subjects who follow each intervention.
    paths, by_path
        The means of the path outcomes, if there are any, and the derivatives in them [summary, column].
    """

    incidence_increments: Tensor
    value: np.ndarray
    coefficients: Tensor
    by_share: np.ndarray
    paths: PathMeans | None
    by_path: np.ndarray


class Summaries:
    """Every summary in every setting. A setting is one pair of a subgroup and an intervention.

    Attributes
    ----------
    rows
        For each summary: the fields of its `Output`, its `estimand`, its `setting`, and the setting that it is
        compared with as `other`, which is the same if there is none.
    owner, setting
        [component]: the summary that each belongs to, and the setting whose curves it reads.
    """

    def __init__(self, estimand_set: EstimandSet, cohort: Cohort, shape: tuple[int, int], reference: int) -> None:
        self._causes, self._landmark, self._entries, rows = cohort.causes, estimand_set.landmark, [], []
        for summary, times in estimand_set.summaries:
            causes = cohort.causes if _reads_counts(summary) else cohort.terminal
            compares, outputs = summary.compares(causes, times), summary.outputs(causes, times)
            if compares and shape[1] < 2:
                raise ConfigError(f"{type(summary).__name__} compares two interventions, but only one was given.")
            for setting, (_, intervention) in enumerate(np.ndindex(shape)):
                other = setting - intervention + reference if compares else setting
                if not compares or intervention != reference:
                    self._entries.append((summary, times, setting, other))
                    rows += [
                        {"estimand": summary.name, **asdict(x), "setting": setting, "other": other} for x in outputs
                    ]
        self.rows = pd.DataFrame(rows)
        parts = [
            (place, one) for place, row in enumerate(rows) for one in dict.fromkeys([row["setting"], row["other"]])
        ]
        self.owner, self.setting = np.array(parts, dtype=int).reshape(-1, 2).T

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def of_paths(self) -> list[Tiered]:
        """The summaries that read the means of path outcomes."""
        return list(dict.fromkeys(one for one, *_ in self._entries if isinstance(one, Tiered) and one.reads_paths))

    def path_targets(self, cohort: Cohort, pilots: list[PathDistribution]) -> PathTargets:
        """List the path outcomes that the summaries read, with any comparison made linear at the `pilots` [setting]."""
        courses, start = {one: one.course(cohort) for one in self.of_paths}, max(cohort.entry.min(), self._landmark)
        made: dict[tuple[Summary, int | None], list[PathOutcome]] = {}
        outcomes, columns, width = list[tuple[int, PathOutcome]](), dict[tuple[int, int], slice](), 0
        for entry, (summary, times, setting, other) in enumerate(self._entries):
            if not (isinstance(summary, Tiered) and summary.reads_paths):
                continue
            for own, against in {setting: other, other: setting}.items():
                # Without a comparison, the outcomes are the same in every setting.
                if (key := (summary, None if own == against else against)) not in made:
                    made[key] = summary.path_outcomes(courses[summary], times, start, pilots[against])
                outcomes += [(own, one) for one in made[key]]
                columns[entry, own] = slice(width, width := width + sum(one.columns for one in made[key]))
        return PathTargets(outcomes, columns, pilots)

    def linearise(
        self,
        incidence_increments: Tensor,
        grid: Grid,
        shares: np.ndarray,
        followed_until: np.ndarray,
        paths: PathMeans | None = None,
    ) -> Linearisation:
        """Expand the summaries at the marginal `incidence_increments` [setting, cause, cell], by autograd.

        `shares` and `followed_until` are [setting], and are as in `Counterfactual`.
        """
        values, gradients, tensor = [], [], incidence_increments.new_tensor
        grid, columns = replace(grid, origin=max(grid.origin, self._landmark)), paths.columns if paths else {}
        share, means = tensor(shares, requires_grad=True), tensor(paths.value if paths else [], requires_grad=True)
        pilot = tensor(paths.pilot if paths else [])
        with torch.enable_grad():
            for entry, (summary, times, setting, other) in enumerate(self._entries):
                read = list(dict.fromkeys([setting, other]))
                incidence, sides = incidence_increments[read].requires_grad_(), []
                for at, increments in zip(read, given_survival(incidence, grid, self._landmark), strict=True):
                    curves = CellCurves.of_incidence_increments(increments, grid, self._causes)
                    if grid.recurrent and not _reads_counts(summary):
                        curves = curves.of_terminal_causes()
                    own = columns.get((entry, at), slice(0))
                    sides.append(Counterfactual(curves, share[at], followed_until[at], means[own], pilot[own]))
                for value in summary.summarise(sides[0], sides[-1], times):
                    inputs = incidence, share, means
                    found = torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True)
                    smooth = all(bool(gradient.isfinite().all()) for gradient in found)
                    values.append(value.item() if smooth and value.isfinite() else np.nan)
                    gradients.append([one.detach() if smooth else torch.zeros_like(one) for one in found])
        coefficients, by_share, by_path = zip(*gradients, strict=True)
        return Linearisation(
            incidence_increments=incidence_increments,
            value=np.array(values),
            coefficients=torch.cat(coefficients),
            by_share=torch.stack(by_share).cpu().numpy(),
            paths=paths,
            by_path=torch.stack(by_path).cpu().numpy(),
        )
