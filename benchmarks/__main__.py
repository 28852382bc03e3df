"""Runs each benchmark in a process of its own, on one core, and prints one table. Arguments choose benchmarks."""

from __future__ import annotations

import json
import logging
import os
import platform
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from .measure import Row

ONE_CORE = (
    "huffman",
    "adaptive",
    "chains",
    "exact",
    "takeuchi",
    "badran",
    "people",
    "cold",
    "startup",
    "large",
    "growth",
    "steady",
    "paper",
    "ranking",
    "fitting",
    "districts",
)
BENCHMARKS = (*ONE_CORE, "cores")
VERSIONS = ("schisto", "jax", "llvmlite", "numpy", "diffrax", "heyoka", "libroadrunner", "numpyro", "rebop")


def measure(name: str) -> None:
    if name in ONE_CORE and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    fallbacks: list[logging.LogRecord] = []
    logger = logging.getLogger("schisto")
    logger.setLevel(logging.INFO)
    logger.addFilter(fallbacks.append)
    for row in map(lambda row: Row(*row), import_module(f".{name}", __package__).rows()):  # noqa: C417
        note = "; it fell back to XLA" if fallbacks else ""
        print(json.dumps(row._replace(ratio=float(row.ratio), detail=row.detail + note)), flush=True)


def line(row: Row) -> str:
    return f"| {row.name} | {row.ratio:.3g} | {row.detail} |"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [text for text in info.read_text().splitlines() if text.startswith("model name")] if info.exists() else []
    return names[0].partition(": ")[2] if names else platform.processor()


def main(names: list[str]) -> int:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"there is no benchmark {', '.join(unknown)}; there are {', '.join(BENCHMARKS)}")
    print(f"{processor()}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in VERSIONS))
    print("\n| Work | Measured | Detail |\n|---|---|---|", flush=True)
    # Old OpenBLAS settings would slow NumPy down.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("OPENBLAS_")}
    failed = False
    for name in names or BENCHMARKS:
        command = [sys.executable, "-m", "benchmarks", "--measure", name]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment | {"SCHISTO_CACHE": "off"})
        rows = [line(Row(*json.loads(text))) for text in done.stdout.splitlines() if text.startswith('["')]
        print("\n".join(rows + [f"| {name} | failed | |"] * bool(done.returncode)), flush=True)
        failed |= bool(done.returncode)
    return failed


if __name__ == "__main__":
    sys.exit(measure(sys.argv[2]) if sys.argv[1:2] == ["--measure"] else main(sys.argv[1:]))
