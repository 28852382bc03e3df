"""The machine for a program."""

from __future__ import annotations

from ..program import Program
from .base import Machine
from .continuous import Continuous
from .discrete import Discrete
from .exact import Exact
from .inputs import Constants, Lanes, Method


def machine_for(program: Program, constants: Constants, lanes: Lanes, method: Method) -> Machine:
    kind = Exact if program.channels else Continuous if program.continuous else Discrete
    return kind(program, constants, lanes, method)
