"""The table of commands."""

from __future__ import annotations

from importlib import import_module
from typing import Annotated

import typer

from .. import __version__

# Each command is the function of its name in the module named here, which is imported only if it is used.
COMMANDS = {
    "models": "basics",
    "new": "editing",
    "check": "basics",
    "equations": "basics",
    "solve": "steady",
    "run": "running",
    "sensitivity": "sensitivity",
    "import": "exchange",
    "export": "exchange",
    "steady": "steady",
    "r0": "steady",
    "diagram": "showing",
    "report": "showing",
    "compare": "decisions",
    "optimize": "decisions",
    "fit": "fitting",
    "likelihood": "fitting",
    "diff": "editing",
    "fmt": "editing",
    "explain": "editing",
    "lsp": "editing",
}


def application(asked: str) -> typer.Typer:
    """With the one command asked for, or else with all."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_schisto)
    for name in [asked] if asked in COMMANDS else COMMANDS:
        module = import_module(f".commands.{COMMANDS[name]}", __package__)
        app.command(name)(getattr(module, name, None) or getattr(module, f"{name}_"))
    return app


def _version(asked: bool) -> None:
    if asked:
        print(f"schisto {__version__}")
        raise typer.Exit


def _schisto(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """A compiler for compartment models: from flows to steady states, runs and gradients."""
