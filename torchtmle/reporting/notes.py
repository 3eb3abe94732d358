"""Sorting a result's notes into those that may change how the answer is read, and routine ones."""

from __future__ import annotations

import re

from torchtmle.results.result import Result

# A note is routine only if it is known to be, so that a new kind is never folded away unseen.
_ROUTINE = re.compile(
    "|".join(
        [
            r"Read |Skipped (blank|column|repeats|the )|Assumed the encoding|Removed NUL|Joined \d",
            r"In column .*, (read (digits|numbers)|the censoring code .* has the label)",
            r"Time and status are those of|The cause .* stands for|[\d,]+ intervals were read as",
            r"Column .* (is a CDISC|was made by Stata|holds dates|looks like an identifier).* left out",
            r"(Over the visits: )?(Covariate .* is (constant|empty) and was left out|Left out as constant)",
            r".* changed over [\d,]+ visits|Any doubts about .* were settled",
            # The question says as much. With deviations that do not count, the note ends otherwise.
            r"The estimates are per protocol.* is not used\.$",
        ]
    )
)
_BOUNDED = "The chance of an arm and of staying "
_FEW_BOUNDED = 0.01


def sorted_notes(result: Result) -> tuple[list[str], list[str]]:
    """The notes that matter, and the routine ones."""
    learners = result.diagnostics.get("learners")
    tuning = () if learners is None else tuple(learners["outcome"] + ", " + learners["learner"] + ": ")
    few_bounded = result.diagnostics["overlap"]["share_bounded"].max() <= _FEW_BOUNDED
    matter, routine = list[str](), list[str]()
    for note in result.notes:
        text = re.sub(r"^Repeat \d+: ", "", note)
        is_routine = _ROUTINE.match(text) or text.startswith(tuning) or (few_bounded and text.startswith(_BOUNDED))
        (routine if is_routine else matter).append(note)
    return matter, routine
