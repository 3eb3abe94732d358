"""Fingerprints of the user's own code, by which a study notices that it has changed.

They are taken of the code in memory and not of its source. So they work in a notebook, and comments do not count.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd
import torch

from torchtmle.storage.describe import describe

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# Code that uses one of these names may depend on a file or on the environment, of which we take no fingerprint.
_READS_OUTSIDE = re.compile(r"read(_\w+|lines?)?|load|loadtxt|genfromtxt|getenv|environ|import_module")
_DEEPEST = 40
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


@dataclass
class Fingerprint:
    """Digests of everything of the user's that an object runs or reads, by name.

    Attributes
    ----------
    code, values
        The user's functions and classes, and the values that they read from modules and closures.
    constants
        Those of the values that are plain numbers, which should be the same in every process.
    hints
        What may differ with no change in the results: installed packages, and a network's initial weights.
    unseen
        Whatever could not be looked into.
    """

    code: dict[str, str] = field(default_factory=dict)
    values: dict[str, str] = field(default_factory=dict)
    constants: dict[str, str] = field(default_factory=dict)
    hints: dict[str, str] = field(default_factory=dict)
    unseen: list[str] = field(default_factory=list)


def fingerprint(value: Any) -> Fingerprint:
    """Follow `value` through its settings, classes, closures, globals and imports, as far as the code is the user's."""
    walk = _Walk()
    walk.digest(value)
    found = walk.found
    # A variable that the code itself assigns, such as a count of calls, is no setting.
    found.values = {name: digest for name, digest in found.values.items() if name not in walk.assigned}
    found.constants = {name: found.values[name] for name in walk.constants & found.values.keys()}
    found.unseen = sorted(set(found.unseen))
    return found


def differing(then: Mapping[str, str | None], now: Mapping[str, str]) -> list[str]:
    """Name the parts that both have, with different digests. A part whose digest was None is not compared."""
    return [name for name, digest in now.items() if then.get(name) not in (None, digest)]


class _Walk:
    """One pass over the objects that can be reached from a value, which fills in `found`."""

    def __init__(self) -> None:
        self.found, self.assigned, self.constants, self._depth = Fingerprint(), set[str](), set[str](), 0
        # Each object is kept beside its digest, so that no other takes its address.
        self._seen: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic | range | Path):
            return _digest(str(value))
        if id(value) not in self._seen:
            self._seen[id(value)], self._depth = (value, ""), self._depth + 1
            content = self._content(value) if self._depth < _DEEPEST else self._unseen(value)
            self._seen[id(value)], self._depth = (value, _digest(content)), self._depth - 1
        return self._seen[id(value)][1]

    def _content(self, value: Any) -> object:
        if isinstance(value, ModuleType):
            return self._module(value, set())
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType) and _is_own(value.__globals__.get("__name__")):
            return self._function(value)
        if inspect.ismethod(value):
            return self.digest([value.__func__, value.__self__])
        if isinstance(value, functools.partial):
            return self.digest([value.func, value.args, value.keywords])
        if isinstance(value, property | functools.cached_property):
            return self.digest(value.fget if isinstance(value, property) else value.func)
        if (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
            return self.digest(value.__func__ if isinstance(value, staticmethod | classmethod) else wrapped)
        if inspect.isroutine(value) or isinstance(value, np.ufunc):
            self._note_package(getattr(value, "__module__", None))
            return getattr(value, "__name__", "")
        return self.digest(type(value)), self._state(value)

    def _state(self, value: Any) -> object:
        """Describe what an object holds, apart from its class."""
        if isinstance(value, Mapping):
            return [(self.digest(key), self.digest(item)) for key, item in list(value.items())]
        if isinstance(value, list | tuple | set | frozenset):
            digests = [self.digest(item) for item in value]
            return digests if isinstance(value, list | tuple) else sorted(digests)
        if isinstance(value, np.ndarray | torch.Tensor):
            return joblib.hash(value.tolist() if isinstance(value, torch.Tensor) or value.dtype == object else value)
        if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
            return joblib.hash(pd.DataFrame(value).to_csv())
        if isinstance(value, np.random.Generator | np.random.RandomState) or hasattr(value, "kwds"):
            return describe(value)
        if isinstance(value, torch.nn.Module):
            return self._network(value)
        if hasattr(value, "get_params"):
            # A model that was fitted beforehand holds more than its settings.
            return self.digest(dict(sorted((getattr(value, "__dict__", {}) | value.get_params(deep=False)).items())))
        is_opened = _is_own(type(value).__module__) or type(value).__repr__ is object.__repr__
        if is_opened and (hasattr(value, "__dict__") or hasattr(value, "__slots__")):
            names = [*getattr(value, "__dict__", ()), *getattr(value, "__slots__", ())]
            return self.digest({name: getattr(value, name, None) for name in sorted(names)})
        if hasattr(value, "__dataclass_fields__"):
            return self.digest({name: getattr(value, name, None) for name in value.__dataclass_fields__})
        return self._unseen(value) if _ADDRESS.search(text := repr(value)) else text

    def _unseen(self, value: Any) -> str:
        self.found.unseen.append(f"a {type(value).__name__} that cannot be looked into")
        return ""

    def _network(self, network: torch.nn.Module) -> object:
        """Describe a network by its layers and their settings. Its weights are as a rule drawn anew in each run."""
        own = dict(network.named_parameters(recurse=False))
        if own:
            self._add(self.found.hints, "the initial weights of a network", self.digest(own))
        settings = {name: one for name, one in vars(network).items() if name[0] != "_" and name != "training"}
        held = [settings, dict(network.named_children()), dict(network.named_buffers(recurse=False))]
        return self.digest(held), [tuple(one.shape) for one in own.values()]

    def _class(self, kind: type) -> str:
        if not _is_own(kind.__module__):
            self._note_package(kind.__module__)
            return kind.__qualname__
        name = f"{kind.__module__}.{kind.__qualname__}"
        members = {key: one for key, one in sorted(vars(kind).items()) if not _is_pythons_own(key, one)}
        for key, member in members.items():
            self._add(self.found.values, f"{name}.{key}", self.digest(member))
        self._add(self.found.values, name, self.digest([list(members), kind.__bases__]))
        return kind.__qualname__

    def _function(self, function: FunctionType) -> str:
        module, code = function.__globals__["__name__"], function.__code__
        name, steps = f"{module}.{code.co_qualname}", list(_instructions(code))
        # A test runner rewrites `assert` with names of this form, in its own process alone.
        is_rewritten = any(not one.isidentifier() for one in code.co_varnames)
        self._add(self.found.values if is_rewritten else self.found.code, name, _digest(steps))
        self._add(
            self.found.values, f"the defaults of {name}", self.digest([function.__defaults__, function.__kwdefaults__])
        )
        attributes = {
            argument for operation, argument in steps if operation in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
        }
        used: dict[str, Any] = {}
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):
                used[f"{variable} in {name}"] = cell.cell_contents
        for operation, argument in steps:
            if operation in ("LOAD_GLOBAL", "LOAD_NAME") and argument in function.__globals__:
                used[f"{module}.{argument}"] = function.__globals__[argument]
            elif operation in ("STORE_GLOBAL", "STORE_DEREF"):
                self.assigned.add(f"{module}.{argument}" if operation == "STORE_GLOBAL" else f"{argument} in {name}")
            elif operation == "IMPORT_NAME":
                used |= {f"import {one.__name__}": one for one in _imported(argument, function.__globals__)}
            if (
                operation.startswith("LOAD_")
                and operation != "LOAD_CONST"
                and "FAST" not in operation
                and _READS_OUTSIDE.fullmatch(argument)
            ):
                self.found.unseen.append(f"whatever {name} gets from {argument}")
        for label, one in used.items():
            self._read(label, one, attributes)
        return code.co_qualname

    def _read(self, name: str, value: Any, attributes: set[str]) -> None:
        """Note a value that a function reads. Of a module, only the `attributes` that the function names count."""
        self.found.values[name] = (
            self._module(value, attributes) if isinstance(value, ModuleType) else self.digest(value)
        )
        if isinstance(value, int | float):
            self.constants.add(name)

    def _module(self, module: ModuleType, attributes: set[str]) -> str:
        """Follow those `attributes` of a module of the user's that a function names."""
        if not _is_own(module.__name__):
            self._note_package(module.__name__)
            return module.__name__
        for attribute in sorted(attributes & vars(module).keys()):
            self._read(f"{module.__name__}.{attribute}", vars(module)[attribute], attributes - {attribute})
        if not attributes & vars(module).keys():
            self.found.unseen.append(f"what is used of the module {module.__name__}")
        return module.__name__

    def _note_package(self, module: str | None) -> None:
        """Note an installed module by its package's version and its file, which tell of most changes."""
        if module is not None and (package := module.partition(".")[0]) not in {"torchtmle", *sys.stdlib_module_names}:
            version, file = getattr(sys.modules.get(package), "__version__", ""), _file_of(module)
            source = file.read_bytes() if file and file.suffix == ".py" and file.is_file() else b""
            self.found.hints[f"the installed module {module}"] = _digest((version, source))

    @staticmethod
    def _add(parts: dict[str, str], name: str, digest: str) -> None:
        """Add a part. Several may have one name, as lambdas do."""
        parts[name] = _digest(parts[name] + digest) if name in parts else digest


