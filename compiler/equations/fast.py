"""Takes the changes of fast variables out of the equations, and gives each kept total those of its members."""

from __future__ import annotations

from dataclasses import replace

import sympy

from schisto.dsl import is_hidden

from ..symbols import ZERO, Expr, in_order, total
from .ir import Equations, Update


def without_fast_changes(full: Equations) -> Equations:
    """Reduce equations that still change the fast variables, although these are definitions."""
    model = full.model

    def slow(update: Update) -> dict[str, Expr]:
        return {name: value for name, value in update.items() if name not in model.fast}

    def stepped(update: Update) -> Update:
        gains = _gains(full, {name: new - sympy.Symbol(name) for name, new in update.items()})
        return slow({**update, **{name: sympy.Symbol(name) + gain for name, gain in gains.items()}})

    phases = tuple(filter(None, map(stepped, full.phases)))
    return replace(
        full,
        rhs=slow({**full.rhs, **_gains(full, full.rhs)}),
        phases=phases,
        jump=stepped(full.jump),
        events=tuple(replace(event, update=stepped(event.update)) for event in full.events),
        transfers=tuple(replace(transfer, effects=slow(transfer.effects)) for transfer in full.transfers),
        full=full,
    )


def _gains(equations: Equations, changes: Update) -> dict[str, Expr]:
    """Add up the changes of each kept total's members, leaving out a sum in which all cancels."""
    gains = {}
    for name, group in equations.model.totals.items():
        gain = ZERO
        for store, change in changes.items():
            variable = equations.variables.get(store)
            if (variable.owner if variable else store) in group.members:
                stages = [dim for dim in variable.dims if dim not in group.dims] if variable else []
                gain += total(change, stages)
        if not _cancels(equations, gain, name):
            gains[name] = gain
    return gains


def _cancels(equations: Equations, gain: Expr, name: str) -> bool:
    """Tell whether the gain of a total is plainly 0, as when the births of its members replace their deaths."""
    model = equations.model
    known = {sympy.Symbol(name): sympy.Add(*map(sympy.Symbol, model.totals[name].members))}
    fluxes = {x: one.value for x, one in equations.definitions.items() if x in model.flows or is_hidden(x)}
    for flux in in_order(fluxes, (symbol.name for symbol in gain.free_symbols)):
        known[sympy.Symbol(flux)] = fluxes[flux].xreplace(known)
    return bool(sympy.expand_mul(gain.xreplace(known)) == 0)
