"""The user's learners as named libraries, and the default ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchtmle import learners
from torchtmle.compat import undersmoothed
from torchtmle.data.cohort import Cohort
from torchtmle.data.labels import Label, label_index
from torchtmle.errors import ConfigError
from torchtmle.learners.base import traits_of
from torchtmle.learners.classifiers import gives_probabilities

Library = dict[str, Any]
LATER_OUTCOMES = "later outcomes"


@dataclass(frozen=True)
class Libraries:
    """The library of learners for each nuisance. A library maps names to learners.

    `events` has one for each cause-specific hazard. `entry` (left truncation), `deviation` (artificial censoring) and
    `regression` (the sequential regression) are None where the data do not need them.
    """

    events: list[Library]
    censoring: Library
    propensity: Library
    entry: Library | None = None
    deviation: Library | None = None
    regression: Library | None = None

    @classmethod
    def of(cls, event: Any, censoring: Any, propensity: Any, ensemble: str, causes: Sequence[Label]) -> Libraries:
        """Check the learner arguments of `TMLE`, and put the default library in the place of each None."""
        default = default_learners(ensemble)
        return cls(
            events=event_libraries(event, default["event_learner"], causes),
            censoring=hazard_library(
                default["censoring_learner"] if censoring is None else censoring, "censoring_learner"
            ),
            propensity=propensity_library(default["propensity_learner"] if propensity is None else propensity),
        )

    def for_cohort(self, cohort: Cohort, entry: Any, deviation: Any) -> Libraries:
        """Add the libraries for left truncation and deviation, if the cohort has them: by default censoring's."""
        deviates = cohort.deviated.any() or (cohort.is_as_treated and len(cohort.history.switches))
        return replace(
            self,
            entry=self._like_censoring(entry, "entry", "an entry_learner") if cohort.enters_late else None,
            deviation=(self._like_censoring(deviation, "deviation", "a deviation_learner") if deviates else None),
        )

    @property
    def events_are_marginal(self) -> bool:
        """Whether no learner of an event reads a covariate."""
        return all(traits_of(one, inherited=False).is_marginal for library in self.events for one in library.values())

    @property
    def knows_censoring(self) -> bool:
        """Whether the hazard of censoring, by drop-out or at a deviation, is given as known."""
        given = [*self.censoring.values(), *(self.deviation or {}).values()]
        return any(traits_of(one).is_known for one in given)

    def _like_censoring(self, given: Any, name: str, needed: str) -> Library:
        if given is not None:
            return hazard_library(given, f"{name}_learner")
        if any(traits_of(one).is_known for one in self.censoring.values()):
            raise ConfigError(f"The hazard of censoring is known, so the time of {name} needs {needed}.")
        return self.censoring

    def by_name(self, causes: Sequence[Label]) -> dict[str, Library]:
        """Map the name of each nuisance that has a library to that library, for a result's config."""
        events = {f"event {cause}": library for cause, library in zip(causes, self.events, strict=True)}
        others = {"censoring": self.censoring, "entry": self.entry, "deviation": self.deviation}
        others[LATER_OUTCOMES] = self.regression
        return events | {name: one for name, one in others.items() if one} | {"treatment": self.propensity}


def default_learners(ensemble: str) -> dict[str, list[Any]]:
    """Make the default libraries of an `ensemble`, by the name of `TMLE`'s argument."""
    if ensemble == "undersmoothed":
        return undersmoothed.default_learners()
    hazards = [
        learners.ProportionalHazard(ridge=2.0, time_knots=10),
        learners.PoissonHAL(order=1, knots=4),
        learners.NeuralHazard(),
    ]
    propensities = [
        learners.MeanPropensity(),
        learners.LogisticPropensity(),
        learners.BoostedPropensity(),
        learners.AdditivePropensity(),
        learners.NeuralPropensity(),
    ]
    events = [*hazards, learners.AdditiveHazard(undersmooth=False)]
    return {"event_learner": events, "censoring_learner": hazards, "propensity_learner": propensities}


def hazard_library(given: Any, argument: str) -> Library:
    library = named_learners(given, argument)
    for learner in library.values():
        if not isinstance(learner, learners.HazardLearner):
            raise ConfigError(f"{argument} takes instances of HazardLearner, such as PoissonHAL(); got {learner!r}.")
        learner.check_settings()
    return library


def event_libraries(given: Any, default: list[Any], causes: Sequence[Label]) -> list[Library]:
    """Make a library for each cause, from one for all causes or from a mapping by cause."""
    if not isinstance(given, Mapping):
        return [hazard_library(default if given is None else given, "event_learner")] * len(causes)
    by_cause = {label_index(cause, causes, "cause"): default if one is None else one for cause, one in given.items()}
    if missing := [cause for index, cause in enumerate(causes) if index not in by_cause]:
        raise ConfigError(f"event_learner has no entry for the causes {missing}.")
    return [hazard_library(by_cause[index], "event_learner") for index in range(len(causes))]


def propensity_library(given: Any) -> Library:
    library = named_learners(given, "propensity_learner")
    for learner in library.values():
        if not (gives_probabilities(learner) or isinstance(learner, learners.KnownPropensity)):
            raise ConfigError(
                f"propensity_learner takes classifiers with predict_proba, or KnownPropensity(...); got {learner!r}."
                " CalibratedClassifierCV gives predict_proba to a classifier that lacks it."
            )
        if traits_of(learner, inherited=False).is_self_contained:
            learner.check_settings()
    return library


def regression_library(given: Any) -> Library:
    default = [(terms, learners.HistoryRegression(terms)) for terms in ("lines", "curves", "products")]
    library = named_learners(default if given is None else given, "regression_learner")
    for learner in library.values():
        if not isinstance(learner, learners.HistoryRegression):
            raise ConfigError(f"regression_learner takes instances of HistoryRegression; got {learner!r}.")
        learner.check_settings()
    return library


def named_learners(given: Any, argument: str) -> Library:
    """Make a library of one learner, or of a list of learners and (name, learner) pairs. Repeats are numbered."""
    library: Library = {}
    for entry in given if isinstance(given, list | tuple) else [given]:
        is_pair = isinstance(entry, list | tuple) and len(entry) == 2
        stem, learner = entry if is_pair else (type(entry).__name__, entry)
        name, copies = str(stem), 1
        while name in library:
            copies += 1
            name = f"{stem} {copies}"
        library[name] = learner
    if not library:
        raise ConfigError(f"{argument} is empty. Give at least one learner.")
    return library
