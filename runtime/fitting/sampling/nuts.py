"""NumPyro's No-U-Turn sampler, in coordinates that make the posterior nearly a standard normal."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from schisto.compiler import Array
from schisto.dsl import Floats, need_extra

from ...batch.executables import Function, executable
from ...batch.tasks import parallel_map
from ...progress_bar import progress
from ..estimates import warn_of_rival
from ..objective import Objective
from ..optimiser import hessian, minimise, positive_definite
from ..search import search
from .chains import Posterior

_AT_A_TIME = 25  # iterations, between which the progress bar moves and Ctrl-C is heard
_DEEPEST = 10  # doublings of a trajectory
_WIDEST = 2.0  # the standard deviation in `u` of a parameter that nothing informs


def sample_nuts(objective: Objective, starts: int, chains: int, iterations: int, seed: int) -> Posterior:
    """Samples the posterior by NUTS, after a search for its mode.

    Each chain first warms up for half of `iterations`.
    """
    library, util = (need_extra(f"numpyro.infer.{name}", "bayes") for name in ("hmc", "util"))
    optima, random = search(objective, starts, seed), np.random.default_rng(seed)
    box = objective.coordinates = optima[0].box
    warm_up = _AT_A_TIME * max(6, iterations // (2 * _AT_A_TIME))

    def energy(u: Floats) -> tuple[float, Floats]:
        value, gradient = objective(box.bounded(u))
        return value - box.log_jacobian(u), box.sampler_gradient(u, gradient)

    ends = np.full(objective.size, -40.0), np.full(objective.size, 40.0)
    mode = minimise(energy, box.unbounded(optima[0].point.z), *ends, tolerance=1e-5)
    precision = positive_definite(hessian(energy, mode, *ends)) + np.eye(objective.size) / _WIDEST**2
    frame = mode.z, np.linalg.cholesky(np.linalg.inv(precision))
    likelihood = objective.with_integrator_for(box.bounded(mode.z))

    def kernels(potential: Function, start: Any, key: Array) -> tuple[Any, Function]:
        initial, step = library.hmc(potential, algo="NUTS")
        options = {"step_size": 0.5, "dense_mass": objective.size <= 20, "target_accept_prob": 0.9}
        state = initial(util.ParamInfo(*start), warm_up, rng_key=_typed(key), max_tree_depth=_DEEPEST, **options)
        return _with_keys(state, jax.random.key_data), step

    evaluate = objective.function(likelihood)

    def iterate(arguments: Any, frame: tuple[Array, Array], state: Any) -> Any:
        def potential(w: Array) -> Array:
            u, box = frame[0] + frame[1] @ w, arguments[1]
            values = box.values(box.bounded(u, jnp), jnp)
            fixed = jax.lax.stop_gradient(values)
            found = evaluate(arguments, fixed)
            found = jnp.where(jnp.isfinite(found.sum()), found, jnp.zeros_like(found).at[0].set(jnp.inf))
            return found[0] + found[4:] @ (values - fixed) - box.log_jacobian(u, jnp)

        _, step = kernels(potential, (state.z, state.potential_energy, state.z_grad), state.rng_key)

        def once(state: Any, _: None) -> tuple[Any, Any]:
            state = _with_keys(step(_with_keys(state, _typed)), jax.random.key_data)
            return state, (state.z, state.accept_prob, state.diverging, state.num_steps >= 2**_DEEPEST - 1)

        return jax.lax.scan(once, state, length=_AT_A_TIME)

    def begin() -> Any:
        w = 2 * random.standard_normal(objective.size)
        while not (found := energy(frame[0] + frame[1] @ w))[0] < mode.value + 20 * objective.size and w.any():
            w = np.where(np.abs(w) > 1e-6, w / 2, 0.0)
        start = (w, np.float64(found[0]), frame[1].T @ found[1]), random.integers(2**32, size=2, dtype=np.uint32)
        return executable(("nuts start", *version), lambda *given: kernels(jnp.sum, *given)[0], *start)(*start)

    version = warm_up, _DEEPEST, need_extra("numpyro", "bayes").__version__
    with progress("compiling the sampler", None):
        states = [begin() for _ in range(chains)]
        structure = "nuts", *version, objective.structure(likelihood)
        run = executable(structure, iterate, objective.arguments(np.inf), frame, states[0])
    # Only the warm-up gives up a run that takes many steps. Later that would cut a piece out of the posterior.
    for phase, length, steps in ("warm-up", warm_up, objective.trials.allowance), ("sampling", iterations, np.inf):
        kept = []
        with progress(phase, length) as advance:
            for done in range(0, length, _AT_A_TIME):
                results = parallel_map(partial(run, objective.arguments(steps), frame), states)
                states = [state for state, _ in results]
                kept.append([np.array([seen[part] for _, seen in results]) for part in range(4)])
                advance(min(_AT_A_TIME, length - done))
    w, accepted, diverged, deepest = (np.concatenate(part, 1)[:, :iterations] for part in zip(*kept, strict=True))
    draws = box.shown(box.bounded(frame[0] + w @ frame[1].T))
    for rival in optima:
        inner = (rival.point.z > rival.box.low) & (rival.point.z < rival.box.high)
        apart = np.abs(rival.values - draws.mean((0, 1))) > 6 * draws.std((0, 1))
        if (loss := rival.loss - optima[0].loss) < 3 and np.any(inner & apart):
            warn_of_rival(objective.names, rival.values, loss)
            break
    return Posterior(draws, float(accepted.mean()), int(diverged.sum()), int(deepest.sum()))


def _typed(key: Array) -> Array:
    """Wraps raw bits as a typed JAX key.

    The generator is named, since the caller may have made another one JAX's default.
    """
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _with_keys(state: Any, convert: Function) -> Any:
    """Converts the random keys in a sampler's state.

    An executable takes and gives plain arrays, and NumPyro wants typed keys.
    """
    adaptation = state.adapt_state._replace(rng_key=convert(state.adapt_state.rng_key))
    return state._replace(rng_key=convert(state.rng_key), adapt_state=adaptation)
