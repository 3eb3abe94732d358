"""Recurrent events: agreement with R, what they reduce to, their truth, and how they work with everything else."""

import numpy as np
import pandas as pd
import pytest
import torch
from shorthand import DATA, assert_same, cox, marginal, means, row, rows

import torchtmle as tt
from torchtmle.cli.main import main
from torchtmle.learners import BoostedHazard, MarginalHazard, MeanPropensity
from torchtmle.simulation import Method, Study, get_scenario
from torchtmle.survival.curves import CellCurves
from torchtmle.survival.grid import Grid
from torchtmle.survival.linear import LinearForm, PlainCurves

SCENARIO, COUNT = get_scenario("recurrent"), tt.MeanCount(2)
EVERY_COUNT = [COUNT, tt.WhileAliveRate(2), tt.AreaUnderCount(2)]


def read(intervals, **options):
    return tt.SurvivalData.from_intervals(intervals, **{"recurrent": [1], "covariates": ["L1", "L2"]} | options)


def two_tables(intervals):
    subjects = intervals.groupby("id").tail(1).rename(columns={"stop": "time"}).drop(columns="start")
    events = intervals.loc[intervals["event"] == 1, ["id", "stop"]].rename(columns={"stop": "day"})
    return subjects.assign(event=subjects["event"].where(subjects["event"] == 2, 0)), events.reset_index(drop=True)


def from_tables(subjects, events, **options):
    return tt.SurvivalData(subjects, id="id", recurrences=events, recurrence_time="day", **options)


def counts(result, estimator="tmle"):
    return rows(means(result, estimator), estimand="mean_count").reset_index(drop=True)


@pytest.fixture(scope="module")
def sample():
    return SCENARIO.sample(300)


@pytest.fixture(scope="module")
def fitted(sample):
    return cox(cells=16, windows=3).fit(read(sample), EVERY_COUNT)


@pytest.mark.parametrize("source", ["survfit", "mets"])
@pytest.mark.parametrize("estimator", ["tmle", "unadjusted"])
def test_marginal_learners_agree_with_r(source, estimator):
    intervals, expected = (
        pd.read_csv(DATA / "recurrent_rows.csv"),
        rows(pd.read_csv(DATA / "recurrent.csv"), source=source),
    )
    data = read(intervals, covariates=[], censored=[0, 2] if source == "survfit" else 0)
    found = counts(marginal().fit(data, tt.MeanCount([1, 2])), estimator).sort_values(["intervention", "time"])
    assert (abs(found["estimate"].to_numpy() - expected["estimate"]) < 0.05 * expected["se"]).all()
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.02)


def test_without_drop_out_the_counts_are_plain_means_also_with_ties(sample):
    subjects, events = two_tables(sample)
    subjects["time"] = np.where(subjects["event"] == 0, 5, np.ceil(subjects["time"] * 2))
    events["day"] = np.floor(events["day"] * 2) + (events["id"] % 2)
    assert events.duplicated().any() and (events["day"] == 0).any()
    table = means(
        marginal().fit(from_tables(subjects, events), [tt.MeanCount(3), tt.AreaUnderCount(3), tt.WhileAliveRate(3)])
    )
    own = subjects[subjects["treatment"] == 1].set_index("id")
    early = events[events["day"] <= 3].groupby("id")["day"]
    count, area = (x.reindex(own.index, fill_value=0) for x in (early.size(), early.agg(lambda day: (3 - day).sum())))
    expected = {"mean_count": count.mean(), "area_under_count": area.mean()}
    expected["while_alive_rate"] = count.mean() / own["time"].clip(upper=3).mean()
    for estimand, value in expected.items():
        assert row(table, estimand=estimand, intervention="1")["estimate"] == pytest.approx(value, rel=1e-6)
    assert row(table, estimand="mean_count", intervention="1")["se"] == pytest.approx(count.sem(), rel=0.01)


