"""A large batch on two cores and on one."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

import schisto

from .cold import CHAIN
from .measure import Row, faster, race


def rows() -> Iterator[Row]:
    m, usable = schisto.loads(CHAIN), sorted(os.sched_getaffinity(0))

    def run(cores: int) -> Any:
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):  # it has ended since
                os.sched_setaffinity(int(thread), usable[:cores])
        return m.run(runs=100_000, at=400).S.values

    two, one = race(partial(run, 2), partial(run, 1), rounds=3)
    np.testing.assert_array_equal(one.result, two.result)
    yield faster("100,000 stochastic runs on two cores, beside one", two.seconds, one.seconds)
