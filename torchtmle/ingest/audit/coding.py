"""Codes in the status, the time or a covariate that probably do not mean what they are taken for."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchtmle.data.labels import Label, folded
from torchtmle.data.notes import Doubt
from torchtmle.ingest.audit.records import Sign, Values

_TRUE_IS_CENSORED = re.compile(
    r"(.*[\W_])?((is|was|right)?censored|iscensor|cnsr|(is)?alive|survived|event[\W_]?free)([\W_].*)?|censoring", re.I
)
_CENSORING_WORD = re.compile(
    r"alive|living|(right[\W_]?)?censor(ed|ing)?|lost([\W_]+to[\W_]+(follow[\W_]?up|fu))?|ltfu|withdr[ae]wn?|"
    r"emigrated|no[\W_]event|event[\W_]?free|end[\W_]of[\W_](study|follow[\W_]?up)"
)
_EVENT_WORD = re.compile(r"dead|death|died|deceased|event|failed|failure")
_UNKNOWN_WORD = re.compile(r"unk(nown)?|missing|not (known|recorded|available)|n/?a|\W+|-\d+|(9|8){2,}|9")


def status_doubts(
    name: str, labels: list[Label], codes: np.ndarray, is_cause: np.ndarray, meant: list[Label], time: np.ndarray
) -> list[Doubt]:
    """Doubt a status column whose codes seem misread. `codes` [subject] are places in `labels`.

    `meant` are the labels that the user listed as causes.
    """
    counts = np.bincount(codes, minlength=len(labels))
    causes = {label: int(count) for label, count, cause in zip(labels, counts, is_cause, strict=True) if cause}
    censoring = [label for label in labels if label not in causes]
    doubts = [Doubt(name, *found) for found in _inverted(name, causes, censoring, is_cause[codes], time)]
    return [*doubts, *_stray_codes(name, causes, labels, meant, len(codes))][:1]


def time_doubts(name: str, time: np.ndarray) -> list[Doubt]:
    """Doubt a longest time such as 9999, far above the rest, which is likely a code for unknown."""
    longest = time.max()
    others = time[time < longest]
    if not re.fullmatch(r"9{2,}(\.9+)?|8{3,}", f"{longest:.12g}") or len(others) < 10 or longest < 2 * others.max():
        return []
    evidence = f"Column {name!r} is {longest:.12g} in some rows, and at most {others.max():g} in the rest."
    return [Doubt(name, evidence, "If that stands for an unknown time, leave those cells empty.")]


def stray_code(values: Values) -> Sign | None:
    """Find a lone value such as -999, far from all the others, which is likely a code for unknown."""
    levels = values.levels
    if values.numbers is None or len(levels) < 3:
        return None
    for value, others in ((levels[0], levels[1:]), (levels[-1], levels[:-1])):
        distance = np.abs(value - others).min() / np.ptp(others)
        looks_coded = re.fullmatch(r"-?(9{2,}[78]?(\.9+)?|8{3,}|7{3,})", f"{value:.12g}") and distance > 3
        if looks_coded or (len(others) >= 5 and value and distance > 1e4):
            evidence = f"is {value:.12g} in some rows, and from {others[0]:g} to {others[-1]:g} in the rest"
            return Sign(evidence, remedy="If that stands for unknown, leave those cells empty.")
    return None


def absent_code_doubts(name: str, labels: list[Label], causes: list[Label], absent: list[Any]) -> list[Doubt]:
    """Doubt a status column in which the user's `absent` censoring codes never occur, if a cause may stand for one."""
    if absent and len(labels) == len(causes) > 1:
        code = ", ".join(map(repr, absent))
        evidence = f"The censoring code {code} never occurs in column {name!r}, so each of {causes} counts as an event."
        return [Doubt(name, evidence, "Name the code with censored=, or give censored=None if nobody was censored.")]
    for code, label in itertools.product(absent, causes):
        if _alike(code, label):
            evidence = f"The censoring code {code!r} never occurs in column {name!r}, and {label!r} counts as an event."
            return [Doubt(name, evidence, "Correct the code in censored=.")]
    return []


def _inverted(
    name: str, causes: dict[Label, int], censoring: list[Label], event: np.ndarray, time: np.ndarray
) -> Iterator[tuple[str, str]]:
    remedy = "If it marks the censored, name it in censored=."
    if name.upper() == "CNSR" and censoring and len(causes) > 1:
        yield (
            f"CNSR has the causes {list(causes)}, and all codes above 0 usually mean censored.",
            "List them in censored=.",
        )
    if len(causes) > 1 or not censoring:
        return
    lead = f"In column {name!r}, {next(iter(causes))!r} counts as an event and {censoring[0]!r} as censored"
    if _EVENT_WORD.fullmatch(folded(censoring[0])) and len(censoring) == 1:
        yield f"{lead}.", remedy
    if folded(censoring[0]) in ("0", "false", "no", "n") and _TRUE_IS_CENSORED.fullmatch(name):
        yield f"{lead}, but the column's name suggests the reverse.", remedy
    last, before = time == time.max(), time < time.max()
    # Rounded times pile up at the end too, but there the pile is no larger than the one before it.
    is_pile = before.any() and last.sum() >= max(10, len(time) / 20, 3 * np.sum(time == time[before].max()))
    if is_pile and event[last].all() and event[before].mean() < 0.7:
        yield f"{lead}, but all {last.sum():,} subjects who reach the end of follow-up have the event there.", remedy
    early, late = time <= np.quantile(time, 0.1), time >= np.quantile(time, 0.9)
    if "cens" in name.lower() and len(time) >= 100 and event[late].mean() > 0.9 and event[early].mean() < 0.5:
        yield f"{lead}, but nearly all of the longest times are events and most of the shortest are not.", remedy


def _stray_codes(
    name: str, causes: dict[Label, int], labels: list[Label], meant: list[Label], rows: int
) -> Iterator[Doubt]:
    for place, (label, count) in enumerate(causes.items()):
        if label not in meant and _CENSORING_WORD.fullmatch(folded(label)):
            yield Doubt(
                name,
                f"In column {name!r}, {label!r} counts as an event.",
                "If it marks the censored, list it in censored=.",
            )
        if label in meant or len(causes) == 1:
            continue
        is_rare = count <= max(2, rows / 50)
        others = [other for other in labels if other != label]
        out_of_line = not isinstance(label, str) and label - 1 not in others and label + 1 not in others
        # The first numeric code is the event of interest, which may well be rare.
        is_lone = count == 1 and rows >= 50 and (place > 0 or isinstance(label, str))
        is_unknown = _UNKNOWN_WORD.fullmatch(folded(label)) and (isinstance(label, str) or out_of_line or label < 0)
        is_twin = any(folded(label) == folded(other) or (is_rare and _alike(label, other)) for other in others)
        if is_lone or is_unknown or is_twin or (is_rare and out_of_line):
            yield Doubt(
                name,
                f"The value {label!r}, in {count:,} of {rows:,} rows of column {name!r}, counts as a cause of its own.",
                "If it is a slip or stands for unknown, correct it, pool it by causes=, or list it in censored=.",
                warns=bool(is_unknown or is_twin or out_of_line),
            )


def _alike(first: Any, second: Any) -> bool:
    """Whether two words differ as by a slip of the hand, and not by a number in them."""
    first, second = (re.sub(r"[\W\d_]", "", folded(label)) for label in (first, second))
    return first != second and difflib.SequenceMatcher(None, first, second).ratio() >= 0.75
