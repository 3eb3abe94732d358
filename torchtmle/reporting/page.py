"""`Page`: the report's text and tables, set into its templates."""

from __future__ import annotations

import json
from functools import cache
from typing import Any

import jinja2

from torchtmle.inference.flags import ADVICE
from torchtmle.reporting import answer, estimates, methods, models, protocol, tables
from torchtmle.reporting.baseline import baseline_table
from torchtmle.reporting.companions import Companions, about_curves
from torchtmle.reporting.figures import Figures
from torchtmle.reporting.notes import sorted_notes
from torchtmle.reporting.table import Table
from torchtmle.results import display, wording
from torchtmle.results.provenance import without_subjects
from torchtmle.results.result import Result, shown_rows
from torchtmle.results.wording import deviations


class Page:
    """It holds the parts that the page shares with the files for a paper."""

    def __init__(self, result: Result, level: float, title: str | None) -> None:
        self._result, self._level = result, level
        self.title = title or answer.title(result)
        self.methods = " ".join(methods.sentences(result, level))
        self._estimates = estimates.estimate_tables(shown_rows(result, level), result.config, level)
        self._analyses = estimates.analyses_tables(result, level) if deviations(result.config) else []
        self._baseline, self._protocol = baseline_table(result), protocol.protocol_table(result)

    @property
    def main_tables(self) -> dict[str, Table]:
        """By the stem of each one's file."""
        numbered = {
            "estimates": self._estimates["main"],
            "analyses": self._analyses,
            "subgroups": self._estimates["subgroups"],
        }
        named = {f"{stem}_{place}": table for stem, some in numbered.items() for place, table in enumerate(some, 1)}
        first = {"protocol": self._protocol, "baseline": self._baseline}
        return {stem: table for stem, table in first.items() if table is not None} | named

    def render_tables(self) -> str:
        return _templates().get_template("tables.html").render(title=self.title, tables=self.main_tables.values())

    def render(self, figures: Figures, companions: Companions, command: str | None, config_text: str | None) -> str:
        result, level, config = self._result, self._level, self._result.config
        summary, tipping = result.summary(level=level), result.diagnostics.get("tipping_point")
        flags, (notes, routine) = summary["flag"].str.split("; ").explode().value_counts(), sorted_notes(result)
        used, history = wording.covariates_used(config), config.get("history")
        template = _templates().get_template("report.html")
        return template.render(
            config=config,
            title=self.title,
            doubts_title=display.DOUBTS_TITLE,
            doubts=config.get("doubts", []),
            assumed=display.assumed_covariates(config),
            percent=f"{100 * level:g}%",
            converged=result.converged,
            question=answer.question(summary, config),
            answer=answer.findings(result, level),
            estimates=self._estimates,
            analyses=self._analyses,
            baseline=self._baseline,
            protocol=self._protocol,
            natural_course=protocol.natural_course_table(result),
            has_covariates=bool(used),
            is_adjusted=bool(used) and models.use_of_covariates(result) != "none",
            deviations=deviations(result.config),
            measured=answer.listed(wording.column_name(name, config) for name in history["covariates"])
            if history
            else "",
            absent=companions.absent,
            about_curves=about_curves(result, level) if "curves" in result.diagnostics else "",
            tipping=[] if tipping is None else display.tipping_sentences(tipping, config),
            notes=notes + companions.cautions,
            routine=routine,
            flags=[(flag, int(flags[flag]), advice) for flag, advice in ADVICE.items() if flag in flags],
            rows=len(summary),
            figures=figures,
            tables=tables.diagnostics(result, level),
            known_propensity=models.propensity_is_known(config),
            methods=self.methods,
            command=command,
            config_text=config_text or _config_text(config),
        )


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("torchtmle.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _config_text(config: dict[str, Any]) -> str:
    subjects = config["data"]["subjects"]
    shown = config | {part: without_subjects(config[part], subjects) for part in ("nuisances", "question")}
    return json.dumps(shown, indent=2, ensure_ascii=False)
