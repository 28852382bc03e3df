"""The states of a batch at one time: gathered as its runs end, and handed to the programs that go on from them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from schisto import compiler
from schisto.compiler import FIRST_KEY, KEY, STATUS, Array, Lasting, Program, RunInputs, State
from schisto.dsl import Dims, Model, ModelError, Span, error, has_tag, hidden_name, visible_part

SAMPLE = hidden_name("saved sample"), ()  # varied like a parameter, to say which saved sample a lane goes on from
SLOT, STAGE = hidden_name("slot"), hidden_name("stage")  # the axes of any history, and of any dwell time
_SAVE_AGAIN = "save the state again, from this model"


class SavedArray(NamedTuple):
    """One entry of the state, with a row for each lane.

    A history has its newest step first. Where lanes differ in a dwell time's or history's length, NaN fills the rest.
    """

    dims: Dims
    rows: Array


@dataclass(frozen=True, eq=False)
class SavedStates:
    """The state of every lane of a batch at one time, by lasting names. Lane `i` is run `i % runs` of its sample."""

    time: Fraction
    is_report: bool  # whether `incidence` restarts at that time. It is saved as it was before that.
    runs: int
    count: int
    arrays: dict[str, SavedArray] = field(default_factory=dict)
    is_stochastic: bool = False
    file: str = ""

    def keep(self, model: Model, program: Program, numbers: Array, state: Mapping[str, Array]) -> None:
        """Stores the last states of the lanes with these numbers, which one program has run."""
        for name, rows in state.items():
            dims = _dims(program, name)
            if members := program.packs.get(name):
                for at, member in enumerate(members):
                    self._put(program.lasting[member].name, dims[1:], numbers, rows[:, at])
                continue
            if dims and has_tag(dims[0], "slot"):
                rows = rows[:, self._newest_first(model, rows.shape[1])]
            self._put(program.lasting[name].name if name in program.lasting else name, dims, numbers, rows)

    def _put(self, name: str, dims: Dims, numbers: Array, rows: Array) -> None:
        whole = self.arrays[name].rows if name in self.arrays else np.zeros((self.count, *rows.shape[1:]), rows.dtype)
        shape = tuple(map(max, whole.shape[1:], rows.shape[1:]))
        whole = _padded(whole, shape)
        whole[numbers] = _padded(rows, shape)
        self.arrays[name] = SavedArray(_shown(dims), whole)

    def _newest_first(self, model: Model, slots: int) -> Array:
        """Lists the slots of a history's ring, from that of the last step recorded."""
        return (ceil((self.time - model.time.start) / (model.time.step or 1)) - 1 - np.arange(slots)) % slots

    def restored(
        self, model: Model, program: Program, numbers: Array, lanes: RunInputs, reports_now: bool
    ) -> RunInputs:
        """Adds to the inputs of some lanes the saved states with these numbers, as a program carries them.

        `reports_now` says whether the run reports at the saved time, and so restarts `incidence` itself.
        """
        state = {name: one.rows[numbers] for name, one in self.arrays.items() if not visible_part(name)}
        has_failed = state[STATUS] != 0

        def fitted(lasting: Lasting, dims: Dims) -> Array:
            return self._fitted(lasting, dims, program.shape(dims), numbers, has_failed)

        for name, dims in sorted(_entries(program), key=lambda entry: visible_part(entry[0]) not in model.variables):
            if members := program.packs.get(name):
                state[name] = np.stack([fitted(program.lasting[member], dims[1:]) for member in members], 1)
            elif (lasting := program.lasting[name]).is_needed or lasting.name in self.arrays:
                state[name] = rows = fitted(lasting, dims)
                if dims and has_tag(dims[0], "slot"):
                    state[name] = rows[:, np.argsort(self._newest_first(model, rows.shape[1]))]
        if self.is_report and not reports_now:
            state |= {name: np.zeros_like(state[name]) for name in program.marks if name in state}
        if model.time.stochastic and not self.is_stochastic:
            state |= {name: np.floor(state[name] + 0.5) for name in program.compartments}
            state[FIRST_KEY] = lanes.key
        solved = {name: fitted(Lasting(solved_name(name), True), dims) for name, dims in program.unknowns.items()}
        return lanes._replace(saved=state, solved=solved)

    def _fitted(self, lasting: Lasting, dims: Dims, shape: tuple[int, ...], numbers: Array, has_failed: Array) -> Array:
        """Gives some rows of a saved array in the shape that a program needs, or raises an error that names it."""
        name, owner = lasting.name, f"`{visible_part(lasting.name)}`"
        if name not in self.arrays:
            hint = f"{_SAVE_AGAIN}; what a later control must remember, keep in a `let` that every scenario has"
            raise self.misfit(f"it lacks {_described(name)}", hint if " " in name else _SAVE_AGAIN)
        own, rows = self.arrays[name].dims, self.arrays[name].rows[numbers]
        if own != _shown(dims):
            theirs, ours = (", ".join(some) or "none" for some in (own, _shown(dims)))
            raise self.misfit(f"the dimensions of {owner} are {theirs} there, and {ours} here")
        for axis, (dim, size) in enumerate(zip(own, shape, strict=True), 1):
            lengths = np.array([rows.shape[axis]])
            if dim in (SLOT, STAGE):
                is_filled = ~np.isnan(np.moveaxis(rows, axis, 1).reshape(len(rows), rows.shape[axis], -1)).all(2)
                lengths = is_filled.sum(1)[~has_failed]
            if dim == SLOT and (lengths < size).any():
                hint = "a `delay` or `window` may be shortened; to lengthen one, save the state with that length"
                raise self.misfit(f"{owner} looks further back than was saved", hint)
            if dim == STAGE and (lengths != size).any():
                hint = "the stages of a dwell time, and a fixed one's length, must stay as they were saved"
                raise self.misfit(f"the dwell time of {owner} has another number of stages or steps there", hint)
            if dim != SLOT and (lengths != size).any():
                raise self.misfit(f"{owner} has {lengths[0]} cells along `{dim}` there, and {size} here")
        return _padded(rows[(slice(None), *map(slice, shape))], shape)

    def misfit(self, cause: str, hint: str = _SAVE_AGAIN) -> ModelError:
        """Makes the error for a state that does not fit the model."""
        return error("E1018", f"the saved state does not fit this model: {cause}", Span(self.file), hint)


