"""Which parameters a study varies, and over what ranges and priors."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from schisto import compiler, runtime
from schisto.dsl import Floats, Model, Term, align, error, evaluate
from schisto.dsl import model as checked

from .keywords import Bounds, Wrt, listed, split_assignment
from .targets import InputCells

Range = tuple[Floats, Floats]  # in a parameter's own unit

ADD_A_RANGE = "give a parameter `in LOW..HIGH` or `~ prior` in the file, or pass `--wrt NAME=LOW..HIGH`"


class Varied(NamedTuple):
    """An input that a study varies, and its range if it has one."""

    input: InputCells
    range: Range | None  # from `wrt`, else from the file


def wrt_items(wrt: Wrt) -> Iterable[tuple[str, Bounds | None]]:
    """Give each name in `wrt` with its bounds, if it has any."""
    return wrt.items() if isinstance(wrt, Mapping) else map(split_assignment, listed(wrt))


def read_wrt(cases: Sequence[runtime.Case], wrt: Wrt) -> list[Varied]:
    """Look up the inputs to vary, from names, from `NAME=LOW..HIGH`, or from a mapping of names to ranges."""
    found = {}
    for name, bounds in wrt_items(wrt):
        given = InputCells.named([case.model for case in cases], name)
        found[given.text] = Varied(given, read_bounds(given, bounds) if bounds else _declared_range(cases, given))
    return list(found.values())


def uncertain(cases: Sequence[runtime.Case]) -> list[Varied]:
    """List the parameters and arguments that have a range or a prior in the file."""
    parameters = (parameter for case in cases for parameter in case.model.parameters.values())
    return read_wrt(cases, [parameter.public for parameter in parameters if parameter.range or parameter.prior])


def read_bounds(given: InputCells, bounds: Bounds, *, ordered: bool = True) -> Range:
    """Read `LOW..HIGH` or a pair as a range in an input's own unit. If `ordered`, the low end must come first."""
    ends = list(bounds.split("..") if isinstance(bounds, str) else bounds)
    if len(ends) != 2 or given.target.is_label:
        cause = "is a label, and has no range" if given.target.is_label else f"needs a range, not `{bounds}`"
        raise error("E0924", f"`{given.text}` {cause}", hint="write a range as LOW..HIGH")
    if isinstance(bounds, str) and not any(map(str.isalpha, str(ends[0]).replace("e", ""))):
        # A unit after a range serves both ends.
        unit = re.search(rf"( per)? ({'|'.join(given.model.time.lengths)})s?$", str(ends[1]).strip())
        ends[0] = f"{ends[0]}{unit[0] if unit else ''}"
    low, high = (given.in_model_unit(given.read(end))[0] / given.scale for end in ends)
    if ordered and np.any(low >= high):
        raise error("E0924", f"the range of `{given.text}` is empty", hint="put the lower end first")
    return low, high


def prior_of(cases: Sequence[runtime.Case], varied: Varied) -> runtime.Prior:
    """Make an input's distribution: its prior cut to its range, or without a prior, uniform on the range."""
    given, declared = varied.input, varied.input.declared
    prior = declared.prior if isinstance(declared, checked.Parameter) else None
    if prior is None:
        if varied.range is None:
            hint = f"give it one in the file with `in LOW..HIGH`, or pass `--wrt {given.text}=LOW..HIGH`"
            raise error("E0925", f"`{given.text}` has no range or prior", declared.span, hint)
        return runtime.Prior("uniform", varied.range, (np.zeros(()), np.ones(())), given.shape, given.scale)
    args = tuple(_cells_of(cases, given, arg) for arg in prior.args)
    shares = np.zeros(()), np.ones(())
    if varied.range is not None:
        import jax

        with jax.enable_x64():
            ends = np.nextafter(varied.range[0], -np.inf), varied.range[1]
            low, high = (np.asarray(compiler.random.cumulative(prior.family, end, *args)) for end in ends)
        if np.any(low >= high):
            raise error("E0924", f"the prior of `{given.text}` has no weight within its range", declared.span)
        shares = low, high
    return runtime.Prior(prior.family, args, shares, given.shape, given.scale)


def _declared_range(cases: Sequence[runtime.Case], given: InputCells) -> Range | None:
    declared = given.declared
    if not isinstance(declared, checked.Parameter) or declared.range is None:
        return None
    return _cells_of(cases, given, declared.range[0]), _cells_of(cases, given, declared.range[1])


def _cells_of(cases: Sequence[runtime.Case], given: InputCells, term: Term) -> Floats:
    settings = next(case.settings for case in cases if case.model is given.model)
    values = in_declared_order(given.model, evaluate(given.model, term, settings), term.dims, given.declared.dims)
    return np.asarray(values[given.target.index])


def in_declared_order(model: Model, values: Floats, dims: Sequence[str], declared: Sequence[str]) -> Floats:
    """Broadcast values with the axes `dims` to all the axes `declared`, in that order."""
    return np.broadcast_to(align(values, tuple(dims), tuple(declared)), model.shape(tuple(declared)))
