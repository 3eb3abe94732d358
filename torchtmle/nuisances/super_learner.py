"""The super learner: each learner is scored out of fold, and then they are mixed or the best is picked."""

from __future__ import annotations

import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from torch import Tensor

from torchtmle.compat import undersmoothed
from torchtmle.compute.seeds import seeded
from torchtmle.compute.shared import caught_warnings
from torchtmle.data.sampling import Sampling
from torchtmle.errors import CaseControlWarning, ConfigError, FitError, LimitError
from torchtmle.learners.base import traits_of
from torchtmle.nuisances.library import Library
from torchtmle.nuisances.tasks import HazardTask, RegressionTask, ScoreTask, TreatmentTask
from torchtmle.survival.losses import LossTerms, SquaredErrors

ENSEMBLE = "super learner"
Task = HazardTask | TreatmentTask | RegressionTask | ScoreTask


@dataclass(eq=False)
class Candidate:
    """One learner's part in a super learner. `models` has one fit for each fold, or a single fit on all rows.

    `weight` is its weight in the mixture that predicts best, and `weight_used` that in the nuisances. They differ only
    in the undersmoothed ensemble. `loss` is its mean held-out loss, with the standard error `se`.
    """

    name: str
    models: list[Any] = field(default_factory=list)
    weight: float = 0.0
    weight_used: float = 0.0
    harmless_loss: float = 0.0
    loss: float = np.nan
    se: float = np.nan
    seconds: float = 0.0
    error: str = ""
    trace: str = ""
    case_control: bool = False
    notes: list[str] = field(default_factory=list)
    warned: list[warnings.WarningMessage] = field(default_factory=list)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Time the work and keep its warnings. A failure is recorded, unless it is a mistake in the arguments."""
        start = time.perf_counter()
        with caught_warnings() as caught:
            try:
                yield
            except (ConfigError, LimitError):
                raise
            except Exception as error:
                self.models, self.weight, self.error = [], 0.0, f"{type(error).__name__}: {_first_line(error)}"
                self.trace = traceback.format_exc()
        self.notes = list(dict.fromkeys(self.notes + [_first_line(warning.message) for warning in caught]))
        self.case_control |= any(isinstance(warning.message, CaseControlWarning) for warning in caught)
        self.warned += [warning for warning in caught if warning.category is not CaseControlWarning]
        self.seconds += time.perf_counter() - start


@dataclass(eq=False)
class SuperLearner:
    """The cross-validated ensemble of a library of learners, for one `task`.

    `sampling` gives the losses' standard errors, and has the task's order of rows. `cross_fit` and `ensemble` are as in
    `TMLE`. `progress` is told of each fit before it starts.
    """

    task: Task
    sampling: Sampling
    cross_fit: bool
    ensemble: str
    progress: Callable[[str], None] = lambda name: None

    def fit(self, library: Library) -> tuple[Tensor, list[Candidate], list[dict[str, Any]]]:
        """Return the ensemble's predictions, the candidates, and their rows in the table of learners."""
        library, reason = self.task.usable(library, self.cross_fit or len(library) > 1)
        candidates = [Candidate(name, notes=[reason] if reason else []) for name in library]
        ensemble, predictions, terms = Candidate(ENSEMBLE, weight=np.nan, weight_used=np.nan), {}, {}
        if self.cross_fit or len(library) > 1:
            predictions = self._run(candidates, library, folded=True)
            terms = {candidate: self.task.terms(predicted) for candidate, predicted in predictions.items()}
            for candidate, own in terms.items():
                self._score(candidate, own)
        if not self.cross_fit:
            predictions = self._run([candidate for candidate in candidates if not candidate.error], library, False)
        if not predictions:
            failures = "; ".join(f"{candidate.name}: {candidate.error}" for candidate in candidates)
            raise FitError(f"No learner could be fitted for {self.task.name}. {failures}")
        fitted = list(predictions)
        for candidate in fitted:
            candidate.harmless_loss = self.task.harmless_loss(candidate.models)
        fitted[0].weight = fitted[0].weight_used = 1.0
        if len(fitted) > 1:
            self._weigh(fitted, [terms[candidate] for candidate in fitted], ensemble)
        combined = predictions[fitted[0]].mul_(fitted[0].weight_used)
        for candidate in fitted[1:]:
            combined.add_(predictions[candidate], alpha=candidate.weight_used)
        return combined, candidates, self._rows([*candidates, ensemble] if len(fitted) > 1 else candidates)

    def _run(self, candidates: list[Candidate], library: Library, folded: bool) -> dict[Candidate, Tensor]:
        predictions = {}
        for candidate in candidates:
            self.progress(f"{self.task.name}: {candidate.name}")
            with candidate.attempt(), self._seeding(library[candidate.name]):
                candidate.models = self.task.fit(library[candidate.name], folded)
                predictions[candidate] = self.task.predict(candidate.models)
        return predictions

    def _seeding(self, learner: object) -> AbstractContextManager[None]:
        """Seed the global generators for a learner of the user's, which may draw from them. Ours have their own."""
        if isinstance(self.task, RegressionTask) or type(learner).__module__.startswith("torchtmle."):
            return nullcontext()
        return seeded(self.task.sample.seed, self.task.sample.weights.device, exclusive=False)

    def _score(self, candidate: Candidate, terms: LossTerms | SquaredErrors) -> None:
        candidate.loss, candidate.se = self.sampling.mean_and_se(terms.loss().cpu().numpy())

    def _weigh(self, fitted: list[Candidate], terms: list[Any], ensemble: Candidate) -> None:
        by_row = self.task.sample.weights
        with ensemble.attempt():
            weights = used = np.eye(len(fitted))[np.argmin([candidate.loss for candidate in fitted])]
            if self.ensemble != "discrete":
                weights = used = convex_weights(terms, by_row, weights)
            if self.ensemble == "undersmoothed" and any(harmless := [one.harmless_loss for one in fitted]):
                used = convex_weights(undersmoothed.refunded(terms, harmless, by_row), by_row, weights)
            self._score(ensemble, terms[0].mixed(terms, by_row.new_tensor(weights)))
        for candidate, weight, weight_used in zip(fitted, weights, used, strict=True):
            candidate.weight, candidate.weight_used = float(weight), float(weight_used)

    def _rows(self, candidates: list[Candidate]) -> list[dict[str, Any]]:
        return [
            {"outcome": self.task.name, "learner": one.name}
            | {name: getattr(one, name) for name in ("loss", "se", "weight", "seconds", "error")}
            | {"note": "; ".join(one.notes), "weight_used": one.weight_used, "case_control": one.case_control}
            for one in candidates
        ]


