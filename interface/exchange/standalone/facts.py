"""What all the functions of a module need to know of the equations."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from schisto import runtime
from schisto.compiler import Expr, Op, in_order, parts, reads
from schisto.dsl import Dims, Floats, Span, evaluate, hidden_name, is_hidden, last_part, terms
from schisto.dsl import model as checked

from .spelling import Spelling


class Facts:
    """An analysis of a case's equations: which names depend on the time, the state, controls or roots."""

    def __init__(self, case: runtime.Case) -> None:
        self.case, self.model, self.equations = case, case.model, case.equations()
        equations = self.equations
        self.span, self.spelling, self.solved = (
            Span(case.model.file),
            Spelling(equations),
            runtime.solution_of(case).arrays,
        )
        self.continuous = case.model.time.scheme == "ode"
        self.values = {name: definition.value for name, definition in equations.definitions.items()}
        self.initial_values = equations.values_at_start()
        self.unknowns = {part.unknown: part.dims for part in parts(case.model) if isinstance(part, terms.Root)}
        self._order = in_order(self.values, self.values)
        self.controlled = self._readers(equations.controls)
        self.stateful = self._readers(equations.variables)
        self.changing = self._readers(["t", *self.stateful, *equations.controls])
        self._varying = self._readers([*self.changing, *case.model.parameters, "dt"])
        self.in_roots = self._readers(self.unknowns)
        self.written_out = {
            name
            for name, definition in equations.definitions.items()
            if case.model.declared(name) is None
            and (definition.value.is_Atom or name.startswith(hidden_name("", of="index")) or name in self.in_roots)
        }
        self._dims: dict[Expr, Dims] = {}

    def _readers(self, names: Iterable[str]) -> set[str]:
        """Collect these names and every definition that reads one of them, directly or not."""
        found = set(names)
        for name in self._order:
            if not found.isdisjoint(free_names(self.values[name])):
                found.add(name)
        return found

    def is_fixed(self, value: Expr) -> bool:
        """Tell whether an expression reads no time, state, control or parameter, and so varies only by cell."""
        return self._varying.isdisjoint(free_names(value))

    def is_rounded(self, value: Expr, at_start: bool) -> bool:
        """Tell whether comparing an expression allows for rounding: always, unless it reads a stepwise run's state."""
        return self.continuous or at_start or self.stateful.isdisjoint(free_names(value))

    def remarks(self, name: str) -> list[str]:
        """Give the parts of the comment on a name: its description and its dimensions."""
        declared, definition = self.model.declared(name), self.equations.definitions.get(name)
        dims = ", ".join(last_part(dim) for dim in self.spelling.dims(name))
        return [declared.description if declared else definition.shown if definition else "", dims and f"by {dims}"]

    @cached_property
    def plain_inputs(self) -> dict[str, Floats]:
        """The values of the parameters and initial sizes that are numbers, and no formulas of other names.

        They are in the model's unit, with axes as declared.
        """
        model, settings, found = self.model, self.case.settings, {}
        shared = {parameter.public for name, parameter in model.parameters.items() if is_hidden(name)}
        inputs: dict[str, checked.Parameter | checked.Variable] = {**model.parameters, **model.variables}
        for name, declared in inputs.items():
            dims = tuple(dim for dim in model.dims if dim in declared.dims)
            if name in settings and not np.isnan(settings[name]).any():
                found[name] = settings[name]
            elif name in settings or is_hidden(name) or name in shared:
                continue
            elif isinstance(declared.value, checked.Unknown):
                if self.equations.unknowns[name] == dims:
                    found[name] = np.transpose(self.solved[name], [dims.index(dim) for dim in declared.dims])
            elif not any(isinstance(part, terms.Name) for part in parts(declared.value)):
                values = np.broadcast_to(evaluate(model, terms.Name(name, dims=dims)), model.shape(dims))
                found[name] = values.transpose([dims.index(dim) for dim in declared.dims])
        return found

    def dims(self, value: Expr) -> Dims:
        """Give the dimensions along which an expression's array has full length."""
        if value not in self._dims:
            self._dims[value] = tuple(dict.fromkeys(self._find_dims(value)))
        return self._dims[value]

    def _find_dims(self, value: Expr) -> Iterable[str]:
        """List the dimensions along which an expression varies, perhaps with repeats."""
        equations = self.equations
        if value.is_Symbol:
            name = value.name
            if name in self.written_out:
                return self.dims(self.values[name])
            return (
                equations.arrays[name][0]
                if name in equations.arrays
                else self.unknowns.get(name) or self.spelling.dims(name)
            )
        if not isinstance(value, Op):
            return [dim for arg in value.args for dim in self.dims(arg)]
        name, notes, operands = value.name, value.notes, value.operands
        within = [dim for operand in operands for dim in self.dims(operand)]
        match name:
            case "sum" | "largest" | "smallest":
                return [dim for dim in within if dim not in notes]
            case "stack":
                return [*notes, *within]
            case "take":
                kept = [dim for dim in self.dims(operands[0]) if dim not in notes]
                return [*(dim for position in operands[1:] for dim in self.dims(position)), *kept]
            case "place" | "root":
                return filter(None, notes)
            case "solved":
                return equations.unknowns[notes[0]]
            case "input":
                return (self.model.parameters.get(notes[0]) or self.model.variables[notes[0]]).dims
            case "delay" | "window":
                return [*equations.histories[notes[0]].dims, *within]
        return within


def free_names(value: Expr) -> set[str]:
    """Collect the names that an expression reads."""
    return {symbol.name for symbol in reads(value)}
