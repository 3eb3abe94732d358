"""`Study`: scenarios x sample sizes x estimators x replicates."""

from __future__ import annotations

import inspect
import os
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from torchtmle.compat import studies as earlier_releases
from torchtmle.compute.threads import limited_threads
from torchtmle.errors import ConfigError, TorchTMLEWarning, check_choice, check_count, check_number, suggests_keywords
from torchtmle.ingest.survival_data import SurvivalData
from torchtmle.simulation import backends, metrics, tables
from torchtmle.simulation.catalogue import get_scenario
from torchtmle.simulation.labels import Targets
from torchtmle.simulation.manifest import Design, Fingerprints, Manifest, forget_working_values, opened
from torchtmle.simulation.method import Method
from torchtmle.simulation.metrics import with_contrasts
from torchtmle.simulation.replicate import LEARNER_FAILURE, Keep, Sample
from torchtmle.simulation.scenario import Scenario
from torchtmle.simulation.store import FORMAT_VERSION, Replicate, StudyStore
from torchtmle.storage.atomic import folder_lock, write_csv
from torchtmle.storage.describe import describe
from torchtmle.storage.fingerprints import PYTHON, differing, fingerprint
from torchtmle.tmle import TMLE

FILES = ("summary.csv", "failures.csv", "problems.csv")


