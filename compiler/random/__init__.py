"""Counter-based random numbers, and the distributions of the language.

All is float64 and elementwise, with the batch on the last axis.
A draw depends on its own key and arguments alone. Bad arguments give NaN in their own cell.
"""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from .counts import split as split
    from .cumulatives import cumulative as cumulative
    from .densities import density as density
    from .densities import log_density as log_density
    from .families import mean as mean
    from .families import quantile as quantile
    from .keys import run_keys as run_keys
    from .keys import stream_id as stream_id
    from .samplers import sample as sample
    from .streams import cell_keys as cell_keys
    from .streams import exponential as exponential
    from .streams import uniform as uniform
else:
    __getattr__ = lazy_exports(__name__, __file__)
