"""The options that commands share, as keywords."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias, TypedDict

from schisto.dsl import error, suggest

_MOST_RUNS = 10**10

Time: TypeAlias = float | str
Bounds: TypeAlias = tuple[float | str, float | str] | str
Wrt: TypeAlias = str | Sequence[str] | Mapping[str, Bounds | None]


class CaseOptions(TypedDict, total=False):
    """What to model."""

    scenario: str | Sequence[str] | None
    set: Mapping[str, Any] | None
    params: str | os.PathLike[str] | Any
    hold: bool
    scheme: str | None
    step: Time | None
    until: Time | None
    every: Time | None
    rtol: float | None
    atol: float | None
    stochastic: bool | None
    seed: int | None


class BatchOptions(CaseOptions, total=False):
    """And how many times."""

    sweep: Mapping[str, tuple[float | str, float | str, int] | str] | None
    samples: int | None
    runs: int | None
    cluster: Any


def refuse_others(options: Mapping[str, object], allowed: Any) -> None:
    """Python's own error for a misspelt keyword, which `**options` would otherwise swallow."""
    for name in options:
        if name not in allowed.__annotations__:
            hint = suggest(name, allowed.__annotations__, f"the options are {', '.join(allowed.__annotations__)}")
            raise TypeError(f"unexpected keyword argument `{name}`: {hint}")


def whole(name: str, value: Any, least: int = 1, most: int = _MOST_RUNS) -> int:
    is_number = isinstance(value, Real)
    if not is_number or not least <= value <= most or value != int(value):
        raise error("E0928", f"{name} is {value}", hint=f"it must be a whole number from {least} to {most:,}")
    return int(value)


def listed(value: Any) -> list[Any]:
    """One or several, as a list."""
    if value is None:
        return []
    return (
        [value]
        if isinstance(value, str) or not hasattr(value, "__iter__") or getattr(value, "ndim", 1) == 0
        else list(value)
    )


def split_assignment(text: str) -> tuple[str, str | None]:
    """At the first `=` that is not within the brackets of a cell."""
    bracket = text.find("[")
    at = text.find("=", text.find("]") if 0 <= bracket < text.find("=") else 0)
    return (text.strip(), None) if at < 0 else (text[:at].strip(), text[at + 1 :].strip())
