"""From text to a checked model. This layer imports neither sympy nor JAX."""

from typing import TYPE_CHECKING

from .diagnostics import (
    NOWHERE,
    Diagnostic,
    ModelError,
    ModelWarning,
    Span,
    error,
    printable,
    quoted_list,
    suggest,
    text_width,
    warn,
    warn_of,
)
from .support.lazy import lazy_exports

if TYPE_CHECKING:
    from . import editor, limits
    from .codes import Explanation, catalogue
    from .core import distributions, graph, model, rounding, terms
    from .core.evaluation import align, evaluate
    from .core.graph import depends_on
    from .core.model import COSTS, Model, cell_name
    from .core.terms import Dims, Floats, Term
    from .hidden_names import (
        has_tag,
        hidden_name,
        hidden_part,
        is_hidden,
        last_part,
        respelt,
        visible_part,
        without_tag,
    )
    from .options import Target, read_target, read_time, read_value
    from .source import Source, read, read_text
    from .support import store
    from .support.extras import need_extra
    from .support.memory import disk_cached, installed, memory_cached
    from .support.stack import deep_stack
    from .support.store import cached
    from .syntax import RESERVED, formatting
    from .tables import Sheet, is_unit, read_sheet, read_unit, split_unit
else:
    __getattr__ = lazy_exports(__name__, __file__)

__all__ = [
    "COSTS",
    "NOWHERE",
    "RESERVED",
    "Diagnostic",
    "Dims",
    "Explanation",
    "Floats",
    "Model",
    "ModelError",
    "ModelWarning",
    "Sheet",
    "Source",
    "Span",
    "Target",
    "Term",
    "align",
    "cached",
    "catalogue",
    "cell_name",
    "deep_stack",
    "depends_on",
    "disk_cached",
    "distributions",
    "editor",
    "error",
    "evaluate",
    "formatting",
    "graph",
    "has_tag",
    "hidden_name",
    "hidden_part",
    "installed",
    "is_hidden",
    "is_unit",
    "last_part",
    "lazy_exports",
    "limits",
    "memory_cached",
    "model",
    "need_extra",
    "printable",
    "quoted_list",
    "read",
    "read_sheet",
    "read_target",
    "read_text",
    "read_time",
    "read_unit",
    "read_value",
    "respelt",
    "rounding",
    "split_unit",
    "store",
    "suggest",
    "terms",
    "text_width",
    "visible_part",
    "warn",
    "warn_of",
    "without_tag",
]
