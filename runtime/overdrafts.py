"""Finding a `flux` that goes on taking from a compartment that is empty, such as a fixed number of doses a day."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from schisto.compiler import Program, State
from schisto.dsl import Diagnostic, Floats, Model, terms, visible_part

_EMPTY, _TRACE = 1e-9, 1e-30  # of the largest compartment


class Overdraft(NamedTuple):
    """A flux that goes on taking from an empty compartment."""

    model: Model
    flow: str
    source: str

    def explaining(self, code: str, symptom: str) -> Diagnostic:
        """Makes a diagnostic that blames a symptom on this flux, with a hint on how to limit it."""
        flow, time = self.model.flows[self.flow], self.model.time
        # An Euler step must leave some for the other exits.
        wait = f"{float(2 * (time.step or 1)):g} {time.unit}s" if time.scheme == "euler" else f"1 {time.unit}"
        value = flow.value.args[1] if isinstance(flow.value, terms.Call) and flow.value.op == "if" else flow.value
        amount = value.name if isinstance(value, terms.Name) else "..."
        message = f"{symptom}: `{visible_part(self.flow)}` goes on taking from `{self.source}` as that empties"
        hint = f"let the flux fall with its source, as in `flux min({amount}, {self.source} / {wait})`"
        return Diagnostic(code, message, flow.span, hint)


def overdrafts(
    model: Model, program: Program, state: State, trace: Callable[[State], Mapping[int, Floats]]
) -> Iterator[Overdraft]:
    """Yields the fluxes that go on taking from an empty compartment: they stay large when it holds a tiny amount.

    `trace` gives each node's value in a state. The program must have each flow and variable as an output.
    """
    largest = max((float(np.max(np.abs(state[name]))) for name in program.compartments), default=0.0)
    little = _TRACE * largest
    values = trace(state | {n: np.where(state[n] > _EMPTY * largest, state[n], little) for n in program.compartments})
    # Under `hazard` a flow takes at most all, and only a rate without bound takes that.
    least = little * ((1 - 1e-9) / float(model.time.step or 1) if model.time.scheme == "hazard" else 1e12)
    fluxes = [(name, flow) for name, flow in model.flows.items() if flow.kind == "flux"]
    sources = (place.name for _, flow in fluxes for route in flow.routes for place in route.sources)
    for source in dict.fromkeys(name for name in sources if name not in model.fast):
        node, taken = program.outputs[source], {}
        for name, flow in fluxes:
            if any(place.name == source for route in flow.routes for place in route.sources):
                flux = _along(program, values[program.outputs[name]], program.outputs[name], node)
                taken[name] = flux * (values[node] <= 1e3 * little)  # its stages each have a trace
        if np.max(sum(taken.values())) >= least > 0:
            yield Overdraft(model, max(taken, key=lambda name: float(np.max(taken[name]))), source)


def _along(program: Program, values: Floats, node: int, other: int) -> Floats:
    """Sums a node's values over the dimensions that another lacks, and shapes them to broadcast against it."""
    dims, wanted = program.nodes[node].dims, program.nodes[other].dims
    summed = values.sum(tuple(axis for axis, dim in enumerate(dims) if dim not in wanted))
    return np.asarray(summed.reshape([program.sizes[dim] if dim in dims else 1 for dim in wanted] + [1]))
