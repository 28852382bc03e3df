"""A model and its results as one page."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from schisto import dsl, runtime
from schisto.dsl import ModelError, ModelWarning

from ..model import Model
from . import resting, structure
from .findings import Findings
from .markup import Html, joined, note, prose, table, tag
from .typeset import escape

Part = Callable[[], Iterable[Html]]

# Whatever a page came to hold, the browser would neither run it nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# These say that a sound model has no rest or no R0, or is too large to solve or to draw.
_DOES_NOT_APPLY = {"Diagram": {"E1550"}, "Steady state": {"E1101", "E1107", "E1108", "E1109", "E1151", "E1158"}}


def report(model: Model, findings: Findings) -> str:
    case, name = findings.case, model.name
    at_start = resting.Resting(model, case.model, {**findings.under(case.model.scenario), "stochastic": False})
    sections: dict[str, list[Part]] = {
        "Diagram": [_meanwhile(partial(structure.diagram, case))],
        "Equations": [partial(structure.mathematics, case)],
        "Parameters": [partial(structure.declarations, case)],
        "Steady state": [at_start.caveat, at_start.unknowns, at_start.r0, at_start.equilibria],
        "Scenarios": [findings.scenarios],
        "Sensitivity": [findings.sensitivity],
        "Costs": [findings.frontier],
        "Record": [partial(_record, model, findings)],
    }
    made = dict.fromkeys(sections, Html(""))
    diagram, *others = enumerate(sections, 1)
    for place, title in (*others, diagram):
        with runtime.progress(f"{title} (section {place} of {len(sections)})", None):
            made[title] = joined(_guarded(title, part, True) for part in sections[title])
    anchors = {title: title.lower().replace(" ", "-") for title, body in made.items() if body}
    under = "" if case.model.scenario == "baseline" else f" · under {case.model.scenario}"
    header = tag(
        "header",
        tag("h1", name),
        tag("p", model.description, kind="lead"),
        note(structure.timing(case.model) + under),
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
    )
    body = (tag("section", tag("h2", title), made[title], id=anchor) for title, anchor in anchors.items())
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><title>{escape(name)}</title>'
    )
    page = tag("body", header, tag("main", *body), kind="schisto")
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}{structure.style()}</head>\n{page}</html>\n'


def card(model: Model) -> str:
    """What a notebook shows."""
    case = runtime.Case(model._source.model())
    parts = {"Diagram": structure.diagram, "Equations": structure.mathematics}
    made = (_guarded(title, partial(part, case), False) for title, part in parts.items())
    return tag("div", structure.style(), tag("p", tag("b", model.name), " ", model.description), *made, kind="schisto")


def _meanwhile(part: Part) -> Part:
    """A part that is begun now, on another core. Graphviz takes over a second to start, outside Python."""
    pool = ThreadPoolExecutor(1)
    pieces = pool.submit(lambda: list(part()))
    pool.shutdown(wait=False)
    return pieces.result


def _guarded(title: str, part: Part, loud: bool) -> Html:
    """What a part gives, with its warnings. If it fails, the page says so and goes on."""
    pieces: list[Html] = []
    failed = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        try:
            for piece in part():
                pieces.append(piece)
        except Exception as failure:
            failed = failure
    raised = {str(one.message): one.message for one in caught if isinstance(one.message, ModelWarning)}
    for warning in raised.values():
        pieces.append(note(f"Warning {warning.diagnostic.code}: {warning.diagnostic.message}"))
        warnings.warn(warning, stacklevel=2)
    first = failed.diagnostics[0] if isinstance(failed, ModelError) else None
    if first and first.code in _DOES_NOT_APPLY.get(title, ()):
        pieces.append(note(f"Left out: {first.message}{'; ' * bool(first.hint)}{first.hint}."))
    elif failed is not None:
        cause = f"{first.message} ({first.code})" if first else f"{type(failed).__name__}: {failed}"
        hint = first.hint if first else ""
        pieces.append(
            tag("p", prose(f"This part could not be made: {cause}{'; ' * bool(hint)}{hint}."), kind="problem")
        )
        if loud:
            dsl.warn("W1551", f"the report's section `{title}` is incomplete: {cause}", hint=hint)
    return joined(pieces)


def _option(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_option, value))
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _record(model: Model, findings: Findings) -> Iterator[Html]:
    origin, texts = findings.origin, model._source._files.texts
    tables = [Path(file).name for file in findings.case.model.files if file not in texts]
    options = json.loads(origin["options"])
    rows = [
        ("version", f"schisto {origin['version']}"),
        ("seed", str(origin["seed"])),
        *((name, _option(value)) for name, value in options.items() if name != "seed"),
        *[("tables read", ", ".join(tables))] * bool(tables),
        ("hash of all that was read", tag("span", origin["model_hash"], style="overflow-wrap: anywhere")),
    ]
    yield table(("Made with", ""), rows)
    for file, text in texts.items():
        yield tag("h3", Path(file).name if not file.startswith("<") else "The model")
        yield tag("pre", text)
