"""What formulas share on pages and in diagrams: Greek letters, subscripts and the order of factors."""

from __future__ import annotations

import re
import unicodedata

import sympy

from schisto.compiler import Printer

# How tightly a piece holds together, as `Printer` counts it.
PRODUCT, POWER, ATOM = (Printer().piece(sample)[1] for sample in (2 * sympy.pi, sympy.pi**2, sympy.pi))
SIGNS = {"<=": "≤", "==": "=", "!=": "≠", "in": "∈", "pi": "π"}
_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {name.capitalize(): letter.upper() for name, letter in _GREEK.items() if letter in "γδθλξπσυφψω"}
_SHORT_WORDS = {"at", "by", "in", "is", "no", "of", "on", "to"}  # which take no subscript, as in `by_group`


def _coordinates(cell: str) -> list[str]:
    return [pick.rpartition("=")[2].strip() for pick in cell.split(",")]


def _in_greek(name: str) -> str:
    """Spell the start of a name such as `gamma2` as its Greek letter."""
    return re.sub(r"^([^\W\d_]+)", lambda stem: _GREEK.get(stem[1], stem[1]), name)


def stem_and_subscript(name: str) -> tuple[str, str]:
    """Split a name such as `beta_h` into `β` and `h`. Only a letter or two, or a Greek letter, is a stem."""
    # A cell of a matrix over cells, `K[I[age=old], Y]`, has the subscript `I(old),Y`.
    flat = re.sub(r"\[([\w=, ]*)\](?=.*\])", lambda inner: f"({' '.join(_coordinates(inner[1]))})", name)
    found = re.fullmatch(r"([^\W\d_]+)(\d*(?:_\w+)?)(?:\[([\w.=, ()]*)\])?", flat)
    if not found:
        return name, ""
    stem, rest, cell = found.groups()
    below = [_in_greek(pick) for pick in _coordinates(cell or "")]
    if stem in _GREEK or (len(stem) <= 2 and stem not in _SHORT_WORDS):
        return _GREEK.get(stem, stem), ",".join(filter(None, rest.split("_") + below))
    return stem + rest, ",".join(filter(None, below))
