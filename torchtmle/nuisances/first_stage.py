"""The first stage of the TMLE: initial estimates of the hazards and the propensity score.

1. The interventions become regimes (regimes/emulation.py), and time is cut into windows and cells.
2. One loop fits a super learner to each counting process of the observed data (processes.py), with cross-fitting.
3. Each regime reads those predictions under the arms that it assigns (regime_fit.py).
4. With several windows, sequential regression carries each regime's targets back to baseline.

The outcome is an `InitialFit`, which the second stage targets.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any
from warnings import WarningMessage

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchtmle.compute.numerics import precision
from torchtmle.data.cohort import Cohort
from torchtmle.data.folds import assign_folds, canonical_order, inverse_order
from torchtmle.data.notes import Doubt, Note, Notes
from torchtmle.errors import ConfigError, LearnerFailure
from torchtmle.learners.base import Traits, traits_of
from torchtmle.nuisances.calibration import calibration_rows, recalibrate, stretch, stretch_propensity
from torchtmle.nuisances.footprint import LEARNERS, ROWS, Footprint
from torchtmle.nuisances.initial import InitialFit, Models
from torchtmle.nuisances.library import Libraries, regression_library
from torchtmle.nuisances.processes import Kind, Process, every_process
from torchtmle.nuisances.regime_fit import RegimeFit, stacked_fields
from torchtmle.nuisances.sequential_regression import Learning, SequentialRegression, crossed_folds, with_regressions
from torchtmle.nuisances.super_learner import Candidate, SuperLearner, Task, learner_tables
from torchtmle.nuisances.supplied import known_propensity_doubts
from torchtmle.nuisances.tasks import LARGEST_INCREMENT, HazardTask, TreatmentTask, rows_fitted
from torchtmle.regimes.emulation import Clone, ObservedData, Regime, StaticRegimes, TargetTrial
from torchtmle.regimes.strategies import FREE, TreatmentStrategy
from torchtmle.storage.describe import describe
from torchtmle.survival.features import Layout
from torchtmle.survival.periods import Periods
from torchtmle.survival.risk_sets import RiskSets
from torchtmle.survival.timeline import Timeline, describe_history, has_time_varying_covariates, window_notes

# This is told the name of each fit before it starts.
Progress = Callable[[str], None]


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstStageSettings:
    """The arguments of `TMLE` that concern the first stage."""

    libraries: Libraries
    entry_learner: Any
    deviation_learner: Any
    regression_learner: Any
    cross_fit: bool
    folds: Any
    seed: int
    ensemble: str
    calibrate: bool | str
    repeats: int
    cells: int
    windows: Any
    lags: bool
    device: torch.device

    def libraries_for(self, cohort: Cohort) -> Libraries:
        """Return the libraries, with those for entry and for deviation if the `cohort` needs them."""
        return self.libraries.for_cohort(cohort, self.entry_learner, self.deviation_learner)


class FirstStage:
    """The plan of one first stage: its regimes, its grid and its learners. `fit` carries it out.

    Parameters
    ----------
    times
        The target times, each of which becomes an edge of the grid.
    strategies
        The strategies over time, or None for the static regimes.
    targets
        How many estimates will follow, for the check of memory.
    whole_curves
        Whether any estimand reads the curves between the target times.
    """

    def __init__(
        self,
        settings: FirstStageSettings,
        cohort: Cohort,
        times: np.ndarray,
        strategies: list[TreatmentStrategy] | None,
        targets: int,
        whole_curves: bool,
    ) -> None:
        if settings.repeats > 1 and (cohort.fold is not None or not isinstance(settings.folds, Integral)):
            raise ConfigError(
                f"repeats={settings.repeats} draws new folds for each split, so the folds cannot be given."
            )
        self.settings, self.targets, horizon = settings, targets, float(times.max())
        libraries, windows = settings.libraries_for(cohort), settings.windows
        # Windows let the event models see the recurrences so far. Models without covariates need none for that.
        if windows is None and cohort.recurrent and libraries.events_are_marginal:
            windows = None if has_time_varying_covariates(cohort, horizon) else 1
        given = ObservedData(cohort, Timeline.of(cohort, horizon, windows, libraries.knows_censoring))
        self.trial = TargetTrial(given, strategies, horizon, settings.windows) if strategies else None
        self.regimes: list[Regime] = self.trial.regimes if self.trial else [StaticRegimes(given)]
        self.grids = {one: one.grid(times, settings.cells) for one in dict.fromkeys(x.observed for x in self.regimes)}
        self.grid = self.trial.common_grid(list(self.grids.values())) if self.trial else self.grids[given]
        # The weights under left truncation read each subject's survival up to every time of entry.
        self.periods = Periods.of(self.grid, len(cohort.causes), times, whole_curves or cohort.enters_late)
        has_windows = any(len(regime.timeline.starts) > 1 for regime in self.regimes)
        self.libraries = replace(
            settings.libraries_for(self.regimes[-1].observed.cohort),
            regression=regression_library(settings.regression_learner) if has_windows else None,
        )

    @property
    def fits(self) -> int:
        """About how many learners will be fitted, for a progress bar."""
        return self.settings.repeats * sum(map(len, self.libraries.by_name(self.regimes[0].cohort.causes).values()))

    def fit(self, hidden: Sequence[str] = (), progress: Progress = lambda name: None) -> InitialFit:
        """Fit the nuisances on each cross-fitting split. The learners do not see the `hidden` covariates."""
        for regime in self.regimes:
            regime.timeline.refuse_unobserved(regime.observed.cohort)
        first, *others = [self._fit_split(split, hidden, progress) for split in range(self.settings.repeats)]
        return replace(first, repeats=tuple(others), relearn=self.fit)

    def _footprint(self) -> Footprint:
        regimes = [arm.regime for arm in self.trial.arms] if self.trial else self.regimes
        cohort = regimes[-1].observed.cohort
        # Each time-varying covariate has its lags, and each recurrent cause and arm its history.
        of_history = 4 * (cohort.history.values.shape[1] + cohort.recurrent) + 3 * len(cohort.arms) * bool(self.trial)
        return Footprint(
            subjects=len(cohort),
            strategies=len(regimes) if self.trial else 0,
            arms=2 if self.trial else len(cohort.arms),
            causes=len(cohort.causes),
            cells=len(self.grid),
            number=precision(len(cohort)).itemsize,
            later_rows=sum(len(regime.timeline.windows) - len(cohort) for regime in regimes),
            features=len(cohort.arms) + cohort.matrix.shape[1] + of_history,
            columns=self.periods.columns,
            targets=self.targets,
        )

    def _fit_split(self, split: int, hidden: Sequence[str], progress: Progress) -> InitialFit:
        settings, seed, record = self.settings, (self.settings.seed + split) % 2**32, _Record()
        # The risk sets must fit before they are built, and everything else before any learner starts.
        rows = sum(3 * len(one.timeline.visits) + 2 * len(one.timeline.windows) for one in self.grids)
        footprint = self._footprint()
        footprint.check(
            Counter({ROWS: rows * (8 * footprint.features + 64) * (rows > 5 * footprint.subjects)}), "Fitting"
        )
        models = [_ObservedModels(self, observed, hidden, seed, record, progress) for observed in self.grids]
        stored = Counter({part: size * (settings.repeats - split) for part, size in footprint.nuisances().items()})
        learning = Counter({LEARNERS: int(max(one.learning_bytes() for one in models))})
        footprint.check(stored + max(learning, footprint.targeting(), key=Counter.total), "Fitting")
        fits = {regime: fit for one in models for regime, fit in one.fit().items()}

        first, whole = models[0].risk_sets, self.regimes[-1].observed
        config = {
            "libraries": describe(self.libraries.by_name(first.cohort.causes)),
            "cross_fit": bool(settings.cross_fit),
            "folds": int(first.folds.max()) + 1,
            "repeats": settings.repeats,
            "ensemble": settings.ensemble,
            "seed": int(seed),
            "lags": any(one.risk_sets.layout.lags for one in models),
            "triggers": list(
                dict.fromkeys(x.trigger for one in models for own in one.risk_sets.clocks.values() for x in own)
            ),
            **record.config(),
        }
        if self.trial:
            fields = stacked_fields(self.trial, fits)
            timeline = replace(whole.timeline, starts=fields["timeline"].starts)
            config |= {"strategies": self.trial.protocol, "history": describe_history(whole.cohort, timeline)}
            record.notes += map(Note, window_notes(whole.cohort, whole.timeline, self.grid.horizon))
        else:
            fields = fits[self.regimes[0]].fields() | {"cohort": first.cohort, "timeline": first.timeline}
        return InitialFit(
            **fields,
            grid=self.grid,
            diagnostics=record.tables(),
            notes=Notes(dict.fromkeys(record.notes)),
            config=config,
            doubts=tuple(dict.fromkeys(record.doubts)),
            models=Models(record.candidates, first.clocks, first.layout, self.libraries),
            time_step=max(one.risk_sets.time_step for one in models),
        )


def failure_text(process: object, learner: object, error: object) -> str:
    return f"{learner} failed for {process} and has weight 0: {error}"


def failures_of(initial: InitialFit) -> list[LearnerFailure]:
    """Return a warning for each learner that failed on any split, with its traceback."""
    traces: dict[str, str] = {}
    for split in initial.splits:
        traces |= dict.fromkeys(split.notes.texts("failure"), "")
        for name, fitted in split.models.candidates.items() if split.models else ():
            traces |= {failure_text(name, one.name, one.error): one.trace for one in fitted if one.error}
    failures = [LearnerFailure(text) for text in traces]
    for failure, trace in zip(failures, traces.values(), strict=True):
        failure.trace = trace
    return failures


def warnings_of(initial: InitialFit) -> list[WarningMessage]:
    """Return what the learners warned of on any split, each text once. The notes of a result have these too."""
    found = {
        f"{name}, {one.name}: {warning.message}": warning
        for split in initial.splits
        for name, fitted in (split.models.candidates.items() if split.models else ())
        for one in fitted
        for warning in one.warned
    }
    return [WarningMessage(text, one.category, one.filename, one.lineno) for text, one in found.items()]


class _Record:
    """What the fits on one cross-fitting split report about themselves. Mappings are by the name of the process."""

    def __init__(self) -> None:
        self.candidates: dict[str, list[Candidate]] = {}
        self.learner_rows: dict[str, list[dict[str, Any]]] = {}
        self.regressions: list[SequentialRegression] = []
        self.calibration: list[dict[str, Any]] = []
        self.slope: float | None = None
        self.stretches: dict[str, float] = {}
        self.has_learnt_confounding = False
        self.notes = Notes()
        self.doubts: list[Doubt] = []

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the diagnostic tables, and add to the notes whatever the learners reported."""
        rows = [row for name in self.candidates for row in self.learner_rows[name]]
        learners = with_regressions(pd.DataFrame(rows), self.regressions)
        for row in learners.itertuples():
            if row.note:
                self.notes.add(f"{row.outcome}, {row.learner}: {row.note}.", "routine")
            if row.error:
                self.notes.add(failure_text(row.outcome, row.learner, row.error), "failure")
        return {"learners": learners, "calibration": pd.DataFrame(self.calibration)} | learner_tables(self.candidates)

    def config(self) -> dict[str, Any]:
        libraries = self.candidates.values()
        # The degrees of freedom that undersmoothing let into an event hazard, which count beside a learnt propensity.
        noise = max(sum(one.weight_used * one.harmless_loss for one in library) for library in libraries)
        return {
            "calibration_slope": self.slope,
            "stretch": self.stretches,
            "undersmoothed": any(one.weight != one.weight_used for library in libraries for one in library),
            "noise": noise if self.has_learnt_confounding else 0.0,
        }


