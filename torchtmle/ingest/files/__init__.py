"""Reading an analyst's data file into a frame."""

from torchtmle.ingest.files.table import read_table

__all__ = ["read_table"]
