"""Ten times the flows, strata, steps or samples: each size in a fresh process, from text to result."""

from __future__ import annotations

import json
import resource
import subprocess
import sys
from collections.abc import Iterator

from .measure import Row, once, slower

SIZES = {"flows": 500, "strata": 10_000, "steps": 3_000_000, "samples": 500_000}


def text(flows: int = 2, strata: int = 1, steps: int = 100, samples: int = 1) -> str:
    """A ring of compartments with chords, which conserves its total."""
    count = max(2, flows // 5)
    lines = [
        f"time {{ unit day; step 1; until {steps}; report at {steps}; scheme euler }}",
        "param k = 0.01 in 0..0.02",
    ]
    lines += [
        f"dim place = 1..{strata}",
        f"compartments all[place] {{ {'; '.join(f'X{i} = {i + 1}' for i in range(count))} }}",
    ]
    for flow in range(flows):
        source, jump = flow % count, 1 + flow // count
        lines.append(
            f"flow X{source} -> X{(source + jump) % count} rate k * {1 + flow / flows} * X{flow * 7 % count} / all"
        )
    return "\n".join([*lines, f"output share = sum(all) / {strata * count * (count + 1) // 2}"])


def measure(kind: str, size: int) -> None:
    import jax  # noqa: F401
    import numpy as np
    import sympy  # noqa: F401
    import xarray  # noqa: F401

    import schisto

    def run() -> object:
        return schisto.loads(text(**{kind: size})).run(samples=size if kind == "samples" else None).share

    schisto.loads(text(strata=3)).run()  # the imports and JAX's own start are not counted
    first, again = once(run), once(run)
    np.testing.assert_allclose(first.result, 1, rtol=1e-7)
    print(
        json.dumps([first.seconds, first.seconds - again.seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])
    )


def rows() -> Iterator[Row]:
    for kind, size in SIZES.items():
        commands = ([sys.executable, "-m", __name__, kind, str(count)] for count in (size, 10 * size))
        small, large = (json.loads(subprocess.check_output(command)) for command in commands)
        name = f"Ten times {size:,} {kind}"
        yield slower(f"{name}, compiling included", large[0], small[0])
        yield Row(f"{name}: times the memory", large[2] / small[2], f"{large[2] >> 10} MB at most")
        if kind == "strata":
            yield slower(f"{name}, compiling alone", large[1], small[1])


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]))
