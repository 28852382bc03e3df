"""Copies of expressions that `Numbers` can evaluate, and that load from the cache without sympy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

from .numbers import Numbers, fraction, parts

if TYPE_CHECKING:
    from ...symbols import Expr

T = TypeVar("T")


class Plain:
    """An expression that `Numbers` can evaluate as it does sympy's. Only symbols compare by value."""

    is_Add = is_Mul = is_Atom = is_Symbol = is_Rational = False
    name: str
    operands: tuple[Plain, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def args(self) -> tuple[Plain, ...]:
        """The operands, under sympy's name for them."""
        return self.operands

    @property
    def free_symbols(self) -> set[Plain]:
        """The symbols that the expression reads."""
        return {self} if self.is_Symbol else {x for operand in self.operands for x in operand.free_symbols}


@dataclass(frozen=True)
class _Symbol(Plain):
    """A plain symbol."""

    name: str
    is_Symbol = True


class Rational(Plain):
    """The plain fraction `p / q`."""

    name, is_Rational = "Rational", True

    def __init__(self, p: int, q: int) -> None:
        self.p, self.q = p, q


class Applied(Plain):
    """A plain function or operator applied to operands."""

    def __init__(self, name: str, operands: tuple[Plain, ...], notes: tuple[str, ...] = ()) -> None:
        self.notes = notes
        self.name, self.operands, self.is_Add, self.is_Mul = name, operands, name == "Add", name == "Mul"


def plain(expr: Expr, known: dict[Expr, Plain]) -> Plain:
    """Copy a sympy expression into a plain one. `known` has replacements, and remembers all that is copied."""
    if expr not in known:
        if expr.is_Symbol:
            known[expr] = _Symbol(expr.name)
        elif expr.is_Rational:
            known[expr] = Rational(expr.p, expr.q)
        elif expr.is_Atom and expr.is_finite and expr.is_extended_real:
            known[expr] = Rational(*fraction(Numbers({})(expr)).as_integer_ratio())
        else:
            name, operands = ("missing", ()) if expr.is_Atom else parts(expr)
            known[expr] = Applied(
                name, tuple(plain(operand, known) for operand in operands), getattr(expr, "notes", ())
            )
    return known[expr]


def all_plain(whole: T, known: dict[Expr, Plain]) -> T:
    """Copy nested tuples, sets, mappings and dataclasses, with a plain copy of each expression in them."""

    def copy(part: Any) -> Any:
        if isinstance(part, Plain):
            return part
        if hasattr(part, "free_symbols"):
            return plain(part, known)
        if type(part) in (tuple, frozenset):
            return type(part)(map(copy, part))
        if isinstance(part, Mapping):
            return {copy(key): copy(value) for key, value in part.items()}
        if is_dataclass(part) and not isinstance(part, type):
            return replace(part, **{field.name: copy(getattr(part, field.name)) for field in fields(part)})
        return part

    copied: T = copy(whole)
    return copied
