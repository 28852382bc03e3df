"""Lowers the steady-state equations, and the formulas for the unknowns, to programs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import sympy

from schisto.dsl import error, hidden_name

from .. import symbols
from ..equations.ir import ArrayExpr, StateVariable
from ..program.assemble import lower
from ..program.ir import Program, cone
from .effective import with_rt
from .formulation import SteadyEquations
from .long_run import counters_of
from .origins import origins_of
from .program import SteadyProgram
from .results import Cell, Chains

_MOST_PERIODS = 60


def lower_steady(steady: SteadyEquations, outputs: Sequence[str], least_slots: int) -> SteadyProgram:
    """Lowers steady-state equations to a program with these outputs, whose histories have at least so many slots."""
    equations = with_rt(steady.equations, outputs)
    known: dict[str, ArrayExpr | StateVariable] = {**equations.definitions, **equations.variables}
    reported = {name: ArrayExpr(known[name].dims, sympy.Symbol(name)) for name in outputs}
    givens = {
        hidden_name(f"given {number}"): ArrayExpr(
            given.dims, symbols.choose(given.where, given.left - given.right, symbols.ZERO)
        )
        for number, given in enumerate(equations.givens)
    }
    befores = {
        hidden_name(f"before {name}"): ArrayExpr(history.dims, symbols.op("initial", history.before))
        for name, history in equations.histories.items()
    }
    turnovers = {
        hidden_name(f"turnover {name}"): ArrayExpr(
            known[name].dims, sympy.Add(*(symbols.op("abs", term) for term in sympy.Add.make_args(slope)))
        )
        for name, slope in equations.rhs.items()
    }
    # Marks are read as the flows read, with the controls active from the start; outputs are not.
    read = reported | givens | befores | turnovers
    slots = {hidden_name(f"read {name}"): one for name, one in read.items()}
    holders = {name: StateVariable(one.dims, "held", symbols.ZERO, name) for name, one in slots.items()}
    once = [replace(event, name=hidden_name(f"once {n}"), control=None) for n, event in enumerate(steady.once)]
    once = [replace(e, update={k: v for k, v in e.update.items() if k in equations.variables}) for e in once]
    program = lower(
        replace(
            equations,
            variables={**equations.variables, **holders},
            marks={name: one.value for name, one in slots.items()},
            events=(*equations.events, *once),
            histories={
                name: replace(history, before=history.value, slots=max(history.slots, least_slots))
                for name, history in equations.histories.items()
            },
        ),
        (),
    )
    nodes = {name: program.marks[hidden_name(f"read {name}")] for name in read}
    shapes = {name: program.shape(dims) for name, dims in program.variables.items()}
    variables = {name: one for name, one in equations.variables.items() if one.role != "held"}
    span, period = _span(steady)
    given_r0 = next((name for name, given in zip(givens, equations.givens, strict=True) if given.of_r0), None)
    return SteadyProgram(
        program=replace(
            program,
            variables={name: dims for name, dims in program.variables.items() if name not in holders},
            initial={name: node for name, node in program.initial.items() if name not in holders},
            outputs={name: nodes[name] for name in reported},
            marks={},
            compartments=(),
            triggers=tuple(trigger for trigger in program.triggers if not trigger.name.startswith(hidden_name("once"))),
        ),
        kind=steady.kind,
        span=span,
        period=period,
        variables={name: shapes[name] for name in variables},
        buffers={name: shapes[name] for name in equations.histories},
        unknowns={name: program.shape(dims) for name, dims in equations.unknowns.items()},
        axes={name: one.dims for name, one in variables.items()} | dict(equations.unknowns),
        owners={name: one.owner for name, one in variables.items()},
        origins=origins_of(equations),
        givens={name: nodes[name] for name in givens},
        befores={name: nodes[hidden_name(f"before {name}")] for name in equations.histories},
        turnovers={name: nodes[hidden_name(f"turnover {name}")] for name in equations.rhs},
        once=tuple(trigger.updates[0] for trigger in program.triggers if trigger.name.startswith(hidden_name("once"))),
        given_r0=given_r0,
        starts_at_rest=steady.model.starts_at_rest,
        infected=tuple(name for name, one in variables.items() if one.owner in steady.model.infected),
        counts=tuple(name for name, one in variables.items() if one.role == "compartment"),
        counters=counters_of(steady) if given_r0 else (),
    )


def _span(steady: SteadyEquations) -> tuple[tuple[float, float], float]:
    time, step = steady.model.time, steady.model.time.step if steady.equations.on_grid else None
    period = steady.period or step or Fraction(0)
    if step and (repeats := (period / step).denominator) > 1:
        if repeats > _MOST_PERIODS:
            message = f"the cycle of {float(period):g} {time.unit}s is not a whole number of steps"
            raise error("E1150", message, time.span, "choose a step that divides it")
        period *= repeats
    if not step:
        return (float(steady.start), float(steady.start + period)), float(period)
    first = math.ceil((steady.start - time.start) / step)
    ends = Fraction(first), first + period / step
    start, end = (float(time.start + steps * step if time.scheme == "ode" else steps) for steps in ends)
    return (start, end), float(period)


def lower_chains(steady: SteadyEquations, chains: Chains) -> tuple[Program, tuple[tuple[str, ...], ...]] | None:
    """Lowers the chains of formulas for the unknowns to a program, whose output `N name` is that unknown by chain N.

    With it come, for each chain, the outputs that must not be negative. The result is None if feasibility alone does
    not choose among the chains, or if they read what follows an unknown.
    """
    equations = steady.equations
    ordered = _by_preference(steady, chains)
    if ordered is None:
        return None
    inputs = {symbol: symbols.op("initial", _cell(cell)) for symbol, cell in chains.inputs.items()}
    definitions, outputs, signs = dict(equations.definitions), {}, []
    for number, chain in enumerate(ordered):
        known = dict(inputs)
        for position, (symbol, value) in enumerate(chain):
            definitions[name := hidden_name(f"chain {number} {position}")] = ArrayExpr((), value.xreplace(known))
            known[symbol] = sympy.Symbol(name)
        for name, dims in equations.unknowns.items():
            own = {tuple(at[d] for d in dims): known[x] for x, (owner, at) in chains.unknowns.items() if owner == name}
            outputs[f"{number} {name}"] = ArrayExpr(dims, _array(own, dims, equations.sizes, ()))
        positive = {
            hidden_name(n, of=f"{number} "): known[x] for n, (x, _) in enumerate(chain) if x in chains.nonnegative
        }
        outputs |= {name: ArrayExpr((), value) for name, value in positive.items()}
        signs.append(tuple(positive))
    still = replace(equations, definitions=definitions, events=(), opening={}, rhs={}, phases=())
    program = lower(still, outputs)
    if any(program.nodes[node].op == "solved" for node in cone(program.nodes, program.outputs.values())):
        return None
    return program, tuple(signs)


def _by_preference(steady: SteadyEquations, chains: Chains) -> list[Sequence[tuple[symbols.Expr, ...]]] | None:
    variables = steady.equations.variables
    infected = {name for name, one in variables.items() if one.owner in steady.model.infected}
    cells = [symbol for symbol, cell in chains.unknowns.items() if cell.name in infected]

    def zeros(number: int) -> set[symbols.Expr]:
        found: dict[symbols.Expr, symbols.Expr] = {}
        for symbol, value in chains.chains[number]:
            found |= {symbol: symbols.ZERO} if value.xreplace(found) == 0 else {}
        return set(found)

    numbers = range(len(chains.chains))
    with_infection = [number for number in numbers if not cells or not zeros(number).issuperset(cells)]
    if len(with_infection) > 1 or not chains.exhaustive:
        return None
    order = sorted(numbers, key=lambda n: (n not in with_infection, n != chains.chosen, len(zeros(n))))
    return [chains.chains[number] for number in order[: len(with_infection) + 1]]


def _cell(cell: Cell) -> symbols.Expr:
    whole = sympy.Symbol(cell.name)
    return symbols.op("take", whole, *cell.at.values(), notes=cell.at) if cell.at else whole


def _array(
    cells: Mapping[tuple[int, ...], symbols.Expr], dims: Sequence[str], sizes: Mapping[str, int], at: tuple[int, ...]
) -> symbols.Expr:
    if len(at) == len(dims):
        return cells.get(at, symbols.ZERO)
    dim = dims[len(at)]
    return symbols.op("stack", *(_array(cells, dims, sizes, (*at, n)) for n in range(sizes[dim])), notes=[dim])
