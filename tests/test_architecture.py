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


def test_check_imports_nothing_heavy_and_a_second_run_no_sympy():
    def imported(*arguments):
        script = (
            "import sys; from schisto.cli.main import execute; assert execute(sys.argv[1:]) == 0; print(*sys.modules)"
        )
        done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True)
        return set(done.stdout.splitlines()[-1].split())

    assert not {"sympy", "jax", "xarray", "matplotlib", "schisto.dsl.sheets"} & imported("check", "huffman")
    imported("run", "huffman")
    assert not {"sympy", "matplotlib"} & imported("run", "huffman")
