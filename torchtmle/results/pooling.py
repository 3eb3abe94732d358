"""The findings of several imputations as one: pooled estimates, with the flags and notes of them all."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.data.notes import Notes
from torchtmle.errors import ConfigError
from torchtmle.inference.estimates import Estimates, of_imputations
from torchtmle.inference.table import TARGET, Tabulator
from torchtmle.results.findings import Findings, worst_targets

# The figures of a target's support that flags rest on, and those of them of which more is worse.
_SUPPORT = ("events", "fewest_events", "at_risk", "observed", "effective_size", "clusters", "subjects")
_HIGH_IS_WORSE = ("share_bounded", "largest_weight", "extrapolated")
# What a method of one imputation's result has kept in it, and so is not pooled.
_ASKED_LATER = ["curves", "curves_risk_sets", "curves_unadjusted", "intention_to_treat", "bound_sensitivity"]
_ASKED_LATER += ["tipping_point", "e_value_benchmarks", "bootstrap", "projection", "conditional_effects"]


def pool_findings(imputations: Iterable[Findings]) -> Findings:
    """Pool the findings of the `imputations`. Only one imputation's influence values are in memory at a time.

    The diagnostics and the settings are those of the first.
    """
    each, totals = list[Findings](), dict[str, np.ndarray | None]()
    for one in imputations:
        if each:
            _refuse_other_question(each[0], one, len(each) + 1)
        for name, own in one.estimates.items():
            totals[name] = _added(totals[name], own.influence) if each else own.influence
        light = {name: own.without_influence() for name, own in one.estimates.items()}
        each.append(replace(one, estimates=light, diagnostics={} if each else one.diagnostics))
    first, targets = each[0], _worst_support([one.targets for one in each])
    estimates = {
        name: of_imputations([one.estimates[name] for one in each], None if total is None else total / len(each))
        for name, total in totals.items()
    }
    config = copy.deepcopy({key: value for key, value in first.config.items() if key not in _ASKED_LATER})
    diagnostics = {
        name: table
        for name, table in first.diagnostics.items()
        if name not in _ASKED_LATER and not name.startswith("effect_")
    }
    config["doubts"] = list(dict.fromkeys(doubt for one in each for doubt in one.config.get("doubts", [])))
    config["imputations"] = len(each)
    return Findings(
        estimates=estimates,
        targets=targets,
        diagnostics={**diagnostics, "imputations": _each_estimate(each)},
        notes=_notes(each, estimates["tmle"], targets),
        config=config,
    )


def _added(total: np.ndarray | None, influence: np.ndarray | None) -> np.ndarray | None:
    """Add influence values. Data that were imputed elsewhere may differ in their subjects, and then have none."""
    return None if total is None or influence is None or total.shape != influence.shape else total + influence


def _refuse_other_question(first: Findings, other: Findings, number: int) -> None:
    def question(findings: Findings) -> dict[str, Any]:
        config, labels = findings.config, findings.targets
        return {
            **{f"{name}s": labels[name].tolist() for name in [*TARGET, "scale"]},
            "reference": config["question"]["reference"],
            "strategies": [one["definition"] for one in config.get("strategies", [])],
            "landmark": config["data"].get("landmark"),
            "handling of deviations": "deviation" in config["data"]["columns"],
            "estimators": list(findings.estimates),
        }

    wanted = question(first)
    for name, found in question(other).items():
        if found != wanted[name]:
            raise ConfigError(
                f"Imputation {number} differs from the first in its {name}, so they cannot be pooled. Ask the same "
                "question of each, and give the estimands their times."
            )


def _worst_support(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Flag each target for whatever any imputation was flagged."""
    by_target, worst = pd.concat(tables).groupby(level=0), worst_targets(tables)
    for name in worst.columns.intersection([*_SUPPORT, *_HIGH_IS_WORSE]):
        worst[name] = by_target[name].max() if name in _HIGH_IS_WORSE else by_target[name].min()
    return worst


def _each_estimate(each: list[Findings]) -> pd.DataFrame:
    """Tabulate every imputation's own estimates, with their contrasts."""
    parts = []
    for number, one in enumerate(each, 1):
        tabulator = Tabulator("tmle", one.estimates["tmle"], one.targets, one.config["question"]["reference"], 0.95)
        rows = tabulator.rows()
        labels = {name: rows.labels[name] for name in [*TARGET, "reference", "scale"]}
        se = np.sqrt(rows.pairs.variance(tabulator.covariance).clip(0))
        parts.append(pd.DataFrame({"imputation": number, **labels, "estimate": rows.pairs.value, "se": se}))
    return pd.concat(parts, ignore_index=True)


def _notes(each: list[Findings], estimates: Estimates, targets: pd.DataFrame) -> Notes:
    """Keep the first imputation's notes, and the others' that are not routine and differ in more than their figures."""
    first, notes = each[0], Notes(each[0].notes)
    seen = {_without_figures(note.text) for note in notes}
    for number, one in enumerate(each[1:], 2):
        for note in one.notes:
            if note.kind != "routine" and (wording := _without_figures(note.text)) not in seen:
                seen.add(wording)
                notes.append(replace(note, text=f"Imputation {number}: {note.text}"))
    tabulator = Tabulator("tmle", estimates, targets, first.config["question"]["reference"], 0.95)
    largest = np.nan_to_num(tabulator.rows().labels["missing_information"]).max()
    text = f"The estimates pool {len(each)} imputations by Rubin's rules. The fraction of missing information is at "
    text += f"most {largest:.2f}. The diagnostics, and the figures in the other notes, are the first imputation's."
    # White, Royston and Wood (2011) ask for as many imputations as the percentage of missing information.
    if largest * 100 > len(each):
        text += f" About {10 * np.ceil(largest * 10):.0f} imputations would make the result nearly free of the seed."
    notes.add(text)
    return notes


def _without_figures(text: str) -> str:
    return "".join(letter for letter in text if not letter.isdigit())
