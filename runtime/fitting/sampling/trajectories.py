"""One transition of the No-U-Turn sampler, as a traceable function that knows nothing of models.

It is the multinomial form, with the checks between neighbouring subtrees (Hoffman and Gelman 2014; Betancourt 2017).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from schisto.compiler import Array

from ...tracing import jax, jnp
from .metrics import Metric

_DIVERGENT = 1000.0  # an error in the energy


class Point(NamedTuple):
    """A position, with minus the log density there and its gradient."""

    position: Array
    energy: Array
    gradient: Array


class Noise(NamedTuple):
    """The random numbers of one transition. They come from the chain's own generator, whichever core runs it."""

    momentum: Array
    ways: Array  # a uniform number for each doubling: forwards or backwards
    jumps: Array  # likewise: whether to move to the new half
    leaves: Array  # one for each step within a doubling: whether to move to it

    @classmethod
    def drawn(cls, random: np.random.Generator, count: int, size: int, deepest: int) -> Noise:
        """Draws a row for each of `count` transitions, for a position of this size and so many doublings."""
        uniforms = (random.random((count, length)) for length in (deepest, deepest, 2 ** (deepest - 1)))
        return cls(random.standard_normal((count, size)), *uniforms)


class Transition(NamedTuple):
    """Where a transition led, and how its trajectory fared."""

    point: Point
    acceptance: Array
    diverged: Array
    cut_short: Array


class _End(NamedTuple):
    """An end of a trajectory. Its momentum and its force are in the metric's standard coordinates."""

    position: Array
    momentum: Array
    force: Array


class _Stretch(NamedTuple):
    """The momenta that tell whether a stretch of a trajectory has turned: the first, the last, and the sum of all."""

    first: Array
    last: Array
    total: Array


class _Tree(NamedTuple):
    """A trajectory, or the half that is being added to one."""

    end: _End  # that which grew last
    stretch: _Stretch
    chosen: Point
    log_weight: Array
    steps: Array
    accepted: Array  # summed over the steps
    turned: Array
    diverged: Array


def transition(
    potential: Callable[[Array], Point], start: Point, metric: Metric, step: Array, deepest: Array, noise: Noise
) -> Transition:
    """Doubles a trajectory from `start` until it turns back, at most `deepest` times, and draws one of its points."""
    energy, no = start.energy + (noise.momentum**2).sum() / 2, jnp.zeros((), bool)

    def leap(step: Array, carry: tuple[_Tree, _Stretch]) -> tuple[_Tree, _Stretch]:
        tree, waiting = carry  # at each level, a finished subtree that waits for its neighbour
        momentum = tree.end.momentum + step / 2 * tree.end.force
        point = potential(tree.end.position + step * metric.stretch(momentum))
        force = -metric.pull_back(point.gradient)
        momentum += step / 2 * force
        gain = energy - point.energy - (momentum**2).sum() / 2
        gain = jnp.where(jnp.isnan(gain), -jnp.inf, gain)
        log_weight = jnp.logaddexp(tree.log_weight, gain)
        chosen = _either(noise.leaves[tree.steps] < jnp.exp(gain - log_weight), point, tree.chosen)

        def merge(state: tuple[Array, _Stretch, Array]) -> tuple[Array, _Stretch, Array]:
            return state[0] + 1, *_joined(_Stretch(*(rows[state[0]] for rows in waiting)), state[1])

        alone = jnp.zeros((), int), _Stretch(momentum, momentum, momentum), no
        level, stretch, turned = jax.lax.while_loop(lambda s: ((tree.steps >> s[0]) & 1 == 1) & ~s[2], merge, alone)
        waiting = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice(old, new[None], (level, 0)), waiting, stretch
        )
        end, accepted = _End(point.position, momentum, force), tree.accepted + jnp.exp(jnp.minimum(gain, 0.0))
        return _Tree(end, stretch, chosen, log_weight, tree.steps + 1, accepted, turned, gain < -_DIVERGENT), waiting

    def double(carry: tuple[_Tree, _End, Array, Array]) -> tuple[_Tree, _End, Array, Array]:
        tree, other, was_forwards, depth = carry
        forwards = noise.ways[depth] < 0.5
        near, far = _either(forwards == was_forwards, (tree.end, other), (other, tree.end))
        empty = tree._replace(end=near, log_weight=-jnp.inf, steps=0 * depth, accepted=0.0)
        half, _ = jax.lax.while_loop(
            lambda carry: _grows(carry[0]) & (carry[0].steps < 1 << depth),
            lambda carry: leap(jnp.where(forwards, step, -step), carry),
            (empty, _Stretch(*[jnp.zeros((len(noise.ways), len(start.position)))] * 3)),
        )
        moves = _grows(half) & (noise.jumps[depth] < jnp.exp(half.log_weight - tree.log_weight))
        stretch, turned = _joined(_Stretch(far.momentum, near.momentum, tree.stretch.total), half.stretch)
        chosen, log_weight = _either(moves, half.chosen, tree.chosen), jnp.logaddexp(tree.log_weight, half.log_weight)
        counts = tree.steps + half.steps, tree.accepted + half.accepted
        whole = _Tree(half.end, stretch, chosen, log_weight, *counts, turned | half.turned, half.diverged)
        return whole, far, forwards, depth + 1

    end, zero = _End(start.position, noise.momentum, -metric.pull_back(start.gradient)), jnp.zeros((), int)
    first = _Tree(end, _Stretch(*[noise.momentum] * 3), start, jnp.zeros(()), zero, jnp.zeros(()), no, no)
    tree, *_ = jax.lax.while_loop(lambda carry: _grows(carry[0]) & (carry[3] < deepest), double, (first, end, no, zero))
    return Transition(tree.chosen, tree.accepted / tree.steps, tree.diverged, _grows(tree))


def _grows(tree: _Tree) -> Array:
    return ~(tree.turned | tree.diverged)


def _either(holds: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(holds, one, other), yes, no)


def _joined(left: _Stretch, right: _Stretch) -> tuple[_Stretch, Array]:
    """Joins two stretches, and tells whether the whole has turned, or either with the nearest point of the other."""
    whole = _Stretch(left.first, right.last, left.total + right.total)
    overlaps = (left.first, right.first, left.total + right.first), (left.last, right.last, right.total + left.last)
    progress = [(end * total).sum() for *ends, total in (whole, *overlaps) for end in ends]
    return whole, ~(jnp.stack(progress) > 0).all()
