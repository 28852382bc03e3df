"""The machine for a program."""

from __future__ import annotations

from ..program.ir import Program
from .base import Stepper
from .continuous import ContinuousStepper
from .discrete import DiscreteStepper
from .exact import ExactStepper
from .inputs import Constants, RunInputs, SolverOptions


def stepper_for(program: Program, constants: Constants, lanes: RunInputs, options: SolverOptions) -> Stepper:
    kind = ExactStepper if program.channels else ContinuousStepper if program.continuous else DiscreteStepper
    return kind(program, constants, lanes, options)
