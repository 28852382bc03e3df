"""Formulas as markup: MathML for pages, and one line of italics and subscripts for diagrams."""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Container, Sequence
from typing import Any, ClassVar

import sympy

from schisto.compiler import Printer
from schisto.dsl import Model

# How tightly a piece holds together, as `Printer` counts it.
_PRODUCT, _POWER, _ATOM = (Printer().piece(sample)[1] for sample in (2 * sympy.pi, sympy.pi**2, sympy.pi))
_SIGNS = {"<": "&lt;", "<=": "≤", "==": "=", "!=": "≠", "in": "∈"}
_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {name.capitalize(): letter.upper() for name, letter in _GREEK.items() if letter in "γδθλξπσφψω"}
INDICATOR = "<mrow><mo>⟦</mo>{}<mo>⟧</mo></mrow>"
_SHORT_WORDS = {"at", "by", "in", "is", "no", "of", "on", "to"}  # which take no subscript, as in `by_group`
_GAP = '<mspace width="0.2em"/>'
_LONGEST_STACKED = 64  # characters: a fraction or root that is longer would not fit a page, and is set in a line
_LONGEST_UNBROKEN = 12
_TALL = {"<mfrac>", "<munder>", "<mtr>"}
_ELEMENT = re.compile(r"(<(?:mi|mn|mo|mtext)\b[^>]*>[^<]*</\w+>|<[^>]*>)")


def escape(text: object) -> str:
    """Any text, safe in HTML, XML and their attributes."""
    return html.escape("".join(letter if letter.isprintable() or letter in "\n\t" else " " for letter in str(text)))


def _coordinates(cell: str) -> list[str]:
    return [pick.rpartition("=")[2].strip() for pick in cell.split(",")]


def _split(name: str) -> tuple[str, str]:
    """A name's stem and its subscript. Only a letter or two, or a Greek letter, takes a subscript from the name."""
    # A cell of a matrix over cells, `K[I[age=old], Y]`, has the subscript `I(old),Y`.
    flat = re.sub(r"\[([\w=, ]*)\](?=.*\])", lambda inner: f"({' '.join(_coordinates(inner[1]))})", name)
    found = re.fullmatch(r"([^\W\d_]+)(\d*(?:_\w+)?)(?:\[([\w=, ()]*)\])?", flat)
    if not found:
        return name, ""
    stem, rest, cell = found.groups()
    below = _coordinates(cell or "")
    if stem in _GREEK or (len(stem) <= 2 and stem not in _SHORT_WORDS):
        return _GREEK.get(stem, stem), ",".join(filter(None, rest.split("_") + below))
    return stem + rest, ",".join(filter(None, below))


class _Typesetter(Printer):
    """Constants come first in a product, as in `β I`: `late` has the names that change over time."""

    def __init__(self, late: Container[str]) -> None:
        self._late = late

    def ordered(self, factors: Sequence[Any]) -> list[str]:
        def rank(factor: Any) -> tuple[bool, bool]:
            symbols = getattr(factor, "free_symbols", ())
            return getattr(factor, "is_Add", False), any(symbol.name in self._late for symbol in symbols)

        return [self(factor, _POWER) for factor in sorted(factors, key=rank)]


class _Inline(_Typesetter):
    """In the tags that Graphviz and HTML share."""

    words: ClassVar[dict[str, str]] = {**_SIGNS, "pi": "π"}

    def name(self, name: str) -> str:
        stem, below = ("Δt", "") if name == "dt" else _split(name)
        return (f"<i>{escape(stem)}</i>" if len(stem) <= 2 else escape(stem)) + (
            below and f"<sub>{escape(below)}</sub>"
        )

    def factors(self, factors: Sequence[Any]) -> str:
        texts = self.ordered(factors)
        return (" · " if any(re.fullmatch(r"[^\W\d]\w{2,}", text) for text in texts) else " ").join(texts) or "1"

    def power(self, base: Any, exponent: Any) -> tuple[str, int]:
        if exponent == sympy.S.Half or re.search("<su|[ -]", self(exponent)):
            return super().power(base, exponent)
        return f"{self(base, _ATOM)}<sup>{self(exponent)}</sup>", _POWER


