"""The command's arguments: as they were typed, as Hydra gets them, and as they are shown."""

from __future__ import annotations

import re
import uuid
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf.errors import OmegaConfBaseException

from torchtmle.cli.quoting import as_typed, quoted, unquoted
from torchtmle.tracking.redaction import MASK, is_secret_name, replace_secrets

# Hydra merges every group before it deletes any key. What is to replace a deleted section waits under this key.
STAGED = "_staged"
_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries conf/ inside the package; in a checkout it is beside it.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def config_name(command: str) -> str:
    """The file of conf/ that a command starts from. `check` takes the keys of `fit`."""
    return "fit" if command == "check" else command


@dataclass(frozen=True)
class Override:
    """Such as +model@learners.event.mine=hal: a `prefix`, a `name`, and a `value` that is None in ~key."""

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
        """The place in the config that it sets."""
        return self.name.rpartition("@")[2]

    @property
    def clears(self) -> bool:
        return self.prefix == "~" or str(self.value).lower() == "null"

    def __str__(self) -> str:
        return self.prefix + self.name + ("" if self.value is None else f"={self.value}")


class Arguments:
    """Hydra prints and saves whatever it is given, so it gets a stand-in for each secret.

    Attributes
    ----------
    flags, overrides
        For Hydra.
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
        """The same with a mask in their places."""
        return substituted(value, dict.fromkeys(self._secrets, MASK))

    def shown(self, overrides: Iterable[str]) -> list[str]:
        """A job's overrides as one would type them, without secrets."""
        return [self.masked(self._typed.get(one, one).replace(f"{STAGED}.", "", 1)) for one in overrides]

    def _hidden(self, override: Override) -> Override:
        if override.value is None or override.clears:
            return override
        if is_secret_name(override.key):
            return Override(override.prefix, override.name, self._stand_in(unquoted(override.value)))
        if override.key.startswith("data.") and "://" not in override.value:
            return override
        # Hydra's own spelling of an address escapes its punctuation.
        value = re.sub(r"\\([:=])", r"\1", override.value) if "://" in override.value else override.value
        return Override(override.prefix, override.name, replace_secrets(value, self._stand_in))

    def _stand_in(self, secret: str) -> str:
        """An interpolation only names a secret."""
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


def _is_set_to_sweep(parsed: Namespace, command: str, overrides: list[str]) -> bool:
    """Whether a config or an override sets hydra.mode. Hydra itself will report whatever cannot be composed."""
    name = (parsed.config_name or config_name(command)).removesuffix(".yaml")
    folders = [Path(one).resolve() for one in (parsed.config_path, CONFIG_DIR, parsed.config_dir) if one]
    folders.sort(key=lambda folder: not (folder / f"{name}.yaml").is_file())
    others = ",".join(quoted(f"file://{folder}") for folder in folders[1:])
    with suppress(HydraException, OmegaConfBaseException), initialize_config_dir(str(folders[0]), version_base="1.3"):
        fixed = [
            one.input_line for one in OverridesParser.create().parse_overrides(overrides) if not one.is_sweep_override()
        ]
        config = compose(name, [f"hydra.searchpath=[{others}]", *map(str, fixed)], return_hydra_config=True)
        return config.hydra.mode == RunMode.MULTIRUN
    return False


def _for_hydra(override: Override, given: list[Override], sweeping: bool) -> Override:
    added = [one.key for one in given if one.prefix == "+" and "@" in one.name]
    cleared = [one.key for one in given if one.clears and "@" not in one.name]
    replaced = [key for key in cleared if any(package.startswith(f"{key}.") for package in added)]
    name = override.name
    if any(override.key.startswith(f"{key}.") for key in replaced):
        name = f"{name.removesuffix(override.key)}{STAGED}.{override.key}"
    is_value = override.value is not None and "@" not in name
    return Override(
        override.prefix, name, as_typed(override.key, str(override.value), sweeping) if is_value else override.value
    )
