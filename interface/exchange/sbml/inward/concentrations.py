"""Laws in concentrations as laws in amounts: `cell * k * S_concentration` is `k * S`."""

from __future__ import annotations

from collections import Counter

from ..formulas import Call, Formula, over, times

Split = tuple[Formula, dict[str, int]]  # a formula, and the powers of the compartments' sizes that multiply it


class Concentrations:
    """Rewrites formulas in the amounts of species, so that the sizes of compartments cancel where they can."""

    def __init__(self) -> None:
        self.amounts: dict[str, tuple[str, str]] = {}  # each concentration's amount and size
        self._sizes: set[str] = set()

    def add(self, concentration: str, amount: str, size: str) -> None:
        """Record that `concentration` stands for `amount / size`."""
        self.amounts[concentration] = amount, size
        self._sizes.add(size)

    def in_amounts(self, formula: Formula) -> Formula:
        """Rewrite a formula in amounts. A bare name stays as it is."""
        return _whole(formula, self._split(formula))

    def _split(self, formula: Formula) -> Split:
        """Give a formula in amounts without its factors of compartment sizes, and the power of each such size."""
        if isinstance(formula, str) and formula in self.amounts:
            amount, size = self.amounts[formula]
            return amount, {size: -1}
        if not isinstance(formula, Call):
            return (1.0, {str(formula): 1}) if formula in self._sizes else (formula, {})
        op, args = formula
        parts = [self._split(arg) for arg in args]
        cores = tuple(core for core, _ in parts)
        if op in ("*", "/"):
            total = Counter(parts[0][1])
            for _, powers in parts[1:]:
                (total.update if op == "*" else total.subtract)(powers)
            return times(*cores) if op == "*" else over(*cores), {size: n for size, n in total.items() if n}
        if op in ("+", "-", "neg") and all(powers == parts[0][1] for _, powers in parts):
            return Call(op, cores), parts[0][1]
        return Call(op, tuple(map(_whole, args, parts))), {}


def _whole(written: Formula, split: Split) -> Formula:
    """Multiply a split formula by its sizes again, unless it was `written` as a bare name."""
    if isinstance(written, str):
        return written
    core, powers = split
    top = times(core, *(size for size, power in powers.items() for _ in range(power)))
    return over(top, times(*(size for size, power in powers.items() for _ in range(-power))))
