"""Subjects who are at risk only from their entry, and landmarks."""

import numpy as np
import pandas as pd
import pytest
import torch
from shorthand import DATA, REGISTRY, assert_coherent, assert_same, cox, marginal, means, real, risk_and_survival, rows

import torchtmle as tt
from torchtmle import learners
from torchtmle.simulation import get_scenario

FROM_R = pd.read_csv(DATA / "entry.csv")
LATE = get_scenario("delayed_entry")


def with_entry(name):
    frame = real(name)[["time", "event", "treatment"]]
    row = frame.index.to_numpy()
    frame = frame.assign(entry=(row % 3 > 0) * (row * 37 % 1000) if name == "rotterdam" else row % 4)
    return frame[frame["time"] > frame["entry"]]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "landmark"), FROM_R[["data", "landmark"]].drop_duplicates().to_numpy().tolist())
def test_marginal_learners_match_survfit(name, landmark):
    expected = rows(FROM_R, data=name, landmark=landmark).astype({"arm": str, "time": float})
    data = tt.SurvivalData(with_entry(name), entry="entry", landmark=landmark)
    result = marginal().fit(data, tt.Risk(expected["time"]))
    tied = name == "mgus2_years"
    for estimator in ("tmle", "unadjusted"):
        both = expected.merge(
            means(result, estimator), left_on=["arm", "cause", "time"], right_on=["intervention", "cause", "time"]
        )
        assert len(both) == len(expected)
        both = both[both["estimate_x"] > 0.015]
        exact = tied or estimator == "unadjusted"
        assert ((both["estimate_x"] - both["estimate_y"]).abs() <= (1e-6 if exact else 0.05 * both["se_x"])).all()
        np.testing.assert_allclose(both["se_y"], both["se_x"], rtol=0.01 if exact else 0.02)
    counted = expected.merge(result.diagnostics["at_risk"], on=["arm", "time"])
    assert len(counted) == 8 and (counted["at_risk_x"] == counted["at_risk_y"]).all()


@pytest.mark.slow
def test_entry_at_0_gives_the_ordinary_answer():
    frame = REGISTRY.sample(200)
    with_column = tt.SurvivalData(frame.assign(entry=0), entry="entry")
    assert_same(cox().fit(with_column, tt.Risk(2.0)), cox().fit(tt.SurvivalData(frame), tt.Risk(2.0)))


@pytest.mark.slow
def test_a_landmark_is_the_analysis_of_those_still_at_risk():
    frame = REGISTRY.sample(400)
    later = frame[frame["time"] > 0.5].assign(time=lambda f: f["time"] - 0.5)
    asked = [tt.Risk(2.0, points=3), tt.Risk(1.5, points=3)]
    first, second = (
        cox().fit(*pair)
        for pair in zip([tt.SurvivalData(frame, landmark=0.5), tt.SurvivalData(later)], asked, strict=True)
    )
    assert_same(first, second, tolerance=1e-6)
    assert any("conditional on no event by time 0.5" in note for note in first.notes)
    with pytest.raises(tt.ConfigError, match="not after the landmark"):
        cox().fit(tt.SurvivalData(frame, landmark=0.5), tt.Risk(0.4))


