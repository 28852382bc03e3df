"""Random models of the kind that papers describe. Each is plain data, from which both a file and an oracle are made."""

import operator
from collections import namedtuple
from dataclasses import dataclass, field

import numpy as np


class Formula:
    """Its `text` has each variable in braces, and `value` computes it from a mapping of names to arrays."""

    def __init__(self, text, value):
        self.text, self.value = text, value

    def _joined(self, sign, operation, other):
        return Formula(f"({self.text} {sign} {other.text})", lambda at: operation(self.value(at), other.value(at)))

    def __add__(self, other):
        return self._joined("+", operator.add, other)

    def __sub__(self, other):
        return self._joined("-", operator.sub, other)

    def __mul__(self, other):
        return self._joined("*", operator.mul, other)

    def __truediv__(self, other):
        return self._joined("/", operator.truediv, other)


ONE = Formula("1", lambda _: 1.0)


def variable(name):
    return Formula(f"{{{name}}}", operator.itemgetter(name))


def mixed(contact, x):
    return Formula(f"sum(contact * ({x.text})[site = other], other)", lambda at: contact.value(at) @ x.value(at))


# `time` and `size` are the powers of a day and of an individual in its unit.
Parameter = namedtuple("Parameter", "value time size")
# `by` is `rate`, `flux`, `stages` (the formula is the mean), or `onward` (a rate, to the next site).
Flow = namedtuple("Flow", "source target by formula name", defaults=[""])


@dataclass
class Model:
    scheme: str
    step: float
    sites: int
    demography: str
    groups: dict = field(default_factory=dict)  # the members of each
    start: dict = field(default_factory=dict)  # an array over the sites
    stages: dict = field(default_factory=dict)
    parameters: dict = field(default_factory=dict)
    lets: dict = field(default_factory=dict)
    flows: list = field(default_factory=list)
    origins: dict = field(default_factory=dict)  # for each infected variable, where its cases are put back, if anywhere

    @property
    def grows(self):
        """Or shrinks, for ever. Under `hazard`, births of mu * people are a little more than the deaths."""
        return self.demography == "growing" or (self.demography, self.scheme) == ("balanced", "hazard")


def generate(seed, *, linear=False):
    """A model of 3 to 12 compartments. A `linear` one has a constant force of infection, and few individuals."""
    for attempt in range(100):
        model = _Writer(np.random.default_rng([seed, attempt]), linear).model
        if 3 <= len(model.start) <= 12:
            return model
    raise AssertionError(seed)


