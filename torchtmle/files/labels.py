"""Columns of words: missing-value codes, truth values and spellings of one label."""

from __future__ import annotations

import unicodedata

import pandas as pd

from torchtmle.files.grid import listing

SPREADSHEET_ERRORS = {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#NV"}
# "None" and "Na" are left out on purpose: they name a treatment arm and sodium.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "n.a.", "NaN", "nan", "NaT", "<NA>", "NULL", "null"} | SPREADSHEET_ERRORS
)


def convert_labels(text: pd.Series, notes: list[str]) -> pd.Series:
    """Truth values if `text` holds nothing else, otherwise labels with one spelling each."""
    counts = text.value_counts(sort=False)
    spellings = counts.index.to_series()
    if len(counts) < 10 and spellings.str.lower().isin(["true", "false"]).all():
        return (text.str.lower() == "true").astype("boolean" if text.hasnans else "bool")
    # Dates and identifiers can be all distinct, so the loop is kept for columns that can hold a clash.
    if spellings.str.contains(r"[^ -~]").any() or not spellings.str.lower().str.rstrip(".").is_unique:
        commonest: dict[str, str] = {}
        changes = {}
        for spelling in counts.sort_values(ascending=False, kind="stable").index:
            key = unicodedata.normalize("NFKC", spelling).casefold().rstrip(".")
            if commonest.setdefault(key, spelling) != spelling:
                changes[spelling] = commonest[key]
        if changes:
            text = text.mask(text.isin(changes), text.map(changes))
            notes.append(
                f"In column {text.name!r}, changed {listing(changes)} to the commonest spelling, "
                f"{listing(dict.fromkeys(changes.values()))}."
            )
    # By way of objects, so that the result has the text dtype that the installed pandas gives by default.
    return pd.Series(text.to_numpy(object, na_value=float("nan")), index=text.index, name=text.name)
