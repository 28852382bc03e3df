"""Building the graph. Equal nodes are shared, and what depends on parameters alone is gathered into coefficients."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from math import prod

from schisto.dsl import Dims, Floats

from .ir import NodeOp, ProgramNode

_LITERALS = (0.0, 1.0, -1.0, 2.0, 0.5)


class Graph:
    """A program's nodes and constants while they are being added. A node is known by its position in `nodes`."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self.sizes = dict(sizes)
        self.nodes: list[ProgramNode] = []
        self.numbers: list[float] = []
        self.arrays: list[Floats] = []
        self._known: dict[ProgramNode, int] = {}
        self._slots: dict[Hashable, int] = {}
        self.zero, self.one = self.literal(0.0), self.literal(1.0)

    def order(self, dims: Iterable[str]) -> Dims:
        """Put dimensions in the order that all arrays follow, without repeats."""
        wanted = set(dims)
        return tuple(dim for dim in self.sizes if dim in wanted) if wanted else ()

    def add(
        self, op: NodeOp, *args: int, data: Hashable = None, dims: Iterable[str] | None = None, dynamic: bool = False
    ) -> int:
        """Add a node unless an equal one exists, and return its position. By default it has all its operands' dims."""
        operands = [self.nodes[arg] for arg in args]
        order = self.order((dim for node in operands for dim in node.dims) if dims is None else dims)
        unknowns = {name for node in operands for name in node.unknowns}
        if op in ("unknown", "root"):
            unknowns = unknowns - {str(data)} if op == "root" else {str(data)}
        node = ProgramNode(op, args, order, data, dynamic or any(n.dynamic for n in operands), tuple(sorted(unknowns)))
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def literal(self, value: float) -> int:
        """Add a number that is written into the code."""
        return self.add("literal", data=value + 0.0)

    def number(self, value: float, role: str = "") -> int:
        """Add a number that is an argument of the executable. With a `role` it has its own place, whatever it is."""
        if not role and value in _LITERALS:
            return self.literal(value)
        key = role, value
        if key not in self._slots:
            self._slots[key] = len(self.numbers)
            self.numbers.append(value)
        return self.add("number", data=self._slots[key])

    def slot(self, name: str, values: Floats) -> int:
        """Give a constant array a place among the executable's arguments, and return that place."""
        if name not in self._slots:
            self._slots[name] = len(self.arrays)
            self.arrays.append(values)
        return self._slots[name]

    def read(self, name: str, dims: Dims = ()) -> int:
        """Add a node that reads an entry of the state."""
        return self.add("read", data=name, dims=dims, dynamic=True)

    def value(self, node: int) -> float | None:
        """Give a node's value if it is a literal, and otherwise None."""
        return float(self.nodes[node].data) if self.nodes[node].op == "literal" else None

    def spread(self, node: int, dims: Dims) -> int:
        """Broadcast a node to these dimensions."""
        return node if self.nodes[node].dims == dims else self.add("spread", node, dims=dims)

    def choose(self, condition: int, yes: int, no: int) -> int:
        """Add `yes if condition else no`, or pick one now if the condition is a literal."""
        if (known := self.value(condition)) is not None:
            return yes if known else no
        return yes if yes == no else self.add("if", condition, yes, no)

    def all(self, conditions: Iterable[int]) -> int:
        """Add the conjunction of some conditions, leaving out those that are literals."""
        conditions = list(conditions)
        if self.zero in conditions:
            return self.zero
        open_ones = [node for node in conditions if self.value(node) is None]
        return self.add("and", *open_ones) if open_ones else self.one

    def product(self, factors: Iterable[int]) -> int:
        """Add a product, with the factors that are constant in a run gathered into one coefficient."""
        parts = [self._split(factor) for factor in factors]
        coefficient = self._fold("*", [coefficient for coefficient, _ in parts])
        return self._scaled(coefficient, self._fold("*", [core for _, core in parts]))

    def sum(self, terms: Iterable[int]) -> int:
        """Add a sum, gathering like terms.

        `x - a x - b x` becomes `(1 - a - b) x`, whose coefficient is worked out once a run.
        """
        coefficients: dict[int, list[int]] = {}
        for coefficient, core in map(self._split, terms):
            coefficients.setdefault(core, []).append(coefficient)
        return self._fold("+", [self._scaled(self._fold("+", each), core) for core, each in coefficients.items()])

    def quotient(self, top: int, bottom: int) -> int:
        """Add a quotient. Dividing by a number becomes multiplying by its reciprocal, which joins the coefficient."""
        if bottom == self.one:
            return top
        if self.nodes[bottom].op == "number" and self.numbers[self.nodes[bottom].data] != 0:
            return self.product([top, self.add("/", self.one, bottom)])
        return self.add("/", top, bottom)

    def _split(self, node: int) -> tuple[int, int]:
        """Split a node into a coefficient that is constant in a run, and the rest."""
        found = self.nodes[node]
        if not found.dynamic:
            return node, self.one
        if found.op == "*" and not self.nodes[found.args[0]].dynamic:
            return found.args[0], found.args[1]
        return self.one, node

    def _scaled(self, coefficient: int, core: int) -> int:
        if coefficient == self.zero or core == self.one:
            return coefficient
        return core if coefficient == self.one else self.add("*", coefficient, core)

    def _fold(self, op: NodeOp, operands: list[int]) -> int:
        """Add a `+` or `*` of the operands, with their literals combined into one."""
        known = [value for node in operands if (value := self.value(node)) is not None]
        constant = self.literal(prod(known) if op == "*" else sum(known))
        if op == "*" and constant == self.zero:
            return constant
        # The smallest arrays come first, so that they are combined before they are broadcast.
        rest = sorted((n for n in operands if self.value(n) is None), key=lambda n: (len(self.nodes[n].dims), n))
        if constant != (self.one if op == "*" else self.zero) or not rest:
            rest.insert(0, constant)
        return rest[0] if len(rest) == 1 else self.add(op, *rest)
