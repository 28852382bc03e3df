"""The result of `steady --final`: where an epidemic ends, and its final-size equation."""

from __future__ import annotations

from cmath import isnan
from collections.abc import Iterator, Sequence

import sympy

from schisto import compiler, runtime
from schisto.dsl import error

from ..options.outputs import find_outputs
from ..options.study import Study, resolve
from ..output import Table
from .display import Block, Relation, Result
from .equilibria import COLUMNS, Equilibrium
from .reproduction import reproduction_name
from .steps import step_blocks

_MOST_SHOWN = 8  # equations


class FinalSize(Result, list[Equilibrium]):
    """A list of the one equilibrium in which an epidemic ends.

    `equations` are the final-size equations in sympy, after the definitions that they use; or empty if there are none.
    """

    def __init__(self, study: Study, case: runtime.Case, outputs: str | Sequence[str] | None) -> None:
        self._was_stochastic, self._provenance = case.model.time.stochastic, study.provenance(final=True)
        if self._was_stochastic:
            options = {**study.options, "scenario": case.model.scenario, "stochastic": False}
            case = resolve(study.source, options).only_case
        self._model = model = case.model
        (found,) = find_outputs([model], outputs)
        asked = [name for name, one in found.items() if not (one.is_label or one.is_r0)]
        names = [name for name in asked if outputs or name not in model.variables]
        end = runtime.end_of_epidemic(case, names, reproduction_name(model))
        if outputs and (growing := next((name for name in names if name not in end.outputs), None)):
            span = (model.declared(growing) or model.time).span
            raise error("E1155", f"`{growing}` has no value at rest", span, "it keeps changing: read it with `run`")
        values = {cell: x for one in end.outputs.values() for cell, x in one.items()}
        values |= {name: runtime.reproduction_of(case).found.value for name, one in found.items() if one.is_r0}
        self.append(Equilibrium(model, 1, end.state, values))
        self._relation, self._chosen, self.equations = end.relation, bool(outputs), list[sympy.Eq]()
        if relation := end.relation:
            sides = [*((name, one[0]) for name, one in reversed(list(relation.names.items()))), *relation.equations]
            self.equations = [sympy.Eq(left, compiler.steady.as_sympy(right), evaluate=False) for left, right in sides]

    def _notes(self) -> Iterator[str]:
        model, relation = self._model, self._relation
        if relation is None:
            yield "No final-size equation was found that holds here, so the values are those of a long run."
        else:
            yield "The values are those of a long run, and they satisfy the final-size equation."
            if relation.dropped:
                yield f"It leaves out what is 0: {', '.join(relation.dropped)}."
        if isnan(self[0].eigenvalue):
            yield "Whether infection could start again was not judged."
        if self._was_stochastic:
            yield "The model is taken in its deterministic form."
        if model.uses:
            yield f"The controls of `{model.scenario}` act at their own times."
        if model.at_rest:
            yield "The `at rest` block acts throughout."

    def _blocks(self) -> Iterator[Block]:
        (end,), relation = self, self._relation
        yield "The epidemic ends at:"
        formulas, values = relation.others if relation else {}, end.values | end.outputs
        steps = (compiler.steady.Step(sympy.Symbol(name), formulas.get(name), value) for name, value in values.items())
        yield from step_blocks(compiler.steady.Derivation(tuple(steps)), values)
        if relation:
            count = len(relation.equations)
            cut = f", of which these are the first {_MOST_SHOWN // 4}" * (count > _MOST_SHOWN)
            yield "The final-size equation is:" if count == 1 else f"The final size solves {count} equations{cut}:"
            yield [Relation(*sides) for sides in relation.equations[: _MOST_SHOWN // 4 if cut else count]]
            yield "`--format csv` has them all in its notes." * bool(cut)
            yield "With:"
            names = [Relation(name, *one) for name, one in relation.names.items()]
            yield [*names, *(Relation(name, None, value) for name, value in relation.starts.items())]
        yield " ".join(self._notes())

    @property
    def _table(self) -> Table:
        (end,), relation = self, self._relation
        sides = [*relation.equations, *((name, one[0]) for name, one in relation.names.items())] if relation else []
        equations = [" = ".join(map(compiler.as_text, pair)) for pair in sides]
        rows = end._rows(list(end.outputs if self._chosen else end.values))
        return Table.from_rows(COLUMNS, rows, [*equations, *self._notes()], self._provenance)
