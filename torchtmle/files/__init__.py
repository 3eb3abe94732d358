"""Reading an analyst's data file into a frame."""

from torchtmle.files.table import read_table

__all__ = ["read_table"]
