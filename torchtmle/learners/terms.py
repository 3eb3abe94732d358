"""User-chosen terms of a proportional hazards model."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
import pandas as pd
from torch import Tensor

from torchtmle.errors import ConfigError, TorchTMLEWarning
from torchtmle.regimes.assignment import evaluate
from torchtmle.survival.features import Layout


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


def warn_of_formulas(terms: Sequence[str], layout: Layout) -> None:
    """In R's formulas, + and * between columns add terms. Here they are arithmetic, which gives one column."""
    columns = layout.names + layout.sources
    for term in terms:
        parts = [part.strip() for part in re.split(r"\+|(?<!\*)\*(?!\*)", term)]
        if term in columns or len(set(parts)) < 2 or not all(_is_term(part, columns) for part in parts):
            continue
        meant = []
        for summand in term.split("+"):
            factors = [part.strip() for part in re.split(r"(?<!\*)\*(?!\*)", summand)]
            meant += [":".join(some) for size in range(len(factors)) for some in combinations(factors, size + 1)]
        message = f"the term {term!r} is one column, by arithmetic; for R's formula of that name, write terms={meant}"
        warnings.warn(message, TorchTMLEWarning, stacklevel=3)


def _is_term(text: str, columns: tuple[str, ...]) -> bool:
    """Whether `text` stands by itself and has a column in it, as `log(x)` does, and neither `log(x` nor `2`."""
    return text.count("(") == text.count(")") and any(name in text for name in columns)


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
