"""Calling the algebra without the runtime, and evaluating its formulas."""

import re
from pathlib import Path

import numpy as np
import pytest
import sympy

from schisto.compiler import steady
from schisto.dsl import evaluate, read, read_text, terms

ROOT = Path(__file__).parents[2]
CASES, MODELS = ROOT / "tests" / "cases", ROOT / "models"


def load(name, scenario="baseline", **time):
    source = read_text(name, MODELS) if "\n" in name else read(MODELS / f"{name}.schisto", MODELS)
    return source.model(scenario, time)


def arrays(settings):
    return {name: np.array(value, dtype=float) for name, value in settings.items()}


def solve(model, varied=(), **settings):
    rest = steady.build_steady_equations(model, arrays(settings), controlled=False)
    return steady.derive_unknowns(rest, arrays(settings), varied=varied)


def derive(function, model, formulas=True, **settings):
    rest = steady.build_steady_equations(model, arrays(settings), controlled=True)
    solved = solve(model, **settings).arrays if rest.equations.unknowns else {}
    return function(rest, arrays(settings), solved, formulas=formulas)


def equilibria(model, **settings):
    return derive(steady.derive_equilibria, model, **settings)


def r0(model, **settings):
    def scaled(rest, *arguments, **options):
        return steady.derive_r0(steady.with_scaled_infection(rest), *arguments, **options)

    return derive(scaled, model, **settings)


def start_of(model, solved=None):
    """The value of each scalar that a formula may name, by the front end's own evaluator."""
    known = arrays(solved.values) if solved else {}
    declared = {**model.parameters, **model.variables, **model.groups}
    values = {"dt": float(model.time.step or 0)}
    for name, d in declared.items():
        cells = evaluate(model, terms.Name(name, dims=d.dims), known)
        for at in np.ndindex(cells.shape):
            keys = ", ".join(f"{dim}={model.dims[dim].coordinates[i]}" for dim, i in zip(d.dims, at, strict=True))
            values[f"{name}[{keys}]" if keys else name] = float(cells[at])
    return values


def value_of(formula, values):
    return float(steady.as_sympy(formula).xreplace({x: sympy.Float(values[x.name], 30) for x in formula.free_symbols}))


def check_formulas(model, result, solved=None):
    values = start_of(model, solved) | {total.name: total.value for total in result.totals}
    for found in result.found:
        for name, formula in found.formulas.exact.items():
            assert value_of(formula, values) == pytest.approx(found.values[name], rel=1e-9, abs=1e-9)
        known = start_of(model, solved)
        for step in found.formulas.derivation.steps:
            known[step.symbol.name] = value_of(step.expr, known) if step.kind == "formula" else step.value
            expected = found.values.get(step.symbol.name, step.value)
            assert known[step.symbol.name] == pytest.approx(expected, rel=1e-7, abs=1e-9)


def parse(text):
    return sympy.sympify(text, {name: sympy.Symbol(name) for name in re.findall(r"\w+", text) if name != "sqrt"})


SIS = """time { unit day; step 1 day; until 10 days; scheme ode }
compartments people { S = ?; I = ? }
param beta = 0.3; param gamma = 0.1; param size = 1000; param cure = gamma
given people = size
flow S -> I rate beta * I / people
flow I -> S rate cure
infected I
"""
