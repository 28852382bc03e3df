"""How far a solution is from the modeller's guesses."""

import numpy as np

from schisto.dsl import Floats


def distance(near: Floats, values: Floats) -> float:
    """From the guesses, which are NaN where there is none; by ratios where those have a meaning."""
    with np.errstate(all="ignore"):
        by_ratio, otherwise = np.log(np.abs(values / near)) ** 2, 1e3 + np.arcsinh(np.abs(values - near))
        return float(np.nansum(np.where(values * near > 0, by_ratio, otherwise)))
