"""The equations' arrays, a cell at a time. What the modeller named keeps its name, and the rest is written out."""

from __future__ import annotations

import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
import sympy

from schisto.compiler import Equations, Expr, Op
from schisto.dsl import Dims, Floats, hidden_name, limits, rounding, without_tag

from ...names import NamePool, word
from ..formulas import OPERATIONS, TIME, Call, Formula, call, reads
from ..system import FlatSystem, InitialValues, Quantity, Reaction
from .folding import folded, looked_up, table

At = Mapping[str, int]
Cell = tuple[str, tuple[int, ...]]


class Unsupported(Exception):
    """Holds the name of what SBML has no words for."""


class Scalars:
    """Each definition joins the system when it is first read. `plain` means: with no control active."""

    def __init__(
        self, equations: Equations, settings: Mapping[str, Floats], solved: Mapping[str, Floats], system: FlatSystem
    ) -> None:
        self.equations, self.model, self.system = equations, equations.model, system
        self._settings, self._solved = settings, solved
        self.names = NamePool(["time"])
        model = self.model
        declared = [*model.parameters, *model.variables, *model.groups, *model.lets, *model.flows, *model.outputs]
        self.stems = self.names.each(declared, sbml_id)
        self.fluxes: dict[str, str] = {}  # the definitions that are reactions, each with the stem of its id
        self.marked = ""  # a definition whose cells stand for themselves, so that their factors can be read off
        self.ids: dict[Cell, str] = {}
        self._values: dict[tuple[Cell, bool], Formula] = {}
        self._formulas: dict[Cell, Formula] = {}
        self._keys: dict[Formula, str] = {}
        self._origins: dict[object, dict[tuple[int, ...], list[At]]] = {}
        self._work = 0

    def each(self, dims: Dims) -> Iterator[At]:
        for positions in product(*(range(self.equations.sizes[dim]) for dim in dims)):
            yield dict(zip(dims, positions, strict=True))

    def dims(self, name: str) -> Dims:
        """In the order declared."""
        holder = self.equations.definitions.get(name) or self.equations.variables.get(name)
        declared = self.model.declared(without_tag(name, "stages"))
        return tuple(dict.fromkeys([*(declared.dims if declared else ()), *(holder.dims if holder else ())]))

    def cell(self, name: str, at: At) -> Cell:
        return name, tuple(at[dim] for dim in self.dims(name))

    def labels(self, name: str, at: At) -> dict[str, str]:
        known = self.model.dims
        return {
            dim if dim in known else "stage": str(known[dim].coordinates[at[dim]] if dim in known else at[dim] + 1)
            for dim in self.dims(name)
        }

    def id(self, name: str, at: At) -> str:
        if (cell := self.cell(name, at)) not in self.ids:
            spoken = name.replace(hidden_name("stages"), " stage")
            stem = self.stems.get(name) or self.fluxes.get(name) or sbml_id(spoken)
            labels = [label.replace("-", "minus") for label in self.labels(name, at).values()]
            whole = not labels and name in self.stems
            self.ids[cell] = stem if whole else self.names.fresh(sbml_id("_".join([stem, *labels])))
        return self.ids[cell]

    def description(self, name: str, at: At) -> str:
        owner = without_tag(name, "stages")
        declared, cell = self.model.declared(owner), ", ".join(map("=".join, self.labels(name, at).items()))
        renamed = "->" not in owner and (cell or owner != self.id(name, at))
        text = declared and (declared.description or (owner if renamed else ""))
        return f"{text} [{cell}]" if text and cell else text or ""

    def __call__(self, expr: Expr, at: At, plain: bool = False) -> Formula:
        self._work += 1
        if self._work > limits.MAX_TERMS:
            raise self.system.too_large()
        if expr.is_Symbol:
            return self.named(expr.name, at, plain)
        if isinstance(expr, Op):
            return self._operation(expr, at, plain)
        if not expr.args:
            return call("pi") if expr is sympy.pi else float(expr) if expr.is_extended_real else math.nan
        if expr.is_Add:
            terms = sorted(
                expr.args, key=lambda term: (bool(term.as_coeff_Mul()[0] < 0), not term.is_Atom, term.is_Number)
            )
            return folded("+", *(self(term, at, plain) for term in terms))
        if not (expr.is_Mul or expr.is_Pow):
            return folded(type(expr).__name__, *(self(arg, at, plain) for arg in expr.args))
        top, bottom = list[Formula](), list[Formula]()
        for factor in sorted(sympy.Mul.make_args(expr), key=lambda factor: factor.is_Add):
            base, exponent = factor.args if factor.is_Pow else (factor, sympy.S.One)
            below = exponent.is_Number and exponent < 0
            power = folded("^", self(base, at, plain), self(-exponent if below else exponent, at, plain))
            (bottom if below else top).append(power)
        return folded("/", folded("*", *top), folded("*", *bottom))

    def named(self, name: str, at: At, plain: bool = False) -> Formula:
        equations, time = self.equations, self.model.time
        if name in equations.arrays:
            dims, values = equations.arrays[name]
            return float(values[tuple(at[dim] for dim in dims)])
        if name in equations.variables or name in equations.controls:
            return 0.0 if plain and name in equations.controls else self.id(name, at)
        if name in ("t", "dt"):
            return folded("+", TIME, float(time.start)) if name == "t" else float(time.step or 0)
        if name == self.marked:
            return str(self.cell(name, at))
        if (key := (self.cell(name, at), plain)) not in self._values:
            self._values[key] = self._defined(name, {dim: at[dim] for dim in self.dims(name)}, plain)
        return self._values[key]

    def _defined(self, name: str, at: At, plain: bool) -> Formula:
        formula, declared = self(self.equations.definitions[name].value, at, plain), self.model.declared(name)
        kept = not declared.is_label if declared else name == "cost" or (name in self.fluxes and formula != 0)
        if not kept:
            return formula
        if plain:
            usual = self.named(name, at)
            if formula == self._formulas.get(self.cell(name, at), usual):
                return usual
            own = self.names.fresh(f"{self.id(name, at)}_uncontrolled")
            self.system.quantities[own] = Quantity("let", formula)
            return own
        own, description = self.id(name, at), self.description(name, at)
        self._formulas[self.cell(name, at)] = formula
        if name in self.fluxes and formula != 0:
            self.system.flows[own] = Reaction({}, formula, description)
        else:
            self.system.quantities[own] = Quantity(
                "param" if name in self.model.parameters else "let", formula, description
            )
        return own

    def _operation(self, expr: Expr, at: At, plain: bool) -> Formula:
        name, notes, operands = expr.name, expr.notes, expr.operands
        match name:
            case "sum":
                return folded("+", *(self(operands[0], {**at, **inner}, plain) for inner in self.each(notes)))
            case "stack":
                return self(operands[at[notes[0]]], at, plain)
            case "take":
                positions = [self(position, at, plain) for position in operands[1:]]
                return self._taken(operands[0], list(zip(notes, positions, strict=True)), at, plain)
            case "place":
                return folded("+", *(self(operands[0], origin, plain) for origin in self._placed(expr, at, plain)))
            case "rank":
                bounds = self.equations.arrays[notes[0]][1].tolist()
                return table(self(operands[0], at, plain), bounds, self._key)
            case "input":
                setting = self._settings.get(notes[0])
                declared = self.model.parameters.get(notes[0]) or self.model.variables[notes[0]]
                number = math.nan if setting is None else float(setting[tuple(at[dim] for dim in declared.dims)])
                return self(operands[0], at, plain) if math.isnan(number) else number
            case "solved":
                return float(self._solved[notes[0]][tuple(at[dim] for dim in self.equations.unknowns[notes[0]])])
            case "uncontrolled":
                return self(operands[0], at, True)
            case "missing":
                return math.nan
            case "if":
                if isinstance(condition := self(operands[0], at, plain), float):
                    return self(operands[1 if condition else 2], at, plain)
                yes, no = (self(operand, at, plain) for operand in operands[1:])
                return yes if yes == no else folded("cases", yes, condition, no)
        if name not in OPERATIONS or name == "gammaln":
            raise Unsupported("`" + "` of `".join(name.split(".")) + "`")
        return folded(name, *(self(operand, at, plain) for operand in operands))

    def _key(self, formula: Formula) -> Formula:
        """A name for what every row of a table is compared with."""
        if isinstance(formula, Call) and formula.args and formula not in self._keys:
            self._keys[formula] = self.names.fresh(f"key_{len(self._keys) + 1}")
            self.system.quantities[self._keys[formula]] = Quantity("let", formula, "chooses the row of a table")
        return self._keys.get(formula, formula)

    def _taken(self, value: Expr, picks: list[tuple[str, Formula]], at: At, plain: bool) -> Formula:
        if not picks:
            return self(value, at, plain)
        (dim, position), rest = picks[0], picks[1:]
        size = self.equations.sizes[dim]

        def row(number: float) -> Formula:
            if abs(number - np.round(number)) < rounding.OF_INDEX and 0 <= round(number) < size:
                return self._taken(value, rest, {**at, dim: round(number)}, plain)
            return 0.0 if isinstance(position, float) else math.nan

        return looked_up(position, row, size, self._key)

    def _placed(self, expr: Expr, at: At, plain: bool) -> list[At]:
        """The cells of a `place`'s value that land on this one."""
        split, positions = expr.notes.index(""), expr.operands[1:]
        kept = {dim: at[dim] for dim in expr.notes[split + 1 :]}
        if (key := (positions, *kept.items(), plain)) not in self._origins:
            origins = defaultdict[tuple[int, ...], list[At]](list)
            spanned = {dim: None for x in positions if x.is_Symbol for dim in self.dims(x.name) if dim not in kept}
            for origin in self.each(tuple(spanned)):
                cell = {**origin, **kept}
                origins[tuple(self._position(self(x, cell, plain)) for x in positions)].append(cell)
            self._origins[key] = origins
        return self._origins[key].get(tuple(at[dim] for dim in expr.notes[:split]), [])

    def _position(self, formula: Formula) -> int:
        if reads(formula) and not self.system.changing().isdisjoint(reads(formula)):
            raise Unsupported("an index that changes during the run")
        number = InitialValues(self.system)(formula)
        return round(number) if abs(number - np.round(number)) < rounding.OF_INDEX else -1


def sbml_id(name: str) -> str:
    """SBML's ids are ASCII: `β` is `beta`, and `é` is `e`."""

    def spelt(letter: str) -> str:
        if letter.isascii() or unicodedata.combining(letter):
            return letter * letter.isascii()
        title = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA")
        greek = title.rpartition(" ")[2] if title.startswith("GREEK") else ""
        return (greek.lower() if letter.islower() else greek.title()) or f"u{ord(letter):04x}"

    return word("".join(map(spelt, unicodedata.normalize("NFKD", name))))
