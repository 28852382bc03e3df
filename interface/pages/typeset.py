"""Formulas as trees of MathML elements, and the pieces of a page that hold them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar
from xml.etree.ElementTree import Element, tostring

import sympy

from schisto.compiler import Printer

from .markup import Html, blank_controls, tag
from .notation import ATOM, POWER, PRODUCT, SIGNS, stem_and_subscript

Row = list[Element]  # elements that stand side by side

_LONGEST_STACKED = 64  # characters: a fraction or root that is longer would not fit a page, and is set in a line
_LONGEST_UNBROKEN = 12


def token(name: str, text: str, **attributes: str) -> Element:
    """Make an element that holds text, such as `mi` for a name or `mo` for a sign."""
    element = Element(name, attributes)
    element.text = blank_controls(text)
    return element


def parent(name: str, *children: Element, **attributes: str) -> Element:
    """Make an element that holds other elements, such as `mrow` or `mfrac`."""
    element = Element(name, attributes)
    element.extend(children)
    return element


def fenced(opening: str, row: Row, closing: str) -> Element:
    """Make a MathML `mrow` of a row of elements between brackets that grow to its height."""
    return parent("mrow", token("mo", opening), *row, token("mo", closing))


def text_of(row: Iterable[Element]) -> str:
    """Join the characters that a row shows."""
    return "".join(text for element in row for text in element.itertext())


def mathml(value: Any, varying: Iterable[str] = ()) -> Row:
    """Typeset a sympy expression or a name as a list of MathML elements. Factors that are in `varying` go last."""
    printer = _MathML(varying)
    return printer.row(printer(sympy.Symbol(value) if isinstance(value, str) else value))


class _MathML(Printer):
    """Builds the elements of a formula.

    `Printer` joins pieces as text, so each finished element stands in that text as its number, such as `{3}`, between
    the signs that `Printer` writes. A modeller's names are only ever inside elements.
    """

    words: ClassVar[dict[str, str]] = {**SIGNS, "and": "∧", "or": "∨", "not": "¬"}

    def __init__(self, varying: Iterable[str]) -> None:
        super().__init__(varying)
        self._elements: dict[str, Element] = {}
        self._widths: dict[str, int] = {}  # in characters, with the spaces around signs
        self._gap = self._kept(Element("mspace", width="0.2em"))

    def row(self, *texts: str) -> Row:
        """Turn printed text into the elements that it stands for."""
        words = re.findall(r"\{\d+\}|\w+|\.\.|==|\S", " ".join(texts))
        return [self._elements[word] if word in self._elements else _sign(word) for word in words]

    def _kept(self, element: Element, *within: str) -> str:
        """Store an element, and give the placeholder such as `{3}` that stands for it in printed text.

        `within` are the texts that it was made from, which count towards its width.
        """
        self._elements[key := f"{{{len(self._elements)}}}"] = element
        self._widths[key] = len(text_of([element])) + sum(self._width(t) - len(text_of(self.row(t))) for t in within)
        return key

    def _width(self, text: str) -> int:
        """Estimate how many characters wide a printed text is, counting what its placeholders stand for."""
        return sum(self._widths.get(word, 1) for word in re.findall(r"\{\d+\}|.", text))

    def _fenced(self, opening: str, text: str, closing: str) -> str:
        """Give the placeholder for a printed text between these brackets."""
        return self._kept(fenced(opening, self.row(text), closing), text)

    def _mrow(self, text: str) -> Element:
        return parent("mrow", *self.row(text))

    def __call__(self, value: Any, tightness: int = 0) -> str:
        text, own = self.piece(sympy.Integer(value) if isinstance(value, int) else value)
        return text if own >= tightness else self._fenced("(", text, ")")

    def name(self, name: str) -> str:
        if name == "dt":
            return self._kept(token("mi", "Δ", mathvariant="normal")) + self._kept(token("mi", "t"))
        stem, below = stem_and_subscript(name)
        if not re.fullmatch(r"[\w.]+", stem):  # the words for a table or for bands, say
            return self._gap.join(self._kept(token("mtext", word)) for word in stem.split())
        return self._kept(parent("msub", token("mi", stem), token("mtext", below)) if below else token("mi", stem))

    def factors(self, factors: Sequence[Any]) -> str:
        texts = [self(factor, POWER) for factor in factors]
        lone = (self._elements[text] for text in texts if text in self._elements)
        return ("·" if any(one.tag == "mi" and len(text_of([one])) > 1 for one in lone) else self._gap).join(
            texts
        ) or "1"

    def number(self, digits: str) -> str:
        mantissa, _, exponent = digits.partition("e")
        row = parent("mrow", token("mn", mantissa))
        if exponent:
            power = parent("msup", token("mn", "10"), token("mn", str(int(exponent)).replace("-", "−")))
            row.extend([token("mo", "×"), power])
        return self._kept(row)

    def call(self, function: str, args: Sequence[str]) -> str:
        inner = ", ".join(args)
        if function == "sqrt" and self._width(inner) <= _LONGEST_STACKED:
            return self._kept(parent("msqrt", *self.row(inner)), inner)
        if fences := {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}.get(function):
            return self._fenced(fences[0], inner, fences[1])
        return self._kept(token("mi", function)) + self._fenced("(", inner, ")")

    def power(self, base: Any, exponent: Any) -> tuple[str, int]:
        if exponent == sympy.S.Half:
            return super().power(base, exponent)
        below, above = self(base, ATOM), self(exponent)
        if [one.tag for one in self.row(below)] == ["msub"]:
            return self._kept(parent("msubsup", *self._elements[below], self._mrow(above)), above), POWER
        return self._kept(parent("msup", self._mrow(below), self._mrow(above)), below, above), POWER

    def fraction(self, top: Sequence[Any], bottom: Sequence[Any]) -> tuple[str, int]:
        above, below = (self(side[0]) if len(side) == 1 else self.factors(side) for side in (top, bottom))
        if max(self._width(above), self._width(below)) > _LONGEST_STACKED:
            under = self(bottom[0], POWER) if len(bottom) == 1 else self._fenced("(", below, ")")
            return f"{self.factors(top)} / {under}", PRODUCT
        return self._kept(parent("mfrac", self._mrow(above), self._mrow(below)), above, below), POWER

    def choice(self, condition: Any, yes: Any, no: Any) -> tuple[str, int]:
        if no == 0:  # an indicator takes one line
            holds = self._fenced("⟦", self(condition), "⟧")
            return (holds, ATOM) if yes == 1 else (self(yes, PRODUCT) + self._gap + holds, PRODUCT)
        when, otherwise = self._kept(token("mtext", "if\xa0")), self._kept(token("mtext", "otherwise"))
        first, second = (self(yes), when + self(condition)), (self(no), otherwise)
        rows = (parent("mtr", *(parent("mtd", *self.row(cell)) for cell in cells)) for cells in (first, second))
        cases = parent("mrow", token("mo", "{"), parent("mtable", *rows, columnalign="left"))
        return self._kept(cases, *first, *second), PRODUCT

    def total(self, value: Any, dims: Sequence[str]) -> tuple[str, int]:
        over, where = token("mtext", ", ".join(dims)), ""
        if getattr(value, "name", "") == "if" and value.args and value.operands[2] == 0:  # it goes under the sign
            where, value = self(value.operands[0]), value.operands[1]
            over = parent("mrow", over, *self.row(":", where))
        return self._kept(parent("munder", token("mo", "∑"), over), where) + self(value, PRODUCT), PRODUCT


def _sign(word: str) -> Element:
    """Make the MathML element for a sign or a bare word of printed text."""
    sign = {"-": "−", "==": "="}.get(word, word)
    if sign in "[]":
        return token("mo", sign, stretchy="false")
    return token("mi" if sign == "π" else "mn" if sign.isalnum() else "mo", sign)


def formula(row: Row) -> Html:
    """Write a row of MathML as HTML, in several `math` elements so that a line may end at each outer sign.

    Browsers do not break a single one.
    """
    pieces: list[Row] = [[]]
    for element in _opened(row):
        sign = element.text if element.tag == "mo" and not element.attrib else None
        if sign and sign in "+−=/∧∨" and pieces[-1]:
            pieces.append([token("mo", sign, form="infix")])
            continue
        pieces[-1].append(element)
        if (sign in (",", "·") or element.tag == "mspace") and len(text_of(pieces[-1])) > _LONGEST_UNBROKEN:
            pieces.append([])
    maths = (parent("math", *piece, displaystyle="true") for piece in pieces)
    return Html("<wbr>".join(tostring(one, "unicode") for one in maths))


def _opened(row: Row) -> Iterator[Element]:
    """Take long outer brackets out of their `mrow`, so that a line may end within them."""
    for element in row:
        if element.tag != "mrow" or element[0].text != "(" or len(text_of([element])) <= _LONGEST_UNBROKEN:
            yield element
            continue
        # Apart from its row, a bracket has nothing to take its height from.
        is_tall = any(part.tag in ("mfrac", "munder", "mtr") for part in element.iter())
        size = {"minsize": "2.2em", "maxsize": "2.2em"} if is_tall else {"stretchy": "false"}
        yield token("mo", "(", form="prefix", **size)
        yield from _opened(element[1:-1])
        yield token("mo", ")", form="postfix", **size)


def aligned_equations(sides: Iterable[tuple[Row, Row]]) -> Html:
    """Write (left, right) pairs as HTML rows of MathML, aligned at their equals signs."""
    pairs = ((formula(left), formula([token("mo", "=", form="infix"), *right])) for left, right in sides)
    return tag("div", *(tag("div", tag("span", left), tag("span", right)) for left, right in pairs), kind="equations")


def packed_equations(sides: Iterable[tuple[Row, Row]]) -> Html:
    """Write short (left, right) pairs as HTML with MathML equations, several to a line."""
    return tag(
        "div", *(tag("span", formula([*left, token("mo", "="), *right])) for left, right in sides), kind="values"
    )
