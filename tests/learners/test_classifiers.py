"""Any scikit-learn classifier is accepted, seeded throughout, and weighted wherever it can be."""

import pickle

import numpy as np
import pytest
import sklearn
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    AdaBoostClassifier,
    BaggingClassifier,
    HistGradientBoostingClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.feature_selection import RFECV, SelectKBest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, ExtraTreeClassifier

import torchtmle as tt
from torchtmle.learners import LogisticPropensity
from torchtmle.learners.classifiers import fit_predictor, gives_probabilities
from torchtmle.storage.describe import describe

MATRIX, ARM = np.random.default_rng(0).normal(size=(120, 3)), np.arange(120) % 2
# Half of the rows are treated, whatever the covariates, and nine tenths of the weight.
WEIGHTS = 1 + 8.0 * ARM


def scaled():
    return make_pipeline(StandardScaler(), LogisticRegression())


def probabilities(learner, weights=None, seed=0):
    return fit_predictor(learner, MATRIX, ARM, weights, seed).predict_proba(MATRIX)[:, 1]


def stack(member, **settings):
    return StackingClassifier([("a", member), ("b", GaussianNB())], **{"cv": 2} | settings)


def boosted():
    return AdaBoostClassifier(LogisticRegression(), n_estimators=1)


WEIGHTED = {
    "pipeline": scaled(),
    "nested pipeline": make_pipeline(make_pipeline(StandardScaler()), scaled()),
    "search": GridSearchCV(LogisticRegression(), {"C": [0.1, 1]}, cv=2),
    "search of a pipeline": GridSearchCV(scaled(), {"logisticregression__C": [1]}, cv=2, scoring="neg_log_loss"),
    "search of models": GridSearchCV(
        Pipeline([("model", GaussianNB())]), {"model": [scaled()]}, cv=2, scoring=["roc_auc"], refit="roc_auc"
    ),
    "pipeline of a search": make_pipeline(StandardScaler(), GridSearchCV(GaussianNB(), {}, cv=2)),
    "vote": VotingClassifier([("a", LogisticPropensity()), ("b", GaussianNB()), ("c", "drop")], voting="soft"),
    "vote of pipelines": VotingClassifier([("a", scaled()), ("b", LogisticPropensity())], voting="soft"),
    "stack": stack(boosted()),
    "stack of pipelines": stack(scaled()),
    "stack into a pipeline": stack(GaussianNB(), final_estimator=scaled()),
    "search of a stack": GridSearchCV(stack(GaussianNB()), {}, cv=2),
    "calibrated pipeline": CalibratedClassifierCV(make_pipeline(StandardScaler(), LinearSVC()), cv=2),
    "search of boosted trees": GridSearchCV(HistGradientBoostingClassifier(max_iter=3), {"max_depth": [1]}, cv=2),
    "vote of boosted trees": VotingClassifier(
        [("a", HistGradientBoostingClassifier(max_iter=3)), ("b", scaled())], voting="soft"
    ),
    "search of a stack of AdaBoost": GridSearchCV(
        stack(AdaBoostClassifier(n_estimators=2)), {"a__n_estimators": [1]}, cv=2
    ),
    "stack of tuned pipelines": stack(make_pipeline(StandardScaler(), LogisticRegressionCV(Cs=2, cv=2))),
    "one against the rest": OneVsRestClassifier(LogisticRegression()),
}


@pytest.mark.filterwarnings("ignore::FutureWarning:sklearn")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_reach_nested_classifiers(name, routing):
    learner, before = WEIGHTED[name], describe(WEIGHTED[name])
    with sklearn.config_context(enable_metadata_routing=routing):
        assert gives_probabilities(learner)
        assert probabilities(learner, WEIGHTS).mean() == pytest.approx(0.9, abs=0.03)
    assert describe(learner) == before


def test_a_search_scores_with_the_weights():
    search = GridSearchCV(LogisticRegression(C=1e-9), {}, cv=2, scoring="neg_brier_score")
    assert fit_predictor(search, MATRIX, ARM, WEIGHTS, 0).best_score_ == pytest.approx(-0.9 * 0.1, abs=1e-3)


def test_a_transformer_gets_weights_only_on_request():
    with sklearn.config_context(enable_metadata_routing=True):
        asking = make_pipeline(StandardScaler().set_fit_request(sample_weight=True), LogisticRegression())
    for pipeline, weights in ((scaled(), None), (asking, WEIGHTS)):
        scaler = fit_predictor(pipeline, MATRIX, ARM, WEIGHTS, 0)[0]
        np.testing.assert_allclose(scaler.mean_, np.average(MATRIX, 0, weights))


