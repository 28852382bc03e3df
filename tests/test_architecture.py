"""Data moves one way through the layers, and the package holds all of them."""

import ast
import re
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import schisto

ROOT = Path(__file__).parent.parent
LAYERS = ("dsl", "compiler", "runtime", "interface")  # from the bottom up
FORBIDDEN_LIBRARIES = {"dsl": {"sympy", "jax", "xarray"}, "compiler": {"xarray"}, "runtime": {"xarray"}}


def module_of(path):
    """`dsl/core/model.py` is `dsl.core.model`. A package goes by its folder."""
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


TREES = {
    path: ast.parse(path.read_bytes())
    for layer in LAYERS
    for path in sorted((ROOT / layer).rglob("*.py*"))
    if path.suffix in (".py", ".pyi")
}
MODULES = {module_of(path) for path in TREES} | {"models"}


def imports(path):
    """The modules that a file imports anywhere: also relatively, inside functions and under TYPE_CHECKING."""
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = path.parents[node.level - 1].relative_to(ROOT).parts if node.level else ()
            names = [".".join(filter(None, [*package, node.module, alias.name])) for alias in node.names]
        else:
            continue
        for name in names:
            assert getattr(node, "level", 0) or top(name) not in LAYERS, f"{path}: `{name}` is not installed as that"
            name = re.sub(r"^schisto\.(?=(dsl|compiler|runtime|models)\b)", "", name)
            name = re.sub(r"^schisto\b", "interface", name)
            yield name if name in MODULES else name.rpartition(".")[0] or name


def top(module, depth=1):
    return ".".join(module.split(".")[:depth])


IMPORTS = {(module_of(path), other) for path in TREES for other in imports(path)}
OWN_IMPORTS = {(module, other) for module, other in IMPORTS if other in MODULES}


def graph(depth=None):
    """What each module imports; or, with a `depth`, what each package that deep imports of the others."""
    edges = {}
    for module, other in OWN_IMPORTS:
        if top(module, depth) != top(other, depth):
            edges.setdefault(top(module, depth), set()).add(top(other, depth))
    return edges


def reached_from(edges, start):
    found, waiting = set(), [start]
    while waiting:
        waiting += (new := edges.get(waiting.pop(), set()) - found)
        found |= new
    return found


@pytest.mark.parametrize("layer", LAYERS)
def test_layers_import_only_the_front_doors_below_them(layer):
    doors = {*LAYERS[: LAYERS.index(layer)], *["models"] * (layer == "interface")}
    outside = {(module, other) for module, other in IMPORTS if top(module) == layer != top(other)}
    assert {pair for pair in outside & OWN_IMPORTS if pair[1] not in doors} == set()
    assert {pair for pair in outside if top(pair[1]) in FORBIDDEN_LIBRARIES.get(layer, ())} == set()


def test_no_modules_import_each_other_in_a_cycle():
    TopologicalSorter(graph()).prepare()


def test_no_packages_of_the_interface_import_each_other_in_a_cycle():
    TopologicalSorter({name: others for name, others in graph(2).items() if top(name) == "interface"}).prepare()


def test_the_facade_is_on_top_and_the_options_are_beneath():
    edges = graph(2)
    above = {name for name in edges if "interface.model" in reached_from(edges, name)}
    assert above == {
        "interface",
        *(f"interface.{name}" for name in ("__main__", "cli", "editor", "importing", "loading")),
    }
    beneath = {name for name in reached_from(edges, "interface.options") if top(name) == "interface"}
    assert beneath == {"interface.output", "interface.version"}


@pytest.mark.parametrize("layer", ["dsl", "compiler", "runtime"])
def test_no_layer_knows_a_bundled_model(layer):
    names = re.compile(rf"\b({'|'.join(schisto.bundled())})\b", re.IGNORECASE)
    for path in (ROOT / layer).rglob("*.py"):
        tree = ast.parse(path.read_bytes())
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        texts = [n.value for n in ast.walk(tree) if isinstance(n, ast.Constant) and n not in docstrings]
        assert [text for text in texts if isinstance(text, str) and names.fullmatch(text)] == [], path


def test_every_subpackage_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        path.parent.relative_to(ROOT) for layer in (*LAYERS, "models") for path in (ROOT / layer).rglob("__init__.py")
    ]
    assert sorted(listed) == sorted(
        ".".join(["schisto", *folder.parts]).replace(".interface", "") for folder in folders
    )


HEAVY = {"jax", "sympy", "flint", "xarray", "pandas", "scipy", "matplotlib", "rich", "typer"}


def imported(*lines):
    """By a fresh process that does these commands."""
    script = (
        "import sys; from schisto.cli.main import execute\n"
        "assert not any(execute(line.split()) for line in sys.argv[1:]); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, *lines], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_check_imports_nothing_heavy():
    assert not {*HEAVY, "schisto.dsl.tables"} & imported("check huffman")


def test_cached_commands_import_nothing_heavy_even_at_a_new_value(monkeypatch):
    monkeypatch.delenv("SCHISTO_BACKEND", raising=False)
    lines = [
        "run huffman",
        "run huffman --scenario baseline --scenario treatment --format csv",
        "run huffman --sweep F1=0.004..0.006:3 --format json",
        "run sir --stochastic --scheme hazard --step 1 --runs 3 --summary",
        "sensitivity huffman --of infected --wrt F1 --hold",
        "compare huffman --of infected --scenario treatment",
        "solve huffman",
        "equations huffman --format latex",
        "r0 sir --format csv",
        "steady sir",
    ]
    assert {"sympy"} < imported(*lines)
    assert not HEAVY & imported(*lines, "run huffman --set F1=0.00612", "run huffman --set P3=6800 --set F14=0.3")
