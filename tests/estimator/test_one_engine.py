"""Every estimand, with every kind of data and every call that follows a fit: that it runs, and that it is right."""

import inspect
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from shorthand import marginal, means, row
from sklearn.linear_model import Ridge

import torchtmle as tt
from torchtmle.estimands.means import Estimand
from torchtmle.estimands.summaries import Summary
from torchtmle.learners import HazardSample, LogisticPropensity, ProportionalHazard
from torchtmle.results.result import reanalysis_of
from torchtmle.simulation import get_scenario

DAYS, END = np.array([0.0, 0.5, 1.0, 1.5]), 2.5


def course(people, arm, generator, stops_until=END, jitter=0.0, start_by=None):
    """A marker is measured at visits. It drives the events, and until `stops_until` drop-out and deviation.

    With `start_by`, a switch is no deviation but the start of treatment, and whoever still waits then starts.
    """
    n = len(people)
    days = DAYS + jitter * generator.uniform(-1, 1, (n, 4)) * (DAYS > 0)
    time, event, switch, marker = np.full(n, END), np.zeros(n, dtype=int), np.full(n, np.nan), people["V_0"].to_numpy()
    seen = {}
    for visit, (day, until) in enumerate(zip(days.T, [*days.T[1:], np.full(n, END)], strict=True)):
        if visit:
            marker = 0.2 + 0.6 * marker - 0.4 * arm + generator.normal(0, 0.7, n)
            leaves = generator.random(n) < expit((-2.2 if start_by is None else -1) + marker - 0.7 * arm)
            leaves = leaves & (day <= stops_until) if start_by is None else leaves | (day >= start_by)
            switch = np.where(leaves & np.isnan(switch) & (time > day), day, switch)
            arm = arm if start_by is None else 1 - np.isnan(switch)
        seen |= {f"day_{visit}": np.where(time > day, day, np.nan), f"V_{visit}": marker}
        rates = [0.1 * np.exp(0.6 * marker), 0.2 * np.exp(0.7 * marker + 0.4 * people["L"] - 0.3 * arm), 0.06 + 0 * day]
        ends = day + generator.exponential(1 / np.stack(rates))
        ends[0] = np.where(ends[0] <= stops_until, ends[0], np.inf)
        happens = (time > day) & (ends.min(0) < until)
        time, event = np.where(happens, ends.min(0), time), np.where(happens, ends.argmin(0), event)
    return people.assign(time=time, event=event, treatment=arm, switch=switch, **seen)


KINDS = {
    "baseline": {},
    "entry": {"entry": True},
    "landmark": {"landmark": 0.7},
    "deviation": {"deviation": True},
    "visits": {"visits": True},
    "visits, deviation": {"visits": True, "deviation": True},
    "irregular visits, deviation": {"visits": True, "deviation": True, "jitter": 0.2},
    "entry, visits, deviation": {"entry": True, "visits": True, "deviation": True},
    "landmark, visits, deviation": {"landmark": 0.7, "visits": True, "deviation": True},
    "entry, landmark, irregular visits": {"entry": True, "landmark": 0.7, "visits": True, "jitter": 0.2},
    "strategies": {"starts": True},
    "irregular visits, strategies": {"visits": True, "starts": True, "jitter": 0.2},
    "entry, landmark, visits, strategies": {"entry": True, "landmark": 0.3, "visits": True, "starts": True},
}
LONG_KINDS = ["irregular visits, strategies", "entry, landmark, irregular visits"]
WITH_GAPS = [
    "entry, visits, deviation",
    "landmark, visits, deviation",
    "strategies",
    "entry, landmark, visits, strategies",
]
STRATEGIES = [tt.Always(0), tt.Start(1, within=1.0), tt.NaturalCourse()]


