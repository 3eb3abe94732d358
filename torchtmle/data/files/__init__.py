"""Reading an analyst's data file into a frame."""

from torchtmle.data.files.table import read_table

__all__ = ["read_table"]
