"""The algebra of a paper: each command on each journal model that it suits, as a whole process with an empty cache."""

from __future__ import annotations

import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .measure import Row

CASES = Path(__file__).parent.parent / "tests" / "cases" / "journal"
REFERENCES = {path.stem: json.loads(path.read_text()) for path in sorted(CASES.glob("*.json"))}

Table = list[dict[str, str]]


def timed(model: str, command: str) -> tuple[float, Table]:
    verb, *options = command.split()
    line = [sys.executable, "-m", "schisto", verb, str(CASES / f"{model}.schisto"), *options]
    began = time.perf_counter()
    done = subprocess.run(line, env=os.environ | {"SCHISTO_CACHE": "off"}, capture_output=True, text=True, check=True)
    return time.perf_counter() - began, list(csv.DictReader(done.stdout.splitlines()))


def is_r0(table: Table, reference: dict) -> bool:
    return bool(np.isclose(float(table[0]["value"]), reference["r0"]) and table[0]["formula"])


def are_equilibria(table: Table, reference: dict) -> bool:
    expected = (value for one in reference.get("equilibria", ()) for value in one["values"].values())
    return all(np.isclose([float(row["value"]) for row in table], value).any() for value in expected)


def are_elasticities(table: Table, reference: dict) -> bool:
    rows = {row["parameter"]: row for row in table if row["formula"]}
    return all(abs(float(rows[name]["elasticity"]) - x) < 1e-6 for name, x in reference["r0_elasticities"].items())


def says(text: str) -> Callable[[Table, dict], bool]:
    return lambda table, _: text in str(table)


EVERY_MODEL = {"r0": is_r0, "steady": are_equilibria, "sensitivity --of r0": are_elasticities}
OTHERS = [
    ("leaky_vaccine", "r0 --critical phi", says("0.0253542")),
    ("dengue", "r0 --type E_h", says(f"{REFERENCES['dengue']['r0'] ** 2:.6g}")),
    ("two_strain_tb", "r0 --equilibrium 2", says("1.47398")),
    ("leaky_vaccine", "steady --vary phi=0.001..0.2", says("It is backward")),
    ("feng", "steady --vary beta=4..14", says("0.322469")),
    ("feng", "steady --vary beta=4..14 --vary p=0..1", says("0.322469")),
    ("legrand", "steady --final", says("final-size equation is")),
    ("gao", "r0 --sweep eta=0.01..1:50 --sweep theta=0.001..0.1:50 --format csv", lambda table, _: len(table) == 2500),
]


def rows() -> Iterator[Row]:
    for command, is_right in EVERY_MODEL.items():
        seconds = {}
        for model, reference in REFERENCES.items():
            seconds[model], table = timed(model, f"{command} --format csv")
            assert is_right(table, reference), (model, command)
        slowest = max(seconds, key=seconds.__getitem__)
        detail = f"{slowest}; the median of {len(seconds)} is {np.median(list(seconds.values())):.1f} s"
        yield Row(f"`{command}`: seconds for the slowest journal model", seconds[slowest], detail)
    for model, command, is_right in OTHERS:
        taken, table = timed(model, command)
        assert is_right(table, REFERENCES[model]), (model, command)
        yield Row(f"`{command.removesuffix(' --format csv')}`: seconds", taken, model)
