"""NumPyro's No-U-Turn sampler, in coordinates that make the posterior nearly a standard normal."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from schisto.compiler import Array
from schisto.dsl import Floats, need_extra

from ...batch.executables import Function, executable
from ...batch.tasks import together
from ...progress_bar import progress
from ..estimates import search, warn_of_rival
from ..objective import Objective
from ..optimiser import hessian, minimise, positive
from .chains import Posterior

_AT_A_TIME = 25  # iterations, between which the progress bar moves and Ctrl-C is heard
_WIDEST = 2.0  # the standard deviation in `u` of a parameter that nothing informs


def sample_nuts(objective: Objective, starts: int, chains: int, iterations: int, seed: int) -> Posterior:
    """Each chain first warms up for half of `iterations`."""
    library, util = (need_extra(f"numpyro.infer.{name}", "bayes") for name in ("hmc", "util"))
    box, random = objective.coordinates, np.random.default_rng(seed)
    warm_up = _AT_A_TIME * max(6, iterations // (2 * _AT_A_TIME))

    def energy(u: Floats) -> tuple[float, Floats]:
        value, gradient = objective(box.bounded(u))
        return value - box.log_volume(u), box.pulled_back(u, gradient)

    optima, ends = search(objective, starts, seed), (np.full(objective.size, -40.0), np.full(objective.size, 40.0))
    mode = minimise(energy, box.unbounded(optima[0].z), *ends, tolerance=1e-5)
    precision = positive(hessian(energy, mode, *ends)) + np.eye(objective.size) / _WIDEST**2
    frame = mode.z, np.linalg.cholesky(np.linalg.inv(precision))
    evidence = objective.settled(box.bounded(mode.z))

    def kernels(potential: Function, start: Any, key: Array) -> tuple[Any, Function]:
        initial, step = library.hmc(potential, algo="NUTS")
        options = {"step_size": 0.5, "dense_mass": objective.size <= 20, "target_accept_prob": 0.9}
        state = initial(util.ParamInfo(*start), warm_up, rng_key=_typed(key), **options)
        return _with_keys(state, jax.random.key_data), step

    evaluate = objective.function(evidence)

    def iterate(arguments: Any, frame: tuple[Array, Array], state: Any) -> Any:
        def potential(w: Array) -> Array:
            u, box = frame[0] + frame[1] @ w, arguments[1]
            values = box.values(box.bounded(u, jnp), jnp)
            fixed = jax.lax.stop_gradient(values)
            found = evaluate(arguments, fixed)
            found = jnp.where(jnp.isfinite(found.sum()), found, jnp.zeros_like(found).at[0].set(jnp.inf))
            return found[0] + found[4:] @ (values - fixed) - box.log_volume(u, jnp)

        _, step = kernels(potential, (state.z, state.potential_energy, state.z_grad), state.rng_key)

        def once(state: Any, _: None) -> tuple[Any, Any]:
            state = _with_keys(step(_with_keys(state, _typed)), jax.random.key_data)
            return state, (state.z, state.accept_prob, state.diverging)

        return jax.lax.scan(once, state, length=_AT_A_TIME)

    def begin() -> Any:
        w = 2 * random.standard_normal(objective.size)
        while not (found := energy(frame[0] + frame[1] @ w))[0] < mode.value + 20 * objective.size and w.any():
            w = np.where(np.abs(w) > 1e-6, w / 2, 0.0)
        start = (w, np.float64(found[0]), frame[1].T @ found[1]), random.integers(2**32, size=2, dtype=np.uint32)
        return executable(("nuts start", *version), lambda *given: kernels(jnp.sum, *given)[0], *start)(*start)

    version = warm_up, need_extra("numpyro", "bayes").__version__
    rounds, kept = -(-(warm_up + iterations) // _AT_A_TIME), []
    with progress("sampling", rounds) as advance:
        states = [begin() for _ in range(chains)]
        structure = "nuts", *version, objective.structure(evidence)
        run = executable(structure, iterate, objective.arguments, frame, states[0])
        for _ in range(rounds):
            results = together(lambda state: run(objective.arguments, frame, state), states)
            states = [state for state, _ in results]
            kept.append([np.array([seen[part] for _, seen in results]) for part in range(3)])
            advance(1)
    w, accepted, diverged = (np.concatenate(part, 1)[:, warm_up:][:, :iterations] for part in zip(*kept, strict=True))
    draws = box.shown(box.bounded(frame[0] + w @ frame[1].T))
    for rival in optima:
        there = box.shown(rival.z)
        inner = (rival.z > box.low) & (rival.z < box.high)
        apart = np.abs(there - draws.mean((0, 1))) > 6 * draws.std((0, 1))
        if (loss := rival.value - optima[0].value) < 3 and np.any(inner & apart):
            warn_of_rival(objective.names, there, loss)
            break
    return Posterior(draws, float(accepted.mean()), int(diverged.sum()))


def _typed(key: Array) -> Array:
    """The generator is named, since the caller may have made another one JAX's default."""
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _with_keys(state: Any, convert: Function) -> Any:
    """An executable takes and gives plain arrays, and NumPyro wants typed keys."""
    adaptation = state.adapt_state._replace(rng_key=convert(state.adapt_state.rng_key))
    return state._replace(rng_key=convert(state.rng_key), adapt_state=adaptation)