def trial(
    n,
    entry=False,
    landmark=None,
    visits=False,
    deviation=False,
    starts=False,
    jitter=0.0,
    stops_until=END,
    scale=1,
    gaps=False,
):
    """The subjects who are analysed, and their `SurvivalData`, with the marker's later values times `scale`."""
    generator = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(n), "L": generator.integers(0, 2, n), "V_0": generator.normal(0, 0.8, n)})
    people["entry"] = generator.uniform(-1, 1, n).clip(0) * entry
    arm = (generator.random(n) < expit(0.5 * people["V_0"])).astype(int).to_numpy() * (not starts)
    wide = course(people, arm, generator, stops_until, jitter, np.inf if starts else None).query("time > entry")
    wide = wide.assign(
        L=wide["L"].mask(gaps & (wide["id"] % 5 == 0)), V_0=wide["V_0"].mask(gaps & (wide["id"] % 7 == 0))
    )
    table = pd.wide_to_long(wide.filter(regex="^id|_"), ["day", "V"], "id", "visit", sep="_").dropna().reset_index("id")
    data = tt.SurvivalData(
        wide.assign(V=wide["V_0"]).drop(columns=["treatment"] if starts else []),
        id="id",
        covariates=["L", "V"],
        entry="entry" if entry else None,
        landmark=landmark,
        deviation="switch" if deviation else None,
        treatment_start="switch" if starts else None,
        settled=["time", "event", "rows"],
        **(
            {"visits": table.assign(V=table["V"].where(table["day"] == 0, scale * table["V"])), "visit_time": "day"}
            if visits
            else {}
        ),
    )
    exits = np.fmin(wide["time"], wide["switch"]) if deviation else wide["time"]
    return wide[exits > wide["entry"].clip(landmark or 0)], data


def cox(**settings):
    """Irregular visits would get up to 60 windows, which only takes longer."""
    hazard = ProportionalHazard(["treatment", "L", "V"])
    return tt.TMLE(
        hazard, hazard, LogisticPropensity(), entry_learner=ProportionalHazard(), folds=2, windows=10, **settings
    )


def both_survive(curves, times):
    return curves.survival(times) ** 2


def odds_ratio(curves, reference, times):
    own, other = curves.risk(times, 1), reference.risk(times, 1)
    return own / (1 - own) / (other / (1 - other))


ESTIMANDS = {
    tt.Risk: tt.Risk(2),
    tt.Survival: tt.Survival(2),
    tt.RMST: tt.RMST(2),
    tt.TimeLost: tt.TimeLost(2),
    tt.Custom: tt.Custom(both_survive, 2, "both survive"),
    tt.Quantile: tt.Quantile(0.2),
    tt.HazardRatio: tt.HazardRatio(2, causes=1),
    tt.AverageHazard: tt.AverageHazard(2, causes=1),
    tt.WinRatio: tt.WinRatio(2, priority=[1, 2]),
    tt.TimeInFavour: tt.TimeInFavour(2, priority=[1, 2]),
    tt.StateProbability: tt.StateProbability(2),
    tt.TimeInState: tt.TimeInState(2),
    tt.EventFreeSurvival: tt.EventFreeSurvival(2),
    tt.Population: tt.Population(odds_ratio, 2, "odds ratio", log=True),
}
COUNTS = [tt.MeanCount, tt.WhileAliveRate, tt.AreaUnderCount]
INTERVAL = ["estimate", "se", "lower", "upper"]


def labels(result):
    return list(means(result)["intervention"].unique())


def by_subgroup(result):
    strategies = STRATEGIES if "strategies" in result.config else None
    nuisances = tt.Nuisances(reanalysis_of(result).initial_fit())
    return cox(targeting=LOOSE).target(nuisances, tt.HazardRatio(2), strategies, subgroups="L")


def log_rmst(result):
    found = result.derive(lambda value: value(estimand="rmst", intervention=labels(result)[1]).log())
    return pd.DataFrame([found.to_dict()])


def by_predicted_effect(result):
    return result.conditional_effects(learner=Ridge(), estimand="rmst", intervention=labels(result)[1]).groups(2)


def last_risks(curves):
    return pd.DataFrame(curves.risk([2], 1).numpy())


