"""User-chosen terms of a proportional hazards model."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from torch import Tensor

from torchtmle.data.assignment import evaluate
from torchtmle.errors import ConfigError
from torchtmle.learners.features import Layout


def evaluate_terms(terms: Sequence[str], features: Tensor, layout: Layout) -> tuple[Tensor, list[str]]:
    """The design [subject, column] and its names. A term is factors joined by ':', each a column or an expression."""
    frame = layout.frame(features)
    columns: dict[str, np.ndarray] = {}
    for term in terms:
        parts = [term] if term in layout.names + layout.sources else term.split(":")
        for factors in product(*(_factor(part.strip(), frame, layout).items() for part in parts)):
            columns[":".join(name for name, _ in factors)] = np.prod([values for _, values in factors], axis=0)
    design = np.column_stack([*columns.values(), np.empty((len(frame), 0))])
    return features.new_tensor(design), list(columns)


def _factor(text: str, frame: pd.DataFrame, layout: Layout) -> dict[str, np.ndarray]:
    own = [name for name, source in zip(layout.names, layout.sources, strict=True) if text in (name, source)]
    if own:
        return {name: frame[name].to_numpy() for name in own}
    if "^" in text:
        raise ConfigError(f"In the term {text!r}, write a power with ** instead of ^.")
    values = evaluate(text, frame, f"The term {text!r}").astype(float)
    if not np.isfinite(values).all():
        raise ConfigError(f"The term {text!r} must give one finite number for each subject.")
    return {text: values}