def test_with_at_most_one_event_a_mean_count_is_the_risk():
    frame = get_scenario("registry").sample(1500).assign(id=range(1500))
    frame = frame[(frame["event"] > 0) | (frame["time"] == 3)]
    first = frame["event"] == 1
    subjects = frame.assign(time=frame["time"].mask(first, 3.0), event=frame["event"].mask(first, 0))
    data = from_tables(subjects, frame.loc[first, ["id", "time"]].rename(columns={"time": "day"}))
    count, risk = (
        counts(marginal().fit(data, COUNT)),
        means(marginal().fit(tt.SurvivalData(frame, id="id"), tt.Risk(2, causes=1))),
    )
    assert (abs(count["estimate"] - risk["estimate"]) < 0.02 * risk["se"]).all()
    np.testing.assert_allclose(count["se"], risk["se"], rtol=0.02)


@pytest.mark.parametrize("causes", [1, 3])
def test_the_closed_forms_are_those_of_autograd(causes):
    generator = torch.Generator().manual_seed(0)
    grid = Grid(np.array([0.0, 1, 1, 2, 3]), np.array([1.0, 1, 2, 3, 3]), 3.0, recurrent=1)
    hazard, residual, on_chances = (0.4 * torch.rand(4, causes, 5, generator=generator).double() for _ in range(3))
    hazard[:, -1] *= 6
    curves = CellCurves(hazard.requires_grad_(), grid, range(causes))
    (gradient,) = torch.autograd.grad(
        (curves.incidence_increments.flatten(1) @ on_chances.flatten(1).T).trace(), hazard
    )
    expected = gradient / curves.exposure.detach()[:, None]
    plain, form = PlainCurves.of(hazard.detach(), grid), LinearForm.of_incidence_increments(on_chances)
    torch.testing.assert_close(
        form.gradient(plain, torch.eye(4).double(), torch.empty_like(residual)), expected, atol=1e-5, rtol=0
    )
    torch.testing.assert_close(
        form.along(plain, residual.clone()).diagonal(), (expected * residual).sum((1, 2)), atol=1e-5, rtol=0
    )


@pytest.mark.validation
def test_either_side_of_the_models_may_be_wrong():
    data, truth = (
        SCENARIO.as_data(SCENARIO.sample(8000, 2)),
        rows(SCENARIO.truth(COUNT), estimand="mean_count")["truth"],
    )
    weights_right = cox(event_learner=MarginalHazard(), cells=16).fit(data, COUNT)
    events_right = cox(censoring_learner=MarginalHazard(), propensity_learner=MeanPropensity(), cells=16).fit(
        data, COUNT
    )
    se, truth = counts(weights_right)["se"], truth.to_numpy()
    for result in (weights_right, events_right):
        assert (abs(counts(result)["estimate"] - truth) < 2.5 * se).all()
    assert truth[0] - counts(events_right, "unadjusted")["estimate"][0] > 8 * se[0]


def test_every_form_of_the_table_gives_the_same(sample):
    tmle, (subjects, events) = cox(cells=8, windows=2), two_tables(sample)
    expected = tmle.fit(read(sample), COUNT)
    columns = sample.assign(stay=sample["event"] == 1, death=sample["event"] == 2).drop(columns="event")
    by_columns = read(columns.sample(frac=1, random_state=0), event=["stay", "death"], recurrent="stay")
    assert by_columns.causes == ["death", "stay"]
    for data in (by_columns, from_tables(subjects[::-1], events[::-1])):
        assert_same(tmle.fit(data, COUNT), expected, 1e-6)


