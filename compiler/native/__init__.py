"""Stage 4 of the pipeline, our back end for CPUs: a traced JAX function becomes machine code, through LLVM.

    jaxpr ─ importing ─▶ graph ─ emitter ─▶ LLVM text ─ machine_code ─▶ object code

Only the first two stages need JAX, so code that is found in the cache runs without it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # the names are in `__init__.pyi`