# Each call, and the columns of its table that must hold a number in every row. None stands for all columns.
FOLLOW_UPS = {
    "summary": (lambda result: result.summary("all"), ["estimate"]),
    "influence": (lambda result: result.influence(), None),
    "contrast": (lambda result: result.contrast(lambda own, other: own - 2 * other, "margin"), INTERVAL),
    "derive": (log_rmst, INTERVAL),
    "test_curves": (lambda result: result.test_curves(), ["statistic", "p_value"]),
    "test_subgroups": (lambda result: by_subgroup(result).test_subgroups("ratio"), ["statistic", "p_value"]),
    "projection": (lambda result: result.projection(estimand="rmst", intervention=labels(result)[1]), INTERVAL),
    "conditional_effects": (by_predicted_effect, INTERVAL),
    "bands": (lambda result: result.bands(result.summary().query("estimand == 'risk'")), ["band_lower", "band_upper"]),
    "e_values": (lambda result: result.e_values(), ["e_value", "e_value_interval"]),
    "variance_gain": (lambda result: result.variance_gain(), ["relative_efficiency"]),
    # Before the reference's first event, a ratio is undefined.
    "curves": (lambda result: result.curves().query("scale != 'ratio'"), INTERVAL),
    "bound_sensitivity": (lambda result: result.bound_sensitivity([0.05]), ["estimate", "se"]),
    "tipping_point": (lambda result: result.tipping_point([2]), [*INTERVAL, "mean", "reference_mean"]),
    "e_value_benchmarks": (lambda result: result.e_value_benchmarks(["V"]), ["without", "change_in_se"]),
    "initial_curves": (lambda result: last_risks(result.initial_curves(labels(result)[1])), None),
    "targeted_curves": (lambda result: last_risks(result.targeted_curves(labels(result)[1])), None),
    "clever_covariates": (lambda result: result.clever_covariates(), None),
    "bootstrap": (lambda result: result.bootstrap(2), ["bootstrap_se", "bootstrap_lower", "bootstrap_upper"]),
}
# A loose tolerance runs the same code in fewer steps. The tests against the truth use the default one.
LOOSE = tt.OneStep(tolerance=10, polish=False)


def assert_every_call_answers(result, tolerance=1e-6):
    """Every call gives a number in every row, and those that follow from the summary agree with it.

    Imputations are pooled on each row's own scale, so there the agreement is only within a `tolerance`.
    """
    calls = dict(FOLLOW_UPS)
    if "strategies" in result.config and result.config["data"].get("landmark"):
        for name in ("projection", "conditional_effects"):
            with pytest.raises(tt.ConfigError, match="compared in different survivors"):
                calls.pop(name)[0](result)
    tables = {name: call(result) for name, (call, _) in calls.items()}
    for name, (_, columns) in calls.items():
        numbers = (tables[name] if columns is None else tables[name][columns]).to_numpy(float)
        assert numbers.size and np.isfinite(numbers).all(), name

    everything, (reference, other, *_) = tables["summary"], labels(result)
    assert set(everything["estimator"]) == {"tmle", "aipw", "ipw", "plugin", "unadjusted"}
    with_errors = everything.query("estimator != 'plugin'")
    assert np.isfinite(with_errors["se"]).all() and (with_errors["se"] > 0).all()
    # A quantile's limit may lie beyond follow-up.
    assert np.isfinite(with_errors.query("estimand != 'quantile'")[INTERVAL]).all(axis=None)
    own, base = (row(means(result), estimand="rmst", intervention=label) for label in (other, reference))
    margin = row(tables["contrast"], estimand="rmst", intervention=other)
    assert margin["estimate"] == pytest.approx(own["estimate"] - 2 * base["estimate"], tolerance)
    derived = tables["derive"].loc[0, ["estimate", "se"]].tolist()
    assert derived == pytest.approx([np.log(own["estimate"]), own["se"] / own["estimate"]], tolerance)


