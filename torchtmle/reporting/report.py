"""`write_report`: one analysis as a self-contained HTML page, and its figures and tables as files."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2

from torchtmle.compute.shared import caught_warnings
from torchtmle.errors import ConfigError, TorchTMLEError, check_flag, check_number, suggests_keywords
from torchtmle.inference.flags import ADVICE
from torchtmle.plots import selection
from torchtmle.plots.selection import check_result
from torchtmle.reporting import answer, benefit, methods, protocol, tables
from torchtmle.reporting.exhibits import Exhibit, collect, refuse_taken, write_exhibits
from torchtmle.reporting.figures import draw_all
from torchtmle.reporting.tables import Table
from torchtmle.results import display, wording
from torchtmle.results.provenance import without_subjects
from torchtmle.results.result import Result, can_reanalyse, keep_effects, kept_level, notes_of, shown_rows
from torchtmle.results.wording import deviations
from torchtmle.storage.atomic import atomic_file

_PHRASES = {"curves": "the curves over the whole of follow-up", "intention_to_treat": "the intention-to-treat effect"}
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("torchtmle.reporting", "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@suggests_keywords
def write_report(
    result: Result | Mapping[str, Result],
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
        A fitted or loaded result. Or several, as a mapping from the name of each one's endpoint: the page then begins
        with all the answers, and goes on with a part for each.
    path
        The file to write. It appears whole or not at all.
    title
        By default one is made from the names of the treatment and the outcome.
    labels, value_labels
        Columns mapped to their names in the report, and to names for their values, as in `{"arm": {0: "Placebo"}}`.
        They come before the data's own labels. The label of a status column with one cause names that cause.
        `labels` may also name an estimand, as in `{"event_free_survival": "Progression-free survival"}`.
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

    Examples
    --------
    >>> import tempfile
    >>> import torchtmle as tt
    >>> result = tt.TMLE().fit(tt.SurvivalData(tt.load_dataset("pbc")), tt.Risk(1826, causes=1))
    >>> [path.name for path in tt.write_report(result, f"{tempfile.mkdtemp()}/report.html", refit=False)]
    ['report.html']
    """
    endpoints = _endpoints(result)
    check_flag("refit", refit)
    check_flag("overwrite", overwrite)
    check_number("level", level, 0, 1)
    if not isinstance(title, str | None):
        raise ConfigError(f"title must be text; got {title!r}.")
    if not isinstance(exhibits, str | os.PathLike | None):
        raise ConfigError(f"exhibits must be the path of a folder; got {exhibits!r}.")
    words = _words(endpoints, labels, value_labels)
    if exhibits is not None:
        refuse_taken(Path(exhibits), [], overwrite)
    written, parts = [Path(path)], list[dict[str, Any]]()
    # Opened first, so that a refusal to overwrite comes before the fitting and the drawing.
    with atomic_file(path, overwrite) as file:
        for number, (name, one) in enumerate(endpoints.items(), 1):
            absent, cautions = add_companions(one, level, refit)
            keep_effects(one, level)
            worded = copy.copy(one)
            worded.config = _with_covariates_used(one) | {"labels": words[name]}
            own = {"name": name, "prefix": f"endpoint_{number}_" * (len(endpoints) > 1), "absent": absent}
            origin = {"command": command, "config_text": config_text or _config_text(worded.config)}
            parts.append(_page(worded, level, cautions) | own | origin | {"figures": draw_all(worded, level)})
        title = title or (
            parts[0]["title"] if len(parts) == 1 else answer.title_of_several(parts[0]["config"], endpoints)
        )
        bodies = [_TEMPLATES.get_template("analysis.html").render(part) for part in parts]
        html = _TEMPLATES.get_template("report.html").render(title=title, parts=parts, bodies=bodies)
        file.write(html.encode(errors="replace"))
        if exhibits is not None:
            written += write_exhibits(Path(exhibits), _exhibits(title, parts), overwrite)
    return written


