"""A study's stored replicates as tables, and its summary as the table of a paper."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchtmle.errors import ConfigError, DataError, check_choice, check_count, suggests_keywords
from torchtmle.inference.table import COLUMNS, NUMBERS
from torchtmle.simulation import metrics
from torchtmle.simulation.labels import KEYS, Targets
from torchtmle.simulation.store import StudyStore

_REPLICATE = ["scenario", "n", "replicate", "seed", "estimator"]
_IN_LATEX = {character: f"\\{character}" for character in "&%$#_{}"}
_IN_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}"}


def read_study(output_dir: str | os.PathLike[str], baseline: str | None = None) -> pd.DataFrame:
    """Summarise every replicate that is stored, of a finished study or of one that still runs.

    Parameters
    ----------
    output_dir
        The study's folder.
    baseline
        The estimator that `relative_mse` and `paired_bias` compare with, in place of the study's own.

    Returns
    -------
    pandas.DataFrame
        As from `Study.run`.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> cox = tt.learners.ProportionalHazard()
    >>> tmle = tt.TMLE(cox, cox, tt.learners.KnownPropensity(0.5))
    >>> study = tt.simulation.Study(["paper"], [300], {"Cox": tmle}, replicates=3)
    >>> summary = study.run(folder := tempfile.mkdtemp(), workers=1, progress=False)
    >>> tt.simulation.read_study(folder).equals(summary)
    True
    """
    manifest, records = _stored(output_dir)
    check_choice("baseline", baseline, [None, *manifest["settings"]["estimators"]])
    names = list(manifest["settings"]["estimators"])
    return metrics.summarise(manifest, records, names, baseline or manifest.get("baseline"))


def read_replicates(output_dir: str | os.PathLike[str]) -> pd.DataFrame:
    """Read every estimate that a study has stored.

    Parameters
    ----------
    output_dir
        The study's folder.

    Returns
    -------
    pandas.DataFrame
        A row for each replicate, estimator and target. The columns are those of `Result.summary`; `scenario`, `size`
        (also as `n`), `replicate`, `seed` and `truth`; the scenario's parameters; and the numbers of `Study(keep=)`. A
        fit that failed has no rows: failures.csv lists it.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> cox = tt.learners.ProportionalHazard()
    >>> tmle = tt.TMLE(cox, cox, tt.learners.KnownPropensity(0.5))
    >>> study = tt.simulation.Study(["paper"], [300], {"Cox": tmle}, replicates=3)
    >>> summary = study.run(folder := tempfile.mkdtemp(), workers=1, progress=False)
    >>> tt.simulation.read_replicates(folder)["replicate"].unique().tolist()
    [0, 1, 2]
    """
    manifest, records = _stored(output_dir)
    targets, rows = {name: Targets(truth) for name, truth in manifest["truth"].items()}, []
    taken = [*_REPLICATE, *COLUMNS, "size", "truth"]
    for record in records:
        scenario = record["scenario"]
        about = {
            "scenario": scenario,
            "size": record["n"],
            "n": record["n"],
            "replicate": record["number"],
            "seed": record["seed"],
        }
        parameters = metrics.parameters_of(manifest, scenario)
        for name, outcome in record["estimators"].items():
            kept = {
                f"kept_{key}" if key in [*taken, *parameters] else key: x for key, x in outcome.get("kept", {}).items()
            }
            for row in metrics.rows_with_limits(manifest, name, outcome):
                place = targets[scenario].place_of(row)
                true = [*row[: len(KEYS)], np.nan] if place is None else manifest["truth"][scenario][place]
                own = dict(zip([*KEYS, *NUMBERS, "flag"], [*true[: len(KEYS)], *row[len(KEYS) :]], strict=True)) | {
                    "estimator": name
                }
                rows.append(about | {key: own[key] for key in COLUMNS} | {"truth": true[len(KEYS)]} | parameters | kept)
    table = pd.DataFrame(rows) if rows else pd.DataFrame(columns=list(dict.fromkeys(taken)))
    return table.astype({"cause": object, "truth": float})


def failures(records: list[dict[str, Any]]) -> pd.DataFrame:
    """Every fit that raised, with the seed that redraws its sample."""
    rows = [(*about, one["error"], one.get("traceback", "")) for about, one in _outcomes(records) if one["error"]]
    return pd.DataFrame(rows, columns=[*_REPLICATE, "error", "traceback"])


def problems(records: list[dict[str, Any]]) -> pd.DataFrame:
    """Every learner that failed, every fit that did not converge, and every other warning."""
    fields = ["kind", "message", "traceback"]
    rows = [
        (*about, *map(one.get, fields)) for about, outcome in _outcomes(records) for one in outcome.get("problems", [])
    ]
    return pd.DataFrame(rows, columns=[*_REPLICATE, *fields])


def _outcomes(records: list[dict[str, Any]]) -> list[tuple[tuple[Any, ...], dict[str, Any]]]:
    return [
        ((record["scenario"], record["n"], record["number"], record["seed"], name), outcome)
        for record in records
        for name, outcome in record["estimators"].items()
    ]


def _stored(output_dir: str | os.PathLike[str]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    store = StudyStore(Path(output_dir))
    if (manifest := store.manifest()) is None:
        raise DataError(f"{output_dir} holds no study: it has no study.json.")
    return manifest, store.load()


@suggests_keywords
def study_table(
    summary: pd.DataFrame,
    format: str = "markdown",
    *,
    measures: Sequence[str] = ("bias", "sd", "mean_se", "rmse", "coverage"),
    by: Sequence[str] | None = None,
    digits: int | None = None,
) -> str:
    """Write a study's summary as the table of a paper, with each Monte Carlo standard error in brackets.

    Parameters
    ----------
    summary
        The table of `Study.run`, `read_study` or `compare`. Every row is shown, so select the targets first.
    format
        "markdown", or "latex" for a `tabular` with the rules of the package booktabs.
    measures
        The columns of performance measures. Failed fits and undefined estimates are added if there are any.
    by
        The columns that name a row. By default those that tell the rows apart, and the estimator.
    digits
        The number of decimals. By default each column shows two digits of its median Monte Carlo error.

    Returns
    -------
    str
        The table's text.

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> cox = tt.learners.ProportionalHazard()
    >>> tmle = tt.TMLE(cox, cox, tt.learners.KnownPropensity(0.5))
    >>> study = tt.simulation.Study(["paper"], [300], {"Cox": tmle}, replicates=3)
    >>> summary = study.run(tempfile.mkdtemp(), workers=1, progress=False).query("scale == 'difference'")
    >>> print(tt.simulation.study_table(summary, measures=["bias", "coverage"]), end="")
    | estimator | Bias | Coverage |
    | :-- | --: | --: |
    | Cox | -0.018 (0.021) | 1.000 (0.000) |
    """
    check_choice("format", format, ["markdown", "latex"])
    if not isinstance(summary, pd.DataFrame) or summary.empty or "estimator" not in summary:
        raise ConfigError("summary must be the table of a study, with one or more rows.")
    if digits is not None:
        check_count("digits", digits, 0)
    if by is None:
        by = [*metrics.telling_apart(summary, ["estimator"]), "estimator"]
    cells = {}
    for name in [by] if isinstance(by, str) else by:
        check_choice("An entry of by", name, list(summary))
        cells[name] = ["" if pd.isna(x) else f"{x:g}" if isinstance(x, float) else str(x) for x in summary[name]]
    labels = len(cells)
    for name in [measures] if isinstance(measures, str) else measures:
        check_choice("An entry of measures", name, [one for one in metrics.METRICS if f"{one}_mcse" in summary])
        values, errors = summary[name].astype(float), summary[f"{name}_mcse"].astype(float)
        # A mean standard error is known far better than the spread that it is to be compared with.
        guide = summary.get("sd_mcse", errors).astype(float) if name == "mean_se" else errors
        cells[metrics.TITLES[name]] = _with_errors(values, errors, _decimals(guide) if digits is None else digits)
    for name, title in (("failures", "Failed"), ("undefined", "Undefined")):
        if name in summary and summary[name].any():
            cells[title] = [str(int(count)) for count in summary[name]]
    rows = [list(cells), *map(list, zip(*cells.values(), strict=True))]
    return _latex(rows, labels) if format == "latex" else _markdown(rows, labels)


def _decimals(errors: pd.Series) -> int:
    return int(np.clip(1 - np.floor(np.log10(errors[errors > 0].median())), 0, 8)) if (errors > 0).any() else 3


def _with_errors(values: pd.Series, errors: pd.Series, digits: int) -> list[str]:
    return [
        "" if np.isnan(value) else f"{value:z.{digits}f}" + ("" if np.isnan(error) else f" ({error:.{digits}f})")
        for value, error in zip(values, errors, strict=True)
    ]


def _markdown(rows: list[list[str]], labels: int) -> str:
    lines = [[re.sub(r"([\\|*`<$]|(?<!\w)_)", r"\\\1", " ".join(cell.split())) for cell in row] for row in rows]
    lines.insert(1, [":--"] * labels + ["--:"] * (len(rows[0]) - labels))
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _latex(rows: list[list[str]], labels: int) -> str:
    lines = []
    for row in rows:
        cells = [" ".join(cell.split()).translate(str.maketrans(_IN_LATEX)) for cell in row]
        lines.append(" & ".join(re.sub(r"^-(?=\d)", "$-$", cell) for cell in cells) + r" \\")
    begin = r"\begin{tabular}{" + "l" * labels + "r" * (len(rows[0]) - labels) + "}"
    return "\n".join([begin, r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule", r"\end{tabular}", ""])
