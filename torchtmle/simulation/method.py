"""`Method`: one estimator in a study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sklearn.base import BaseEstimator, clone

from torchtmle.errors import ConfigError, check_choice, suggests_keywords
from torchtmle.ingest.survival_data import SurvivalData
from torchtmle.nuisances.library import Libraries
from torchtmle.results.result import Result
from torchtmle.simulation.scenario import Scenario
from torchtmle.tmle import TMLE, check_settings


class Method(BaseEstimator):
    """A `TMLE`, which of its estimates to report, and which of its nuisances to replace by the scenario's truth.

    Parameters
    ----------
    tmle
        By default `TMLE()`. Its seed is replaced by the replicate's.
    report
        "tmle", "aipw", "ipw", "plugin" or "unadjusted". A list shares one fit, under labels such as "name: aipw".
    known
        Any of "event", "censoring" and "propensity". Any left truncation or deviation goes with censoring.

    Examples
    --------
    >>> import torchtmle as tt
    >>> oracle = tt.simulation.Method(report=["tmle", "aipw"], known=["event", "censoring", "propensity"])
    >>> study = tt.simulation.Study(["paper"], [300], {"oracle": oracle})
    """

    @suggests_keywords
    def __init__(
        self, tmle: TMLE | None = None, report: str | Sequence[str] = "tmle", known: Sequence[str] = ()
    ) -> None:
        self.tmle = tmle
        self.report = report
        self.known = known

    def by_report(self, name: str) -> dict[str, Method]:
        """Return a method for each report, by its label in a study."""
        reports = list(self.report) if isinstance(self.report, list | tuple) and self.report else [self.report]
        for report in reports:
            check_choice("report", report, ["tmle", "aipw", "ipw", "plugin", "unadjusted"])
        if isinstance(self.report, str):
            return {name: self}
        return {f"{name}: {report}": Method(self.tmle, report, self.known) for report in reports}

    def tmle_for(self, scenario: Scenario, seed: int) -> TMLE:
        if isinstance(self.known, str):
            raise ConfigError(f"known must be a list, such as [{self.known!r}].")
        tmle, truth = clone(self.tmle or TMLE()), scenario.true_learners()
        if self.known and not truth:
            raise ConfigError(
                f"The true nuisances of {scenario.name!r} are not known. Give them as KnownHazard or KnownPropensity."
            )
        for name in self.known:
            check_choice(
                "An entry of known", name, [x for x in ("event", "censoring", "propensity") if f"{x}_learner" in truth]
            )
            setattr(tmle, f"{name}_learner", truth[f"{name}_learner"])
        if "censoring" in self.known:
            tmle.set_params(**{name: truth[name] for name in ("entry_learner", "deviation_learner") if name in truth})
        # The replicates run side by side already.
        tmle.seed, tmle.progress, tmle.workers = seed, False, 1
        return tmle

    def check_settings(self, scenario: Scenario) -> None:
        """Refuse a mistake in the settings once, and not as a failure of every replicate."""
        tmle = self.tmle_for(scenario, 0)
        check_settings(tmle)
        Libraries.of(
            tmle.event_learner, tmle.censoring_learner, tmle.propensity_learner, tmle.ensemble, scenario.causes
        )

    def fit(self, data: SurvivalData, scenario: Scenario, question: dict[str, Any], seed: int) -> Result:
        return self.tmle_for(scenario, seed).fit(data, **question)
