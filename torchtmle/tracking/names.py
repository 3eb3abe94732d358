"""Names that MLflow accepts, for labels and targets."""

from __future__ import annotations

import hashlib
import re
from typing import Any


def safe_name(label: object) -> str:
    """A label as part of an MLflow name. One that had to change gets a digest, so that no two become one."""
    text = str(label)
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "_", text).strip(".")[:30]
    return safe if safe == text and text else f"{safe}_{hashlib.sha256(text.encode()).hexdigest()[:6]}"


def target_name(row: Any) -> str:
    """Such as risk/cause_1/time_730/1_vs_0/difference: the same in every run that asks the same question."""
    parts = [safe_name(row.estimand)]
    if row.cause != "":
        parts.append(f"cause_{safe_name(row.cause)}")
    parts.append(f"time_{safe_name(f'{row.time:.10g}')}")
    if row.subgroup:
        parts.append(f"in_{safe_name(row.subgroup)}")
    compared = safe_name(row.intervention) + (f"_vs_{safe_name(row.reference)}" if row.reference else "")
    return "/".join([*parts, compared, row.scale])
