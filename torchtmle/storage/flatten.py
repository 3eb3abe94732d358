"""Nested settings by dotted keys. The command line needs this before pandas has loaded."""

from __future__ import annotations

from typing import Any


def flatten(config: Any, prefix: str = "") -> dict[str, Any]:
    """A nested config by dotted keys."""
    if not isinstance(config, dict) or not config:
        return {prefix: config}
    return {name: x for key in config for name, x in flatten(config[key], f"{prefix}.{key}".lstrip(".")).items()}
