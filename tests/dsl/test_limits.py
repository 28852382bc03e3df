"""Large models work, and absurd ones are refused under a cap on memory and processor time."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from schisto.dsl import evaluate

TIME = "time { unit day; step 1; until 10; scheme euler }\n"
DOUBLING = "fn f0(x) = x + x\n" + "".join(f"fn f{n + 1}(x) = f{n}(x) + f{n}(x)\n" for n in range(60))
ABSURD = [
    (TIME + "param x = 10^10^10^10", "E0703"),
    (TIME + "param x = 1e999999999", "E0703"),
    (TIME + "param x = " + "(" * 50_000 + "1" + ")" * 50_000, "E0702"),
    (TIME + DOUBLING + "let y = f60(t)", "E0704"),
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


def test_a_million_cells_from_a_million_rows(source):
    rows = "a,b,x\n" + "".join(f"{a},{b},{a - b}\n" for b in range(1000) for a in range(1000))
    model = source('dim a = 0..999; dim b like a\nparam x[a, b] = table("t.csv", "x", a, b)', t_csv=rows).model()
    assert (evaluate(model, model.parameters["x"].value) == np.subtract.outer(range(1000), range(1000))).all()
