"""A scenario that is the user's own simulator. Its truth comes from a large draw under each intervention."""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchtmle.compute.seeds import seeded
from torchtmle.compute.shared import caught_warnings
from torchtmle.data.cohort import Cohort
from torchtmle.data.treatment import as_intended, as_treated
from torchtmle.errors import ConfigError, TorchTMLEError, check_count, suggests_keywords
from torchtmle.estimands.counts import MeanCount
from torchtmle.estimands.means import Custom, Risk
from torchtmle.estimands.question import Question, question_of
from torchtmle.inference.estimates import Corrections
from torchtmle.ingest.design import under_intervention
from torchtmle.ingest.survival_data import SurvivalData, cohort_of
from torchtmle.regimes.baseline import Evaluated, Intervention, Static
from torchtmle.regimes.emulation import followed_from, strategies_of
from torchtmle.regimes.strategies import TreatmentStrategy
from torchtmle.second_stage import unadjusted
from torchtmle.simulation.labels import KEYS, Targets, stored_rows
from torchtmle.simulation.metrics import with_contrasts
from torchtmle.survival.times import checked_times

# The size of the sample that shows a simulator's arms and causes, and by which a study knows it.
_PROBE = 1000
_GIVE_TRUTH = "Give the true values in truth=."


class Simulator:
    """The samples and the truth of a function of the user's. `Scenario.from_function` describes the arguments."""

    parameters: Mapping[str, Any]

    def __init__(
        self, name: str, draw: Any, times: Sequence[float], truth: Any, draws: int, parameters: dict[str, Any]
    ) -> None:
        check_count("draws", draws, _PROBE)
        self.name, self.times, self.parameters = str(name), checked_times(times).tolist(), parameters
        self.draw, self._given_truth, self._draws = _function(draw, "draw"), truth, draws
        if isinstance(truth, str):
            self._given_truth = _function(truth, "truth")
        asked = parameters if truth is not None else {"intervention": None, **parameters}
        try:
            inspect.signature(self.draw).bind(1, None, **asked)
        except TypeError as error:
            expected = ", ".join(["n", "rng", *(f"{key}=..." for key in asked)])
            raise ConfigError(f"The draw of {name!r} must take ({expected}): {error}.") from error

    def sample(self, n: int, seed: int = 0) -> Any:
        """Draw `n` subjects, as the frame or the `SurvivalData` that the simulator returns."""
        check_count("n", n)
        check_count("seed", seed, 0)
        return self._sample(n, seed)

    def _sample(self, n: int, seed: int, **intervention: Any) -> Any:
        with seeded(seed, exclusive=False):
            drawn = self.draw(n, np.random.default_rng(seed), **intervention, **self.parameters)
        is_frame = isinstance(drawn, pd.DataFrame)
        if not (isinstance(drawn, SurvivalData) or (is_frame and {"time", "event", "treatment"} <= set(drawn))):
            raise ConfigError(
                f"The draw of {self.name!r} must return SurvivalData, or a DataFrame with the columns 'time', 'event' "
                "(0 for censored), 'treatment' and the covariates; "
                f"got {list(drawn) if is_frame else type(drawn).__name__}."
            )
        return drawn

    def as_data(self, sample: Any) -> SurvivalData:
        """Wrap a frame as `SurvivalData`. Every further column is a baseline covariate, except `entry` and `id`."""
        if isinstance(sample, SurvivalData):
            return sample
        roles: dict[str, Any] = {role: role for role in ("entry", "id") if role in sample}
        names = [name for name in sample if name not in ("time", "event", "treatment", *roles)]
        censored = 0 if (sample["event"] == 0).any() else None
        return SurvivalData(
            sample, covariates=names, censored=censored, settled=[*names, "time", "event", "rows"], **roles
        )

    def _cohort(self, n: int, **intervention: Any) -> Cohort:
        # The replicates record any warnings about their own samples.
        with caught_warnings():
            return cohort_of(self.as_data(self._sample(n, 0, **intervention)))

    @cached_property
    def _probed(self) -> tuple[list[Any], bool]:
        """The causes, and whether any can happen twice. The simulator must give one sample for one seed."""
        first, second = self._cohort(_PROBE), self._cohort(_PROBE)
        if first.fingerprint != second.fingerprint:
            raise ConfigError(
                f"The draw of {self.name!r} gives two samples for one seed. Take all its numbers from rng."
            )
        return first.causes, first.recurrent > len(first.nonfatal)

    @property
    def causes(self) -> list[Any]:
        return self._probed[0]

    def _default_estimand(self) -> Any:
        return MeanCount(self.times) if self._probed[1] else Risk(self.times)

    def _identity(self) -> Any:
        cohort = self._cohort(_PROBE)
        drawn = pd.DataFrame({"time": cohort.time.round(6), "status": cohort.status, "arm": cohort.arm})
        return {
            "drawn": drawn,
            "causes": self.causes,
            "times": self.times,
            "parameters": self.parameters,
            "draws": self._draws,
        }

    def _own_code(self) -> Any:
        return [self.draw, self.parameters, self._given_truth]

    def true_learners(self) -> dict[str, Any]:
        """A simulator's true nuisances are not known, so this is empty."""
        return {}

    @suggests_keywords
    def truth(
        self, estimands: Any = None, interventions: Any = None, *, subgroups: Any = None, among: Any = None
    ) -> pd.DataFrame:
        """Each target's true value and its Monte Carlo error, `truth_mcse`. The arguments are those of `TMLE.fit`.

        It is the Aalen-Johansen estimate in a large draw under each intervention. All draws start from one seed, so
        that the errors of contrasts are small where the simulator uses its numbers alike under every intervention.
        """
        asked = {
            "estimands": estimands or self._default_estimand(),
            "reference": None,
            "subgroups": subgroups,
            "among": among,
        }
        cohort = followed_from(self._cohort(self._draws), interventions)
        if (strategies := strategies_of(interventions, cohort)) is None:
            question = Question(cohort, interventions=interventions, **asked)
        else:
            question = question_of(cohort, [one.label(as_treated(cohort)) for one in strategies], asked)
        if self._given_truth is not None:
            return self._matched_truth(question)
        given = list(np.ravel(np.array(cohort.arms if interventions is None else interventions, dtype=object)))
        if among is not None or any(isinstance(one, Custom) for one in question.estimand_set.estimands):
            raise ConfigError(f"Draws under an intervention do not show the truth of among= or Custom. {_GIVE_TRUTH}")
        if cohort.origin and not all(isinstance(one, TreatmentStrategy) for one in given):
            raise ConfigError(
                f"Draws under an arm do not show who would have reached the landmark anyway. {_GIVE_TRUTH}"
            )
        horizon = float(question.estimand_set.times.max(initial=0)) or max(self.times)
        with caught_warnings():
            stacked = _stacked(cohort, list(self._intervened(cohort, given, horizon)), subgroups is not None)
        everyone = np.ones(len(stacked))
        arms = [
            Evaluated(name, np.outer(np.arange(len(stacked.arms)) == place, everyone))
            for place, name in enumerate(question.interventions)
        ]
        of_draws = _QuestionOfDraws(stacked, question, asked["estimands"], arms, subgroups)
        found = unadjusted(of_draws, Corrections(of_draws, stacked, empirical=True), torch.device("cpu"))
        table = of_draws.targets[KEYS].assign(truth=found.value)
        return with_contrasts(table, question.interventions[question.reference], found.covariance)

    def _intervened(
        self, natural: Cohort, interventions: list[Any], horizon: float
    ) -> Iterator[tuple[int, Cohort, np.ndarray]]:
        """Yield an intervention's place, a draw, and its subjects' weights. A baseline rule mixes the arms' draws."""
        of_arm: dict[int, Cohort] = {}
        for place, one in enumerate(interventions):
            if isinstance(one, TreatmentStrategy):
                drawn = self._complete(natural, one, horizon)
                yield place, drawn, drawn.weight
                continue
            rule = one if isinstance(one, Intervention) else Static(one)
            for arm in map(int, np.flatnonzero(rule.assign(natural)[1].any(1))):
                if arm not in of_arm:
                    of_arm[arm] = self._complete(natural, natural.arms[arm], horizon)
                yield place, of_arm[arm], of_arm[arm].weight * rule.assign(of_arm[arm])[1][arm]

    def _complete(self, natural: Cohort, intervention: Any, horizon: float) -> Cohort:
        """Draw under an `intervention`, and refuse the draw unless it follows everybody under it to the `horizon`."""
        where = f"With intervention={intervention!r}, the draw of {self.name!r}"
        try:
            with under_intervention(natural.arms):
                drawn = self._cohort(self._draws, intervention=intervention)
        except TorchTMLEError as error:
            raise ConfigError(f"{where} cannot be read: {error}") from error
        if not isinstance(intervention, TreatmentStrategy):
            others = np.sum((drawn.arm != drawn.arms.index(intervention)) | (drawn.deviated & (drawn.time < horizon)))
            if others:
                raise ConfigError(f"{where} must keep everybody on that arm, but {others:,} subjects are not.")
        drawn = as_intended(drawn)
        if lost := np.sum((drawn.status == 0) & (drawn.time < horizon)):
            raise ConfigError(f"{where} must have no drop-out, but {lost:,} subjects are censored before {horizon:g}.")
        if drawn.enters_late:
            raise ConfigError(f"{where} must follow everybody from time 0, but some subjects enter late.")
        return drawn

    def _matched_truth(self, question: Question) -> pd.DataFrame:
        """Give each target its value from `truth=`, which may leave out a label that never varies."""
        given, labels, who = self._given_truth, question.targets[KEYS], f"The truth of {self.name!r}"
        if callable(given):
            accepted = inspect.signature(given).parameters
            takes_all = any(one.kind == one.VAR_KEYWORD for one in accepted.values())
            given = given(**{key: value for key, value in self.parameters.items() if takes_all or key in accepted})
        targets = Targets(labels.to_numpy().tolist())
        if not isinstance(given, pd.DataFrame | list) or "truth" not in (given := pd.DataFrame(given)):
            raise ConfigError(
                f"{who} must be a table with the column 'truth' and the targets' labels. {targets.expected}"
            )
        constant = {key: labels[key].iloc[0] for key in KEYS if key not in given and labels[key].nunique() == 1}
        absent = {key: label for key, label in (("reference", ""), ("scale", "mean")) if key not in given}
        rows = stored_rows(given.assign(**absent | constant, estimate=given["truth"]), f"the truth of {self.name!r}")
        targets.check(rows, who)
        values = {targets.place_of(row): row[len(KEYS)] for row in rows}
        if lacking := [row for place, row in enumerate(targets.labels) if place not in values]:
            raise ConfigError(f"{who} has no row for {dict(zip(KEYS, lacking[0], strict=True))}. {targets.expected}")
        table = labels.assign(truth=[values[place] for place in range(len(labels))])
        return with_contrasts(table, question.interventions[question.reference])

    def __repr__(self) -> str:
        return f"Scenario({self.name!r}: from a function, with the parameters {self.parameters})"


