"""Diagnostics for the exact and numerical solvers. `values` are by the modeller's cells, in the model's unit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from schisto.dsl import Diagnostic, Model, ModelError, Span, error, quoted_list, visible_part
from schisto.dsl import model as checked

from .results import Formulas

_HOLD = "; or, if a setting caused this, `--hold` keeps the unknowns at the file's values"
_MOST_VALUES, _MOST_CELLS = 6, 8


def span_of(model: Model, cell: str = "") -> Span:
    """Find where a cell is declared, or by default the first unknown."""
    declared = model.declared(visible_part(cell.partition("[")[0])) or next(iter(model.unknowns.values()), None)
    return declared.span if declared else Span(model.file)


def too_few(model: Model, cells: Sequence[str], count: int, conserved: str | None) -> ModelError:
    """Make the error for `cells` that are free in `count` ways, perhaps because a `conserved` group has no size."""
    many = len(cells) > 1
    names = list(dict.fromkeys(cell.partition("[")[0] for cell in cells)) if len(cells) > _MOST_CELLS else cells
    needed = f"{'they need' if many else 'it needs'} {count} more condition{'s' * (count > 1)}"
    which = "one of them" if count < len(cells) else "each" if many else "it"
    hint = f"give {which} a value, or add a `given`"
    if conserved:
        hint = f"`{conserved}` is conserved, so it needs a size: add `given {conserved} = ...`"
    return error("E1102", f"rest does not fix {quoted_list(names)}: {needed}", span_of(model, cells[0]), hint)


def no_steady_state(message: str, span: Span, hint: str) -> Diagnostic:
    """Make the diagnostic for unknowns that have no solution, adding the advice on `--hold`."""
    return Diagnostic("E1103", message, span, hint + _HOLD)


def negative(model: Model, values: Mapping[str, float], cells: Sequence[str]) -> ModelError:
    """Make the error for a solution in which these cells would be negative."""
    message = f"rest would need {_assignments(model, values, cells)}, which is negative"
    hint = "check the given sizes and rates; a parameter that may be negative is written `? near -1`"
    return error("E1104", message, span_of(model, cells[0]), hint + _HOLD)


def several(model: Model, solutions: Sequence[Mapping[str, float]], *, complete: bool) -> ModelError:
    """Make the error that lists several solutions and asks for a guess. Unless `complete`, there may be more."""

    def differs(cell: str) -> bool:
        values = [solution[cell] for solution in solutions]
        return max(values) - min(values) > 1e-6 * max(map(abs, values))

    cells = list(filter(differs, solutions[0])) or list(solutions[0])
    options = "; ".join(f"({n}) {_assignments(model, values, cells)}" for n, values in enumerate(solutions, 1))
    message = f"the unknowns have {'' if complete else 'at least '}{len(solutions)} solutions: {options}"
    hint = f"pick one with a guess, as in `? near {_written(model, cells[0], solutions[-1][cells[0]])}`"
    return error("E1105", message, span_of(model, cells[0]), hint)


def out_of_reach(model: Model, given: checked.Given) -> ModelError:
    """Make the error that no single value of the one unknown gives the R0 that is asked for."""
    (name,) = model.unknowns
    others = ", with the other conditions" * (len(model.givens) > 1)
    message = f"no single value of `{name}` was found for which `{given.text}`{others}"
    hint = f"check that `{name}` changes R0 and can take it that far, or guess it with `? near VALUE`"
    return error("E1166", message, given.span, hint)


def unstable_start(model: Model) -> Diagnostic:
    """Make the warning that the solved start is an unstable equilibrium."""
    message = "the start is at rest but unstable, so any disturbance will grow"
    return Diagnostic("W1106", message, span_of(model), "`schisto steady` lists the equilibria with their stability")


def always_infected(model: Model, *, complete: bool) -> ModelError:
    """Make the error that R0 has no disease-free equilibrium to be taken at. If `complete`, that is proven."""
    missing = "no equilibrium without infection"
    message = f"the model has {missing}" if complete else f"{missing} was found"
    hint = (
        "R0 needs one: remove any infection from outside, as in `at rest { set imports = 0 }`, "
        "and see that those who are born or arrive also leave"
    )
    return error("E1108", message, Span(model.file), hint)


def endless(model: Model) -> ModelError:
    """Make the error that the infected never leave, so that R0 has no value."""
    message = "infection would last for ever even without new infections, so R0 has no value"
    hint = "check that every infected variable has a way out, and that `infected ... by` names all new infections"
    return error("E1109", message, Span(model.file), hint)


def withdrawals(model: Model, formulas: Iterable[Formulas]) -> list[Diagnostic]:
    """Make a warning about the formulas that did not give their numbers, if there are any."""
    if not (names := list(dict.fromkeys(name for one in formulas for name in one.withdrawn))):
        return []
    message = f"the formula for {quoted_list(names)} does not give the number, so only the number is shown"
    return [Diagnostic("W1163", message, Span(model.file), "the number was found apart from the formula, and holds")]


def _assignments(model: Model, values: Mapping[str, float], cells: Sequence[str]) -> str:
    """Write the first few cells as `name = value`."""
    shown = [f"{cell} = {_written(model, cell, values[cell])}" for cell in cells[:_MOST_VALUES]]
    return ", ".join(shown + ["..."] * (len(cells) > _MOST_VALUES))


def _written(model: Model, cell: str, value: float) -> str:
    """Write a value as the modeller would, in its parameter's own unit."""
    parameter = model.parameters.get(cell.partition("[")[0])
    scale, unit = (parameter.unit.scale, parameter.unit.text) if parameter else (1, "")
    return f"{value / scale:.6g} {unit}".rstrip()
