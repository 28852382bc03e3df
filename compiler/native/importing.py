"""A jaxpr as a graph: small calls are written out, repeated operations merged, and all loops made of one kind."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .assembly import BOOL, INDEX
from .contraction import fused_products
from .expansions import EXPANSIONS
from .graph import Carried, ControlFlow, DType, Operation, Region, Shape, Tensor, UnsupportedError, prune
from .machine_code import can_fuse

_TYPES = {np.dtype(name) for name in ("f8", "f4", "?", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1")}
_CALLS = ("jit", "closed_call", "core_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_IGNORED = ("sharding", "out_sharding", "accuracy", "precision")  # parameters that mean nothing on one processor
_IDENTITIES = ("stop_gradient", "copy", "optimization_barrier", "name", "nonbatchable", "nondifferentiable_backward")

_Builder = Callable[[list[Tensor]], Sequence[Tensor]]  # adds a loop's test or body, given the carried values


def traced(function: Callable[..., Any], types: Sequence[tuple[Shape, DType]]) -> Any:
    """Trace a function of arrays of these shapes and types to a jaxpr, in JAX's lowest primitives and our settings."""
    with jax.enable_x64(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.jit(function).trace(*(jax.ShapeDtypeStruct(*each) for each in types)).lojax.jaxpr


def graph_of(jaxpr: Any, most_repeated: int) -> Region:
    """Convert a jaxpr to a graph, inlining calls unless repeating one would add over `most_repeated` operations."""
    calls: Counter[int] = Counter()
    sizes: dict[int, int] = {}

    def size(inner: Any) -> int:
        if (key := id(inner := _opened(inner))) not in sizes:
            sizes[key] = sum(1 + sum(map(size, _inner_jaxprs(equation))) for equation in inner.eqns)
        calls[key] += 1
        return sizes[key]

    size(jaxpr)
    shared = [key for key, count in calls.items() if sizes[key] > 60 and (count - 1) * sizes[key] > most_repeated]
    return _Importer(dict.fromkeys(shared)).function(jaxpr)


def _opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _inner_jaxprs(equation: Any) -> Sequence[Any]:
    parameters = equation.params
    named = [parameters[key] for key in ("jaxpr", "call_jaxpr", "cond_jaxpr", "body_jaxpr") if key in parameters]
    return [*named, *parameters.get("branches", ())]


def _value(aval: Any) -> Tensor:
    dtype = aval.dtype
    if not isinstance(dtype, np.dtype):
        if str(dtype) != "key<fry>":
            raise UnsupportedError(f"arrays of {dtype}")
        dtype = np.dtype("u8")  # its two words as one
    if dtype == jax.dtypes.float0:
        dtype = BOOL  # the derivative of a whole number, which nothing reads
    if dtype not in _TYPES:
        raise UnsupportedError(f"arrays of {dtype}")
    return Tensor(tuple(aval.shape), dtype)


@lru_cache(maxsize=512)
def _expanded(name: str, types: tuple[tuple[Shape, DType], ...], parameters: tuple[tuple[str, Any], ...]) -> Any:
    return traced(partial(EXPANSIONS[name], **dict(parameters)), types)


class _Importer:
    """A builder of one function's graph. `shared` holds the functions that stay calls, by the `id` of their jaxprs."""

    def __init__(self, shared: dict[int, Region | None]) -> None:
        self.shared, self.region = shared, Region()
        self.seen: dict[Hashable, Sequence[Tensor]] = {}  # in the open regions
        self.scalars: dict[tuple[DType, bytes], Tensor] = {}

    def function(self, jaxpr: Any) -> Region:
        """Build the pruned graph of a whole function."""
        self.region.parameters = [_value(variable.aval) for variable in _opened(jaxpr).invars]
        self.region.results = self.inline(jaxpr, self.region.parameters)
        return prune(self.region)

    def constant(self, data: Any, dtype: DType) -> Tensor:
        """Make a constant of this type. Equal scalars are one value."""
        if (array := np.asarray(data)).dtype != dtype:
            array = np.zeros(array.shape, dtype) if array.dtype == jax.dtypes.float0 else array.astype(dtype)
        value = Tensor(array.shape, dtype, array)
        return value if array.ndim else self.scalars.setdefault((dtype, array.tobytes()), value)

    def inline(self, closed: Any, arguments: Sequence[Tensor]) -> list[Tensor]:
        """Add a jaxpr's operations to the open region, and return its results."""
        jaxpr = _opened(closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, data in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[variable] = self.constant(data, _value(variable.aval).dtype)

        def read(atom: Any) -> Tensor:
            return self.constant(atom.val, _value(atom.aval).dtype) if type(atom) is Literal else values[atom]

        fused = fused_products(jaxpr) if can_fuse() else {}
        for equation in jaxpr.eqns:
            inputs = [read(atom) for atom in equation.invars]
            if id(equation) in fused:
                number, product = fused[id(equation)]
                outputs = self.multiply_add(equation, [*map(read, product.invars), inputs[1 - number]], number)
            else:
                outputs = self.equation(equation, inputs)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: Any, inputs: list[Tensor]) -> Sequence[Tensor]:
        """Add the operations for one equation of a jaxpr, and return its results."""
        name, parameters = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return inputs
        outputs = [_value(variable.aval) for variable in equation.outvars]
        if name in _CALLS:
            (callee,) = _inner_jaxprs(equation)
            if (key := id(_opened(callee))) not in self.shared:
                return self.inline(callee, inputs)
            self.shared[key] = self.shared[key] or _Importer(self.shared).function(callee)
            return self.add("call", inputs, outputs, {"function": self.shared[key]})
        if not any(output.size for output in outputs) or name in ("empty", "empty2"):
            return [self.unset(output) for output in outputs]
        match name:
            case "while":
                return self.while_loop(inputs, outputs, parameters)
            case "scan":
                return self.scan(inputs, outputs, parameters)
            case "cond":
                return self.cond(inputs[0], inputs[1:], outputs, parameters["branches"])
            case "platform_index":
                suits = [names is None or "cpu" in names for names in parameters["platforms"]]
                return [self.constant(suits.index(True), outputs[0].dtype)]
            case "iota":
                steps = np.indices(outputs[0].shape, outputs[0].dtype, sparse=True)[parameters["dimension"]]
                return [self.constant(np.broadcast_to(steps, outputs[0].shape), outputs[0].dtype)]
            case "convert_element_type" if inputs[0].dtype == outputs[0].dtype:
                return inputs
            case "custom_linear_solve":
                lengths = parameters["const_lengths"]
                given = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
                return self.inline(parameters["jaxprs"].solve, [*given, *inputs[sum(lengths) :]])
        if name in EXPANSIONS:
            types = tuple((value.shape, value.dtype) for value in inputs)
            choices = tuple(pair for pair in parameters.items() if pair[0] not in _IGNORED)
            return self.inline(_expanded(name, types, choices), inputs)
        return self.add(name, inputs, outputs, parameters)

    def multiply_add(self, equation: Any, inputs: list[Tensor], number: int) -> Sequence[Tensor]:
        """Add a fused multiply-add, for a sum or difference whose operand `number` is `inputs[0] * inputs[1]`."""
        negated = None if equation.primitive.name != "sub" else 0 if number else 2
        return self.add("multiply_add", inputs, [_value(equation.outvars[0].aval)], {"negated": negated})

    def unset(self, like: Tensor) -> Tensor:
        """Make a constant like a value, whose contents do not matter."""
        return Tensor(like.shape, like.dtype, np.broadcast_to(np.zeros((), like.dtype), like.shape), unset=True)

    def add(
        self, name: str, inputs: Sequence[Tensor], outputs: Sequence[Tensor], parameters: Mapping[str, Any]
    ) -> Sequence[Tensor]:
        """Add an operation unless an equal one is in scope, and return the outputs of whichever stands."""
        # A fill value of NaN is the only parameter that is unequal to itself, and that costs only a repeat.
        key = name, *inputs, outputs[0].dtype, outputs[0].shape, *parameters.values()
        if (known := self.seen.setdefault(key, outputs)) is outputs:
            self.region.operations.append(Operation(name, inputs, outputs, parameters))
        return known

    def one(self, name: str, inputs: Sequence[Tensor], shape: Shape, dtype: DType, **parameters: Any) -> Tensor:
        """Add an operation that has one output, and return that."""
        return self.add(name, inputs, [Tensor(shape, dtype)], parameters)[0]

    def reshaped(self, value: Tensor, shape: Shape) -> Tensor:
        return self.one("reshape", [value], shape, value.dtype)

    @contextmanager
    def nested(self) -> Iterator[Region]:
        """Open a new region, to which operations are added meanwhile."""
        outer, known, self.region = self.region, len(self.seen), Region()
        yield self.region
        self.region = outer
        while len(self.seen) > known:
            self.seen.popitem()

    def loop(self, initial: Sequence[Tensor], test: _Builder, body: _Builder) -> Sequence[Tensor]:
        """Add a loop that runs `body` while `test` holds, and return the carried values at its end."""
        inside = [Tensor(value.shape, value.dtype) for value in initial]
        with self.nested() as testing:
            testing.results = test(inside)
        with self.nested() as working:
            working.results = body(inside)
        carried = [Carried(Tensor(a.shape, a.dtype), a, b) for a, b in zip(initial, inside, strict=True)]
        self.region.operations.append(control := ControlFlow(carried, [working], test=testing))
        return control.outputs

    def while_loop(self, inputs: list[Tensor], outputs: list[Tensor], parameters: Any) -> Sequence[Tensor]:
        """Add the loop for JAX's `while`."""
        first, last = parameters["cond_nconsts"], len(inputs) - len(outputs)

        def going(state: list[Tensor]) -> Tensor:
            return self.inline(parameters["cond_jaxpr"], inputs[:first] + state)[0]

        def test(state: list[Tensor]) -> list[Tensor]:
            flags = going(state)
            return [self.one("reduce_or", [flags], (), BOOL, axes=tuple(range(len(flags.shape))))]

        def body(state: list[Tensor]) -> list[Tensor]:
            following = self.inline(parameters["body_jaxpr"], inputs[first:last] + state)
            if not _opened(parameters["cond_jaxpr"]).outvars[0].aval.shape:
                return following
            # Under `vmap` the test has a flag for each member, and those that have finished keep their state.
            flags = going(state)
            axes = tuple(range(len(flags.shape)))
            masks = [self.one("broadcast_in_dim", [flags], v.shape, BOOL, broadcast_dimensions=axes) for v in state]
            choices = zip(masks, state, following, strict=True)
            return [self.one("select_n", choice, choice[1].shape, choice[1].dtype) for choice in choices]

        return self.loop(inputs[last:], test, body)

    def scan(self, inputs: list[Tensor], outputs: list[Tensor], parameters: Mapping[str, Any]) -> Sequence[Tensor]:
        """Add JAX's `scan` as a counted loop, which reads a row of each column and fills a row of each result."""
        jaxpr, length = _opened(parameters["jaxpr"]), parameters["length"]
        # The columns are told by their extra axis, since JAX's own way of counting them varies with its version.
        whole = sum(len(a.shape) == len(b.aval.shape) for a, b in zip(inputs, jaxpr.invars, strict=True))
        kept = sum(len(a.shape) == len(b.aval.shape) for a, b in zip(outputs, jaxpr.outvars, strict=True))
        fixed, initial, columns = inputs[: whole - kept], inputs[whole - kept : whole], inputs[whole:]
        zero, one, count, last = (self.constant(n, INDEX) for n in (0, 1, length, length - 1))
        tables = [self.unset(output) for output in outputs[kept:]]
        if not length:
            return [*initial, *tables]
        if length == 1:  # as for a single report, where a loop would copy all that a gradient keeps
            rows = [self.reshaped(column, column.shape[1:]) for column in columns]
            results = self.inline(parameters["jaxpr"], [*fixed, *initial, *rows])
            return [*results[:kept], *(self.reshaped(new, (1, *new.shape)) for new in results[kept:])]

        def body(state: list[Tensor]) -> list[Tensor]:
            at = self.one("sub", [last, state[0]], (), INDEX) if parameters["reverse"] else state[0]

            def row(column: Tensor) -> Tensor:
                starts, shape = [at, *[zero] * (len(column.shape) - 1)], column.shape[1:]
                return self.reshaped(self.one("dynamic_slice", [column, *starts], (1, *shape), column.dtype), shape)

            def filled(table: Tensor, new: Tensor) -> Tensor:
                new, starts = self.reshaped(new, (1, *new.shape)), [at, *[zero] * len(new.shape)]
                return self.one("dynamic_update_slice", [table, new, *starts], table.shape, table.dtype)

            results = self.inline(parameters["jaxpr"], [*fixed, *state[1 : 1 + kept], *map(row, columns)])
            following = self.one("add", [state[0], one], (), INDEX)
            return [following, *results[:kept], *map(filled, state[1 + kept :], results[kept:])]

        def test(state: list[Tensor]) -> list[Tensor]:
            return [self.one("lt", [state[0], count], (), BOOL)]

        return self.loop([zero, *initial, *tables], test, body)[1:]

    def cond(self, selector: Tensor, operands: list[Tensor], outputs: list[Tensor], branches: Any) -> Sequence[Tensor]:
        """Add the branch for JAX's `cond`, or only the chosen body if the selector is a constant."""
        if selector.constant is not None:
            return self.inline(branches[int(np.clip(selector.constant, 0, len(branches) - 1))], operands)
        # An operand that some branch hands back is carried, so that the other branches can change it in place.
        carried, arguments = [Carried(output) for output in outputs], list(operands)
        for jaxpr in map(_opened, branches):
            positions = {id(variable): number for number, variable in enumerate(jaxpr.invars)}
            for one, result in zip(carried, jaxpr.outvars, strict=True):
                if (at := positions.get(id(result))) is not None and arguments[at] is operands[at] and not one.inside:
                    arguments[at] = Tensor(one.output.shape, one.output.dtype)
                    one.initial, one.inside = operands[at], arguments[at]
        bodies = []
        for branch in branches:
            with self.nested() as body:
                body.results = self.inline(branch, arguments)
            bodies.append(body)
        self.region.operations.append(ControlFlow(carried, bodies, selector=selector))
        return outputs
