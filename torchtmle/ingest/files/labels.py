"""Columns of words: missing-value codes, truth values and spellings of one label."""

from __future__ import annotations

import re
import unicodedata

import pandas as pd

from torchtmle.ingest.files.grid import listing

SPREADSHEET_ERRORS = {"#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#NV"}
# "None" and "Na" are left out on purpose: they name a treatment arm and sodium.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "n.a.", "NaN", "nan", "NaT", "<NA>", "NULL", "null"} | SPREADSHEET_ERRORS
)
# Pairs of one letter, as in Aa, A/a or AaBb, where the case is the allele.
_GENOTYPE = re.compile(r"(([a-z])[/|]?\2[ ,;/]?)+", re.I)
_CODE_NAME = re.compile(
    r"(.*[\W_])?(site|cent(er|re)|hosp(ital)?|clinic|region|country|state|county|zip|inv|inst(itution)?)"
    r"[\W_]?(id|no|nr|num(ber)?|code|cd|gr\d)?|.*([\W_](id|cd)|code)",
    re.I,
)


def holds_codes(numbers: pd.Series) -> bool:
    """Whether digits that were stored as text name a few groups, such as sites, and so have no size or order."""
    present = numbers.dropna()
    few = 2 < present.nunique() <= min(100, len(present) / 2)
    return bool(_CODE_NAME.fullmatch(str(numbers.name)) and few and (present % 1 == 0).all())


def convert_labels(text: pd.Series, keep_case: bool, notes: list[str]) -> pd.Series:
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
            key = unicodedata.normalize("NFKC", spelling).rstrip(".")
            key = key if keep_case or _GENOTYPE.fullmatch(key) else key.casefold()
            if commonest.setdefault(key, spelling) != spelling:
                changes[spelling] = commonest[key]
        if changes:
            text = text.mask(text.isin(changes), text.map(changes))
            notes.append(
                f"In column {text.name!r}, changed {listing(changes)} to the commonest spelling, "
                f"{listing(dict.fromkeys(changes.values()))}. If letter case matters, give keep_case."
            )
    # By way of objects, so that the result has the text dtype that the installed pandas gives by default.
    return pd.Series(text.to_numpy(object, na_value=float("nan")), index=text.index, name=text.name)