def test_dates_and_an_event_on_the_day_of_death(sample):
    subjects, events = two_tables(sample)
    subjects["time"], events["day"] = np.ceil(subjects["time"] * 30), np.ceil(events["day"] * 30)
    dead = subjects[subjects["event"] == 2]
    events = pd.concat([events, dead[["id", "time"]].rename(columns={"time": "day"})])
    start = pd.Timestamp("2020-01-01")
    dated = subjects.assign(first=start, last=start + pd.to_timedelta(subjects.pop("time"), "D")).drop(
        columns="time", errors="ignore"
    )
    data = from_tables(dated, events.assign(day=start + pd.to_timedelta(events["day"], "D")), start="first", end="last")
    assert data.counts()["event recurrence"].sum() == len(events)
    assert np.isfinite(counts(marginal().fit(data, tt.MeanCount(60)))["se"]).all()


def test_rows_without_length_hold_more_events():
    table = {"id": [1, 1, 1, 2, 2, 3, 4], "start": [0, 2, 2, 0, 3, 0, 0], "stop": [2, 2, 5, 3, 3, 5, 5]}
    table |= {"event": [1, 1, 0, 2, 1, 0, 1], "treatment": [0, 0, 0, 0, 0, 1, 1]}
    found = read(pd.DataFrame(table), covariates=[]).counts()
    assert found["event 1"].tolist() == [3, 1] and found["event 2"].tolist() == [1, 0]


def test_several_causes_add_up_and_there_need_be_no_terminal_one(sample):
    subjects, events = two_tables(sample)
    subjects, events = (
        subjects.drop(columns="event"),
        events.assign(kind=np.resize(["heart", "lung", "other"], len(events))),
    )
    options = {"event": None, "recurrence_cause": "kind"}
    apart = marginal().fit(from_tables(subjects, events, **options), COUNT)
    pooled = marginal().fit(
        from_tables(subjects, events, causes={"any": ["heart", "lung", "other"]}, **options), EVERY_COUNT
    )
    np.testing.assert_allclose(
        counts(apart).groupby("intervention")["estimate"].sum(), counts(pooled)["estimate"], rtol=2e-3
    )
    np.testing.assert_allclose(
        rows(means(pooled), estimand="while_alive_rate")["estimate"], counts(pooled)["estimate"] / 2
    )
    with pytest.raises(tt.ConfigError, match="all of these recur"):
        marginal().fit(from_tables(subjects, events, **options), tt.Risk(2))


def test_the_other_estimands_speak_of_the_terminal_causes(sample):
    estimands = [
        tt.Risk(2),
        tt.Survival(2),
        tt.RMST(2),
        tt.TimeLost(2),
        tt.Quantile(0.1),
        tt.HazardRatio(2),
        tt.WinRatio(2, priority=[2]),
    ]
    alone = marginal().fit(tt.SurvivalData(two_tables(sample)[0], id="id"), estimands).summary()
    beside = marginal().fit(read(sample), estimands).summary()
    assert (abs(beside["estimate"] - alone["estimate"]) < 0.15 * alone["se"]).all()
    for estimand, message in ((tt.Risk(2, causes=1), "Ask for its MeanCount"), (tt.MeanCount(2, causes=2), "its Risk")):
        with pytest.raises(tt.ConfigError, match=message):
            marginal().fit(read(sample), estimand)
    with pytest.raises(tt.ConfigError, match="these data have none"):
        marginal().fit(read(sample, recurrent=None, first_event=True), COUNT)


def test_every_hazard_sees_the_events_so_far(fitted):
    models = fitted.nuisances.models
    assert {"event 1", "event 2", "censoring"} <= set(models)
    names = tt.learners.HazardSample.from_data(fitted.nuisances.data, None, 2).names
    assert {"count of 1", "time since 1"} <= set(names)


@pytest.mark.slow
def test_the_default_library_and_boosting_fit_counts(sample):
    plain = counts(cox(cells=16, windows=2).fit(read(sample), COUNT))
    for tmle in (tt.TMLE(cells=16, windows=2), cox(event_learner=BoostedHazard(), cells=16, windows=2)):
        result = tmle.fit(read(sample), COUNT)
        assert (abs(counts(result)["estimate"] - plain["estimate"]) < plain["se"]).all()
        assert not result.diagnostics["learners"]["error"].any()


