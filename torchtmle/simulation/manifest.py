"""A study's manifest, study.json: what its replicates were made with, and what to do when that has changed.

It has the `settings`, the fingerprints of the user's `code`, and each scenario's `truth` and `parameters`.
"""

from __future__ import annotations

import json
import re
import uuid
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torchtmle.errors import ConfigError, TorchTMLEWarning
from torchtmle.simulation.store import FORMAT_VERSION, StudyStore
from torchtmle.storage.fingerprints import PYTHON, Fingerprint, differing

Manifest = dict[str, Any]
# Fingerprints go by the part of the study that they are of: "question", "keep", "scenarios.NAME" or "estimators.NAME".
Fingerprints = dict[str, Fingerprint]
_BY_NAME = ("scenarios", "estimators")


@dataclass(frozen=True)
class Design:
    """What a study is now. `truth` computes a scenario's true values in their stored form."""

    settings: dict[str, Any]
    code: Fingerprints
    parameters: dict[str, Any]
    truth: Callable[[str], list[list[Any]]]


@dataclass
class _Changes:
    """How a design differs from a manifest, by the part of the study. `doubts` are where that cannot be told."""

    settings: dict[str, list[str]] = field(default_factory=dict)
    code: dict[str, list[str]] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    @property
    def parts(self) -> list[str]:
        return list(self.settings | self.code)

    def __str__(self) -> str:
        places = [place for found in self.settings.values() for place in found]
        places += [f"{part}: a change in {' and '.join(found[:3])}" for part, found in self.code.items()]
        return ", ".join(places[:5])


def opened(store: StudyStore, design: Design, on_change: str) -> Manifest:
    """Return the manifest under which `design` runs in the store's folder, and save it if that has news."""
    if (stored := store.manifest()) is None:
        if (store.folder / "summary.csv").exists() or (store.folder / "config.yaml").exists():
            raise ConfigError(f"{store.folder} holds the output of another run. Choose another output_dir.")
        return store.write_manifest(_extended(_empty(), design, []))
    changes, manifest = _changes(stored, design), json.loads(json.dumps(stored))
    if changes.parts and on_change == "rerun":
        return _replaced(store, manifest, design, changes.parts)
    # Other samples or another question cannot be summarised together, whatever the user knows.
    can_keep = all(part.startswith("estimators.") for part in changes.settings)
    if changes.parts and not (on_change == "keep" and can_keep):
        raise ConfigError(
            f"{store.folder} holds a study with other settings or code ({changes}). Results of different settings are "
            'never mixed: choose another output_dir, or on_change="rerun" to run again what has changed'
            + (', or on_change="keep" if the change affects no result.' if can_keep else ".")
        )
    if changes.parts:
        manifest["kept_changes"] = [*manifest.get("kept_changes", []), str(changes)]
        _warn(f"{store.folder} keeps its replicates from before these changes: {changes}.")
    if changes.doubts:
        _warn(
            f"It cannot be told whether {store.folder} was made with the same code, because of "
            f"{'; '.join(dict.fromkeys(changes.doubts))}. If that has changed, choose another output_dir."
        )
    manifest = _extended(manifest, design, changes.parts)
    return stored if manifest == stored else store.write_manifest(manifest)


def forget_working_values(store: StudyStore, before: Fingerprints, after: Fingerprints) -> None:
    """Stop comparing the values that the run itself changed, such as a cache or a list of calls."""
    changed = {part: differing(before[part].values, after[part].values) for part in before}
    if any(changed.values()) and (manifest := store.manifest()) is not None:
        for part, stored in manifest.get("code", {}).items():
            stored["values"] |= dict.fromkeys(changed.get(part, []))
        store.write_manifest(manifest)


def _empty() -> Manifest:
    return {
        "version": FORMAT_VERSION,
        "id": uuid.uuid4().hex,
        "settings": {"scenarios": {}, "estimators": {}},
        "truth": {},
    }


def _extended(manifest: Manifest, design: Design, changed: list[str]) -> Manifest:
    """Add to a manifest whatever is new in the design, and take over the `changed` parts."""
    settings, code = manifest["settings"], manifest.get("code", {})
    for key, now in json.loads(json.dumps(design.settings)).items():
        if key not in _BY_NAME:
            settings.setdefault(key, now)
            continue
        new = [name for name in now if name not in settings[key]]
        if key == "estimators" and new and manifest["version"] < FORMAT_VERSION:
            # These run as they are today, and not as the release that began the study would have run them.
            manifest["added"] = [*manifest.get("added", []), *new]
        settings[key] |= {name: one for name, one in now.items() if name in new or f"{key}.{name}" in changed}
    for part, now in design.code.items():
        if part in changed or code.get(part, {}).get("python") != PYTHON:
            code[part] = {"code": now.code, "values": now.values, "hints": now.hints, "python": PYTHON}
    # A study of an earlier release, with no code of the user's, has nothing to add.
    if manifest["version"] == FORMAT_VERSION or any(one["code"] for one in code.values()):
        manifest["code"] = code
    for name in design.settings["scenarios"]:
        if name not in manifest["truth"]:
            manifest["truth"][name] = design.truth(name)
            if design.parameters[name]:
                manifest.setdefault("parameters", {})[name] = design.parameters[name]
    return manifest


