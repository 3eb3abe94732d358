"""Numbers written as text, and the decimal mark that they share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtmle.data.notes import Notes
from torchtmle.errors import DataError

EXACT_LIMIT = 2**53
MARK_NAMES = {".": "decimal point", ",": "decimal comma"}
PLAIN = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf(?:inity)?)"
# Signs that are labels among words but mean "no value" among numbers; .A to .Z are SAS's and Stata's missing codes.
PLACEHOLDER = r"-+|\?|na|\.[A-Za-z_]"
# Full-width forms and dashes only: Unicode's own folding would turn 10 squared into 102.
TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("\u2212\u2013\u2014\u2019", "---'")


def _pattern(mark: str) -> str:
    other = "," if mark == "." else "."
    grouped = "|".join(f"[1-9][0-9]{{0,2}}(?:[{separator}][0-9]{{3}})+" for separator in (other, " ", "'"))
    digits = f"(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return rf"(?:[-+]?{digits}(?:[eE][-+]?[0-9]+)?|[-+]?[Ii]nf(?:inity)?|\({digits}\)|{digits}-)"


@dataclass(frozen=True)
class Numerals:
    """The entries of a column that are numbers under each of `marks`, the decimal marks that fit them all."""

    text: pd.Series
    marks: tuple[str, ...]
    plain: bool

    def marked(self) -> pd.Series:
        """The entries whose value depends on the decimal mark."""
        return self.text[self.text.str.contains(r"[.,]")]

    def cite(self, unit: str) -> str:
        """An entry that shows the column's decimal mark, and where it is."""
        marked = self.marked()
        return f"{marked.iloc[0]!r} in column {self.text.name!r} ({unit} {marked.index[0]})"

    def values(self, mark: str, notes: Notes) -> pd.Series:
        """The numbers, with `mark` as the decimal mark."""
        text = self.text
        if not (self.plain and mark == "."):
            text = text.str.replace("[, ']" if mark == "." else "[. ']", "", regex=True).str.replace(",", ".")
            text = text.str.replace(r"^\((.*)\)$", r"-\1", regex=True).str.replace(r"^(.*)-$", r"-\1", regex=True)
            if (changed := text != self.text).any():
                before, after = self.text[changed].iloc[0], text[changed].iloc[0]
                notes.add(f"In column {text.name!r}, read numbers such as {before!r} as {after}.", "routine")
        if (padded := text.str.match(r"0[0-9]")).any():
            notes.add(
                f"In column {text.name!r}, read numbers such as {text[padded].iloc[0]!r} without the zeros.", "routine"
            )
        return text.astype("float64[pyarrow]").astype("float64")


def find_numerals(text: pd.Series) -> Numerals | None:
    """The numbers among `text`, which has no missing entries, or None if it holds anything else but placeholders."""
    if len(text) > 1000 and find_numerals(text.head(1000)) is None:
        return None
    plain = _all_match(text, PLAIN)
    if not plain:
        if text.str.contains(r"[^ -~]").any():
            text = text.str.translate(TO_ASCII)
        text = text[~text.str.fullmatch(f"(?:{PLACEHOLDER})")]
    marks = tuple(mark for mark in MARK_NAMES if (plain and mark == ".") or _all_match(text, _pattern(mark)))
    # Grades such as 1+, 2- or (1), (2) have no unsigned number beside them, unlike an accountant's negatives.
    if not marks or (not plain and len(text) and _all_match(text, r"\([0-9]+\)|[0-9]+-")):
        return None
    return Numerals(text, marks, plain)


def choose_mark(columns: list[Numerals], comma_delimited: bool, unit: str) -> str:
    """The file's decimal mark: the columns that only one mark fits decide for those that both fit."""
    proof = {column.marks[0]: column for column in reversed(columns) if len(column.marks) == 1}
    if comma_delimited and list(proof) == [","] and any(column.plain and len(column.marked()) for column in columns):
        # Here "1,2" may be a list of codes, too little reason to turn 58.765 into 58765.
        proof["."] = next(column for column in columns if column.plain and len(column.marked()))
        comma_delimited = False
    if len(proof) == 1:
        return next(iter(proof))
    if proof and not comma_delimited:
        raise DataError(
            f"{proof['.'].cite(unit)} has a decimal point but {proof[','].cite(unit)} has a decimal comma. Give "
            "decimal='.' or decimal=','; columns written the other way then stay text."
        )
    for column in [] if proof else columns:
        if len(column.marked()) and not (comma_delimited and column.plain):
            raise DataError(
                f"{column.cite(unit)} may have a decimal mark or a thousands separator, and no other value settles "
                "it. Give decimal='.' or decimal=','."
            )
    return "."


def _all_match(text: pd.Series, pattern: str) -> bool:
    return all(part.str.fullmatch(f"(?:{pattern})").all() for part in (text.head(100), text))


def narrow(numbers: pd.Series) -> pd.Series:
    """int64 if every entry is a whole number that a double holds exactly, else float64."""
    values = numbers.to_numpy("float64", na_value=np.nan)
    whole = bool(np.all((np.abs(values) < EXACT_LIMIT) & (values == np.round(values))))
    return pd.Series(values.astype("int64") if whole else values, index=numbers.index, name=numbers.name)