class _Writer:
    def __init__(self, draw, linear):
        self.draw, self.linear = draw, linear
        demographies = [
            "closed",
            "closed",
            "balanced",
            "recruited",
            "recruited",
            "growing",
            *["logistic"] * (not linear),
        ]
        self.model = Model(
            scheme=self.one_of("ode", "ode", "ode", "euler", "hazard"),
            step=self.one_of(0.25, 0.5),
            sites=self.one_of(1, 1, 1, 2, 3),
            demography=self.one_of(*demographies),
        )
        self.size = self.between(50, 500) if linear else self.between(1e3, 1e7)
        self.recovery = self.between(0.03, 0.3)
        self.infectious = self.natural_history()
        self.infection()
        self.demography()
        self.seed_cases()

    def one_of(self, *options):
        return options[self.draw.integers(len(options))]

    def chance(self, share):
        return self.draw.random() < share

    def between(self, low, high):
        """With three digits, as a paper would give it."""
        return float(f"{low * (high / low) ** self.draw.random():.3g}")

    def parameter(self, name, value, time=0, size=0):
        self.model.parameters[name] = Parameter(np.vectorize(lambda x: float(f"{x:.3g}"))(value), time, size)
        return Formula(name, operator.itemgetter(name))

    def rate(self, name, low, high, size=0):
        """It may differ between sites."""
        value, sites = self.between(low, high), self.model.sites
        return self.parameter(
            name, value * self.draw.uniform(0.7, 1, sites if sites > 1 and self.chance(0.3) else ()), -1, size
        )

    def add(self, name, group="people", size=0.0, *, origin=False):
        self.model.groups.setdefault(group, []).append(name)
        self.model.start[name] = np.round(size * self.draw.uniform(0.5, 1, self.model.sites))
        if origin is not False:
            self.model.origins[name] = origin

    def flow(self, source, target, formula, by="rate", name=""):
        self.model.flows.append(Flow(source, target, by, formula, name))

    def onward(self, source, target, name):
        """After an exponential wait, or after stages."""
        if self.chance(0.35):
            self.model.stages[source] = self.one_of(2, 3, 4)
            self.flow(source, target, self.parameter(f"{name}_time", self.between(5, 20), 1), "stages")
        else:
            self.flow(source, target, self.rate(name, 0.05, 0.5))

    def natural_history(self):
        """Gives the infectious people, weighted."""
        closed, low, high = self.model.demography == "closed", self.recovery / 2, self.recovery
        self.add("S", size=self.size)
        self.add("I", origin="S")
        infectious, immune = variable("I"), self.one_of("R", "R", "R", "S")
        if immune == "R":
            self.add("R", size=self.size * self.one_of(0, 0, 0.1))
            if self.chance(0.4):
                self.flow("R", "S", self.rate("waning", 0.003, 0.05))
        self.flow("I", immune, self.rate("gamma", low, high))
        dead = None
        if kills := self.chance(0.5):
            if dead := self.one_of(None, "D", "D"):
                self.add("D", "people" if closed and self.chance(0.5) else "dead")
            self.flow("I", dead, self.rate("alpha", low / 100, low / 4))
        if self.chance(0.6):
            self.add("E", origin="S")
            self.onward("E", "I", "sigma")
            if self.chance(0.4):
                self.add("A", origin="S")
                self.flow("E", "A", self.rate("silent", 0.02, 0.2))
                self.flow("A", immune, self.rate("gamma_a", low, high))
                infectious += self.parameter("theta", self.between(0.1, 0.9)) * variable("A")
        if self.chance(0.3):
            self.add("H", origin="S")
            self.flow("I", "H", self.rate("admission", low / 5, high))
            self.onward("H", immune, "discharge")
            if kills:
                self.flow("H", dead, self.rate("alpha_h", low / 50, low / 2))
            if self.chance(0.5):
                infectious += self.parameter("ward", self.between(0.05, 0.5)) * variable("H")
        if self.chance(0.2):
            self.add("C", origin="S")
            self.flow("I", "C", self.rate("carriage", low / 10, low))
            self.flow("C", "I", self.rate("relapse", 0.003, 0.03))
            self.flow("C", immune, self.rate("clearing", 0.003, 0.03))
        if closed and self.chance(0.3):
            self.add("Q")
            self.flow("I", "Q", self.rate("isolation", low / 10, high))
        return infectious

    def infection(self):
        model, people, size = self.model, variable("people"), self.size
        low, high = self.recovery / 3, min(8 * self.recovery, 0.8)
        route = "constant" if self.linear else self.one_of("direct", "direct", "direct", "vector", "water")
        if route == "constant":
            force = self.rate("beta", 0.01, 0.1)
        elif route == "vector":
            force = self.rate("beta", low, high) * self.vectors()
        elif model.grows or self.chance(0.6):
            force = self.rate("beta", low, high) * self.between_sites(self.infectious / people)
        else:
            force = self.rate("beta", low / size, high / size, size=-1) * self.between_sites(self.infectious)
            if self.chance(0.4):
                force /= ONE + variable("I") / self.parameter("half", size * self.between(0.01, 1), size=1)
        if route == "water":
            self.add("W", "water", origin=None)
            self.flow(None, "W", self.rate("shedding", 0.02, 0.2) * self.infectious, "flux")
            self.flow("W", None, self.rate("decay", 0.05, 0.5))
            dose = people if model.grows else variable("W") + self.parameter("dose", size, size=1)
            force += self.rate("beta_w", low, high) * variable("W") / dose
        model.lets["force"], force = force, Formula("force", operator.itemgetter("force"))
        first = "E" if "E" in model.start else "I"
        if first == "E" and self.chance(0.2):
            fast = self.parameter("fast", self.between(0.05, 0.5))
            self.flow("S", "I", fast * force)
            self.flow("S", "E", (ONE - fast) * force, name="infection")
        else:
            self.flow("S", first, force, name="infection")
        if self.chance(0.3):
            self.add("V", size=size * self.one_of(0, 0.3))
            self.flow("V", first, self.parameter("leak", self.between(0.05, 0.6)) * force)
            if self.chance(0.8):
                self.flow("S", "V", self.rate("phi", 0.001, 0.03))
            if self.chance(0.6):
                self.flow("V", "S", self.rate("omega", 0.002, 0.02))
        if "R" in model.start and self.chance(0.15):
            self.flow("R", first, self.parameter("again", self.between(0.05, 0.5)) * force)

    def between_sites(self, x):
        if (sites := self.model.sites) == 1:
            return x
        weights = self.draw.uniform(0.05, 0.4, (sites, sites)) + np.eye(sites) * 0.5
        return mixed(self.parameter("contact", weights), x)

    def vectors(self):
        """Gives the infectious ones, for each host or as a share."""
        size, vectors = self.size * self.between(0.3, 3), variable("vectors")
        self.add("U", "vectors", size)
        self.add("Y", "vectors", origin="U")
        if incubating := self.chance(0.5):
            self.add("X", "vectors", origin="U")
            self.onward("X", "Y", "incubation")
        biting = self.rate("biting", 0.1, 0.6) * self.between_sites(self.infectious / variable("people"))
        self.flow("U", "X" if incubating else "Y", biting)
        death = self.parameter("mu_v", mu := self.between(0.03, 0.2), -1)
        balanced = self.model.scheme != "hazard" and self.chance(0.5)
        births = death * vectors if balanced else self.parameter("emergence", mu * size, -1, 1)
        self.flow(None, "U", births, "flux")
        self.flow("vectors", None, death)
        return variable("Y") / (vectors if self.model.grows or self.chance(0.4) else variable("people"))

    def demography(self):
        model, people = self.model, variable("people")
        if model.demography != "closed":
            death = self.parameter("mu", mu := self.between(1e-4, 1e-2), -1)
            if model.demography == "balanced":
                births = death * people
            elif model.demography == "recruited":
                births = self.parameter("births", mu * self.size * self.between(0.3, 3), -1, 1)
            elif model.demography == "growing":
                births = self.parameter("b", mu * self.one_of(0.5, 1.3, 2), -1) * people
            else:
                births = self.parameter("b", mu * self.between(1.5, 4), -1) * people
                death += self.parameter("crowding", mu / self.size, -1, -1) * people
            if "V" in model.start and self.chance(0.4):
                covered = self.parameter("covered", self.between(0.2, 0.9))
                self.flow(None, "V", covered * births, "flux")
                births *= ONE - covered
            self.flow(None, "S", births, "flux")
            self.flow("people", None, death)
        if model.sites > 1 and not model.grows and self.chance(0.4):
            self.flow("people", "people", self.rate("migration", 0.001, 0.05), "onward")

    def seed_cases(self):
        """In any of the infected compartments, and perhaps at one site only."""
        infected, sites = list(self.model.origins), self.model.sites
        for name in self.draw.choice(infected, self.one_of(1, 1, 2, 3)):
            where = np.eye(sites)[0] if self.chance(0.3) else np.ones(sites)
            self.model.start[name] = where * np.ceil(self.size * self.between(1e-5, 0.2))
