"""Keeping a path or a name as the text that was typed.

Hydra's grammar would read `2024_01_15` as a number and `\\\\` as one backslash, and refuses accents and apostrophes.
"""

from __future__ import annotations

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

# One piece of text, whatever it looks like.
_TEXT = re.compile(
    r"output_dir|scheduler|baseline|mlflow\.(tracking_uri|experiment|run_name)|hydra\.(run\.dir|sweep\.(sub)?dir)"
    r"|data\.(join|visits|recurrences|time_unit|date_format)|data\.((join|visits|recurrences)\.)?(path|encoding|delimiter|decimal|object)"
    r"|subgroups\..+|interventions\.(\d+\.)?(rule|name|when|strategy)|title|labels\..+|value_labels\.[^.]+\..+"
)
# Columns and labels, alone or in a list. A whole number stays one, since a label or a sheet may be a number.
_NAMES = re.compile(
    r"labels|value_labels(\.[^.]+)?|runs|reference|among|subgroups|interventions|benchmarks(\..+)?|estimand\.(causes|priority)"
    r"|interventions\.(\d+\.)?(arm|then|otherwise|always|start)|data\.(where|causes)(\..+)?|data\.((join|visits|recurrences)\.)?sheet"
    r"|data\.(time|event|treatment|covariates|censored|reference|weights|clusters|folds|start|end|stop|strata|settled"
    r"|id|exclude|categorical|entry|visit_time|deviation|administrative|treatment_start"
    r"|recurrent|recurrence_time|recurrence_cause)"
)
_SEVERAL = re.compile(
    r"runs|subgroups|interventions|benchmarks|estimand\..+|data\.(covariates|settled|exclude|categorical|strata|recurrent)"
)
_KEPT_BY_HYDRA = re.compile(r"null|true|false|-?(0|[1-9]\d*)", re.I | re.A)
_PLAIN = re.compile(r"(?!(inf|nan|true|false)$)[a-z_/][\w./@%-]*", re.I | re.A)
_QUOTED = re.compile(r"""'(\\.|[^'\\])*'|"(\\.|[^"\\])*\"""", re.S)
_FUNCTION = re.compile(r"(range|glob|sort|shuffle|int|float|str|bool)\(.*\)")
# Lists, mappings, quotes, interpolations and sweeps, which for any other key mean what Hydra says they mean.
_HYDRA_SYNTAX = re.compile(r"""[\[\]{},'"]|^(range|choice|glob|sort|shuffle|int|float|str|bool)\(""")


def as_typed(key: str, value: str, sweeping: bool) -> str:
    """An override's value, written so that Hydra reads each path or name in it as it was typed."""
    if not (_TEXT.fullmatch(key) or _NAMES.fullmatch(key)):
        return value if _HYDRA_SYNTAX.search(value) or _parses(value) else quoted(value)
    if sweeping and (choice := re.fullmatch(r"choice\((.*)\)", value)):
        value = choice[1]
    parts = _split(value)
    # Without -m, Hydra's own message says how to write a list.
    if all(parts) and (sweeping or _SEVERAL.fullmatch(key)):
        return ",".join(_element(key, part) for part in parts)
    return _element(key, value)


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return False
    return True


def quoted(text: str) -> str:
    """`text` in Hydra's quotes."""
    return QuotedString(text, Quote.single).with_quotes()


def unquoted(text: str) -> str:
    """`text` without the quotes around it, if it has any."""
    return text[1:-1] if _QUOTED.fullmatch(text) else text


def _element(key: str, text: str) -> str:
    is_text, is_name = _TEXT.fullmatch(key), _NAMES.fullmatch(key)
    if not (is_text or is_name) or text.lower() in ("", "null") or _QUOTED.fullmatch(text) or _FUNCTION.fullmatch(text):
        return text
    if is_name and text[0] + text[-1] == "[]":
        return f"[{','.join(_element(key, part) for part in _split(text[1:-1]))}]"
    if text[0] + text[-1] == "{}" and (is_name or key in ("data.join", "data.visits", "data.recurrences")):
        entries = [part.partition(":") for part in _split(text[1:-1])]
        pairs = (name + colon + _element(f"{key}.{name.strip()}", item.strip()) for name, colon, item in entries)
        return f"{{{','.join(pairs)}}}"
    if _PLAIN.fullmatch(text) or (is_name and _KEPT_BY_HYDRA.fullmatch(text)):
        return text
    # Where every backslash stands before punctuation, they are Hydra's escapes, and no Windows path.
    if re.fullmatch(r"([^\\]|\\[\[\]{}:, ])*", text):
        text = re.sub(r"\\(.)", r"\1", text)
    return quoted(text)


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes. An apostrophe within a word opens no quote."""
    parts, start, depth, place = [], 0, 0, 0
    while place < len(text):
        character = text[place]
        if (found := _QUOTED.match(text, place)) and text[:place].rstrip()[-1:] in ",[{(:":
            place = found.end() - 1
        elif character in "[{(":
            depth += 1
        elif character in "]})":
            depth -= 1
        elif character == "," and depth == 0 and text[place - 1 : place] != "\\":
            parts.append(text[start:place])
            start = place + 1
        place += 1
    return [part.strip() for part in [*parts, text[start:]]] if parts else [text.strip() or text]
