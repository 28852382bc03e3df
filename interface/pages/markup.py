"""Pieces of a page. Each escapes what it is given, unless that is `Html` already."""

from __future__ import annotations

import base64
import html
import io
import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 200
ABOUT = "Meaning"


class Html(str):
    """Text that is already markup, and so is not escaped again."""


def blank_controls(text: str) -> str:
    """Replace the characters that XML cannot hold, or that would hide or reorder text, with spaces."""
    return "".join(letter if letter.isprintable() or letter in "\n\t\xa0" else " " for letter in text)


def escape(text: object) -> str:
    """Make any text safe in HTML, XML and their attributes."""
    return html.escape(blank_controls(str(text)).replace("\xa0", " "))


def joined(parts: Iterable[object]) -> Html:
    """Join pieces of a page, escaping those that are not `Html`."""
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, *content: object, **attributes: str) -> Html:
    """Write an HTML element around its content. The attribute `kind` is written as `class`."""
    pairs = (f' {key.replace("kind", "class")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{''.join(pairs)}>{joined(content)}</{name}>")


def prose(text: str) -> Html:
    """Write a message as HTML, with what it has in backticks as `code` elements."""
    return joined(tag("code", part) if index % 2 else part for index, part in enumerate(text.split("`")))


def note(text: str) -> Html:
    """Write a message as an HTML paragraph of small print."""
    return tag("p", prose(text), kind="note")


def number(value: float) -> str:
    """Format a number for a page: six digits, thousands grouped, and nothing for NaN."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value + 0.0:{',' if abs(value) >= 1e4 else ''}.6g}"


def table(names: Sequence[object], rows: Sequence[Sequence[object]]) -> Html:
    """Write an HTML table of up to `MOST_ROWS` rows under the headings `names`, without its empty columns.

    A last column called `ABOUT` gets a line of its own on a phone.
    """

    def text(cell: object) -> object:
        if isinstance(cell, bool):
            return "yes" if cell else "no"
        return number(float(cell)) if isinstance(cell, Real) else "" if cell is None else cell

    kinds = {
        index: "number" if any(isinstance(cell, Real) and not isinstance(cell, bool) for cell in column) else "text"
        for index, column in enumerate(zip(*rows, strict=True))
        if any(text(cell) != "" for cell in column)
    }

    described = names[-1] == ABOUT and len(names) - 1 in kinds

    def line(name: str, cells: Sequence[object]) -> Html:
        return tag("tr", *(tag(name, text(cells[index]), kind=kind) for index, kind in kinds.items()))

    body = tag("tbody", *(line("td", row) for row in rows[:MOST_ROWS]))
    cut = note(f"These are the first {MOST_ROWS} of {len(rows):,} rows.") if len(rows) > MOST_ROWS else ""
    whole = tag("table", tag("thead", line("th", names)), body, kind="described" * described)
    return joined([tag("div", whole, kind="wide"), cut])


def picture(figure: Figure, about: str) -> Html:
    """Write a matplotlib figure as an HTML `img` of embedded SVG, so that nothing in it can clash with the page."""
    stream = io.BytesIO()
    figure.savefig(stream, format="svg", dpi=150, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return Html(f'<img alt="{escape(about)}" src="{source}">')
