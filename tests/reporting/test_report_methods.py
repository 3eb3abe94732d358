"""For each kind of fit, the methods paragraph has the sentences that are true of it, and no others."""

import numpy as np
import pandas as pd
import pytest
from report_pages import estimator, text_of, trial, words
from shorthand import cox

import torchtmle as tt
from torchtmle.learners import (
    AdditiveHazard,
    KnownPropensity,
    LogisticPropensity,
    MarginalHazard,
    MeanPropensity,
    ProportionalHazard,
)
from torchtmle.nuisances import tasks
from torchtmle.reporting.methods import sentences
from torchtmle.results import wording
from torchtmle.simulation import get_scenario

pytestmark = pytest.mark.slow

PLACE = np.arange(180)
SWITCHING = get_scenario("switching")
PROPENSITY = "The treatment probabilities (propensity scores)"
TRUNCATION = "Weight truncation guarded against near violations of positivity: the probability of"
COMPETING = (
    "The causes event 1 and event 2 were treated as competing risks: each had a cause-specific hazard, and the risk of "
    "each is its cumulative incidence."
)


class Broken(MarginalHazard):
    def fit(self, sample):
        raise RuntimeError("no luck")


def small(**settings):
    return cox(cells=8, folds=2).set_params(**settings)


def assert_says(result, **changes):
    """The whole paragraph: that of `small` on `trial`, with `changes` by topic. An empty one drops its sentence."""
    cells, bound = len(result.nuisances.cells), result.config["bound"]
    expected = {
        "opening": "We used targeted maximum likelihood estimation (TMLE) for time-to-event outcomes in continuous "
        "time, the method of Rytgaard, Eriksson and van der Laan{extended}, as implemented in torchtmle {version}.",
        "covariates": "The analysis included {n} subjects and adjusted for age at baseline.",
        "design": "",
        "interventions": "The interventions were treatment 0 for everyone and treatment 1 for everyone.",
        "question": "",
        "hazards": "The hazards of event 1 and censoring came from a proportional hazards model.",
        "treatment": f"{PROPENSITY} came from logistic regression.",
        "ensemble": "",
        "folds": "Predictions were cross-fitted over 2 folds (seed 0).",
        "targeting": f"The event hazards, estimated on {cells} time cells, were targeted for all estimates jointly"
        "{order} by {algorithm}, with the inverse probability of treatment and censoring weights in the {place}.",
        "no_step": "The initial fit already met the stopping rule, so targeting took no step."
        * bool(result.diagnostics["trace"]["step"].max() == 0 and "repeats" not in result.diagnostics),
        "bound": f"{TRUNCATION} receiving an arm and {{staying}} was bounded below at {bound:.3g}{{times}}.",
        "errors": "Standard errors came from the larger of the influence function's empirical variance and its "
        "variance under the fitted model.",
        "corrections": "",
        "intervals": "Intervals are pointwise at the 90% level.",
        "later": "",
    }
    blanks = {"extended": "", "order": "", "times": "", "place": "loss", "staying": "remaining uncensored"}
    blanks |= {"algorithm": "one-step TMLE, along the universal least favourable submodel"}
    blanks |= {"version": tt.__version__, "n": len(result.nuisances.data)}
    assert set(changes) <= {*expected, *blanks}
    text = " ".join(filter(None, (changes.get(topic, sentence) for topic, sentence in expected.items())))
    said = [one for one in sentences(result, 0.9) if not one.startswith(("The events during", "The targets were"))]
    assert " ".join(said) == text.format(**blanks | changes)


def test_the_filters_the_events_and_the_targets_are_given():
    frame = trial().assign(event=PLACE % 3)
    frame.loc[:3, "time"], frame.attrs["notes"] = np.nan, ["Kept the 180 of 360 rows with site = A."]
    frame.attrs["note_kinds"] = {"Kept the 180 of 360 rows with site = A.": "selection"}
    data = tt.SurvivalData(frame, drop_incomplete=True, time_unit="years")
    said = sentences(small().fit(data, [tt.Risk([0.5, 1], causes=1), tt.Quantile(0.25)]), 0.95)
    assert said[1] == "Kept the 180 of 360 rows with site = A." and said[2].startswith("4 of 180 rows are incomplete")
    first, second = (
        f"event 1 ({own[1]}) and event 2 ({own[2]}) among the {own.sum()} subjects under treatment {arm}"
        for arm, own in pd.crosstab(frame["treatment"][4:], frame["event"][4:]).iterrows()
    )
    assert f"The events during follow-up were {first}; {second}." in said
    targets = "risk of event 1 at 0.5 and 1 years; quantile of the time to any event at probability 0.25"
    assert f"The targets were {targets}." in said


