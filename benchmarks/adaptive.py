"""Sweeps by adaptive steps, beside diffrax, heyoka and libroadrunner, at the same tolerances."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import antimony
import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np
import roadrunner
from scipy.integrate import solve_ivp

import schisto

from .cold import SEIR
from .measure import Row, faster, race

jax.config.update("jax_enable_x64", True)

SETS, FEWER, CHECKED = 2000, 400, 20  # a slow peer runs fewer sets, and its time is scaled up
SEIR_PEER = "S -> E; b*S*I*1e-4; E -> I; s*E; I -> R; g*I; S = 9990; E = 0; I = 10; R = 0; b = 1; s = 1; g = 1"
ROBERTSON = """
    time { unit second; until 1e4; report every 1000 from 1000; scheme ode }
    param b = 1; param s = 1; param g = 1
    compartments all { A = 1; B = 0; C = 0 }
    flow A -> B rate b; flow 2 B -> B + C flux s * B^2; flow B + C -> A + C flux g * B * C"""
ROBERTSON_PEER = "A -> B; b*A; B -> C; s*B^2; B -> A; g*B*C; A = 1; B = 0; C = 0; b = 1; s = 1; g = 1"


def seir(y: Any, rates: Any) -> tuple[Any, ...]:
    infection, onset, recovery = rates[0] * y[0] * y[2] * 1e-4, rates[1] * y[1], rates[2] * y[2]
    return -infection, infection - onset, onset - recovery, recovery


def robertson(y: Any, rates: Any) -> tuple[Any, ...]:
    slow, fast, back = rates[0] * y[0], rates[1] * y[1] ** 2, rates[2] * y[1] * y[2]
    return back - slow, slow - fast - back, fast


def with_diffrax(slope: Any, start: Sequence[float], times: Any, atol: float, solver: Any, **options: Any) -> Any:
    def one(rates: Any) -> Any:
        term, control = diffrax.ODETerm(lambda t, y, _: jnp.stack(slope(y, rates))), diffrax.PIDController(1e-6, atol)
        saved = {"saveat": diffrax.SaveAt(ts=times), "stepsize_controller": control}
        return diffrax.diffeqsolve(term, solver, 0, times[-1], None, jnp.array(start), **saved, **options).ys

    return one


def with_roadrunner(text: str, times: Any, atol: float, stiff: bool) -> Callable[[Any], Any]:
    antimony.loadAntimonyString(text)
    model = roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))
    model.integrator.relative_tolerance, model.integrator.absolute_tolerance = 1e-6, atol
    model.integrator.stiff = stiff

    def one(rates: Any) -> Any:
        model.reset()
        model["b"], model["s"], model["g"] = rates
        return np.array(model.simulate(0, times[-1], len(times) + 1))[1:, 1:]

    return lambda sets: np.array([one(rates) for rates in sets[:FEWER].tolist()])


def with_heyoka(start: Sequence[float], times: Any, lanes: int) -> Callable[[Any], Any]:
    """Its batch mode: Taylor's method, compiled by LLVM for vectors of that many sets."""
    y = heyoka.make_vars("s", "e", "i", "r")
    system = list(zip(y, seir(y, [heyoka.par[number] for number in range(3)]), strict=True))
    first, grid = (np.repeat(np.array(column)[:, None], lanes, 1) for column in (start, [0, *times]))
    solver = heyoka.taylor_adaptive_batch(system, first, tol=1e-6, fast_math=True)

    def block(rates: Any) -> Any:
        solver.set_time(0.0)
        solver.state[:], solver.pars[:] = first, rates.T
        return solver.propagate_grid(grid)[-1][1:]

    return lambda sets: np.moveaxis(np.concatenate([block(rates) for rates in sets.reshape(-1, lanes, 3)], -1), -1, 0)


