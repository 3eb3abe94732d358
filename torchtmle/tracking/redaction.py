"""Preparing settings and text for the record, so that no password or token reaches a file, a tag or a message."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

MASK = "***"
_SECRET_NAME = r"(?:password|passwd|pwd|secret|token|credentials?|authorization|(?:api|access|secret|private)[_-]?key)"
# Up to the last @, since an unescaped password may hold any character. A token may stand in the user's place.
_USER = re.compile(r"(://)(?![/\\])((?:(?!://).)+)(?=@)")
_QUERY = re.compile(r"(://(?!/)[^\s?;#]*|:///(?=\?))([?;#](?:(?!,[\w+]+://)[^\s'\"])+)")
_QUERY_VALUE = re.compile(r"(=|^\?(?![^&;]*=))([^&;#]+)")
# As in password=..., {token: ...} and "Authorization": "Bearer ...", but not in a sentence.
_LABEL = rf"(?:{_SECRET_NAME}=|[{{,] ?['\"]?[\w-]*{_SECRET_NAME}['\"]?: ?|authorization: )['\"]?(?:Basic |Bearer )?+"
_NAMED = re.compile(rf"({_LABEL})(?![=$])((?<=['\"])[^'\"]+|[^\s&;,'\"}}\]]+)", re.I)
# The variables from which MLflow and its stores take their secrets.
_VARIABLE = re.compile(rf"(MLFLOW|DATABRICKS|AWS|AZURE|MYSQL|PG)\w*{_SECRET_NAME}", re.I)


def is_secret_name(key: object) -> bool:
    """Whether a setting's name, such as `api_key`, says that its value is secret. Columns may have any name."""
    name = str(key)
    return not name.startswith(("data.", "subgroups.")) and bool(re.search(rf"{_SECRET_NAME}$", name, re.I))


def replace_secrets(text: str, replacement: Callable[[str], str]) -> str:
    """`text` with `replacement(secret)` for an address's user part, its query's values, and each named secret."""

    def replaced(found: re.Match[str]) -> str:
        return found[1] + replacement(found[2])

    text = _QUERY.sub(lambda found: found[1] + _QUERY_VALUE.sub(replaced, found[2]), _USER.sub(replaced, text))
    return _NAMED.sub(replaced, text)


def redacted(value: Any, key: str = "") -> Any:
    """Text or nested settings, with a mask in place of every secret."""
    return _replace_in(value, key, lambda _: MASK)


def scrubbed(message: str, settings: Any) -> str:
    """A library's message without secrets, even where it quotes a part of one from `settings` or the environment."""
    secrets = [value for name, value in os.environ.items() if _VARIABLE.fullmatch(name)]

    def collect(secret: str) -> str:
        password = secret.partition(":")[2] or secret
        secrets.extend([secret, password, unquote(password), *re.split(r"[@/:#?]", password)])
        return MASK

    _replace_in([settings, os.environ.get("MLFLOW_TRACKING_URI")], "", collect)
    message = redacted(message)
    for secret in sorted(secrets, key=len, reverse=True):
        # Anything shorter would mask ordinary words.
        if len(secret) > 3:
            message = message.replace(secret, MASK)
    return message


def _replace_in(value: Any, key: str, replacement: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {name: _replace_in(item, f"{key}.{name}".lstrip("."), replacement) for name, item in value.items()}
    if isinstance(value, list):
        return [_replace_in(item, key, replacement) for item in value]
    if value is not None and not isinstance(value, bool) and is_secret_name(key):
        return replacement(str(value))
    return replace_secrets(value, replacement) if isinstance(value, str) else value


def flatten(config: Any, prefix: str = "") -> dict[str, Any]:
    """A nested config by dotted keys."""
    if not isinstance(config, dict) or not config:
        return {prefix: config}
    return {name: x for key in config for name, x in flatten(config[key], f"{prefix}.{key}".lstrip(".")).items()}
