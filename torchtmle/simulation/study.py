"""`Study`: scenarios x sample sizes x estimators x replicates."""

from __future__ import annotations

import os
import time
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from torchtmle.compat import studies as earlier_releases
from torchtmle.compute.shared import taken_warnings
from torchtmle.compute.threads import limited_threads
from torchtmle.errors import (
    ConfigError,
    DataError,
    TorchTMLEWarning,
    check_choice,
    check_count,
    check_number,
    suggests_keywords,
)
from torchtmle.estimands.means import Risk
from torchtmle.ingest.survival_data import SurvivalData
from torchtmle.simulation import backends, metrics
from torchtmle.simulation.catalogue import get_scenario
from torchtmle.simulation.method import Method
from torchtmle.simulation.scenario import Scenario
from torchtmle.simulation.store import FORMAT_VERSION, Replicate, StudyStore
from torchtmle.storage.atomic import folder_lock, write_csv
from torchtmle.storage.describe import describe
from torchtmle.tmle import TMLE


class Study:
    """A simulation study, which runs every estimator on the same samples and compares the estimates with the truth.

    Parameters
    ----------
    scenarios
        Scenarios, or their names as in `get_scenario`.
    sizes
        The sample sizes.
    estimators
        By name: a `TMLE`, a `Method`, or your own `function(data, estimands, seed)` that returns rows as
        `Result.summary` does.
    estimands, interventions, subgroups, among
        As in `TMLE.fit`. By default the cumulative incidences at each scenario's own times.
    replicates
        Samples for each scenario and size.
    seed
        With the scenario's name, the size and the replicate's number, it fixes each sample.
    baseline
        The estimator that `relative_mse` and `paired_bias` compare with; by default the last.
    level
        The confidence level; tests are at 1 - level.

    Attributes
    ----------
    last_run
        The folder and the summary of the latest `run`, or None.
    """

    @suggests_keywords
    def __init__(
        self,
        scenarios: Sequence[Scenario | str],
        sizes: Sequence[int],
        estimators: Mapping[str, TMLE | Method | Callable[[SurvivalData, Any, int], pd.DataFrame]],
        estimands: Any = None,
        replicates: int = 100,
        seed: int = 0,
        *,
        interventions: Any = None,
        subgroups: Any = None,
        among: Any = None,
        baseline: str | None = None,
        level: float = 0.95,
    ) -> None:
        for name, given in (("scenarios", scenarios), ("sizes", sizes)):
            if not isinstance(given, list | tuple) or not given:
                raise ConfigError(f"{name} must be a list of one or more; got {given!r}.")
        if not isinstance(estimators, Mapping) or not estimators:
            raise ConfigError("estimators must map one or more names to estimators.")
        found = [one if isinstance(one, Scenario) else get_scenario(one) for one in scenarios]
        self._scenarios = {scenario.name: scenario for scenario in found}
        if len(self._scenarios) < len(found):
            raise ConfigError("Two scenarios have the same name.")
        self._estimators = {str(name): Method(x) if isinstance(x, TMLE) else x for name, x in estimators.items()}
        for name, estimator in self._estimators.items():
            if not (isinstance(estimator, Method) or callable(estimator)):
                raise ConfigError(f"Estimator {name!r} must be a TMLE, a Method or a function; got {estimator!r}.")
            if isinstance(estimator, Method):
                for scenario in found:
                    estimator.check_settings(scenario)
        for size in sizes:
            check_count("Each of sizes", size, 4)
        check_count("replicates", replicates)
        check_count("seed", seed, 0)
        check_number("level", level, 0, 1)
        check_choice("baseline", baseline, [None, *self._estimators])
        self._sizes, self._replicates, self._seed = sorted({int(size) for size in sizes}), replicates, seed
        self._estimands, self._baseline, self._level = estimands, baseline, level
        self._populations = {"interventions": interventions, "subgroups": subgroups, "among": among}
        self.last_run: tuple[Path, pd.DataFrame] | None = None

    @suggests_keywords
    def run(
        self, output_dir: str | os.PathLike[str], workers: int = -1, scheduler: str | None = None, progress: bool = True
    ) -> pd.DataFrame:
        """Run the replicates that `output_dir` does not hold yet; write summary.csv and failures.csv.

        `workers` is the number of local processes, or -1 for one on each core. With `scheduler`, the address of a
        Dask scheduler, that cluster is used instead. Returns the summary.

        The replicates of a worker that dies are run again. If one kills every worker that runs it, or the scheduler is
        lost, this raises a `TorchTMLEError`, and what has finished stays saved.
        """
        if workers != -1:
            check_count("workers", workers)
        # The study travels to the workers, which have no use for an earlier summary.
        self.last_run = None
        store = StudyStore(Path(output_dir))
        with folder_lock(store.folder):
            manifest = self._open(store)
            numbers = range(self._replicates)
            wanted = [Replicate(name, n, number) for number in numbers for name in self._scenarios for n in self._sizes]
            estimators, pending = self._estimators, [replicate for replicate in wanted if not store.has(replicate)]
            if manifest["version"] < FORMAT_VERSION and pending:
                estimators = earlier_releases.resumed_estimators(estimators, store, manifest, self._replicate)
            if pending:
                finished = backends.run(partial(self._replicate, estimators), pending, workers, scheduler)
                saved = len(wanted) - len(pending)
                bar = tqdm(desc="Replicates", total=len(wanted), initial=saved, disable=not progress)
                with closing(finished), bar:
                    for replicate, outcome in finished:
                        store.save(replicate, outcome)
                        bar.update()
            records = store.load(wanted)
            summary, failed = metrics.summarise(manifest, records, self._baseline), metrics.failures(records)
            write_csv(store.folder / "summary.csv", summary)
            write_csv(store.folder / "failures.csv", failed)
        self.last_run = store.folder.resolve(), summary.copy()
        if len(failed):
            message = f"{len(failed)} fits failed; failures.csv lists them. The first: {failed['error'].iloc[0]}"
            warnings.warn(message, TorchTMLEWarning, stacklevel=3)
        return summary

    def _question(self, scenario: Scenario) -> dict[str, Any]:
        """Return the arguments of `TMLE.fit`. An estimand without times gets the scenario's, alike in every sample."""
        given = self._estimands or Risk()
        estimands = [
            type(one)(**one.get_params() | {"times": scenario.times}) if getattr(one, "times", ()) is None else one
            for one in (given if isinstance(given, list | tuple) else [given])
        ]
        return {"estimands": estimands, **self._populations}

    def _open(self, store: StudyStore) -> dict[str, Any]:
        # A scenario is known by what it draws, which holds across releases and reformatting of its source.
        drawn = {name: describe([one.sample(256).round(6), one.times]) for name, one in self._scenarios.items()}
        settings = {"scenarios": drawn, "estimators": describe(self._estimators), "seed": self._seed}
        settings |= describe({"estimands": self._estimands, "level": self._level, **self._populations})
        if (manifest := store.manifest()) is not None:
            settings["estimators"] = describe(earlier_releases.as_described_then(self._estimators, manifest))
            store.refuse_if_changed(manifest["settings"], settings)
            return manifest
        if (store.folder / "summary.csv").exists() or (store.folder / "config.yaml").exists():
            raise ConfigError(f"{store.folder} holds the output of another run. Choose another output_dir.")
        with limited_threads(1):
            truth = {name: metrics.with_contrasts(x.truth(**self._question(x))) for name, x in self._scenarios.items()}
        manifest = {"settings": settings, "truth": {name: table.to_numpy().tolist() for name, table in truth.items()}}
        return store.begin(manifest)

    def _seed_of(self, replicate: Replicate) -> int:
        entropy = [self._seed, zlib.crc32(replicate.scenario.encode()), replicate.n, replicate.number]
        return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0] >> np.uint64(16))

    def _replicate(self, estimators: dict[str, Any], replicate: Replicate) -> dict[str, Any]:
        """Run every estimator on one sample, on one thread so that the number of workers changes no digit."""
        scenario, seed, outcomes = self._scenarios[replicate.scenario], self._seed_of(replicate), {}
        frame = scenario.sample(replicate.n, seed)
        # What a fit warns about is in its rows' flags, which are stored.
        with limited_threads(1), taken_warnings(lambda warning: issubclass(warning.category, TorchTMLEWarning)):
            for name, estimator in estimators.items():
                start = time.perf_counter()
                try:
                    outcome = {"error": "", "rows": self._rows(estimator, frame, scenario, seed % 2**31)}
                except Exception as error:
                    outcome = {"error": f"{type(error).__name__}: {error}", "rows": []}
                outcomes[name] = outcome | {"seconds": time.perf_counter() - start}
        return {"seed": seed, "estimators": outcomes}

    def _rows(self, estimator: Any, frame: pd.DataFrame, scenario: Scenario, seed: int) -> list[list[Any]]:
        data, question = scenario.as_data(frame), self._question(scenario)
        if isinstance(estimator, Method):
            table = estimator.estimate(data, scenario, question, seed, self._level)
        else:
            table = estimator(data, question["estimands"], seed)
        return metrics.stored_rows(table)


def read_study(output_dir: str | os.PathLike[str], baseline: str | None = None) -> pd.DataFrame:
    """The summary of every replicate stored in `output_dir`, of a finished study or of one that still runs."""
    store = StudyStore(Path(output_dir))
    if (manifest := store.manifest()) is None:
        raise DataError(f"{output_dir} holds no study: it has no study.json.")
    check_choice("baseline", baseline, [None, *manifest["settings"]["estimators"]])
    return metrics.summarise(manifest, store.load(), baseline)