class _QuestionOfDraws(Question):
    """The `natural` question, asked of stacked draws. A hazard ratio still weights the arms by their natural shares."""

    def __init__(
        self, stacked: Cohort, natural: Question, estimands: Any, arms: list[Evaluated], subgroups: Any
    ) -> None:
        super().__init__(stacked, estimands, arms, natural.interventions[natural.reference], subgroups, None)
        self._natural_shares = natural.shares

    @property
    def shares(self) -> np.ndarray:
        return self._natural_shares

    def share_influence(self) -> np.ndarray:
        return np.zeros((len(self.cohort), self.settings))


def _stacked(natural: Cohort, draws: list[tuple[int, Cohort, np.ndarray]], with_covariates: bool) -> Cohort:
    """Stack the draws as the arms of one cohort. Subjects with the same place in their draws form a cluster."""
    subjects, recurrences, first = [], [], 0
    for place, drawn, weight in draws:
        ids, labels = first + np.arange(len(drawn)), np.array(["(censored)", *drawn.causes], dtype=object)
        unit = np.flatnonzero(drawn.kept) if drawn.cluster is None else drawn.cluster
        own = {
            "(id)": ids,
            "(time)": drawn.time,
            "(event)": labels[drawn.status],
            "(arm)": place,
            "(unit)": unit,
            "(weight)": weight,
        }
        subjects.append((drawn.covariates if with_covariates else pd.DataFrame()).assign(**own)[weight > 0])
        repeats = drawn.history.recurrences[weight[drawn.history.recurrences["subject"]] > 0]
        recurrences.append(
            pd.DataFrame(
                {"(id)": ids[repeats["subject"]], "(time)": repeats["time"], "(cause)": labels[repeats["cause"] + 1]}
            )
        )
        first += len(drawn)
    frame, more = pd.concat(subjects, ignore_index=True), dict[str, Any]()
    if natural.recurrent:
        more = {
            "recurrences": pd.concat(recurrences, ignore_index=True),
            "recurrence_time": "(time)",
            "recurrence_cause": "(cause)",
            "nonfatal": natural.nonfatal,
        }
    names = list(natural.covariates) if with_covariates else []
    with under_intervention(sorted({place for place, _, _ in draws})):
        data = SurvivalData(
            frame,
            "(time)",
            "(event)",
            "(arm)",
            covariates=names,
            censored="(censored)" if (frame["(event)"] == "(censored)").any() else None,
            id="(id)",
            weights="(weight)",
            clusters="(unit)",
            landmark=natural.landmark or natural.origin or None,
            settled=[*names, "(time)", "(event)", "rows"],
            **more,
        )
    return cohort_of(data)


def _function(given: Any, argument: str) -> Callable[..., Any]:
    """Return a function that is given as itself, or as "module:function"."""
    try:
        found = pkgutil.resolve_name(given) if isinstance(given, str) else given
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(f"{given!r} cannot be imported: {error}") from error
    if not callable(found):
        raise ConfigError(f'{argument} must be a function, or its name as "module:function"; got {given!r}.')
    return found