class Study:
    """A simulation study, which runs every estimator on the same samples and compares the estimates with the truth.

    Parameters
    ----------
    scenarios
        Scenarios, or their names as in `get_scenario`.
    sizes
        The sample sizes.
    estimators
        By name: a `TMLE`, a `Method`, or your own `function(data, estimands, seed)` that returns a `Result`, or rows
        as `Result.summary` does. Methods that hold the same `TMLE` share its fit.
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
    keep
        `keep(result)` returns numbers of your own by name, which become columns of `read_replicates`.

    Attributes
    ----------
    last_run
        The folder and the summary of the latest `run`, or None.

    References
    ----------
    Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods. Statistics in Medicine.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> cox = tt.learners.ProportionalHazard()
    >>> tmle = tt.TMLE(cox, cox, tt.learners.KnownPropensity(0.5))
    >>> study = tt.simulation.Study(["paper"], [300], {"Cox": tmle}, replicates=3)
    >>> study.run(tempfile.mkdtemp(), workers=1, progress=False)[["scale", "bias"]].round(2)
            scale  bias
    0        mean  0.02
    1        mean  0.00
    2  difference -0.02
    3       ratio -0.03
    """

    @suggests_keywords
    def __init__(
        self,
        scenarios: Sequence[Scenario | str],
        sizes: Sequence[int],
        estimators: Mapping[str, TMLE | Method | Callable[[SurvivalData, Any, int], Any]],
        estimands: Any = None,
        replicates: int = 100,
        seed: int = 0,
        *,
        interventions: Any = None,
        subgroups: Any = None,
        among: Any = None,
        baseline: str | None = None,
        level: float = 0.95,
        keep: Keep | None = None,
    ) -> None:
        for name, given in (("scenarios", scenarios), ("sizes", sizes)):
            if not isinstance(given, list | tuple) or not given:
                raise ConfigError(f"{name} must be a list of one or more; got {given!r}.")
        if not isinstance(estimators, Mapping) or not estimators:
            raise ConfigError("estimators must map one or more names to estimators.")
        found = [one if isinstance(one, Scenario) else get_scenario(one) for one in scenarios]
        self._scenarios = {scenario.name: scenario for scenario in found}
        if len(self._scenarios) < len(found):
            raise ConfigError("Two scenarios have the same name. Name them apart, even if their parameters differ.")
        self._estimators: dict[str, Any] = {}
        # A method with several reports goes by its own name too, which stands for the first.
        self._label_of: dict[str, str] = {}
        for name, estimator in estimators.items():
            self._add(str(name), Method(estimator) if isinstance(estimator, TMLE) else estimator)
        if keep is not None:
            _check_signature(keep, "keep", "result")
        for size in sizes:
            check_count("Each of sizes", size, 4)
        check_count("replicates", replicates)
        check_count("seed", seed, 0)
        check_number("level", level, 0, 1)
        check_choice("baseline", baseline, [None, *self._label_of])
        self._sizes, self._replicates, self._seed = sorted({int(size) for size in sizes}), replicates, seed
        self._estimands, self._baseline, self._level = estimands, baseline and self._label_of[baseline], level
        self._populations, self._keep = {"interventions": interventions, "subgroups": subgroups, "among": among}, keep
        self.last_run: tuple[Path, pd.DataFrame] | None = None

    def _add(self, name: str, estimator: Any) -> None:
        if isinstance(estimator, Method):
            labelled = estimator.by_report(name)
            for scenario in self._scenarios.values():
                estimator.check_settings(scenario)
        elif callable(estimator):
            _check_signature(estimator, f"Estimator {name!r}", "data", "estimands", "seed")
            labelled = {name: estimator}
        else:
            raise ConfigError(f"Estimator {name!r} must be a TMLE, a Method or a function; got {estimator!r}.")
        if repeated := {name, *labelled} & self._label_of.keys():
            raise ConfigError(f"Two estimators have the name {min(repeated)!r}.")
        self._estimators |= labelled
        self._label_of |= {name: next(iter(labelled))} | {label: label for label in labelled}

    @suggests_keywords
    def run(
        self,
        output_dir: str | os.PathLike[str],
        workers: int = -1,
        scheduler: str | None = None,
        progress: bool = True,
        *,
        on_change: str = "refuse",
        errors: str = "record",
    ) -> pd.DataFrame:
        """Run the fits that `output_dir` does not hold yet, write its tables, and return the summary.

        The replicates of a worker that dies are run again. If one kills every worker that runs it, or the scheduler is
        lost, this raises a `TorchTMLEError`, and what has finished stays saved.

        Parameters
        ----------
        output_dir
            The study's folder. What it holds already is not run again.
        workers, scheduler
            The number of local processes, or -1 for one on each core; or the address of a Dask scheduler.
        progress
            Whether to show progress on standard error.
        on_change
            What to do if the folder was made with other settings or other code of yours. "refuse" names the change.
            "rerun" moves the results that depend on it to the folder `replaced`, and runs them again. "keep" goes on,
            if you know that the change affects no result.
        errors
            "record" counts a fit or a learner that raises, and keeps its traceback. "raise" stops at the first.

        Returns
        -------
        pandas.DataFrame
            A row for each setting and target, with each performance measure and its Monte Carlo error.

        Examples
        --------
        >>> import tempfile
        >>> import torchtmle as tt
        >>> cox = tt.learners.ProportionalHazard()
        >>> tmle = tt.TMLE(cox, cox, tt.learners.KnownPropensity(0.5))
        >>> study = tt.simulation.Study(["paper"], [300], {"Cox": tmle}, replicates=3)
        >>> study.run(tempfile.mkdtemp(), workers=1, progress=False)["failures"].tolist()
        [0, 0, 0, 0]
        """
        return self._run(Path(output_dir), workers, scheduler, progress, on_change, errors)

    def _run(
        self,
        folder: Path,
        workers: int,
        scheduler: str | None,
        progress: bool,
        on_change: str,
        errors: str,
        on_open: Callable[[], object] = lambda: None,
    ) -> pd.DataFrame:
        """Do the work of `run`. `on_open` is called once the folder has been accepted, before any replicate."""
        if workers != -1:
            check_count("workers", workers)
        check_choice("on_change", on_change, ["refuse", "rerun", "keep"])
        check_choice("errors", errors, ["record", "raise"])
        # The study travels to the workers, which have no use for an earlier summary.
        self.last_run = None
        store, names, numbers = StudyStore(folder), list(self._estimators), range(self._replicates)
        wanted = [Replicate(name, n, number) for number in numbers for name in self._scenarios for n in self._sizes]
        with folder_lock(folder):
            design = self._design(store.manifest())
            try:
                manifest = opened(store, design, on_change)
                if manifest.get("baseline") != self._baseline:
                    manifest = store.write_manifest(manifest | {"baseline": self._baseline})
                on_open()
                # Replicates that lack the same estimators run together.
                pending: dict[tuple[str, ...], list[Replicate]] = defaultdict(list)
                for replicate in wanted:
                    if lacking := store.lacking(replicate, names):
                        pending[lacking].append(replicate)
                estimators, work = (
                    self._estimators,
                    partial(self._replicate, truth=manifest["truth"], raises=errors == "raise"),
                )
                if manifest["version"] < FORMAT_VERSION and {name for key in pending for name in key} - set(
                    manifest.get("added", [])
                ):
                    estimators = earlier_releases.resumed_estimators(estimators, store, manifest, work)
                saved = len(wanted) - sum(map(len, pending.values()))
                code = None if workers == 1 and scheduler is None else self._fingerprints()
                with tqdm(
                    desc="Replicates", total=len(wanted), initial=saved, disable=not (progress and pending)
                ) as bar:
                    for lacking, replicates in pending.items():
                        task = partial(work, {name: estimators[name] for name in lacking}, code=code, python=PYTHON)
                        with closing(backends.run(task, replicates, workers, scheduler)) as finished:
                            for replicate, outcome in finished:
                                store.save(replicate, outcome)
                                bar.update()
            finally:
                forget_working_values(store, design.code, self._fingerprints())
            records = [
                one | {"estimators": {name: one["estimators"][name] for name in names}} for one in store.load(wanted)
            ]
            summary = metrics.summarise(manifest, records, names, self._baseline)
            failed, problems = tables.failures(records), tables.problems(records)
            for name, table in zip(FILES, (summary, failed, problems), strict=True):
                write_csv(folder / name, table)
        self.last_run = folder.resolve(), summary.copy()
        _warn_of_failures(failed, problems)
        return summary

    def replay(self, scenario: str, size: int, replicate: int, estimator: str) -> Any:
        """Fit one replicate again, in this process. Errors and warnings are raised as in any fit.

        Parameters
        ----------
        scenario, size, estimator
            The labels of the setting.
        replicate
            Its number, from 0.

        Returns
        -------
        Result
            Or whatever an estimator of your own returns.

        Examples
        --------
        >>> import torchtmle as tt
        >>> study = tt.simulation.Study(["paper"], [300], {"default": tt.TMLE()})
        >>> study.replay("paper", 300, 7, "default").converged
        True
        """
        check_choice("scenario", scenario, list(self._scenarios))
        check_choice("size", size, self._sizes)
        check_count("replicate", replicate, 0)
        check_choice("estimator", estimator, list(self._label_of))
        estimators = self._estimators
        if self.last_run is not None and (manifest := StudyStore(self.last_run[0]).manifest()) is not None:
            estimators = earlier_releases.as_run_then(estimators, manifest)
        return self._sample(Replicate(scenario, int(size), int(replicate))).fit(estimators[self._label_of[estimator]])

    def _question(self, scenario: Scenario) -> dict[str, Any]:
        """Return the arguments of `TMLE.fit`. An estimand without times gets the scenario's, alike in every sample."""
        given = self._estimands or scenario._default_estimand()  # noqa: SLF001 (for studies)
        estimands = [
            type(one)(**one.get_params() | {"times": scenario.times}) if getattr(one, "times", ()) is None else one
            for one in (given if isinstance(given, list | tuple) else [given])
        ]
        return {"estimands": estimands, **self._populations}

    def _sample(self, replicate: Replicate) -> Sample:
        entropy = [self._seed, zlib.crc32(replicate.scenario.encode()), replicate.n, replicate.number]
        seed = int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0] >> np.uint64(16))
        scenario = self._scenarios[replicate.scenario]
        return Sample(scenario, replicate.n, seed, self._question(scenario))

    def _truth(self, name: str) -> list[list[Any]]:
        with limited_threads(1):
            truth = self._scenarios[name].truth(**self._question(self._scenarios[name]))
        return (truth if "truth_mcse" in truth else with_contrasts(truth)).to_numpy().tolist()

    def _fingerprints(self) -> Fingerprints:
        parts = {f"estimators.{name}": one for name, one in self._estimators.items()}
        parts |= {f"scenarios.{name}": one._own_code() for name, one in self._scenarios.items()}  # noqa: SLF001 (for studies)
        parts |= {"question": [self._estimands, self._populations]} | ({"keep": self._keep} if self._keep else {})
        return {part: fingerprint(one) for part, one in parts.items()}

    def _design(self, stored: Manifest | None) -> Design:
        """Describe the study, with its estimators as the release that `stored` the manifest would have."""
        estimators = (
            self._estimators if stored is None else earlier_releases.as_described_then(self._estimators, stored)
        )
        drawn = {name: describe(one._identity()) for name, one in self._scenarios.items()}  # noqa: SLF001 (for studies)
        settings = {"scenarios": drawn, "estimators": describe(estimators), "seed": self._seed}
        settings |= describe({"estimands": self._estimands, "level": self._level, **self._populations})
        parameters = {name: describe(one.parameters) for name, one in self._scenarios.items()}
        return Design(settings, self._fingerprints(), parameters, self._truth)

    def _replicate(
        self,
        estimators: dict[str, Any],
        replicate: Replicate,
        truth: dict[str, Any] | None = None,
        raises: bool = False,
        code: Fingerprints | None = None,
        python: str = PYTHON,
    ) -> dict[str, Any]:
        """Run some `estimators` on one sample. A worker first checks that it has the `code` that the study has."""
        if code is not None and python == PYTHON:
            _refuse_other_code(code, self._fingerprints())
        sample, targets = self._sample(replicate), Targets(truth[replicate.scenario] if truth else [])
        return {
            "seed": sample.seed,
            "estimators": sample.outcomes(estimators, targets, self._level, self._keep, raises),
        }


