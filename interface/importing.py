"""Importing a model from SBML, for `schisto.from_sbml`."""

from __future__ import annotations

import os
from pathlib import Path

from schisto.dsl import Diagnostic, ModelError, Span, error, limits

from .exchange.sbml.inward.document import SbmlDocument
from .exchange.sbml.inward.events import read_events
from .exchange.sbml.inward.reading import SbmlReader
from .exchange.sbml.inward.text import as_text
from .loading import loads
from .model import Model


def from_sbml(path: str | os.PathLike[str]) -> Model:
    """Import the model in a file of SBML Level 2 or 3.

    Its `.text` is a model file. What cannot be imported is an error.
    """
    whole = Span(os.fspath(path))
    try:
        reader = SbmlReader(SbmlDocument(Path(path)))
        reader.read()
        read_events(reader)
        text = as_text(reader.system)
    except RecursionError:
        raise error("E1304", "its definitions are nested too deeply, or in a circle", whole) from None
    if len(text) > limits.MAX_FILE_BYTES:
        raise error("E1304", f"as a model it would be larger than {limits.MAX_FILE_BYTES // 10**6} MB", whole)
    try:
        return loads(text)
    except ModelError as failure:
        raise ModelError(
            Diagnostic("E1302", f"this does not make a model: {each.message}", whole, _quoted(each))
            for each in failure.diagnostics
            if each.severity == "error"
        ) from None


def _quoted(diagnostic: Diagnostic) -> str:
    return f"{diagnostic.code}, in what would be `{diagnostic.span.source.strip()[:200]}`"