def test_the_lists_here_hold_every_estimand_and_every_call():
    public = [getattr(tt, name) for name in tt.__all__]
    assert {one for one in public if inspect.isclass(one) and issubclass(one, Estimand)} == {*ESTIMANDS, *COUNTS}
    methods = {name for name, _ in inspect.getmembers(tt.Result, inspect.isfunction) if not name.startswith("_")}
    assert methods == {*FOLLOW_UPS, "intention_to_treat", "save"}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param("baseline", marks=pytest.mark.slow),
        *(pytest.param(kind, marks=pytest.mark.validation) for kind in WITH_GAPS),
    ],
)
def test_every_estimand_with_imputations_and_every_call(kind):
    data, tmle = trial(600, gaps=True, **KINDS[kind])[1], cox(cells=6, targeting=LOOSE, imputations=2, workers=1)
    result = tmle.fit(data, list(ESTIMANDS.values()), STRATEGIES if "strategies" in kind else None)
    assert (result.summary()["missing_information"] > 0).all()
    assert_every_call_answers(result, tolerance=0.02)
    if "deviation" in kind:
        assert (result.intention_to_treat().summary()["missing_information"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("imputations", [0, pytest.param(2, marks=pytest.mark.validation)])
def test_every_estimand_with_recurrences_and_every_call(imputations):
    rows = get_scenario("recurrent").sample(400).rename(columns={"L1": "V", "L2": "L"})
    rows = rows.assign(L=rows["L"] > 0, V=rows["V"].mask((rows["id"] % 5 == 0) & bool(imputations)))
    data = tt.SurvivalData.from_intervals(rows, recurrent=[1])
    tmle = cox(cells=6, targeting=LOOSE, imputations=imputations, workers=1).set_params(windows=3)
    result = tmle.fit(
        data,
        [tt.Risk(2), tt.RMST(2), tt.Quantile(0.2), tt.WinRatio(2), tt.TimeInFavour(2), *(count(2) for count in COUNTS)],
    )
    assert result.converged and np.isfinite(result.summary()[["estimate", "se"]]).all(axis=None)
    assert_every_call_answers(result, tolerance=0.02 if imputations else 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.validation] if kind in LONG_KINDS else []) for kind in KINDS]
)
def test_every_estimand_with_every_kind_of_data_and_every_call(kind, tmp_path):
    (subjects, data), tmle = trial(600, **KINDS[kind]), cox(cells=6, targeting=LOOSE)
    strategies = STRATEGIES if "strategies" in kind else None
    result = tmle.fit(data, list(ESTIMANDS.values()), strategies)
    table = result.summary()
    assert result.converged and table["estimand"].nunique() == len(ESTIMANDS)
    assert len(result.influence()) == len(subjects)
    assert np.isfinite(table[["estimate", "se"]]).all(axis=None) and (table["se"] > 0).all()
    assert_every_call_answers(result)
    totals = means(result).groupby(["estimand", "intervention"])["estimate"].sum()
    np.testing.assert_allclose(totals["risk"] + totals["survival"], 1)
    np.testing.assert_allclose(totals["rmst"] + totals["time_lost"], 2)
    if "deviation" in kind:
        expected = tmle.fit(trial(600, **KINDS[kind] | {"deviation": False})[1], tt.Risk(2)).summary()
        pd.testing.assert_frame_equal(tmle.fit(data, tt.Risk(2)).intention_to_treat().summary(), expected)

    result.save(tmp_path / "result")
    result.nuisances.save(tmp_path / "nuisances")
    again = tmle.target(tt.load(tmp_path / "nuisances"), list(ESTIMANDS.values()), strategies)
    for one in (again, tt.load(tmp_path / "result")):
        pd.testing.assert_frame_equal(one.summary(), table)
    if strategies:
        # The nuisances of strategies serve only their own subjects.
        return
    assert len(data) == len(subjects)
    predicted = result.nuisances.predict(subjects.assign(V=subjects["V_0"]), 2)[:, :, 0, 0].mean(1)
    plug_in = means(result, "plugin").query("estimand == 'risk' and cause == 1")["estimate"]
    np.testing.assert_allclose(predicted, plug_in, atol=0.01)
    assert set(result.nuisances.evaluate(data)["outcome"]) == set(result.nuisances.models) - {"treatment", "entry"}
    events = (subjects["event"] == 1) & (subjects["time"] <= 2) & ~(subjects["switch"].notna() & ("deviation" in kind))
    assert HazardSample.from_data(data, 1, 2).events().sum() == events.sum()


def lives(subjects, arm, generator, landmark, **options):
    """For each subject, a life in `arm`. One that has ended or stopped by the landmark is drawn again."""
    found, people = [], subjects[["id", "L", "V_0"]]
    while len(people):
        drawn = course(people, np.full(len(people), arm), generator, **options)
        passes = np.fmin(drawn["time"], drawn["switch"]) > landmark
        found.append(drawn[passes])
        people = people[~passes]
    return pd.concat(found).sort_index()


@cache
def large(kind):
    return trial(25_000, **KINDS[kind])


NEW = ["visits, deviation", "irregular visits, deviation", "entry, visits, deviation", "landmark, visits, deviation"]


