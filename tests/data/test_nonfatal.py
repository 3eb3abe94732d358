"""Non-fatal events in each layout, and the composite count of recurrences and death."""

import numpy as np
import pandas as pd
import pytest
from shorthand import marginal, means, rows

import torchtmle as tt
from torchtmle.ingest.survival_data import cohort_of
from torchtmle.simulation import get_scenario
from torchtmle.simulation.with_relapses import IllnessDeath

WIDE = IllnessDeath().draw(80, np.random.default_rng(0)).assign(id=range(80))
WIDE[["time", "relapse_time"]] = np.ceil(WIDE[["time", "relapse_time"]] * 12) * 30
RELAPSES = WIDE[WIDE["relapse"] == 1]
COMMON = {"id": "id", "covariates": ["L1"]}


def from_pairs(frame=WIDE, **options):
    return tt.SurvivalData(
        frame, ["relapse_time", "time"], ["relapse", "death"], **{"nonfatal": "relapse"} | COMMON | options
    )


def from_dates():
    day = pd.Timestamp("2020-01-01")
    dated = WIDE.assign(entered=day, **{x: day + pd.to_timedelta(WIDE[x], "D") for x in ("time", "relapse_time")})
    return from_pairs(dated, start="entered", end=["relapse_time", "time"])


def events():
    """A row for each relapse, status 1, and one for each exit, with status 2 for death."""
    parts = [RELAPSES.assign(time=RELAPSES["relapse_time"], event=1), WIDE.assign(event=2 * WIDE["death"])]
    return pd.concat(parts).sort_values(["id", "time"], kind="stable")[["id", "time", "event", "treatment", "L1"]]


def intervals():
    table = events().rename(columns={"time": "stop"})
    return table.assign(start=table.groupby("id")["stop"].shift(fill_value=0).to_numpy())


def adtte():
    shared = WIDE[["id", "treatment", "L1"]]
    return pd.concat(
        shared.assign(PARAMCD=code, PARAM=name, AVAL=WIDE[time], CNSR=1 - WIDE[event])
        for code, name, time, event in [
            ("TTP", "Progression", "relapse_time", "relapse"),
            ("OS", "Overall Survival", "time", "death"),
        ]
    )


def from_adtte(table, **options):
    return tt.SurvivalData(table, "AVAL", "CNSR", **{"censored": 1, "nonfatal": "TTP"} | COMMON | options)


