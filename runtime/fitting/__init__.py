"""Likelihoods and fits.

`data` turns a table into a run that stops at each row. `objective` adds priors and gradients to that run, `search`
climbs it, `estimates` describes the top, and `sampling` draws from it, through a particle filter if it is stochastic.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # the names are in `__init__.pyi`
