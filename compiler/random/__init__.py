"""Counter-based random numbers, and the distributions of the language.

All is float64 and elementwise, with the batch on the last axis, and fits in a single CPU kernel.
A draw depends on its own key and arguments alone. Bad arguments give NaN in their own cell.
"""

from .counts import split
from .cumulatives import cumulative
from .densities import density, log_density
from .families import mean, quantile
from .samplers import sample
from .streams import cell_keys, exponential, run_keys, stream_id, uniform

__all__ = [
    "cell_keys",
    "cumulative",
    "density",
    "exponential",
    "log_density",
    "mean",
    "quantile",
    "run_keys",
    "sample",
    "split",
    "stream_id",
    "uniform",
]
