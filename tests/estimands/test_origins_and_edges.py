"""Every estimand under every origin of time, and intervals where a standard error says little."""

import numpy as np
import pandas as pd
import pytest
from shorthand import cox, marginal, means, row

import torchtmle as tt


def estimands(shift=0.0):
    timed = [tt.Risk, tt.Survival, tt.RMST, tt.TimeLost, tt.AverageHazard, tt.HazardRatio, tt.WinRatio]
    return [*(kind(20 + shift) for kind in timed), tt.Quantile([0.1, 0.3])]


def trial(n=300, rates=(0.05, 0.025), seed=0):
    generator = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    event, end = generator.exponential(1 / np.array(rates)[arm]), generator.uniform(10, 80, n)
    columns = {"time": np.minimum(event, end), "event": (event <= end) * 1, "treatment": arm}
    return pd.DataFrame(columns | {"x": generator.normal(size=n)})


@pytest.mark.parametrize("origin", ["landmark", "age scale", "late entry on an age scale"])
def test_every_estimand_moves_with_the_origin_of_time(origin):
    frame = trial().assign(entry=0.0)
    if "late" in origin:
        frame = frame.assign(entry=np.where(np.arange(300) % 3, 0.0, np.linspace(1, 9, 300))).query("time > entry")
    moved = frame.assign(time=frame["time"] + 64, entry=frame["entry"] + 64)
    how = {"landmark": 64, "exclude": "entry"} if origin == "landmark" else {"entry": "entry"}
    first = marginal().fit(tt.SurvivalData(frame, entry="entry"), estimands())
    second = marginal().fit(tt.SurvivalData(moved, **how), estimands(64))
    for estimator in ("tmle", "unadjusted"):
        expected, found = (one.summary(estimator) for one in (first, second))
        is_a_time = expected["estimand"].isin(["rmst", "quantile"])
        found["estimate"] -= 64 * (is_a_time & (expected["scale"] == "mean"))
        compared = ~(is_a_time & (expected["scale"] == "ratio"))
        columns = ["estimate", "se"]
        assert np.isfinite(expected[columns]).all(axis=None)
        np.testing.assert_allclose(found.loc[compared, columns], expected.loc[compared, columns], rtol=2e-3)


def test_an_average_hazard_counts_exposure_from_the_landmark():
    frame = trial(4000)
    result = cox().fit(tt.SurvivalData(frame, landmark=8), tt.AverageHazard(25))
    np.testing.assert_allclose(means(result)["estimate"], [0.05, 0.025], rtol=0.1)


def test_no_risk_is_invented_for_ages_at_which_nobody_was_watched():
    frame, generator = trial(1500), np.random.default_rng(1)
    # Nobody is watched before 40, nor from 50 to 55.
    entry = np.where(np.arange(1500) % 4 < 2, 40, 55) + generator.uniform(0, 2, 1500) * (np.arange(1500) > 200)
    time = entry + frame["time"]
    early = (entry < 50) & (time > 50)
    frame = frame.assign(entry=entry, time=time.mask(early, 50), event=frame["event"] * ~early)
    data = tt.SurvivalData(frame, entry="entry")
    alone, with_earlier = (means(cox().fit(data, tt.Survival(times))) for times in (60, [39, 50, 55, 60]))
    np.testing.assert_allclose(alone["estimate"], np.exp(-15 * np.array([0.05, 0.025])), atol=0.05)
    before, at_50, at_55, at_60 = (
        with_earlier.query(f"time == {time}")["estimate"].to_numpy() for time in (39, 50, 55, 60)
    )
    np.testing.assert_allclose([before, at_50, at_60], [[1, 1], at_55, alone["estimate"]], atol=0.005)


@pytest.mark.parametrize("tmle", [marginal(), cox(cross_fit=False)], ids=["marginal", "cox"])
def test_a_subject_who_carries_no_information_moves_no_interval(tmle):
    frame = trial(120).assign(time=lambda frame: np.ceil(frame["time"] * 4 + 8) / 4)
    with_one = pd.concat([frame, frame[:1].assign(time=0.25, event=0)], ignore_index=True)
    first, second = (tmle.fit(tt.SurvivalData(one), estimands()).summary() for one in (frame, with_one))
    for end in ("lower", "upper"):
        assert (((first[end] - second[end]).abs() < 0.15 * first["se"]) | (first[end] == second[end])).all()


