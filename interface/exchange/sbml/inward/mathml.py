"""libsbml's trees to formulas. A function that the language lacks is defined in the model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from itertools import pairwise
from typing import Any

from schisto.dsl import RESERVED, hidden_name

from ...names import NamePool
from ..formulas import COMPARISONS, TIME, Call, Formula, call, joined, over, truth
from ..system import FunctionDefinition
from .document import SbmlDocument

RESERVED_NAMES = RESERVED | {"t", "dt"}

# By libsbml's name for the kind of node, less `AST_`.
_CONSTANTS: dict[str, Formula] = {"CONSTANT_E": call("exp", 1.0), "CONSTANT_PI": call("pi"), "NAME_TIME": TIME}
_CONSTANTS |= {"CONSTANT_TRUE": 1.0, "CONSTANT_FALSE": 0.0, "NAME_AVOGADRO": 6.02214179e23}
_CHAINS = {"PLUS": "+", "TIMES": "*", "LOGICAL_AND": "and", "LOGICAL_OR": "or"}
_RELATIONS = {f"RELATIONAL_{k}": op for k, op in zip(["LT", "LEQ", "GT", "GEQ", "EQ", "NEQ"], COMPARISONS, strict=True)}
_UNARY = {"LOGICAL_NOT": "not", "MINUS": "neg", "FUNCTION_CEILING": "ceil", "FUNCTION_LN": "log"}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY |= {
    f"FUNCTION_{op.upper()}": op for op in ("abs", "exp", "floor", *_TRIGONOMETRIC, "arcsin", "arccos", "arctan")
}
_BINARY = {"MINUS": "-", "DIVIDE": "/", "POWER": "^", "FUNCTION_POWER": "^"}
_BUILT_IN = ["exp", "expm1", "log", "log1p", "log10", "sqrt", "abs", "min", "max", "floor", "ceil", "mod"]
_BUILT_IN += [*_TRIGONOMETRIC, "gammaln", "root"]
# In forms that neither cancel, near 0 or 1, nor overflow before their value does.
_DEFINED = {
    "sec": "x, 1 / cos(x)",
    "csc": "x, 1 / sin(x)",
    "cot": "x, cos(x) / sin(x)",
    "sech": "x, 1 / cosh(x)",
    "csch": "x, 1 / sinh(x)",
    "coth": "x, 1 / tanh(x)",
    "arcsec": "x, arccos(1 / x)",
    "arccsc": "x, arcsin(1 / x)",
    "arccot": "x, arctan(1 / x)",
    "arcsinh": "x, piecewise(log1p(x + x^2 / (1 + sqrt(1 + x^2))), abs(x) < 2,"
    " x / abs(x) * (ln(abs(x)) + log1p(sqrt(1 + 1 / x^2))))",
    "arccosh": "x, 2 * arcsinh(sqrt((x - 1) / 2))",
    "arctanh": "x, (log1p(x) - log1p(-x)) / 2",
    "arcsech": "x, 2 * arcsinh(sqrt((1 - x) / 2) / sqrt(x))",
    "arccsch": "x, arcsinh(1 / x)",
    "arccoth": "x, x / abs(x) * log1p(2 / (abs(x) - 1)) / 2",
    "quotient": "a, b, piecewise(ceil(a / b), a / b < 0, floor(a / b))",
    "rem": "a, b, a - b * quotient(a, b)",
}


class MathReader:
    """Converts the file's MathML to formulas. `functions` gathers the file's own, and those of `_DEFINED` in use."""

    def __init__(self, document: SbmlDocument) -> None:
        self.document, self.functions = document, dict[str, FunctionDefinition]()
        self._kinds = {code: name[4:] for name, code in vars(document.libsbml).items() if name.startswith("AST_")}
        self._own = {each.getId(): each for each in document.model.getListOfFunctionDefinitions()}
        self._names = NamePool([*RESERVED_NAMES, *_BUILT_IN])
        self._spelt = {key: f"@{name}" for key, name in self._names.each(self._own).items()}
        self._open: set[str] = set()
        self._constants: dict[str, Formula] = {}
        for key, definition in self._own.items():
            if definition.getBody() is not None:
                self._defined(key, definition)

    def __call__(self, owner: Any, scope: Mapping[str, Formula]) -> Formula:
        """Convert the `math` of an element, in which each id means what `scope` says."""
        return self._formula(owner.getMath(), scope, owner)

    def add(self, name: str, function: FunctionDefinition) -> str:
        """Define a function of our own under a name that the file does not use, and give that name."""
        if hidden_name(name) not in self._spelt:
            self._spelt[hidden_name(name)] = f"@{self._names.fresh(name)}"
        self.functions[self._spelt[hidden_name(name)]] = function
        return self._spelt[hidden_name(name)]

    def _lambda(self, node: Any, owner: Any, description: str = "") -> FunctionDefinition:
        """Convert a `lambda` node to a function."""
        *formals, body = children_of(node)
        names = NamePool(RESERVED_NAMES).each(self.identifier(formal.getName(), owner) for formal in formals)
        spelt = tuple(names[formal.getName()] for formal in formals)
        return FunctionDefinition(spelt, self._formula(body, names, owner), description)

    def identifier(self, text: str | None, owner: Any) -> str:
        """Check that `text` is a valid id, and give it back."""
        if not text or not (text.isascii() and text.isidentifier()):
            self.document.invalid(f"{text or ''!r} is not an id", owner)
        return text

    def _defined(self, key: str, owner: Any) -> FunctionDefinition:
        """Give the file's function with the id `key`, converting it when first asked, or raise if it is invalid.

        One without arguments is written out where it is called.
        """
        definition = self._own.get(key)
        if definition is None or definition.getBody() is None:
            self.document.invalid(f"the function `{self.identifier(key, owner)}` is not defined", owner)
        if key in self._open:
            self.document.invalid(f"the function `{key}` calls itself", definition)
        if key not in self._constants and self._spelt[key] not in self.functions:
            self._open.add(self.identifier(key, definition))
            function = self._lambda(definition.getMath(), definition, described(definition))
            self._open.remove(key)
            if function.formals:
                self.functions[self._spelt[key]] = function
            else:
                self._constants[key] = function.value
        return self.functions.get(self._spelt[key]) or FunctionDefinition((), self._constants[key])

    def _formula(self, node: Any, scope: Mapping[str, Formula], owner: Any) -> Formula:
        """Convert a node to a formula. `owner` is the element to blame for an error."""
        kind = self._kinds.get(node.getType(), "")
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "RATIONAL":
            return over(float(node.getNumerator()), float(node.getDenominator()))
        if kind == "REAL_E" and math.isfinite(node.getMantissa()):
            return float(f"{Decimal(repr(node.getMantissa())):f}e{node.getExponent()}")  # rounded once
        if node.isNumber():
            return float(node.getValue())
        if kind == "NAME":
            if node.getName() not in scope:
                self.document.invalid(f"`{self.identifier(node.getName(), owner)}` is not declared here", owner)
            return scope[node.getName()]
        nodes = _chained(node) if kind in _CHAINS else children_of(node)
        args = [self._formula(child, scope, owner) for child in nodes]
        if kind == "FUNCTION" and owner is None:  # one of `_DEFINED` calls the language's own
            return Call(node.getName(), tuple(args))
        if kind == "FUNCTION":
            function = self._defined(node.getName(), owner)
            if len(args) != len(function.formals):
                self.document.invalid(f"`{node.getName()}` takes {len(function.formals)} arguments", owner)
            return Call(self._spelt[node.getName()], tuple(args)) if args else function.value
        if (name := kind.removeprefix("FUNCTION_").lower()) in _DEFINED:
            function = self._lambda(self.document.libsbml.parseL3Formula(f"lambda({_DEFINED[name]})"), None)
            if len(args) == len(function.formals):
                return Call(self.add(name, function), tuple(args))
        found = _operation(kind, args)
        if found is None:
            name = {"FUNCTION_DELAY": "delay", "FUNCTION_RATE_OF": "rateOf"}.get(kind)
            what = f"the function `{name}`" if name else f"`{node.getName() or kind.lower()}` of {len(args)} operands"
            hint = "after the import, `delay(x, length)` with a `step` in `time` comes close" * (name == "delay")
            self.document.refuse(what, owner, hint or "write it in terms of other functions")
        return math.nan if found is None else found


def described(element: Any) -> str:
    """Give an element's name, if it says more than its id."""
    return "" if element.getName() == element.getId() else str(element.getName())


