"""The death-first win ratio, the time in favour and the states: against counts of pairs, and against the truth."""

import numpy as np
import pairs
import pandas as pd
import pytest
from shorthand import assert_same, cox, marginal, means, row, rows

import torchtmle as tt
from torchtmle.learners import LogisticPropensity, MarginalHazard, MeanPropensity, ProportionalHazard
from torchtmle.simulation import Study, get_scenario
from torchtmle.simulation.with_relapses import IllnessDeath

PRIORITY = [3, 2, 1]
EVERY = [tt.WinRatio(2), tt.TimeInFavour(2), tt.StateProbability(2), tt.TimeInState(2), tt.EventFreeSurvival(2)]


def admissions(n, step=0.0, drop_out=0.0, seed=0):
    """Intervals that end in an admission (1), a stroke (2), death (3) or censoring, with times rounded up to `step`."""
    generator, found = np.random.default_rng(seed), []
    for subject in range(n):
        arm, frailty, start = subject % 2, generator.gamma(2, 0.5), 0.0
        leaves, rates = min(generator.exponential() / (drop_out + 1e-9), 2.5), np.array([1.2, 0.4, 0.2])
        while True:
            waits = generator.exponential(1 / (rates * frailty * 0.7**arm))
            stop = min(start + waits.min(), leaves)
            event = 0 if stop == leaves else waits.argmin() + 1
            found.append((subject, start, stop, event, arm))
            start = stop
            if event in (0, 3):
                break
    table = pd.DataFrame(found, columns=["id", "start", "stop", "event", "treatment"])
    return table.assign(**{x: (np.ceil(table[x] / step) * step).round(9) for x in ("start", "stop")}) if step else table


def read(table, **options):
    return tt.SurvivalData.from_intervals(table, recurrent=[1, 2], settled=["rows", "censoring"], **options)


def relapses(n, seed=0, **model):
    return IllnessDeath(**model).draw(n, np.random.default_rng(seed)).assign(id=range(n))


def pair_data(frame, **options):
    options = {"covariates": ["L1", "L2"], "nonfatal": ["relapse"], "id": "id"} | options
    return tt.SurvivalData(frame, ["relapse_time", "time"], ["relapse", "death"], **options)


@pytest.mark.parametrize(("step", "drop_out"), [(0, 0), (0.25, 0), (0, 0.3), (0.25, 0.3)])
def test_the_unadjusted_estimates_are_those_of_comparing_every_pair(step, drop_out):
    table = admissions(120, step, drop_out)
    result = marginal(cells=16).fit(read(table), [tt.WinRatio([1, 2], PRIORITY), tt.TimeInFavour([1, 2], PRIORITY)])
    everyone = pairs.patients(table, "id", "stop", "event", "treatment", [2, 1], 3)
    for horizon in (1, 2):
        found = rows(result.summary("unadjusted"), time=horizon)
        wins, losses = pairs.wins_and_losses(everyone, horizon)
        np.testing.assert_allclose(rows(found, scale="wins")["estimate"], wins, atol=1e-9)
        np.testing.assert_allclose(rows(found, scale="losses")["estimate"], losses, atol=1e-9)
        net = wins.sum() - losses.sum()
        expected = [wins.sum() / losses.sum(), net, (1 + net) / (1 - net)]
        np.testing.assert_allclose(rows(found, estimand="win", cause="")["estimate"], expected, atol=1e-8)
        by_tier = pairs.time_in_favour(everyone, horizon)
        np.testing.assert_allclose(
            rows(found, estimand="time_in_favour")["estimate"], [by_tier.sum(), *by_tier], atol=1e-8
        )


@pytest.mark.slow
def test_the_unadjusted_influence_values_are_derivatives_in_the_weights():
    frame, asked = relapses(150, whole_days=True).assign(w=1.0), EVERY

    def fit(frame):
        return marginal(cells=8).fit(pair_data(frame, weights="w"), asked)

    def values(result):
        table = result.summary("unadjusted")
        return table[(table["scale"] == "mean") | table["estimand"].isin(["win", "time_in_favour"])]

    base = fit(frame)
    keys = ["estimand", "cause", "intervention", "scale"]
    order = base.influence("unadjusted").columns.to_frame(index=False)[keys]
    for subject in frame.groupby(["relapse", "death"])["id"].first():
        moved = values(fit(frame.assign(w=1 + 1e-5 * (frame["id"] == subject))))
        slope = order.merge(moved.assign(slope=(moved["estimate"] - values(base)["estimate"]) * 1e5 * len(frame)))
        np.testing.assert_allclose(base.influence("unadjusted").loc[subject], slope["slope"], atol=1e-3)


