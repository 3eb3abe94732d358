"""Gradient-boosted trees, by xgboost, for a hazard and for the propensity."""

from __future__ import annotations

import math
import warnings
from dataclasses import field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import clone
from torch import Tensor

from torchtmle.errors import CaseControlWarning, ConfigError, TorchTMLEWarning, check_count, check_number
from torchtmle.learners.base import HazardLearner, Patience, Traits, with_hyperparameters
from torchtmle.learners.inputs import case_control_weights, strongest_features
from torchtmle.learners.propensity import Propensity
from torchtmle.survival.pieces import Pieces
from torchtmle.survival.risk_sets import HazardSample

if TYPE_CHECKING:
    import xgboost

_ROUNDS_PER_CHECK = 5
_LEAST_CONTROLS = 15_000
# xgboost caps each leaf at max_delta_step, and inflates the Poisson Hessian by its exponential.
_LARGEST_LEAF = 0.7
HESSIAN_PER_EVENT = math.exp(_LARGEST_LEAF)


@with_hyperparameters
class BoostedHazard(HazardLearner):
    """Boosted trees with a Poisson loss on subjects x pieces of time, offset by the exposure to the pooled hazard.

    Parameters
    ----------
    max_depth, learning_rate
        As in xgboost.
    min_events
        The fewest expected events in a leaf; by default about 2.5.
    max_rounds, patience
        Boosting stops after `patience` rounds without a lower held-out loss, and keeps the best round.
    time_knots
        The number of pieces of time on which trees can split.
    max_covariates
        Above this many covariates, only those most associated with the hazard are used; the result says so.
    controls
        In a large sample, train on every row with an event and on this many times as many of the others, drawn at
        random and weighted up; the result says so. That adds about 1 / `controls` to the variance. None takes all rows.

    Attributes
    ----------
    booster_
        The `xgboost.Booster`. Its first input is the piece of time.
    n_rounds_
        The number of trees kept.

    References
    ----------
    Chen and Guestrin (2016). XGBoost: a scalable tree boosting system. Proceedings of KDD.

    Examples
    --------
    >>> import torchtmle as tt
    >>> data = tt.SurvivalData(tt.load_dataset("pbc"))
    >>> result = tt.TMLE(event_learner=tt.learners.BoostedHazard(max_depth=1)).fit(data, tt.Risk(1826))
    """

    traits = Traits(takes_case_control_sample=True)
    takes_spans = True

    max_depth: int = 2
    learning_rate: float = 0.2
    min_events: float | None = None
    max_rounds: int = 500
    patience: int = 15
    time_knots: int = 6
    max_covariates: int | None = 25
    controls: int | None = None
    n_rounds_: int = field(init=False)

    def check_settings(self) -> None:
        for name in ("max_depth", "max_rounds", "patience", "time_knots"):
            check_count(name, getattr(self, name))
        check_number("learning_rate", self.learning_rate)
        check_number("min_events", 0 if self.min_events is None else self.min_events, closed=True)
        for name in ("max_covariates", "controls"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        load_xgboost()

    def fit(self, sample: HazardSample) -> Self:
        self.n_rounds_ = self.fit_folds(sample)[0].n_rounds_
        matrix = self.prepare(sample)
        self.booster_ = load_xgboost().train(self._settings(sample.seed), matrix, self.n_rounds_)
        return self

    def fit_folds(self, sample: HazardSample) -> list[Self]:
        """Boost the folds side by side, and stop them all at the round with the least pooled held-out loss."""
        self.check_settings()
        models, training, validation = [], [], []
        for fold in sample.folds.unique():
            model = clone(self)
            training.append(model.prepare(sample[sample.folds != fold]))
            validation.append(model.matrix(sample[sample.folds == fold]))
            model.booster_ = load_xgboost().Booster(self._settings(sample.seed), [training[-1], validation[-1]])
            models.append(model)
        patience, rounds, best = Patience(-(-self.patience // _ROUNDS_PER_CHECK)), 0, 0
        while rounds < self.max_rounds and not patience.exhausted:
            more, loss = range(rounds, min(rounds + _ROUNDS_PER_CHECK, self.max_rounds)), 0.0
            for model, train, held_out in zip(models, training, validation, strict=True):
                for index in more:
                    model.booster_.update(train, index)
                loss += _poisson_loss(model.booster_, held_out)
            rounds = more.stop
            if patience.improves(loss, margin=1e-4 * float(sample.cell_events.sum())):
                best = rounds
        if best == self.max_rounds and not patience.waited:
            warnings.warn(f"still improving at max_rounds={self.max_rounds}", TorchTMLEWarning, stacklevel=2)
        for model in models:
            model.booster_, model.n_rounds_ = model.booster_[:best], best
        return models

    def predict(self, features: Tensor) -> Tensor:
        count = self._pieces.count
        subject, piece = np.divmod(np.arange(len(features) * count), count)
        inputs = self._inputs(features, subject, piece)
        margin = self.booster_.inplace_predict(inputs, predict_type="margin", base_margin=np.zeros(len(inputs)))
        return self._pieces.increments(features.new_tensor(margin).view(-1, count))

    def _settings(self, seed: int) -> dict[str, Any]:
        return {
            "objective": "count:poisson",
            "max_depth": self.max_depth,
            "eta": self.learning_rate,
            "min_child_weight": 5.0 if self.min_events is None else self.min_events * HESSIAN_PER_EVENT,
            "lambda": 5.0,
            "max_delta_step": _LARGEST_LEAF,
            "max_bin": 32,
            "base_score": 1.0,
            "seed": seed,
            "nthread": torch.get_num_threads(),
        }

    def prepare(self, sample: HazardSample) -> xgboost.DMatrix:
        self._pieces = Pieces.spread(sample.cell_events, self.time_knots, sample.pooled_hazard())
        self._columns = strongest_features(sample, self.max_covariates)
        return self.matrix(sample, self.controls)

    def matrix(self, sample: HazardSample, controls: int | None = None) -> xgboost.DMatrix:
        """Build xgboost's data: a row for each subject and piece at risk, or with `controls` a case-control sample."""
        exposure = self._pieces.exposure(sample.poisson).cpu().numpy()
        events = self._pieces.events(sample.follow_up).cpu().numpy()
        subject, piece = np.nonzero((exposure > 0) | events)
        weight = sample.weights.cpu().numpy()[subject]
        is_event = events[subject, piece]
        drawn = None if controls is None else case_control_weights(is_event, controls, _LEAST_CONTROLS, sample.seed)
        if drawn is not None:
            message = "trained on the periods of time with an event and a weighted random sample of the others"
            warnings.warn(message, CaseControlWarning, stacklevel=2)
            subject, piece, weight = (values[drawn > 0] for values in (subject, piece, weight * drawn))
        return load_xgboost().DMatrix(
            self._inputs(sample.features, subject, piece),
            label=events[subject, piece],
            weight=weight,
            base_margin=np.log(exposure[subject, piece].clip(1e-12)),
            nthread=torch.get_num_threads(),
        )

    def _inputs(self, features: Tensor, subject: np.ndarray, piece: np.ndarray) -> np.ndarray:
        values = features[:, self._columns].clamp(-1e38, 1e38).float().cpu().numpy()
        return np.column_stack([piece.astype(np.float32), values[subject]])


def _poisson_loss(booster: xgboost.Booster, matrix: xgboost.DMatrix) -> float:
    if not matrix.num_row():
        return 0.0
    margin = booster.predict(matrix, output_margin=True, validate_features=False).astype(float)
    return float((matrix.get_weight() * (np.exp(margin) - matrix.get_label() * margin)).sum())


@with_hyperparameters
class BoostedPropensity(Propensity):
    """Shallow boosted trees for the propensity, each of whose splits must gain more than one would by chance.

    Parameters
    ----------
    n_estimators, max_depth, learning_rate, min_child_weight, gamma
        As in xgboost. `gamma` is on the scale of a chi-squared statistic.

    References
    ----------
    Chen and Guestrin (2016). XGBoost: a scalable tree boosting system. Proceedings of KDD.

    Examples
    --------
    >>> import torchtmle as tt
    >>> frame = tt.load_dataset("rotterdam")
    >>> model = tt.learners.BoostedPropensity().fit(frame[["age", "log_nodes"]].to_numpy(), frame["treatment"])
    >>> model.predict_proba([[40, 1.0], [70, 1.0]]).argmax(1).tolist()
    [1, 0]
    """

    traits = Traits(is_self_contained=True)

    n_estimators: int = 100
    max_depth: int = 2
    learning_rate: float = 0.1
    min_child_weight: float = 5.0
    gamma: float = 6.0

    def check_settings(self) -> None:
        check_count("n_estimators", self.n_estimators)
        check_count("max_depth", self.max_depth)
        check_number("learning_rate", self.learning_rate)
        check_number("min_child_weight", self.min_child_weight, closed=True)
        check_number("gamma", self.gamma, closed=True)
        load_xgboost()

    def _fit(self, covariates: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> None:
        settings: dict[str, Any] = {**self.get_params(), "max_bin": 32, "nthread": torch.get_num_threads()}
        rounds = settings.pop("n_estimators")
        if len(self.classes_) == 2:
            settings["objective"] = "binary:logistic"
        else:
            settings |= {"objective": "multi:softprob", "num_class": len(self.classes_)}
        matrix = self._matrix(covariates)
        matrix.set_info(label=codes, weight=weights)
        self.booster_ = load_xgboost().train(settings, matrix, rounds)

    def _matrix(self, covariates: np.ndarray) -> xgboost.DMatrix:
        """Build xgboost's data, with an offset by which boosting starts from the arms' shares."""
        start = np.log(self.shares_)
        margin = np.tile(start[1:] - start[0] if len(start) == 2 else start, (len(covariates), 1))
        values = np.clip(covariates, -1e38, 1e38)
        return load_xgboost().DMatrix(values, base_margin=margin, nthread=torch.get_num_threads())

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        margin = self.booster_.predict(self._matrix(np.asarray(X)), output_margin=True).astype(float)
        return softmax(np.column_stack([np.zeros(len(margin)), margin]) if margin.ndim == 1 else margin, axis=1)


def load_xgboost() -> Any:
    """Import xgboost, or raise with the remedy. It cannot load everywhere, as on macOS without OpenMP."""
    try:
        import xgboost

        # Removing xgboost-cpu from beside xgboost takes the files of both, and can leave an empty package.
        from xgboost import Booster  # noqa: F401
    except (ImportError, OSError, ValueError) as error:  # XGBoostError is a ValueError.
        cause = next(filter(None, str(error).splitlines()), type(error).__name__).strip().rstrip(".")
        raise ConfigError(
            f"BoostedHazard and BoostedPropensity, which are among the default learners, need xgboost, and it cannot "
            f"be loaded ({cause}). On macOS it needs OpenMP: run `brew install libomp`. Otherwise run `pip install "
            "--force-reinstall --no-deps xgboost`. Or choose learners without it, such as learners=cox."
        ) from error
    return xgboost
