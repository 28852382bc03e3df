"""The body of one function of a module: expressions as `jax.numpy`, after the definitions that they read.

An expression is written for some `axes`, and broadcasts against an array that has them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import ClassVar

from schisto.compiler import ATOM, POWER, PRODUCT, SUM, Expr, Op, Printer, in_order
from schisto.dsl import Dims, builtins, distributions, error, hidden_name

from .facts import Facts
from .spelling import comment, key, quoted

Piece = tuple[str, int]

_FUNCTIONS: dict[str, str] = {name: builtin.python for name, builtin in builtins.BUILTINS.items() if builtin.python}
_FUNCTIONS["escape"] = "escape"
_REDUCERS = {"sum": "sum", "largest": "max", "smallest": "min"}
_SLOT = hidden_name("slot")


class Body(Printer):
    """Prints expressions as `jax.numpy`, and collects the lines that define what they read.

    At the start, a variable is its initial value and no control is active.
    """

    words: ClassVar[dict[str, str]] = {"pi": "jnp.pi", "oo": "jnp.inf", "-oo": "-jnp.inf", "zoo": "jnp.nan"}
    words["nan"] = "jnp.nan"

    def __init__(self, facts: Facts, at_start: bool = False) -> None:
        self.facts, self.spelling, self.equations, self.at_start = facts, facts.spelling, facts.equations, at_start
        self.axes: Dims = ()
        self.plain = False  # whether controls are taken to be inactive
        self._values = facts.initial_values if at_start else facts.values
        self._locals: dict[bool, dict[str, str]] = {False: {}, True: {}}
        self._unpacked: dict[str, str] = {}
        self._lines: list[str] = []

    @property
    def lines(self) -> list[str]:
        """The statements so far: those that unpack the state, and then the definitions."""
        return [f"{name} = {value}" for name, value in self._unpacked.items()] + self._lines

    def over(self, value: Expr, axes: Dims, whole: bool = False, tightest: int = 0) -> str:
        """Write an expression as `jax.numpy` code for an array over `axes`; if `whole`, of full length along each."""
        with self._within(axes):
            if not whole or set(self.facts.dims(value)) == set(axes):
                return self(value, tightest)
            return f"jnp.full({self.spelling.shape(axes)}, {self(value)}, float)"

    @contextmanager
    def _within(self, axes: Dims, plain: bool | None = None) -> Iterator[None]:
        """Write the enclosed expressions for these axes, and if `plain` as they are without any control."""
        before = self.axes, self.plain
        self.axes, self.plain = axes, self.plain if plain is None else plain
        yield
        self.axes, self.plain = before

    def aligned(self, text: str, dims: Dims, axes: Dims | None = None) -> str:
        """Add to an array's code the transpose and new axes that make it broadcast against `axes`."""
        axes = self.axes if axes is None else axes
        order = [dims.index(dim) for dim in axes if dim in dims]
        text += f".transpose({', '.join(map(str, order))})" if order != sorted(order) else ""
        index = [":" if dim in dims else "None" for dim in axes]
        index = index[index.index(":") :] if dims else []
        return f"{text}[{', '.join(index)}]" if "None" in index else text

    def name(self, name: str) -> str:
        equations, spelling = self.equations, self.spelling
        if name in equations.arrays:
            return self.aligned(spelling.array(name), equations.arrays[name][0])
        if name == "dt" or (name == "t" and self.at_start):
            return "DT" if name == "dt" else "START"
        if name in equations.controls and (self.at_start or self.plain):
            return "0.0"
        if name in self.facts.written_out:
            definition = equations.definitions[name]
            if definition.value.is_Symbol and definition.value.name in equations.arrays:
                spelling.array(definition.value.name, definition.shown)
            return self(definition.value, ATOM)
        if name in self._values:
            return self.aligned(self.local(name), spelling.dims(name))
        if name in self.facts.unknowns:
            return self.aligned(spelling(name), self.facts.unknowns[name])
        own = "t" if name == "t" else spelling(name)
        self._unpacked[own] = f"state[{key(name)}]"
        return self.aligned(own, spelling.dims(name))

    def local(self, name: str) -> str:
        """Give the local variable that holds a name, first adding the lines that define it and all that it reads."""
        plain = self.plain and name in self.facts.controlled
        known = self._locals[plain]
        for needed in in_order(self._values, [name], known) if name not in known else ():
            if needed in self.facts.written_out or needed in known or (plain and needed not in self.facts.controlled):
                continue
            own = self.spelling(hidden_name("uncontrolled", of=needed) if plain else needed)
            dims = self.spelling.dims(needed)
            with self._within(dims, plain):
                text = self.over(self._values[needed], dims, whole=True)
            self._lines.append(f"{own} = {text}{comment(*self.facts.remarks(needed))}")
            known[needed] = own
        return known[name]

    def number(self, digits: str) -> str:
        return f"{digits}.0" if digits.isdigit() and len(digits) > 9 else digits

    def call(self, function: str, args: Sequence[str]) -> str:
        return f"{_FUNCTIONS.get(function, f'jnp.{function}')}({', '.join(args)})"

    def power(self, base: Expr, exponent: Expr) -> Piece:
        if 2 * exponent == 1:
            return self.call("sqrt", [self(base)]), ATOM
        if exponent.is_Integer and exponent > 0 and base.free_symbols:
            return f"{self(base, ATOM)}**{exponent}", POWER
        return self.call("^", [self(base), self(exponent)]), ATOM

    def fraction(self, top: Sequence[Expr], bottom: Sequence[Expr]) -> Piece:
        if all(isinstance(x, int) or (x.is_Number and x != 0) for x in bottom):
            return super().fraction(top, bottom)
        above, below = (self(side[0]) if len(side) == 1 else self.factors(side) for side in (top, bottom))
        return f"divide({above}, {below})", ATOM

    def piece(self, value: Expr) -> Piece:
        if not isinstance(value, Op):
            return super().piece(value)
        name, operands = value.name, value.operands
        if name in builtins.CONDITIONS:
            return f"1.0 * {self.test(value, ATOM)}", PRODUCT
        if name in ("/", "^"):
            return super().piece(value)
        if name in ("uncontrolled", "initial"):
            with self._within(self.axes, True):
                return self.piece(operands[0])
        if name in (*_REDUCERS, "stack", "take", "place", "root", "delay", "window", "solved", "input"):
            return self.aligned(*self._rearranged(value)), ATOM
        if name == "if":
            return f"jnp.where({self.test(operands[0])}, {self(operands[1])}, {self(operands[2])})", ATOM
        return self._function(value, [self(operand) for operand in operands]), ATOM

    def _function(self, value: Op, args: list[str]) -> str:
        """Write the code that calls a function such as `floor`, `min` or `pdf` on arguments that are already code."""
        name = value.name
        match name:
            case "floor" | "ceil" | "mod" if not self.facts.is_rounded(value, self.at_start):
                return self.call(name, [*args, "0.0"]) if name == "mod" else f"jnp.{name}({args[0]})"
            case "min" | "max":
                return reduce(lambda rest, arg: self.call(name, [arg, rest]), reversed(args))
            case "rank":
                return f"rank({args[0]}, {self.spelling.array(value.notes[0])})"
            case "cdf" | "quantile" if not distributions.FAMILIES[value.notes[0]].cdf:
                message = f"a JAX module cannot hold `{name}` of `{value.notes[0]}`"
                raise error("E1306", message, self.facts.span, "sum its `pdf` over a dimension")
            case "pdf" | "cdf":
                return f'{value.notes[0].upper()}.probability(JAX, "{name}", {", ".join(args)})'
            case "quantile":
                return f"{value.notes[0].upper()}.inverse(JAX, {', '.join(args)})"
        return "jnp.nan" if name == "missing" else self.call(name, args)

    def test(self, value: Expr, tightest: int = 0) -> str:
        """Write an expression as `jax.numpy` code that gives booleans, true where it is not 0."""
        name, operands = (value.name, list(value.operands)) if isinstance(value, Op) else ("", [])
        if name == "not":
            return f"jnp.logical_not({self.test(operands[0])})"
        if name in ("and", "or"):
            text = (" & " if name == "and" else " | ").join(self.test(operand, ATOM) for operand in operands)
        elif name not in builtins.CONDITIONS:
            text = f"{self(value, SUM)} != 0"
        elif self.facts.is_rounded(value, self.at_start):
            return self.call(name, [self(operand) for operand in operands])
        else:
            text = f"{self(operands[0], SUM)} {name} {self(operands[1], SUM)}"
        return f"({text})" if tightest else text

    def _rearranged(self, value: Op) -> tuple[str, Dims]:
        """Write an operation that has axes of its own, such as a sum or an index, and give those axes."""
        name, notes, operands = value.name, value.notes, value.operands
        dims = self.facts.dims(value)
        own = tuple(dim for dim in self.axes if dim in dims)
        match name:
            case "sum" | "largest" | "smallest":
                axes = "" if not own else "0" if len(notes) == 1 else str(tuple(range(len(notes))))
                return f"{self.over(operands[0], (*notes, *own), True, ATOM)}.{_REDUCERS[name]}({axes})", own
            case "stack":
                rest = tuple(dim for dim in own if dim != notes[0])
                items = ", ".join(self.over(item, rest, True) for item in operands)
                return f"jnp.array([{items}], float)", (notes[0], *rest)
            case "take" | "place":
                return self._indexed(value, own)
            case "root":
                unknown, low, high, residual = operands
                ends = ", ".join(self.over(end, notes, True) for end in (low, high))
                return f"root(lambda {self.spelling(unknown.name)}: {self.over(residual, notes, True)}, {ends})", notes
            case "solved":
                at_rest = hidden_name("rest", of=hidden_name("at", of=notes[0]))
                return self.spelling.array(at_rest), self.equations.unknowns[notes[0]]
            case "input":
                return self._input(notes[0], operands[0])
        history, length = self.equations.histories[notes[0]], self.over(operands[1], own, tightest=POWER)
        if self.at_start:
            before = self.over(history.before, own, True, ATOM)
            return before if name == "delay" else f"({before} * {length})", own
        self._unpacked[self.spelling(notes[0])] = f"state[{key(notes[0])}]"
        past = self.aligned(self.spelling(notes[0]), (*history.dims, _SLOT), (*own, _SLOT))
        return f"{name}({past}, {f'{self.over(operands[0], own)}, ' if name == 'delay' else ''}{length})", own

    def _input(self, name: str, default: Expr) -> tuple[str, Dims]:
        """Write the code for an input as `params` sets it, or else as its `default`, and give its axes."""
        model = self.equations.model
        dims = (model.parameters.get(name) or model.variables[name]).dims
        scale = model.parameters[name].unit.scale if name in model.parameters else 1
        self._unpacked = {"p": "settings(params)"} | self._unpacked
        if name in self.facts.plain_inputs:
            return f"p[{quoted(name)}]" if scale == 1 else f"(p[{quoted(name)}] * {float(scale)!r})", dims
        factor = "" if scale == 1 else f", {float(scale)!r}"
        return f"given(p.get({quoted(name)}), {self.over(default, dims, True)}{factor})", dims

    def _indexed(self, value: Op, own: Dims) -> tuple[str, Dims]:
        """Write the code that reads an array at some positions (`take`) or adds into it (`place`), and give its axes.

        A dimension that is kept and that a position has too is indexed by its own positions.
        """
        operand, *positions = value.operands
        indexed, shape = value.notes[: len(positions)], self.spelling.shape
        spanned = tuple(dict.fromkeys(dim for position in positions for dim in self.facts.dims(position)))
        kept = value.notes[len(positions) + 1 :] if value.name == "place" else self.facts.dims(operand)
        shared = tuple(dim for dim in spanned if dim in kept and dim not in indexed)
        rest = tuple(dim for dim in own if dim in kept and dim not in (*indexed, *spanned))
        whole, cells = (*indexed, *shared, *rest), (*spanned, *rest)
        index = [self.over(position, spanned) for position in positions]
        index += [self.aligned(f"jnp.arange({shape((dim,))[0]})", (dim,), spanned) for dim in shared]
        if value.name == "place":
            return f"place({shape(whole)}, {self.over(operand, cells)}, {', '.join(index)})", whole
        array = self.over(operand, whole, True, ATOM)
        if all(text.isdigit() and int(text) < size for text, size in zip(index, shape(whole), strict=False)):
            return f"{array}[{', '.join(index)}]", cells
        outside = "" if all(map(self.facts.is_fixed, positions)) else ", outside=jnp.nan"
        return f"take({array}, {', '.join(index)}{outside})", cells


def entries(texts: Mapping[str, str], opening: str = "return floats({", closing: str = "})") -> list[str]:
    """Write a dictionary's source as a list of lines, only one if it fits. `texts` maps key literals to code."""
    items = [f"{name}: {text}" for name, text in texts.items()]
    short = f"{opening}{', '.join(items)}{closing}"
    return [short] if len(short) <= 110 else [opening, *(f"    {item}," for item in items), closing]