def _endpoints(given: Any) -> dict[str, Result]:
    """Return the results by the names of their endpoints. A result that was given alone has the name ""."""
    if isinstance(given, Mapping) and not (given and all(isinstance(name, str) and name.strip() for name in given)):
        raise ConfigError(f"Each result needs the name of its endpoint, as text; got the names {list(given)}.")
    endpoints = dict(given) if isinstance(given, Mapping) else {"": given}
    for one in endpoints.values():
        check_result(one)
    return endpoints


def _words(endpoints: dict[str, Result], labels: Any, value_labels: Any) -> dict[str, dict[str, Any]]:
    """Return the labels of each endpoint's config. A label may be for a column that only some of them have."""
    columns = {name: wording.labelled_columns(one.config) for name, one in endpoints.items()}
    words = {}
    for name, one in endpoints.items():
        foreign = {column for own in columns.values() for column in own} - set(columns[name])
        own = [
            {key: text for key, text in given.items() if str(key) not in foreign}
            if isinstance(given, Mapping)
            else given
            for given in (labels, value_labels)
        ]
        words[name] = wording.relabelled(one.config, *own)["labels"] | ({"endpoint": name} if name else {})
    return words


def _exhibits(title: str, parts: list[dict[str, Any]]) -> list[Exhibit]:
    """Gather the figures, the main tables and the methods of all the endpoints."""
    images = [replace(x, name=part["prefix"] + x.name) for part in parts for x in part["figures"].images]
    main = {
        part["prefix"] + stem: replace(table, title=f"{part['name']}. " * bool(part["prefix"]) + table.title)
        for part in parts
        for stem, table in _main_tables(part).items()
    }
    page = _TEMPLATES.get_template("tables.html").render(title=title, tables=main.values())
    return collect(images, main, page, "\n\n".join(f"{x['name']}. " * bool(x["prefix"]) + x["methods"] for x in parts))


def _with_covariates_used(result: Result) -> dict[str, Any]:
    """Return the config with `covariates_used`, which for an older result is read from its balance table."""
    data, encoded = result.config["data"], result.diagnostics["balance"]["covariate"].unique()
    if "covariates_used" in data:
        return result.config
    used = [
        name
        for name in data["covariates"]
        if any(column in (name, f"{name} missing") or column.startswith(f"{name}=") for column in encoded)
    ]
    return result.config | {"data": data | {"covariates_used": used}}


def add_companions(result: Result, level: float, refit: bool) -> tuple[dict[str, str], list[str]]:
    """Have `result` keep the whole curves and any intention-to-treat effect at this level, where it can.

    Returns why the result still lacks a table, by its name, and the warnings and errors from making them.
    """
    absent, cautions = {}, list[str]()
    for name in ["curves", "intention_to_treat"] if deviations(result.config) else ["curves"]:
        if kept_level(result, name) == level:
            continue
        if not can_reanalyse(result):
            why = f"The result was saved without {_PHRASES[name]}, and cannot be fitted again. "
            why += f"Call {name}() before saving a result."
        elif not refit:
            why = f"The report was written with refit=False, and so without {_PHRASES[name]}."
        else:
            why = _add_companion(result, name, level, cautions)
        if name not in result.diagnostics:
            absent[name] = why
    return absent, cautions


def _add_companion(result: Result, name: str, level: float, cautions: list[str]) -> str:
    """Compute one companion, and return why it failed, if it did. A failure must not cost the main fit its report."""
    failure = ""
    with caught_warnings() as caught:
        try:
            getattr(result, name)(level)
        except TorchTMLEError as error:
            failure = f"It was not possible to estimate {_PHRASES[name]}: {error}"
    cautions += dict.fromkeys(f"For {_PHRASES[name]}: {warning.message}" for warning in caught)
    cautions += [failure] * bool(failure)
    return failure


