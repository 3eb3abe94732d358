"""`write_report`: one analysis as a self-contained HTML page, and its figures and tables as files."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchtmle.errors import ConfigError, check_flag, check_number, suggests_keywords
from torchtmle.plots.selection import check_result
from torchtmle.reporting import figures
from torchtmle.reporting.companions import add_companions
from torchtmle.reporting.exhibits import collect, refuse_taken, write_exhibits
from torchtmle.reporting.page import Page
from torchtmle.results import wording
from torchtmle.results.result import Result
from torchtmle.storage.atomic import atomic_file


@suggests_keywords
def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    labels: Mapping[Any, str] | None = None,
    value_labels: Mapping[Any, Mapping[Any, str]] | None = None,
    exhibits: str | os.PathLike[str] | None = None,
    refit: bool = True,
    command: str | None = None,
    config_text: str | None = None,
    level: float = 0.95,
    overwrite: bool = False,
) -> list[Path]:
    """Write the answer, curves, baseline table, warnings, methods and diagnostics to one HTML file.

    The page makes no request to any server, and has no row for any subject.

    Parameters
    ----------
    result
        A fitted or loaded result.
    path
        The file to write. It appears whole or not at all.
    title
        By default one is made from the names of the treatment and the outcome.
    labels, value_labels
        Columns mapped to their names in the report, and to names for their values, as in `{"arm": {0: "Placebo"}}`.
        They come before the data's own labels. The label of a status column with one cause names that cause.
    exhibits
        A folder for each figure as SVG, the main tables as CSV, LaTeX and HTML, and the methods as text.
    refit
        Whether to call `result.curves()`, and with deviations `result.intention_to_treat()`, if the result has not kept
        their tables. Each can take as long as the fit did.
    command, config_text
        The command and the configuration that repeat the run. Without `config_text`, `result.config` is shown.
    level
        The confidence level.
    overwrite
        Whether existing files may be replaced. An earlier report's exhibits in the same folder are then removed.

    Returns
    -------
    list of Path
        The files that were written, the page first.
    """
    check_result(result)
    check_flag("refit", refit)
    check_flag("overwrite", overwrite)
    check_number("level", level, 0, 1)
    if not isinstance(title, str | None):
        raise ConfigError(f"title must be text; got {title!r}.")
    if not isinstance(exhibits, str | os.PathLike | None):
        raise ConfigError(f"exhibits must be the path of a folder; got {exhibits!r}.")
    words = wording.relabelled(result.config, labels, value_labels)["labels"]
    if exhibits is not None:
        refuse_taken(Path(exhibits), [], overwrite)
    written = [Path(path)]
    # Opened first, so that a refusal to overwrite comes before the fitting and the drawing.
    with atomic_file(path, overwrite) as file:
        companions = add_companions(result, level, refit)
        worded = copy.copy(result)
        worded.config = _with_covariates_used(result) | {"labels": words}
        drawn = figures.draw_all(worded, level)
        page = Page(worded, level, title)
        file.write(page.render(drawn, companions, command, config_text).encode(errors="replace"))
        if exhibits is not None:
            files = collect(drawn.images, page.main_tables, page.render_tables(), page.methods)
            written += write_exhibits(Path(exhibits), files, overwrite)
    return written


def _with_covariates_used(result: Result) -> dict[str, Any]:
    """The config. An older result does not say which covariates were left out, but its balance table shows it."""
    data, encoded = result.config["data"], result.diagnostics["balance"]["covariate"].unique()
    if "covariates_used" in data:
        return result.config
    used = [
        name
        for name in data["covariates"]
        if any(column in (name, f"{name} missing") or column.startswith(f"{name}=") for column in encoded)
    ]
    return result.config | {"data": data | {"covariates_used": used}}
