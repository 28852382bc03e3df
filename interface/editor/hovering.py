"""What an editor says of a name."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from schisto.dsl import editor

from ..output import number_text

_MOST_EVALUATED, _MOST_LISTED = 1_000_000, 12  # cells
_LONGEST_DECLARATION = 400
_AT_THE_START = ("compartment", "compartments", "state", "let", "output")


def hover(outline: editor.Outline, symbol: editor.Symbol) -> str:
    """Write a symbol's declaration, description, value and origin as Markdown, with the modeller's words escaped."""
    if symbol.kind == "function":
        return _code(symbol.description)
    if symbol.item is None:
        return "\n\n".join(filter(None, [_code(f"{symbol.kind} {symbol.name}"), _plain(symbol.description)]))
    place = symbol.span
    origin = f"Declared in {Path(place.file).name}, line {place.line}." if place and place.file != outline.file else ""
    is_fast = symbol.kind in ("compartment", "state") and outline.is_fast(symbol.name)
    facts = [symbol.description, "Fast: always at rest, given the others." * is_fast, _value(outline, symbol), origin]
    return "\n\n".join([_code(outline.declaration(symbol.item)), *(_plain(fact) for fact in facts if fact)])


def _value(outline: editor.Outline, symbol: editor.Symbol) -> str:
    values = outline.values(symbol.name, _MOST_EVALUATED) if symbol.kind in ("param", *_AT_THE_START) else None
    if values is None:
        return ""
    cells, over = values.cells.ravel(), f" by {', '.join(values.dims)}" * bool(values.dims)
    if cells.dtype.kind != "f":
        shown = ", ".join(list(dict.fromkeys(cells.tolist()))[:_MOST_LISTED])
    elif np.isnan(cells).any():
        solved = "?" in outline.declaration(symbol.item) and symbol.kind in ("param", "compartment", "state")
        unit = f" Its unit is: {values.unit}." * bool(values.unit)
        return f"Solved{over} so that the model starts at rest, or has a given R0.{unit}" if solved else unit
    elif cells.min() == cells.max():
        shown = number_text(cells[0])
    elif cells.size <= _MOST_LISTED:
        shown = ", ".join(map(number_text, cells))
    else:
        shown = f"{number_text(cells.min())} to {number_text(cells.max())}"
    return f"{'Value' if symbol.kind == 'param' else 'At the start'}{over}: {shown} {values.unit}".rstrip()


def _code(text: str) -> str:
    cut = text[:_LONGEST_DECLARATION] + " ..." * (len(text) > _LONGEST_DECLARATION)
    return f"```schisto\n{cut}\n```"  # one line, which never starts with a backtick


def _plain(text: str) -> str:
    """Escape a text so that Markdown shows it as it is."""
    return re.sub(r"[\\`*_\[\]<>&#|~$!]|^[-+]|(?<=\w):(?=/)", r"\\\g<0>", text.strip())
