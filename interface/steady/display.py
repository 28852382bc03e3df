"""Lays out a steady-state result as sentences and equations, which are then shown as text or as LaTeX."""

from __future__ import annotations

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, TypeAlias, TypeVar

import sympy

from schisto import compiler, runtime

from ..options.study import Study
from ..output import Table, number_text

_MOST_CELLS = 12  # of one array, shown to people
_LONGEST_ALIGNED = 72
_WIDTH = 110


@dataclass(frozen=True)
class Relation:
    """One displayed line, `left = formula = value unit`, in which the formula or the value may be missing."""

    left: Any  # a name, or an expression
    formula: Any = None
    value: float | None = None
    unit: str = ""

    def sides(self, show: Callable[[Any], str], number: Callable[[float], str]) -> tuple[str, str, str]:
        """Writes the name, the formula and the value. A formula that would only repeat one of the others is empty."""
        left = show(sympy.Symbol(self.left) if isinstance(self.left, str) else self.left)
        repeats = (
            self.formula is None or (self.value is not None and self.formula.is_Number) or show(self.formula) == left
        )
        return left, "" if repeats else show(self.formula), "" if self.value is None else number(self.value)


Block: TypeAlias = str | Sequence[Relation]


def complex_number(value: complex) -> str:
    """Writes an eigenvalue as `a`, or as `a +/- bi`."""
    return number_text(value.real) + (f" +/- {number_text(value.imag)}i" if value.imag else "")


def _latex_number(value: float) -> str:
    digits, _, power = number_text(value).partition("e")
    return rf"{digits} \times 10^{{{int(power)}}}" if power else digits


def _as_text(block: Block) -> str:
    if isinstance(block, str):
        return textwrap.fill(block, _WIDTH, break_on_hyphens=False)
    rows = [(*one.sides(compiler.as_text, number_text), one.unit) for one in block]
    names = max(len(left) for left, *_ in rows)
    formulas = max((len(formula) for _, formula, *_ in rows if len(formula) <= _LONGEST_ALIGNED), default=0)
    lines = []
    for left, formula, value, unit in rows:
        # The formula is in the model's unit of time, and the value in its own.
        parts = [left.ljust(names), *filter(None, [formula and formula.ljust(formulas), f"{value} {unit}".strip()])]
        lines.append("  " + " = ".join(parts).rstrip())
    return "\n".join(lines)


def _as_latex(block: Block) -> str:
    if isinstance(block, str):
        return compiler.latex_text(block).replace("+/-", r"$\pm$")
    lines = []
    for one in block:
        left, formula, value = one.sides(compiler.as_latex, _latex_number)
        unit = rf"\ \text{{{compiler.latex_text(one.unit)}}}" if one.unit and value else ""
        lines.append(f"  {left} &= {' = '.join(filter(None, [formula, value + unit]))}")
    return "\n".join([r"\begin{align*}", " \\\\\n".join(lines), r"\end{align*}"])


class Result(ABC):
    """A result that prints as text, has `latex` for a paper, and has `_table` for the command line."""

    @abstractmethod
    def _blocks(self) -> Iterator[Block]: ...

    @property
    @abstractmethod
    def _table(self) -> Table: ...

    def __repr__(self) -> str:
        blocks = [block for block in self._blocks() if block]
        gaps = ["\n" if isinstance(block, str) and block.endswith(":") else "\n\n" for block in blocks]
        return "".join(_as_text(block) + gap for block, gap in zip(blocks, gaps, strict=True)).rstrip()

    @property
    def latex(self) -> str:
        """Gives the result as LaTeX paragraphs and `align*` blocks."""
        return "\n\n".join(_as_latex(block) for block in self._blocks() if block)

    def _repr_latex_(self) -> str:
        return self.latex


R = TypeVar("R", bound=Result)


class ByScenario(Result, dict[str, R]):
    """A dict of results by scenario, which prints them one after another."""

    def _blocks(self) -> Iterator[Block]:
        for name, result in self.items():
            yield f"Scenario {name}."
            yield from result._blocks()

    @property
    def _table(self) -> Table:
        tables = {name: result._table for name, result in self.items()}
        rows = [(name, *row) for name, table in tables.items() for row in zip(*table.columns.values(), strict=True)]
        first, notes = next(iter(tables.values())), (note for table in tables.values() for note in table.notes)
        return Table.from_rows(("scenario", *first.columns), rows, dict.fromkeys(notes), first.provenance)


