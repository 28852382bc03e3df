"""A model of 12,800 cells: its R0, two gradients and a stiff run, each a whole process with a cold cache."""

from __future__ import annotations

import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .measure import Row

MODEL = Path(__file__).parent.parent / "tests" / "cases" / "large" / "patches.schisto"
# By SciPy's BDF at a tolerance of 1e-11, and its central differences: see `infections_by_scipy` in the tests.
STIFF_INFECTIONS, INFECTIONS_PER_BETA = 34560.202, 9698381.7


def r0_per_beta() -> float:
    """The next-generation matrix is the Kronecker product of the contacts between ages and between patches."""
    ages, patches = (abs(np.arange(size)[:, None] - np.arange(size)) for size in (16, 100))
    contact, travel = (np.linalg.eigvalsh(matrix)[-1] for matrix in (np.exp(-ages / 3), np.exp(-patches)))
    return (1 / 0.5 + 1 / 0.17) * contact * (1 + 0.01 * travel)


def job(name: str, command: str, column: str, expected: float, tolerance: float) -> Row:
    """The answer is in the first row. Parameters are ranked, and `beta` leads."""
    verb, *options = command.split()
    with tempfile.TemporaryDirectory() as cache:
        line = [sys.executable, "-m", "schisto", verb, str(MODEL), *options, "--format", "csv"]
        environment, began = os.environ | {"SCHISTO_CACHE": cache}, time.perf_counter()
        with subprocess.Popen(line, env=environment, stdout=subprocess.PIPE, text=True) as process:
            table = list(csv.DictReader(process.stdout))
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    assert status == 0
    np.testing.assert_allclose(float(table[0][column]), expected, rtol=tolerance)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    detail = f"{usage.ru_utime + usage.ru_stime:.1f} s of CPU, and at most {megabytes:.0f} MB"
    return Row(f"12,800 cells, {name}: seconds", seconds, detail)


def rows() -> Iterator[Row]:
    yield job("R0", "r0", "value", 0.05 * r0_per_beta(), 1e-10)
    yield job("R0's gradient for 258 parameters", "sensitivity --of r0", "gradient", r0_per_beta(), 1e-10)
    yield job("a run's gradient for 258 parameters", "sensitivity --of tot", "gradient", INFECTIONS_PER_BETA, 1e-5)
    yield job("a stiff run", "run --set w=10000 --at 200", "tot", STIFF_INFECTIONS, 1e-6)
