"""The one set of equations that runs, steady states, R0, printing and exports all read.

Groups, dwell times, controls, accumulators and costs have become plain variables and definitions.
Whatever the compiler adds has a hidden name, which cannot collide with a modeller's.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

from schisto.dsl import Dims, Floats, Model, Span, Term

from ..symbols import ONE, ZERO, Expr

Update: TypeAlias = Mapping[str, Expr]  # new values of variables, which all read the state before it
Role: TypeAlias = Literal["compartment", "state", "tally", "held"]


@dataclass(frozen=True, eq=False)
class StateVariable:
    """An array that a run carries from step to step.

    A compartment `E` with a dwell time is the variable `E#stages`, over the further dimension `E#stage`, and `E` is
    defined as its sum. A `tally` is an accumulator or a cost. What is `held` is set afresh in every step.
    """

    dims: Dims
    role: Role
    initial: Expr  # read with every variable at its initial value and no control active
    owner: str  # the modeller's name for it


@dataclass(frozen=True, eq=False)
class ArrayExpr:
    """An expression of the current state, with its dimensions: the value of a parameter, let, group or flow, say."""

    dims: Dims
    value: Expr
    shown: str = ""  # if not empty, the text to print in place of the name; the definition is then not listed


@dataclass(frozen=True, eq=False)
class Transfer:
    """What one route of a flow or move carries. `effects` are its parts of updates or `rhs`, linear in `amount`."""

    statement: str  # the flow's name; for a move, its event's
    sources: tuple[str, ...]  # the modeller's compartments
    targets: tuple[str, ...]
    amount: Expr  # the symbol of a definition: what moves in a step or an event, or under `ode` in a unit of time
    effects: Update
    phase: int | None  # None in an event
    span: Span
    expected: Expr  # the mean of `amount`
    source_size: Expr | None  # of the cells that it leaves, if it is an exit from one compartment


@dataclass(frozen=True, eq=False)
class History:
    """The values of `value` at the starts of the last `slots` steps, for `delay` and `window`."""

    dims: Dims
    value: Expr
    before: Expr  # read like an initial value
    slots: int


@dataclass(frozen=True, eq=False)
class ControlPeriod:
    """When one use of a control is active. Its name in `Equations.controls` is a symbol that is 1 then, and else 0.

    With a `while`, it acts only where the definition named `condition` is true as well.
    """

    start: Expr | None
    until: Expr | None
    condition: str | None = None


@dataclass(frozen=True, eq=False)
class EventRule:
    """An update, and when it fires.

    That is at `times`; or, with a `period`, from `times[0]` to before `until`; or when `condition` turns true.
    """

    name: str
    times: tuple[Expr, ...]
    period: Expr | None
    until: Expr | None
    condition: Expr | None
    control: str | None  # a name in `Equations.controls`, which must be active
    update: Update
    span: Span
    only_if: Expr = ONE  # the `if` and any `while` of a timed event. The update does nothing where it is false


@dataclass(frozen=True, eq=False)
class Condition:
    """A `given`: an equation that holds in each cell of `dims` where `where` is not 0."""

    left: Expr
    right: Expr
    where: Expr
    dims: Dims
    text: str
    span: Span
    of_r0: bool  # R0 is to be added to `left`


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations:
    """A model as variables, definitions and updates in sympy.

    At each time a run does: `refresh`; report; `marks`; start and stop controls; `events`; `refresh`; then a step.

    A step records the histories, then applies `opening`, `rhs` over its length (under `ode` only), and each of
    `phases` in turn. Under `ode` without a grid there is only `rhs`.

    A parameter's definition is `input(default)`, where a `?` has the default `solved`, within `if`s for the controls
    that set it. An initial value is likewise. Besides definitions, variables, `arrays` and `controls`, the only free
    symbols are `t`, `dt`, the `channels`' counts, data columns and the unknowns of roots.
    """

    model: Model
    sizes: Mapping[str, int]  # of every dimension, in the order that all `dims` follow
    arrays: Mapping[str, tuple[Dims, Floats]]  # constants
    definitions: Mapping[str, ArrayExpr]
    variables: Mapping[str, StateVariable]
    unknowns: Mapping[str, Dims]  # what `solved` names: parameters and variables
    histories: Mapping[str, History]
    origins: Mapping[str, Term]  # of the histories, the tallies and the held draws
    controls: Mapping[str, ControlPeriod]
    refresh: tuple[Update, ...]  # the draws that all readers share during a step
    marks: Update  # restarts each `incidence`
    events: tuple[EventRule, ...]
    opening: Update
    rhs: Update
    phases: tuple[Update, ...]
    transfers: tuple[Transfer, ...]
    channels: Mapping[str, ArrayExpr]  # exact simulation: the rate of each kind of jump, by the name of its count
    jump: Update  # after one jump, when one cell of one count is 1 and all others are 0
    shortfalls: tuple[ArrayExpr, ...]  # under `hazard`, negative where a flux asks an emptied compartment for more
    givens: tuple[Condition, ...]
    on_grid: bool  # whether anything acts step by step; always so under `euler` and `hazard`
    rates: Update  # the right side of each `change` rule
    full: Equations | None = None  # with fast variables, these equations before their changes were taken out

    def values_at_start(self) -> dict[str, Expr]:
        """Give the formula of each definition and variable at the start.

        No control is active then, so an initial value may read what a control changes `while` that variable is high.
        """
        values = {name: definition.value for name, definition in self.definitions.items()}
        values |= {name: variable.initial for name, variable in self.variables.items()}
        return values | {control.condition: ZERO for control in self.controls.values() if control.condition}
