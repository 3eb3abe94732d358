"""What `torchtmle fit` prints: the covariates, any doubt, and then the answer."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torchtmle.ingest.survival_data import SurvivalData, cohort_of
from torchtmle.results import display, wording

if TYPE_CHECKING:
    from torchtmle.results.result import Result


def opening(data: SurvivalData, name: str, cautions: list[str], words: dict[str, Any]) -> list[str]:
    """Blocks of text for before the fit. `cautions` are what reading the data warned of; `words` is for `wording`."""
    cohort = cohort_of(data)
    names = cohort.covariates_used
    if names and cohort.covariates_named is False:
        used = display.baseline_assumption(names)
    else:
        used = f"Adjusted for {', '.join(names)}." if names else "None: the estimates are unadjusted."
    counts = data.counts().rename(
        index=lambda arm: wording.intervention_name(str(arm), words),
        columns=lambda outcome: wording.outcome_name(outcome, words),
    )
    return [
        f"{name}: {len(data):,} subjects\n{display.text_table(counts.reset_index())}",
        *display.text_list("Covariates", [used, *cautions]),
        *display.text_list(display.DOUBTS_TITLE, data.doubts),
    ]


def answer(result: Result, level: float, data: SurvivalData, cautions: list[str]) -> list[str]:
    """The estimates, the notes and the learners' weights, less whatever `opening` has said."""
    from torchtmle.results.result import shown_rows

    said = [*cautions, *data.doubts, *display.assumed_covariates(result.config)]
    estimates = display.as_text(shown_rows(result, level), result.config, result.notes, level, shown=said)
    return [estimates, *display.text_list("Weights in the super learner", _weights(result))]


@contextmanager
def held_warnings(noted: list[str]) -> Iterator[None]:
    """Hold warnings back until the block ends, and then drop those that repeat one of `noted` as it is by then."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        for warning in caught:
            # A failed learner's warning and its note differ only before the reason.
            gist = re.sub(r".* and has weight 0: ", "has weight 0: ", str(warning.message))
            if not any(gist in note for note in noted):
                warnings.warn(warning.message, stacklevel=3)


def _weights(result: Result) -> list[str]:
    """A line for each outcome that had several learners."""
    lines, table = [], result.diagnostics["learners"].dropna(subset="weight_used")
    for outcome, rows in table.groupby("outcome", sort=False):
        if len(rows) > 1:
            used = rows[rows["weight_used"] >= 0.005].sort_values("weight_used", ascending=False)
            weights = ", ".join(f"{row.learner} {row.weight_used:.2f}" for row in used.itertuples())
            lines.append(f"{wording.outcome_name(str(outcome), result.config)}: {weights}")
    return lines
