"""The wait for a first result, and two sweeps, beside another version of schisto or else beside its XLA back end.

`BESIDE` names the Python in which that version is installed. Each job has a process of its own and an empty cache.
"""

from __future__ import annotations

import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .measure import Row, Timing, faster, once, race

INDIVIDUALS = Path(__file__).with_name("individuals.schisto")
FIRST: dict[str, tuple[str | Path, dict[str, Any]]] = {
    "`ishikawa`": ("ishikawa", {}),
    "stochastic `seir`": ("seir", {"stochastic": True}),
    "`takeuchi`": ("takeuchi", {"scenario": "s0"}),
    "`worms`": ("worms", {}),
    "500 individuals": (INDIVIDUALS, {}),
}
SEIR = """
    time { unit day; until 200; report every 2 from 2; scheme ode }
    param b = 1; param s = 1; param g = 1
    compartments people { S = 9990; E = 0; I = 10; R = 0 }
    flow S -> E rate b * I * 1e-4; flow E -> I rate s; flow I -> R rate g"""
CHAIN = """
    time { unit day; step 1; until 400; scheme hazard; stochastic }
    compartments people { S = 9990; I = 10 }
    flow S -> I rate 1e-5 * I; flow I -> outside rate 0.05"""
REPORT = """
import pathlib, sys
from schisto.cli.main import execute
assert execute(sys.argv[1:]) == 0
print(pathlib.Path(sys.argv[-1]).read_text("utf-8"))"""


def measure(job: str) -> Timing:
    """In a live process: the imports and the grammar are there, from a run of another model."""
    import schisto

    warnings.simplefilter("ignore")
    schisto.loads("time { unit day; step 1; until 1; scheme euler }; state x = 0; change x = 1").run()
    if job in FIRST:
        model, options = FIRST[job]
        return once(lambda: schisto.load(model).run(**options))
    rates = np.random.default_rng(0).uniform((0.3, 0.15, 0.08), (0.9, 0.5, 0.2), (2000, 3)).T.copy()
    text, options = {
        "SEIR": (SEIR, {"set": dict(zip("bsg", rates, strict=True)), "rtol": 1e-6, "atol": 1e-6}),
        "chain": (CHAIN, {"runs": 10_000, "at": 400, "outputs": "S"}),
    }[job]
    m = schisto.loads(text)
    return race(lambda: m.run(**options), rounds=20)[0]


def both(*arguments: str) -> list[Timing]:
    """The seconds and the output of a Python command line, in this version and in the other."""
    beside = os.environ.get("BESIDE")
    sides = (sys.executable, {}), (beside or sys.executable, {} if beside else {"SCHISTO_BACKEND": "xla"})
    found = []
    for python, settings in sides:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"SCHISTO_CACHE": cache} | settings
            options: dict[str, Any] = {"env": environment, "text": True, "stderr": subprocess.DEVNULL}
            found.append(once(lambda: subprocess.check_output([python, *arguments], **options)))  # noqa: B023
    return found


def in_process(job: str) -> tuple[float, float]:
    (ours, totals), (peer, expected) = (json.loads(side.result) for side in both("-m", __name__, job))
    np.testing.assert_allclose(totals, expected, rtol=1e-6)
    return ours, peer


def rows() -> Iterator[Row]:
    peer, ratios = "the other version" if os.environ.get("BESIDE") else "XLA", []
    for job in FIRST:
        yield (row := faster(f"First result of {job}, beside {peer}", *in_process(job)))
        ratios.append(row.ratio)
    yield Row("Their geometric mean", statistics.geometric_mean(ratios), "")
    for model in ("huffman", "worms"):
        with tempfile.TemporaryDirectory() as folder:
            page = Path(folder) / "report.html"
            ours, other = both("-c", REPORT, "report", model, "-o", str(page))
        assert re.findall("<h2.*?</h2>", ours.result) == re.findall("<h2.*?</h2>", other.result) != []
        assert ours.result.count("<img") == other.result.count("<img")
        yield faster(f"`schisto report {model}`, whole process, beside {peer}", ours.seconds, other.seconds)
    yield faster(f"SEIR, 2,000 sets, beside {peer}", *in_process("SEIR"))
    yield faster(f"Chain-binomial SIR, beside {peer}", *in_process("chain"))


if __name__ == "__main__":
    seconds, results = measure(sys.argv[1])
    print(json.dumps([seconds, [float(values.sum()) for values in results.values()]]))