def solved_name(unknown: str) -> str:
    """Gives the name under which the solved value of a `?` is saved."""
    return hidden_name("solved", of=unknown)


def state_to_save(stepper: compiler.Stepper, state: State, failed: Array) -> State:
    """Gives all that is saved of a block of lanes: what its stepper carries, its unknowns, its keys and its status."""
    lanes = stepper.constant.lanes
    saved = stepper.carried(state) | {solved_name(name): lanes.solved[name] for name in stepper.program.unknowns}
    saved |= {STATUS: failed * 1.0, KEY: lanes.key, FIRST_KEY: stepper.saved.get(FIRST_KEY, lanes.key)}
    return {name: stepper.wide(value) for name, value in saved.items()}


def _described(name: str) -> str:
    """Says in the modeller's words what a lasting name stands for."""
    owner = f"`{visible_part(name)}`"
    if has_tag(name, "solved"):
        return f"the solved value of {owner}"
    if has_tag(name, "stages"):
        return f"{owner} with a dwell time"
    kinds = ("cumulative", "incidence", "integral", "delay", "window")
    return next((f"the `{kind}` in {owner}" for kind in kinds if hidden_name(kind) in name), owner)


def _entries(program: Program) -> Iterator[tuple[str, Dims]]:
    """Yields the entries of a program's state that have lasting names, or are packs of such, with their dimensions."""
    packed = {member for members in program.packs.values() for member in members}
    yield from ((name, program.variables[name]) for name in program.packs if name in program.variables)
    yield from ((name, program.variables.get(name, ())) for name in program.lasting if name not in packed)


def _dims(program: Program, name: str) -> Dims:
    return program.unknowns[visible_part(name)] if has_tag(name, "solved") else program.variables.get(name, ())


def _shown(dims: Dims) -> Dims:
    """Calls the axis of any history `#slot`, and that of any dwell time `#stage`."""
    return tuple(next((hidden_name(tag) for tag in ("slot", "stage") if has_tag(dim, tag)), dim) for dim in dims)


def _padded(rows: Any, shape: tuple[int, ...]) -> Any:
    """Lengthens each row to this shape with NaN."""
    widths = [(0, 0), *((0, size - own) for size, own in zip(shape, rows.shape[1:], strict=True))]
    return rows if rows.shape[1:] == shape else np.pad(rows, widths, constant_values=np.nan)
