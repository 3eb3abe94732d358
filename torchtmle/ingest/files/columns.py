"""Giving each column its type, its missing values and one spelling for each label, alike for every format."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import pandas as pd
from pandas.api import types

from torchtmle.data.columns import as_typed
from torchtmle.data.notes import Notes
from torchtmle.errors import DataError
from torchtmle.ingest.files.numerals import EXACT_LIMIT, MARK_NAMES, Numerals, choose_mark, find_numerals, narrow
from torchtmle.ingest.files.reading import TEXT_DTYPE, RawTable, listing, tidy, tidy_column

NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
DATE_KINDS = ("date", "datetime")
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


def convert_cells(table: RawTable, decimal: str | None, keep_case: bool, notes: Notes) -> pd.DataFrame:
    """The typed columns of a table from a text file or sheet."""
    texts = {name: _mask_missing(table.cells[name], notes) for name in table.cells}
    stored = {} if table.stored is None else {name: table.stored[name].dropna() for name in texts}
    # A number that the workbook stores is never ambiguous, and says nothing of how the typed-in ones are written.
    written = {name: text.drop(stored[name].index) if stored else text for name, text in texts.items()}
    numerals = {name: find_numerals(text.dropna()) for name, text in written.items()}
    mark = decimal or choose_mark([n for n in numerals.values() if n is not None], table.delimiter == ",", table.unit)
    columns = {}
    for name, text in texts.items():
        kind = types.infer_dtype(stored[name]) if stored else "empty"
        found = numerals[name]
        if kind in DATE_KINDS and written[name].isna().all():
            columns[name] = _as_datetimes(stored[name]).reindex(text.index)
        elif kind == "timedelta" and written[name].isna().all():
            columns[name] = pd.to_timedelta(stored[name]).reindex(text.index)
        elif kind in NUMBER_KINDS and found is not None and _is_numeric(found, text, stored.get(name), mark, notes):
            numbers = found.values(mark, notes).reindex(text.index)
            if stored:
                numbers = numbers.fillna(stored[name].astype("float64"))
                _note_text_numbers(found.text, notes)
            columns[name] = narrow(numbers)
        else:
            if kind in DATE_KINDS:
                notes.add(f"Column {name!r} mixes date cells with text, and is read as text.")
            columns[name] = convert_labels(text, keep_case, notes)
    return pd.DataFrame(columns).reset_index(drop=True)


def convert_typed(frame: pd.DataFrame, keep_case: bool, notes: Notes) -> pd.DataFrame:
    """The columns of a format that stores types, brought to the types that a text file would give."""
    if frame.empty:
        raise DataError("the table has no rows or no columns.")
    names = pd.Index([tidy(str(name)) for name in frame.columns])
    if names.has_duplicates:
        raise DataError(f"several columns are called {listing(names[names.duplicated()].unique())}. Rename them.")
    frame = frame.set_axis(names, axis=1).reset_index(drop=True)
    return pd.DataFrame({name: _convert_stored(frame[name], keep_case, notes) for name in names})


def _convert_stored(column: pd.Series, keep_case: bool, notes: Notes) -> pd.Series:
    kind = types.infer_dtype(column.dropna())
    if kind == "categorical":
        return _convert_categories(column, keep_case, notes)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else "bool")
    if kind == "integer" and not column.hasnans and column.max() < 2**63:
        return column.astype("int64")
    if kind == "integer" and column.count() and max(int(column.max()), -int(column.min())) > EXACT_LIMIT:
        notes.add(f"Column {column.name!r} is read as text: as numbers, its longest entries would lose digits.")
        return convert_labels(column.astype(TEXT_DTYPE), True, notes)
    if kind in NUMBER_KINDS:
        column = narrow(column)
        return pd.Series(as_typed(column.to_numpy()), name=column.name) if column.dtype == float else column
    if kind in DATE_KINDS:
        return _as_datetimes(column.dropna()).reindex(column.index)
    if kind != "string":
        return column
    text = _mask_missing(tidy_column(column), notes)
    found = find_numerals(text.dropna())
    if found is None or not found.plain or not _is_numeric(found, text, None, ".", notes):
        return convert_labels(text, keep_case, notes)
    numbers = narrow(found.values(".", notes).reindex(text.index)).rename(column.name)
    if holds_codes(numbers):
        notes.add(
            f"In column {column.name!r}, read digits stored as text, such as {found.text.iloc[0]!r}, as categories.",
            "routine",
        )
        return numbers.astype("category").cat.as_ordered()
    _note_text_numbers(found.text, notes)
    return numbers


def _convert_categories(column: pd.Series, keep_case: bool, notes: Notes) -> pd.Series:
    """Tidy the labels and keep their order. A label such as "NA" was declared as one, so it stays."""
    if types.infer_dtype(column.cat.categories) != "string":
        return column
    text = tidy_column(column.astype(object))
    labels = convert_labels(text.mask(text == ""), keep_case, notes)
    if types.is_bool_dtype(labels):
        return labels
    merged = set(text.unique()) - set(labels.unique()) | {""}
    levels = [level for level in dict.fromkeys(map(tidy, column.cat.categories)) if level not in merged]
    return labels.astype(pd.CategoricalDtype(levels, ordered=column.cat.ordered))


def _as_datetimes(dates: pd.Series) -> pd.Series:
    # Microseconds, because nanoseconds cannot hold placeholder dates such as 9999-12-31.
    return pd.Series(np.array(dates.tolist(), dtype="datetime64[us]"), index=dates.index)


def _note_text_numbers(text: pd.Series, notes: Notes) -> None:
    if len(text):
        notes.add(
            f"In column {text.name!r}, read numbers that were stored as text, such as {text.iloc[0]!r}.", "routine"
        )


def _mask_missing(text: pd.Series, notes: Notes) -> pd.Series:
    missing = text.isin(MISSING)
    if not missing.any():
        return text
    _note_missing(text[missing & (text != "")], notes)
    return text.mask(missing)


def _note_missing(codes: pd.Series, notes: Notes) -> None:
    if len(codes):
        cells = f"{len(codes)} cell{'s' if len(codes) > 1 else ''}"
        notes.add(f"In column {codes.name!r}, read {listing(codes.unique())} as missing ({cells}).")


def _is_numeric(found: Numerals, text: pd.Series, stored: pd.Series | None, mark: str, notes: Notes) -> bool:
    """Whether the column is to be read as numbers; notes the placeholders that this drops, or why it is not."""
    if mark not in found.marks:
        notes.add(f"Column {text.name!r} stays text: its numbers are not written with the {MARK_NAMES[mark]}.")
        return False
    if found.text.str.fullmatch(r"[0-9]{16,}").any():
        notes.add(f"Column {text.name!r} stays text: as numbers, its longest entries would lose digits.")
        return False
    count = len(found.text) + (0 if stored is None else len(stored))
    if count == text.count():
        return True
    if count:
        rest = text.dropna().drop(found.text.index)
        _note_missing(rest if stored is None else rest.drop(stored.index), notes)
    return count > 0


def holds_codes(numbers: pd.Series) -> bool:
    """Whether digits that were stored as text name a few groups, such as sites, and so have no size or order."""
    present = numbers.dropna()
    few = 2 < present.nunique() <= min(100, len(present) / 2)
    return bool(_CODE_NAME.fullmatch(str(numbers.name)) and few and (present % 1 == 0).all())


def convert_labels(text: pd.Series, keep_case: bool, notes: Notes) -> pd.Series:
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
            notes.add(
                f"In column {text.name!r}, changed {listing(changes)} to the commonest spelling, "
                f"{listing(dict.fromkeys(changes.values()))}. If letter case matters, give keep_case."
            )
    # By way of objects, so that the result has the text dtype that the installed pandas gives by default.
    return pd.Series(text.to_numpy(object, na_value=float("nan")), index=text.index, name=text.name)