def inline(value: Any, late: Container[str] = ()) -> str:
    """A sympy expression, or a name."""
    return re.sub(r"(?<!\w)-", "−", _Inline(late)(sympy.Symbol(value) if isinstance(value, str) else value))


def changing(model: Model) -> set[str]:
    return {*model.variables, *model.groups, *model.lets, *model.flows}


def wrapped(markup: str, width: int) -> list[str]:
    """The lines of inline markup, broken after outer signs."""
    lines = [""]
    for piece in re.split(r"(?<=[+−·,] )(?![^<]*</)", markup):
        if lines[-1] and len(without_tags(lines[-1] + piece)) > width:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def without_tags(markup: str) -> str:
    return html.unescape(re.sub(r"<[^>]*>", "", markup))


class _MathML(_Typesetter):
    """What `Printer` itself puts between the pieces, such as signs and commas, is left for `_closed` to mark up."""

    words: ClassVar[dict[str, str]] = {**_SIGNS, "pi": "<mi>π</mi>", "and": "∧", "or": "∨", "not": "¬"}
    left, right = "<mrow><mo>(</mo>", "<mo>)</mo></mrow>"

    def name(self, name: str) -> str:
        if name == "dt":
            return '<mi mathvariant="normal">Δ</mi><mi>t</mi>'
        stem, below = _split(name)
        words = (f"<mtext>{escape(word)}</mtext>" for word in stem.split())  # of a table or of bands, say
        head = f"<mi>{escape(stem)}</mi>" if re.fullmatch(r"[\w.]+", stem) else _GAP.join(words)
        return f"<msub>{head}<mtext>{escape(below)}</mtext></msub>" if below else head

    def factors(self, factors: Sequence[Any]) -> str:
        texts = self.ordered(factors)
        words = any(re.fullmatch(r"<mi>[^<]{2,}</mi>", text) for text in texts)
        return ("<mo>·</mo>" if words else _GAP).join(texts) or "<mn>1</mn>"

    def number(self, digits: str) -> str:
        mantissa, _, exponent = digits.partition("e")
        power = exponent and f"<mo>×</mo><msup><mn>10</mn><mn>{str(int(exponent)).replace('-', '−')}</mn></msup>"
        return f"<mrow><mn>{mantissa}</mn>{power}</mrow>"

    def call(self, function: str, args: Sequence[str]) -> str:
        inner = ", ".join(args)
        if function == "sqrt" and len(without_tags(inner)) <= _LONGEST_STACKED:
            return f"<msqrt>{inner}</msqrt>"
        if fences := {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}.get(function):
            return f"<mrow><mo>{fences[0]}</mo>{inner}<mo>{fences[1]}</mo></mrow>"
        return f"<mi>{escape(function)}</mi>{self.left}{inner}{self.right}"

    def power(self, base: Any, exponent: Any) -> tuple[str, int]:
        if exponent == sympy.S.Half:
            return super().power(base, exponent)
        return _raised(self(base, _ATOM), self(exponent)), _POWER

    def fraction(self, top: Sequence[Any], bottom: Sequence[Any]) -> tuple[str, int]:
        above, below = (self(side[0]) if len(side) == 1 else self.factors(side) for side in (top, bottom))
        if max(len(without_tags(above)), len(without_tags(below))) > _LONGEST_STACKED:
            under = self(bottom[0], _POWER) if len(bottom) == 1 else self.left + below + self.right
            return f"{self.factors(top)} / {under}", _PRODUCT
        return f"<mfrac><mrow>{above}</mrow><mrow>{below}</mrow></mfrac>", _POWER

    def choice(self, condition: Any, yes: Any, no: Any) -> tuple[str, int]:
        if no == 0:  # an indicator takes one line
            holds = INDICATOR.format(self(condition))
            return (holds, _ATOM) if yes == 1 else (self(yes, _PRODUCT) + _GAP + holds, _PRODUCT)
        cases = ((yes, f"<mtext>if&#160;</mtext>{self(condition)}"), (no, "<mtext>otherwise</mtext>"))
        rows = "".join(f"<mtr><mtd>{self(value)}</mtd><mtd>{when}</mtd></mtr>" for value, when in cases)
        return f'<mrow><mo>{{</mo><mtable columnalign="left">{rows}</mtable></mrow>', _PRODUCT

    def total(self, value: Any, dims: Sequence[str]) -> tuple[str, int]:
        """A `where` goes under the sign."""
        over = f"<mtext>{escape(', '.join(dims))}</mtext>"
        if getattr(value, "name", "") == "if" and value.args and value.operands[2] == 0:
            condition, value, _ = value.operands
            over = f"<mrow>{over}<mo>:</mo>{self(condition)}</mrow>"
        return f"<munder><mo>∑</mo>{over}</munder>{self(value, _PRODUCT)}", _PRODUCT


