"""One record for each operator and each function of a cell. The checker, every evaluator and every export read these.

To add a function, add its name to `Cellwise` and its record to `BUILTINS`.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple, TypeAlias

from . import rounding

Cellwise: TypeAlias = Literal[
    "+", "-", "*", "/", "^", "neg", "<", "<=", "==", "!=", "and", "or", "not", "if", "pi",
    "abs", "min", "max", "floor", "ceil", "mod", "sqrt", "exp", "expm1", "log", "log10", "log1p", "gammaln",
    "sin", "cos", "tan", "sinh", "cosh", "tanh", "logit", "expit",
]  # fmt: skip


class Namespace:
    """The arithmetic of one kind of number, under the names that NumPy and `scipy.special` use.

    A formula that calls only these functions serves for arrays, exact fractions and mpmath's numbers alike.
    They are the `own` ones, and then whatever `find` gives for a name. Unlike NumPy's, `divide` makes 0 of 0 / 0.
    """

    def __init__(self, find: Callable[[Any], Any], **own: Any) -> None:
        self._find = find
        vars(self).update(own)

    def __getattr__(self, name: str) -> Any:
        return self._find(name)


class Builtin(NamedTuple):
    """What an operator or a function takes, what it means, and how it is written elsewhere."""

    formals: str = ""  # as in a call; an operator has none
    # Its operands are pure numbers; or have any unit, which is lost; or share one, which it keeps or halves.
    units: Literal["pure", "lost", "kept", "halved"] = "kept"
    formula: Callable[..., Any] | None = None  # of a `Namespace` and the operands; by default the namespace's own
    rounded: bool = False  # it allows for rounding, so its formula takes a last argument `within`
    exact: bool = False  # of fractions it gives a fraction, so the checker works it out
    condition: bool = False  # it gives 0 or 1
    singular: bool = False  # it or its derivative is infinite at the edge of its domain
    steep: bool = False  # it can make a narrow pulse of a smooth peak
    turns: Literal["", "at zero", "each quarter turn"] = ""  # where it may have a peak
    python: str = ""  # its name in an exported JAX module, by default `jnp.` and its own. Runs use the same function
    # Its MathML element, by default its own name; or a formula of `call` and the operands; or None if SBML lacks it.
    sbml: str | Callable[..., Any] | None = ""
    latex: tuple[str, str] | None = None  # what encloses its operand, in place of its name and brackets

    def apply(self, xp: Namespace, name: str, operands: Sequence[Any], within: Any = 0.0) -> Any:
        """Compute the operation, which is called `name`, in the arithmetic of `xp`."""
        if self.formula is None:
            return getattr(xp, name)(*operands)
        return self.formula(xp, *operands, *[within] * self.rounded)


def _sbml_expm1(call: Callable[..., Any], x: Any) -> Any:
    """Make the SBML formula for `expm1`, by way of `tanh`, since `exp(x) - 1` would lose a small x."""
    return call("*", call("tanh", call("/", x, 2.0)), call("+", call("exp", x), 1.0))


def _sbml_log1p(call: Callable[..., Any], x: Any) -> Any:
    """Make the SBML formula for `log1p`, with a rational one near 0, since `log(1 + x)` would lose a small x."""
    pade = call("/", call("*", x, call("+", 6.0, x)), call("+", 6.0, call("*", 4.0, x)))
    return call("cases", pade, call("<", call("abs", x), 1e-4), call("log", call("+", 1.0, x)))


def _comparison(formula: Callable[..., Any], python: str, sbml: str) -> Builtin:
    return Builtin(formula=formula, rounded=True, condition=True, python=python, sbml=sbml)


def _rounding(formals: str, formula: Callable[..., Any], **spellings: Any) -> Builtin:
    return Builtin(formals, formula=formula, rounded=True, exact=True, **spellings)


BUILTINS: dict[Cellwise, Builtin] = {
    # `+`, `*`, `and` and `or` take any number of operands.
    "+": Builtin(formula=lambda xp, *xs: reduce(operator.add, xs or [0]), exact=True, sbml="plus"),
    "*": Builtin(formula=lambda xp, *xs: math.prod(xs), exact=True, sbml="times"),
    "-": Builtin(formula=lambda xp, a, b: a - b, exact=True, sbml="minus"),
    "/": Builtin(formula=lambda xp, a, b: xp.divide(a, b), exact=True, sbml="divide"),
    "^": Builtin(
        formula=lambda xp, a, b: xp.power(a, b),
        exact=True,
        singular=True,
        steep=True,
        python="jnp.float_power",
        sbml="power",
    ),
    "neg": Builtin(formula=lambda xp, x: -x, exact=True, sbml="minus"),
    "<": _comparison(rounding.below, "below", "lt"),
    "<=": _comparison(rounding.at_most, "at_most", "leq"),
    "==": _comparison(rounding.same, "same", "eq"),
    "!=": _comparison(lambda xp, *args: xp.logical_not(rounding.same(xp, *args)), "~same", "neq"),
    "and": Builtin(formula=lambda xp, *xs: reduce(operator.and_, (x != 0 for x in xs), True), condition=True),
    "or": Builtin(formula=lambda xp, *xs: reduce(operator.or_, (x != 0 for x in xs), False), condition=True),
    "not": Builtin(formula=lambda xp, x: x == 0, condition=True),
    "if": Builtin(formula=lambda xp, condition, yes, no: xp.where(condition != 0, yes, no)),
    "pi": Builtin(formula=lambda xp: xp.pi),
    "abs": Builtin("x", formula=lambda xp, x: abs(x), exact=True, latex=(r"\left| ", r" \right|")),
    "min": Builtin("a, b, ...", formula=lambda xp, *xs: reduce(xp.minimum, xs), exact=True, python="jnp.minimum"),
    "max": Builtin("a, b, ...", formula=lambda xp, *xs: reduce(xp.maximum, xs), exact=True, python="jnp.maximum"),
    "floor": _rounding("x", rounding.floor, python="floor", latex=(r"\left\lfloor ", r" \right\rfloor")),
    "ceil": _rounding(
        "x",
        lambda xp, x, within: -rounding.floor(xp, -x, within),
        python="ceil",
        sbml="ceiling",
        latex=(r"\left\lceil ", r" \right\rceil"),
    ),
    "mod": _rounding(
        "a, b",
        rounding.mod,
        python="mod",
        sbml=lambda call, a, b: call("-", a, call("*", b, call("floor", call("/", a, b)))),
    ),
    "sqrt": Builtin("x", "halved", singular=True, sbml="root", latex=(r"\sqrt{", "}")),
    "exp": Builtin("x", "pure", steep=True),
    "expm1": Builtin("x", "pure", sbml=_sbml_expm1),
    "log": Builtin("x", "lost", singular=True, sbml="ln"),
    "log10": Builtin("x", "lost", singular=True, sbml="log"),
    "log1p": Builtin("x", "pure", singular=True, sbml=_sbml_log1p),
    "gammaln": Builtin("x", "pure", python="special.gammaln", sbml=None),
    "sin": Builtin("x", "pure", turns="each quarter turn"),
    "cos": Builtin("x", "pure", turns="each quarter turn"),
    "tan": Builtin("x", "pure"),
    "sinh": Builtin("x", "pure", steep=True),
    "cosh": Builtin("x", "pure", steep=True, turns="at zero"),
    "tanh": Builtin("x", "pure", steep=True),
    "logit": Builtin(
        "p",
        "pure",
        lambda xp, p: xp.log(p) - xp.log1p(-p),
        singular=True,
        python="special.logit",
        sbml=lambda call, p: call("log", call("/", p, call("-", 1.0, p))),
    ),
    "expit": Builtin(
        "x",
        "pure",
        lambda xp, x: 1 / (1 + xp.exp(-x)),
        steep=True,
        python="special.expit",
        sbml=lambda call, x: call("/", 1.0, call("+", 1.0, call("exp", call("neg", x)))),
    ),
}

CONDITIONS = tuple(name for name, builtin in BUILTINS.items() if builtin.condition)
ROUNDED = tuple(name for name, builtin in BUILTINS.items() if builtin.rounded)
COMPARISONS = tuple(name for name in CONDITIONS if name in ROUNDED)
SINGULAR = tuple(name for name, builtin in BUILTINS.items() if builtin.singular)
STEEP = tuple(name for name, builtin in BUILTINS.items() if builtin.steep)
