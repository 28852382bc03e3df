"""Opening an SBML file safely, and saying where in it something is wrong."""

from __future__ import annotations

import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat

from schisto.dsl import Diagnostic, ModelError, Span, decode, error, limits, need_extra

from ...names import one_line

MOST_BYTES = 50_000_000
_MOST_OPERANDS = 10_000  # of one operator: libsbml nests them, and a deep tree overflows its stack
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'
_HARMLESS_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")
_ABOUT_NOTES = (range(10401, 10405), range(10801, 10806))  # libsbml's complaints that change no number


class SbmlDocument:
    """An SBML file that has been screened and parsed into libsbml's `model`, with the errors found in it."""

    def __init__(self, path: Path) -> None:
        self.libsbml, self.file = need_extra("libsbml", "sbml"), str(path)
        self.refusals: list[Diagnostic] = []
        text = _text(path)
        self._lines = text.split("\n")
        self._packages: dict[str, Span] = {}
        # libsbml accepts only one XML declaration. Every line and column stays where it was for the screening.
        text = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda old: re.sub(".", " ", old[0]), text)
        self._screen(text)
        self._document = self.libsbml.readSBMLFromString(_DECLARATION + text)  # it owns the model
        self.model, self.level = self._document.getModel(), self._document.getLevel()
        for package, span in self._packages.items():
            hint = "flatten the model to core SBML in the tool that made it"
            self.refuse(f"the SBML package `{package}`", span, hint)
        if self.level == 1:
            self.refuse("SBML Level 1", self._document, "convert it to Level 2 or 3 first")
        self.raise_refusals()
        faults = [self._document.getError(number) for number in range(self._document.getNumErrors())]
        faults = [f for f in faults if f.isError() or f.isFatal()]
        faults = [fault for fault in faults if not any(fault.getErrorId() in codes for codes in _ABOUT_NOTES)]
        if faults:
            raise ModelError(map(self._explained, faults[: limits.MAX_ERRORS]))
        if self.model is None:
            self.invalid("it holds no `model`", self._document)

    def span(self, element: Any) -> Span:
        """Find the place in the file of one of libsbml's elements or errors."""
        return element if isinstance(element, Span) else self._at(element.getLine())

    def refuse(self, what: str, element: Any, hint: str) -> None:
        """Note that something cannot be imported, so that `raise_refusals` can report all at once."""
        self.refusals.append(Diagnostic("E1303", f"{what} cannot be imported", self.span(element), hint))

    def invalid(self, why: str, element: Any) -> NoReturn:
        """Raise the error that an element breaks a rule of SBML."""
        raise error("E1302", f"this is not valid SBML: {why}", self.span(element))

    def raise_refusals(self) -> None:
        """Raise the refusals noted so far, if there are any, in the order of their lines."""
        if self.refusals:
            raise ModelError(sorted(dict.fromkeys(self.refusals), key=lambda each: each.line)[: limits.MAX_ERRORS])

    def _at(self, line: int, column: int = 0) -> Span:
        """Make the span of a column on a line, or by default of the line's first tag."""
        source = self._lines[line - 1] if 0 < line <= len(self._lines) else ""
        tag = re.search(r"<[^\s>]*", source)
        if column or not tag:
            return Span(self.file, line, column, 1, source)
        return Span(self.file, line, tag.start() + 1, len(tag[0]), source)

    def _explained(self, fault: Any) -> Diagnostic:
        """Turn one of libsbml's errors into a diagnostic."""
        # libsbml states its rule, a reference, and last what it found.
        detail = one_line(fault.getMessage().strip().split("\n")[-1])
        message = f"this is not valid SBML: {one_line(fault.getShortMessage())}"
        return Diagnostic("E1302", message, self.span(fault), "" if detail.startswith("Reference") else detail[:300])

    def _screen(self, text: str) -> None:
        """Check, before libsbml sees it, that the XML is well formed, has no entities, and is safe to walk."""
        parser, children = expat.ParserCreate("utf-8", " "), [0]

        def here() -> Span:
            return self._at(parser.CurrentLineNumber, parser.CurrentColumnNumber + 1)

        def doctype(*_: object) -> None:
            raise error("E1301", "a `DOCTYPE` is not read", here(), "SBML needs none: remove it, and its entities")

        def opened(tag: str, _: object) -> None:
            space, _, name = tag.rpartition(" ")
            if len(children) == 1 and name != "sbml":
                self.invalid(f"it begins with `{one_line(name)}`, not `sbml`", here())
            package = re.fullmatch(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+", space)
            if package and package[1] not in _HARMLESS_PACKAGES:
                self._packages.setdefault(package[1], here())
            children[-1] += space.endswith("MathML")
            if len(children) > limits.MAX_NESTING or children[-1] > _MOST_OPERANDS:
                hint = f"the limits are {limits.MAX_NESTING} levels, and {_MOST_OPERANDS:,} operands of one operator"
                raise error("E1304", "this element is nested too deeply, or has too many neighbours", here(), hint)
            children.append(0)

        parser.StartDoctypeDeclHandler, parser.StartElementHandler = doctype, opened
        parser.EndElementHandler = lambda _: children.pop()
        try:
            parser.Parse(text.encode(), True)
        except expat.ExpatError as fault:
            message = f"this is not well-formed XML: {expat.ErrorString(fault.code)}"
            raise error("E1301", message, self._at(fault.lineno, fault.offset + 1)) from None


def _text(path: Path) -> str:
    """Read a file, which may be gzipped, as text with `\\n` for each end of a line."""
    whole = Span(str(path))
    try:
        if not path.is_file():
            raise error("E1301", f"there is no file `{path}`")
        with path.open("rb") as stream:
            packed = stream.read(2) == b"\x1f\x8b"
        with gzip.open(path) if packed else path.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise error("E1304", f"the file is larger than {MOST_BYTES // 10**6} MB", whole)
        if data.startswith(b"PK"):
            hint = "unpack it, and import the SBML file inside"
            raise error("E1301", "this is a zip or COMBINE archive", whole, hint)
        text = data.decode(encoding) if (encoding := _declared_encoding(data)) else decode(data)
    except (OSError, EOFError, ValueError, LookupError, zlib.error) as cause:
        raise error("E1301", f"cannot read it: {getattr(cause, 'strerror', None) or cause}", whole) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _declared_encoding(data: bytes) -> str | None:
    """Ask the XML parser what encoding the file declares, unless a byte-order mark comes first and overrides it."""
    # Given an encoding, expat only reports the declared one. It could not itself decode one such as Shift JIS.
    parser, declared = expat.ParserCreate("iso-8859-1"), list[str | None]()
    parser.XmlDeclHandler = lambda _version, encoding, _standalone: declared.append(encoding)
    with suppress(expat.ExpatError):
        parser.Parse(data[: data.find(b">") + 1] if data.startswith(b"<?xml") else b"", True)
    return declared[0] if declared else None
