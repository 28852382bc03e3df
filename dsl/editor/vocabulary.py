"""The words of the language, taken from the grammar and the checker."""

import re
from typing import get_args

from ..core.model import REPRODUCTION_NUMBERS, Scheme
from ..formulas.functions import BUILT_IN
from ..syntax import RESERVED as RESERVED
from ..syntax import UNIT_WORDS
from ..syntax.lalr import GRAMMAR

KEYWORDS = frozenset(re.findall(r'"([a-z]+)"', re.sub(r"//.*", "", GRAMMAR.read_text("utf-8"))))
UNITS = tuple(UNIT_WORDS)
SCHEMES: tuple[str, ...] = get_args(Scheme)
FUNCTIONS = {name: arguments for name, (_, arguments) in BUILT_IN.items()} | {"erlang": "mean, stages"}
PROVIDED = {"t": "the time, in the model's unit", "dt": "the step, in the model's unit", "pi": "3.14159..."}
PROVIDED |= {name: f"the {meaning}" for name, meaning in REPRODUCTION_NUMBERS.items()}