def test_medians_of_curves_that_are_flat_at_a_half_do_not_differ():
    days = np.append(np.arange(1.0, 21), np.arange(101.0, 121))
    frame = pd.DataFrame({"time": np.append(days, days + 0.5), "event": 1, "treatment": np.repeat([0, 1], 40)})
    frame["x"] = np.random.default_rng(0).normal(size=80)
    for seed in range(4):
        summary = cox(seed=seed).fit(tt.SurvivalData(frame, censored=None), tt.Quantile(0.5)).summary()
        difference, ratio = (row(summary, scale=scale) for scale in ("difference", "ratio"))
        assert "flat quantile" in difference["flag"]
        assert difference["lower"] < 0.5 < difference["upper"] and ratio["lower"] < 1 < ratio["upper"]
        assert difference["p_value"] > 0.5


def test_a_difference_allows_for_the_interval_of_an_arm_without_events():
    frame = trial(600, rates=(0.005, 1e-9)).query("treatment == 0 or index < 60")
    result = marginal().fit(tt.SurvivalData(frame), tt.Risk(15))
    control, treated, difference = (one for _, one in result.summary()[:3].iterrows())
    assert treated["estimate"] == 0 and control["lower"] < treated["upper"]
    assert difference["upper"] >= treated["upper"] - control["estimate"] > 0
    assert row(result.summary(level=1 - difference["p_value"]), scale="difference")["upper"] == pytest.approx(
        0, abs=1e-6
    )


def test_wins_count_the_deaths_that_they_drop_after_a_stay():
    frame = trial(400, rates=(0.05, 0.05)).rename(columns={"time": "died_at", "event": "death"})
    stay = np.where(frame["treatment"] == 1, np.random.default_rng(1).exponential(20, 400), np.inf)
    frame = frame.assign(stay_at=np.minimum(stay, frame["died_at"]), stay=(stay < frame["died_at"]) * 1)
    data = tt.SurvivalData(frame, ["died_at", "stay_at"], ["death", "stay"], covariates=["x"])
    result = marginal().fit(data, [tt.WinRatio(20, priority=["death", "stay"]), tt.Survival(20)])
    flagged = result.summary().assign(flagged=lambda rows: rows["flag"].str.contains("later events dropped"))
    assert flagged.groupby("estimand")["flagged"].mean().to_dict() == {"survival": 0, "win": 1}
    dropped = len(frame.query("stay == 1 and death == 1 and died_at <= 20"))
    assert any(f"{dropped} subjects had a worse event" in note for note in result.notes)
    assert "on first events" in repr(result)
    assert "later events" not in repr(marginal().fit(data, tt.WinRatio(20, priority=["stay", "death"])))


