"""From a path to a sheet."""

from __future__ import annotations

import hashlib
import os
import stat
from collections.abc import Sequence
from pathlib import Path

from ..diagnostics import NOWHERE, Span, error, suggest
from . import limits
from .delimited import read_delimited
from .sheet import Sheet

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook, or has a password",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "a netCDF or HDF5 file",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
}


def read_sheet(path: Path, wanted: Sequence[str] = (), at: Span = NOWHERE) -> Sheet:
    """Read a CSV, TSV or xlsx file, whatever its extension says.

    `wanted` holds the columns that the caller expects, which help to find the header. `at` is where the file was named.
    """
    file, data = str(path), _read_bytes(Path(path), at)
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise error("E0802", f"`{file}` is {kind}", Span(file), "save the table as CSV or xlsx")
    if data.startswith(b"PK\x03\x04"):
        from .workbook import read_workbook

        grid = read_workbook(data, file, wanted)
    else:
        grid = read_delimited(data, file, wanted)
    return Sheet(file, grid, hashlib.sha256(data).hexdigest())


def _read_bytes(path: Path, at: Span) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise error("E0801", f"`{path}` is {kind}, not a file", at, "name a CSV, TSV or xlsx file")
        if status.st_size > limits.MOST_BYTES:
            raise limits.too_large(str(path), limits.MOST_BYTES, "bytes")
        with path.open("rb") as stream:
            return stream.read(status.st_size)
    except FileNotFoundError:
        neighbours = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        raise error("E0801", f"there is no file `{path}`", at, suggest(path.name, neighbours)) from None
    except (OSError, ValueError) as cause:
        raise error("E0801", f"cannot read `{path}`: {getattr(cause, 'strerror', cause)}", at) from None
