"""The No-U-Turn sampler's chains: where they start, what they learn together in warm-up, and their draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from schisto.compiler import Array
from schisto.dsl import Floats

from ...batch.executables import executable
from ...batch.tasks import parallel_map
from ...progress_bar import progress
from ...steady.steady_case import on_one_thread
from ...tracing import jax, jnp
from ...trees import leaves_of, with_leaves
from ..coordinates import Coordinates
from ..diagnose import refuse_starts
from ..estimates import warn_of_rival
from ..objective import Objective
from ..search import FEW, Optimum, search
from ..starts import starting_points
from .chains import Posterior
from .metrics import Metric
from .pooling import Evidence, Placed, Pooling
from .trajectories import Noise, Point, Transition, transition

_DEEPEST = 10  # doublings of a trajectory
_DEEPEST_AT_FIRST, _FIRST_WINDOWS = 6, 3  # long trajectories are wasted until the metric is roughly right
_WINDOWS = (0, 0.03, 0.06, 0.12, 0.25, 0.5, 0.85, 1)  # of the warm-up; the last one tunes only the step
_WIDEST = 2.0  # the standard deviation of the position of a parameter that nothing informs
_NEARBY = 1e-5  # the distance of the points whose gradients give the first metric
_UNKNOWN = 1e300  # the energy of a point that has not been evaluated


class _Draw(NamedTuple):
    """A transition and the values that it led to; or many of them, along the first axes."""

    move: Transition
    placed: Placed


@dataclass
class _Chain:
    """One Markov chain: its generator, its present point, and the size of its steps."""

    random: np.random.Generator
    point: Point
    step: float = 0.5


class _Sampler:
    """The compiled transition, with the evidence and the metric that all chains share."""

    def __init__(self, objective: Objective, pooling: Pooling, start: Floats) -> None:
        self.objective, self.pooling, size = objective, pooling, objective.size
        self.evidence, self.metric = Evidence(np.zeros(size), np.zeros(size)), Metric.identity(size)
        self.arguments = objective.arguments(objective.trials.allowance)
        likelihood = objective.with_integrator_for(objective.coordinates.at(start))
        evaluate = objective.function(likelihood)

        def function(arguments: Any, evidence: Evidence, point: Point, *settings: Any) -> _Draw:
            place = partial(pooling.place, likelihood, arguments, evidence)

            def mapped(position: Array) -> tuple[Array, Array]:
                placed, log_jacobian = place(position)
                return placed.values, log_jacobian

            def potential(position: Array) -> Point:
                (values, log_jacobian), pull_back = jax.vjp(mapped, position)
                found = evaluate(arguments, values)
                energy, (gradient,) = found[0] - log_jacobian, pull_back((found[4:], -jnp.ones(())))
                return Point(position, jnp.where(jnp.isfinite(energy + gradient.sum()), energy, jnp.inf), gradient)

            move = transition(potential, point, *settings)
            return _Draw(move, place(move.point.position)[0])

        self._still = Noise.drawn(np.random.default_rng(0), size, _DEEPEST)
        structure = "nuts", objective.structure(likelihood), pooling.levels
        examples = self.arguments, self.evidence, Point(start, 0.0, start), self.metric, 0.0, 1, self._still
        self._compiled = executable(structure, function, *examples)

    def at(self, position: Floats) -> _Draw:
        """Evaluates a position, by one step of length 0 that is sure to be taken if there is a density."""
        return self._run(Point(position, _UNKNOWN, 0 * position), 0.0, 1, self._still)

    def placed_at(self, line: Floats) -> _Draw:
        """Evaluates the position of these places on the line, which is found a level at a time."""
        draw = self.at(line)
        for _ in self.pooling.levels:
            draw = self.at(draw.placed._replace(line=line).position(self.evidence))
        return draw

    def walk(self, chain: _Chain, length: int, deepest: int, advance: Callable[[int], None], *, tunes: bool) -> _Draw:
        """Moves a chain on, and gives its draws. It `tunes` the step by dual averaging (Hoffman and Gelman 2014)."""
        target, draws = 0.9 if self.objective.size <= FEW else 0.8, []
        step, shortfall, first, average = chain.step, 0.0, np.log(chain.step), 0.0
        for count in range(1, length + 1):
            noise = Noise.drawn(chain.random, self.objective.size, _DEEPEST)
            draws.append(self._run(chain.point, step, deepest, noise))
            chain.point = draws[-1].move.point
            if tunes:
                shortfall += (target - float(draws[-1].move.acceptance) - shortfall) / (count + 10)
                log_step = first - 10 * np.sqrt(count) * shortfall
                average += (log_step - average) * count**-0.75
                step, chain.step = float(np.exp(log_step)), float(np.exp(average))
            else:  # most of a draw is needed only to learn from
                move, placed = draws[-1]
                draws[-1] = _Draw(move._replace(point=Point(None, None, None)), Placed(placed.values, None, None, None))
            advance(1)
        return _stacked(draws)

    def learn(self, draws: _Draw, widest: float = np.inf) -> _Draw:
        """Renews the evidence and the metric from draws by chain, and gives those draws under the new evidence."""
        if self.pooling.levels:
            self.evidence = self.pooling.learnt(self.evidence, draws.placed, draws.move.point.gradient)
            positions = draws.placed.position(self.evidence)
            draws = _stacked(parallel_map(lambda rows: _stacked([self.at(row) for row in rows]), positions))
        position, _, gradient = draws.move.point
        self.metric = self.metric.learnt(position, gradient + position / widest**2)
        return draws

    def _run(self, point: Point, step: float, deepest: int, noise: Noise) -> _Draw:
        draw: _Draw = self._compiled(self.arguments, self.evidence, point, self.metric, step, deepest, noise)
        return draw


def sample_nuts(objective: Objective, starts: int, chains: int, iterations: int, seed: int) -> Posterior:
    """Samples the posterior by NUTS. Each chain first warms up for half of `iterations`."""
    pooling, (random, *streams) = Pooling.of(objective), np.random.default_rng(seed).spawn(chains + 1)
    # The joint mode of a hierarchy lies in the neck of its funnel, and that of many parameters far from their draws.
    optima = search(objective, starts, seed) if objective.size <= FEW and not pooling.levels else []
    start, objective.coordinates = (optima[0].values, optima[0].box) if optima else _start(objective, random)
    with progress("compiling the sampler", None):
        sampler = _Sampler(objective, pooling, start)
    # The rounding of a product of matrices depends on the number of threads.
    walkers = on_one_thread(partial(_warmed_up, sampler, start, random, streams, max(150, iterations // 2)))
    # Only the warm-up gives up a run that takes many steps. Later that would cut a piece out of the posterior.
    sampler.arguments = objective.arguments(np.inf)
    with progress("sampling", chains * iterations) as advance:
        walk = partial(sampler.walk, length=iterations, deepest=_DEEPEST, advance=advance, tunes=False)
        move, placed = _stacked(parallel_map(walk, walkers))
    draws = np.clip(placed.values, objective.coordinates.least, objective.coordinates.most)
    _warn_of_rivals(objective.names, optima, draws)
    return Posterior(draws, float(move.acceptance.mean()), int(move.diverged.sum()), int(move.cut_short.sum()))


def _start(objective: Objective, random: np.random.Generator) -> tuple[Floats, Coordinates]:
    """Gives the parameters' own values, or others if those have no density, and coordinates that suit them."""
    given = objective.losses, objective.needs_more_steps, objective.estimated, objective.trials
    points, losses = starting_points(*given, 0, random)
    if losses.min() == np.inf:
        refuse_starts(objective.data, objective.estimated, points[0])
    best = points[losses.argmin()]
    return best, objective.coordinates.rescaled_for(best, 0 * best)


