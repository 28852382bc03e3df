"""Cases of the SBML Test Suite, through import and run. As a script it runs them all and prints the counts:

SCHISTO_SUITES=FOLDER python tests/interface/sbml_suite.py [semantic] [level2] [stochastic] [NUMBER ...]
"""

import csv
import os
import sys
import tarfile
import tempfile
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

import libsbml
import numpy as np

import schisto

ARCHIVE = Path(os.environ.get("SCHISTO_SUITES", "")) / "sbml.tar.gz"
RUNS = 1_000
# Of the 100 or more points of a case, a correct simulator misses a few by chance, and neighbours miss together.
MOST_MISSES = 3


class Case(NamedTuple):
    sbml: str
    settings: dict[str, str]
    expected: dict[str, np.ndarray]

    def listed(self, key):
        return self.settings.get(key, "").replace(",", " ").split()


@cache
def cases(kind):
    files = defaultdict(dict)
    with tarfile.open(ARCHIVE) as archive:
        for member in archive:
            if member.isfile() and f"/{kind}/" in member.name:
                path = Path(member.name)
                files[path.parent.name][path.suffix] = archive.extractfile(member).read().decode()
    found = {}
    for number, texts in sorted(files.items()):
        header, *rows = filter(None, csv.reader(texts[".csv"].splitlines()))
        settings = dict(line.split(":", 1) for line in texts[".txt"].splitlines() if ":" in line)
        columns = dict(zip(map(str.strip, header[1:]), np.array(rows, float).T[1:], strict=True))
        found[number] = Case(texts[".xml"], settings, columns)
    return found


def at_level_2(case):
    """None if libsbml cannot convert it."""
    document = libsbml.readSBMLFromString(case.sbml)
    document.setConsistencyChecksForConversion(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    return case._replace(sbml=document.toSBML()) if document.setLevelAndVersion(2, 4, True) else None


def imported(case):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "case.xml").write_text(case.sbml, encoding="utf-8")
        return schisto.from_sbml(path)


def simulated(case, model, **options):
    names = {}
    for key in case.listed("variables"):
        reserved = key in ("t", "dt", "time", "scenario")
        names[key] = f"{key}_concentration" if key in case.listed("concentration") else key + "_" * reserved
    duration, steps = case.settings["duration"].strip(), case.settings["steps"].strip()
    results = model.run(outputs=list(names.values()), until=duration, every=f"{duration} / {steps}", **options)
    return {key: results[name].values for key, name in names.items()}


def time_course_fault(case, model):
    """Empty if the case passes."""
    absolute, relative = (float(case.settings[key]) for key in ("absolute", "relative"))
    for key, ours in simulated(case, model, rtol=1e-10, atol=min(1e-12, absolute * 1e-4)).items():
        right = np.isclose(ours, case.expected[key], relative, absolute, equal_nan=True)
        if not right.all():
            at = np.argmin(right)
            return f"{key} is {ours[at]}, not {case.expected[key][at]}, at report {at}"
    return ""


def stochastic_misses(case, model, runs=RUNS, seed=0):
    """How many means and variances lie outside the suite's ranges."""
    return count_misses(case, simulated(case, model, stochastic=True, runs=runs, seed=seed))


def count_misses(case, results):
    misses = 0
    for key, ours in results.items():
        runs = len(ours)
        mean, sd = case.expected[f"{key}-mean"], case.expected[f"{key}-sd"]
        varies = sd > 0
        z = np.sqrt(runs) * (ours.mean(0) - mean)[varies] / sd[varies]
        y = np.sqrt(runs / 2) * (((ours - mean) ** 2).mean(0)[varies] / sd[varies] ** 2 - 1)
        misses += np.sum(~(abs(z) < 3)) + np.sum(~(abs(y) < 5)) + np.sum(~np.isclose(ours, mean).all(0)[~varies])
    return int(misses)


def stochastic_fault(case, model):
    misses = stochastic_misses(case, model)
    print(f"{model.name}: {misses} misses", flush=True)
    return f"{misses} points lie outside their ranges" if misses > MOST_MISSES else ""


def run_all(kind, numbers=(), seen=None):
    """Each case's fault, or an empty text. `seen` spares a second run of the same model."""
    seen, faults = {} if seen is None else seen, {}
    for number, case in cases("stochastic" if kind == "stochastic" else "semantic").items():
        if (numbers and number not in numbers) or (kind == "level2" and not (case := at_level_2(case))):
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=schisto.ModelWarning):
                model = imported(case)
                key = kind == "stochastic", number, model.text
                if key not in seen:
                    seen[key] = (stochastic_fault if kind == "stochastic" else time_course_fault)(case, model)
            faults[number] = seen[key]
        except schisto.ModelError as failure:
            faults[number] = " ".join(str(failure).split())[:300]
        if faults[number]:
            print(f"{kind} {number}: {faults[number]}", flush=True)
        if len(faults) % 50 == 0:
            sys.modules["jax"].clear_caches()  # each case's code would stay in memory
            print(f"{kind}: {len(faults)} so far", flush=True)
    print(f"{kind}: {sum(not fault for fault in faults.values())} of {len(faults)} pass", flush=True)
    return faults


if __name__ == "__main__":
    kinds, seen = [word for word in sys.argv[1:] if not word.isdigit()], {}
    for kind in kinds or ("semantic", "level2", "stochastic"):
        run_all(kind, [word.zfill(5) for word in sys.argv[1:] if word.isdigit()], seen)
