"""Checked terms to sympy expressions. Draws, histories and accumulators become variables on the way."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal, TypeAlias, assert_never

import sympy

from schisto.dsl import Term, builtins, distributions, graph, terms

from ..symbols import ONE, ZERO, Expr, Op, op, total
from .draft import Draft
from .ir import History

Drawn: TypeAlias = Literal["run", "action", "step"]  # how often a distribution in this place is drawn

_LARGEST_PLAIN_POWER = 32
_LARGEST_EXPONENT = 1000  # of what sympy is left to work out exactly
_MOST_BITS = 4000  # likewise, of a number


class Translator:
    """A function from checked terms to sympy expressions, which adds what they need to a draft."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self._done: dict[Term, Expr] = {}

    def __call__(self, term: Term, drawn: Drawn = "step") -> Expr:
        for part in graph.walk(term, _plain_operands, self._done):
            self._done[part] = self._translate(part, drawn)
        return self._done[term]

    def condition(self, where: Term | None, drawn: Drawn = "step") -> Expr:
        """Translate a `where` clause, which is 1 if there is none."""
        return ONE if where is None else self(where, drawn)

    def position(self, pick: terms.Pick, drawn: Drawn = "step") -> Expr:
        """Define the position that an index picks, and return its symbol."""
        return self.draft.define(self.draft.fresh("index"), pick.position.dims, self(pick.position, drawn), pick.text)

    def _translate(self, term: Term, drawn: Drawn) -> Expr:
        draft = self.draft
        match term:
            case terms.Number(value):
                return sympy.Rational(value.numerator, value.denominator)
            case terms.Cells(values):
                return draft.constant(term.dims, values)
            case terms.Name(name):
                return sympy.Symbol(name)
            case terms.Call(name, args, family):
                operands = [self(arg, drawn) for arg in args]
                return op(name, *operands, notes=[family]) if family else _call(name, operands)
            case terms.Reduction(value, over, name):
                return total(self(value, drawn), over) if name == "sum" else op(name, self(value, drawn), notes=over)
            case terms.Stack(items, dim):
                return op("stack", *(self(item, drawn) for item in items), notes=[dim])
            case terms.Take(value, picks):
                positions = (self.position(pick, drawn) for pick in picks)
                return op("take", self(value, drawn), *positions, notes=[pick.dim for pick in picks])
            case terms.Rank(value, bounds):
                return op("rank", self(value, drawn), notes=[draft.constant((), bounds).name])
            case terms.Missing(reason):
                return op("missing", notes=[reason])
            case terms.Shown(value, text):
                return draft.define(draft.fresh("shown"), term.dims, self(value, drawn), text)
            case terms.Root(unknown, low, high, residual):
                operands = [self(part, drawn) for part in (low, high, residual)]
                return op("root", sympy.Symbol(unknown), *operands, notes=term.dims)
            case terms.Draw():
                return self._draw(term, drawn)
            case terms.Past():
                return self._past(term)
            case terms.Tally():
                return self._tally(term)
            case terms.Extra(value):
                return self(value) - op("uncontrolled", self(value))
            case _:
                assert_never(term)

    def _draw(self, term: terms.Draw, drawn: Drawn) -> Expr:
        """Translate a random value: to its mean if the model is deterministic, and else to a draw as `drawn` says."""
        args = [self(arg, drawn) for arg in term.args]
        split = [dim for dim in term.args[-1].dims if dim not in term.args[0].dims]
        if not self.draft.model.time.stochastic:
            return mean_of(term.family, args)
        family = " ".join([term.family, *split]) if term.family == "multinomial" else term.family
        draw = op("draw", *args, notes=[family, term.stream, *term.dims])
        if drawn == "step":
            name = self.draft.fresh("draw")
            self.draft.draws[name], self.draft.origins[name] = draw, term
            return self.draft.declare(name, term.dims, "held", draw)
        return op("initial", draw) if drawn == "run" else draw

    def _past(self, term: terms.Past) -> Expr:
        """Translate a `delay` or a `window`, and declare the history of past values that it reads."""
        draft, value = self.draft, self(term.value)
        before = value if term.before is None else self(term.before, "run")
        dims = draft.order(term.value.dims, term.before.dims if term.before else ())
        name, slots = draft.fresh("history"), draft.shapes["history", term.length][0]
        draft.check_size(term.kind, dims, slots)
        draft.histories[name], draft.origins[name] = History(dims, value, before, slots), term
        return op(term.kind, value, self(term.length), notes=[name])

    def _tally(self, term: terms.Tally) -> Expr:
        """Declare the variable that accumulates a `cumulative`, `incidence` or `integral`, and return its symbol."""
        draft, value = self.draft, self(term.value)
        draft.origins[name := draft.fresh(term.kind)] = term
        (draft.accruals if term.kind == "integral" else draft.counts).append((name, value))
        if term.kind == "incidence":
            draft.marks[name] = ZERO  # a difference of running totals would lose a small count to rounding
        return draft.declare(name, term.dims, "tally", ZERO)