def test_a_landmark_counts_from_it_and_an_entry_hides_what_came_before(sample):
    late = counts(marginal().fit(read(sample, landmark=1), COUNT), "unadjusted")
    whole = marginal().fit(read(sample), tt.MeanCount([1, 2])).summary("unadjusted").query("scale == 'mean'")
    curve = whole.pivot(index="intervention", columns=["estimand", "time"], values="estimate")
    expected = (curve["mean_count", 2] - curve["mean_count", 1]) / curve["survival", 1]
    np.testing.assert_allclose(late["estimate"], expected, rtol=1e-6)
    subjects, events = two_tables(SCENARIO.sample(2000))
    subjects["entry"] = np.random.default_rng(0).uniform(-0.5, 0.5, 2000).clip(0)
    tmle, entered = cox(cells=16, windows=4), subjects.query("entry < time")
    entrants = counts(tmle.fit(from_tables(entered, events[events["id"].isin(entered["id"])], entry="entry"), COUNT))
    everyone = counts(tmle.fit(from_tables(subjects.drop(columns="entry"), events), COUNT))
    assert (abs(entrants["estimate"] - everyone["estimate"]) < 1.5 * everyone["se"]).all()


@pytest.mark.validation
def test_a_switch_after_an_event_that_changes_nothing_changes_no_count():
    """The truth is the same with and without switching, but those who switch have more events."""
    subjects, events = two_tables(SCENARIO.sample(3000, 1))
    generator, tmle = np.random.default_rng(0), cox(cells=16, windows=5)
    subjects["switch"] = subjects["id"].map(events.groupby("id")["day"].min()) + generator.exponential(2.5, 3000)
    visits = pd.DataFrame({"id": subjects["id"], "at": 1.0, "V": generator.normal(size=3000)})[subjects["time"] > 1]
    expected = counts(tmle.fit(from_tables(subjects.drop(columns="switch"), events), COUNT))
    data = from_tables(subjects, events, deviation="switch", visits=visits, visit_time="at")
    per_protocol = tmle.fit(data, COUNT)
    assert (abs(counts(per_protocol)["estimate"] - expected["estimate"]) < 1.5 * expected["se"]).all()
    assert (
        counts(per_protocol, "unadjusted")["estimate"]
        < counts(marginal().fit(from_tables(subjects.drop(columns="switch"), events), COUNT))["estimate"]
    ).all()
    assert (
        abs(counts(per_protocol.intention_to_treat())["estimate"] - expected["estimate"]) < 0.3 * expected["se"]
    ).all()
    started = from_tables(subjects.drop(columns="treatment"), events, treatment_start="switch")
    table = tmle.fit(started, COUNT, [tt.NaturalCourse(), tt.Always(0)]).summary()
    difference = row(table, estimand="mean_count", scale="difference")
    assert abs(difference["estimate"]) < 2.5 * difference["se"]


def test_subgroups_weights_and_clusters(sample):
    subjects, events = two_tables(sample)
    subjects = subjects.assign(w=1 + subjects["id"] % 2, site=subjects["id"])
    weighted = marginal(variance="empirical").fit(
        from_tables(subjects, events, weights="w", clusters="site"), COUNT, subgroups="L2"
    )
    twice = pd.concat([subjects, subjects.query("w == 2").assign(id=lambda x: x["id"] + 1000)]).drop(columns="w")
    more = pd.concat([events, events.query("id % 2 == 1").assign(id=lambda x: x["id"] + 1000)])
    assert_same(
        weighted,
        marginal(variance="empirical").fit(from_tables(twice, more, clusters="site"), COUNT, subgroups="L2"),
        1e-6,
    )


