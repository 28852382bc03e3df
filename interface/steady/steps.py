"""A derivation as lines to print, as a list of sympy equations, and with a key to the names that it introduces."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import sympy

from schisto import compiler
from schisto.dsl import quoted_list

from ..output import number_text
from .display import Block, Relation

_MOST_CELLS = 12  # of one array, shown to people
_KEY = {
    "exit": ("is the total rate of leaving that compartment", "are the total rates of leaving those compartments"),
    "size": ("is taken without infection", "are taken without infection"),
    "total": ("is conserved, at its size at the start", "are conserved, at their sizes at the start"),
    "route": (
        "counts the infections caused from that compartment",
        "count the infections caused from each compartment",
    ),
    "uncontrolled": ("is the reproduction number where the parameter is 0", ""),
}


def as_equations(derivation: compiler.steady.Derivation, values: Mapping[str, float]) -> list[sympy.Eq]:
    """Gives the steps as sympy equations. Each of the `values` that they do not reach is set equal to its number."""
    sides = (
        (step.symbol if step.kind == "formula" else sympy.S.Zero, _over_two(compiler.steady.as_sympy(step.expr)))
        for step in _completed(derivation, values)
    )
    return [sympy.Eq(*pair, evaluate=False) for pair in sides]


def _over_two(expr: sympy.Expr | None) -> sympy.Expr | None:
    """Puts the root of a quadratic back over its denominator, which sympy divides into each term."""
    if expr is None or not expr.is_Add or not any(x.exp == sympy.S.Half for x in expr.atoms(sympy.Pow)):
        return expr
    is_halved = {term.as_coeff_Mul(rational=True)[0].q for term in expr.args} in ({2}, {1, 2})
    return sympy.Mul(sympy.S.Half, 2 * expr, evaluate=False) if is_halved else expr


def _completed(derivation: compiler.steady.Derivation, values: Mapping[str, float]) -> list[compiler.steady.Step]:
    reached = {step.symbol.name for step in derivation.steps}
    numbers = ((name, value) for name, value in values.items() if name not in reached)
    return [*derivation.steps, *(compiler.steady.Step(sympy.Symbol(n), sympy.Float(x), x) for n, x in numbers)]


def step_blocks(
    derivation: compiler.steady.Derivation,
    values: Mapping[str, float],
    units: Mapping[str, str] = {},
    shown: set[compiler.steady.Step] | None = None,
    *,
    starred: bool = False,
) -> Iterator[Block]:
    """Lists each step with its value, and the other `values`. A large array gets a sentence with its range instead.

    Steps that have been `shown` are not shown again. Variables and forces are `starred` in LaTeX, if that is asked.
    """
    steps, shown = _completed(derivation, values), set() if shown is None else shown
    moving = [step for step in steps if step.role in ("variable", "force")]
    formulas = {(step.symbol, step.expr) for step in shown}
    is_repeat = any(step.kind != "formula" for step in moving) and all((x.symbol, x.expr) in formulas for x in moving)
    cells = Counter(_array_of(step) for step in steps if step.role == "variable")
    style = Relation("", varying=varying_of(steps), starred={step.symbol.name for step in moving if starred})
    relations: list[Relation] = []
    for step in (x for x in steps if cells[_array_of(x)] <= _MOST_CELLS and (x in moving or x not in shown)):
        name = step.symbol.name
        line = replace(style, left=step.symbol, value=values.get(name, step.value), unit=units.get(name, ""))
        if step.kind != "formula" and not is_repeat:
            relations.append(replace(style, left=sympy.S.Zero, formula=step.expr))
        relations.append(line if step.kind != "formula" or is_repeat else replace(line, formula=_over_two(step.expr)))
    shown.update(steps)
    yield "The same formulas hold, at another root:" * is_repeat
    yield relations
    long = []
    for array in (array for array, count in cells.items() if count > _MOST_CELLS):
        own = [values.get(x.symbol.name, x.value) for x in steps if _array_of(x) == array]
        low, high = number_text(min(own)), number_text(max(own))
        long.append(f"{array} has {len(own):,} cells, {'all' if low == high else f'from {low} to'} {high}.")
    yield " ".join([*long, "`--format csv` lists them."]) if long else ""


def _array_of(step: compiler.steady.Step) -> str:
    return str(step.symbol.name.partition("[")[0])


def answer_blocks(derivation: compiler.steady.Derivation, answer: Relation) -> Iterator[Block]:
    """Shows the last step of a derivation first, as the `answer`, and then those that it reads."""
    *others, last = derivation.steps or [compiler.steady.Step(sympy.Symbol(answer.left), None, 0.0)]
    answer, symbol = replace(answer, varying=varying_of(others)), sympy.Symbol(answer.left)
    starred = {step.symbol.name for step in others if step.role in ("variable", "force")}
    if last.kind == "formula":
        yield [replace(answer, formula=_over_two(last.expr), starred=starred)]
    else:
        yield [answer]
        yield f"It is {'a' if last.role == 'critical' else 'the largest'} root of:"
        yield [Relation(sympy.S.Zero, last.expr.xreplace({last.symbol: symbol}), varying=[answer.left])]
    yield "where:" * bool(others)
    yield from step_blocks(replace(derivation, steps=tuple(others)), {}, starred=True)


def answer_equations(derivation: compiler.steady.Derivation, name: str, value: float) -> list[sympy.Eq]:
    """Gives the steps of a derivation as sympy equations, of which the last defines `name`."""
    if not derivation.steps:
        return as_equations(derivation, {name: value})
    *others, last = derivation.steps
    expr = last.expr if last.kind == "formula" else last.expr.xreplace({last.symbol: sympy.Symbol(name)})
    return as_equations(replace(derivation, steps=(*others, replace(last, symbol=sympy.Symbol(name), expr=expr))), {})


def varying_of(steps: Iterable[compiler.steady.Step]) -> list[str]:
    """Names the forces, and then the sizes and routes, among some steps. They follow the parameters in a product."""
    own = sorted(
        (step for step in steps if step.role in ("force", "size", "variable", "route")), key=lambda x: x.role != "force"
    )
    return [step.symbol.name for step in own]


def key_blocks(derivations: Iterable[compiler.steady.Derivation], varying: Iterable[str] = ()) -> Iterator[Block]:
    """Says what the names stand for that these derivations introduce, and what they leave out because it is 0."""
    derivations, sentences = list(derivations), []
    forces = {pair: None for one in derivations for pair in one.forces.items()}
    yield "In terms of the sizes:" * bool(forces)
    yield [Relation(*pair, varying=list(varying)) for pair in forces]
    steps = [step for one in derivations for step in one.steps]
    for role, forms in _KEY.items():
        if names := list(dict.fromkeys(_array_of(step) for step in steps if step.role == role)):
            sentences.append(f"{quoted_list(names)} {forms[len(names) > 1]}.")
    if entry := next((_array_of(step) for step in steps if step.role == "entry"), None):
        sentences.append(f"`{entry}[a, b]` counts the new infections in `a` that come from one in `b`.")
    if any(step.kind == "polynomial" and step.role in ("variable", "force") for step in steps):
        sentences.append("Each root that leaves no size negative is an equilibrium.")
    if any(step.kind != "formula" and step.expr.has(sympy.Float) for step in steps):
        sentences.append("Its coefficients are numbers, since in symbols they are too long.")
    for number, cells in {x: cells for one in derivations for x, cells in one.strains.items()}.items():
        sentences.append(f"`{number}` is the number of the infection that enters {quoted_list(list(map(str, cells)))}.")
    if dropped := sorted({name for one in derivations for name in one.dropped}):
        are, them = ("is", "it") if len(dropped) == 1 else ("are", "them")
        sentences.append(f"{quoted_list(dropped)} {are} 0, so these formulas leave {them} out.")
    yield " ".join(sentences)