def test_covariates_that_were_left_out_are_not_listed(tmp_path):
    frame = trial().assign(flat=1, twice=lambda frame: 2 * frame["age"], hidden=PLACE % 7)
    result = small().fit(tt.SurvivalData(frame, exclude="hidden"), tt.Risk(1))
    assert result.nuisances.data.covariate_names == ["age"]
    assert_says(result)
    del result.config["data"]["covariates_used"]
    assert "adjusted for age at baseline." in words(text_of(result, tmp_path, refit=False))


def test_missing_values_competing_causes_subgroups_and_curves():
    frame = trial().assign(age=lambda frame: frame["age"].mask(PLACE % 9 == 0), sex=PLACE // 2 % 2, event=PLACE % 3)
    result = small().fit(tt.SurvivalData(frame), [tt.Risk([0.5, 1]), tt.HazardRatio(1, causes=1)], subgroups="sex")
    times = result.curves()["time"].unique()
    assert_says(
        result,
        covariates="The analysis included 180 subjects and adjusted for age and sex at baseline. Missing values of age "
        "were marked by an indicator, and any missing number was replaced by the median.",
        design=COMPETING,
        question="Estimates were also made in the subgroups sex=0 and sex=1. The hazard ratio is the marginal one, "
        "which Cox regression would estimate without censoring.",
        hazards="The hazards of event 1, event 2 and censoring came from a proportional hazards model.",
        intervals="Intervals are pointwise at the 90% level; simultaneous bands cover all the target times of one "
        "curve.",
        later=f"Adjusted curves came from a second fit of the same estimator, targeted separately at {len(times)} "
        f"times up to time {times[-1]:g}, with a simultaneous band over those times.",
    )


def test_models_that_ignore_the_covariates_do_not_adjust():
    assert_says(
        estimator(variance="empirical").fit(tt.SurvivalData(trial()), tt.Risk(1)),
        covariates="The analysis included 180 subjects and used no covariates.",
        hazards="The hazards of event 1 and censoring came from the Nelson-Aalen estimator in each arm.",
        treatment=f"{PROPENSITY} came from the arms' overall shares.",
        folds="Predictions came from fits to all subjects, without cross-fitting (seed 0).",
        errors="Standard errors came from the empirical variance of the influence function.",
    )


def test_a_learner_that_stood_in_is_named_and_not_the_one_asked_for():
    frame = trial()
    frame.loc[frame["time"] <= 1, "event"] = 1
    tmle = small(event_learner=ProportionalHazard(["treatment"]), propensity_learner=KnownPropensity(0.5))
    assert_says(
        tmle.fit(tt.SurvivalData(frame), tt.Risk(1)),
        covariates="The analysis included 180 subjects, with age at baseline available to the models.",
        hazards="The hazard of event 1 came from a proportional hazards model with chosen terms. The hazard of "
        "censoring came from the Nelson-Aalen estimator in each arm.",
        treatment=f"{PROPENSITY} were taken as known.",
    )


def test_weights_clusters_and_strata():
    frame = trial().assign(w=PLACE % 3 + 1.0, block=PLACE // 60)
    data = tt.SurvivalData(frame, covariates=["age"], weights="w", clusters=PLACE // 4 * 2 + PLACE % 2, strata="block")
    assert_says(
        small().fit(data, tt.Risk(1)),
        design="Subjects were weighted by the sampling weights of w.",
        corrections="Standard errors allow for dependence within the 90 clusters that were given. Each cluster's "
        "residual was corrected for its leverage, and intervals use Student's t. Standard errors allow for "
        "randomisation within the strata of block.",
    )


def test_strata_that_were_not_counted_and_other_interventions():
    frame = trial().assign(site=PLACE // 4, block=PLACE // 60)
    data = tt.SurvivalData(frame, covariates=["age"], clusters="site", strata="block")
    tmle = small(variance="empirical", targeting=tt.Iterative(fluctuation="covariate"), bound=0.02)
    assert_says(
        tmle.fit(data, tt.Risk(1), [0, tt.Dynamic("age > 0", "older"), tt.Stochastic(0.3)], among=0.0),
        interventions="The interventions were treatment 0 for everyone, older (dynamic, a rule on baseline covariates) "
        "and p=0.3 (stochastic, with fixed probabilities).",
        question="Effects were averaged over the subjects who received treatment 0.",
        algorithm="iterative TMLE, with one fluctuation parameter for each cause in each round",
        place="clever covariate",
        bound=f"{TRUNCATION} receiving an arm and remaining uncensored, relative to the target population, was "
        "bounded below at 0.02.",
        errors="Standard errors came from the empirical variance of the influence function.",
        corrections="Standard errors allow for dependence within the 45 clusters of site.",
    )


def test_repeats_of_a_super_learner_with_a_failure():
    tmle = small(
        censoring_learner=[("mine", ProportionalHazard()), Broken()],
        propensity_learner=[MeanPropensity(), LogisticPropensity()],
        ensemble="discrete",
        repeats=2,
        seed=3,
    )
    with pytest.warns(tt.TorchTMLEWarning, match="Broken failed"):
        result = tmle.fit(tt.SurvivalData(trial()), tt.Risk(1))
    assert_says(
        result,
        hazards="The hazard of event 1 came from a proportional hazards model. The hazard of censoring came from a "
        "super learner of a proportional hazards model (mine) and Broken.",
        treatment=f"{PROPENSITY} came from a super learner of the arms' overall shares and logistic regression.",
        ensemble="These learners failed in the first split and had no weight: Broken for censoring. A super learner "
        "took the single learner with the least 2-fold cross-validated loss. The treatment probabilities were "
        "recalibrated by logistic regression.",
        folds="Predictions were cross-fitted over 2 folds (seed 3 in the first split). Estimates are the mean over 2 "
        "splits, whose spread adds to the variance.",
    )


def test_undersmoothing():
    frame = trial()
    frame["time"] *= np.exp(-np.abs(frame["age"]))
    tmle = small(event_learner=[ProportionalHazard(), AdditiveHazard()], ensemble="undersmoothed")
    result = tmle.fit(tt.SurvivalData(frame), tt.Risk(1))
    own = result.diagnostics["learners"].iloc[1]
    assert own["weight_used"] > own["weight"]
    assert_says(
        result,
        hazards="The hazard of event 1 came from a super learner of a proportional hazards model and a penalised "
        "additive model. The hazard of censoring came from a proportional hazards model.",
        ensemble="A super learner took the convex combination of learners with the least 2-fold cross-validated loss. "
        "For event 1, its weights were then shifted towards the less smoothed learners.",
        corrections="The variance was raised to allow for the noise of undersmoothed hazards.",
    )


def test_the_stretch():
    result = small(event_learner=[ProportionalHazard(), AdditiveHazard()]).fit(tt.SurvivalData(trial()), tt.Risk(1))
    factor = result.config["nuisances"]["stretch"]["event 1"]
    assert_says(
        result,
        hazards="The hazard of event 1 came from a super learner of a proportional hazards model and a penalised "
        "additive model. The hazard of censoring came from a proportional hazards model.",
        ensemble="A super learner took the convex combination of learners with the least 2-fold cross-validated loss. "
        "To undo shrinkage, predictions were recalibrated by stretching them about their mean on the log scale, "
        f"by a factor of {factor:.2f} for event 1.",
    )


def test_supplied_nuisances():
    data, times = tt.SurvivalData(trial()), np.array([1.0, 2.0])
    cumulative = np.ones((2, len(data), 1)) * times
    nuisances = tt.Nuisances.from_predictions(data, times, 0.35 * cumulative, 0.15 * cumulative, 0.5)
    assert_says(
        tt.TMLE().target(nuisances, tt.Risk(2), [1]),
        covariates="The analysis included 180 subjects, with age at baseline available to the models.",
        interventions="The intervention was treatment 1 for everyone.",
        hazards="The hazards and treatment probabilities were supplied as predictions made outside the package.",
        treatment="",
        folds="",
    )


def test_delayed_entry_and_a_landmark():
    frame = trial().assign(entry=PLACE % 4 / 4)
    frame["time"] += frame["entry"]
    data = tt.SurvivalData(frame, entry="entry", landmark=0.25, time_unit="years")
    assert_says(
        small().fit(data, tt.Risk(1.5)),
        n=(frame["time"] > 0.25).sum(),
        design="Follow-up was subject to left truncation (delayed entry): subjects were at risk from their own entry, "
        "estimates average over those who entered, and the estimator is not doubly robust. "
        "Estimates are conditional on being free of events at 0.25 years.",
        hazards="The hazards of event 1, censoring and entry came from a proportional hazards model.",
        staying="being under observation",
        times=" times the share of subjects who had entered",
    )


WITH_HISTORY = {"extended": ", extended to longitudinal follow-up"}
WITH_VISITS = WITH_HISTORY | {
    "covariates": "The analysis included 200 subjects and adjusted for L1, L2 and V at baseline.",
    "design": COMPETING,
    "treatment": "The sequential regression of later outcomes on each window's history used a super learner of "
    "quasi-Poisson regression (lines), quasi-Poisson regression (curves) and quasi-Poisson regression (products). "
    f"{PROPENSITY} came from logistic regression.",
    "ensemble": "A super learner took the convex combination of learners with the least 2-fold cross-validated loss.",
    "order": ", window by window from the last to the first,",
}
WINDOWS = (
    "were given the time-varying covariates (V), with the last value carried forward between visits, and their "
    "previous values and the times since they changed. Time was cut into 4 windows at the times 0, 0.5, 1 and 1.5; the "
    "event hazards within each were modelled on the history at its start, and {}sequential regression (iterated "
    "conditional expectations) linked each window to the next."
)
PER_PROTOCOL = (
    "Estimates are per protocol, had everyone stayed on their baseline arm: the {} subjects who deviated were "
    "artificially censored then. The weights allow for that; the unadjusted estimate does not."
)


def test_visits():
    data = get_scenario("marker_dropout").as_data(SWITCHING.sample(200))
    assert_says(
        small(cross_fit=False).fit(data, tt.Risk(2)),
        **WITH_VISITS,
        question=f"The models of censoring {WINDOWS.format('')}",
        hazards="The hazards of event 1, event 2 and censoring came from a proportional hazards model.",
        folds="Predictions came from fits to all subjects, without cross-fitting (seed 0).",
    )


def test_visits_and_deviations():
    sample = SWITCHING.sample(200)
    result = small().fit(SWITCHING.as_data(sample), tt.Risk(2))
    result.intention_to_treat()
    assert_says(
        result,
        **WITH_VISITS,
        question=f"{PER_PROTOCOL.format(sample['switch'].count())} The models of censoring and deviation "
        + WINDOWS.format("cross-fitted "),
        hazards="The hazards of event 1, event 2, censoring and deviation at visits came from a proportional hazards "
        "model.",
        staying="remaining on it and uncensored",
        later="The intention-to-treat effect came from the same estimator, fitted without regard to deviations.",
    )


def test_deviations_without_visits():
    frame = trial().assign(switch=lambda frame: (frame["time"] / 2).where(PLACE % 5 == 0))
    assert_says(
        small().fit(tt.SurvivalData(frame, deviation="switch"), tt.Risk(1)),
        **WITH_HISTORY,
        question=PER_PROTOCOL.format(36),
        hazards="The hazards of event 1, censoring and deviation came from a proportional hazards model.",
        staying="remaining on it and uncensored",
    )


def test_rows_that_were_sampled_for_a_costly_learner(monkeypatch):
    monkeypatch.setattr(tasks, "_LEAST_ROWS", 100)
    monkeypatch.setattr(tasks, "_ROWS_PER_EVENT", 1)
    frame = trial().assign(switch=lambda frame: (frame["time"] / 2).where(PLACE % 5 == 0))
    result = small(deviation_learner=AdditiveHazard()).fit(tt.SurvivalData(frame, deviation="switch"), tt.Risk(1))
    sample = "a case-control sample, the rows with an event and a weighted sample of the rest"
    assert f"These were fitted to {sample}: AdditiveHazard for deviation." in sentences(result, 0.95)


def test_strategies_are_described_as_a_target_trial_emulation():
    frame = trial().assign(id=PLACE, start=0.0, treatment=0).rename(columns={"time": "stop"})
    wait = np.random.default_rng(1).exponential(0.7, 180)
    starts = frame["stop"] > wait
    before = frame.assign(stop=np.minimum(frame["stop"], wait), event=frame["event"] * ~starts)
    data = tt.SurvivalData.from_intervals(pd.concat([before, frame.assign(start=wait, treatment=1)[starts]]))
    result = small().fit(data, tt.Risk(1), [tt.Always(0, name="never"), tt.Start(1, within=0.5, name="early")])
    result.config["nuisances"]["stretch"] = {"event 1": 1.1, "treatment under early": 0.9}
    result.config = wording.relabelled(result.config, {"treatment": "statin", "event": "death"}, None)
    text = " ".join(sentences(result, 0.95))
    for phrase in [
        "We emulated a target trial of never (",
        "among the 180 clones under early",
        "artificially censored at the first deviation",
        result.config["strategies"][1]["estimated"],
        "at a random occasion from",
        "by a factor of 1.10 for death and 0.90 for statin under early.",
        f"{TRUNCATION} following a strategy and remaining uncensored was bounded below at",
    ]:
        assert phrase in text


def test_a_column_of_deviations_that_is_empty():
    assert_says(
        small().fit(tt.SurvivalData(trial().assign(switch=np.nan), deviation="switch"), tt.Risk(1)),
        question="Nobody deviated from their baseline arm, so per protocol and intention to treat are the same.",
    )
