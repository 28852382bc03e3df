"""A model and its results as one page."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from schisto import dsl, runtime
from schisto.dsl import ModelError, ModelWarning

from . import structure
from .findings import Findings
from .markup import Html, escape, joined, note, prose, table, tag
from .steady_state import SteadyStateSection

Part = Callable[[], Iterable[Html]]

# Whatever a page came to hold, the browser would neither run it nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# These say that a sound model has no rest or no R0, or is too large to solve or to draw.
_DOES_NOT_APPLY = {"Diagram": {"E1550"}, "Steady state": {"E1101", "E1107", "E1108", "E1109", "E1151", "E1158"}}


def report_page(findings: Findings) -> str:
    """Write a whole report as HTML. A section that fails says why in its place."""
    source, case, name = findings.source, findings.case, findings.source.name
    steady = SteadyStateSection(source, case.model, findings.deterministic_options(case.model.scenario))
    sections: dict[str, list[Part]] = {
        # Graphviz takes over a second to start, outside Python, so it is begun now and collected last.
        "Diagram": [runtime.Task(lambda: list(structure.diagram(case))).result],
        "Equations": [partial(structure.mathematics, case)],
        "Parameters": [partial(structure.declarations, case)],
        "Steady state": [steady.caveat, steady.unknowns, steady.r0, steady.elasticities, steady.equilibria],
        "Scenarios": [findings.scenarios],
        "Sensitivity": [findings.sensitivity],
        "Costs": [findings.frontier],
        "Record": [partial(_record, findings)],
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
        tag("p", source.description, kind="lead"),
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


def card(source: dsl.Source) -> str:
    """Write the HTML that a notebook shows for a model: its diagram and its equations."""
    case = runtime.Case(source.model())
    parts = {"Diagram": structure.diagram, "Equations": structure.mathematics}
    made = (_guarded(title, partial(part, case), False) for title, part in parts.items())
    return tag(
        "div", structure.style(), tag("p", tag("b", source.name), " ", source.description), *made, kind="schisto"
    )


def _guarded(title: str, part: Part, loud: bool) -> Html:
    """Give the HTML that `part` yields, with its warnings as notes, and with a paragraph on why if it fails.

    If `loud`, a failure is also a warning, unless the section just does not apply to the model.
    """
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
        message = f"This part could not be made: {cause}{'; ' * bool(hint)}{hint}."
        pieces.append(tag("p", prose(message), kind="problem"))
        if loud:
            dsl.warn("W1551", f"the report's section `{title}` is incomplete: {cause}", hint=hint)
    return joined(pieces)


def _option(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_option, value))
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _record(findings: Findings) -> Iterator[Html]:
    """Yield as HTML what it takes to repeat the report: the version, the options and the text of the model."""
    origin, texts = findings.origin, findings.source._files.texts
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
