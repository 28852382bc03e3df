"""Names and descriptions on their way into another language."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

from schisto.dsl import printable


class NamePool:
    """Hands out each name once. One that is taken gains `_`."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)

    def fresh(self, wanted: str) -> str:
        """Take the `wanted` name, with as many `_` added as make it new."""
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted

    def each(self, names: Iterable[str], spell: Callable[[str], str] = str) -> dict[str, str]:
        """Map each name to an unused one, as `spell` writes it. Those that can stay as they are choose first."""
        in_turn = sorted(dict.fromkeys(names), key=lambda name: spell(name) != name or name in self._taken)
        return {name: self.fresh(spell(name)) for name in in_turn}


def word(name: str) -> str:
    """Turn one of the compiler's names, such as `S -> I#2` or `treat.coverage`, into an identifier."""
    parts = re.findall(r"\w+", name.replace("->", " to "))
    joined = "_".join(parts) or "x"
    return f"_{joined}" if joined[0].isdigit() else joined


def one_line(text: str) -> str:
    """Make text safe for a comment, string or attribute: printable, and on one line."""
    return " ".join(printable(text).split())
