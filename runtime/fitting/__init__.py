"""Likelihoods and fits.

`observed` compiles the arguments of each `observe`; `rows` reads the data; `timeline` lays the rows out as the stops of
a run; and `evidence` is that run. On it stand `objective` (with gradients) and `particles` (for stochastic models).
`estimates` climbs the first, and `nuts` and `metropolis` sample them.
"""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from .chains import Posterior as Posterior
    from .coordinates import Estimated as Estimated
    from .estimates import Estimates as Estimates
    from .estimates import estimate as estimate
    from .evidence import Data as Data
    from .likelihoods import log_likelihoods as log_likelihoods
    from .metropolis import sample_metropolis as sample_metropolis
    from .nuts import sample_nuts as sample_nuts
    from .objective import Objective as Objective
    from .particles import Filter as Filter
    from .predictions import Prediction as Prediction
    from .predictions import around as around
    from .predictions import predict as predict
else:
    __getattr__ = lazy_exports(__name__, __file__)