def test_the_sums_of_a_sample_count_only_the_time_at_risk():
    data = LATE.as_data(LATE.sample(200))
    sample, frame = learners.HazardSample.from_data(data, cause=1, horizon=2.0), data.to_frame()
    exposure, width = sample.exposure(), torch.tensor(sample.follow_up.grid.width)
    np.testing.assert_allclose(exposure @ width, frame["time"].clip(upper=2) - frame["entry"], atol=1e-12)
    np.testing.assert_allclose(sample.sum_at_risk(sample.features), exposure.T @ sample.features, atol=1e-10)
    np.testing.assert_allclose(sample.expected_events(width), exposure @ width, atol=1e-12)
    by_hand = exposure @ width - (sample.events() * width.log()).sum(1)
    np.testing.assert_allclose(sample.loss(width.expand(200, -1)), by_hand, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        learners.ProportionalHazard,
        learners.AdditiveHazard,
        learners.PoissonHAL,
        learners.BoostedHazard,
        learners.NeuralHazard,
    ],
)
def test_every_learner_finds_the_hazard_that_ignoring_entry_would_halve(kind):
    generator = np.random.default_rng(0)
    entry, x = generator.uniform(0, 1, 1000) * (np.arange(1000) % 5 > 0), generator.normal(size=1000)
    frame = pd.DataFrame({"entry": entry, "time": entry + generator.exponential(np.exp(-0.5 * x)), "x": x})
    data = tt.SurvivalData(frame.assign(event=1, treatment=np.arange(1000) % 2), entry="entry", censored=None)
    learner = kind().fit(learners.HazardSample.from_data(data, cause=1, horizon=1.0, cells=16))
    assert learner.predict(torch.zeros(1, 2, dtype=torch.float64)).sum().item() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_every_estimand_is_coherent_and_survives_saving(tmp_path):
    data = LATE.as_data(LATE.sample(500))
    assert_coherent(cox(cells=12).fit(data, risk_and_survival([0.5, 2.0]), subgroups="L5"))
    asked = [tt.RMST(2.0), tt.Quantile(0.4), tt.HazardRatio(2.0), tt.WinRatio(2.0, [1, 2])]
    result = cox(cells=6).fit(data, asked, among=tt.Overlap())
    assert result.converged and np.isfinite(result.summary()["se"]).all() and not result.bootstrap(2)["failed"].any()
    result.nuisances.save(tmp_path / "nuisances.zip")
    assert_same(tt.TMLE().target(tt.load(tmp_path / "nuisances.zip"), asked, among=tt.Overlap()), result)
    tt.write_report(result, tmp_path / "report.html")
    assert "not doubly robust" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_age_scale_is_flagged_until_it_has_a_landmark():
    generator = np.random.default_rng(0)
    age = generator.uniform(50, 70, 600)
    frame = pd.DataFrame({"entry": age, "age": age.round(), "time": age + generator.exponential(15, 600)})
    frame = frame.assign(event=1, treatment=np.arange(600) % 2)
    from_birth, from_55 = (tt.SurvivalData(frame, entry="entry", landmark=at, censored=None) for at in (None, 55))
    assert not from_birth.doubts and from_birth.covariate_names == ["age"]
    assert marginal().fit(from_birth, tt.Survival(70)).summary()["flag"].str.contains("thin early risk set").all()
    table = means(marginal().fit(from_55, tt.Survival(70)))
    assert not table["flag"].any() and ((table["estimate"] - np.exp(-1)).abs() < 3 * table["se"]).all()


def test_entry_from_dates_and_from_stset():
    frame = with_entry("rotterdam").iloc[:300]
    start = pd.Timestamp("2000-01-01")
    dates = {name: start + pd.to_timedelta(frame[name], unit="D") for name in ("time", "entry")}
    stset = frame.rename(columns={"time": "_t", "event": "_d", "entry": "_t0"}).assign(_st=1)
    expected = tt.SurvivalData(frame, entry="entry").to_frame()
    from_dates = tt.SurvivalData(frame.assign(start=start, **dates), start="start", end="time", entry="entry")
    pd.testing.assert_frame_equal(from_dates.to_frame(), expected)
    pd.testing.assert_frame_equal(tt.SurvivalData(stset, covariates=[]).to_frame(), expected)


class FromTimeZero(learners.HazardLearner):
    def fit(self, sample):
        return self

    def predict(self, features):
        return features


def test_what_delayed_entry_cannot_answer_is_refused_by_name():
    frame = LATE.sample(100)
    data = LATE.as_data(frame)
    with pytest.raises(tt.DataError, match=r"'entry' is after the end of follow-up in 1 of 100 rows: row 4"):
        tt.SurvivalData(frame.assign(entry=frame["entry"].mask(frame.index == 3, 9)), entry="entry")
    at_once = tt.SurvivalData(frame.assign(entry=frame["entry"].mask(frame.index == 3, frame["time"])), entry="entry")
    assert len(at_once) == 99 and any("never at risk" in note for note in at_once.notes)
    result = marginal().fit(data, tt.Risk(2.0))
    for refused, message in [
        (lambda: cox(event_learner=FromTimeZero()).fit(data), "takes_spans"),
        (lambda: cox(censoring_learner=LATE.true_learners()["censoring_learner"]).fit(data), "entry_learner"),
        (lambda: tt.simulation.Scenario.from_fit(result.nuisances), "delayed entry"),
        (lambda: tt.Nuisances.from_predictions(data, [1], {}, None, 0.5), "delayed entry"),
    ]:
        with pytest.raises(tt.ConfigError, match=message):
            refused()