def _warmed_up(
    sampler: _Sampler, start: Floats, random: np.random.Generator, streams: Sequence[np.random.Generator], length: int
) -> list[_Chain]:
    """Starts a chain for each stream around these values, and tunes the sampler to their draws, window by window."""
    size, line = len(start), sampler.pooling.line(start)
    with progress("warm-up", len(streams) * length) as advance:
        middle = sampler.placed_at(line).move.point
        offsets = _NEARBY * random.standard_normal((min(4 * size + 10, 200), size))
        nearby = _stacked([_stacked(parallel_map(sampler.at, middle.position + offsets))])
        if np.all(nearby.move.point.energy < _UNKNOWN):
            sampler.learn(nearby, _WIDEST)
        middle, walkers = sampler.placed_at(line).move.point, []
        for stream in streams:
            offset = 2 * sampler.metric.stretch(stream.standard_normal(size))
            tried = (sampler.at(middle.position + offset / 2**halvings).move.point for halvings in range(30))
            near = (point for point in tried if point.energy < middle.energy + 20 * size)
            walkers.append(_Chain(stream, next(near, middle)))
        if any(chain.point.energy >= _UNKNOWN for chain in walkers):
            refuse_starts(sampler.objective.data, sampler.objective.estimated, start)
        windows = np.diff(np.round(length * np.array(_WINDOWS))).astype(int)
        for number, window in enumerate(windows):
            deepest = min(_DEEPEST, _DEEPEST_AT_FIRST) if number < _FIRST_WINDOWS else _DEEPEST
            walk = partial(sampler.walk, length=window, deepest=deepest, advance=advance, tunes=True)
            draws = _stacked(parallel_map(walk, walkers))
            if number < len(windows) - 1:
                points = sampler.learn(draws).move.point
                for row, chain in enumerate(walkers):
                    chain.point = Point(*(part[row, -1] for part in points))
    return walkers


def _stacked(draws: Sequence[_Draw]) -> _Draw:
    """Joins draws along a new first axis."""
    joined: _Draw = with_leaves(draws[0], map(np.array, zip(*map(leaves_of, draws), strict=True)))
    return joined


def _warn_of_rivals(names: Sequence[str], optima: Sequence[Optimum], draws: Floats) -> None:
    """Warns of an optimum that is almost as good as the best, and that the chains did not visit."""
    for rival in optima:
        inner = (rival.point.z > rival.box.low) & (rival.point.z < rival.box.high)
        apart = np.abs(rival.values - draws.mean((0, 1))) > 6 * draws.std((0, 1))
        if (loss := rival.loss - optima[0].loss) < 3 and np.any(inner & apart):
            warn_of_rival(names, rival.values, loss)
            break
