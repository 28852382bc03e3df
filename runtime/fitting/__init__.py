"""Likelihoods and fits.

`data` turns a table into a run that stops at each row. `objective` adds priors and gradients to that run, `search`
climbs it, `estimates` describes the top, and `sampling` draws from it, through a particle filter if it is stochastic.
"""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from .coordinates import Estimated as Estimated
    from .data.likelihood import FitData as FitData
    from .estimates import Estimates as Estimates
    from .estimates import estimate as estimate
    from .likelihoods import log_likelihoods as log_likelihoods
    from .objective import Objective as Objective
    from .predictions import Prediction as Prediction
    from .predictions import draws_around as draws_around
    from .predictions import predict as predict
    from .sampling.chains import Posterior as Posterior
    from .sampling.metropolis import sample_metropolis as sample_metropolis
    from .sampling.nuts import sample_nuts as sample_nuts
    from .sampling.particles import ParticleFilter as ParticleFilter
    from .trials import Trials as Trials
else:
    __getattr__ = lazy_exports(__name__, __file__)
