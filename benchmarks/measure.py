"""What all benchmarks share."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Row(NamedTuple):
    name: str
    ratio: float
    detail: str


class Timing(NamedTuple):
    seconds: float
    result: Any


def race(*entries: Callable[[], Any], rounds: int = 5) -> list[Timing]:
    """The best time of each, once it is warm. They take turns, so that drift is shared."""
    best = [Timing(float("inf"), _warmed(entry)) for entry in entries]
    for _ in range(rounds):
        for number, entry in enumerate(entries):
            best[number] = best[number]._replace(seconds=min(best[number].seconds, once(entry).seconds))
    return best


def _warmed(entry: Callable[[], Any]) -> Any:
    """Its result. The first call compiles, and our code is optimised within the next second of calls."""
    first, began = once(entry), time.perf_counter()
    while first.seconds < 10 and time.perf_counter() - began < 1:
        entry()
    return first.result


def once(entry: Callable[[], Any]) -> Timing:
    began = time.perf_counter()
    result = entry()
    return Timing(time.perf_counter() - began, result)


def faster(name: str, ours: float, peer: float) -> Row:
    return Row(f"{name}: times as fast", peer / ours, _against(ours, peer))


def slower(name: str, ours: float, peer: float) -> Row:
    return Row(f"{name}: times as long", ours / peer, _against(ours, peer))


def _against(ours: float, peer: float) -> str:
    return " against ".join(f"{1000 * s:.3g} ms" if s < 1 else f"{s:.3g} s" for s in (ours, peer))
