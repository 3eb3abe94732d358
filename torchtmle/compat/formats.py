"""Migrations of stored results and nuisances, from the format of any earlier release to today's.

Each function takes an archive's plain content and fills in what an earlier format lacks. Content in today's format
passes through unchanged.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.cohort import cohort_from_content
from torchtmle.data.history import History
from torchtmle.survival.censoring_path import RateChanges
from torchtmle.survival.grid import Grid

Content = dict[str, Any]
# Before results of version 3 and nuisances of version 4, only its wording told a note's kind. The first match counts.
_WORDINGS = {
    "selection": r"Kept the |[\d,]+ (of \d+ )?(rows|subjects|intervals) .*were left out|Only first events",
    "per protocol": r"The estimates are per protocol.* is not used\.$",
    "deviations": r"The estimates are per protocol",
    "routine": r"Read |Skipped (blank|column|repeats|the )|Assumed the encoding|Removed NUL|Joined \d"
    r"|In column .*, (read (digits|numbers)|the censoring code .* has the label)"
    r"|Time and status are those of|The cause .* stands for|[\d,]+ intervals were read as"
    r"|Column .* (is a CDISC|was made by Stata|holds dates|looks like an identifier).* left out"
    r"|(Over the visits: )?(Covariate .* is (constant|empty) and was left out|Left out as constant)"
    r"|.* changed over [\d,]+ visits|Any doubts about .* were settled",
}


def migrated_result(content: Content) -> Content:
    """Bring a result up to date. Version 1 had no quantiles, and left some judgements to the summary table."""
    estimates = {name: {"risk_curves": [], "imputations": []} | one for name, one in content["estimates"].items()}
    targets, clones = content["targets"], len(content["config"].get("strategies", [0]))
    if "note_kinds" not in content and clones > 1:
        # Before version 3, a subject had a row of influence values for each strategy's clone.
        content = content | {"sampling": {name: np.split(x, clones)[0] for name, x in content["sampling"].items()}}
        for one in estimates.values():
            one["influence"] = None if one["influence"] is None else np.mean(np.split(one["influence"], clones), 0)
    truncation = ["The chance of an arm and of staying "] if targets["share_bounded"].max() <= 0.01 else []
    return _with_note_kinds(content, *truncation) | {
        "config": _with_deadlines(content["config"]),
        "estimates": estimates,
        "targets": targets if "strained" in targets else _with_judgements(targets),
    }


def migrated_nuisances(content: Content) -> Content:
    """Bring nuisances up to date. Version 1 had neither repeats nor doubts."""
    content = content | {key: _migrated_cohort(content[key]) for key in ("data", "source") if key in content}
    first, *repeats = (
        _migrated_split(one, content["data"], content["grid"], content.get("timeline"))
        for one in (content, *content.get("repeats", []))
    )
    return first | {"repeats": repeats, "imputations": content.get("imputations", [])}


def _with_note_kinds(content: Content, *routine: str) -> Content:
    """Give each note the kind that its wording had. One that begins with any of `routine` is routine too."""
    if "note_kinds" in content:
        return content
    if (learners := content.get("diagnostics", {}).get("learners")) is not None:
        learners["case_control"] = learners["note"].str.contains("a weighted random")
        routine += tuple(learners["outcome"] + ", " + learners["learner"] + ": ")
    kinds = {}
    for note in content["notes"]:
        text = re.sub(r"^Repeat \d+: ", "", note)
        matching = (kind for kind, wording in _WORDINGS.items() if re.match(wording, text))
        kinds[note] = "routine" if text.startswith(routine) else next(matching, "caution")
    return content | {"note_kinds": kinds}


def _with_judgements(targets: pd.DataFrame) -> pd.DataFrame:
    """Judge the targets as version 1 did, so that its flags stay the same."""
    wanted = np.minimum(targets["observed"], targets["subjects"])
    return targets.assign(
        strained=(targets["share_bounded"] > 0.01) | (targets["effective_size"] < wanted / 4),
        few_clusters=targets["clusters"] < 30,
        doubted=False,
        scale="mean",
        reference="",
        interval="logit",
        null=np.nan,
    )


def _migrated_cohort(cohort: Content) -> Content:
    """Before version 3, an entry, a history or deviations that the data did not have were stored as None."""
    absent = dict.fromkeys(["stratum", "row_key", "covariates_named", "event_times", "completed", "entry", "history"])
    empty: Content = {
        "role_of": {},
        "labels": {},
        "doubts": [],
        "settled": [],
        "strategies": [],
        "origin": 0.0,
        "landmark": 0.0,
        "recurrent": 0,
        "nonfatal": [],
        "is_thinned": False,
        "measured": None,
    }
    cohort = absent | empty | _with_note_kinds(cohort)
    history = {name: value for name, value in (cohort["history"] or {}).items() if value is not None}
    cohort["history"] = vars(History.at_baseline(cohort["time"], cohort["status"])) | history
    if cohort["entry"] is None:
        cohort["entry"] = np.full(len(cohort["time"]), cohort["origin"])
    if "with_early_deviations" in cohort:
        cohort["with_early_deviations"] = _migrated_cohort(cohort["with_early_deviations"])
    return cohort


def _migrated_split(split: Content, cohort: Content, grid: Content, timeline: Content | None) -> Content:
    split = {"doubts": []} | _with_note_kinds(split)
    split = split if "visit_loss" in split else _with_timeline(split, len(cohort["time"]))
    split |= {key: _widened(split[key]) for key in ("event_hazards", "censoring_hazards", "propensity")}
    if "regressions" not in split:
        split |= {"regressions": _regressions(split, cohort, grid, timeline or split["timeline"]), "time_step": 0.0}
        split["rate_changes"] = vars(RateChanges.none())
    if "entry" in split:
        split["entry"] = split["entry"] | {"hazard": _widened(split["entry"]["hazard"])}
    if (strategies := split["config"].get("strategies")) and "bound" not in strategies[0]:
        # In version 3, the strategy with the fewest followers set the level of weight truncation for all.
        following = (cohort["weight"] * (cohort["arm"] == 0)).reshape(len(strategies), -1).mean(1)
        bound = cohort_from_content(cohort).bound_for(following.min())
        split["config"] = split["config"] | {"strategies": [one | {"bound": bound} for one in strategies]}
    return split | {"config": _with_deadlines(split["config"])}


def _with_deadlines(config: Content) -> Content:
    """Say how deadlines were estimated before results of version 3 and nuisances of version 4."""

    def described(one: Content) -> Content:
        sentences = []
        if one["moved_to"]:
            sentences.append(
                f"As arms changed at visits, the grace period of {one['name']!r} ended at {one['moved_to']}."
            )
        if one["stretch"] is not None:
            sentences.append(
                f"At the deadline of {one['name']!r}, the {one['made']:,} subjects who changed arm in its last "
                f"{one['stretch']:.3g} time units stand for all {one['due']:,} who were waiting until then. That "
                "misses any harm soon after the change, so fit again for a corrected estimate."
            )
        return one | {"estimated": " ".join(sentences), "is_moved": bool(one["moved_to"]), "unsettled": []}

    if not (strategies := config.get("strategies")) or "estimated" in strategies[0]:
        return config
    return config | {"strategies": [described(one) for one in strategies]}


def _regressions(split: Content, cohort: Content, grid: Content, timeline: Content) -> list[Content]:
    """Before version 4, each window had hazards in all cells, and the clones of all strategies shared their windows.

    The history was not stored, so nothing can be regressed again. Those hazards give the outcomes for any targets.
    """
    hazards = [split["event_hazards"], *(_widened(hazard)[None] for hazard in split["later_hazards"])]
    clones, rows, regressions = len(cohort["strategies"]) or 1, timeline["windows"], []
    size = len(cohort["time"]) // clones
    for clone in range(clones if len(hazards) > 1 else 0):
        windows = []
        for start, hazard in zip(timeline["starts"].tolist(), hazards, strict=True):
            subjects = rows["subject"][rows["start"] == start]
            own, first = subjects // size == clone, Grid(**grid).passed(start) * (start > 0)
            stored = {"start": start, "subjects": subjects[own] % size, "hazard": hazard[:, own, :, first:]}
            windows.append(stored | {"history": np.zeros((own.sum(), 0)), "weight": cohort["weight"][subjects[own]]})
        branch = cohort["arm"][clone * size : (clone + 1) * size]
        regressions.append({"windows": windows, "branch": branch} | dict.fromkeys(["assigned", "learning", "periods"]))
    return regressions


def _widened(array: np.ndarray) -> np.ndarray:
    """Version 2 may hold float16, which is too coarse to compute in."""
    return array.astype(np.promote_types(array.dtype, np.float32), copy=False)


def _with_timeline(split: Content, subjects: int) -> Content:
    """Before version 3 only what came after baseline was stored, under "history", and only if there was any."""
    everyone, arms, history = np.arange(subjects), len(split["propensity"]), split.get("history", {})
    starts, reaching = history.get("landmarks", np.zeros(1)), [everyone, *history.get("subjects", [])]

    def rows(subject: np.ndarray, start: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        order = np.lexsort([start, subject])
        return {"subject": subject[order], "start": start[order]}, order

    windows, _ = rows(np.concatenate(reaching), np.repeat(starts, list(map(len, reaching))))
    visits, order = rows(
        np.append(everyone, history.get("visit_subject", everyone[:0])),
        np.append(np.zeros(subjects), history.get("visit_time", [])),
    )
    at_visits = np.hstack([np.zeros((arms, subjects)), history.get("visit_loss", np.zeros((arms, 0)))])[:, order]
    timeline = {"starts": starts, "windows": windows, "visits": visits}
    return split | {
        "timeline": timeline,
        "visit_loss": at_visits,
        "later_hazards": history.get("hazards", []),
    }
