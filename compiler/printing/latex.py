"""Sympy expressions as LaTeX. A modeller's names and text stay text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import ClassVar

import sympy

from schisto.dsl import builtins, deep_stack

from ..symbols import Expr
from .text import ATOM, POWER, PRODUCT, Piece, Printer

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_LETTERS = frozenset(f"{_GREEK} omega {_CAPITALS}".split())
_FENCES: dict[str, tuple[str, str] | None] = {name: builtin.latex for name, builtin in builtins.BUILTINS.items()}
_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}"} | {letter: "\\" + letter for letter in "{}$&#_%"}


@deep_stack()
def as_latex(value: Expr) -> str:
    """Write an expression as LaTeX for math mode."""
    return _Latex()(value)


def latex_text(text: str) -> str:
    """Escape any text for LaTeX's text mode."""
    return "".join(_ESCAPES.get(letter, letter if letter.isprintable() else " ") for letter in text)


class _Latex(Printer):
    """A printer that spells expressions in LaTeX."""

    words: ClassVar[dict[str, str]] = {
        "<=": r"\le",
        "==": "=",
        "!=": r"\ne",
        "and": r"\land",
        "or": r"\lor",
        "not": r"\lnot",
        "in": r"\in",
        "pi": r"\pi",
    }
    times, left, right = r" \, ", r"\left(", r"\right)"

    def name(self, name: str) -> str:
        if name == "dt":
            return r"\Delta t"
        if name.endswith("(0)"):
            return self.name(name[:-3]) + "(0)"
        found = re.fullmatch(r"([^\W\d_]+)(\d*)((?:[_.]\w+)*)(?:\[([\w=, ]*)\])?", name)
        if not found:
            return rf"\text{{{latex_text(name)}}}"
        stem, digits, rest, cell = found.groups()
        below = [
            digits,
            *re.split(r"[_.]", rest),
            *(pick.rpartition("=")[2].strip() for pick in (cell or "").split(",")),
        ]
        if len(stem) > 2 and _spelt(stem) not in _LETTERS:
            stem, below = stem + digits + rest, below[len(re.split(r"[_.]", rest)) + 1 :]
        below = [_word(part) for part in below if part]
        return _word(stem) + (f"_{{{','.join(below)}}}" if below else "")

    def number(self, digits: str) -> str:
        mantissa, _, exponent = digits.partition("e")
        return rf"{{{mantissa} \times 10^{{{int(exponent)}}}}}" if exponent else digits

    def call(self, function: str, args: Sequence[str]) -> str:
        before, after = _FENCES.get(function) or (rf"\operatorname{{{function}}}\left(", r"\right)")
        return before + ", ".join(args) + after

    def power(self, base: Expr, exponent: Expr) -> Piece:
        if exponent == sympy.S.Half:
            return super().power(base, exponent)
        return f"{{{self(base, ATOM)}}}^{{{self(exponent)}}}", POWER

    def fraction(self, top: Sequence[Expr], bottom: Sequence[Expr]) -> Piece:
        above, below = (self(side[0]) if len(side) == 1 else self.factors(side) for side in (top, bottom))
        return rf"\frac{{{above}}}{{{below}}}", POWER

    def choice(self, condition: Expr, yes: Expr, no: Expr) -> Piece:
        rows = rf"{self(yes)} & \text{{if }} {self(condition)} \\ {self(no)} & \text{{otherwise}}"
        return rf"\begin{{cases}} {rows} \end{{cases}}", PRODUCT

    def total(self, value: Expr, dims: Sequence[str]) -> Piece:
        return rf"\sum_{{{', '.join(map(self.name, dims))}}} {self(value, PRODUCT)}", PRODUCT


def _spelt(letter: str) -> str:
    """The name of a Greek letter, which LaTeX cannot take as it is."""
    words = unicodedata.name(letter, "").split() if len(letter) == 1 else []
    name = words[-1].replace("LAMDA", "LAMBDA").lower() if words[:1] == ["GREEK"] else letter
    return name.capitalize() if "CAPITAL" in words and name != letter else name


def _word(word: str) -> str:
    if _spelt(word) in _LETTERS:
        return "\\" + _spelt(word) + "{}"
    if word.isascii() and (len(word) == 1 or word.isdigit()):
        return word
    return rf"\mathrm{{{latex_text(word)}}}" if word.isascii() else rf"\text{{{latex_text(word)}}}"
