"""Covariates from which the arm or the status can be read off."""

from __future__ import annotations

import math
import re

import numpy as np
import pandas as pd
from scipy.special import pdtr

from torchtmle.ingest.audit.records import FEW_LEVELS, AuditSample, Sign, Values, cross_table

# A name proves nothing about an arm, but with it less evidence will do.
_ARM_NAME = re.compile(
    r"((actual|as|assigned|planned|random[a-z]*|study|received)[\W_]?)?(arm|trt|tx|rx|treat(ed|ment)?|group|drug|dose)"
    r"[\W_]?(\d*[pan]|code|label|name|num|group|grp|actual|received|given|taken|\d+)?",
    re.I,
)
OUTCOME_NAME = re.compile(
    r"(is[\W_]?)?(dead|death|died|deceased|alive|survived|censor(ed|ing)?|outcome|relapsed?|recur(red|rence)?|"
    r"progress(ed|ion)|vital[\W_]?status|cause[\W_]of[\W_]death|(os|pfs|dfs|efs|rfs)[\W_]?(status|event))"
    r"([\W_]?(fl|flag|ind|yn|status|event|cause))?",
    re.I,
)
# In fewer rows, a strong baseline covariate too can agree with the arm or status throughout.
_CERTAIN_ROWS = 100
_ARM_REMEDY = (
    "If it restates the arm or follows from it, leave it out with exclude=. If whole groups were assigned together, "
    "give it as clusters=."
)


def restates_arm(values: Values, subjects: AuditSample) -> Sign | None:
    codes, arm = _units(values, subjects)
    table = cross_table(codes, arm, len(values.levels) + 1, subjects.arm.max() + 1)
    telling = bool(_ARM_NAME.fullmatch(values.name))
    if rows := _rows_as_function(table):
        return Sign("is a function of the arm", rows >= _CERTAIN_ROWS or telling, _ARM_REMEDY)
    splits = [_against_rest(table, index) for index in range(table.shape[1])]
    for split in splits:
        own, others = split.sum(0)[1], split.sum(0)[0]
        code = int(split[:, 1].argmax())
        if split[code, 1] == own and split[code, 0] == 0 and min(own, others) >= 10:
            certain = len(arm) >= _CERTAIN_ROWS or telling
            return Sign(f"{values.state(code)} throughout one arm and in no other", certain, _ARM_REMEDY)
    for split in splits:
        if (errors := _telling_errors(values, split, telling)) is not None:
            return Sign(_determines("arm", errors, len(arm)), remedy=_ARM_REMEDY)
        code = int(split[:, 1].argmax())
        if split[code, 1] == split[:, 1].sum() >= 75 and split[code, 0] <= split[:, 0].sum() / 2 >= 10:
            return Sign(f"{values.state(code)} throughout one arm, but not in most other rows", remedy=_ARM_REMEDY)
    return None


def restates_status(values: Values, subjects: AuditSample) -> Sign | None:
    table = cross_table(values.codes, subjects.status, len(values.levels) + 1, subjects.status.max() + 1)
    telling = bool(OUTCOME_NAME.fullmatch(values.name))
    if rows := _rows_as_function(table):
        return Sign("determines the status in another coding", rows >= _CERTAIN_ROWS or telling)
    splits = [_against_rest(table, index) for index in range(table.shape[1])]
    for split in splits:
        has_gap = split[-1] > 0
        if has_gap.sum() == 1 and split[:-1, has_gap].sum() == 0 and split.sum(0).min() >= 10:
            certain = len(subjects.status) >= _CERTAIN_ROWS or telling
            return Sign("determines the status by whether it is missing", certain)
    for split in splits:
        if (errors := _telling_errors(values, split, telling)) is not None:
            # Many levels may be subjects, each with several rows.
            simple = values.is_measurement or len(values.levels) <= FEW_LEVELS
            certain = simple and errors == 0 and len(subjects.status) >= _CERTAIN_ROWS and split.sum(0).min() >= 35
            return Sign(_determines("status", errors, len(subjects.status)), bool(certain))
    return None


def fewest_errors(values: Values, split: np.ndarray) -> int | None:
    """Count the errors of the best rule that tells two classes apart; None if one could do as well by chance.

    `split` [level, class] holds the counts. A rule gives each level a class, or cuts a measurement in two.
    """
    rows, minority = int(split.sum()), int(split.sum(0).min())
    if values.is_measurement:
        below = split.cumsum(0) - split
        above = below[-1] - below
        errors = int(min((below[:, 0] + above[:, 1]).min(), (below[:, 1] + above[:, 0]).min()) + split[-1].min())
        log_rules = math.log(4 * len(below))
    else:
        errors, log_rules = int(split.min(1).sum()), np.count_nonzero(split.sum(1)) * math.log(2)
    # The share of all ways to deal out the classes that some rule would get this nearly right.
    log_probability = log_rules + _log_choose(rows, errors) - _log_choose(rows, minority)
    return errors if minority >= 5 and log_probability < math.log(1e-6) else None


def _telling_errors(values: Values, split: np.ndarray, telling_name: bool) -> int | None:
    """Return `fewest_errors` if clearly below those of a strong covariate, which gets one row in ten wrong."""
    errors, minority = fewest_errors(values, split), split.sum(0).min()
    if errors is None:
        return None
    if errors == 0 and minority >= (35 if values.is_measurement else 10):
        return 0
    if telling_name and errors <= minority / 4:
        return errors
    return errors if errors <= minority / 25 and pdtr(errors, minority / 5) < 1e-5 else None


def _rows_as_function(table: np.ndarray) -> int:
    """The rows that show each class of `table` [level, class] to have one level only; 0 if they do not."""
    table = table[:, table.any(0)]
    if table[:-1].any(0).all():
        table = table[:-1]
    sizes = table.sum(1)
    if (np.count_nonzero(table, axis=0) > 1).any() or sizes.sum() - sizes.max() < 5:
        return 0
    beyond_chance = _log_choose(int(sizes.sum()), int(sizes.max())) > math.log(1e6)
    return int(sizes.sum()) if beyond_chance else 0


def _units(values: Values, subjects: AuditSample) -> tuple[np.ndarray, np.ndarray]:
    """The codes and arms. Rows that repeat both within a cluster are no further evidence, and count once."""
    if subjects.cluster is None:
        return values.codes, subjects.arm
    key = (subjects.cluster * (len(values.levels) + 1) + values.codes) * (subjects.arm.max() + 1) + subjects.arm
    first = ~pd.Index(key).duplicated()
    return values.codes[first], subjects.arm[first]


def _against_rest(table: np.ndarray, index: int) -> np.ndarray:
    """Pool the table into two columns, [level, 2]: the other classes together, then the class `index`."""
    return np.stack([table.sum(1) - table[:, index], table[:, index]]).T


def _determines(role: str, errors: int, rows: int) -> str:
    return f"determines the {role} " + (f"in all but {errors:,} of {rows:,} rows" if errors else "exactly")


def _log_choose(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)
