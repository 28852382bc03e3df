"""Large models work, and absurd ones are refused under a cap on memory and processor time."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from schisto import compiler
from schisto.dsl import ModelError, evaluate

TIME = "time { unit day; step 1; until 10; scheme euler }\n"
DOUBLING = "fn f0(x) = x + x\n" + "".join(f"fn f{n + 1}(x) = f{n}(x) + f{n}(x)\n" for n in range(60))
ABSURD = [
    (TIME + "param x = 10^10^10^10", "E0703"),
    (TIME + "param x = 1e999999999", "E0703"),
    (TIME + "param x = " + "(" * 50_000 + "1" + ")" * 50_000, "E0702"),
    (TIME + DOUBLING + "let y = f60(t)", "E0704"),
    (TIME + "fn f(x) = sin(x) + cos(x)\nlet y = " + "f(" * 60 + "t" + ")" * 60, "E0704"),
    (TIME + "let y = " + "(" * 60 + "t" + " in 0..1)" * 60, "E0704"),
    (TIME + "fn f(x) = " + "sin(" * 99 + "x" + ")" * 99 + "\nlet y = f(f(f(t)))", "E0702"),
    (TIME + "let y = t" + " / (1 + t) * t" * 2000, "E0702"),
    (TIME + "dim a = 1..1e7\n" + "".join(f"state x{n}[a] = a\n" for n in range(200)), "E0705"),
    ('model m extends "m.schisto"', "E0502"),
    (TIME + "dim a = 1..1e6; dim b like a\nlet x = sum(a * b)", "E0705"),
    (TIME + "dim a = 1..1e12", "E0705"),
    ("time { unit day; step 1; until 1e16; scheme euler }", "E0706"),
    (TIME + "control c { }\nscenario s = " + " + ".join(["c"] * 1001), "E0704"),
]
CAPPED = """
import json, pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
from schisto.dsl import read
path = pathlib.Path("m.schisto")
for text in json.load(sys.stdin):
    path.write_text(text)
    print(*{each.code for each in read(path, path.parent).diagnostics()})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
def test_absurd_models_are_refused_under_caps(tmp_path):
    texts, expected = zip(*ABSURD, strict=True)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", CAPPED]
    done = subprocess.run(
        command, input=json.dumps(texts), text=True, capture_output=True, cwd=tmp_path, env=environment
    )
    assert tuple(done.stdout.splitlines()) == expected, done.stderr


@pytest.mark.long
def test_five_thousand_flows(source):
    members = "; ".join(f"c{n} = 1" for n in range(5001))
    flows = "".join(f"flow c{n} -> c{n + 1} rate 0.1\n" for n in range(5000))
    assert len(source(f"compartments all {{ {members} }}\n{flows}").model().flows) == 5000


def test_a_long_chain_and_a_long_sum(source):
    chain = "".join(f"let x{n} = x{n + 1} + 1\n" for n in range(3000))
    model = source(chain + "param x3000 = 0\nlet all = " + " + ".join(f"x{n}" for n in range(3000))).model()
    assert evaluate(model, model.lets["all"].value) == 3000 * 3001 / 2


def test_the_deepest_nesting_allowed(source):
    model = source("param p = 1\nlet x = " + "abs(" * 190 + "p" + ")" * 190).model()
    assert evaluate(model, model.lets["x"].value) == 1


CHAIN = "".join(f"let x{n} = 1.0001 * x{n + 1}\n" for n in range(1200))
EXTREME = {
    "powers of a product": "output y = " + "(" * 12 + "3 * S" + ")^32" * 12,
    "a power in disguise": "output y = exp(1e300 * log(3))",
    "powers in disguise": "output y = " + "exp(700 * log(" * 5 + "3 * S" + "))" * 5,
    "the sign of a tower": "output y = log(exp(exp(exp(exp(10)))) - 1) + log(sin(exp(1e300)))",
    "the deepest formula": "fn f(x) = " + "sin(" * 124 + "x" + ")" * 124 + "\noutput y = f(f(S))",
    "many branches": "output y = " + "".join(f"if S < {n} then {n} else " for n in range(60)) + "0",
    "a flow counted through many lets": CHAIN + "let x1200 = loss\noutput y = cumulative(x0)",
    "a start too fine to count in": "replace time { from 1e-320 }\noutput y = t",
}


@pytest.mark.parametrize("name", EXTREME)
def test_what_the_checker_allows_can_be_printed_and_lowered(source, name):
    base = TIME + "compartments all { S = 1 }\nflow loss: S -> outside rate 0.1"
    model = source(f'model m extends "base.schisto"\n{EXTREME[name]}', base_schisto=base).model()
    equations = compiler.build_equations(model)
    assert "\ny" in "".join(section.text.replace("\ndy", "\ny") for section in compiler.list_equations(equations))
    assert list(compiler.lower(equations, ["y"]).outputs) == ["y"]


@pytest.mark.filterwarnings("error")
def test_a_dwell_time_past_counting_is_refused(source):
    with pytest.raises(ModelError, match="E1002"):
        compiler.build_equations(source("compartments all { S = 1 }\nflow S -> outside after 1e300").model())


@pytest.mark.long
def test_a_million_cells_from_a_million_rows(source):
    rows = "a,b,x\n" + "".join(f"{a},{b},{a - b}\n" for b in range(1000) for a in range(1000))
    model = source('dim a = 0..999; dim b like a\nparam x[a, b] = table("t.csv", "x", a, b)', t_csv=rows).model()
    assert (evaluate(model, model.parameters["x"].value) == np.subtract.outer(range(1000), range(1000))).all()
