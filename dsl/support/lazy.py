"""Front doors that import a module only when one of its names is first used, so that start-up stays short."""

from __future__ import annotations

import ast
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path


def lazy_exports(package: str, file: str) -> Callable[[str], object]:
    """A module `__getattr__` that serves the relative imports which `file` lists under `if TYPE_CHECKING`."""
    homes = {
        alias.name: "." + (statement.module or "")
        for block in ast.parse(Path(file).read_bytes()).body
        if isinstance(block, ast.If)
        for statement in block.body
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        home = import_module(homes[name], package)
        is_there = home.__name__ != package and hasattr(home, name)
        value = getattr(home, name) if is_there else import_module(f"{home.__name__}.{name}")
        setattr(sys.modules[package], name, value)
        return value

    return load