LAYOUTS = {
    "blank times": lambda: from_pairs(WIDE.assign(relapse_time=RELAPSES["relapse_time"]), id=None),
    "dates": from_dates,
    "second table": lambda: tt.SurvivalData(
        WIDE,
        event="death",
        recurrences=RELAPSES[["id", "relapse_time"]],
        recurrence_time="relapse_time",
        nonfatal="recurrence",
        **COMMON,
    ),
    "events": lambda: tt.SurvivalData(events(), nonfatal=[1], **COMMON),
    "intervals": lambda: tt.SurvivalData.from_intervals(intervals(), nonfatal=[1], covariates=["L1"]),
    "named codes": lambda: tt.SurvivalData.from_intervals(
        intervals(), causes={"relapse": 1, "death": 2}, nonfatal="relapse", covariates=["L1"]
    ),
    "event columns": lambda: tt.SurvivalData.from_intervals(
        intervals().assign(relapse=lambda x: (x["event"] == 1) * 1, death=lambda x: x["event"] // 2),
        event=["relapse", "death"],
        nonfatal="relapse",
        covariates=["L1"],
    ),
    "ADTTE": lambda: from_adtte(adtte()),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_subjects(layout):
    found, expected = cohort_of(LAYOUTS[layout]()), cohort_of(from_pairs())
    assert found.nonfatal == found.causes[1:] and len(found.causes) == 2 and not found.doubts
    for name in ("time", "status", "arm", "matrix"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    pd.testing.assert_frame_equal(found.recurrences, expected.recurrences)


def test_a_relapse_on_the_day_of_death_counts_and_one_after_it_is_refused_by_name():
    dead = WIDE.index[(WIDE["death"] == 1) & (WIDE["relapse"] == 0)][0]
    frame = WIDE.assign(relapse=WIDE["relapse"].mask(WIDE.index == dead, 1))
    assert from_pairs(frame).counts()["event relapse"].sum() == len(RELAPSES) + 1
    frame.loc[dead, "relapse_time"] += 1
    with pytest.raises(
        tt.DataError, match=f"'relapse' after the event that ended follow-up in 1 of 80 rows: row {dead + 1} "
    ):
        from_pairs(frame)


def test_follow_up_for_relapse_that_ends_early_is_noted_and_if_common_doubted():
    def ending_at(share):
        return from_pairs(WIDE.assign(relapse_time=WIDE["relapse_time"] * np.where(WIDE["relapse"], 1, share)))

    assert any("taken to have stayed free of it" in note for note in ending_at(0.99).notes)
    with pytest.warns(tt.TorchTMLEWarning, match="taken to have stayed free of it"):
        assert len(ending_at(0.5).doubts) == 1


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda: from_pairs(nonfatal="relaspe"), "'relaspe'.*'relapse'"),
        (lambda: from_pairs(nonfatal=["relapse", "death"]), "every event column"),
        (lambda: from_pairs(WIDE.assign(relapse=0)), "Nobody has the non-fatal event 'relapse'"),
        (lambda: from_pairs(WIDE.assign(relapse=WIDE["relapse"].mask(WIDE.index == 3))), "'relapse' is missing in 1"),
        (lambda: tt.SurvivalData(WIDE, event="death", nonfatal="relapse"), "a pair for each kind of event"),
        (lambda: from_adtte(adtte(), nonfatal="PFS"), "'PFS'"),
        (lambda: from_adtte(adtte(), censored=0), "CNSR = 0 is an event"),
        (
            lambda: from_adtte(pd.concat([adtte(), adtte()[:80].assign(PARAMCD="TTD")])),
            "exactly one that ends follow-up",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(read, message):
    with pytest.raises(tt.TorchTMLEError, match=message):
        read()


def test_the_parameters_of_an_adtte_table_name_the_estimates():
    text = repr(marginal(cells=8).fit(from_adtte(adtte()), [tt.Survival(360), tt.Risk(360, causes="TTP")]))
    assert "Overall Survival\n" in text and "Risk of Progression\n" in text


def test_only_the_first_event_of_a_non_fatal_cause_counts():
    table = get_scenario("recurrent").sample(100)
    data = tt.SurvivalData.from_intervals(table, nonfatal=1)
    assert data.counts()["event 1"].sum() == rows(table, event=1)["id"].nunique()
    assert any("follow an earlier one of their kind" in note for note in data.notes)
    assert set(marginal(cells=8).fit(data).summary()["estimand"]) == {"risk"}


def test_a_composite_counts_the_deaths_too_and_they_still_end_follow_up():
    table = get_scenario("recurrent").sample(200)
    apart, pooled = (tt.SurvivalData.from_intervals(table, recurrent=[1], causes=x) for x in (None, {"either": [1, 2]}))
    assert pooled.causes == [2, "either"] and not pooled.doubts
    parts = means(marginal(cells=8).fit(apart, [tt.MeanCount(2), tt.Risk(2)]), "unadjusted").query(
        "estimand != 'survival'"
    )
    total = rows(means(marginal(cells=8).fit(pooled, tt.MeanCount(2)), "unadjusted"), cause="either")
    np.testing.assert_allclose(total["estimate"], parts.groupby("intervention")["estimate"].sum())


def test_a_terminal_cause_among_the_recurrent_ones_is_doubted():
    with pytest.warns(tt.TorchTMLEWarning) as caught:
        tt.SurvivalData.from_intervals(get_scenario("recurrent").sample(200), causes={"both": [1, 2]}, recurrent="both")
    assert "Nobody is followed after any of the" in str(caught[0].message)