def test_results_are_saved_checked_plotted_and_reported(fitted, sample, tmp_path):
    fitted.nuisances.save(tmp_path / "nuisances.zip")
    assert_same(cox().target(tt.load(tmp_path / "nuisances.zip"), EVERY_COUNT), fitted)
    assert "Mean count" in repr(fitted) and "Survival" in repr(fitted) and "unadjusted difference" in repr(fitted)
    survival = row(fitted.summary(), estimand="survival", scale="difference")["estimate"]
    assert row(fitted.tipping_point([1, 2]), delta=1, reference_delta=1)["estimate"] == pytest.approx(survival)
    resampled = fitted.bootstrap(10).query("scale == 'mean'")
    assert 0.6 < (resampled["bootstrap_se"] / resampled["se"]).median() < 1.4
    predicted = fitted.nuisances.predict(sample.drop_duplicates("id"), [2])[:, :, 1, 0].mean(1)
    np.testing.assert_allclose(predicted, counts(fitted, "plugin")["estimate"], rtol=0.1)
    tt.write_report(fitted, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("the count of", "Survival at", "shortening lives", "was counted"))
    assert set(fitted.curves()["estimand"]) == {"mean_count", "survival"}
    fitted.save(tmp_path / "result.zip")
    assert_same(tt.load(tmp_path / "result.zip"), fitted)


@pytest.mark.validation
def test_a_study_has_the_truth_of_the_counts(tmp_path):
    estimators = {"known weights": Method(marginal(), known=["censoring", "propensity"])}
    table = Study(["recurrent"], [1500], estimators, EVERY_COUNT, 2).run(tmp_path, workers=1, progress=False)
    assert not table["failures"].any() and (table["bias"].abs() < 2.5 * table["mean_se"]).all()


@pytest.mark.slow
def test_both_forms_run_from_the_command_line(sample, in_tmp):
    for name, table in zip(("rows", "subjects", "events"), (sample, *two_tables(sample)), strict=True):
        table.to_csv(f"{name}.csv", index=False)
    shared = ["fit", "data=file", "data.id=id", "estimand=mean_count", "estimand.times=[2]", "learners=marginal"]
    shared += ["report=false", "sensitivity=false", "mlflow.enabled=false"]
    assert (
        main([*shared, "data.path=rows.csv", "data.start=start", "data.stop=stop", "data.recurrent=1", "output_dir=a"])
        == 0
    )
    assert (
        main(
            [
                *shared,
                "data.path=subjects.csv",
                "data.recurrences=events.csv",
                "data.recurrence_time=day",
                "output_dir=b",
            ]
        )
        == 0
    )
    assert_same(tt.load("a/result.zip"), tt.load("b/result.zip"), 1e-6)


def test_repeated_events_without_recurrent_are_refused_with_both_ways_out(sample):
    with pytest.raises(tt.DataError, match=r"recurrent=.*first_event=True"):
        read(sample, recurrent=None)
    first = read(sample, recurrent=None, first_event=True).to_frame()
    np.testing.assert_allclose(first["time"], sample.groupby("id")["stop"].min())


def test_an_event_after_the_exit_or_of_an_unknown_subject_is_refused_with_its_row(sample):
    subjects, events = two_tables(sample)
    with pytest.raises(tt.DataError, match=r"after the subject's exit .* row 8 \(9.0\)"):
        from_tables(subjects, events.assign(day=events["day"].mask(events.index == 7, 9.0)))
    with pytest.raises(tt.DataError, match=r"unknown subject .* row 8 \(999\)"):
        from_tables(subjects, events.assign(id=events["id"].mask(events.index == 7, 999)))


def test_follow_up_that_ends_at_the_last_event_and_a_covariate_that_counts_are_doubted(sample):
    with pytest.warns(tt.TorchTMLEWarning, match="ends with their last one"):
        read(sample[(sample["event"] > 0) | (sample["start"] == 0)])
    with pytest.warns(tt.TorchTMLEWarning, match="'stays' all but restates how many events"):
        read(sample.assign(stays=(sample["event"] == 1).groupby(sample["id"]).transform("sum")), covariates=["stays"])


