"""The one reader of tables, data and parameter files: CSV, TSV and xlsx as people really save them."""

from .reading import read_sheet
from .sheet import Sheet

__all__ = ["Sheet", "read_sheet"]
