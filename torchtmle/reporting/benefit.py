"""The report's section on who benefits: the projection, the test of heterogeneity, and a learnt rule."""

from __future__ import annotations

from typing import Any

import pandas as pd

from torchtmle.plots.modifiers import comparison_name
from torchtmle.reporting.answer import caution, listed
from torchtmle.reporting.tables import Table
from torchtmle.results import display, wording
from torchtmle.results.result import Result


def section(result: Result) -> dict[str, Any] | None:
    """Return the section's `text` and `tables`, or None if the result has kept nothing on effect modification."""
    config, kept, text, tables = result.config, result.diagnostics, list[str](), list[Table]()
    if about := config.get("conditional_effects"):
        test, name = kept["effect_test"].iloc[0], comparison_name(about["target"], config)
        modifiers = listed(wording.column_name(one, config) for one in about["modifiers"])
        is_shown = test["p_value"] < 1 - about["level"]
        text.append(
            f"{name}. The data {'show' if is_shown else 'do not show'} that {modifiers} can predict the size of this "
            f"difference (one-sided p {_p(test['p_value'])})."
            + " That does not prove it equal for all, but the patterns below may well be chance." * (not is_shown)
            + f" Caution: {caution(test['flag'])}." * bool(test["flag"])
        )
        rule = kept["effect_rule"]
        names = [f"{wording.intervention_name(one, config)} for everyone" for one in rule["against"]]
        note = (
            f"Such a rule gives {wording.intervention_name(about['target']['intervention'], config)} to those who are "
            f"predicted to benefit, where {about['better']} is better. Each subject was judged by a rule that was "
            f"learnt from others, and those rules chose {rule['treated'].iloc[0]:.0%} of the subjects."
        )
        tables.append(_table("What a learnt rule would change", "Against", names, rule, about["level"], note))
    if about := config.get("projection"):
        rows = kept["projection"]
        title = f"Best linear projection of the difference: {comparison_name(about['target'], config)}"
        note = "Each term is the change in the difference for one unit of a covariate, with the others held fixed."
        names = [wording.level_name(term, config) for term in rows["term"]]
        tables.insert(0, _table(title, "Term", names, rows, about["level"], note))
    return {"text": text, "tables": tables} if tables else None


def _p(p_value: float) -> str:
    text = display.p_text(p_value)
    return f"< {text[1:]}" if text.startswith("<") else f"= {text}"


def _table(title: str, heading: str, names: list[str], rows: pd.DataFrame, level: float, note: str) -> Table:
    cells = [
        [
            name,
            display.with_interval(
                row.estimate, row.lower, row.upper, min(9, display.decimals_for(pd.Series([row.lower, row.upper])))
            ),
            display.p_text(row.p_value),
        ]
        for name, row in zip(names, rows.itertuples(), strict=True)
    ]
    for flag, flagged in pd.Series(names).groupby(rows["flag"].to_numpy()):
        whom = "" if len(flagged) == len(rows) else f" for {listed(flagged)}"
        note += f" Caution{whom}: {caution(str(flag))}." * bool(flag)
    return Table([heading, f"Estimate ({100 * level:g}% CI)", "p"], cells, title, note)


def method_sentences(config: dict[str, Any]) -> list[str]:
    """Say for the methods paragraph how effect modification was studied."""
    found = []
    if "projection" in config:
        found.append(
            "Effect modification was summarised by least squares of the doubly robust scores on the modifiers, with "
            "jackknife standard errors."
        )
    if about := config.get("conditional_effects"):
        found.append(
            f"Conditional effects came from a DR-learner on doubly robust scores, with {listed(about['learners'])}. "
            "Heterogeneity was tested by the rank-weighted average treatment effect (Qini), on sequential folds."
        )
    return found
