"""Plain descriptions of estimators and questions, for a result's config and a study's fingerprint."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def describe(value: Any) -> Any:
    """Describe `value` as JSON-ready data that is the same in every process.

    Arrays may hold subject-level data, so they appear only as a digest. So does the source of a function.
    """
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float | np.generic):
        plain = value.item() if isinstance(value, np.generic) else value
        return plain if plain == plain else "nan"
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range) and len(value) <= 200:
        return [describe(item) for item in value]
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series | pd.DataFrame):
        return f"array {np.shape(value)} {_digest(repr(np.asarray(value).tolist()))}"
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if inspect.isroutine(value) or inspect.isclass(value):
        return _describe_code(value)
    return {"class": type(value).__name__, **describe(_settings(value))}


def _settings(value: Any) -> dict[str, Any]:
    if hasattr(value, "get_params"):
        return value.get_params(deep=False)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return {"distribution": value.dist.name, "args": value.args, **value.kwds}
    if isinstance(value, np.random.RandomState):
        return {"state": value.get_state(legacy=False)}
    if isinstance(value, np.random.Generator):
        return {"state": value.bit_generator.state}
    if isinstance(value, set | frozenset) and any(isinstance(item, str) for item in value):
        return {"items": sorted(value, key=repr)}
    public = {name: item for name, item in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    if type(value).__repr__ is object.__repr__:
        return public
    # An address differs between processes, and says nothing of the object at it.
    text, addresses = _ADDRESS.subn("", repr(value))
    return {"repr": text, **(public if addresses else {})}


def _describe_code(function: Any, depth: int = 0) -> str:
    """The name, and a digest of the source with the constants and neighbouring functions that it uses."""
    try:
        parts = [inspect.getsource(function)]
    except (OSError, TypeError):
        code = getattr(function, "__code__", None)
        parts = (
            [] if code is None else [code.co_code.hex(), *(repr(c) for c in code.co_consts if not inspect.iscode(c))]
        )
    if inspect.isfunction(function) and depth < 3:
        used = inspect.getclosurevars(function)
        defaults = {str(place): item for place, item in enumerate(function.__defaults__ or ())}
        for name, item in sorted({**used.globals, **used.nonlocals, **defaults}.items()):
            if inspect.isfunction(item) and item.__module__ == function.__module__:
                parts.append(_describe_code(item, depth + 1))
            elif isinstance(item, bool | int | float | str | np.ndarray):
                parts.append(f"{name}={describe(item)}")
    return f"{getattr(function, '__qualname__', 'function')} {_digest(''.join(parts))}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
