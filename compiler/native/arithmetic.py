"""JAX's elementwise primitives on registers.

Each has one result for any operands, as in XLA, also where LLVM's own instruction would leave it undefined. None has
a flag that lets LLVM change its rounding, so neither the width nor the level of optimisation moves a bit.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .assembly import BOOL, DOUBLE, Assembly, Register, literal, type_of
from .graph import DType

# For floats, and for whole numbers
_INSTRUCTIONS = {
    "add": ("fadd", "add"),
    "add_any": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "and": ("", "and"),
    "or": ("", "or"),
    "xor": ("", "xor"),
}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_INTRINSICS = {"floor": "floor", "ceil": "ceil", "sqrt": "sqrt", "population_count": "ctpop"}
_IN_C_LIBRARY = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asinh", "pow", "lgamma", "erf", "erfc")
_OTHERS = (
    *("div", "rem", "max", "min", "neg", "not", "abs", "sign", "round", "is_finite", "square", "integer_pow"),
    *("select_n", "clamp", "convert_element_type", "bitcast_convert_type", "copy", "cellwise", "multiply_add"),
)
ELEMENTWISE = frozenset([*_INSTRUCTIONS, *_COMPARISONS, *_SHIFTS, *_INTRINSICS, *_IN_C_LIBRARY, *_OTHERS])

Caller = Callable[[Assembly, Callable[..., Any], Sequence[Register]], Register]


class Arithmetic:
    """An emitter of elementwise primitives into `code`. `call` applies a cellwise function of ours to registers."""

    def __init__(self, code: Assembly, call: Caller) -> None:
        self.code, self.call = code, call

    def __call__(self, name: str, *operands: Register) -> Register:
        return self.apply(name, operands, operands[-1].dtype, {})

    def apply(self, name: str, operands: Sequence[Register], dtype: DType, parameters: Mapping[str, Any]) -> Register:
        """Emit the primitive `name`. A scalar stands for equal entries, and only scalar operands give a scalar."""
        code, width = self.code, max(one.width for one in operands)
        if name == "select_n":
            return self._chosen(operands[0], operands[1:])
        operands = [code.widened(one, width) for one in operands]
        x, y, real = operands[0], operands[-1], operands[0].dtype.kind == "f"
        if name in _INSTRUCTIONS:
            instruction = _INSTRUCTIONS["or" if dtype == BOOL and name.startswith("add") else name][not real]
            return code.compute(f"{instruction} {x}, {y.text}", dtype, width)
        if name in _COMPARISONS:
            order = ("u" if name == "ne" else "o") if real else "" if name in ("eq", "ne") else _sign_of(x)
            return code.compute(f"{'fcmp' if real else 'icmp'} {order}{name} {x}, {y.text}", BOOL, width)
        if name in _SHIFTS:
            return self._shifted(_SHIFTS[name], x, y)
        if name in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[name], x)
        if name in _IN_C_LIBRARY:
            return self.converted(self._in_c(name, [self.converted(one, DOUBLE) for one in operands]), dtype)
        match name:
            case "div" | "rem":
                return code.compute(f"f{name} {x}, {y.text}", dtype, width) if real else self._divided(name, x, y)
            case "max" | "min":
                x, y = (y, x) if y.value is not None else (x, y)
                extreme = self._chosen(self("gt" if name == "max" else "lt", x, y), [y, x])  # y if either is NaN
                is_number = not real or (x.value is not None and not np.isnan(x.value))
                return extreme if is_number else self._chosen(self("ne", x, x), [extreme, x])
            case "multiply_add":
                signed = [self("neg", one) if n == parameters["negated"] else one for n, one in enumerate(operands)]
                return self._intrinsic("fma", *signed)
            case "clamp":
                return self("min", self("max", operands[1], x), y)
            case "neg":
                return code.compute(f"fneg {x}", dtype, width) if real else self("sub", literal(0, dtype), x)
            case "not":
                return self("xor", x, literal(-1, dtype))
            case "abs":
                return self._intrinsic("fabs", x) if real else self("max", x, self("neg", x))
            case "sign":
                zero, one = literal(0, dtype), literal(1, dtype)
                negative = self("lt", x, zero)
                return self._chosen(negative, [self._chosen(self("gt", x, zero), [x, one]), literal(-1, dtype)])
            case "round":
                return self._intrinsic("rint" if parameters["rounding_method"] else "round", x)
            case "is_finite":
                return self("lt", self("abs", x), literal(np.inf, x.dtype))
            case "square" | "integer_pow":
                return self._power(x, parameters.get("y", 2))
            case "convert_element_type":
                return self.converted(x, dtype)
            case "bitcast_convert_type":
                return code.compute(f"bitcast {x} to {type_of(dtype, width)}", dtype, width)
            case "cellwise":
                return self.call(code, parameters["function"], operands)
        return x

    def converted(self, x: Register, dtype: DType) -> Register:
        """Convert a register to another type, as XLA does: a float saturates at the ends of a whole type."""
        if x.dtype == dtype:
            return x
        if dtype == BOOL:
            return self("ne", x, literal(0, x.dtype))
        kind, grows = type_of(dtype, x.width), dtype.itemsize > x.dtype.itemsize or x.dtype == BOOL
        if x.value is not None and x.dtype.kind != "f":
            return self.code.widened(literal(np.array(x.value).astype(x.dtype).astype(dtype).item(), dtype), x.width)
        if x.dtype == DOUBLE and dtype == np.int32:  # as for an index. LLVM would saturate one entry at a time
            low, high = (self.code.widened(literal(float(end), DOUBLE), x.width) for end in (-(2**31), 2**31 - 1))
            within = self._chosen(self("lt", x, high), [high, self._chosen(self("gt", x, low), [low, x])])
            number = self._chosen(self("eq", x, x), [literal(0.0, DOUBLE), within])
            return self.code.compute(f"fptosi {number} to {kind}", dtype, x.width)
        if x.dtype.kind == "f" and dtype.kind != "f":
            name = f"llvm.fpto{'si' if dtype.kind == 'i' else 'ui'}.sat.{_suffix(dtype, x.width)}"
            return self.code.external(f"{name}.{_suffix(x.dtype, x.width)}", dtype, [x])
        if kind == x.type:
            return Register(x.text, dtype, x.width)
        if x.dtype.kind == "f":
            how = "fpext" if grows else "fptrunc"
        elif dtype.kind == "f":
            if x.dtype == BOOL:
                return self._chosen(x, [literal(0, dtype), literal(1, dtype)])
            how = f"{_sign_of(x)}itofp"
        else:
            how = ("sext" if x.dtype.kind == "i" else "zext") if grows else "trunc"
        return self.code.compute(f"{how} {x} to {kind}", dtype, x.width)

    def _intrinsic(self, name: str, *operands: Register) -> Register:
        x = operands[0]
        return self.code.external(f"llvm.{name}.{_suffix(x.dtype, x.width)}", x.dtype, operands)

    def _in_c(self, name: str, operands: Sequence[Register]) -> Register:
        """Call the C library lane by lane. LLVM is not told the function, or optimising would rewrite some calls."""
        code = self.code
        code.charge(50 * operands[0].width)
        lanes = ([code.lane(one, lane) for one in operands] for lane in range(operands[0].width))
        return code.vector([code.external(name, DOUBLE, lane, "nobuiltin nounwind") for lane in lanes])

    def _chosen(self, selector: Register, cases: Sequence[Register]) -> Register:
        """Emit JAX's `select_n`, and give the register with the case that `selector` picks in each lane."""
        width = max(one.width for one in (selector, *cases))
        result, *others = (self.code.widened(case, width) for case in cases)
        for number, case in enumerate(others, 1):
            holds = selector if selector.dtype == BOOL else self("ge", selector, literal(number, selector.dtype))
            if holds.value is not None:
                result = case if holds.value else result
            else:
                holds = self.code.widened(holds, width)  # on one flag, LLVM would branch
                result = self.code.compute(f"select {holds}, {case}, {result}", case.dtype, width)
        return result

    def _shifted(self, instruction: str, x: Register, count: Register) -> Register:
        """Emit a bit shift as XLA defines it: too long a one gives 0, or the sign if it is arithmetic."""
        bits = 8 * x.dtype.itemsize
        if count.value is not None and 0 <= count.value < bits:
            return self.code.compute(f"{instruction} {x}, {count.text}", x.dtype, x.width)
        most = self.code.widened(literal(bits - 1, x.dtype), x.width)
        too_far = self.code.compute(f"icmp ugt {count}, {most.text}", BOOL, x.width)
        shifted = self.code.compute(f"{instruction} {x}, {self._chosen(too_far, [count, most]).text}", x.dtype, x.width)
        return shifted if instruction == "ashr" else self._chosen(too_far, [shifted, literal(0, x.dtype)])

    def _divided(self, name: str, x: Register, y: Register) -> Register:
        """Divide whole numbers, avoiding the processor's traps on a divisor of 0 and on the least number over -1."""
        dtype, instruction = x.dtype, _sign_of(x) + name
        if y.value is not None and y.value > 0:
            return self.code.compute(f"{instruction} {x}, {y.text}", dtype, x.width)
        traps = by_zero = self("eq", y, literal(0, dtype))
        if dtype.kind == "i":
            least = self("eq", x, literal(np.iinfo(dtype).min, dtype))
            traps = self("or", by_zero, self("and", least, self("eq", y, literal(-1, dtype))))
        safe = self._chosen(traps, [y, literal(1, dtype)])
        result = self.code.compute(f"{instruction} {x}, {safe.text}", dtype, x.width)
        return self._chosen(by_zero, [result, literal(-1, dtype) if name == "div" else x])

    def _power(self, x: Register, exponent: int) -> Register:
        """Raise to a whole power by repeated squaring."""
        if exponent < 1:
            one = literal(1, x.dtype)
            return self("div", one, self._power(x, -exponent)) if exponent else one
        result, square = None, x
        while exponent:
            if exponent & 1:
                result = square if result is None else self("mul", result, square)
            exponent >>= 1
            square = self("mul", square, square) if exponent else square
        return result or x


def _sign_of(x: Register) -> str:
    return "s" if x.dtype.kind == "i" else "u"


def _suffix(dtype: DType, width: int) -> str:
    return f"{f'v{width}' if width > 1 else ''}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
