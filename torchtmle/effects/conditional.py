"""`ConditionalEffects`: the user's view of a fitted DR-learner, and the treatment rule that follows from it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.compute.threads import limited_threads, threads_for
from torchtmle.data.cohort import Cohort
from torchtmle.data.columns import named_columns
from torchtmle.data.encoding import Encoding
from torchtmle.effects import projections
from torchtmle.effects.held_out import HeldOut
from torchtmle.effects.regressors import Ensemble, effect_library
from torchtmle.effects.scores import AT_BASELINE, FOLDS, Scores
from torchtmle.errors import ConfigError, check_choice, check_count, check_number, suggests_keywords
from torchtmle.ingest.tables import as_frame
from torchtmle.nuisances.first_stage import failure_text
from torchtmle.regimes.baseline import Dynamic

_LOWER_IS_BETTER = ("risk", "time_lost", "mean_count", "area_under_count")
_LEAST_IN_GROUP = 10


@dataclass(frozen=True, eq=False)
class Predictor:
    """The `ensembles` of all imputations, whose mean is the prediction. It holds no subject's data."""

    encoding: Encoding
    ensembles: list[Ensemble]

    def predict(self, frame: pd.DataFrame) -> np.ndarray:
        first_values = {
            column: name
            for name in self.encoding.sources
            if name.endswith(AT_BASELINE) and name not in frame.columns
            for column in named_columns(frame, name.removesuffix(AT_BASELINE))
        }
        matrix = self.encoding.matrix(frame.rename(columns=first_values))
        return np.mean([one.predict(matrix) for one in self.ensembles], axis=0)


@dataclass(frozen=True, eq=False)
class Benefits:
    """A rule for `Dynamic`: whether the predicted effect, times `sign`, exceeds the `margin`."""

    predictor: Predictor
    sign: int
    margin: float

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return self.sign * self.predictor.predict(frame) > self.margin


class LearntRule(Dynamic):
    """The `Dynamic` that `ConditionalEffects.rule` returns, with its `value`."""

    def __init__(self, rule: Benefits, scores: Scores, name: str, value: pd.DataFrame) -> None:
        super().__init__(rule, name, then=scores.target["intervention"], otherwise=scores.target["reference"])
        self.value, self._learnt_from = value, scores.fingerprint

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"name": self.name, "then": self.then, "otherwise": self.otherwise, "learnt_from": self._learnt_from}

    def cautions(self, cohort: Cohort) -> list[str]:
        text = (
            f"The rule {self.name!r} was learnt from these subjects, so its estimates here flatter it. Use its value."
        )
        return [text] * (cohort.fingerprint == self._learnt_from)

    def __repr__(self) -> str:
        head = f"{self.name}: {self.then} for those who are predicted to benefit, and otherwise {self.otherwise}"
        return f"{head}\n{self.value.to_string(index=False)}"


