"""All the equilibria of a case."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from schisto import compiler
from schisto.compiler import Cells, split
from schisto.dsl import Floats, Model, depends_on, terms

from ..case import Case
from ..rest.balance import Balance
from ..rest.cells import cell_names, flat, in_own_unit
from ..rest.numerical.probe import Probe
from ..rest.setting import Setting
from ..rest.unknowns import solution_of
from .states import States


@dataclass(frozen=True)
class Listing:
    found: tuple[compiler.steady.Equilibrium, ...]  # each with its stability
    totals: Mapping[str, float]
    complete: bool  # whether there is provably no other
    kind: str
    period: float
    start: float  # the time at which a cycle's state is given


def equilibria_of(case: Case) -> Listing:
    setting, solved = Setting.of(case), solution_of(case).arrays
    return setting.derived("equilibria", lambda: list_equilibria(setting, solved), case.hold)


def list_equilibria(
    setting: Setting, solved: Mapping[str, Floats], nudged: Iterable[Cells] = (), *, formulas: bool = True
) -> Listing:
    rest = setting.rest()
    exact = compiler.steady.derive_equilibria(rest, setting.settings, solved, formulas=formulas)
    found = list(exact.found) if exact else []
    totals = {} if exact is None else {_label(total): total.value for total in exact.totals}
    if exact is None or not exact.finished or any(one.stability is None for one in found):
        states = States(setting, solved, nudged)
        points = [states.whole(one.state) for one in found]
        found = [
            replace(one, stability=one.stability or states.stability(x, len(one.free)))
            for one, x in zip(found, points, strict=True)
        ]
        if exact is None or not exact.finished:
            more = [x for x in states.search(points) if not any(np.array_equal(x, other) for other in points)]
            found += map(states.equilibrium, more)
            found.sort(key=lambda one: flat(one.state, states.shapes)[states.infected].sum())
            totals = totals if exact else states.totals()
    step = rest.model.time.step if rest.equations.on_grid else 0
    period = setting.balance().period if rest.kind == "cycle" else float(step or 0)
    return Listing(tuple(found), totals, bool(exact and exact.complete), rest.kind, period, float(rest.start))


def _label(total: compiler.steady.Total) -> str:
    cells = compiler.as_text(total.expr)
    return total.name if cells == total.name or "#" in cells or len(cells) > 60 else f"{total.name} = {cells}"


def outputs_at_rest(model: Model, names: Iterable[str]) -> list[str]:
    """Those that have a value at rest, as an accumulator has not."""

    def rests(name: str) -> bool:
        if (declared := model.declared(name)) is None or declared.is_label:
            return False
        read = {name, *depends_on(model, terms.Name(name))}
        values = tuple(model.lets[other].value for other in read if other in model.lets)
        counts = any(isinstance(part, terms.Tally) for part in compiler.parts(values))
        return not counts and all(model.declared(other) or other in ("t", "dt") for other in read)

    return [name for name in names if rests(name)]


class Reader:
    """Outputs in given states, by the names of their cells."""

    def __init__(self, setting: Setting, names: Sequence[str], nudged: Iterable[Cells] = ()) -> None:
        self.model, self.probe = setting.model, Probe(setting, nudged, outputs=names)
        self.balance: Balance = self.probe.balance
        program = self.balance.program
        self.dims = {name: program.nodes[node].dims for name, node in program.outputs.items()}
        self.shapes = self.balance.shapes_of(program.outputs)

    def __call__(self, unknowns: Floats, x: Floats, settings: Mapping[str, Floats] | None = None) -> dict[str, float]:
        found: dict[str, float] = {}
        values = self.probe.read(self.balance.program.outputs, unknowns, x, (), settings)[0]
        for name, array in split(values, self.shapes).items():
            declared = self.model.declared(name)
            dims = declared.dims if declared else ()
            cells = array.transpose([self.dims[name].index(dim) for dim in dims]).ravel()
            cells = cells * in_own_unit(self.model, name, 1)[0]
            found |= zip(cell_names(self.model, name, dims), cells.tolist(), strict=True)
        return found


def read_outputs(case: Case, names: Sequence[str]) -> list[dict[str, float]]:
    """At each of the case's equilibria."""

    def read() -> list[dict[str, float]]:
        reader, states = Reader(setting, names), States(setting, solution_of(case).arrays)
        return [reader(states.unknowns, states.whole(one.state)) for one in found]

    setting, found = Setting.of(case), equilibria_of(case).found
    return setting.derived("outputs at rest", read, case.hold, tuple(names)) if names else [{} for _ in found]
