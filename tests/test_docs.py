"""The manual's examples run, page by page, each page in an empty folder."""

import re
from pathlib import Path

import jax
import pytest

from schisto import dsl

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)([^\n]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def squeezed(text):
    return " ".join(text.split())


def run_commands(cli, block):
    """Each must print what the page shows, and succeed unless the page shows it failing with a diagnostic."""
    for command, shown in re.findall(r"^\$ schisto ?((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
        finished = cli(command.replace("\\\n", " "))
        printed = squeezed(finished.out + finished.err)
        fails = re.search(r"^error\[E\d+\]", shown, re.MULTILINE)
        assert finished.status == (1 if fails else 0), f"{command}\n{finished.err}"
        for line in shown.splitlines():
            for piece in line.split("..."):
                assert squeezed(piece) in printed, f"{command}\n{finished.out}{finished.err}"


def test_an_example_may_fail_only_where_it_shows_a_diagnostic(cli):
    run_commands(cli, "$ schisto check nothing\nerror[E0920]\n")
    for shown in ("", "error", "... 1 error"):
        with pytest.raises(AssertionError):
            run_commands(cli, f"$ schisto check nothing\n{shown}\n")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, cli, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    text, namespace = page.read_text("utf-8"), {}
    for language, options, block in BLOCK.findall(text):
        name = re.search(r'title="(.+)"', options) or re.match(r"# (\S+\.schisto)\n", block)
        if name:
            Path(name[1]).write_text(block, "utf-8")
        elif language == "schisto":
            assert [
                found for found in dsl.read_text(block, ROOT / "models").diagnostics() if found.code[1:3] == "01"
            ] == []
        elif language == "console":
            run_commands(cli, block)
        elif language == "python":
            exec(compile(block, str(page), "exec"), namespace)  # noqa: S102
    for target in re.findall(r"\]\((?!\w+:|#)([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists(), target
