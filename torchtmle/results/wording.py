"""The names of columns, arms, causes and quantities, in the data's own words where a result's config has them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from torchtmle.data.labels import label_index, plain
from torchtmle.errors import ConfigError, check_choice
from torchtmle.ingest.descriptions import unit_in

_ESTIMANDS = {
    "risk": "Risk",
    "survival": "Event-free survival",
    "rmst": "Restricted mean survival",
    "time_lost": "Time lost",
    "quantile": "Quantile of the time",
    "hazard_ratio": "Hazard ratio",
    "average_hazard": "Average hazard",
    "mean_count": "Mean count",
    "while_alive_rate": "While-alive rate",
    "area_under_count": "Area under the mean count",
    "win": "Wins on first events",
    "time_in_favour": "Time in favour",
    "state_probability": "Probability of the state",
    "time_in_state": "Mean time in the state",
    "event_free_survival": "Event-free survival",
}
# The estimands that have rows for each tier, and what the row without a cause stands for.
TIERED = {"win": "total", "time_in_favour": "total", "state_probability": "no event", "time_in_state": "no event"}
_DEATH = re.compile(r"(all[ -]cause |any )?(death|died|dead|mortality)( from any cause)?", re.I)
COUNTS = ("mean_count", "while_alive_rate", "area_under_count")
_ANSWERS = ("yes", "no", "y", "n", "true", "false")
_TIME_TO = re.compile(r"(?:time|days|weeks|months|years)\b.*?\b(?:to|until) (.+)", re.I)
_UNIT_AT_END = re.compile(r"\s*[(\[](?:in )?(?:hours|days|weeks|months|years)[)\]]$", re.I)


def column_name(column: str, config: dict[str, Any]) -> str:
    """The column's label, or else its name. A label that several columns share gets the name too."""
    labels = _labels(config, "columns")
    if column not in labels:
        return column
    return labels[column] if list(labels.values()).count(labels[column]) == 1 else f"{labels[column]} ({column})"


def value_name(column: str, value: Any, config: dict[str, Any]) -> str:
    """The value's label, or else the value. A label that several values share gets the value too."""
    labels = _labels(config, "values").get(column, {})
    label = labels.get(str(value), str(value))
    return f"{label} ({value})" if list(labels.values()).count(label) > 1 and str(value) in labels else label


def time_unit(config: dict[str, Any]) -> str | None:
    """The unit that the user gave, or else the one that the data state."""
    return config["data"]["time_unit"] or config.get("labels", {}).get("time_unit")


def cause_name(cause: Any, config: dict[str, Any]) -> str:
    """Name a cause, such as 'death'. A cause that is only a code is named by the endpoint or by its column."""
    column, labels = config["data"]["columns"]["event"], config.get("labels", {})
    if ", " in column and cause in column.split(", "):
        # Of several event columns, each is a cause.
        return cause if "censor" in column_name(cause, config).casefold() else column_name(cause, config)
    name = _in_words(column, cause, config)
    if name is not None:
        return name
    if len(config["data"]["causes"]) > 1:
        return f"{column_name(column, config)} {cause}"
    if endpoint := _UNIT_AT_END.sub("", labels.get("endpoint") or ""):
        # "Time to death" names its event. "Overall survival" does not, and there is no risk of it.
        event = _TIME_TO.fullmatch(endpoint)
        return event[1] if event else f"an event ({endpoint})"
    label = _labels(config, "columns").get(column, "")
    if label and "censor" not in label.casefold():
        return f"an event ({label})"
    return f"{column} {cause}" if column.casefold() == "event" else f"an event ({column} = {cause})"


def quantity_name(estimand: str, cause: Any, config: dict[str, Any]) -> str:
    """Name an estimand with its cause, such as 'Risk of death'."""
    name = config.get("labels", {}).get("estimands", {}).get(estimand) or _estimand_name(estimand, config)
    if estimand in TIERED and (cause != "" or estimand.endswith(("state", "probability"))):
        return f"{name}: {tier_name(estimand, cause, config)}"
    if cause == "":
        return f"{name} to any event" if estimand == "quantile" else name
    return f"{name} {'to' if estimand in ('time_lost', 'quantile') else 'of'} {cause_name(cause, config)}"


def _estimand_name(estimand: str, config: dict[str, Any]) -> str:
    if estimand == "win" and estimand in config.get("question", {}).get("tiers", {}):
        return "Wins and losses"
    if estimand != "survival":
        return _ESTIMANDS.get(estimand, estimand)
    data, labels = config["data"], config.get("labels", {})
    terminal = [cause_name(cause, config) for cause in data["causes"] if cause not in data.get("recurrent", [])]
    endpoint = _UNIT_AT_END.sub("", labels.get("endpoint") or "")
    if named := [name for name in (endpoint, *terminal[: len(terminal) == 1]) if "survival" in name.casefold()]:
        return re.sub(r"^an event \((.*)\)$", r"\1", named[0])
    if len(terminal) == 1 and _DEATH.fullmatch(terminal[0]):
        return "Overall survival"
    return "Survival" if len(terminal) == 1 or "recurrent" in data else _ESTIMANDS[estimand]


def tier_name(estimand: str, cause: Any, config: dict[str, Any]) -> str:
    """Name a tier or a state of one of the `TIERED` estimands."""
    return TIERED[estimand] if cause == "" else cause_name(cause, config)


def intervention_name(label: str, config: dict[str, Any]) -> str:
    """Name an intervention. An arm that is only a code, or only yes or no, gets its column's name in front."""
    column, arms = config["data"]["columns"]["treatment"], {str(arm): arm for arm in config["data"]["arms"]}
    if label not in arms:
        return label
    name = _in_words(column, arms[label], config)
    return f"{column_name(column, config)} {value_name(column, label, config)}" if name is None else name


