"""`write_report`: one analysis as a self-contained HTML page."""

from __future__ import annotations

import json
import os
from typing import Any

import jinja2

from torchtmle.errors import check_flag, suggests_keywords
from torchtmle.inference.flags import ADVICE
from torchtmle.plots.selection import check_result
from torchtmle.reporting import answer, figures, methods, tables
from torchtmle.results import display
from torchtmle.results.result import Result, shown_rows
from torchtmle.storage.atomic import atomic_file


@suggests_keywords
def write_report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    command: str | None = None,
    config_text: str | None = None,
    level: float = 0.95,
    overwrite: bool = False,
) -> None:
    """Write the answer, plots, warnings, diagnostics and methods to one HTML file.

    The page makes no request to any server, and has no row for any subject.

    Parameters
    ----------
    result
        A fitted or loaded result.
    path
        The file to write. It appears whole or not at all.
    command, config_text
        The command and the configuration that repeat the run. Without `config_text`, `result.config` is shown.
    level
        The confidence level.
    overwrite
        Whether an existing file may be replaced.
    """
    check_result(result)
    check_flag("overwrite", overwrite)
    summary, config = result.summary(level=level), result.config
    shown, tipping = shown_rows(result, level), result.diagnostics.get("tipping_point")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchtmle.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    flags = summary["flag"].str.split("; ").explode().value_counts()
    # Opened first, so that a refusal to overwrite comes before the drawing.
    with atomic_file(path, overwrite) as file:
        page = environment.get_template("report.html").render(
            config=config,
            doubts_title=display.DOUBTS_TITLE,
            doubts=config.get("doubts", []),
            assumed=display.assumed_covariates(config),
            percent=f"{100 * level:g}%",
            converged=result.converged,
            question=answer.question(summary, config),
            answer=answer.findings(shown, config, level),
            estimates=tables.estimates(shown, config),
            tipping=[] if tipping is None else display.tipping_sentences(tipping, config),
            notes=result.notes,
            flags=[(flag, int(flags[flag]), advice) for flag, advice in ADVICE.items() if flag in flags],
            rows=len(summary),
            figures=figures.draw_all(result, level),
            tables=tables.diagnostics(result, level),
            known_propensity=methods.propensity_is_known(config),
            methods=methods.paragraph(summary, config, level),
            command=command,
            config_text=config_text or _config_text(config),
        )
        file.write(page.encode(errors="replace"))


def _config_text(config: dict[str, Any]) -> str:
    def without_subjects(value: Any, key: str = "") -> Any:
        # Known and stochastic chances may be given as one number for each subject.
        if isinstance(value, list) and len(value) == config["data"]["subjects"] and key != "times":
            return "one value for each subject"
        if isinstance(value, dict):
            return {name: without_subjects(item, name) for name, item in value.items()}
        return [without_subjects(item) for item in value] if isinstance(value, list) else value

    shown = config | {part: without_subjects(config[part]) for part in ("nuisances", "question")}
    return json.dumps(shown, indent=2, ensure_ascii=False)
