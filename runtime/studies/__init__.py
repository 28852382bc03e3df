"""The numerical side of sensitivity analysis, of comparing programmes and of optimising them."""

from . import designs as designs
from . import indices as indices
from .accounts import ACCOUNT as ACCOUNT
from .accounts import Account as Account
from .accounts import account_of as account_of
from .accounts import is_free as is_free
from .course import with_course as with_course
from .economics import acceptability as acceptability
from .economics import frontier as frontier
from .economics import holm as holm
from .economics import mean_of as mean_of
from .jumps import find_jumps as find_jumps
from .search import ConstrainedSearch as ConstrainedSearch