def outcome_name(outcome: str, config: dict[str, Any]) -> str:
    """Name a nuisance model's outcome, such as 'event 1' or 'treatment under a strategy', in the user's words."""
    names = {f"event {cause}": cause_name(cause, config) for cause in config["data"]["causes"]}
    names["treatment"] = column_name(config["data"]["columns"]["treatment"], config)
    # In a result of an earlier release, the final period of a grace period is its "last stretch".
    stem, under, condition = outcome.replace("the last stretch of", "the final period of").partition(" under ")
    return names.get(outcome) or names.get(stem, stem) + under + condition


def among_name(config: dict[str, Any]) -> str:
    """Name the arm that `among` selects, however it was spelt there."""
    arms = config["data"]["arms"]
    return intervention_name(str(arms[label_index(config["question"]["among"], arms, "arm")]), config)


def level_name(text: str, config: dict[str, Any]) -> str:
    """Name a subgroup or an encoded covariate, such as 'sex=1' or 'age missing', with the labels that apply to it."""
    columns = [*config["data"]["covariates"], config["data"]["columns"]["treatment"]]
    if text in columns:
        return column_name(text, config)
    for column in sorted(columns, key=len, reverse=True):
        if text == f"{column} missing":
            return f"{column_name(column, config)} missing"
        if text.startswith(f"{column}="):
            value, comma, rest = text.removeprefix(f"{column}=").partition(", ")
            words = column_name(column, config), value_name(column, value, config)
            named = "=".join(words) if words == (column, value) else ": ".join(words)
            return named + comma + level_name(rest, config)
    return text


def covariates_used(config: dict[str, Any]) -> list[str]:
    """The baseline covariates less those left out as constant or redundant. Older results did not tell them apart."""
    return config["data"].get("covariates_used", config["data"]["covariates"])


def deviations(config: dict[str, Any]) -> int:
    """Count the subjects who deviated from their baseline arm. If any did, the estimates are per protocol."""
    return (config.get("history") or {}).get("deviations", 0)


def propensity_is_known(config: dict[str, Any]) -> bool:
    library = config["nuisances"].get("libraries", {}).get("treatment", {})
    return [learner["class"] for learner in library.values()] == ["KnownPropensity"]


def is_randomised(config: dict[str, Any]) -> bool:
    """Say whether the arms are compared as a trial assigned them, judged by a known propensity, strata or CDISC."""
    columns = config["data"]["columns"]
    is_trial = propensity_is_known(config) or "strata" in columns or columns["event"].upper() == "CNSR"
    return is_trial and "strategies" not in config and not deviations(config)


def labelled_columns(config: dict[str, Any]) -> list[str]:
    """List the columns that a user may label."""
    data = config["data"]
    causes = [name for name in data["columns"]["event"].split(", ") if name in data["causes"]]
    return [*data["columns"].values(), *data["covariates"], *causes]


def relabelled(config: dict[str, Any], labels: Any, value_labels: Any) -> dict[str, Any]:
    """A copy of `config` in which the user's labels for columns, estimands and values come before the data's own."""
    data, from_data = config["data"], config.get("labels", {})
    columns, values = dict(_labels(config, "columns")), dict(_labels(config, "values"))
    roles, known = data["columns"], labelled_columns(config)
    given = {str(name): _checked_text(text, name) for name, text in _entries(labels, "labels")}
    estimands = {name: given.pop(name) for name in list(given) if name in _ESTIMANDS and name not in known}
    for name in given:
        check_choice("A column in labels", name, known)
    for name, words in _entries(value_labels, "value_labels"):
        check_choice("A column in value_labels", str(name), known)
        values[str(name)] = dict(values.get(str(name), {}))
        for code, text in _entries(words, f"value_labels[{name!r}]"):
            # The codes for censoring are not recorded, so a label for one cannot be told from a mistake.
            if name == roles["treatment"]:
                code = data["arms"][label_index(code, data["arms"], f"arm, in value_labels[{name!r}],")]
            values[str(name)][str(plain(code))] = _checked_text(text, code)
    if roles["event"] in given and len(data["causes"]) == 1:
        named = {str(name): words for name, words in _entries(value_labels, "value_labels")}.get(roles["event"], {})
        if str(data["causes"][0]) not in [str(plain(code)) for code in named]:
            values[roles["event"]] = {str(data["causes"][0]): given[roles["event"]]}
    unit = unit_in(given.get(roles.get("time", ""), "")) or from_data.get("time_unit")
    words = {"columns": columns | given, "values": values, "time_unit": unit}
    return config | {"labels": from_data | words | ({"estimands": estimands} if estimands else {})}


def _labels(config: dict[str, Any], part: str) -> dict[str, Any]:
    return config.get("labels", {}).get(part, {})


def _in_words(column: str, value: Any, config: dict[str, Any]) -> str | None:
    """The value or its label, if that can stand without the column's name."""
    name = value_name(column, value, config)
    is_text = isinstance(value, str) or name != str(value)
    return name if is_text and name.casefold() not in _ANSWERS else None


def _entries(given: Any, argument: str) -> list[tuple[Any, Any]]:
    if not isinstance(given, Mapping | None):
        raise ConfigError(f"{argument} must be a mapping; got {given!r}.")
    return list((given or {}).items())


def _checked_text(text: Any, of: Any) -> str:
    if not isinstance(text, str) or not text.strip():
        raise ConfigError(f"The label of {of!r} must be some text; got {text!r}. Labels of codes go in value_labels.")
    return text
