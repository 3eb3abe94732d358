"""The command's arguments: as they were typed, as Hydra gets them, and as they are shown.

Hydra parses every override. Its grammar would read `2024_01_15` as a number, and refuses accents and apostrophes, so
each path and name is first put in Hydra's quotes.
"""

from __future__ import annotations

import re
import uuid
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchtmle.tracking.redaction import MASK, is_secret_name, replace_secrets

# Hydra merges every group before it deletes any key. What is to replace a deleted section waits under this key.
STAGED = "_staged"
_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries conf/ inside the package; in a checkout it is beside it.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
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


def config_name(command: str) -> str:
    """The file of conf/ that a command starts from. `check` takes the keys of `fit`."""
    return "fit" if command == "check" else command


@dataclass(frozen=True)
class Override:
    """One argument, such as +model@learners.event.mine=hal: a `prefix`, a `name`, and a `value` (None in ~key)."""

    prefix: str
    name: str
    value: str | None

    @classmethod
    def of(cls, text: str) -> Override:
        head, equals, value = text.partition("=")
        name = head.lstrip("+~")
        return cls(head.removesuffix(name), name, value if equals else None)

    @property
    def key(self) -> str:
        """The place in the config that the override sets."""
        return self.name.rpartition("@")[2]

    @property
    def clears(self) -> bool:
        return self.prefix == "~" or str(self.value).lower() == "null"

    def __str__(self) -> str:
        return self.prefix + self.name + ("" if self.value is None else f"={self.value}")


class Arguments:
    """A command's arguments, sorted into `flags` and `overrides` for Hydra.

    Hydra prints and saves whatever it is given, so it gets a stand-in for each secret.
    """

    def __init__(self, typed: list[str], command: str = "fit") -> None:
        self._secrets: dict[str, str] = {}
        parsed = get_args_parser().parse_intermixed_args(typed)
        self.flags = [argument for argument in typed if argument not in parsed.overrides]
        given = [self._hidden(Override.of(argument)) for argument in parsed.overrides]
        single, swept = ([str(_for_hydra(one, given, sweeping)) for one in given] for sweeping in (False, True))
        alike = [one for one, other in zip(single, swept, strict=True) if one == other]
        sweeping = parsed.multirun or (single != swept and _is_set_to_sweep(parsed, command, alike))
        self.overrides = swept if sweeping else single
        self._typed = dict(zip(self.overrides, map(str, given), strict=True))

    def restored(self, value: Any) -> Any:
        """Text or a config, with the secrets back in their places."""
        return substituted(value, self._secrets)

    def masked(self, value: Any) -> Any:
        """Text or a config, with a mask in place of each secret's stand-in."""
        return substituted(value, dict.fromkeys(self._secrets, MASK))

    def shown(self, overrides: Iterable[str]) -> list[str]:
        """A job's overrides as one would type them, without secrets."""
        return [self.masked(self._typed.get(one, one).replace(f"{STAGED}.", "", 1)) for one in overrides]

    def _hidden(self, override: Override) -> Override:
        if override.value is None or override.clears:
            return override
        if is_secret_name(override.key):
            secret = override.value[1:-1] if _QUOTED.fullmatch(override.value) else override.value
            return replace(override, value=self._stand_in(secret))
        if override.key.startswith("data.") and "://" not in override.value:
            return override
        # Hydra's own spelling of an address escapes its punctuation.
        value = re.sub(r"\\([:=])", r"\1", override.value) if "://" in override.value else override.value
        return replace(override, value=replace_secrets(value, self._stand_in))

    def _stand_in(self, secret: str) -> str:
        """A random name that takes the place of `secret`. An interpolation only names a secret, so it stays."""
        if "${" in secret or secret in self._secrets or secret == MASK:
            return secret
        name = f"secret{uuid.uuid4().hex[:12]}"
        self._secrets[name] = secret
        return name


def substituted(value: Any, replacements: dict[str, str]) -> Any:
    """Text or a config, with each key of `replacements` replaced wherever it is part of a value."""
    if isinstance(value, dict):
        return {key: substituted(item, replacements) for key, item in value.items()}
    if isinstance(value, list):
        return [substituted(item, replacements) for item in value]
    if isinstance(value, str):
        for old, new in reversed(replacements.items()):
            value = value.replace(old, new)
    return value


def unstaged(config: dict[str, Any]) -> dict[str, Any]:
    """The config, with what waited under `STAGED` in the place of the sections that were deleted for it."""

    def merged(base: Any, more: Any) -> Any:
        if not (isinstance(base, dict) and isinstance(more, dict)):
            return more
        return base | {key: merged(base.get(key), item) for key, item in more.items()}

    return merged({key: value for key, value in config.items() if key != STAGED}, config.get(STAGED, {}))


def composed(folders: list[str], name: str, overrides: list[str]) -> DictConfig:
    """Compose the config `name`, Hydra's own section included, from the files in `folders`."""
    # Hydra looks for the primary config in one folder alone.
    first = next((one for one in folders if Path(one, f"{name.removesuffix('.yaml')}.yaml").is_file()), folders[0])
    search = f"hydra.searchpath=[{','.join(quoted(f'file://{one}') for one in folders if one != first)}]"
    with initialize_config_dir(first, version_base="1.3"):
        return compose(name, [search, *overrides], return_hydra_config=True)


def _is_set_to_sweep(parsed: Namespace, command: str, overrides: list[str]) -> bool:
    """Whether a config or an override sets hydra.mode. Hydra itself will report whatever cannot be composed."""
    folders = [str(Path(one).resolve()) for one in (parsed.config_path, CONFIG_DIR, parsed.config_dir) if one]
    with suppress(HydraException, OmegaConfBaseException):
        fixed = [one for one in overrides if not OverridesParser.create().parse_override(one).is_sweep_override()]
        return composed(folders, parsed.config_name or config_name(command), fixed).hydra.mode == RunMode.MULTIRUN
    return False


def _for_hydra(override: Override, given: list[Override], sweeping: bool) -> Override:
    """The override with its paths and names quoted, and moved under `STAGED` if it fills a deleted section."""
    added = [one.key for one in given if one.prefix == "+" and "@" in one.name]
    cleared = [one.key for one in given if one.clears and "@" not in one.name]
    replaced = [key for key in cleared if any(package.startswith(f"{key}.") for package in added)]
    name = override.name
    if any(override.key.startswith(f"{key}.") for key in replaced):
        name = f"{name.removesuffix(override.key)}{STAGED}.{override.key}"
    if override.value is None or "@" in name:
        return replace(override, name=name)
    return Override(override.prefix, name, _as_typed(override.key, override.value, sweeping))


def _as_typed(key: str, value: str, sweeping: bool) -> str:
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
    """Put `text` in Hydra's quotes."""
    return QuotedString(text, Quote.single).with_quotes()


def _element(key: str, text: str) -> str:
    """One value of `key`, with every path or name in it quoted, also within a list or a mapping."""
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
    """Split `text` at the commas outside brackets and quotes. An apostrophe within a word opens no quote."""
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
