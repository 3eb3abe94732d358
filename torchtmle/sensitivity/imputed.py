"""One analysis on each of several imputations: running them side by side, pooling them, and analysing them again."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

from torchtmle.compute.shared import caught_warnings
from torchtmle.data.cohort import Cohort
from torchtmle.errors import ConfigError, TorchTMLEWarning
from torchtmle.inference.estimates import Estimates
from torchtmle.nuisances.initial import InitialFit
from torchtmle.results.findings import Findings
from torchtmle.results.pooling import pool_findings
from torchtmle.results.result import Result, can_reanalyse, findings_of, reanalysis_of
from torchtmle.sensitivity.analysis import Analysis, Tabulating
from torchtmle.sensitivity.inside import mean_curves
from torchtmle.survival.curves import CellCurves

Found = TypeVar("Found")


def side_by_side(work: Callable[[int], Found], count: int, workers: int, progress: bool) -> Iterator[Found]:
    """Do the `work` of each imputation through joblib, and yield the answers in order. Each warning is given once."""
    parallel = joblib.Parallel(min(joblib.effective_n_jobs(workers), count), return_as="generator", batch_size=1)
    answers, seen = parallel(joblib.delayed(_with_warnings)(work, number) for number in range(count)), set()
    for answer, warned in tqdm(answers, "Imputations", count, leave=False, disable=not progress):
        for warning in warned:
            if str(warning) not in seen:
                seen.add(str(warning))
                warnings.warn(warning, stacklevel=2)
        yield answer


def _with_warnings(work: Callable[[int], Found], number: int) -> tuple[Found, list[Any]]:
    with caught_warnings() as caught:
        return work(number), [warning.message for warning in caught]


@dataclass(frozen=True, eq=False)
class ImputedAnalysis(Tabulating):
    """The methods of `Reanalysis` for `count` imputations. `each` gives the result of one, by its number from 0.

    A pooled result keeps no nuisances, since all of them together might not fit in memory. So `each` fits again.

    Attributes
    ----------
    follow_up_end, warned
        As in `Analysis`, over all the imputations. `pooled` finds them.
    estimates
        The TMLE in each imputation, by which a fit is known to be the same again.
    """

    each: Callable[[int], Result]
    count: int
    workers: int = 1
    progress: bool = False
    follow_up_end: float = np.inf
    warned: tuple[warnings.WarningMessage, ...] = ()
    estimates: tuple[Estimates, ...] = ()

    def pooled(self) -> Result:
        """Run every imputation, and pool the results."""
        ends, warned = [], dict[str, warnings.WarningMessage]()

        def findings() -> Iterator[Findings]:
            for found, end, own in side_by_side(partial(_first_pass, self.each), *self._how):
                ends.append(end)
                warned.update({str(one.message): one for one in own})
                yield found

        found = pool_findings(findings())
        learnt: dict[str, Any] = {"follow_up_end": min(ends), "warned": tuple(warned.values())}
        return Result(found, None, replace(self, **learnt, estimates=found.estimates["tmle"].imputations))

    def initial_fit(self) -> InitialFit:
        first, *others = self._map(methodcaller("initial_fit"))
        return replace(first, imputations=tuple(others))

    def imputed_fits(self, estimator: str) -> list[tuple[Cohort, Estimates | None]]:
        def of_one(number: int) -> tuple[Cohort, Estimates | None]:
            result = self._refitted(number)
            return reanalysis_of(result).initial_fit().subjects, findings_of(result).estimates[estimator]

        return list(side_by_side(of_one, *self._how))

    def retarget(self, bounds: list[float]) -> list[Findings]:
        return [pool_findings(each) for each in zip(*self._map(lambda one: one.retarget(bounds)), strict=True)]

    def without(self, covariates: Any) -> dict[str, Findings]:
        found = list(self._map(lambda one: one.without(covariates)))
        return {name: pool_findings(one[name] for one in found) for name in found[0]}

    def intention_to_treat(self) -> Result:
        return replace(self, each=partial(self._applied, methodcaller("intention_to_treat"))).pooled()

    def curves(self, end: float | None = None) -> tuple[Findings, dict[str, Any]]:
        how: dict[str, Any] = {}

        def of_one(one: Analysis) -> tuple[Findings, dict[str, Any]]:
            found, own = one.curves(end or self.follow_up_end)
            return _portable(found, with_diagnostics=True), own

        return pool_findings(how.update(own) or found for found, own in self._map(of_one)), how

    def shifts(self, targets: pd.DataFrame, deltas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = influence = np.zeros(1)
        for own_shift, own_influence in self._map(lambda one: one.shifts(targets, deltas)):
            shift, influence = shift + own_shift / self.count, influence + own_influence / self.count
        return shift, influence

    def draws(self, replicates: int, seed: int) -> np.ndarray:
        """Deal the bootstrap's replicates to the imputations, so that their spread has that between those too."""
        shares = [len(part) for part in np.array_split(range(replicates), self.count) if len(part)]

        def of_one(number: int) -> np.ndarray:
            return self._applied(lambda one: one.draws(shares[number], seed * len(shares) + number), number)

        return np.concatenate(list(side_by_side(of_one, len(shares), self.workers, self.progress)))

    def subject_curves(self, arm: Any, targeted: bool) -> CellCurves:
        return mean_curves(self._map(lambda one: one.subject_curves(arm, targeted)))

    def clever_covariates(self, targeted: bool) -> pd.DataFrame:
        return self._applied(lambda one: one.clever_covariates(targeted), 0)

    @property
    def _how(self) -> tuple[int, int, bool]:
        return self.count, self.workers, self.progress

    def _map(self, function: Callable[[Analysis], Found]) -> Iterator[Found]:
        return side_by_side(partial(self._applied, function), *self._how)

    def _applied(self, function: Callable[[Any], Found], number: int) -> Found:
        return function(reanalysis_of(self._refitted(number)))

    def _refitted(self, number: int) -> Result:
        """Fit one imputation again. The first pass has given its warnings."""
        with caught_warnings():
            result = self.each(number)
        then, now = self.estimates[number], findings_of(result).estimates["tmle"]
        # Another number of threads moves an estimate far less.
        if (np.abs(now.value - then.value) > 0.1 * then.se + 1e-6 * np.abs(then.value)).any():
            raise ConfigError(
                f"Imputation {number + 1} no longer gives its estimates, so a rule or a learner has changed since the "
                "fit. Fit again."
            )
        return result