def test_unadjusted_event_free_survival_is_the_kaplan_meier_curve_of_the_first_event():
    frame, fit = relapses(300), marginal(cells=8).fit
    whole, first = (
        fit(pair_data(frame), tt.EventFreeSurvival([1, 2])),
        fit(pair_data(frame, nonfatal=None), tt.Survival([1, 2])),
    )
    np.testing.assert_allclose(*(one.summary("unadjusted")[["estimate", "se"]] for one in (whole, first)), atol=1e-9)


def test_without_censoring_or_covariates_the_tmle_is_the_count_of_pairs():
    asked = [tt.WinRatio(2, PRIORITY), tt.TimeInFavour(2, PRIORITY), tt.TimeInState(2, PRIORITY)]
    result = marginal().fit(read(admissions(200, step=0.125)), asked)
    found, plain = result.summary(), result.summary("unadjusted")
    np.testing.assert_allclose(found[["estimate", "se"]], plain[["estimate", "se"]], atol=2e-4)


@pytest.fixture(scope="module")
def fitted():
    return cox(cells=24).fit(pair_data(relapses(600)), [*EVERY, tt.Survival(2), tt.RMST(2), tt.Risk(2)])


def test_the_estimands_of_one_fit_agree_with_each_other(fitted):
    table, arms = fitted.summary(), means(fitted).groupby(["estimand", "cause", "intervention"])["estimate"].sum()
    np.testing.assert_allclose(arms["state_probability"].groupby("intervention").sum(), 1)
    np.testing.assert_allclose(arms["time_in_state"].groupby("intervention").sum(), 2)
    np.testing.assert_allclose(arms["state_probability", "death"], 1 - arms["survival", ""])
    np.testing.assert_allclose(arms["state_probability", ""], arms["event_free_survival", ""])
    favour = rows(table, estimand="time_in_favour").set_index("cause")["estimate"]
    assert favour[""] == pytest.approx(favour["death"] + favour["relapse"])
    assert favour["death"] == pytest.approx(row(table, estimand="rmst", scale="difference")["estimate"], abs=1e-4)
    wins, losses = (rows(table, scale=scale)["estimate"].sum() for scale in ("wins", "losses"))
    assert row(table, estimand="win", scale="ratio")["estimate"] == pytest.approx(wins / losses)
    assert fitted.converged and not table["flag"].any()


def test_the_other_reference_swaps_wins_and_losses(fitted):
    usual, swapped = fitted.summary(), fitted.summary(reference=1)
    np.testing.assert_allclose(rows(swapped, scale="wins")["estimate"], rows(usual, scale="losses")["estimate"])
    np.testing.assert_allclose(
        *(sign * rows(x, estimand="time_in_favour")["estimate"] for sign, x in [(1, usual), (-1, swapped)])
    )


def test_saved_nuisances_and_results_give_the_same_again(fitted, tmp_path):
    fitted.save(tmp_path / "result")
    fitted.nuisances.save(tmp_path / "nuisances")
    assert_same(fitted, tt.load(tmp_path / "result"))
    assert_same(fitted, cox().target(tt.load(tmp_path / "nuisances"), [*EVERY, tt.Survival(2), tt.RMST(2), tt.Risk(2)]))


@pytest.mark.slow
def test_neither_the_order_of_the_rows_nor_the_unit_of_time_matters():
    frame = relapses(300)
    in_days = frame.assign(time=frame["time"] * 365, relapse_time=frame["relapse_time"] * 365).sample(
        frac=1, random_state=0
    )
    assert_same(
        cox(cells=12).fit(pair_data(frame), tt.WinRatio(2)),
        cox(cells=12).fit(pair_data(in_days), tt.WinRatio(730)),
        1e-4,
    )


def test_several_causes_that_end_follow_up_are_tiers_of_the_time_in_favour():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"time": generator.integers(1, 9, 60), "event": generator.integers(1, 3, 60), "treatment": [0, 1] * 30}
    )
    result = marginal().fit(tt.SurvivalData(frame, censored=None), tt.TimeInFavour(6, [2, 1]))
    state = [
        np.where(x["time"].to_numpy()[:, None] <= np.arange(6), x[["event"]], 0) for _, x in frame.groupby("treatment")
    ]
    expected = np.sign(state[0][:, None] - state[1]).sum(2).mean()
    assert row(result.summary(), cause="")["estimate"] == pytest.approx(expected, abs=1e-6)