def convex_weights(terms: list[Any], sample_weights: Tensor, best: np.ndarray) -> np.ndarray:
    """Find the weights [learner], at least 0 and adding to 1, whose mixture has the least held-out loss.

    The loss is convex in them. `best` is the best point known, and the answer if the search fails.
    """
    objective = terms[0].objective(terms, sample_weights)
    count = len(terms)
    on_simplex = {"type": "eq", "fun": lambda point: point.sum() - 1, "jac": lambda point: np.ones(count)}
    start, options = 0.5 * best + 0.5 / count, {"ftol": 1e-13, "maxiter": 200}
    found = minimize(objective, start, jac=True, bounds=[(0, 1)] * count, constraints=on_simplex, options=options).x
    found = np.where(found > 1e-6, found, 0.0)
    found /= found.sum()
    if objective(found)[0] <= objective(best)[0] + 1e-9:
        return found
    warnings.warn("the search for convex weights failed, so the best single learner was used", stacklevel=2)
    return best


def learner_tables(candidates: dict[str, list[Candidate]]) -> dict[str, pd.DataFrame]:
    """Gather, by name, the diagnostic tables of every learner that gives some, such as HAL's path and bases."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for outcome, fitted in candidates.items():
        for one in fitted:
            if one.models and traits_of(one.models[0]).gives_tables:
                for name, table in one.models[0].diagnostic_tables(one.models).items():
                    parts.setdefault(name, []).append(pd.DataFrame({"outcome": outcome, "learner": one.name, **table}))
    return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}


def _first_line(message: object) -> str:
    return (str(message).strip().splitlines() or [""])[0].rstrip(".:")
