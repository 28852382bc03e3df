"""The compiler's stages, in order. Every run takes this path.

    Model ─1─▶ Equations ─2─▶ Program ─3─▶ Stepper ─4─▶ MachineCode

Each stage is imported only when it runs, so a command that finds its program and its code in the cache loads neither
sympy nor JAX. The runtime comes between the last two, since it writes the loop that drives a stepper.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from schisto.dsl import Model

from . import cache, native

if TYPE_CHECKING:
    from .equations.ir import Equations
    from .native.graph import DType, Shape
    from .program.ir import Program
    from .shapes import Shapes
    from .steppers.base import Stepper
    from .steppers.inputs import Constants, RunInputs, SolverOptions

Wait = Callable[[Callable[[], bytes]], bytes]  # makes a long call of LLVM in such a way that Ctrl-C still works


class MachineCode(NamedTuple):
    """A compiled function, as the cache on disk holds it."""

    key: tuple[str, ...]
    module: native.Module
    layout: Any  # the caller's record of how the flat results nest
    code: bytes
    optimised: bool


def equations_for(model: Model, shapes: Shapes) -> Equations:
    """Stage 1: turn a checked model, with the sizes of its dwell times and histories, into sympy equations."""
    from .equations.assemble import build_equations

    return cache.memory_cached(("equations", model.fingerprint, shapes), lambda: build_equations(model, shapes))


def program_for(model: Model, shapes: Shapes, outputs: Iterable[str]) -> Program:
    """Stage 2: lower a model's equations to a graph of array operations that reports the named outputs."""
    names = tuple(outputs)

    def lowered() -> Program:
        from .program.assemble import lower
        from .steady.effective import with_rt

        return lower(with_rt(equations_for(model, shapes), names), names, pack=True)

    return cache.disk_cached("program", (model.fingerprint, shapes, names), lowered)


def stepper_for(program: Program, constants: Constants, lanes: RunInputs, options: SolverOptions) -> Stepper:
    """Stage 3: turn a program and its inputs into JAX functions that start, advance and read a state."""
    from .steppers.continuous import ContinuousStepper
    from .steppers.discrete import DiscreteStepper
    from .steppers.exact import ExactStepper

    kind = ExactStepper if program.channels else ContinuousStepper if program.continuous else DiscreteStepper
    return kind(program, constants, lanes, options)


def machine_code_for(
    name: str,
    function: Callable[..., tuple[list[Any], Any]],
    types: Sequence[tuple[Shape, DType]],
    lanes: int,
    wait: Wait,
) -> MachineCode:
    """Stage 4: trace a JAX function, such as one that drives a stepper, and compile it quickly for this processor.

    It takes arrays of these `types`, and gives a list of arrays and their layout. `name` must tell it from every
    function with other code. This may raise `native.UnsupportedError`.
    """
    key, layouts = (name, native.target(), cache.version_stamp("jax")), []
    if isinstance(found := cache.load("executable", key), MachineCode):
        return found

    def flat(*arrays: Any) -> list[Any]:
        results, layout = function(*arrays)
        layouts.append(layout)
        return results

    return _assembled(key, native.translate(flat, types, lanes), layouts[0], wait, optimised=False)


def optimise(quick: MachineCode, wait: Wait) -> MachineCode:
    """Compile quick code again with LLVM's optimiser, and put the result in its place in the cache."""
    return _assembled(quick.key, quick.module, quick.layout, wait, optimised=True)


def _assembled(key: tuple[str, ...], module: native.Module, layout: Any, wait: Wait, *, optimised: bool) -> MachineCode:
    code = wait(lambda: native.assemble(module, optimised=optimised))
    result = MachineCode(key, module._replace(text="") if optimised else module, layout, code, optimised)
    cache.save("executable", key, result)
    return result
