"""What an SBML model says of itself: its unit of time, its notes, and the run that an export recorded."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..system import ANNOTATION, SECONDS, Run
from .document import Document


def time_unit(document: Document) -> str | None:
    model, libsbml = document.model, document.libsbml
    name = model.getTimeUnits() if document.level > 2 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return "second" if name == "second" else None
    unit = definition.getUnit(0)
    if unit.getKind() != libsbml.UNIT_KIND_SECOND or unit.getExponentAsDouble() != 1 or abs(unit.getScale()) > 30:
        return None
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    # Months and years have several lengths.
    return next((name for name, length in SECONDS.items() if abs(seconds / length - 1) < 0.02), None)


def notes_of(model: Any) -> str:
    words, pending = [], [model.getNotes()] if model.isSetNotes() else []
    while pending:
        node = pending.pop()
        words.append(node.getCharacters())
        pending += [node.getChild(number) for number in reversed(range(node.getNumChildren()))]
    return " ".join(words)


def run_of(model: Any, spelt: Mapping[str, str]) -> Run:
    """Another tool may have changed the model since, so what no longer makes sense is left out."""
    annotation = model.getAnnotation()
    nodes = [annotation.getChild(number) for number in range(annotation.getNumChildren() if annotation else 0)]
    node = next((node for node in nodes if node.getURI() == ANNOTATION), None)
    if node is None:
        return Run()

    def numbers(attribute: str) -> tuple[float, ...]:
        with suppress(ValueError):
            return tuple(filter(math.isfinite, map(float, node.getAttrValue(attribute).split())))
        return ()

    start, until, every, first = (next(iter(numbers(key)), None) for key in ("start", "until", "every", "first"))
    outputs = tuple(spelt[key] for key in node.getAttrValue("outputs").split() if key in spelt)
    return Run(start or 0.0, until, every, first, numbers("at"), outputs)
