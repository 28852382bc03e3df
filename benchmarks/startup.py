"""Whole processes, with bytecode compiled and the cache warm."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .measure import Row, race, slower


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"} | {"SCHISTO_CACHE": cache}

        def process(*command: str) -> partial[str]:
            return partial(subprocess.check_output, command, env=environment, text=True)

        schisto = str(Path(sys.executable).with_name("schisto"))
        check, imports = race(
            process(schisto, "check", "huffman"), process(sys.executable, "-c", "import lark, numpy"), rounds=15
        )
        assert check.result == "huffman: ok\n"
        yield slower("`schisto check huffman`, beside importing lark and numpy", check.seconds, imports.seconds)
        run, imports, peer = race(
            process(schisto, "run", "huffman"),
            process(sys.executable, "-c", "import lark, numpy"),
            process(sys.executable, "-c", "import antimony, roadrunner"),
            rounds=15,
        )
        assert "30500" in run.result.splitlines()[-1]
        yield slower("A second `schisto run huffman`, beside importing lark and numpy", run.seconds, imports.seconds)
        yield slower("The same, beside importing Antimony and libroadrunner", run.seconds, peer.seconds)