class ConditionalEffects:
    """The conditional average treatment effect (CATE) given some baseline modifiers, from `Result.conditional_effects`.

    An effect is a difference on the estimand's own scale, the intervention less the reference. Each table's `flag` has
    the flags of the average effect.

    Attributes
    ----------
    target
        The labels of the comparison.
    modifiers
        Their names.
    better
        "lower" or "higher": which values of the estimand are taken to be good.
    learners
        Each learner's cross-validated squared error and its weight; with imputations, in the first.
    notes
        Whatever was assumed, or failed.
    config
        That of the result.

    References
    ----------
    Kennedy (2023). Towards optimal doubly robust estimation of heterogeneous causal effects. Electronic Journal of
    Statistics.

    Examples
    --------
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> effects = result.conditional_effects(["age", "log_bili"])
    >>> effects.better, effects.learners["learner"].iloc[0]
    ('lower', 'constant')
    """

    def __init__(self, scores: Scores, learner: Any, better: str | None, config: dict[str, Any]) -> None:
        check_choice("better", better, ["lower", "higher", None])
        self._scores, self.target, self.config = scores, scores.target, config
        self.modifiers, estimand = list(scores.modifiers[0].columns), scores.target["estimand"]
        is_bad = estimand in _LOWER_IS_BETTER or (
            estimand.endswith(("state", "probability")) and self.target["cause"] != ""
        )
        self.better = better or ("lower" if is_bad else "higher")
        self._held_out = HeldOut(scores, effect_library(learner), 1 if self.better == "higher" else -1)
        with self._computing():
            ensembles = [self._held_out.ensemble(one, list(range(FOLDS))) for one in range(len(scores.values))]
        self._predictor, self.learners = Predictor(scores.encoding, ensembles), ensembles[0].table
        self.notes = [f"A {self.better} {estimand} is taken to be better."] * (better is None)
        for row in pd.concat(one.table for one in ensembles).itertuples():
            self.notes += [failure_text("the effect", row.learner, row.error)] * bool(row.error)
            self.notes += [f"{row.learner}: {row.note}."] * bool(row.note)
        if gaps := list(scores.encoding.incomplete):
            self.notes.append(f"A missing value of {gaps} has an effect of its own, and `along` leaves it out.")
        if not config["nuisances"].get("cross_fit", True):
            self.notes.append("The nuisances were not cross-fitted, so flexible learners may distort the scores.")
        self.notes = list(dict.fromkeys(self.notes))

    @property
    def scores(self) -> pd.DataFrame:
        """Each subject's doubly robust `score`, indexed by the data's `id`, or else by the labels of the table's rows.

        Any `weight` and `cluster` stand beside it. With imputations there is a row for each subject and `imputation`.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> effects = result.conditional_effects(["age", "log_bili"])
        >>> effects.scores.shape
        (312, 1)
        """
        return self._scores.to_frame()

    def predict(self, frame: pd.DataFrame) -> np.ndarray:
        """Predict the effect for new subjects.

        Parameters
        ----------
        frame
            Their modifiers, which are matched by name.

        Returns
        -------
        numpy.ndarray
            A difference for each row.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> effects = result.conditional_effects(["age", "log_bili"])
        >>> effects.predict(tt.load_dataset("pbc").head(3)).shape
        (3,)
        """
        with self._computing():
            return self._predictor.predict(as_frame(frame, "frame"))

    @suggests_keywords
    def along(self, modifier: Any, points: int = 50, level: float = 0.95) -> pd.DataFrame:
        """Estimate the mean effect at each value of one modifier.

        The other modifiers are not held fixed: they vary with this one as they do in the data.

        Parameters
        ----------
        modifier
            Its name. For a number, the effect is projected on a cubic spline.
        points
            The number of values of such a number, over the middle 95% of the subjects.
        level
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each value, with its `estimate`, its interval and a simultaneous band.

        References
        ----------
        Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
        causal functions. The Econometrics Journal.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> effects = result.conditional_effects(["age", "log_bili"])
        >>> effects.along("age", points=3)["age"].round().tolist()
        [32.0, 51.0, 71.0]
        """
        check_count("points", points, 2)
        check_number("level", level, 0, 1)
        return projections.along(self._scores, modifier, points, level)

    @suggests_keywords
    def groups(self, count: int = 4, level: float = 0.95) -> pd.DataFrame:
        """Estimate the mean effect in groups of the subjects, from the lowest held-out prediction of it to the highest.

        Parameters
        ----------
        count
            The number of groups.
        level
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each `group`, with its number of `subjects`, its `estimate` and its interval.

        References
        ----------
        Chernozhukov, Demirer, Duflo and Fernández-Val (2018). Generic machine learning inference on heterogeneous
        treatment effects in randomized experiments. NBER working paper.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> effects = result.conditional_effects(["age", "log_bili"])
        >>> effects.groups(3)["group"].tolist()
        [1, 2, 3]
        """
        check_count("count", count, 2)
        check_number("level", level, 0, 1)
        if count > (most := max(2, len(self._scores.folds) // _LEAST_IN_GROUP)):
            raise ConfigError(f"count can be {most} at most, as a group needs {_LEAST_IN_GROUP} subjects; got {count}.")
        with self._computing():
            return self._held_out.groups(count, level)

    def test(self) -> pd.DataFrame:
        """Test for heterogeneity that the modifiers can predict, by the rank-weighted average treatment effect.

        Returns
        -------
        pandas.DataFrame
            One row. The `estimate` is the Qini coefficient of held-out predictions. The `p_value` is one-sided, since a
            ranking that is worse than chance is no evidence of heterogeneity.

        References
        ----------
        Yadlowsky, Fleming, Shah, Brunskill and Wager (2025). Evaluating treatment prioritization rules via
        rank-weighted average treatment effects. Journal of the American Statistical Association.

        Wager (2024). Sequential validation of treatment heterogeneity. arXiv.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> effects = result.conditional_effects(["age", "log_bili"])
        >>> list(effects.test())
        ['estimate', 'se', 'statistic', 'p_value', 'flag']
        """
        with self._computing():
            return self._held_out.test()

    @suggests_keywords
    def toc(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate the targeting operator characteristic (TOC), from held-out predictions.

        Parameters
        ----------
        level
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            For each `share` of the subjects, taken from those who are predicted to benefit most: how much more they
            benefit than the average subject does, with intervals and a band.

        References
        ----------
        Yadlowsky, Fleming, Shah, Brunskill and Wager (2025). Evaluating treatment prioritization rules via
        rank-weighted average treatment effects. Journal of the American Statistical Association.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> effects = result.conditional_effects(["age", "log_bili"])
        >>> effects.toc()["share"].head(3).tolist()
        [0.05, 0.1, 0.15]
        """
        check_number("level", level, 0, 1)
        with self._computing():
            return self._held_out.operator_characteristic(level)

    @suggests_keywords
    def rule(self, margin: float = 0.0, level: float = 0.95, name: str = "learnt rule") -> LearntRule:
        """Learn a rule that gives the intervention to those who are predicted to benefit, and else the reference.

        Parameters
        ----------
        margin
            The predicted benefit must exceed this.
        level
            The confidence level.
        name
            The rule's label in the results of a fit.

        Returns
        -------
        Dynamic
            Its attribute `value` has the difference that following such a rule makes, `against` the reference for all
            and against the intervention for all, and the share that it `treated`. Each subject's part in that comes
            from a rule that was learnt from two fifths of the others, so it errs on the low side. Its attribute `rule`
            is a function of a frame. `TMLE.fit` takes it if it chooses between two arms.

        Examples
        --------
        >>> import torchtmle as tt
        >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
        >>> effects = result.conditional_effects(["age", "log_bili"])
        >>> effects.rule().value["against"].tolist()
        ['0', '1']
        """
        check_number("margin", margin, -np.inf)
        check_number("level", level, 0, 1)
        with self._computing():
            value = self._held_out.value_of_rule(margin, level)
        return LearntRule(Benefits(self._predictor, self._held_out.sign, margin), self._scores, name, value)

    @contextmanager
    def _computing(self) -> Iterator[None]:
        with limited_threads(threads_for(len(self._scores.folds))):
            yield

    def __repr__(self) -> str:
        target, table = self.target, self.learners[["learner", "loss", "weight"]].to_string(index=False, na_rep="")
        cause = f" of {target['cause']}" * (target["cause"] != "")
        head = f"The difference in {target['estimand']}{cause} at time {target['time']:g}, {target['intervention']} vs "
        head += f"{target['reference']}, given {', '.join(self.modifiers)}"
        return "\n".join([head, table, *self.notes, *[f"Flags: {self._scores.flag}"] * bool(self._scores.flag)])


def curve_along(effects: ConditionalEffects, modifier: Any, level: float) -> pd.DataFrame:
    """Return the table of `along` with the same columns for any `modifier`: a number's `value`, or else the `level`."""
    table = effects.along(modifier, level=level)
    at = table.iloc[:, 0]
    is_curve = len(table) > projections.MOST_LEVELS and at.dtype.kind == "f"
    labels = {"modifier": at.name, "value": at if is_curve else np.nan, "level": "" if is_curve else at.astype(str)}
    return pd.DataFrame(labels).join(table.iloc[:, 1:])


def tables_of(effects: ConditionalEffects, level: float) -> dict[str, pd.DataFrame]:
    """Return what a report shows of the `effects`, by each table's name among a result's diagnostics."""
    curves = [curve_along(effects, name, level) for name in effects.modifiers]
    return {
        "effect_test": effects.test(),
        "effect_groups": effects.groups(min(4, max(2, len(effects.scores) // 50)), level),
        "effect_toc": effects.toc(level),
        "effect_along": pd.concat(curves, ignore_index=True),
        "effect_rule": effects.rule(level=level).value,
        "effect_learners": effects.learners,
    }
