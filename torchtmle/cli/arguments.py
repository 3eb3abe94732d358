"""The command's arguments: as they were typed, as Hydra gets them, and as they are shown."""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torchtmle.cli.quoting import as_typed, unquoted
from torchtmle.tracking.redaction import MASK, is_secret_name, replace_secrets

# Hydra merges every group before it deletes any key. What is to replace a deleted section waits under this key.
STAGED = "_staged"
_FLAGS_WITH_VALUES = ("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp", "--package", "-p")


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

    def __init__(self, typed: list[str]) -> None:
        self.flags: list[str] = []
        self._secrets: dict[str, str] = {}
        given = []
        for before, argument in zip(["", *typed], typed, strict=False):
            is_override = "=" in argument or argument.startswith("~")
            if argument.startswith("-") or before in _FLAGS_WITH_VALUES or not is_override:
                self.flags.append(argument)
            else:
                given.append(self._hidden(Override.of(argument)))
        sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(typed))
        self.overrides = [str(_for_hydra(one, given, sweeping)) for one in given]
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