def pool(results: Iterable[Result]) -> Result:
    """Pool the results of one analysis on several imputed data sets, by Rubin's rules.

    It is for data that were imputed elsewhere, such as by R's mice. `TMLE(imputations=m)` imputes and pools by itself.
    Each row is pooled on the scale of its interval. The summary gains the columns `df`, Barnard and Rubin's degrees of
    freedom, and `missing_information`, the fraction of the information that the missing values cost.

    Parameters
    ----------
    results
        Two or more fitted or loaded results of the same question, with the subjects in the same order.

    Returns
    -------
    Result
        The pooled result.

    References
    ----------
    Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika.

    Examples
    --------
    >>> import torchtmle as tt
    >>> frame = tt.load_dataset("pbc")
    >>> completed = [frame.assign(age=frame["age"] + k * (frame.index < 30)) for k in (0, 1)]  # two stand-ins
    >>> pooled = tt.pool(tt.TMLE().fit(tt.SurvivalData(one), tt.Risk(1826)) for one in completed)
    >>> list(pooled.summary())[-2:]
    ['df', 'missing_information']
    """
    given = [results] if isinstance(results, Result) or not isinstance(results, Iterable) else list(results)
    if others := [type(one).__name__ for one in given if not isinstance(one, Result)]:
        raise ConfigError(f"pool takes a list of results, one for each imputed data set; got a {others[0]}.")
    if len(given) < 2:
        raise ConfigError(f"pool needs the results of two imputed data sets or more; got {len(given)}.")
    if any("imputations" in one.config for one in given):
        raise ConfigError(
            "One of the results is pooled already. Pool the results of the single data sets, all at once."
        )
    cautions = _about_data_sets([one.config["data"] for one in given])
    pooled = ImputedAnalysis(given.__getitem__, len(given)).pooled()
    for caution in cautions:
        warnings.warn(caution, TorchTMLEWarning, stacklevel=2)
    pooled.notes += cautions
    return pooled if all(map(can_reanalyse, given)) else Result(findings_of(pooled))


def _about_data_sets(described: list[dict[str, Any]]) -> list[str]:
    """Say how the `described` data sets differ from imputations of one table."""
    found = []
    if len({one["fingerprint"] for one in described}) == 1:
        found.append("The pooled results are all on the same data, so their spread is not that of an imputation.")
    if len({one["subjects"] for one in described}) > 1:
        found.append(
            "The pooled data sets differ in size. Rubin's rules hold only if they are imputations of one table."
        )
    if len({frozenset(one["covariates"]) for one in described}) > 1:
        found.append("The pooled results adjust for different covariates.")
    incomplete = [number for number, one in enumerate(described, 1) if one.get("incomplete")]
    if 0 < len(incomplete) < len(described):
        raise ConfigError(
            f"The data of result {incomplete[0]} still lack values of {described[incomplete[0] - 1]['incomplete']}, "
            "and others do not. In mice's long format, leave out the rows with .imp = 0."
        )
    return found


def _first_pass(each: Callable[[int], Result], number: int) -> tuple[Findings, float, list[warnings.WarningMessage]]:
    result = each(number)
    found = _portable(findings_of(result), with_diagnostics=not number)
    if not can_reanalyse(result):
        return found, np.inf, []
    return found, reanalysis_of(result).follow_up_end, list(reanalysis_of(result).warned)


def _portable(findings: Findings, with_diagnostics: bool) -> Findings:
    """Work out what was left for later, so that the findings no longer hold on to the nuisances."""
    diagnostics = dict(findings.diagnostics) if with_diagnostics else {}
    return replace(findings, estimates=dict(findings.estimates), diagnostics=diagnostics)