def test_without_a_terminal_cause_the_counts_alone_decide():
    table = admissions(100).replace({"event": {2: 1, 3: 0}})
    result = marginal(cells=12).fit(
        tt.SurvivalData.from_intervals(table, recurrent=[1]), [tt.WinRatio(2), tt.TimeInFavour(2)]
    )
    expected = pairs.wins_and_losses(pairs.patients(table, "id", "stop", "event", "treatment", [1], 3), 2).sum(1)
    assert row(result.summary("unadjusted"), scale="ratio")["estimate"] == pytest.approx(expected[0] / expected[1])
    assert (result.summary()["se"] > 0).all() and not result.summary()["flag"].any()


@pytest.mark.parametrize(
    ("priority", "message"),
    [
        (None, "priority must list each"),
        ([1, 3], "end follow-up, and then"),
        ([3, "relapse"], "no cause 'relapse'"),
        ([3, 1, 1], "each once"),
    ],
)
def test_a_priority_that_the_data_do_not_allow_is_refused(priority, message):
    with pytest.raises(tt.ConfigError, match=message):
        marginal().fit(read(admissions(40)), tt.WinRatio(2, priority))


def test_a_tier_that_the_priority_leaves_out_is_noted():
    result = marginal(cells=8).fit(read(admissions(80)), tt.WinRatio(2, [3, 2]))
    assert "WinRatio ignores [1], as its priority leaves that out." in result.notes


def test_entrants_without_earlier_events_are_flagged():
    frame = relapses(400).assign(entry=np.tile([0, 0.5], 200)).query("relapse_time > entry")
    result = marginal(cells=8).fit(pair_data(frame, entry="entry"), [tt.WinRatio(2), tt.Survival(2)])
    flagged = (
        result.summary().groupby("estimand")["flag"].agg(lambda x: x.str.contains("earlier events unknown").mean())
    )
    assert flagged.to_dict() == {"survival": 0, "win": 1}


def with_option(name, frame):
    generator, n = np.random.default_rng(1), len(frame)
    later = np.where(generator.random(n) < 0.3, generator.uniform(0, 2, n), np.nan)
    frame = frame.assign(
        later=np.where(later < frame["time"], later, np.nan), site=np.arange(n) // 5, w=generator.uniform(1, 3, n)
    )
    strategies = [tt.Always(0), tt.Start(1, within=0.5), tt.NaturalCourse()]
    return {
        "subgroups": (frame, {}, {}, {"subgroups": "L2"}),
        "among": (frame, {}, {}, {"among": 1}),
        "overlap": (frame, {}, {}, {"among": tt.Overlap()}),
        "rules": (frame, {}, {}, {"interventions": [0, tt.Dynamic("L1 > 0"), tt.Stochastic(0.3)]}),
        "design": (frame, {"weights": "w", "clusters": "site"}, {}, {}),
        "landmark": (frame, {"landmark": 0.5}, {}, {}),
        "entry": (frame.assign(later=frame["later"].fillna(0) / 2), {"entry": "later"}, {}, {}),
        "deviation": (frame, {"deviation": "later"}, {}, {}),
        "repeats": (frame, {}, {"repeats": 2}, {}),
        "imputations": (
            frame.assign(L1=frame["L1"].mask(frame["id"] % 4 == 0)),
            {},
            {"imputations": 2, "workers": 1},
            {},
        ),
        "strategies": (
            frame.drop(columns="treatment"),
            {"treatment_start": "later"},
            {},
            {"interventions": strategies},
        ),
        "strategies, landmark": (
            frame.drop(columns="treatment"),
            {"treatment_start": "later", "landmark": 0.3},
            {},
            {"interventions": strategies},
        ),
    }[name]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "subgroups",
        "among",
        "overlap",
        "rules",
        "design",
        "landmark",
        "entry",
        "deviation",
        "repeats",
        "imputations",
        "strategies",
        "strategies, landmark",
    ],
)
def test_the_course_works_with_every_option(name):
    frame, columns, settings, asked = with_option(name, relapses(500))
    result = cox(cells=8, windows=3, **settings).fit(pair_data(frame, **columns), EVERY, **asked)
    table = result.summary(["tmle", "aipw", "ipw", "unadjusted"])
    assert (
        result.converged
        and np.isfinite(table[["estimate", "lower", "upper"]]).all(axis=None)
        and (table["se"] > 0).all()
    )
    found, other = result.summary(), result.summary("ipw")
    assert ((found["estimate"] - other["estimate"]).abs() < 2 * other["se"]).all()
    totals = rows(means(result), estimand="state_probability").groupby(["subgroup", "intervention"])["estimate"].sum()
    np.testing.assert_allclose(totals, 1, atol=0.01 if name == "imputations" else 1e-9)


