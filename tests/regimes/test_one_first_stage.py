"""What follows from one first stage: an answer depends on the question, and not on the path to it."""

import numpy as np
import pandas as pd
import pytest
from shorthand import assert_same, cox, marginal, means, row

import torchtmle as tt
from torchtmle.learners import MarginalHazard

RISK = tt.Risk(2)
ARMS = [tt.Always(0), tt.Always(1)]


def confounded(n=400, seed=0, switching=False, shift=-0.5):
    """The frail are treated more often, and start sooner. Treatment slows death, and `z` drives drop-out."""
    generator = np.random.default_rng(seed)
    x, z = generator.normal(size=(2, n))
    wait = generator.exponential(2 * np.exp(-0.5 * x)) if switching else np.full(n, np.inf)
    wait[generator.logistic(size=n) < x + shift] = 0
    death = generator.exponential(1 / (0.3 * np.exp(0.6 * x + 0.3 * z)))
    death = np.where(death > wait, 1.5 * death - 0.5 * wait.clip(max=death), death)
    end = np.minimum(generator.exponential(8 * np.exp(-0.4 * z)), 3)
    frame = pd.DataFrame({"time": np.minimum(death, end), "event": (death <= end) * 1, "x": x, "z": z})
    if switching:
        return frame.assign(wait=np.where(wait < frame["time"], wait, np.nan))
    return frame.assign(treatment=(wait == 0) * 1)


def with_starts(**options):
    return tt.SurvivalData(confounded(switching=True, **options), treatment_start="wait")


def largest_move(result, beside):
    """In standard errors, over the rows of `result`."""
    both = result.summary().merge(beside.summary(), on=["estimand", "time", "intervention", "scale"])
    assert len(both) == len(result.summary()) > 0
    return ((both["estimate_x"] - both["estimate_y"]).abs() / both["se_x"]).max(skipna=False)


@pytest.mark.slow
def test_the_natural_course_leaves_the_arms_at_baseline_as_they_are():
    data = tt.SurvivalData(confounded())
    alone, beside = tt.TMLE().fit(data, RISK, ARMS), tt.TMLE().fit(data, RISK, [*ARMS, tt.NaturalCourse()])
    assert largest_move(alone, beside) < 0.01
    np.testing.assert_allclose(means(beside)["se"][:2], means(alone)["se"], rtol=1e-3)
    fitted, same = alone.config["nuisances"], beside.config["nuisances"]
    assert set(fitted["stretch"]) == {"event 1", "treatment"} and fitted["stretch"] == pytest.approx(same["stretch"])
    assert fitted["calibration_slope"] == pytest.approx(same["calibration_slope"])


@pytest.mark.slow
def test_one_more_strategy_moves_the_others_by_under_a_tenth_of_a_standard_error():
    data, strategies = with_starts(), [*ARMS, tt.Start(1, within=0.5), tt.NaturalCourse(), tt.Start(1, within=1.1)]
    first, second, third = (tt.TMLE().fit(data, RISK, strategies[:count]) for count in (2, 4, 5))
    assert max(largest_move(first, second), largest_move(first, third), largest_move(second, third)) < 0.1
    assert {"event 1 as treated", "treatment"} <= set(third.config["nuisances"]["stretch"])


def test_a_strategy_has_the_same_initial_estimate_in_any_list():
    data, own = with_starts(), tt.Start(1, within=0.5)
    lists = [own], [own, tt.Start(1, within=0.2), tt.NaturalCourse()]
    alone, beside = (means(cox(cells=16).fit(data, RISK, one), "plugin")["estimate"][0] for one in lists)
    assert beside == pytest.approx(alone, abs=2e-4)


def test_the_intention_to_treat_ignores_switches_also_beside_a_strategy():
    frame = confounded(switching=True).assign(id=range(400))
    late = frame["wait"] > 0
    before = frame.assign(start=0.0, stop=frame["wait"].where(late, frame["time"]), treatment=(frame["wait"] == 0) * 1)
    after = frame[late].assign(start=frame["wait"], stop=frame["time"], treatment=1)
    rows = pd.concat([before.assign(event=frame["event"] * ~late), after])
    data = tt.SurvivalData.from_intervals(rows, covariates=["x", "z"], strategy="initial")
    assert largest_move(cox().fit(data, RISK), cox().fit(data, RISK, [0, 1, tt.Always(0)])) < 0.05


def test_a_rule_that_never_changes_its_arm_is_that_arm():
    data, rules = with_starts(), [tt.Strategy(lambda history, time, arm=arm: arm, f"always {arm}") for arm in (0, 1)]
    assert largest_move(cox().fit(data, RISK, ARMS), cox().fit(data, RISK, rules)) < 0.02


