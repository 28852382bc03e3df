"""What a model's definitions would be if no new infection reached its fast variables.

A fast variable passes new infections on at once. A slow one's gain from it is then new as far as it exceeds the gain
from these copies, so each new infection is counted once, when it first reaches a slow variable.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import sympy

from schisto.dsl import Span, error, hidden_name

from ..equations.ir import ArrayExpr, Equations
from ..symbols import ONE, ZERO, Expr, Op, in_order


def fast_change(equations: Equations, name: str) -> Expr:
    """Give the change of a fast variable that its rest makes 0: in a unit of time, or else in a step."""
    full = equations.full or equations
    return full.rhs[name] if full.model.time.scheme == "ode" else full.phases[0][name] - sympy.Symbol(name)


def _copy(symbol: Expr) -> Expr:
    return sympy.Symbol(hidden_name("spared", of=symbol))


class Spared:
    """Copies of the definitions that change when each fast variable is spared its `new` gain, and `lets` are 0."""

    def __init__(self, equations: Equations, new: Mapping[str, Expr], lets: Iterable[str]) -> None:
        model = equations.model
        self._model, self._zeros = model, {sympy.Symbol(name): ZERO for name in lets}
        self._values = {name: one.value for name, one in equations.definitions.items() if name not in model.fast}
        self._order = in_order(self._values, self._values)
        infected = [name for name, one in model.fast.items() if one.infected]
        self.copies = {x: _copy(x) for x in (*map(sympy.Symbol, infected), *self._zeros)}
        values = dict(self._zeros)
        for name in self._order:
            symbol, value = sympy.Symbol(name), self._values[name]
            if symbol not in self.copies and not value.free_symbols.isdisjoint(self.copies):
                self.copies[symbol], values[symbol] = _copy(symbol), value
        for block in dict.fromkeys(model.fast[name].block for name in infected):
            cells = [sympy.Symbol(name) for name in block if name in infected]
            changes = [fast_change(equations, x.name) - new.get(x.name, ZERO) for x in cells]
            values |= self._rests(cells, changes)
        self.definitions = {
            self.copies[x].name: ArrayExpr(equations.definitions[x.name].dims, value.xreplace(self.copies))
            for x, value in values.items()
        }

    def __call__(self, value: Expr) -> Expr:
        """Make an expression read the copies."""
        value, values = value.xreplace(self.copies), {name: one.value for name, one in self.definitions.items()}
        read = [value, *(values[name] for name in in_order(values, (x.name for x in value.free_symbols)))]
        histories = (x for part in read for x in part.atoms(Op) if x.name in ("delay", "window"))
        if any(x.name in values for history in histories for x in history.free_symbols):
            message = "R0 cannot follow new infections through a `delay` or `window` of a fast variable"
            raise error("E0363", message, Span(self._model.file), "leave that variable out of `fast`")
        return value

    def _rests(self, cells: list[Expr], changes: list[Expr]) -> dict[Expr, Expr]:
        """Solve changes that are linear in `cells`, taking each coefficient from a unit of one of them."""

        def at(unit: Expr) -> Expr:
            known = {**dict.fromkeys(cells, ZERO), **self._zeros, **({unit: ONE} if unit else {})}
            for name in self._order:
                if not self._values[name].free_symbols.isdisjoint(known):
                    known.setdefault(sympy.Symbol(name), self._values[name].xreplace(known))
            return sympy.Matrix([change.xreplace(known) for change in changes])

        inflows = at(None)
        losses = sympy.Matrix.hstack(*(inflows - at(cell) for cell in cells))
        return dict(zip(cells, losses.LUsolve(inflows, iszerofunc=lambda entry: entry == 0), strict=True))
