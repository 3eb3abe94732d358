"""The plots show the result's own numbers, in the user's own words."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import torchtmle as tt
from torchtmle import plots
from torchtmle.learners import MarginalHazard, MeanPropensity, PoissonHAL, ProportionalHazard
from torchtmle.simulation import get_scenario

pytestmark = pytest.mark.slow

HOSTILE = ["$5 & $10", "<script>", "_x"]


class Broken(MarginalHazard):
    def fit(self, sample):
        raise RuntimeError("no luck")


def trial(arms=(0, 1), n=300, covariates=2):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, covariates))).add_prefix("x")
    return frame.assign(
        time=rng.exponential(2, n), event=rng.binomial(1, 0.7, n), treatment=[arms[i % len(arms)] for i in range(n)]
    )


def quick(frame, estimands, **question):
    tmle = tt.TMLE(MarginalHazard(), MarginalHazard(), MeanPropensity(), cross_fit=False, cells=8)
    return tmle.fit(tt.SurvivalData(frame), estimands, **question)


def axes():
    return Figure(figsize=(9, 6), layout="constrained").add_subplot()


def parts(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def texts(ax, gid):
    return [text.get_text() for text in parts(ax, gid)]


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def points(ax, gid):
    """The points of every line with `gid`, from the top row down."""
    found = np.concatenate([line.get_xydata() for line in parts(ax, gid)])
    return found[np.argsort(found[:, 1])]


def rendered(ax):
    buffer = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(buffer, format="svg")
    return buffer.getvalue()


def select(table, **labels):
    return table[(table[list(labels)] == pd.Series(labels)).all(axis=1)]


@pytest.fixture(scope="module")
def pbc(tmp_path_factory):
    """Saved and loaded again, so that no plot can lean on the nuisances."""
    data = tt.SurvivalData(tt.load_dataset("pbc"), covariates=["age", "sex"], time_unit="days")
    tmle = tt.TMLE([ProportionalHazard(), PoissonHAL(degree=1)], MarginalHazard(), MeanPropensity(), folds=2, cells=8)
    estimands = [tt.Risk([730, 2000], points=10), tt.RMST([730, 1400, 2000])]
    path = tmp_path_factory.mktemp("plots") / "result"
    tmle.fit(data, estimands, subgroups="sex").save(path)
    return tt.load(path)


@pytest.fixture(scope="module")
def hostile():
    frame = trial(HOSTILE).rename(columns={"x0": "$a^^$"})
    return quick(frame, tt.Risk([0.5, 1]))


def test_curves_join_many_times_and_shade_their_intervals(pbc):
    ax = plots.curves(pbc, cause=2, level=0.9, ax=axes())
    for index, arm in enumerate("01"):
        rows = select(pbc.summary(level=0.9), cause=2, subgroup="", scale="mean", intervention=arm)
        assert_array_equal(parts(ax, "estimate")[index].get_xydata(), rows[["time", "estimate"]])
        assert (rows["flag"] != "").any()
        assert_array_equal(parts(ax, "flagged")[index].get_xdata(), rows["time"][rows["flag"] != ""])
        for gid, ends in [("interval", ["lower", "upper"]), ("band", ["band_lower", "band_upper"])]:
            assert set(parts(ax, gid)[index].get_paths()[0].vertices[:, 1]) == set(rows[ends].to_numpy().ravel())
        unadjusted = select(pbc.diagnostics["unadjusted_curves"], cause=2, arm=arm)
        assert_array_equal(parts(ax, "unadjusted")[index].get_ydata(), unadjusted["estimate"])
    assert (ax.get_title("left"), ax.get_xlabel()) == ("Risk of event 2", "time (days)")
    assert legend(ax)[:3] == ["treatment 0", "treatment 1", "90% interval"]


def test_curves_leave_few_times_unjoined(pbc):
    ax = plots.curves(pbc, estimand="rmst", ax=axes())
    rows = select(pbc.summary(), estimand="rmst", subgroup="", scale="mean", intervention="1")
    assert parts(ax, "estimate")[1].get_linestyle() == "None"
    assert_array_equal(np.array(parts(ax, "interval")[1].get_segments())[:, :, 1], rows[["lower", "upper"]])
    assert ax.get_ylim()[1] > rows["band_upper"].max()
    assert ax.get_ylabel() == "Restricted mean survival (days)"


def test_numbers_at_risk_are_those_of_the_data(pbc):
    ax, frame = plots.curves(pbc, ax=axes()), tt.load_dataset("pbc")
    expected = [((frame["treatment"] == a) & (frame["time"] >= t)).sum() for a in (0, 1) for t in ax.get_xticks()]
    assert ax.get_xticks().tolist() == [0, 500, 1000, 1500, 2000]
    assert texts(ax, "at risk") == [str(count) for count in expected]


def test_whole_curves_pass_the_one_time_asked_for_and_mark_it():
    frame = trial()
    result = quick(frame, tt.Risk(0.77))
    ax = plots.curves(result, whole=True, ax=axes())
    curve = select(result.diagnostics["curves"], scale="mean", intervention="1")
    assert_array_equal(parts(ax, "estimate")[1].get_xydata(), curve[["time", "estimate"]])
    assert set(parts(ax, "band")[1].get_paths()[0].vertices[:, 1]) == {*curve["band_lower"], *curve["band_upper"]}
    assert_array_equal(parts(ax, "start")[1].get_xydata()[0], [0, 0])
    asked = select(result.summary(), scale="mean", intervention="1")
    assert_array_equal(parts(ax, "asked")[1].get_xydata(), asked[["time", "estimate"]])
    expected = [((frame["treatment"] == a) & (frame["time"] >= t)).sum() for a in (0, 1) for t in ax.get_xticks()]
    assert ax.get_xticks()[-1] >= 8 and texts(ax, "at risk") == [str(count) for count in expected]


def test_adherence_shows_its_tables():
    scenario = get_scenario("switching")
    tmle = tt.TMLE(MarginalHazard(), MarginalHazard(), MeanPropensity(), cross_fit=False, cells=8)
    result = tmle.fit(scenario.as_data(scenario.sample(150)), tt.Risk(2))
    for show, table, column in [
        ("subjects", "deviations", "deviated"),
        ("subjects", "weights_over_time", "effective_size"),
        ("weights", "weights_over_time", "max"),
        ("chances", "strategy_overlap", "p01"),
    ]:
        drawn = parts(plots.adherence(result, show, ax=axes()), column)[1].get_xydata()
        assert_array_equal(drawn, select(result.diagnostics[table], arm="1")[["time", column]])


def test_a_subgroup_is_not_drawn_with_the_whole_samples_follow_up(pbc):
    ax = plots.curves(pbc, subgroup="sex=m", ax=axes())
    rows = select(pbc.summary(), cause=1, subgroup="sex=m", scale="mean", intervention="0")
    assert_array_equal(parts(ax, "estimate")[0].get_ydata(), rows["estimate"])
    assert not parts(ax, "unadjusted") + parts(ax, "at risk")


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_effect_shows_the_contrast_against_its_null(pbc, scale, null):
    ax = plots.effect(pbc, scale, ax=axes())
    rows = select(pbc.summary(), cause=1, subgroup="", scale=scale)
    assert_array_equal(parts(ax, "estimate")[0].get_xydata(), rows[["time", "estimate"]])
    assert parts(ax, "reference")[0].get_ydata()[0] == null


def test_undefined_ratios_are_marked(pbc):
    rows = select(pbc.summary(), cause=2, subgroup="", scale="ratio")
    undefined = rows["time"][rows["estimate"].isna()]
    assert 730 in set(undefined)
    assert_array_equal(parts(plots.effect(pbc, "ratio", cause=2, ax=axes()), "undefined")[0].get_xdata(), undefined)
    ax = plots.forest(pbc, scale="ratio", cause=2, time=730, ax=axes())
    assert texts(ax, "beside")[0] == "undefined"
    assert ">undefined<" in rendered(ax)


def test_forest_by_estimator_and_by_subgroup(pbc):
    rows = select(pbc.summary("all"), cause=1, time=730, scale="difference")
    ax = plots.forest(pbc, time=730, ax=axes())
    assert ticks(ax) == ["TMLE", "AIPW", "IPW", "Plug-in", "Unadjusted"]
    assert_array_equal(points(ax, "estimate")[:, 0], select(rows, subgroup="")["estimate"])
    ax, rows = plots.forest(pbc, "subgroup", time=730, ax=axes()), select(rows, estimator="tmle")
    assert ticks(ax) == ["All subjects", "f", "m"]
    assert_array_equal(np.array(parts(ax, "interval")[0].get_segments())[:, :, 0], rows[["lower", "upper"]])
    assert_array_equal(points(ax, "flagged")[:, 0], rows["estimate"][rows["flag"] != ""])


def test_diagnostic_plots_show_their_tables(pbc):
    tables = pbc.diagnostics
    subjects = select(tables["propensity"], propensity_of="1", arm="0")["subjects"]
    assert_allclose(parts(plots.overlap(pbc, ax=axes()), "share")[0].get_data().values, 100 * subjects / 154)
    ax = plots.balance(pbc, ax=axes())
    expected = tables["balance"].set_index("covariate").loc[ticks(ax), "after"].abs()
    assert_array_equal(points(ax, "after")[:, 0], expected)
    ax = plots.learners(pbc, ax=axes())
    assert_allclose([bar.get_width() for bar in ax.patches], tables["learners"]["weight"].dropna())
    assert texts(ax, "beside")[0].startswith(f"{tables['learners']['loss'][0]:.3f}")
    chosen = select(tables["hal_path"], outcome="event 1", chosen=True)
    assert_array_equal(parts(plots.hal_path(pbc, ax=axes()), "chosen")[0].get_xdata(), chosen["penalty"])
    groups = select(tables["calibration"], outcome="event 1")[["expected", "observed"]]
    assert_array_equal(parts(plots.calibration(pbc, ax=axes()), "groups")[0].get_xydata(), groups)
    assert_array_equal(parts(plots.trace(pbc, ax=axes()), "criterion")[0].get_ydata(), tables["trace"]["criterion"])


def test_balance_of_many_covariates_shows_the_worst_and_says_so():
    frame = trial(covariates=30)
    frame["x29"] += 2 * frame["treatment"]
    ax = plots.balance(quick(frame, tt.Risk(1)), ax=axes())
    assert ax.get_title("left").endswith("the worst 20 of 30")
    assert ticks(ax)[0] == "x29"


def test_a_failed_learner_is_visible():
    with pytest.warns(tt.TorchTMLEWarning, match="Broken failed"):
        tmle = tt.TMLE([MarginalHazard(), Broken()], MarginalHazard(), MeanPropensity(), folds=2, cells=8)
        result = tmle.fit(tt.SurvivalData(trial()), tt.Risk(1))
    ax = plots.learners(result, ax=axes())
    assert dict(zip(ticks(ax), texts(ax, "beside"), strict=True))["Broken"] == "failed: RuntimeError: no luck"
    assert len(points(ax, "failed")) == 1


@pytest.mark.parametrize(
    ("plot", "expected"),
    [
        (plots.curves, [">$5 &amp; $10<", ">&lt;script&gt;<", ">_x<"]),
        (plots.effect, [">_x vs $5 &amp; $10<"]),
        (plots.forest, [">&lt;script&gt; vs $5 &amp; $10<"]),
        (plots.overlap, [">_x (n = 100)<"]),
        (plots.balance, [">$a^^$<"]),
    ],
)
def test_labels_stay_text(hostile, plot, expected):
    picture = rendered(plot(hostile, ax=axes()))
    assert [label for label in expected if label not in picture] == []


def test_twenty_arms_all_look_different():
    ax = plots.curves(quick(trial(range(20), 400), tt.Risk([0.5, 1])), ax=axes())
    assert len({(line.get_color(), line.get_marker()) for line in parts(ax, "estimate")}) == 20


def test_a_plot_that_does_not_apply_says_why(pbc):
    lone = quick(trial(covariates=0), tt.Risk(1), interventions=[1])
    for call, why in [
        (lambda: plots.effect(lone), "one intervention"),
        (lambda: plots.forest(lone, "subgroup", scale="mean"), "no subgroups"),
        (lambda: plots.balance(lone), "needs covariates"),
        (lambda: plots.adherence(lone), "visits or with deviations"),
        (lambda: plots.curves(pbc, whole=True), "loaded result has no nuisances"),
        (lambda: plots.hal_path(lone), "No PoissonHAL"),
        (lambda: plots.curves(pbc, estimand="rsik"), "Did you mean 'risk'"),
        (lambda: plots.curves(pbc, estimand="rmst", cause=1), "no single cause"),
        (lambda: plots.curves(pbc, subgruop="sex=m"), "Did you mean 'subgroup'"),
        (lambda: plots.forest(pbc, time=5), "one of the target times 200, "),
        (lambda: plots.trace(pbc.summary()), "must be a Result"),
        (lambda: plots.runs(pbc.summary()), r"lacks the columns \['run'\]"),
    ]:
        with pytest.raises(tt.ConfigError, match=why):
            call()
    assert pyplot.get_fignums() == []


def test_a_new_figure_leaves_the_global_style_alone(pbc):
    pyplot.close(pyplot.figure())  # The first figure settles the backend.
    before = matplotlib.rcParams.copy()
    ax = plots.curves(pbc)
    assert ax is pyplot.gca()
    pyplot.close(ax.figure)
    assert matplotlib.rcParams == before


@pytest.mark.parametrize(("metric", "reference"), [("coverage", 0.95), ("bias", 0), ("relative_mse", 1)])
def test_study_groups_rows_and_names_the_target_only_among_several(metric, reference):
    target = {"estimand": "risk", "cause": 1, "time": 2.0, "intervention": "1", "reference": "0", "scale": "ratio"}
    design = {"scenario": "paper", "n": [500, 1000, 500, 1000], "estimator": ["tmle", "tmle", "cox", "cox"]}
    table = pd.DataFrame({**target, **design, metric: [0.9, 0.8, 0.7, np.nan], f"{metric}_mcse": 0.01})
    ax = plots.study(table, metric, axes())
    assert texts(ax, "heading") == ["paper, n = 500", "paper, n = 1,000"]
    assert ticks(ax) == ["tmle", "cox", "tmle", "cox"]
    assert_array_equal(points(ax, "estimate")[:, 0], [0.9, 0.7, 0.8, np.nan])
    assert_allclose(parts(ax, "interval")[0].get_segments()[0][:, 0], [0.8804, 0.9196], atol=1e-5)
    assert parts(ax, "reference")[0].get_xdata()[0] == reference
    several = plots.study(pd.concat([table, table.assign(time=3.0)]), metric, axes())
    assert texts(several, "heading")[-1] == "paper, n = 1,000: risk of cause 1 at 3, ratio 1 vs 0"


def test_runs_read_back_from_csv(pbc):
    rows = select(pbc.summary(), time=730, scale="difference", subgroup="")
    table = pd.concat([rows.assign(run="_a"), rows.assign(run="b", estimate=0.0)])
    ax = plots.runs(pd.read_csv(io.StringIO(table.to_csv())), axes())
    assert ticks(ax) == ["_a", "b"] * 3
    assert texts(ax, "heading")[::2] == ["risk of cause 1 at 730, difference 1 vs 0", "rmst at 730, difference 1 vs 0"]
    assert_allclose(points(ax, "estimate")[::2, 0], rows["estimate"])
