"""A note's kind decides what becomes of it, from the file to the report, and through archives old and new."""

import json

import numpy as np
import pytest
from shorthand import DATA, assert_targeted_alike, marginal, real

import torchtmle as tt
from torchtmle.cli.data import build_data
from torchtmle.reporting.methods import sentences
from torchtmle.results.result import notes_of

STORED = DATA / "version_3"
QUESTIONS = {
    "repeats": ({"bound": 0.3}, [tt.Risk(1826)]),
    "strategies": ({}, [tt.Risk(1), [tt.Always(0), tt.NaturalCourse()]]),
    "recurrences": ({}, [tt.MeanCount(1)]),
}
REWORDED = {
    "The chance of": "Weight truncation raised the probability of",
    " was raised to the bound": " to",
    "Overlap is poor": "Positivity is in doubt",
    "the chance of": "the probability of",
}


def as_reported(result):
    """The notes that the report shows, those that it folds away, and what the methods take from notes."""
    routine = notes_of(result).texts("routine", "per protocol")
    methods = [one for one in sentences(result, 0.95) if one in result.notes or one.startswith("These were fitted")]
    return {"matter": [note for note in result.notes if note not in routine], "routine": routine, "methods": methods}


def as_then(name, reworded):
    """The notes as the earlier release reported them, with the `reworded` phrases replaced; and its numbers."""
    text = (STORED / f"{name}.json").read_text().replace("were fitted to", "were fitted to a case-control sample,")
    for old, new in reworded.items():
        text = text.replace(old, new)
    then = json.loads(text)
    return then, [then.pop("estimate"), then.pop("se")]


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_result_whose_notes_had_no_kinds_is_reported_as_it_was(name, tmp_path):
    result, (notes, numbers) = tt.load(STORED / f"{name}_result.zip"), as_then(name, {})
    result.save(tmp_path / "again.zip")
    for one in (result, tt.load(tmp_path / "again.zip")):
        np.testing.assert_allclose(one.summary()[["estimate", "se"]].T, numbers, rtol=1e-9)
        assert as_reported(one) == notes


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_nuisances_whose_notes_had_no_kinds_give_the_same_estimates_and_notes(name):
    (settings, question), (notes, numbers) = QUESTIONS[name], as_then(name, REWORDED)
    result = tt.TMLE(**settings).target(tt.load(STORED / f"{name}_nuisances.zip"), *question)
    then = tt.load(STORED / f"{name}_result.zip")
    np.testing.assert_allclose(result.summary("plugin")["estimate"], then.summary("plugin")["estimate"], rtol=1e-6)
    if name != "repeats":
        # Later windows are fluctuated in another way now. The death rate beside the recurrences was learnt from
        # so few rows that it is no guide.
        assert_targeted_alike(result.summary()[:4], then.summary()[:4])
    else:
        np.testing.assert_allclose(result.summary()[["estimate", "se"]].T, numbers, rtol=1e-6)
        # That release dropped a later split's note if it differed from an earlier one only in its decimals.
        notes["matter"].append("Repeat 1: " + notes["matter"][1].replace("5.7%", "8.1%"))
    found = as_reported(result)
    if name == "recurrences":
        # That release had no such flag.
        assert found["matter"].pop().startswith("Influential subjects")
    assert found == notes


def test_the_intention_to_treat_of_stored_data_drops_the_note_on_artificial_censoring():
    data = tt.load(STORED / "repeats_nuisances.zip").data
    result = marginal(cells=4).fit(data, tt.Risk(1826))
    (censoring,) = notes_of(result).texts("per protocol")
    assert [note for note in data.notes if note not in result.intention_to_treat().notes] == [censoring]


def test_public_notes_are_plain_text_and_keep_their_kinds_beside_those_that_the_user_adds(tmp_path):
    lines = real("pbc")[["time", "event", "treatment"]].to_csv(index=False).splitlines()
    (tmp_path / "pbc.csv").write_text("\n".join([*lines[:5], "", *lines[5:]]))
    frame = tt.read_table(tmp_path / "pbc.csv")
    (skipped,) = frame.attrs["notes"]
    frame.attrs = json.loads(json.dumps(frame.attrs))
    frame.attrs["notes"].append("Read by a colleague.")
    data = tt.SurvivalData(frame)
    data.notes.append("Checked the dates.")
    nuisances = marginal(cells=4).fit(data, tt.Risk(1826)).nuisances
    nuisances.notes.append("Kept the seed.")
    nuisances.save(tmp_path / "nuisances.zip")
    result = tt.TMLE().target(tt.load(tmp_path / "nuisances.zip"), tt.Risk(1826))
    result.notes.append("Skipped the appendix.")
    result.save(tmp_path / "result.zip")
    assert {type(note) for one in (data, nuisances, result) for note in one.notes} == {str}
    own = ["Read by a colleague.", "Checked the dates.", "Kept the seed.", "Skipped the appendix."]
    assert as_reported(tt.load(tmp_path / "result.zip")) == {"matter": own, "routine": [skipped], "methods": []}


def test_a_filter_of_the_command_line_is_quoted_in_the_methods():
    data = build_data({"dataset": "pbc", "covariates": ["age"], "where": {"sex": "f"}}).data
    (kept,) = as_reported(marginal(cells=4).fit(data, tt.Risk(1826)))["methods"]
    assert kept == f"Kept the {len(data)} of {len(real('pbc'))} rows with sex = f."