@pytest.mark.parametrize("unit", [None, 0.1])
def test_a_switch_at_the_time_of_an_event_is_a_chance_at_each_event(unit):
    """The frail have more events, and so switch sooner. Their mean rate is 1."""
    generator, n = np.random.default_rng(0), 4000
    owner = np.repeat(np.arange(n), generator.poisson(2 * generator.exponential(size=n)))
    events = pd.DataFrame({"id": owner, "time": generator.uniform(0, 2, len(owner))})
    if unit:
        events["time"] = (np.ceil(events["time"] / unit) * unit).round(9)
    switch = events[generator.random(len(events)) < 0.2].groupby("id")["time"].min()
    subjects = pd.DataFrame({"id": range(n), "time": 2.0, "treatment": np.arange(n) % 2}).assign(switch=switch)
    data = tt.SurvivalData(subjects, event=None, id="id", recurrences=events, deviation="switch")
    result = cox(event_learner=tt.learners.MarginalHazard()).fit(data, tt.MeanCount(2))
    assert "deviation at recurrences" in set(result.diagnostics["learners"]["outcome"])
    found = counts(result)
    assert (abs(found["estimate"] - 2) < 2.5 * found["se"]).all()
    unadjusted = counts(result, "unadjusted")
    assert (unadjusted["estimate"] < 2 - 3 * unadjusted["se"]).all()


def test_counts_since_a_late_entry_are_hidden_from_the_event_models():
    """They would pool the frail who entered late with the robust. The mean rate is 1."""
    generator, n = np.random.default_rng(1), 6000
    subjects = pd.DataFrame({"id": range(n), "treatment": np.arange(n) % 2, "entry": generator.uniform(-0.5, 1.5, n)})
    subjects = subjects.assign(entry=subjects["entry"].clip(0), time=np.where(np.arange(n) % 7, 2, 1.8))
    owner = np.repeat(np.arange(n), generator.poisson(2 * generator.exponential(size=n)))
    events = pd.DataFrame({"id": owner, "day": generator.uniform(0, 2, len(owner))})
    events = events[events["day"].between(*subjects[["entry", "time"]].to_numpy()[owner].T)]
    result = cox(cells=16, windows=8).fit(from_tables(subjects, events, event=None, entry="entry"), COUNT)
    found = counts(result)
    assert (abs(found["estimate"] - 2) < 2.5 * found["se"]).all()
    assert any("before a late entry are unknown" in note for note in result.notes)


def test_a_strategy_can_start_after_the_first_event(sample):
    def after_an_event(history, time):
        return np.where(history["count of recurrence"] > 0, 1, 0)

    subjects, events = two_tables(sample)
    first = subjects["id"].map(events.groupby("id")["day"].min())
    subjects = subjects.drop(columns="treatment").assign(wait=first.where(subjects["id"] % 3 > 0))
    data = from_tables(subjects, events, treatment_start="wait")
    strategies = [tt.Start(1, when="`count of recurrence` > 0"), tt.Strategy(after_an_event), tt.Always(0)]
    result = cox(cells=8, windows=3).fit(data, COUNT, strategies)
    worded, ruled, _ = result.config["strategies"]
    assert worded["made"] == ruled["made"] == (subjects["wait"] < subjects["time"].clip(upper=2)).sum()
    assert counts(result)["estimate"][0] == pytest.approx(counts(result)["estimate"][1], abs=1e-6)


def test_a_column_that_numbers_the_events_keeps_its_baseline_alone(sample):
    earlier = sample.groupby("id").cumcount()
    data = read(sample.assign(number=earlier + sample["id"] % 3), covariates=None)
    assert "number" in data.covariate_names and not any("changed over" in note for note in data.notes)
