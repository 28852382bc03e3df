"""What a module calls things, and the constants that it comes to need."""

from __future__ import annotations

import ast
import builtins
import keyword
import math
import textwrap
import unicodedata
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from schisto.compiler import Equations
from schisto.dsl import Dims, respelt, without_tag

from ..names import NamePool, one_line, word

_OWN = "state params p t dt init step slopes switches outputs report simulate events advance histories times"
_OWN += " DIMENSIONS LABELS TIMES jax jnp math"


class Spelling:
    """Gives each name of a model a Python identifier of its own, and notes the constant arrays that are used."""

    def __init__(self, equations: Equations) -> None:
        self.equations, model = equations, equations.model
        taken = [*_OWN.split(), *keyword.kwlist, *_support(), "__debug__"]
        self._names = NamePool([*taken, *(name for name in vars(builtins) if name.startswith("__"))])
        declared = [*model.parameters, *model.variables, *model.groups, *model.lets, *model.flows]
        self._spelt = self._names.each(declared, _identifier)
        self.arrays: dict[str, str] = {}  # those used so far

    def __call__(self, name: str) -> str:
        if name not in self._spelt:
            self._spelt[name] = self.fresh(name)
        return self._spelt[name]

    def fresh(self, name: str) -> str:
        """Take a new identifier that hides none of Python's built-ins.

        A modeller's name may hide one, since it is local, but these may be global.
        """
        spelt = _identifier(name)
        return self._names.fresh(spelt + "_" * hasattr(builtins, spelt))

    def array(self, name: str, title: str = "") -> str:
        """Give the identifier of a constant array, and note that the module must define it."""
        if name not in self.arrays:
            self.arrays[name] = self.fresh(title if title.isidentifier() else name)
        return self.arrays[name]

    def dims(self, name: str) -> Dims:
        """Give the axes of a name's array: any stage, and then its dimensions in the order declared."""
        holder = self.equations.definitions.get(name) or self.equations.variables.get(name)
        declared = self.equations.model.declared(without_tag(name, "stages"))
        own = declared.dims if declared else ()
        return (*(dim for dim in (holder.dims if holder else ()) if dim not in own), *own)

    def shape(self, dims: Dims) -> tuple[int, ...]:
        """Give the lengths of some dimensions."""
        return tuple(self.equations.sizes[dim] for dim in dims)


def key(name: str) -> str:
    """Write a name's key in the state as a string literal, with a space for any `#`, so that none is a modeller's."""
    return quoted(respelt(name, " "))


def quoted(text: str) -> str:
    """Write a string literal, in double quotes unless the text has quotes of its own."""
    literal = repr(text)
    return literal if '"' in text or "'" in text else f'"{literal[1:-1]}"'


def comment(*parts: str) -> str:
    """Join texts into one short comment for the end of a line, or into nothing if all are empty."""
    text = one_line("; ".join(filter(None, parts)))
    return f"  # {textwrap.shorten(text, 200, placeholder=' ...')}" if text else ""


def literal(values: Any, indent: str = "") -> str:
    """Write a number, or nested lists of them, as Python source to full precision, wrapped over lines if long."""

    def spelt(item: Any) -> str:
        if isinstance(item, list):
            return f"[{', '.join(map(spelt, item))}]"
        return repr(item) if math.isfinite(item) else "jnp.nan" if math.isnan(item) else "-" * (item < 0) + "jnp.inf"

    lines = textwrap.wrap(spelt(np.asarray(values, float).tolist()), 100, break_on_hyphens=False)
    return f"\n{indent}    ".join(lines)


def _identifier(name: str) -> str:
    """Turn a name into a valid, normalised identifier.

    Python takes some different names for the same, and others for none.
    """
    spelt = word(unicodedata.normalize("NFKC", name))
    spelt = "".join(letter for letter in spelt if f"_{letter}".isidentifier())
    return spelt if spelt.isidentifier() else f"x_{spelt}"


@cache
def _support() -> dict[str, tuple[str, set[str]]]:
    """Map each top-level name of `support.py` and `dsl/distributions.py` to its source and the names that it reads."""
    homes = files(__package__) / "support.py", files("schisto.dsl") / "distributions.py"
    source = "\n".join(home.read_text("utf-8") for home in homes)
    found: dict[str, tuple[str, set[str]]] = {}
    for node in ast.parse(source).body:
        text = ast.get_source_segment(source, node) or ""
        match node:
            case ast.Import(aliases) | ast.ImportFrom(_, aliases):
                for alias in aliases:
                    found.setdefault(alias.asname or alias.name, (text, set()))
            case ast.AnnAssign(ast.Name(name)):
                found[name] = "", set()
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Assign([ast.Name(name)]):
                found[name] = text, _read(node)
    return found


def support_for(code: str) -> tuple[list[str], list[str]]:
    """List the source of the imports, and of the definitions, that some code needs, directly or not.

    They come from `support.py` and `dsl/distributions.py`.
    """
    support, needed, pending = _support(), set[str](), ["jax", *_read(ast.parse(code))]
    while pending:
        if (name := pending.pop()) in support and name not in needed:
            needed.add(name)
            pending += support[name][1]
    texts = list(dict.fromkeys(text for name, (text, _) in support.items() if name in needed and text))
    imports = [text for text in texts if text.startswith(("import ", "from "))]
    return imports, [text for text in texts if text not in imports]


def _read(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
