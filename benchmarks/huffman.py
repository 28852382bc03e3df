"""102,400 parameter sets of Huffman's treatment scenario, beside hand-written C and plain JAX."""

from __future__ import annotations

import ctypes
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import schisto

from .measure import Row, faster, race, slower

jax.config.update("jax_enable_x64", True)

SETS, STEPS = 102_400, 80
START = (16200.0, 3300.0, 6700.0, 23800.0, 1e4, 5087873.0, 565319.0, 1e4, 52000.0, 208000.0)
NAMES = ("F1", "F3", "F5", "F6", "F14", "F16", "F19", "F21", "F24")
RATES = (0.005, 0.051, 0.199, 3.793e-4, 0.3252, 0.0318, 4.144e-6, 0.01769, 1.731e-4)


def plain(f: Any) -> Any:
    f1, f3, f5, f6, f14, f16, f19, f21, f24 = f

    def step(p: Any, _: None) -> tuple[Any, None]:
        p1, p2, p3, p4, p5, p6, p7, p8, p9, p10 = p
        share = p8 / (p2 + p3 + p9 + p10)
        people, rats, snails = f6 * p2 * p2 * share, f24 * p9 * p9 * share, f19 * p6 * p5
        new = (
            p1 + f1 * (p2 + p3 + p4) - f3 * p1 + f5 * p2 + 0.7 * (p3 + p4),
            p2 + f3 * p1 - (f1 + f5) * p2 - people,
            p3 + people - (f1 + 0.7 + f5) * p3 + f3 * p4,
            p4 + f5 * p3 - (f1 + 0.7 + f3) * p4,
            f14 * p3 + 0.0507 * p4 + f16 * p10,
            p6 + 0.373 * p7 - snails,
            p7 + snails - 0.373 * p7,
            f21 * p7,
            p9 + 0.08333 * p10 - rats,
            p10 + rats - 0.08333 * p10,
        )
        return jnp.stack(new), None

    p, _ = jax.lax.scan(step, jnp.array(START), length=STEPS)
    return p[2] + p[3]


def hand_written() -> Callable[[Any], Any]:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "kernel.so", Path(__file__).with_name("huffman_kernel.c")
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library], check=True)
        kernel = ctypes.CDLL(str(library)).infected_at_end

    def run(f: Any) -> Any:
        out = np.empty(f.shape[1])
        kernel(ctypes.c_long(len(out)), ctypes.c_void_p(f.ctypes.data), ctypes.c_void_p(out.ctypes.data))
        return out

    return run


def rows() -> Iterator[Row]:
    rates = np.array(RATES)[:, None] * np.random.default_rng(0).uniform(0.9, 1.1, (len(RATES), SETS))
    m, in_c, values = schisto.load("huffman"), hand_written(), dict(zip(NAMES, rates, strict=True))
    shared: dict[str, Any] = {"scenario": "treatment", "at": 20}
    measured = {name: values[name] for name in ("F1", "F14")}
    vmapped, gradient = jax.jit(jax.vmap(plain, 1)), jax.jit(jax.vmap(jax.grad(plain), 1))
    c, ours, solving, slopes, scan = race(
        lambda: in_c(rates),
        lambda: m.run(outputs="infected", set=values, hold=True, **shared),
        lambda: m.run(outputs="infected", set=measured, **shared),
        lambda: m.sensitivity("infected", wrt=NAMES, set=values, hold=True, **shared),
        lambda: np.asarray(vmapped(rates)),
        rounds=9,
    )
    (plain_slopes,) = race(lambda: np.asarray(gradient(rates)), rounds=1)
    np.testing.assert_allclose(ours.result.infected.values.ravel(), c.result, rtol=1e-9)
    np.testing.assert_allclose(scan.result, c.result, rtol=1e-9)
    np.testing.assert_allclose(slopes.result.gradient.sel(parameter=list(NAMES)), plain_slopes.result, rtol=1e-7)
    last = m.solve(set={name: column[-1] for name, column in measured.items()}).values
    last_rates = np.array([[measured[name][-1] if name in measured else last[name]] * 32 for name in NAMES])
    np.testing.assert_allclose(solving.result.infected[-1, 0], in_c(last_rates)[0], rtol=1e-9)
    yield slower("Huffman sweep, beside hand-written C", ours.seconds, c.seconds)
    yield slower("The same, solving the unknowns of each set", solving.seconds, c.seconds)
    yield faster("The sweep, beside `vmap` of `scan`", ours.seconds, scan.seconds)
    yield slower("Every set's gradient, beside the C's values", slopes.seconds, c.seconds)
    yield faster("Every set's gradient, beside `vmap` of `grad`", slopes.seconds, plain_slopes.seconds)