def _raised(base: str, above: str) -> str:
    if stacked := re.fullmatch(r"<msub>(<mi>[^<]*</mi><mtext>[^<]*</mtext>)</msub>", base):
        return f"<msubsup>{stacked[1]}<mrow>{above}</mrow></msubsup>"
    return f"<msup><mrow>{base}</mrow><mrow>{above}</mrow></msup>"


def primed(name: str) -> str:
    """Only some fonts have a prime that is meant to be raised, so it is set beside the name."""
    return f"{name}<mtext>′</mtext>"


def _closed(markup: str) -> list[str]:
    """As a list of tags and whole elements, with no loose text."""
    parts = []
    for index, piece in enumerate(_ELEMENT.split(markup)):
        for loose in [piece] if index % 2 else re.findall(r"&\w+;|\w+|\.\.|==|\S", piece):
            sign = {"-": "−", "==": "="}.get(loose, loose)
            rigid = ' stretchy="false"' if sign in "[]" else ""
            parts.append(loose if index % 2 else f"<mn>{sign}</mn>" if sign.isalnum() else f"<mo{rigid}>{sign}</mo>")
    return parts


def mathml(value: Any, late: Container[str] = ()) -> str:
    """A sympy expression or a name, as the content of a `math` element."""
    return "".join(_closed(_MathML(late)(sympy.Symbol(value) if isinstance(value, str) else value)))


def breakable(markup: str) -> str:
    """MathML as several `math` elements, since browsers do not break one: a line may end before each outer sign."""
    parts = _unbracketed(_closed(markup))
    pieces, depth = [""], 0
    for part in parts:
        if depth == 0 and pieces[-1] and re.fullmatch(r"<mo>[+−=/∧∨]</mo>", part):
            pieces.append(part.replace("<mo>", '<mo form="infix">'))
            continue
        pieces[-1] += part
        depth += _deepens(part)
        may_end = depth == 0 and part in ("<mo>,</mo>", "<mo>·</mo>", _GAP)
        if may_end and len(without_tags(pieces[-1])) > _LONGEST_UNBROKEN:
            pieces.append("")
    return "<wbr>".join(f'<math displaystyle="true">{piece}</math>' for piece in pieces)


def _deepens(part: str) -> int:
    return -1 if part.startswith("</") else 0 if "</" in part or part.endswith("/>") else 1


def _unbracketed(parts: list[str]) -> list[str]:
    """Long outer brackets stop being one unbreakable row."""
    kept: list[str] = []
    start = depth = 0
    for index, part in enumerate(parts):
        depth += _deepens(part)
        if depth:
            continue
        row, start = parts[start : index + 1], index + 1
        if row[:2] == ["<mrow>", "<mo>(</mo>"] and len(without_tags("".join(row))) > _LONGEST_UNBROKEN:
            tall = not _TALL.isdisjoint(row)  # apart from its row, a bracket has nothing to take its height from
            size = 'minsize="2.2em" maxsize="2.2em"' if tall else 'stretchy="false"'
            row = [f'<mo form="prefix" {size}>(</mo>', *_unbracketed(row[2:-2]), f'<mo form="postfix" {size}>)</mo>']
        kept += row
    return kept
