"""Formats that store their own types: Parquet, SAS, Stata, SPSS and R."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from torchtmle.ingest.files.r_data import read_r
from torchtmle.ingest.files.reading import Reading
from torchtmle.ingest.files.statistical import read_sas, read_spss, read_stata, read_transport


def _read_parquet(reading: Reading) -> pd.DataFrame:
    frame = pd.read_parquet(reading.file)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if not named and not isinstance(frame.index, pd.RangeIndex):
        reading.notes.append("Skipped the saved pandas index.")
    return frame.reset_index(named) if named else frame


READERS: dict[str, Callable[[Reading], pd.DataFrame]] = {
    ".parquet": _read_parquet,
    ".pq": _read_parquet,
    ".sas7bdat": read_sas,
    ".xpt": read_transport,
    ".dta": read_stata,
    ".sav": read_spss,
    ".zsav": read_spss,
    ".rds": read_r,
    ".rda": read_r,
    ".rdata": read_r,
}
