"""Whether the rows that `drop_incomplete` leaves out differ in their outcome from those that stay."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr

from torchtmle.data.columns import as_list, as_numbers, is_blank
from torchtmle.data.notes import Doubt
from torchtmle.ingest.outcomes import ValueLabels, has_event
from torchtmle.ingest.roles import Request, Roles, calendar_of

# Leaving rows out is doubted if it moves a share by more than this, and chance would do so less often than that.
_SHIFT, _CHANCE = 0.01, 0.001


def selection_doubts(
    frame: pd.DataFrame, roles: Roles, request: Request, gaps: dict[str, np.ndarray], value_labels: ValueLabels
) -> list[Doubt]:
    """Compare the rows that have `gaps` in each column with the complete ones, in what is known of their outcome."""
    complete, doubts = ~np.any(list(gaps.values()), axis=0), []
    outcomes = _outcomes(frame, roles, request, value_labels) if complete.any() and not complete.all() else {}
    for name, gap in gaps.items():
        for wording, outcome in outcomes.items():
            left, kept = (outcome[rows & ~np.isnan(outcome)] for rows in (gap, complete))
            if not _differ(left, kept):
                continue
            evidence = (
                f"The {gap.sum():,} subjects who lack {name!r} were left out, and they differ in their outcome: "
                f"{left.mean():.0%} of them {wording}, and {kept.mean():.0%} of the others."
            )
            remedy = "That biases every estimate. Fill in the blanks; a censored subject's time is the last contact."
            doubts.append(Doubt(name if name in frame.columns else "rows", evidence, remedy))
            break
    return doubts


def _outcomes(frame: pd.DataFrame, roles: Roles, request: Request, value_labels: ValueLabels) -> dict[str, np.ndarray]:
    """Return some outcomes [row] of 0 or 1, or NaN where unknown, by the words for them."""
    found = {}
    for name in roles.columns["event"]:
        is_unknown = is_blank(frame[name]) & ("" not in as_list(request.censored))
        happened = has_event(frame[name], request.censored, value_labels)
        found[f"have an event in {name!r}"] = np.where(is_unknown, np.nan, happened)
    end = frame[roles.ends[0]]
    time = calendar_of(frame, request).times(end) if "start" in roles.columns else as_numbers(end)
    if not np.isnan(time).all():
        median = np.nanmedian(time)
        is_long = time >= median if median == np.nanmax(time) else time > median
        found["are in the longer half of follow-up"] = np.where(np.isnan(time), np.nan, is_long)
    return found


def _differ(left: np.ndarray, kept: np.ndarray) -> bool:
    if not (len(left) and len(kept)):
        return False
    both = np.append(left, kept)
    se = np.sqrt(both.var() * (1 / len(left) + 1 / len(kept)))
    return bool(abs(kept.mean() - both.mean()) > _SHIFT and 2 * ndtr(-abs(left.mean() - kept.mean()) / se) < _CHANCE)