def test_a_rarely_followed_strategy_does_not_loosen_the_truncation_of_the_others():
    data, own = with_starts(shift=-3.5), tt.Start(1, within=0.3)
    alone, beside = (cox(cells=16).fit(data, RISK, one) for one in ([own], [own, tt.Always(1)]))
    bounds = [one["bound"] for one in beside.config["strategies"]]
    assert bounds[0] == alone.config["bound"] > 2 * bounds[1]
    assert largest_move(alone, beside) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("interventions", [None, [0, tt.NaturalCourse()]], ids=["arms", "strategies"])
def test_a_visit_after_the_horizon_changes_nothing(interventions):
    frame = confounded(300)
    # Ties have a likelihood of their own, which must not depend on such a visit either.
    frame = frame.assign(id=range(300), time=np.ceil(frame["time"] * 4) / 4)
    late = frame.loc[frame["time"] > 2.5, ["id", "z"]].assign(day=2.5, z=lambda rows: rows["z"] + 1)
    visits = pd.concat([frame[["id", "z"]].assign(day=0.0), late])
    plain = tt.SurvivalData(frame, id="id")
    with_visit = tt.SurvivalData(frame.drop(columns="z"), id="id", visits=visits, visit_time="day")
    assert len(late) > 50 and any("changed over" in note for note in with_visit.notes)
    assert_same(tt.TMLE().fit(with_visit, RISK, interventions), tt.TMLE().fit(plain, RISK, interventions))


def test_stratified_randomisation_narrows_the_intervals_of_strategies_as_it_does_those_of_arms():
    generator, site = np.random.default_rng(0), np.repeat([0, 1], 200)
    death = generator.exponential(np.where(site, 0.5, 10))
    frame = pd.DataFrame({"time": death.clip(max=3), "event": (death < 3) * 1, "treatment": [0, 1] * 200, "site": site})

    def se(interventions, **options):
        result = marginal().fit(tt.SurvivalData(frame, covariates=[], **options), RISK, interventions)
        assert result.config["strata_counted"] == bool(options)
        return row(result.summary(), scale="difference", intervention="always 1")["se"]

    with_natural = [*ARMS, tt.NaturalCourse()]
    assert se(with_natural, strata="site") == pytest.approx(se(ARMS, strata="site"), rel=0.01)
    assert se(with_natural, strata="site") < 0.8 * se(with_natural)


def test_each_process_is_fitted_once_however_many_strategies_read_it():
    class Counted(MarginalHazard):
        def fit_folds(self, sample):
            fits.append(len(sample))
            return super().fit_folds(sample)

    counts, data = [], with_starts(shift=-np.inf)
    for graces in ([0.5], [0.3, 0.5, 0.8, 1.2]):
        fits = []
        cox(event_learner=Counted(), cells=8).fit(data, RISK, [tt.Start(1, within=grace) for grace in graces])
        counts.append(fits)
    assert counts[0] == counts[1] and len(counts[0]) == 2


def test_a_change_that_is_demanded_between_visits_gets_a_probability_of_its_own():
    """Seven in ten stop exactly one time unit after they start. Treatment halves the hazard of death."""
    generator, n = np.random.default_rng(0), 3000
    start = generator.exponential(1.0, n)
    stop = np.where(generator.random(n) < 0.7, start + 1, np.inf)
    death = generator.exponential(1 / 0.3, n)
    time = (death + np.minimum(death - start, (stop - start) / 2).clip(0)).clip(max=3)
    edges = np.column_stack([np.zeros(n), start, stop, time]).clip(max=time[:, None])
    rows = pd.DataFrame({"id": np.repeat(range(n), 3), "start": edges[:, :3].ravel(), "stop": edges[:, 1:].ravel()})
    rows = rows.assign(treatment=[0, 1, 0] * n, event=(edges[:, 1:] == time[:, None]).ravel() & (rows["stop"] < 3))
    data = tt.SurvivalData.from_intervals(rows[rows["start"] < rows["stop"]])

    def one_unit(history, time):
        on = history["time_on_treatment"]
        return np.where(history["treatment"] == 1, (on < 1) * 1, np.where(on < time, 0, None))

    result = marginal(cells=16).fit(data, tt.Risk(2.5), [tt.NaturalCourse(), tt.Strategy(one_unit)])
    found, truth = means(result).iloc[1], 1 - np.exp(-0.75 + 0.15 * (2.5 - start).clip(0, 1)).mean()
    assert abs(found["estimate"] - truth) < 2.5 * found["se"] < 0.04
    assert "change to 0 at visits for one_unit" in set(result.diagnostics["learners"]["outcome"])
