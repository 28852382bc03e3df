"""What a generated model does, by NumPy and SciPy alone. Time is in days."""

from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp

LONG = 1e7  # days: a thousand of the longest lives


class Oracle:
    """The state is one vector, whose last cell takes what goes outside."""

    def __init__(self, model, factors=None):
        """`factors` multiply parameters."""
        self.model, self.cells, count = model, {}, 0
        self.values = {name: one.value * (factors or {}).get(name, 1) for name, one in model.parameters.items()}
        for name in model.start:
            stages = model.stages.get(name, 1)
            self.cells[name] = count + np.arange(stages * model.sites).reshape(stages, model.sites)
            count += stages * model.sites
        self.size = count + 1
        self.start = sum(self._mask([name], slice(1)) * self._by_site(x) for name, x in model.start.items())
        self.infected = self._mask(model.origins)
        self.names = {**{name: [name] for name in model.start}, **model.groups}
        sites = self._by_site(np.arange(model.sites))
        self._sums = np.array(
            [[self._mask(each) & (sites == s) for s in range(model.sites)] for each in self.names.values()], float
        )
        legs = [(number, *leg) for number, flow in enumerate(model.flows) for leg in self._legs(flow)]
        self._flow, self._site, self._source, self._target = np.array(legs).T
        self._is_new = ~self.infected[self._source] & (self._source < count) & self.infected[self._target]
        self._is_case = np.array([flow.name == "infection" for flow in model.flows])[self._flow]
        self._varying = [
            (n, f.formula) for n, f in enumerate(model.flows) if any(x in f.formula.text for x in ("{", "force"))
        ]
        self._rates = np.zeros((len(model.flows), model.sites))
        for number, flow in enumerate(model.flows):
            if number not in dict(self._varying):
                value = flow.formula.value(self.values)
                self._rates[number] = model.stages[flow.source] / value if flow.by == "stages" else value

    def _mask(self, names, stages=slice(None)):
        return np.isin(np.arange(self.size), [cell for name in names for cell in self.cells[name][stages].ravel()])

    def _by_site(self, values):
        return np.append(np.resize(values, self.size - 1), 0)

    def _legs(self, flow):
        """The site, source and target of each."""
        outside = np.full((1, self.model.sites), self.size - 1)
        for name in self.names.get(flow.source, [None]):
            sources = self.cells.get(name, outside)
            targets = np.roll(sources, -1, 1) if flow.by == "onward" else self.cells.get(flow.target, outside)[:1]
            targets = np.vstack([sources[1:], targets]) if flow.by == "stages" else targets
            for (stage, site), source in np.ndenumerate(sources):
                yield site, source, np.broadcast_to(targets, sources.shape)[stage, site]

    def read(self, x):
        """Each variable and group, by site."""
        return dict(zip(self.names, self._sums @ x, strict=True))

    def fluxes(self, x):
        """Of each leg, per day. With steps, what one step moves, over its length."""
        at = self.values | self.read(x)
        at |= {name: formula.value(at) for name, formula in self.model.lets.items()}
        for number, formula in self._varying:
            self._rates[number] = formula.value(at)
        rates, held = self._rates[self._flow, self._site], x.copy()
        if self.model.scheme == "hazard":
            hazards = np.maximum(np.bincount(self._source, rates, self.size) * self.model.step, 1e-300)
            held *= -np.expm1(-hazards) / hazards
        held[-1] = 1
        return rates * held[self._source]

    def _net(self, fluxes):
        net = np.bincount(self._target, fluxes, self.size) - np.bincount(self._source, fluxes, self.size)
        net[-1] = 0
        return net

    def turnover(self, x):
        fluxes = self.fluxes(x)
        return np.bincount(self._target, fluxes, self.size) + np.bincount(self._source, fluxes, self.size)

    def run(self, times):
        """Each variable at these times, and the cases since the time before."""

        def change(_, y):
            fluxes = self.fluxes(y[: self.size])
            return np.append(self._net(fluxes), np.bincount(self._site, fluxes * self._is_case))

        x, found, step = self.start, [], self.model.step
        for before, time in zip([0, *times], times, strict=False):
            y = np.append(x, np.zeros(self.model.sites))
            if self.model.scheme == "ode":
                y = solve_ivp(change, (before, time), y, "DOP853", rtol=1e-11, atol=1e-200, first_step=1e-6).y[:, -1]
            for _ in range(round((time - before) / step) * (self.model.scheme != "ode")):
                y = y + step * change(0, y)
            x = y[: self.size]
            found.append({name: self.read(x)[name] for name in self.model.start} | {"cases": y[self.size :]})
        return {name: np.array([one[name] for one in found]) for name in found[0]}

    @cached_property
    def _living(self):
        return self._mask([name for group in ("people", "water") for name in self.model.groups.get(group, ())])

    def _diluted(self, x, change, of):
        """A change `of` some flows, if a growing population is shrunk to keep its size; and the rate of shrinking."""
        if not self.model.grows:
            return of, 0.0
        growth = self._by_site(self.read(change)["people"] / self.read(x)["people"]) * self._living
        shrink = 1 if self.model.scheme == "ode" else 1 + growth * self.model.step
        return of / shrink, growth / shrink

    def drift(self, x):
        """The change per day, in proportions if the population grows. The dead are not counted."""
        change = self._net(self.fluxes(x))
        change, growth = self._diluted(x, change, change)
        return (change - growth * x) * ~self._dead

    @cached_property
    def _dead(self):
        return self._mask(self.model.groups.get("dead", ()))

    def settled(self, x, until=LONG, most=20_000):
        """Where the drift leads; or None if that takes over `most` evaluations. Steps have the same states of rest."""
        moving, calls = ~self.infected | x[self.infected].any(), iter(range(most))

        def change(_, part):
            next(calls)
            whole = np.zeros(self.size)
            whole[moving] = part
            return self.drift(whole)[moving]

        try:
            found = solve_ivp(change, (0, until), x[moving], "LSODA", rtol=1e-11, atol=1e-15 * x.max())
        except StopIteration:
            return None
        end = np.zeros(self.size)
        end[moving] = found.y[:, -1]
        return end if found.success else None

    def is_at_rest(self, x):
        return bool(np.all(np.abs(self.drift(x)) <= 1e-6 * self.turnover(x) + 1e-14 * x.max()))

    def with_stages(self, sizes):
        """The state with these sizes by site, in which each stage is as much smaller than the last as at rest."""
        x = np.zeros(self.size)
        for name, cells in self.cells.items():
            x[cells] = np.nan_to_num(sizes[name], posinf=0) / len(cells)
        for _ in range(3 * bool(self.model.stages)):
            for name in self.model.stages:
                cells = self.cells[name].ravel()
                slopes = np.transpose(
                    [self.drift(x + 1e-6 * x[c] * (np.arange(self.size) == c)) - self.drift(x) for c in cells]
                )
                # The first stage's equation gives way to the sum.
                matrix, side = slopes[cells], -self.drift(x)[cells]
                sites = self.model.sites
                matrix[:sites], side[:sites] = np.tile(np.eye(sites), len(cells) // sites) * x[cells], 0
                x[cells] *= 1 + 1e-6 * np.linalg.solve(matrix, side)
        return x

    def returns_to(self, x, eigenvalue):
        """Whether a small disturbance that keeps the totals dies away, in ten times its supposed life; or None."""
        if self.model.scheme != "ode" and abs(1 + eigenvalue * self.model.step) > 1 > np.exp(eigenvalue.real):
            return None  # the steps overshoot, as the drift does not
        elsewhere = x * np.random.default_rng(0).uniform(0.5, 1.5, self.size)
        push = self.drift(elsewhere) / np.where(x > 0, x, np.inf)
        end = self.settled(x * (1 + 1e-4 * push / np.abs(push).max()), 10 / abs(eigenvalue.real))
        return None if end is None else bool(np.all(np.abs(end - x) <= 2e-5 * x + 1e-12 * x.max()))

    @cached_property
    def disease_free(self):
        x = self.start * ~self.infected
        for name, origin in self.model.origins.items():
            if origin:
                x[self.cells[origin][0]] += self.model.start[name]
        return self.settled(x)

    def r0(self):
        """From a next-generation matrix by finite differences, which are exact where they start from 0."""
        x, nudge = self.disease_free, 1e-30 * self.start.max()
        change, whole, new = self._net(self.fluxes(x)), [], []
        for cell in np.flatnonzero(self.infected):
            beside = x + nudge * (np.arange(self.size) == cell)
            whole.append(self.drift(beside)[self.infected] / nudge)
            new.append(
                self._diluted(x, change, self._net(self.fluxes(beside) * self._is_new))[0][self.infected] / nudge
            )
        new, whole = np.transpose(new), np.transpose(whole)
        return np.abs(np.linalg.eigvals(new @ np.linalg.inv(new - whole))).max()


def slope(measure, model, weights, step=1e-3):
    """Of `measure(oracle)`, as each parameter's logarithm moves by its weight. The error goes with `step` ** 4."""

    def central(h):
        up, down = (measure(Oracle(model, {n: np.exp(s * w) for n, w in weights.items()})) for s in (h, -h))
        return (up - down) / (2 * h)

    return (4 * central(step) - central(2 * step)) / 3