def test_one_cluster_gives_no_interval(tmp_path):
    frame = trial(600).assign(site=np.arange(600) // 2 % 6)
    data = tt.SurvivalData(frame, clusters="site", covariates=["x", "site"], categorical="site")
    result = marginal().fit(data, tt.Risk(20), subgroups="site")
    sites, everyone = result.summary().query("subgroup != ''"), result.summary().query("subgroup == ''")
    assert sites["subgroup"].nunique() == 6
    assert sites[["se", "lower", "upper", "p_value"]].isna().all(axis=None) and sites["estimate"].notna().all()
    assert sites["flag"].str.contains("one cluster").all() and everyone["lower"].notna().all()
    assert result.test_subgroups()["p_value"].isna().all()
    tt.write_report(result, tmp_path / "report.html")
    assert "<b>One cluster</b>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_e_values_are_given_for_a_hazard_ratio_and_refused_where_there_are_none():
    data = tt.SurvivalData(trial())
    (found,) = marginal().fit(data, tt.HazardRatio(20)).e_values().itertuples()
    root = found.estimate**0.5
    ratio = (1 - 0.5 ** (1 / root)) / (1 - 0.5**root)
    assert found.e_value == pytest.approx(ratio + (ratio * (ratio - 1)) ** 0.5)
    with pytest.raises(tt.ConfigError, match="Risk or Survival, or a HazardRatio"):
        marginal().fit(data, tt.RMST(20)).e_values()


@pytest.mark.parametrize("told_by", ["planned_end", "code", "column"])
def test_a_tipping_point_shifts_drop_out_and_not_the_end_of_the_study(told_by):
    generator, n = np.random.default_rng(0), 3000
    event, leaves = generator.exponential(20, n), generator.exponential(np.where(np.arange(n) % 2, 40, 1e9))
    end = generator.uniform(5, 40, n)
    time = np.min([event, leaves, end], axis=0)
    why = np.select([time == event, time == leaves], ["died", "lost"], "closed")
    frame = pd.DataFrame({"time": time, "event": why, "treatment": np.arange(n) % 2, "end": end, "why": why})
    told = {"planned_end": {"planned_end": "end"}, "code": {"administrative": "closed"}}
    told = told.get(told_by, {"administrative": {"why": ["closed"]}})
    data = tt.SurvivalData(frame, covariates=[], censored=["lost", "closed"], **told)
    table = marginal().fit(data, tt.Risk(20)).tipping_point([1, np.inf]).query("not tipping")
    assert table["reference_mean"].nunique() == 1
    assert table["mean"].max() == pytest.approx(1 - np.exp(-20 / 20 - 20 / 40), abs=0.025)


def test_a_subject_who_came_and_went_before_all_others_does_not_move_the_origin():
    frame = trial().assign(entry=40.0, time=lambda x: x["time"] + 40)
    stray = pd.DataFrame([{"time": 18.01, "entry": 18.0, "event": 0, "treatment": 0, "x": 0.0}])
    tables = frame, pd.concat([frame, stray])
    alone, beside = (cox().fit(tt.SurvivalData(one, entry="entry"), estimands(40)) for one in tables)
    pd.testing.assert_frame_equal(alone.summary(), beside.summary())
    assert any("came and went" in note for note in beside.notes)
    assert not alone.summary()["flag"].str.contains("thin").any()


def test_wins_count_the_deaths_that_first_events_of_intervals_drop():
    frame = trial().assign(id=range(300), start=0.0).rename(columns={"time": "stop"})
    frame["event"] *= 1 + (frame["id"] % 3 == 0)
    later = frame.query("event == 1").assign(start=lambda x: x["stop"], stop=lambda x: x["stop"] + 1, event=2)
    data = tt.SurvivalData.from_intervals(pd.concat([frame, later]), first_event=True)
    result = marginal().fit(data, tt.WinRatio(20, priority=[2, 1]))
    assert result.summary()["flag"].str.contains("later events dropped").all()
    assert any(f"{(later['stop'] <= 20).sum()} subjects had a worse event" in note for note in result.notes)


def test_a_ratio_allows_for_the_interval_of_an_arm_without_events():
    frame = pd.concat([trial(600, (0.005, 0.005)).assign(treatment=0), trial(25).assign(treatment=1, event=0, time=30)])
    assert row(marginal().fit(tt.SurvivalData(frame), tt.RMST(20)).summary(), scale="ratio")["lower"] < 1


def test_a_difference_of_quantiles_is_unbounded_where_one_of_them_is():
    frame = trial(600, (0.05, 0.012))
    frame = frame.assign(time=frame["time"].clip(upper=50), event=frame["event"] * (frame["time"] <= 50))
    reached = means(marginal().fit(tt.SurvivalData(frame), tt.Risk(50)))["estimate"][1]
    result = marginal().fit(tt.SurvivalData(frame), tt.Quantile(reached - 0.04))
    assert np.isfinite(means(result)["estimate"]).all() and np.isinf(means(result)["upper"]).tolist() == [False, True]
    assert row(result.summary(), scale="difference")["upper"] == np.inf
