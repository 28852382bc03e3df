"""The results of solving for steady states. All can be pickled. Numbers and formulas are in the model's unit.

A cell goes by a name such as `S` or `beta[age=3, sex=male]`, with dimensions as declared, and so does its symbol.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from schisto.dsl import Diagnostic, Dims, Floats

from .algebra import Kind
from .stability import Stability

if TYPE_CHECKING:
    from ..symbols import Expr
    from .recipe import Recipe


class Cell(NamedTuple):
    """A cell of `name`, by its position along each dimension."""

    name: str
    at: Mapping[str, int]


@dataclass(frozen=True)
class Step:
    """One line of a derivation: `symbol` equals `expr`, or unless the kind is `formula` is a root of it.

    `role` says what sort of thing the symbol is, such as an `exit` rate, a `route` or a `variable`.
    """

    symbol: Expr
    expr: Expr
    value: float
    kind: Kind = "formula"
    role: str = "variable"


@dataclass(frozen=True)
class Derivation:
    """Steps that each read only parameters, sizes at the start and earlier steps. They leave out what is `dropped`.

    `forces` says what each force of infection is in the variables, and `strains` which cells each strain enters.
    """

    steps: tuple[Step, ...] = ()
    forces: Mapping[Expr, Expr] = field(default_factory=dict)
    dropped: tuple[str, ...] = ()
    strains: Mapping[Expr, Sequence[Expr]] = field(default_factory=dict)


@dataclass(frozen=True)
class Formulas:
    """The formulas of one solution, in the parameters, the given initial sizes, groups and conserved totals.

    `exact` has, by cell, each formula that is not too long, ready to paste. `derivation` is the same for people, in
    steps, with the one polynomial or equation if `kind` says so; it need not reach every cell. The formulas hold while
    each of `conditions` stays 0. One that does not give its cell's number is left out, and the cell is `withdrawn`.
    """

    kind: Kind = "numbers"
    exact: Mapping[str, Expr] = field(default_factory=dict)
    derivation: Derivation = field(default_factory=Derivation)
    conditions: tuple[Expr, ...] = ()
    withdrawn: tuple[str, ...] = ()


@dataclass(frozen=True)
class Chains:
    """The unknowns in closed form, to be solved again without algebra.

    Each chain assigns its symbols in turn, among them all of `unknowns`, which are cells of `Equations.unknowns`.
    Besides those it reads `dt` and `inputs`: cells of parameters and of the modeller's variables, at their initial
    values in `SteadyEquations.equations` with no control active. Expressions hold no array operations, and 0 / 0 is 0.

    The chains are in order of preference, and number `chosen` gives the solution at the values that they were derived
    for. At others, take the first that is finite and keeps `nonnegative` so. Check it against the equations too: it
    is wrong if a tie is broken, an `if` or index on parameters goes another way, or a repeated condition fails.
    Unless they are `exhaustive`, a solution that is preferred to the later chains may have no closed form.
    """

    chains: tuple[tuple[tuple[Expr, Expr], ...], ...]
    chosen: int
    exhaustive: bool
    inputs: Mapping[Expr, Cell]
    unknowns: Mapping[Expr, Cell]
    nonnegative: frozenset[Expr]


@dataclass(frozen=True)
class Solved:
    """The solved unknowns. `arrays` has the axes of `Equations.unknowns`; `values` has the modeller's cells."""

    arrays: Mapping[str, Floats]
    values: Mapping[str, float]
    formulas: Formulas
    chains: Chains | None
    recipe: Recipe | None
    stability: Stability | None  # None where it depends on histories
    warnings: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class Total:
    """A conserved total: a weighted sum of cells. Formulas call it `name`; `weights` are by variable, with its axes.

    The weights of one that is `incidental` follow from the parameters' values.
    """

    name: str
    expr: Expr
    weights: Mapping[str, Floats]
    value: float
    incidental: bool


class Population(NamedTuple):
    """Variables that the equations let grow together by any factor, which may differ along `dims`."""

    members: tuple[str, ...]
    counted: tuple[str, ...]  # those that add up to its size
    dims: Dims


class LongRun(NamedTuple):
    """What is set aside so that a model has a steady state although something in it grows or shrinks for ever."""

    populations: tuple[Population, ...] = ()  # each keeps its size at the start, so that its members are proportions
    counters: tuple[str, ...] = ()  # variables that nothing reads keep their initial values


@dataclass(frozen=True)
class DiseaseFree:
    """The disease-free equilibrium that the model reaches from its `start` with the infected put back.

    It is `unstable` if it is so even while infection stays away, and `arbitrary` if it is one of a family of which no
    total says what member is reached.
    """

    start: Mapping[str, Floats]
    state: Mapping[str, Floats]
    unstable: bool = False
    arbitrary: bool = False


@dataclass(frozen=True)
class SteadyState:
    """One equilibrium. `state` has each variable that is not `held`, and `values` the modeller's cells.

    With `free` variables it is a family. The numbers are then those of one member: if it can be, the one that is
    reached from the initial sizes with the infected put back. Its stability is that across the family, not along it.
    """

    state: Mapping[str, Floats]
    values: Mapping[str, float]
    infected: bool
    free: tuple[str, ...]
    formulas: Formulas
    stability: Stability | None  # None where it depends on histories


@dataclass(frozen=True)
class ExactEquilibria:
    """The equilibria that algebra found, from the least infected to the most.

    If `complete`, there is provably no other. Unless `finished`, some were out of reach.
    """

    found: tuple[SteadyState, ...]
    totals: tuple[Total, ...]
    finished: bool
    complete: bool
    disease_free: DiseaseFree | None


@dataclass(frozen=True)
class ReproductionNumber:
    """R0, with the disease-free equilibrium `at` which it is taken.

    `formula` is written out in full, and or None, and `derivation` is in short steps, or empty.
    `value` is exactly 0 where new infections are of second order, as when worms must mate. `unlisted` are the
    variables that lead to infection at `at` but are not declared `infected`.
    """

    value: float
    at: SteadyState
    disease_free: DiseaseFree
    unlisted: tuple[str, ...]
    formula: Expr | None = None
    derivation: Derivation = field(default_factory=Derivation)


@dataclass(frozen=True)
class Elasticities:
    """The elasticities of R0 that have formulas, by parameter: `exact` in full, and as `steps` that read `names`."""

    exact: Mapping[str, Expr] = field(default_factory=dict)
    steps: Mapping[str, Step] = field(default_factory=dict)
    names: Derivation = field(default_factory=Derivation)


@dataclass(frozen=True)
class Direction:
    """When the bifurcation at R0 = 1 is backward: if the first of `sides`, two steps of `derivation`, is the larger.

    Without them, it is `backward` or not at all values. Each of `bounds` says the same of one parameter: its
    symbol, whether it must be above the bound, and the bound's symbol. `exact` is the inequality written out in full.
    """

    backward: bool
    exact: Expr | None
    derivation: Derivation = field(default_factory=Derivation)
    sides: tuple[Expr, Expr] | None = None
    bounds: tuple[tuple[Expr, bool, Expr], ...] = ()