@pytest.mark.validation
@pytest.mark.parametrize("kind", NEW)
def test_every_estimand_recovers_the_truth_that_censoring_the_stops_misses(kind):
    (subjects, data), generator = large(kind), np.random.default_rng(1)
    landmark, jitter = KINDS[kind].get("landmark", 0), KINDS[kind].get("jitter", 0)
    copies = [
        [lives(subjects, arm, generator, landmark, stops_until=landmark, jitter=jitter) for _ in range(8)]
        for arm in (0, 1)
    ]
    ideal = pd.concat([*copies[0], *copies[1]], ignore_index=True)
    asked = [ESTIMANDS[tt.Risk], *(one for one in ESTIMANDS.values() if isinstance(one, Summary))]
    ideal_data = tt.SurvivalData(ideal, covariates=[], landmark=landmark or None, settled=["rows"])
    truth = marginal(cells=8).fit(ideal_data, asked).summary("unadjusted")
    result = cox(cells=8).fit(data, asked)
    own = means(cox().target(result.nuisances, ESTIMANDS[tt.Custom]))
    keys = ["estimand", "cause", "intervention", "scale"]

    def errors(estimator):
        both = result.summary(estimator).merge(truth, on=keys, suffixes=("", "_true"))
        assert len(both) == len(truth)
        return np.abs((both["estimate"] - both["estimate_true"]) / np.hypot(both["se"], both["se_true"])).to_numpy()

    assert errors("tmle").max() < 3.3 and errors("aipw").max() < 3.3 < errors("unadjusted").max()
    for arm, drawn in enumerate(copies):
        survives = np.array([one["time"] > 2 for one in drawn])
        found = row(own, intervention=str(arm))
        assert found["estimate"] == pytest.approx((survives[1:] & survives[:-1]).mean(), abs=3.3 * found["se"])


@pytest.mark.validation
def test_every_summary_recovers_the_truth_of_strategies():
    (subjects, data), generator = trial(8000, visits=True, starts=True), np.random.default_rng(1)
    people, untreated = subjects[["id", "L", "V_0"]], np.zeros(len(subjects))
    # Lives without drop-out under each strategy, in which a start changes the marker and the hazard.
    ideal = pd.concat(
        course(people, untreated, generator, stops_until=0, start_by=deadline).assign(treatment=number)
        for number, deadline in enumerate([None, 1.0, np.inf])
        for _ in range(6)
    )
    asked = [ESTIMANDS[tt.Risk], *(one for one in ESTIMANDS.values() if isinstance(one, Summary))]
    ideal_data = tt.SurvivalData(ideal.reset_index(drop=True), covariates=[], settled=["rows"])
    truth = marginal(cells=8).fit(ideal_data, asked).summary("unadjusted")
    result = cox(cells=8).fit(data, asked, STRATEGIES)

    def errors(estimator):
        found = result.summary(estimator)
        assert found[["estimand", "scale"]].equals(truth[["estimand", "scale"]])
        return np.abs(found["estimate"] - truth["estimate"]).to_numpy() / np.hypot(found["se"], truth["se"]).to_numpy()

    assert errors("tmle").max() < 3.3 and errors("aipw").max() < 3.3 < errors("unadjusted").max()


@pytest.mark.validation
@pytest.mark.parametrize("kind", [*NEW, "entry"])
def test_a_tipping_point_runs_from_none_of_those_who_stop_having_the_event_to_all(kind):
    (subjects, data), generator = large(kind), np.random.default_rng(2)
    landmark, jitter = KINDS[kind].get("landmark", 0), KINDS[kind].get("jitter", 0)
    table = cox(cells=16).fit(data, tt.Risk(2, causes=1)).tipping_point([0, np.inf]).query("not tipping")
    for arm, (column, mean) in enumerate([("reference_delta", "reference_mean"), ("delta", "mean")]):
        drawn = pd.concat(lives(subjects, arm, generator, landmark, jitter=jitter) for _ in range(4))
        deviates, ends = drawn["switch"].notna() & ("deviation" in kind), drawn["time"] <= 2
        seen = (ends & (drawn["event"] == 1) & ~deviates).mean()
        stops = (deviates | (ends & (drawn["event"] == 0))).mean()
        np.testing.assert_allclose(table.groupby(column)[mean].first(), [seen, seen + stops], atol=0.012)


def test_a_custom_estimand_that_is_linear_has_the_influence_values_of_the_built_in_one():
    data, own = trial(500, **KINDS["entry, visits, deviation"])[1], tt.Custom(lambda c, t: c.risk(t, 1), 2, "own")
    first, second = (cox(cells=8).fit(data, one) for one in (tt.Risk(2, causes=1), own))
    np.testing.assert_allclose(first.influence("aipw"), second.influence("aipw"), atol=1e-6)


