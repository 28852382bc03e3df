"""Parameters, lets and initial values, with what users and controls may set."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import sympy

from schisto.dsl import hidden_name
from schisto.dsl import model as checked

from ..symbols import ONE, ZERO, Expr, both, choose, op, total
from .draft import Draft
from .endpoints import Endpoint, endpoint_of, entry_of
from .expressions import Drawn, Translator


def active_flag(use: str) -> Expr:
    """Give the symbol that is 1 while this use of a control is active, and else 0."""
    return sympy.Symbol(hidden_name("active", of=use))


def holding(use: checked.Use) -> Expr:
    """Give the symbol that is true while the `while` of this use holds, or 1 if it has none."""
    return sympy.Symbol(hidden_name("while", of=use.name)) if use.condition else ONE


def is_active(use: checked.Use) -> Expr:
    """Build the condition under which this use of a control acts: within its period, and while its `while` holds."""
    return both(active_flag(use.name), holding(use))


def rounded(draft: Draft, size: Expr, variable: str = "") -> Expr:
    """Round a compartment's size if the model is stochastic. A value for a `variable` of another role is kept."""
    is_count = draft.model.time.stochastic and (not variable or draft.variables[variable].role == "compartment")
    return op("floor", size + sympy.S.Half) if is_count else size


def define_values(translate: Translator) -> None:
    """Define each parameter, let and group, with the changes that controls make to it."""
    draft, model = translate.draft, translate.draft.model
    changes = defaultdict(list)
    for use in model.uses:
        for change in use.changes:
            changes[change.place.name].append((use, change))
    values = {name: op("input", _value(translate, p), notes=[p.public]) for name, p in model.parameters.items()}
    values |= {name: translate(let.value) for name, let in model.lets.items()}
    for declared in (*model.parameters.values(), *model.lets.values()):
        name = declared.name
        draft.define(name, declared.dims, _controlled(translate, name, values[name], changes[name]))
    for use in model.uses:
        if use.condition:
            draft.define(holding(use).name, (), translate(use.condition))
    for name, group in model.groups.items():
        draft.define(name, group.dims, sympy.Add(*map(sympy.Symbol, group.members)))


def declare_variables(translate: Translator) -> None:
    """Declare each compartment and state, with an initial value that the user may set."""
    draft = translate.draft
    for name, variable in draft.model.variables.items():
        value, dwell = _value(translate, variable), draft.dwells.get(name)
        if dwell and isinstance(variable.value, checked.Unknown):
            # Setting it afterwards keeps the solved spread over the stages.
            everyone = total(value, [dwell.dim])
            value *= op("/", op("input", everyone, notes=[name]), everyone)
        else:
            end = entry_of(draft, endpoint_of(translate, checked.Place(name)), None)
            value = end.scatter(op("input", value, notes=[name]), ())
        if variable.group is None:
            draft.declare(name, variable.dims, "state", value)
            continue
        dims = (*variable.dims, dwell.dim) if dwell else variable.dims
        stored = draft.declare(draft.store(name), dims, "compartment", rounded(draft, value), name)
        if dwell:
            draft.define(name, variable.dims, total(stored, [dwell.dim]))


def locate_change(translate: Translator, change: checked.Change, drawn: Drawn) -> tuple[Endpoint, Expr, Expr]:
    """Give the endpoint that a `set` or `scale` writes to, then a mask and new values over its whole array."""
    draft, end = translate.draft, endpoint_of(translate, change.place, drawn)
    if change.place.name in draft.dwells:
        end = Endpoint(end.owner, end.owner, draft.order(set(end.dims) & set(draft.model.dims)), end.indices)
    where, value = translate.condition(change.where, drawn), translate(change.value, drawn)
    if not end.indices:
        return end, where, value
    return end, end.scatter(choose(where, ONE, ZERO), change.dims), end.scatter(choose(where, value, ZERO), change.dims)


def _value(translate: Translator, declared: checked.Parameter | checked.Variable) -> Expr:
    """Translate a declared value, or record a `?` as an unknown."""
    if not isinstance(declared.value, checked.Unknown):
        return translate(declared.value, "run")
    dwell = translate.draft.dwells.get(declared.name)
    translate.draft.unknowns[declared.name] = translate.draft.order(declared.dims, [dwell.dim] if dwell else [])
    return op("solved", notes=[declared.name])


def _controlled(
    translate: Translator, name: str, plain: Expr, changes: Sequence[tuple[checked.Use, checked.Change]]
) -> Expr:
    """Give the value of `name` under the controls that set or scale it. Two that set it at once give NaN."""
    value, scale = plain, ONE
    earlier: list[tuple[str, Expr]] = []
    for use, change in changes:
        _, *cells_and_value = locate_change(translate, change, "step")
        cells, new = (_with_plain(translate.draft, part, name, plain) for part in cells_and_value)
        applies = both(is_active(use), cells)
        if change.kind == "scale":
            scale *= choose(applies, new, ONE)
            continue
        for rival, rival_applies in earlier:
            reason = f"`{rival}` and `{use.name}` both set `{name}` at once"
            new = choose(rival_applies, op("missing", notes=[reason]), new)
        earlier.append((use.name, applies))
        value = choose(applies, new, value)
    return value * scale


def _with_plain(draft: Draft, value: Expr, name: str, plain: Expr) -> Expr:
    """Put `plain` in place of `name`: in `set x = 2 * x`, the second `x` is what it would be without the control."""
    own = sympy.Symbol(name)
    for symbol in value.free_symbols:
        hidden = draft.definitions.get(symbol.name)
        if hidden and hidden.shown and (inner := _with_plain(draft, hidden.value, name, plain)) != hidden.value:
            value = value.xreplace({symbol: draft.define(draft.fresh("shown"), hidden.dims, inner, hidden.shown)})
    return value.xreplace({own: plain})
