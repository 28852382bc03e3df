"""Driving compiled models: runs, batches, roots, gradients and studies. Names are imported on first use."""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from . import fitting as fitting
    from . import studies as studies
    from .batch.blocks import Blocks as Blocks
    from .batch.runs import Batch as Batch
    from .batch.runs import Job as Job
    from .batch.runs import collect as collect
    from .batch.runs import run_batch as run_batch
    from .batch.samples import DrawnSets as DrawnSets
    from .batch.samples import ListedSets as ListedSets
    from .batch.samples import ParameterSets as ParameterSets
    from .batch.samples import Prior as Prior
    from .batch.samples import Samples as Samples
    from .batch.summary import STATISTICS as STATISTICS
    from .batch.summary import Summary as Summary
    from .case import Case as Case
    from .derivatives import Gradients as Gradients
    from .dwelling import check_dwell_times as check_dwell_times
    from .failures import FailureLog as FailureLog
    from .functions import Snapshot as Snapshot
    from .functions import StepFunctions as StepFunctions
    from .functions import as_function as as_function
    from .functions import with_integrator as with_integrator
    from .progress_bar import phases as phases
    from .progress_bar import progress as progress
    from .simulation import Simulation as Simulation
    from .steady.cells import in_own_unit as in_own_unit
    from .steady.equilibria.branches import Point as Point
    from .steady.equilibria.branches import follow as follow
    from .steady.equilibria.gradients import Slopes as Slopes
    from .steady.equilibria.gradients import slopes_at_rest as slopes_at_rest
    from .steady.equilibria.listing import equilibria_of as equilibria_of
    from .steady.equilibria.listing import outputs_at_rest as outputs_at_rest
    from .steady.equilibria.listing import read_outputs as read_outputs
    from .steady.equilibria.reproduction import reproduction_of as reproduction_of
    from .steady.equilibria.samples import solved_samples as solved_samples
    from .steady.unknowns import describe_unknowns as describe_unknowns
    from .steady.unknowns import moving_cells as moving_cells
    from .steady.unknowns import solution_of as solution_of
    from .steady.unknowns import without_gradient as without_gradient
    from .timing import Schedule as Schedule
    from .timing import check_timing as check_timing
    from .timing import schedule as schedule
else:
    __getattr__ = lazy_exports(__name__, __file__)
