"""How many times fewer seconds DGSM needs than Sobol's method to rank Huffman's parameters.

The true ranking is by the total indices of a very large Sobol analysis. Each method is given the fewest samples, in
powers of two, at which it finds that ranking for nine seeds in ten, and is then timed at that size once compiled.
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator

import schisto

# Each within half of the file's value, but coverage, which is a share.
RANGES = {
    "F1": (0.0025, 0.0075),
    "F12": (1.05e-5, 3.15e-5),
    "F14": (0.1626, 0.4878),
    "F15": (0.02535, 0.07605),
    "F17": (0.1865, 0.5595),
    "F22": (0.041665, 0.124995),
    "treat.coverage": (0.5, 0.9),
}
SEEDS = range(1, 21)
TRUE_SAMPLES = 2**16


def ranking(model: schisto.Model, method: str, samples: int, seed: int) -> list[str]:
    found = model.sensitivity(
        "infected", at="10 years", scenario="treatment", method=method, wrt=RANGES, samples=samples, seed=seed
    )
    return list(found["parameter"].values)


def cheapest(model: schisto.Model, method: str, truth: list[str]) -> tuple[int, float]:
    """The samples that it needs, and the median seconds that they take."""
    ranking(model, method, 8, 0)
    for samples in (2**power for power in range(3, 15)):
        seconds, right = [], 0
        for seed in SEEDS:
            began = time.perf_counter()
            right += ranking(model, method, samples, seed) == truth
            seconds.append(time.perf_counter() - began)
        if right >= 0.9 * len(SEEDS):
            return samples, statistics.median(seconds)
    raise RuntimeError(f"{method} does not find the ranking {truth}")


def rows() -> Iterator[tuple[str, float, str]]:
    model = schisto.load("huffman")
    truth = ranking(model, "sobol", TRUE_SAMPLES, 0)
    (sobol, slow), (dgsm, fast) = (cheapest(model, method, truth) for method in ("sobol", "dgsm"))
    runs = sobol * (len(RANGES) + 2)
    detail = f"Sobol: {runs:,} runs in {1e3 * slow:.1f} ms; DGSM: {dgsm:,} gradients in {1e3 * fast:.1f} ms"
    yield f"DGSM against Sobol, to rank {len(RANGES)} of Huffman's parameters", slow / fast, detail


if __name__ == "__main__":
    for name, ratio, detail in rows():
        print(f"{name}: {ratio:.2f} times ({detail})")
