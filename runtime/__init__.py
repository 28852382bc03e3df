"""Driving compiled models: runs, batches, roots, gradients and studies. Names are imported on first use."""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from .batch.blocks import Blocks as Blocks
    from .batch.runs import Batch as Batch
    from .batch.runs import Job as Job
    from .batch.runs import collect as collect
    from .batch.runs import run_batch as run_batch
    from .batch.samples import Drawn as Drawn
    from .batch.samples import Factor as Factor
    from .batch.samples import Listed as Listed
    from .batch.samples import Prior as Prior
    from .batch.samples import Samples as Samples
    from .case import Case as Case
    from .derivatives import Gradients as Gradients
    from .failures import Trouble as Trouble
    from .functions import Snapshot as Snapshot
    from .functions import Stepper as Stepper
    from .functions import as_function as as_function
    from .functions import with_integrator as with_integrator
    from .progress_bar import progress as progress
    from .rest.unknowns import without_gradient as without_gradient
    from .simulation import Simulation as Simulation
    from .timing import Schedule as Schedule
    from .timing import schedule as schedule
else:
    __getattr__ = lazy_exports(__name__, __file__)
