"""Data moves one way through the layers, and the package holds all of them."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import schisto

ROOT = Path(__file__).parent.parent
FORBIDDEN = {
    "dsl": {"sympy", "jax", "schisto.compiler", "schisto.runtime", "schisto"},
    "compiler": {"schisto.runtime", "schisto", "xarray"},
    "runtime": {"schisto", "xarray"},
    "interface": set(),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module == "schisto":
            yield from (
                f"schisto.{alias.name}" if alias.name in (*FORBIDDEN, "models") else "schisto" for alias in node.names
            )
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_layers_import_only_the_front_doors_below_them(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for module in imports(path):
            top = module if module.startswith("schisto") else module.partition(".")[0]
            assert top not in FORBIDDEN[layer] | set(FORBIDDEN), (path, module)
            assert not module.startswith("schisto.") or module.count(".") == 1, (path, module)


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
        path.parent.relative_to(ROOT)
        for layer in (*FORBIDDEN, "models")
        for path in (ROOT / layer).rglob("__init__.py")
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
