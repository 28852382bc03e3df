"""The numerical side of sensitivity analysis, of comparing programmes and of optimising them."""

from . import designs, indices
from .accounts import ACCOUNT, Account, account_of, is_free
from .economics import frontier, holm, mean_of
from .jumps import find_jumps
from .replicates import IndependentBatch
from .search import ConstrainedSearch

__all__ = [
    "ACCOUNT",
    "Account",
    "ConstrainedSearch",
    "IndependentBatch",
    "account_of",
    "designs",
    "find_jumps",
    "frontier",
    "holm",
    "indices",
    "is_free",
    "mean_of",
]
