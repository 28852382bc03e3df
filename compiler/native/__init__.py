"""Our back end for CPUs: a traced JAX function becomes machine code, through LLVM.

    jaxpr ─ importing ─▶ graph ─ emitter ─▶ LLVM text ─ machine_code ─▶ object code

Only the first two stages need JAX, so code that is found in the cache runs without it.
"""

from typing import TYPE_CHECKING

from schisto.dsl import lazy_exports

if TYPE_CHECKING:
    from .graph import UnsupportedError as UnsupportedError
    from .machine_code import Loaded as Loaded
    from .machine_code import Module as Module
    from .machine_code import RunControl as RunControl
    from .machine_code import assemble as assemble
    from .machine_code import target as target
    from .translation import translate as translate
else:
    __getattr__ = lazy_exports(__name__, __file__)