def by_scenario(study: Study, find: Callable[[runtime.Case], R]) -> R | ByScenario[R]:
    """Calls `find` for the study's one case; or for each of several scenarios, giving a dict."""
    if study.several and not study.varied:
        return ByScenario({case.model.scenario: find(case) for case in study.cases})
    return find(study.only_case)


def formula_text(formula: Any) -> str | None:
    """Writes a formula in the model's own syntax, ready to paste. None stays None."""
    return None if formula is None else compiler.as_text(formula)


def sympy_formulas(formulas: compiler.steady.Formulas) -> dict[str, Any]:
    """Gives each cell's formula as an ordinary sympy expression."""
    return {name: compiler.steady.as_sympy(formula) for name, formula in formulas.exact.items()}


def relations_of(
    formulas: compiler.steady.Formulas, values: Mapping[str, float], units: Mapping[str, str]
) -> Iterator[Block]:
    """Lists each cell with its formula and its value. A large array gets one sentence with its range instead."""
    relations, long = [], []
    for array, group in groupby(values, lambda cell: cell.partition("[")[0]):
        if len(cells := list(group)) > _MOST_CELLS:
            low, high = (number_text(extreme(values[cell] for cell in cells)) for extreme in (min, max))
            long.append(f"{array} has {len(cells):,} cells, {'all' if low == high else f'from {low} to'} {high}.")
        else:
            relations += [Relation(cell, formulas.shown.get(cell), values[cell], units.get(cell, "")) for cell in cells]
    yield relations
    if long:
        yield " ".join(long) + " `--format csv` lists them."


def needs_chain(formulas: compiler.steady.Formulas, cells: Collection[str]) -> bool:
    """Says whether the derivation must be shown, because some of the cells have no formula of their own."""
    return bool(formulas.steps) and formulas.kind != "numbers" and not formulas.shown.keys() >= set(cells)


def chain_of(formulas: compiler.steady.Formulas) -> Iterator[Block]:
    """Lists a derivation: the one polynomial or equation, and the substitutions that lead from its root to the rest."""
    steps = [step for step in formulas.steps if step.kind != "formula" or step.expr != 0]
    in_numbers = any(step.expr.has(sympy.Float) for step in steps)
    for kind, group in groupby(steps, lambda step: step.kind):
        if kind != "formula":
            yield from (block for step in group for block in _root(step))
        elif not in_numbers:
            yield "By substitution:"
            yield [Relation(step.symbol, step.expr) for step in group]
    if in_numbers:
        yield "The coefficients are numbers, since in symbols they are too long. The other values follow from the root."


def _root(step: compiler.steady.SolutionStep) -> Iterator[Block]:
    polynomial = step.expr.as_poly(step.symbol) if step.kind == "polynomial" else None
    if polynomial is None:
        yield f"{step.symbol} is a root of an equation with no closed form:"
        yield [Relation(sympy.S.Zero, step.expr)]
        return
    factors = {power: factor for (power,), factor in reversed(polynomial.terms())}
    names = {power: sympy.Symbol(f"c[{power}]") for power in factors}
    yield f"{step.symbol} is a root of a polynomial of degree {polynomial.degree()}:"
    yield [
        Relation(sympy.S.Zero, sympy.Add(*(name * step.symbol**power for power, name in names.items()))),
        *(
            Relation(names[power], sympy.factor(factor), float(factor) if factor.is_Number else None)
            for power, factor in factors.items()
        ),
    ]


def growth_of(rates: Mapping[str, tuple[float, float]], unit: str) -> str:
    """Says how populations change, from the least and the greatest rate among the strata of each."""
    parts = []
    for name, ends in rates.items():
        low, high = map(number_text, ends)
        how = (
            f"changes at {low} to {high}"
            if low != high
            else f"shrinks at {low[1:]}"
            if ends[0] < 0
            else f"grows at {low}"
        )
        parts.append(f"{name} {how} per {unit}")
    return ", and ".join(parts)


def dropped_note(names: Sequence[str]) -> str:
    """Says in a sentence which symbols the shown formulas leave out because they are 0; or gives "" if none is."""
    if not names:
        return ""
    are, them = ("is", "it") if len(names) == 1 else ("are", "them")
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return f"{listed} {are} 0, so these formulas leave {them} out; `--format csv` has them in full."