def run_study(study: Study, *arguments: Any) -> pd.DataFrame:
    """Run a study for the command line, which has to know when its folder has been accepted. See `Study._run`."""
    return study._run(*arguments)  # noqa: SLF001 (this module is its front)


def _warn_of_failures(failed: pd.DataFrame, problems: pd.DataFrame) -> None:
    if len(failed):
        message = f"{len(failed)} fits failed; failures.csv lists them. The first: {failed['error'].iloc[0]}"
        warnings.warn(message, TorchTMLEWarning, stacklevel=5)
    is_told = (problems["kind"] == LEARNER_FAILURE) | problems["message"].astype(str).str.startswith("keep raised")
    if len(told := problems[is_told]):
        fits = len(told.drop_duplicates(["scenario", "n", "replicate", "estimator"]))
        message = f"In {fits} fits a part failed; problems.csv has the tracebacks. The first: {told['message'].iloc[0]}"
        warnings.warn(message, TorchTMLEWarning, stacklevel=5)


def _refuse_other_code(expected: Fingerprints, found: Fingerprints) -> None:
    for part, one in expected.items():
        if names := differing(one.code, found[part].code) + differing(one.constants, found[part].constants):
            raise backends.OtherCode(
                f"A worker has another version of {names[0]} than this process. Restart the workers, and reload the "
                "module here if you have edited it."
            )


def _check_signature(function: Any, who: str, *arguments: str) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError as error:
        raise ConfigError(f"{who} must be a function of ({', '.join(arguments)}): {error}.") from error
    except ValueError:
        # A compiled function may not tell its signature.
        return
