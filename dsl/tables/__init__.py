"""The one reader of tables, data and parameter files: CSV, TSV and xlsx as people really save them."""

from .reading import read_sheet
from .sheet import Sheet
from .units import Measure, is_unit, read_unit, split_unit

__all__ = ["Measure", "Sheet", "is_unit", "read_sheet", "read_unit", "split_unit"]