class _ObservedModels:
    """The models of one `ObservedData` on one cross-fitting split, and the nuisances of the regimes that they serve."""

    def __init__(
        self,
        stage: FirstStage,
        observed: ObservedData,
        hidden: Sequence[str],
        seed: int,
        record: _Record,
        progress: Progress,
    ) -> None:
        self._stage, self._settings, self._record, self._progress = stage, stage.settings, record, progress
        self._regimes = regimes = [regime for regime in stage.regimes if regime.observed is observed]
        # Learners see the subjects in an order that depends on their values alone, and not on the user's table.
        self._order = canonical_order(observed.cohort)
        folds, about_folds = assign_folds(observed.cohort, stage.settings.folds, self._order, seed)
        self._cohort = cohort = observed.cohort.without(list(hidden)) if hidden else observed.cohort
        layout, about_visits = Layout.over(observed.timeline, cohort, stage.settings.lags)
        self.risk_sets = RiskSets(
            cohort=cohort,
            timeline=observed.timeline,
            grid=stage.grids[observed],
            layout=layout,
            visit_times=observed.timeline.visit_times,
            folds=folds,
            rank=inverse_order(self._order),
            seed=seed,
            device=stage.settings.device,
            has_lags=stage.settings.lags,
        )
        processes, about_processes = every_process(self.risk_sets, stage.settings.libraries_for(cohort), regimes)
        suffix = "" if observed is stage.regimes[0].observed else f" {observed.label}"
        self._processes = [one if one.regime else replace(one, name=one.name + suffix) for one in processes]
        self._treatment = next((x for x in self._processes if x.kind is Kind.TREATMENT and not x.regime), None)
        self._is_recalibrated = False
        record.notes += [*map(Note, about_folds), *about_visits, *map(Note, about_processes)]
        if (step := self.risk_sets.time_step) and not self.risk_sets.grid.is_atom.all():
            text = f"Times are multiples of {step:.4g}, so censoring at a time was taken to follow the events at it."
            record.notes.add(text, "routine")
        record.candidates |= {process.name: [] for process in self._processes}

    def learning_bytes(self) -> float:
        """Return the memory that the largest super learner will take."""
        number, found = precision(len(self._cohort)).itemsize * len(self._cohort.arms), [0.0]
        for process in self._processes:
            if process.kind is not Kind.TREATMENT:
                sample, spans = process.risk_set.sample, process.risk_set.spans
                entries = len(sample) * len(self._stage.grid) if spans is None else int(spans.count.sum())
                fitting = max(
                    one.bytes_per_subject(sample) * (rows_fitted(one, sample) if spans else len(sample))
                    for one in process.library.values()
                )
                # Each learner has its predictions, and spans have some indices for each entry.
                found.append(fitting + entries * (number * len(process.library) + 64 * bool(spans)))
        return max(found)

    def fit(self) -> dict[Regime, RegimeFit]:
        """Fit every process, and return the nuisances under each regime."""
        fits = {regime: RegimeFit(regime, self.risk_sets, self._stage.grid) for regime in self._regimes}
        # The propensities come first, since the stretch of the event hazards needs that of treatment.
        propensities = {one.regime: self._propensity(one) for one in self._processes if one.kind is Kind.TREATMENT}
        for process in self._processes:
            if process.kind is not Kind.TREATMENT:
                increments = self._hazard(process, propensities.get(None))
                for fit in fits.values():
                    fit.read(process, increments)
                del increments
        learning = Learning(
            library=self._stage.libraries.regression or {},
            cross_fit=bool(self._settings.cross_fit),
            ensemble=self._settings.ensemble,
            folds=crossed_folds(self.risk_sets.folds, self.risk_sets.rank, self._cohort.cluster),
            cluster=self._cohort.cluster,
        )
        for regime, fit in fits.items():
            fit.force_changes(self._of_every_arm(fit, propensities.get(None)))
            fit.regress(learning, self._stage.periods)
            self._record.regressions.append(fit.regression)
            if isinstance(regime, Clone) and regime in propensities:
                fit.propensity = propensities[regime][:1]
            else:
                fit.read_propensity(self._baseline_propensity(fit, propensities.get(None)))
        return fits

    def _predictions(self, process: Process, task: Task) -> Tensor:
        settings, sampling = self._settings, process.risk_set.sampling
        learner = SuperLearner(task, sampling, settings.cross_fit, settings.ensemble, self._progress)
        predicted, candidates, rows = learner.fit(process.library)
        self._record.candidates[process.name], self._record.learner_rows[process.name] = candidates, rows
        return predicted

    def _hazard(self, process: Process, propensity: Tensor | None) -> Tensor:
        """Fit one hazard, and return its increments."""
        risk_set, record = process.risk_set, self._record
        # Counting-process rows are many, and on them, as at a change of arm, a tie can have a large probability.
        is_change = process.kind in (Kind.DEVIATION, Kind.CHANGE)
        has_history = is_change or bool(self.risk_sets.own_rows.start.any())
        dtype = precision(len(self._cohort))
        task = HazardTask(process.name, risk_set.sample, dtype, process.is_event, has_history, risk_set.spans)
        for clock in risk_set.sample.layout.clocks:
            record.notes.add(
                f"{process.name}: its rate depends on the time since the last '{clock.trigger}', so its learners were "
                f"given bands of that time, which end at {', '.join(f'{edge:.3g}' for edge in clock.edges)}.",
                "routine",
            )
        increments = self._predictions(process, task)
        if propensity is not None and process.is_event and self._learnt_confounding and self._is_stretched(process):
            record.stretches[process.name] = stretch(increments, task, propensity[:, risk_set.subjects])
        record.calibration += calibration_rows(task, increments)
        capped = task.capped(increments)
        # The hazard of entry is meant to grow without bound.
        if capped and process.kind is not Kind.ENTRY:
            whose = "subjects'" if len(risk_set.rows) == len(self._cohort) else "rows'"
            record.notes.add(
                f"{process.name}: {capped} {whose} hazards were capped at {LARGEST_INCREMENT:g} in a cell."
            )
        return increments

    def _propensity(self, process: Process) -> Tensor:
        """Fit and recalibrate one propensity score: [arm of the process, subject]."""
        risk_set, cohort, folds, record = process.risk_set, process.baseline, self.risk_sets.folds, self._record
        assert cohort is not None
        task = TreatmentTask(process.name, risk_set.sample, cohort, self._order)
        propensity = self._predictions(process, task)[:, risk_set.place]
        record.has_learnt_confounding |= process is self._treatment and self._learnt_confounding
        if all(traits.is_known for traits in self._traits_used(process)):
            record.doubts += known_propensity_doubts(propensity, cohort)
        if not self._is_ensemble(process):
            return propensity
        # Such an arm's subjects get a propensity of 0 out of fold, and a slope of 0 would be their best explanation.
        if confined := [arm for code, arm in enumerate(cohort.arms) if len(set(folds[cohort.arm == code])) < 2]:
            record.notes.add(
                f"The arms {confined} each lie within one fold, so their propensities cannot be learnt from the other "
                "folds. The propensities were not recalibrated."
            )
            return propensity
        propensity, slope = recalibrate(propensity, cohort)
        self._is_recalibrated |= process is self._treatment
        record.slope = slope if record.slope is None else record.slope
        return propensity

    def _baseline_propensity(self, fit: RegimeFit, learnt: Tensor | None) -> Tensor:
        """Return the propensity of every arm [arm, subject], stretched along the event hazards under one regime."""
        regime, treatment = fit.regime, self._treatment
        is_assigned = not isinstance(regime, Clone) or (regime.adherence.at_baseline != FREE).any()
        is_stretched = self._is_recalibrated and any(self._is_stretched(x) for x in self._processes if x.is_event)
        if learnt is not None and treatment and treatment.baseline and is_assigned and is_stretched:
            name = f"treatment under {regime.adherence.name}" if isinstance(regime, Clone) else treatment.name
            learnt, self._record.stretches[name] = stretch_propensity(learnt, treatment.baseline, fit.event_hazards)
        return self._of_every_arm(fit, learnt)

    def _of_every_arm(self, fit: RegimeFit, learnt: Tensor | None) -> Tensor:
        """Add to the `learnt` propensities a row of zeros for each arm that nobody has at baseline: [arm, subject]."""
        cohort = self._cohort
        propensity = fit.censoring_at_visits.new_zeros(len(cohort.arms), len(cohort))
        propensity[np.flatnonzero(np.bincount(cohort.arm))] = 1.0 if learnt is None else learnt
        return propensity

    def _traits_used(self, process: Process) -> list[Traits]:
        return [traits_of(one.models[0]) for one in self._record.candidates[process.name] if one.weight]

    def _is_ensemble(self, process: Process) -> bool:
        """Say whether calibration applies: to the cross-fitted predictions of several learners, and not to a truth."""
        is_several = sum(bool(one.models) for one in self._record.candidates[process.name]) > 1
        is_known = all(traits.is_known for traits in self._traits_used(process))
        return bool(self._settings.calibrate) and self._settings.cross_fit and is_several and not is_known

    def _is_stretched(self, process: Process) -> bool:
        settings = self._settings
        return settings.ensemble == "convex" and settings.calibrate != "propensity" and self._is_ensemble(process)

    @property
    def _learnt_confounding(self) -> bool:
        """Whether the propensity of treatment was learnt from the covariates."""
        used = self._traits_used(self._treatment) if self._treatment else []
        return not all(traits.is_known or traits.is_marginal for traits in used)
