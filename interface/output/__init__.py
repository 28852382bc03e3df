"""How results leave the program: as a table on a stream, or as a file that is written whole or not at all."""

from .destination import check_destination, whole_file
from .flatten import table_of
from .table import Table
from .text import render
from .writers import write

__all__ = ["Table", "check_destination", "render", "table_of", "whole_file", "write"]
