"""The catalogue of error and warning codes, each with a wrong and a right example."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple


class Explanation(NamedTuple):
    """One code's entry in the catalogue.

    `command` is the command line that gives the code, with MODEL for the file; without one it is `check MODEL`.
    """

    code: str
    title: str
    explanation: str
    wrong: str = ""
    right: str = ""
    command: str = ""
    right_command: str = ""
    files: Mapping[str, str] = MappingProxyType({})
    right_files: Mapping[str, str] = MappingProxyType({})
    more: Mapping[str, object] = MappingProxyType({})  # whatever else the entry says


@functools.cache
def catalogue() -> Mapping[str, Explanation]:
    """Read every entry of the catalogue, keyed by its code and in numerical order."""
    import tomllib

    found = {}
    for path in Path(__file__).with_name("catalogue").glob("*.toml"):
        for code, entry in tomllib.loads(path.read_text("utf-8")).items():
            usual = {key: entry.pop(key) for key in Explanation._fields if key in entry}
            found[code] = Explanation(code, **usual, more=MappingProxyType(entry))
    return MappingProxyType(dict(sorted(found.items(), key=lambda pair: (pair[0][1:], pair[0]))))