def check(slope: Any, start: Sequence[float], times: Any, sets: Any, *results: Any) -> None:
    options = {"method": "LSODA", "t_eval": times, "rtol": 1e-11, "atol": 1e-14}
    exact = [
        solve_ivp(lambda t, y, p: slope(y, p), (0, times[-1]), start, args=(p,), **options).y.T for p in sets[:CHECKED]
    ]
    for result in results:
        np.testing.assert_allclose(result[:CHECKED], exact, rtol=0, atol=1e-4 * sum(start))


def named(sets: Any) -> dict[str, Any]:
    return dict(zip("bsg", np.ascontiguousarray(sets.T), strict=True))


def as_array(results: Any) -> Any:
    return results.to_dataarray().transpose("sample", "time", "variable").values


def rows() -> Iterator[Row]:
    random, m = np.random.default_rng(0), schisto.loads(SEIR)
    sets, start, times = (
        random.uniform((0.3, 0.15, 0.08), (0.9, 0.5, 0.2), (SETS, 3)),
        (9990.0, 0.0, 10.0, 0.0),
        np.arange(2.0, 201, 2),
    )
    peer = jax.jit(jax.vmap(with_diffrax(seir, start, times, 1e-6, diffrax.Tsit5())))
    runner, options = (
        with_roadrunner(SEIR_PEER, times, 1e-6, stiff=False),
        {"set": named(sets), "rtol": 1e-6, "atol": 1e-6},
    )
    taylor = [partial(with_heyoka(start, times, lanes), sets) for lanes in (4, 8, 16, 40)]
    ours, vmapped, sbml, *batches = race(
        lambda: m.run(**options), lambda: np.asarray(peer(sets)), lambda: runner(sets), *taylor, rounds=9
    )
    check(seir, start, times, sets, as_array(ours.result), *(one.result for one in (vmapped, sbml, *batches)))
    yield faster("SEIR, 2,000 sets, beside diffrax", ours.seconds, vmapped.seconds)
    yield faster("SEIR, beside heyoka", ours.seconds, min(one.seconds for one in batches))
    yield faster("SEIR, beside libroadrunner", ours.seconds, sbml.seconds * SETS / FEWER)

    # The better of diffrax's two modes counts.
    forward = with_diffrax(seir, start, times[-1:], 1e-6, diffrax.Tsit5(), adjoint=diffrax.ForwardMode())
    reverse = with_diffrax(seir, start, times[-1:], 1e-6, diffrax.Tsit5(), max_steps=256)
    modes = jax.jacfwd(lambda p: forward(p)[-1, 3]), jax.grad(lambda p: reverse(p)[-1, 3])
    entries = [lambda f=jax.jit(jax.vmap(mode)): np.asarray(f(sets)) for mode in modes]  # noqa: B008
    ours, *peers = race(lambda: m.sensitivity("R", **options), *entries)
    for other in peers:
        np.testing.assert_allclose(ours.result.gradient.sel(parameter=list("bsg")), other.result, rtol=1e-3, atol=1)
    yield faster("Its gradient, beside diffrax", ours.seconds, min(other.seconds for other in peers))

    m, start, times = schisto.loads(ROBERTSON), (1.0, 0.0, 0.0), np.arange(1000.0, 10_001, 1000)
    sets = np.array([0.04, 3e7, 1e4]) * random.uniform(0.5, 2, (SETS, 3))
    peer = jax.jit(jax.vmap(with_diffrax(robertson, start, times, 1e-10, diffrax.Kvaerno5())))
    runner, options = (
        with_roadrunner(ROBERTSON_PEER, times, 1e-10, stiff=True),
        {"set": named(sets), "rtol": 1e-6, "atol": 1e-10},
    )
    ours, vmapped, sbml = race(
        lambda: m.run(**options), lambda: np.asarray(peer(sets[:FEWER])), lambda: runner(sets), rounds=3
    )
    check(robertson, start, times, sets, as_array(ours.result), vmapped.result, sbml.result)
    yield faster("Robertson's stiff system, beside libroadrunner", ours.seconds, sbml.seconds * SETS / FEWER)
    yield faster("Robertson's, beside diffrax", ours.seconds, vmapped.seconds * SETS / FEWER)