def _instructions(code: CodeType) -> Iterator[tuple[str, str]]:
    """Yield each operation of the bytecode with its argument, and those of the functions that it defines."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif step.opname == "LOAD_CONST":
            yield (
                step.opname,
                repr(sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval),
            )
        else:
            # The names of keyword arguments are a constant, which not every Python resolves.
            yield step.opname, str(code.co_consts[step.arg or 0] if step.opname == "KW_NAMES" else step.argval)


def _imported(name: str, namespace: dict[str, Any]) -> Iterator[ModuleType]:
    """Yield the module of the user's that an `import` inside a function stands for, if it is one."""
    package = namespace.get("__package__")
    for full in (name, *([f"{package}.{name}".rstrip(".")] if package else [])):
        with suppress(ImportError, ValueError):
            if full and _is_own(full.partition(".")[0]):
                yield importlib.import_module(full)


def _is_pythons_own(name: str, member: object) -> bool:
    """Whether Python or scikit-learn put this member into a class."""
    is_special = name.startswith("__") and not isinstance(member, FunctionType | staticmethod | classmethod)
    return is_special or name == "_abc_impl" or name.endswith("_request") or inspect.ismemberdescriptor(member)


def _is_own(module: str | None) -> bool:
    """Whether a module is the user's: neither Python's, nor torchtmle's, nor installed among the site's packages."""
    if module is None or module.partition(".")[0] in {"torchtmle", *sys.stdlib_module_names}:
        return False
    file = _file_of(module)
    return module == "__main__" or file is None or not {"site-packages", "dist-packages"} & set(file.parts)


def _file_of(module: str) -> Path | None:
    """Find a module's file, or else its package's, without importing it."""
    package = module.partition(".")[0]
    if package in sys.modules:
        file = getattr(sys.modules.get(module), "__file__", None) or getattr(sys.modules[package], "__file__", None)
    else:
        file = getattr(importlib.util.find_spec(package), "origin", None)
    return Path(file) if file else None


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:12]