@pytest.mark.validation
def test_the_bootstrap_agrees_with_the_standard_error_and_a_benchmark_hides_the_later_values_too():
    result = cox(cells=8).fit(trial(2000, **KINDS["visits, deviation"])[1], tt.Risk(2, causes=1))
    table = result.bootstrap(60)
    np.testing.assert_allclose(table["bootstrap_se"], table["se"], rtol=0.25)
    changed = cox(cells=8).fit(trial(2000, **KINDS["visits, deviation"], scale=-1)[1], tt.Risk(2, causes=1))
    first, second = (row(one.e_value_benchmarks(["V"]), scale="difference") for one in (result, changed))
    assert first["without"] == pytest.approx(second["without"]) and first["estimate"] != second["estimate"]
    assert abs(first["change_in_se"]) > 1


@pytest.mark.slow
def test_the_weights_may_be_in_the_clever_covariate_where_every_visit_starts_a_window():
    data = trial(3000, **KINDS["visits, deviation"])[1]
    in_loss, in_covariate = (
        cox(cells=8, targeting=tt.OneStep(fluctuation=where)).fit(data, tt.Risk(2)).summary()
        for where in ("weighted", "covariate")
    )
    assert ((in_loss["estimate"] - in_covariate["estimate"]).abs() < 0.25 * in_loss["se"]).all()


@pytest.mark.parametrize("origin", ["baseline", "entry", "landmark"])
def test_without_anyone_switching_per_protocol_is_the_baseline_answer(origin):
    plain, per_protocol = (trial(400, **KINDS[origin], deviation=one, stops_until=0.4)[1] for one in (False, True))
    first, second = (cox(cells=6).fit(data, list(ESTIMANDS.values())).summary() for data in (plain, per_protocol))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.slow
def test_deviations_that_all_precede_the_landmark_are_still_told_of(tmp_path):
    data = trial(600, landmark=0.7, deviation=True, stops_until=0.6)[1]
    result = cox(cells=6).fit(data, tt.Risk(2))
    tt.write_report(result, tmp_path / "report.html")
    assert "Nobody deviated" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert result.config["history"]["deviations"] == len(result.intention_to_treat().influence()) - len(data) > 0


def test_a_late_entrants_first_visit_is_the_baseline_as_in_a_table_of_intervals():
    subjects = trial(400, entry=True)[0]
    spans = pd.concat(
        subjects.assign(
            start=subjects["entry"].clip(day), stop=subjects["time"].clip(upper=until), V=subjects[f"V_{visit}"]
        )
        for visit, (day, until) in enumerate(zip(DAYS, [*DAYS[1:], END], strict=True))
    ).query("start < stop")
    spans["event"] *= spans["stop"] == spans["time"]
    with pytest.warns(tt.TorchTMLEWarning, match="their history until then is unknown"):
        as_intervals = tt.SurvivalData.from_intervals(spans, covariates=["L", "V"])
    visits = {"visits": spans[["id", "start", "V"]], "visit_time": "start"}
    as_visits = tt.SurvivalData(subjects, id="id", covariates=["L"], entry="entry", settled=["entry"], **visits)
    assert any("the first visit gives the baseline" in note for note in as_visits.notes)
    doubted, settled = (cox(cells=8).fit(one, tt.Risk(2)).summary() for one in (as_intervals, as_visits))
    assert (doubted["flag"].str.len() > settled["flag"].str.len()).all()
    pd.testing.assert_frame_equal(doubted.drop(columns="flag"), settled.drop(columns="flag"))


def test_a_visit_at_which_nobody_has_entered_is_refused_with_the_remedy():
    subjects = trial(300)[0].query("time > 0.8").assign(entry=0.8)
    visits = pd.concat(pd.DataFrame({"id": subjects["id"], "time": DAYS[k], "V": subjects[f"V_{k}"]}) for k in (0, 1))
    data = tt.SurvivalData(subjects, id="id", covariates=["L"], entry="entry", visits=visits)
    with pytest.raises(tt.ConfigError, match=r"Nobody is under observation at the visit at time 0\.5.*landmark="):
        cox().fit(data, tt.Risk(2))


def test_supplied_predictions_count_from_a_landmark():
    subjects, data = trial(600, landmark=0.7)
    times, rates = np.array([0.5, 1.0, 2.0]), {1: 0.2, 2: 0.1}
    hazards = {cause: np.broadcast_to(rate * times, (2, len(subjects), 3)) for cause, rate in rates.items()}
    nuisances = tt.Nuisances.from_predictions(data, times, hazards, hazards[2], 0.5)
    np.testing.assert_allclose(means(tt.TMLE().target(nuisances, tt.Survival(2)), "plugin")["estimate"], np.exp(-0.39))