def _changes(manifest: Manifest, design: Design) -> _Changes:
    changes, then, now = _Changes(), manifest["settings"], json.loads(json.dumps(design.settings))
    compared = {key: (then.get(key), now[key]) for key in now if key not in _BY_NAME}
    # Scenarios and estimators may be added, and estimators may be left out of a run.
    compared |= {f"scenarios.{name}": (one, now["scenarios"].get(name)) for name, one in then["scenarios"].items()}
    shared = [name for name in now["estimators"] if name in then["estimators"]]
    compared |= {f"estimators.{name}": (then["estimators"][name], now["estimators"][name]) for name in shared}
    changes.settings = {part: found for part, pair in compared.items() if (found := _differences(*pair, part))}
    for part, code in design.code.items():
        stored = manifest.get("code", {}).get(part)
        if part == "keep" and stored is None:
            if shared:
                changes.code[part] = ["keep, which the stored replicates did not have"]
        elif part in compared or part in ("question", "keep"):
            _compare_code(part, stored, code, json.dumps(then), changes)
    return changes


def _compare_code(part: str, stored: dict[str, Any] | None, now: Fingerprint, settings: str, changes: _Changes) -> None:
    changes.doubts += now.unseen
    if stored is None:
        # The stored `settings` of every release have a digest of each function that they name.
        if any(not re.search(rf'[".]{re.escape(name.rpartition(".")[2])} ', settings) for name in now.code):
            changes.doubts.append(f"the code of {part}, of which the release that began it kept no fingerprint")
    elif stored["python"] != PYTHON:
        if now.code:
            changes.doubts.append(f"the code of {part}, which ran on Python {stored['python']}")
    else:
        changes.doubts += [f"a difference in {name}" for name in differing(stored["hints"], now.hints)]
        found = differing(stored["code"], now.code) + differing(stored["values"], now.values)
        # The same code may have moved, as from a notebook to a module, so what has no namesake goes by its digest.
        known = {*stored["code"].values(), *stored["values"].values()}
        working = {name.rpartition(".")[2] for name, digest in stored["values"].items() if digest is None}
        unmatched = {
            name: x for name, x in (now.code | now.values).items() if name not in stored["code"] | stored["values"]
        }
        found = found or [
            name for name, digest in unmatched.items() if digest not in known and name.rpartition(".")[2] not in working
        ]
        if found:
            changes.code[part] = found


def _replaced(store: StudyStore, manifest: Manifest, design: Design, parts: list[str]) -> Manifest:
    """Set aside the results that depend on the changed `parts`, and return the manifest of the others."""
    scenarios, estimators = (
        {part.partition(".")[2] for part in parts if part.startswith(f"{key}.")} for key in _BY_NAME
    )
    if "keep" in parts:
        estimators |= set(manifest["settings"]["estimators"])
    if any(part != "keep" and part.partition(".")[0] not in _BY_NAME for part in parts):
        scenarios, manifest = set(manifest["truth"]), _empty()
    for name in scenarios:
        for section in (manifest["truth"], manifest["settings"]["scenarios"], manifest.get("parameters", {})):
            section.pop(name, None)
    for name in estimators:
        manifest["settings"]["estimators"].pop(name, None)
    # The new truths come first, so that a mistake in them costs nothing.
    manifest = _extended(manifest | {"id": uuid.uuid4().hex}, design, parts)
    store.set_aside(scenarios, estimators)
    return store.write_manifest(manifest)


def _differences(stored: Any, now: Any, where: str) -> list[str]:
    """The places where two descriptions differ. An argument that a later release added to a class is no change."""
    if isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        stored, now = dict(enumerate(stored)), dict(enumerate(now))
    if not (isinstance(stored, dict) and isinstance(now, dict)):
        return [] if stored == now else [where]
    keys = list(stored) if "class" in stored else list(stored | now)
    return [place for key in keys for place in _differences(stored.get(key), now.get(key), f"{where}.{key}")]


def _warn(message: str) -> None:
    warnings.warn(message, TorchTMLEWarning, stacklevel=6)
