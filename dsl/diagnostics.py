"""Errors and warnings as data, and their rendering as text."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

_WIDEST_QUOTE = 160


@dataclass(frozen=True)
class Span:
    """A place in a file. Lines and columns count from 1; 0 means the file as a whole."""

    file: str = ""
    line: int = 0
    column: int = 0
    length: int = 0
    source: str = field(default="", repr=False, compare=False)  # the text of that line


NOWHERE = Span()


@dataclass(frozen=True)
class Diagnostic:
    """One error (`E...`) or warning (`W...`). Every code has an entry in `catalogue/`."""

    code: str
    message: str
    span: Span = NOWHERE
    hint: str = ""

    @property
    def severity(self) -> Literal["error", "warning"]:
        """Whether this is an error or a warning, by the first letter of its code."""
        return "warning" if self.code.startswith("W") else "error"

    @property
    def file(self) -> str:
        """The file that it is about, or an empty text."""
        return self.span.file

    @property
    def line(self) -> int:
        """Its line, counted from 1; 0 means the whole file."""
        return self.span.line

    @property
    def column(self) -> int:
        """Its column, counted from 1; 0 means the whole line."""
        return self.span.column

    def __str__(self) -> str:
        span, gutter = self.span, " " * len(str(self.span.line))
        lines = [f"{self.severity}[{self.code}]: {self.message}"]
        if span.file:
            lines.append(f"{gutter}--> " + ":".join(str(part) for part in (span.file, span.line, span.column) if part))
        if span.source and span.column:
            skipped = max(0, span.column - _WIDEST_QUOTE // 2) if len(span.source) > _WIDEST_QUOTE else 0
            quote = printable(span.source[skipped : skipped + _WIDEST_QUOTE])
            start = span.column - 1 - skipped
            carets = " " * text_width(quote[:start]) + "^" * max(1, text_width(quote[start : start + span.length]))
            lines += [f"{gutter} |", f"{span.line} | {quote}", f"{gutter} | {carets} {self.hint}".rstrip()]
        elif self.hint:
            lines.append(f"{gutter} = hint: {self.hint}")
        return "\n".join(lines)


class ModelError(Exception):
    """The model, its data or a computation on them failed. `diagnostics` holds every error and warning."""

    def __init__(self, diagnostics: Diagnostic | Iterable[Diagnostic]) -> None:
        self.diagnostics = [diagnostics] if isinstance(diagnostics, Diagnostic) else list(diagnostics)
        super().__init__("\n\n".join(map(str, self.diagnostics)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.diagnostics,)


class ModelWarning(UserWarning):
    """A result was computed, but something about it needs the modeller's attention."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        self.diagnostic = diagnostic
        super().__init__(diagnostic)


def error(code: str, message: str, span: Span = NOWHERE, hint: str = "") -> ModelError:
    """Make a `ModelError` of one diagnostic, for the caller to raise."""
    return ModelError(Diagnostic(code, message, span, hint))


def warn(code: str, message: str, span: Span = NOWHERE, hint: str = "") -> None:
    """Issue a `ModelWarning` with this code and message."""
    warnings.warn(ModelWarning(Diagnostic(code, message, span, hint)), stacklevel=2)


def warn_of(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue warnings that were made earlier, and perhaps cached."""
    for diagnostic in diagnostics:
        warnings.warn(ModelWarning(diagnostic), stacklevel=3)


def suggest(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """Make a hint that offers the known name nearest to a misspelt one, or return `otherwise` if none is near."""
    from difflib import get_close_matches

    names = list(known)
    close = [other for other in names if other.casefold() == name.casefold()] or get_close_matches(name, names, 1)
    return f"did you mean `{close[0]}`?" if close else otherwise


def quoted_list(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, as in "`a`, `b` and `c`", counting those past the first `most`."""
    quoted = [f"`{name}`" for name in names]
    if len(quoted) > most:
        quoted[most - 1 :] = [f"{len(quoted) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def printable(text: str) -> str:
    """Replace each character that cannot be printed by a space."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def text_width(text: str) -> int:
    """Count the columns that a text takes in a terminal."""
    if text.isascii():  # a printed table measures every cell
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