def _plain_operands(term: Term) -> Sequence[Term]:
    """List the operands that are drawn as often as the term, and so can be translated first, without recursion."""
    return graph.operands(term) if isinstance(term, terms.Call | terms.Reduction | terms.Stack) else ()


def mean_of(family: str, args: Sequence[Expr]) -> Expr:
    """Build the mean of a distribution with these arguments."""
    return distributions.FAMILIES[family].mean(_SYMBOLIC, *args)


def divide(top: Expr, bottom: Expr) -> Expr:
    """Build `top / bottom`, kept whole where cancelling would lose the rule that 0 / 0 is 0."""
    if bottom.is_Number and bottom != 0:
        return top / bottom
    cancels = any(not base.is_number and base in top.as_powers_dict() for base in bottom.as_powers_dict())
    hides = any(factor.is_Pow and not factor.exp.is_Number for factor in sympy.Mul.make_args(bottom))  # x / y^q
    return op("/", top, bottom) if cancels or hides or bottom == 0 else top / bottom


def _power(base: Expr, exponent: Expr) -> Expr:
    small = exponent.is_Rational and max(abs(exponent.p), exponent.q) <= _LARGEST_PLAIN_POWER
    if base.is_number:
        plain = base.is_Rational and base > 0 and (small or not exponent.is_number) and base.p * base.q < 10**12
    else:
        plain = small or not exponent.is_number
    return power if plain and _is_modest(power := base**exponent) else op("^", base, exponent)


def _exp(value: Expr) -> Expr:
    """Build `exp(value)`, opaque if huge: sympy makes a power of `exp(c * log(x))`, and evaluates it for a sign."""
    for term in sympy.Add.make_args(value):
        constant, rest = term.as_independent(*term.free_symbols, Op, as_Add=False)
        if (rest == 1 or isinstance(rest, sympy.log)) and abs(float(constant)) > _LARGEST_EXPONENT:
            return op("^", sympy.E, value)
    return result if _is_modest(result := sympy.exp(value)) else op("^", sympy.E, value)


def _is_modest(value: Expr) -> bool:
    """Tell whether an expression's numbers and exponents are small enough to be raised to a power again."""
    number, rest = value.as_coeff_Mul(rational=True)
    exponents = (factor.as_base_exp()[1] for factor in sympy.Mul.make_args(rest))
    small = all(abs(exponent) <= _LARGEST_EXPONENT for exponent in exponents if exponent.is_Rational)
    return small and number.p.bit_length() + number.q.bit_length() <= _MOST_BITS


def _log(value: Expr) -> Expr:
    return op("log", value) if value.is_number and not value.is_positive else sympy.log(value)


def _call(name: terms.Operation, args: list[Expr]) -> Expr:
    match name:
        case "+":
            return sympy.Add(*args)
        case "*":
            return sympy.Mul(*args)
        case "-":
            return args[0] - args[1]
        case "neg":
            return -args[0]
        case "/":
            return divide(*args)
        case "^":
            return _power(*args)
        case "sqrt":
            return _power(args[0], sympy.S.Half)
        case "log":
            return _log(args[0])
        case "log10":
            return _log(args[0]) / sympy.log(10)
        case "exp":
            return _exp(args[0])
        case "sin" | "cos":
            return getattr(sympy, name)(args[0])
        case "pi":
            return sympy.pi
    return op(name, *args)


_SYMBOLIC = builtins.Namespace(lambda name: partial(op, name), exp=sympy.exp, divide=divide)