@pytest.mark.slow
def test_the_report_has_the_tiers_the_states_and_several_endpoints(fitted, tmp_path):
    deaths = marginal(cells=8).fit(tt.SurvivalData(relapses(200), event="death", covariates=[]), tt.Survival(2))
    words = {"event_free_survival": "Relapse-free survival", "relapse": "distant relapse"}
    files = tt.write_report(
        {"The course": fitted, "Overall survival": deaths}, tmp_path / "r.html", labels=words, exhibits=tmp_path
    )
    page = files[0].read_text(encoding="utf-8")
    for text in (
        "Wins and losses by tier",
        "compared on death, and then on distant relapse",
        "Relapse-free survival at time 2",
        "States under treatment 1",
    ):
        assert text in page
    assert "Event-free survival at" not in page and "Every recurrence" not in page
    assert page.count('id="endpoint_2_methods"') == 1 and "p, win ratio" in page
    assert tmp_path / "figures" / "endpoint_1_states_2.svg" in files
    ax = tt.plots.states(fitted, 1, whole=True)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["death", "relapse", "no event"]
    with pytest.raises(tt.ConfigError, match="no states"):
        tt.plots.states(deaths)


def test_a_tipping_point_is_for_death_and_not_for_a_relapse(fitted):
    with pytest.raises(tt.ConfigError, match="relapse"):
        fitted.tipping_point([2], estimand="risk", cause="relapse")


@pytest.mark.validation
def test_the_truth_is_recovered_if_either_the_weights_or_the_event_models_are_right():
    scenario, keys = get_scenario("illness_death"), ["estimand", "cause", "intervention", "scale"]
    data, truth = scenario.sample(20_000, 2), scenario.truth(EVERY)
    weights = tt.TMLE(MarginalHazard(), ProportionalHazard(), LogisticPropensity())
    outcomes = tt.TMLE(ProportionalHazard(), MarginalHazard(), MeanPropensity())

    def worst(table):
        both = table.merge(truth, on=keys)
        return ((both["estimate"] - both["truth"]).abs() / np.hypot(both["se"], both["truth_mcse"])).max()

    results = [one.fit(data, EVERY) for one in (cox(), weights, outcomes)]
    assert max(worst(one.summary()) for one in results) < 3.5 and worst(results[0].summary("unadjusted")) > 7


@pytest.mark.validation
def test_a_study_of_recurrences_has_the_truth_of_the_win_ratio(tmp_path):
    study = Study(["recurrent_bursts"], [2000], {"cox": cox(cells=16)}, [tt.WinRatio(), tt.TimeInFavour()], 2)
    summary = study.run(tmp_path, 1, progress=False)
    assert len(summary) == 10 and (summary["bias"].abs() < 3 * summary["mean_se"]).all()


@pytest.mark.validation
def test_the_bootstrap_agrees_with_the_standard_errors():
    table = cox(cells=8, windows=4).fit(pair_data(relapses(800)), EVERY[:2]).bootstrap(80)
    np.testing.assert_allclose(table["bootstrap_se"], table["se"], rtol=0.25)


@pytest.mark.slow
def test_drop_out_after_a_relapse_and_before_a_landmark_is_flagged_for_arms_and_weighted_for_strategies():
    generator, n = np.random.default_rng(0), 6000
    relapse, death = generator.exponential([[1.0], [5.0]], (2, n))
    end = np.minimum(death, np.minimum(relapse + generator.exponential(1.0, n), 3))
    frame = pd.DataFrame({"treatment": np.arange(n) % 2, "rtime": np.minimum(relapse, end), "dtime": end})
    frame = frame.assign(relapse=(relapse < end) * 1, death=(death <= end) * 1)
    data = tt.SurvivalData(frame, time=["rtime", "dtime"], event=["relapse", "death"], nonfatal="relapse", landmark=1)
    arms, weighted = (
        means(cox(cells=16).fit(data, tt.EventFreeSurvival(1.2), asked))
        for asked in (None, [tt.Always(0), tt.Always(1)])
    )
    truth = np.exp(-1.2 - 0.2 / 5)
    assert arms["flag"].str.contains("earlier follow-up missing").all() and (arms["estimate"] > truth + 0.04).all()
    assert not weighted["flag"].str.contains("earlier").any()
    assert (abs(weighted["estimate"] - truth) < 3 * weighted["se"]).all()