@pytest.mark.parametrize(
    ("learner", "mean"),
    [
        (KNeighborsClassifier(120), 0.5),
        (GridSearchCV(make_pipeline(StandardScaler(), KNeighborsClassifier(60)), {}, cv=2), 0.5),
        (VotingClassifier([("a", KNeighborsClassifier(120)), ("b", LogisticRegression())], voting="soft"), 0.7),
    ],
)
def test_a_classifier_that_takes_no_weights_is_named(learner, mean):
    with pytest.warns(tt.TorchTMLEWarning, match="weights were ignored by KNeighborsClassifier,"):
        assert probabilities(learner, WEIGHTS).mean() == pytest.approx(mean, abs=0.03)


def at_random(matrix, arm):
    return np.random.random(matrix.shape[1])  # noqa: NPY002


@pytest.mark.parametrize(
    "learner",
    [
        CalibratedClassifierCV(GaussianNB(), cv=KFold(2, shuffle=True)),
        make_pipeline(StandardScaler(), stack(LogisticRegression(), cv=KFold(2, shuffle=True))),
        GridSearchCV(Pipeline([("model", GaussianNB())]), {"model": [ExtraTreeClassifier(max_depth=2)]}, cv=2),
        BaggingClassifier(DecisionTreeClassifier(max_depth=1), 2),
        make_pipeline(SelectKBest(at_random, k=1), GaussianNB()),
    ],
)
def test_the_seed_fixes_every_part_and_leaves_numpys_own_state(learner):
    before = describe(sklearn.utils.check_random_state(None))
    first = probabilities(learner)
    assert describe(sklearn.utils.check_random_state(None)) == before
    at_random(MATRIX, ARM)
    np.testing.assert_array_equal(probabilities(learner), first)
    assert any(not np.array_equal(probabilities(learner, seed=seed), first) for seed in range(1, 9))


def test_a_subclass_of_a_built_in_classifier_may_draw_from_numpys_own_state():
    class Noisy(LogisticPropensity):
        def fit(self, X, y):
            return super().fit(X + at_random(X, y), y)

    np.testing.assert_array_equal(probabilities(Noisy()), probabilities(Noisy()))
    assert not np.array_equal(probabilities(Noisy()), probabilities(Noisy(), seed=1))


def test_a_seed_of_its_own_and_a_frozen_model_are_left_alone():
    own = ExtraTreeClassifier(max_depth=2, random_state=np.random.RandomState(0))
    np.testing.assert_array_equal(probabilities(own), probabilities(own, seed=1))
    fitted = LogisticRegression().fit(MATRIX, ARM)
    np.testing.assert_array_equal(probabilities(FrozenEstimator(fitted)), fitted.predict_proba(MATRIX)[:, 1])
    assert fitted.random_state is None


@pytest.mark.parametrize("learner", [LinearSVC(), make_pipeline(LinearSVC()), LogisticRegressionCV, "logistic"])
def test_what_gives_no_probabilities_is_told_apart(learner):
    assert not gives_probabilities(learner)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: ExtraTreeClassifier(random_state=np.random.RandomState(seed)),
        lambda seed: GridSearchCV(GaussianNB(), {}, cv=KFold(shuffle=True, random_state=np.random.RandomState(seed))),
        np.random.default_rng,
    ],
)
def test_a_generator_is_described_by_its_state_and_not_its_address(make):
    first, same, other = make(0), make(0), make(1)
    assert describe(first) == describe(same) != describe(other)


def test_a_weighted_search_of_a_classifier_without_routing_can_be_pickled():
    search = fit_predictor(GridSearchCV(AdaBoostClassifier(n_estimators=2), {}, cv=2), MATRIX, ARM, WEIGHTS, 0)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(search)).predict_proba(MATRIX), search.predict_proba(MATRIX)
    )


def test_recursive_elimination_uses_the_weights():
    generator = np.random.default_rng(0)
    matrix, weights = generator.normal(size=(200, 1)).repeat(2, 1), generator.uniform(0.2, 3, 200)
    arm = (matrix[:, 0] + generator.normal(size=200) > 0) * 1
    chosen = fit_predictor(RFECV(LogisticRegression(), min_features_to_select=2), matrix, arm, weights, 0)
    np.testing.assert_allclose(chosen.estimator_.coef_, LogisticRegression().fit(matrix, arm, weights).coef_)