def children_of(node: Any) -> list[Any]:
    """List the children of one of libsbml's nodes."""
    return [node.getChild(number) for number in range(node.getNumChildren())]


def _chained(node: Any) -> list[Any]:
    """List the terms of a long sum or product, which libsbml nests two at a time."""
    found, pending = [], [node]
    while pending:
        if (part := pending.pop()).getType() == node.getType():
            pending += reversed(children_of(part))
        else:
            found.append(part)
    return found


def _operation(kind: str, args: list[Formula]) -> Formula | None:
    """Make the formula for a kind of node and its operands, or give None if the language has none."""
    if kind in _CHAINS:
        return joined(_CHAINS[kind], *args)
    if kind in _RELATIONS:
        return joined("and", *(Call(_RELATIONS[kind], pair) for pair in pairwise(args)))
    match kind, args:
        case "MINUS", [float(number)]:
            return -number
        case "MINUS", [a, Call("*", (b, Call("floor", (Call("/", pair),))))] if pair == (a, b):
            return call("mod", a, b)
        case _, [x] if kind in _UNARY:
            return call(_UNARY[kind], x)
        case _, [a, b] if kind in _BINARY:
            return call(_BINARY[kind], a, b)
        case "FUNCTION_MIN" | "FUNCTION_MAX", [first, *others]:
            return Call(kind[-3:].lower(), tuple(args)) if others else first
        case "FUNCTION_PIECEWISE", _:
            pieces = args if len(args) % 2 else [*args, math.nan]
            return Call("cases", tuple(pieces)) if len(pieces) > 1 else pieces[0]
        case ("FUNCTION_LOG", [10, x]) | ("FUNCTION_LOG", [x]):
            return call("log10", x)
        case "FUNCTION_LOG", [base, x]:
            return over(call("log", x), call("log", base))
        case ("FUNCTION_ROOT", [2, x]) | ("FUNCTION_ROOT", [x]):
            return call("sqrt", x)
        case "FUNCTION_ROOT", [degree, x]:
            return call("^", x, over(1.0, degree))
        case "FUNCTION_FACTORIAL", [x]:
            return call("exp", call("gammaln", joined("+", x, 1.0)))
        case "LOGICAL_IMPLIES", [a, b]:
            return call("or", call("not", a), b)
        case "LOGICAL_XOR", [a, b]:
            return call("!=", truth(a), truth(b))
        case "LOGICAL_XOR", _:
            return call("==", call("mod", joined("+", *map(truth, args)), 2.0), 1.0)
    return None