def about_curves(result: Result, level: float) -> str:
    """Write the caption of the kept curves: how far they go, and which points are targeted."""
    curves, config = result.diagnostics["curves"], result.config
    how, last = config["curves"], selection.time_name(curves["time"].max(), config)
    if how["whole"]:
        text = f"The curves run to {last}, about as long as every arm compared is followed."
    else:
        text = f"The curves stop at {last}, as the models that were given reach no further. Follow-up goes on."
    text += f" The {curves['time'].nunique()} marked times are targeted estimates, and the lines only join them."
    text += " They were targeted together, apart from the estimates in the tables"
    text += ", on models fitted anew to all of follow-up." if how["refitted"] else "."
    if result.summary(level=level)["estimand"].isin(curves["estimand"]).any():
        text += " Stars mark the estimates in the tables, which therefore need not lie on the curves."
    text += " The darker shade is the pointwise interval, and the lighter the simultaneous band over the marked times."
    if how["level"] != level:
        text += f" Both are at the {100 * how['level']:g}% level, at which they were kept."
    if flags := set("; ".join(curves.loc[curves["scale"] == "mean", "flag"]).split("; ")) - {""}:
        text += f" Hollow points are flagged: {'; '.join(flag for flag in ADVICE if flag in flags)}."
    return text


def _page(result: Result, level: float, cautions: list[str]) -> dict[str, Any]:
    """The report's text and tables, by their names in the templates. `cautions` join the notes that matter."""
    config, summary, tipping = result.config, result.summary(level=level), result.diagnostics.get("tipping_point")
    flags = summary["flag"].str.split("; ").explode().value_counts()
    routine = notes_of(result).texts("routine", "per protocol")
    used, time_varying = wording.covariates_used(config), (config.get("history") or {}).get("covariates", [])
    return {
        "config": config,
        "title": answer.title(result),
        "doubts_title": display.DOUBTS_TITLE,
        "doubts": config.get("doubts", []),
        "assumed": display.assumed_covariates(config),
        "percent": f"{100 * level:g}%",
        "converged": result.converged,
        "question": answer.question(summary, config),
        "answer": answer.findings(result, level),
        "estimates": tables.estimate_tables(shown_rows(result, level), config, level),
        "analyses": tables.analyses_tables(result, level) if deviations(config) else [],
        "baseline": tables.baseline_table(result),
        "protocol": protocol.protocol_table(result),
        "natural_course": protocol.natural_course_table(result),
        "has_covariates": bool(used),
        "is_adjusted": bool(used) and methods.use_of_covariates(result) != "none",
        "deviations": deviations(config),
        "measured": answer.listed(wording.column_name(name, config) for name in time_varying),
        "about_curves": about_curves(result, level) if "curves" in result.diagnostics else "",
        "tipping": [] if tipping is None else display.tipping_sentences(tipping, config),
        "notes": [note for note in result.notes if note not in routine] + cautions,
        "routine": routine,
        "flags": [(flag, int(flags[flag]), advice) for flag, advice in ADVICE.items() if flag in flags],
        "rows": len(summary),
        "tables": tables.diagnostics(result, level),
        "known_propensity": wording.propensity_is_known(config),
        "methods": " ".join(methods.sentences(result, level) + benefit.method_sentences(config)),
        "benefit": benefit.section(result),
    }


def _main_tables(page: dict[str, Any]) -> dict[str, Table]:
    """The tables of the `page` that become exhibits, by the stem of each one's file."""
    estimates = page["estimates"]
    numbered = {"estimates": estimates["main"], "analyses": page["analyses"], "subgroups": estimates["subgroups"]}
    numbered["modifiers"] = page["benefit"]["tables"] if page["benefit"] else []
    named = {f"{stem}_{place}": table for stem, some in numbered.items() for place, table in enumerate(some, 1)}
    return {stem: page[stem] for stem in ("protocol", "baseline") if page[stem] is not None} | named


def _config_text(config: dict[str, Any]) -> str:
    subjects = config["data"]["subjects"]
    shown = config | {part: without_subjects(config[part], subjects) for part in ("nuisances", "question")}
    return json.dumps(shown, indent=2, ensure_ascii=False)
