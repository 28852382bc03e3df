"""The effective reproduction number `rt`, as one more definition of a model's equations.

It is one operation on the expected step of the model. `steppers/operations/generations.py` evaluates it.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from fractions import Fraction
from functools import cache
from math import prod

import sympy

from schisto.dsl import Span, error, hidden_name, limits

from ..equations.expressions import mean_of
from ..equations.ir import ArrayExpr, Equations, Update
from ..equations.routes import without_factor
from ..symbols import DT, ZERO, Expr, Op, choose, in_order, op
from .formulation import NEW, SteadyEquations, with_scaled_infection

_RT, _SCALE = sympy.Symbol("rt"), sympy.Symbol(NEW)
_TRACE = sympy.Float(1e-60)  # of infection, so that `max(I, 0)` and `if I > 0` have the slopes that a first case meets


def with_rt(equations: Equations, outputs: Collection[str]) -> Equations:
    """Add the definition of `rt`, if it is one of the outputs or an output reads it, and no declaration hides it."""
    read = (equations.definitions[name].value for name in outputs if name in equations.definitions)
    if not equations.model.is_built_in("rt") or not ("rt" in outputs or any(value.has(_RT) for value in read)):
        return equations
    scaled = with_scaled_infection(SteadyEquations(_on_average(equations), "point", Fraction(0), None, ())).equations
    stages = [(kind, update) for kind, update in _stages(scaled) if update]
    values = {name: one.value for name, one in scaled.definitions.items() if name != NEW}

    @cache
    def copied(expr: Expr) -> Expr:
        """Rewrite an expression to read copies of the definitions, with draws as means and new infections marked."""
        if expr.is_Symbol:
            return sympy.Symbol(hidden_name("rt", of=expr.name)) if expr.name in values else expr.subs(_SCALE, 1)
        if expr.is_Mul and (scales := [factor for factor in expr.args if factor.free_symbols == {_SCALE}]):
            without, whole = (sympy.Mul(*scales).subs(_SCALE, scale) for scale in (0, 1))
            rest = copied(sympy.Mul(*(factor for factor in expr.args if factor not in scales)))
            return without * rest + (whole - without) * op("new", rest)
        if not isinstance(expr, Op):
            return expr.func(*map(copied, expr.args)) if expr.args else expr
        if expr.name in ("input", "initial"):
            return expr
        operands = [copied(operand) for operand in expr.operands]
        if expr.name == "draw":
            return mean_of(expr.notes[0].split()[0], operands)
        if expr.name == "floor" and scaled.model.time.stochastic and operands[0].as_coeff_Add()[0] == sympy.S.Half:
            return operands[0] - sympy.S.Half  # a size that is rounded to whole individuals
        return op(expr.name, *operands, notes=expr.notes)

    pairs = [(sympy.Symbol(name), value) for _, update in stages for name, value in update.items()]
    definitions = dict(equations.definitions)
    for name in in_order(values, sorted(symbol.name for _, value in pairs for symbol in value.free_symbols)):
        definitions[hidden_name("rt", of=name)] = replace(scaled.definitions[name], value=copied(values[name]))
    operands = [part for variable, value in pairs for part in (variable, copied(value))]
    notes = [f"{kind} {len(update)}" for kind, update in stages]
    return replace(equations, definitions=definitions | {"rt": ArrayExpr((), op("rt", DT, *operands, notes=notes))})


def _on_average(equations: Equations) -> Equations:
    """Make each flow move what it is expected to, and each held draw a definition, whose mean can then be taken.

    What leaves an infected compartment at a rate per head is marked as proportional to that compartment.
    """
    definitions, rhs = dict(equations.definitions), dict(equations.rhs)
    for name, draw in (item for update in equations.refresh for item in update.items()):
        definitions[name] = ArrayExpr(equations.variables[name].dims, draw)
    stepped = {symbol for phase in equations.phases for value in phase.values() for symbol in value.free_symbols}
    for transfer in (one for one in equations.transfers if one.phase is not None):
        amount, size = transfer.expected, transfer.source_size
        is_exit = size is not None and transfer.sources[0] in equations.model.infected
        if is_exit and (rate := without_factor(equations.definitions, amount, size)) is not None:
            amount = op("per head", rate) * size
        definitions[transfer.amount.name] = replace(definitions[transfer.amount.name], value=amount)
        if equations.channels and transfer.amount not in stepped:  # an exact simulation has it as jumps
            rhs |= {name: rhs.get(name, ZERO) + effect for name, effect in transfer.effects.items()}
    return replace(equations, definitions=definitions, rhs=rhs)


def _stages(equations: Equations) -> list[tuple[str, Update]]:
    """List the parts of a step, each with its kind. The first adds a trace to every infected variable.

    A `step` assigns its values. The right-hand side is `rates`, or a `flow` that must be integrated over the step
    because the grid moves the same variables.
    """
    model, variables = equations.model, equations.variables
    infected = [name for name, one in variables.items() if one.role != "held" and one.owner in model.infected]
    infected.sort(key=lambda name: model.infected.index(variables[name].owner))
    cells = sum(prod(equations.sizes[dim] for dim in variables[name].dims) for name in infected)
    if cells > limits.MAX_GENERATION:
        message = f"`rt` needs a matrix over {cells:,} infected cells, counting stages"
        hint = f"the limit is {limits.MAX_GENERATION:,}: use fewer strata or stages, or a longer step. `r0` has none"
        raise error("E1165", message, Span(model.file), hint)

    def traced(name: str) -> Expr:
        group = model.variables[variables[name].owner].group  # in an empty stratum a trace would be everybody
        return sympy.Symbol(name) + (choose(op("<", ZERO, sympy.Symbol(group)), _TRACE, ZERO) if group else _TRACE)

    rates = {name: equations.rhs[name] for name in infected if name in equations.rhs}
    moved = {name for phase in equations.phases for name in phase if name in infected}
    phases = [{n: new for n, new in phase.items() if variables[n].role != "tally"} for phase in equations.phases]
    return [
        ("step", {name: traced(name) for name in infected}),
        ("step", equations.opening if moved else {}),
        ("rates" if moved.isdisjoint(rates) else "flow", rates),
        *(("step", phase) for phase in phases if moved),
    ]
