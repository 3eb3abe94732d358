"""The provenance that a result records: a description of its data, and the versions of the packages."""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib import metadata
from typing import Any

from torchtmle._version import __version__
from torchtmle.data.cohort import Cohort

# Each module, with the distributions that may supply it.
_PACKAGES = {
    "torch": ["torch"],
    "xgboost": ["xgboost", "xgboost-cpu"],
    "numpy": ["numpy"],
    "pandas": ["pandas"],
    "scipy": ["scipy"],
    "sklearn": ["scikit-learn"],
}


def describe_cohort(cohort: Cohort) -> dict[str, Any]:
    gaps = [name for name, column in (cohort.measured or cohort).covariates.items() if 0 < column.count() < len(cohort)]
    return {
        "subjects": len(cohort),
        "clusters": None if cohort.cluster is None else cohort.sampling.units,
        "columns": cohort.column_of,
        "covariates": list(cohort.covariates.columns),
        "covariates_named": cohort.covariates_named,
        **({"imputed" if cohort.measured else "incomplete": gaps} if gaps else {}),
        "settled": list(cohort.settled),
        "arms": cohort.arms,
        "causes": cohort.causes,
        **({"recurrent": cohort.causes[len(cohort.terminal) :]} if cohort.recurrent else {}),
        **({"nonfatal": cohort.nonfatal} if cohort.nonfatal else {}),
        "reference": cohort.reference,
        "time_unit": cohort.time_unit,
        "delayed_entry": cohort.enters_late,
        "landmark": cohort.counted_from or None,
        "fingerprint": cohort.fingerprint,
    }


def without_subjects(settings: Any, subjects: int, key: str = "") -> Any:
    """Remove from nested settings any list with a value for each subject, such as known treatment probabilities."""
    if isinstance(settings, list) and len(settings) == subjects and key != "times":
        return "one value for each subject"
    if isinstance(settings, dict):
        return {name: without_subjects(item, subjects, name) for name, item in settings.items()}
    return [without_subjects(item, subjects) for item in settings] if isinstance(settings, list) else settings


def versions() -> dict[str, str]:
    """The versions of the packages that the numbers depend on. None of them is imported for this."""
    return {"torchtmle": __version__, **{module: _version(module) for module in _PACKAGES}}


def _version(module: str) -> str:
    if (loaded := getattr(sys.modules.get(module), "__version__", None)) is not None:
        return str(loaded)
    for distribution in _PACKAGES[module]:
        with suppress(metadata.PackageNotFoundError):
            return metadata.version(distribution)
    return "not installed"
