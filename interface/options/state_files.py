"""The file of a saved state: a zip of plain NumPy arrays, one of which is a header in JSON. Nothing in it is run."""

from __future__ import annotations

import json
import os
import stat
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from schisto import runtime
from schisto.compiler import FIRST_KEY, KEY, STATUS
from schisto.dsl import Floats, ModelError, Span, error, visible_part

from ..output import whole_file

FORMAT_VERSION = 1
_KIND = "schisto state"
_MOST_BYTES = 8 << 30
_AGAIN = "make one with `run --save-state FILE.npz`"
# What the header must hold. A list stands for any number of its item, and a dict for any keys with its value.
_HEADER: dict[str, Any] = {
    **dict.fromkeys(("time", "time_unit", "start", "step", "scenario"), str),
    **dict.fromkeys(("samples", "runs", "seed"), int),
    **dict.fromkeys(("is_report", "stochastic"), bool),
    **{name: [str] for name in ("variables", "controls", "labels")},
    **{name: {"": [str]} for name in ("dims", "coordinates", "sample_labels")},
    "inherited": {"": str | bool | int},
    "varied": [str],
}


@dataclass(frozen=True, eq=False)
class StateFile:
    """What a file holds: the states, the values that were set and varied, and in `header` the facts of their model."""

    header: Mapping[str, Any]
    states: runtime.SavedStates
    settings: Mapping[str, Floats]  # as in a `Case`
    varied: Mapping[str, Floats]  # by the text of the cells, with a row for each sample


def write_state(path: Path, file: StateFile, inputs: Iterable[Path]) -> None:
    """Write a state's file, whole or not at all."""
    states = file.states
    samples = states.count // states.runs
    header = {"kind": _KIND, **file.header, "time": str(states.time), "samples": samples, "runs": states.runs}
    header |= {"is_report": states.is_report, "stochastic": states.is_stochastic}
    header["dims"] = {name: one.dims for name, one in states.arrays.items()}
    header["varied"] = list(file.varied)
    arrays: dict[str, Any] = {"format_version": np.int64(FORMAT_VERSION), "header": np.array(json.dumps(header))}
    for name, one in states.arrays.items():
        arrays[f"state/{name}"] = one.rows.reshape(samples, states.runs, *one.rows.shape[1:])
    arrays |= {f"set/{name}": values for name, values in file.settings.items()}
    arrays |= {f"varied/{text}": rows for text, rows in file.varied.items()}
    with whole_file(path, inputs) as partial, partial.open("wb") as stream:
        np.savez(stream, **arrays)


def check_size(size: int) -> None:
    """Refuse a state of so many bytes that it could not be read again."""
    if size > _MOST_BYTES:
        message = f"the state takes {size / 2**30:,.0f} GB, and the limit is {_MOST_BYTES >> 30}"
        raise error("E0931", message, hint="save fewer samples or runs to a file")


def read_state(path: str | os.PathLike[str]) -> StateFile:
    """Read a state's file. One that is missing, damaged, foreign or too new is an error."""
    name = os.fspath(path)

    def refusal(cause: str, hint: str = _AGAIN) -> ModelError:
        return error("E0812", f"cannot resume from `{name}`: {cause}", Span(name), hint)

    try:
        if not stat.S_ISREG(Path(name).stat().st_mode):
            raise refusal("it is not an ordinary file")
        with zipfile.ZipFile(name) as archive:
            if not {"format_version.npy", "header.npy"} <= set(archive.namelist()):
                raise refusal("it is not a saved state")
            check_size(sum(member.file_size for member in archive.infolist()))
            if (version := int(_array(archive, "format_version.npy"))) > FORMAT_VERSION:
                raise refusal(f"its format is {version}, and this schisto reads {FORMAT_VERSION}", "upgrade schisto")
            return _parsed(
                {member.removesuffix(".npy"): _array(archive, member) for member in archive.namelist()}, name
            )
    except ModelError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as cause:
        raise refusal(str(cause.strerror).lower()) from None
    except Exception as cause:  # zip, its decompressors, NumPy and JSON each have their own
        raise refusal(f"it is damaged, or is not a saved state ({cause})") from None


def _array(archive: zipfile.ZipFile, member: str) -> Any:
    """Read one array, once its header has been seen to ask for no more memory than the member holds."""
    stream: IO[bytes]
    with archive.open(member) as stream:
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0)(
            stream
        )
        is_whole = stream.tell() + prod(shape) * dtype.itemsize == archive.getinfo(member).file_size
        _require(is_whole and dtype.kind in "fiuU", member)
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)


def _parsed(arrays: Mapping[str, Any], file: str) -> StateFile:
    """Check that the arrays of a file agree with its header, and sort them."""
    header = json.loads(arrays["header"].item())
    _require(header.get("kind") == _KIND, "kind")
    for key, form in _HEADER.items():
        _require(_has_form(header.get(key), form), key)
    samples, runs, saved = header["samples"], header["runs"], {}
    _require(samples > 0 and runs > 0 and {STATUS, KEY, FIRST_KEY} <= header["dims"].keys(), "dims")
    _require(header["inherited"].keys() <= {"scheme", "step", "stochastic", "runs"}, "inherited")
    _require(all(texts and samples % len(texts) == 0 for texts in header["sample_labels"].values()), "sample_labels")
    _require(all("e" not in header[key].lower() for key in ("time", "start", "step")), "time")
    for name, dims in header["dims"].items():
        rows = arrays[f"state/{name}"]
        kinds = ["uint64"] if name in (KEY, FIRST_KEY) else ["float64"] if visible_part(name) else ["float64", "int64"]
        _require(rows.shape[:2] == (samples, runs) and rows.ndim == 2 + len(dims) and rows.dtype.name in kinds, name)
        saved[name] = runtime.SavedArray(tuple(dims), rows.reshape(samples * runs, *rows.shape[2:]))
    settings = {key.removeprefix("set/"): one.astype(float) for key, one in arrays.items() if key.startswith("set/")}
    varied = {text: arrays[f"varied/{text}"].astype(float) for text in header["varied"]}
    _require(all(len(rows) == samples for rows in varied.values()), "varied")
    time, is_report = Fraction(header["time"]), header["is_report"]
    states = runtime.SavedStates(time, is_report, runs, samples * runs, saved, header["stochastic"], file)
    return StateFile(header, states, settings, varied)


def _has_form(value: object, form: Any) -> bool:
    if isinstance(form, list):
        return isinstance(value, list) and all(_has_form(item, form[0]) for item in value)
    if isinstance(form, dict):
        return isinstance(value, dict) and all(_has_form(item, form[""]) for item in value.values())
    return isinstance(value, form)


def _require(holds: bool, part: str) -> None:
    if not holds:
        raise ValueError(f"`{part}` is wrong")
