"""The table of commands, and what happens around every one of them."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from schisto.dsl import ModelError, ModelWarning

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


def main() -> None:
    try:
        status = execute(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        os._exit(0)
    if status == 130:
        os._exit(status)  # compiled code may still be running
    sys.exit(status)


def execute(arguments: Sequence[str]) -> int:
    """The exit status: 0 done, 1 the model, data or computation failed, 2 wrong usage."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_schisto)
    for name in arguments[:1] if arguments[:1] and arguments[0] in COMMANDS else COMMANDS:
        module = import_module(f".{COMMANDS[name]}", __package__)
        app.command(name)(getattr(module, name, None) or getattr(module, f"{name}_"))
    with warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = _WarningPrinter()
        try:
            app(list(arguments), prog_name="schisto")
        except SystemExit as ending:
            return int(ending.code or 0)
        except ModelError as failure:
            print(failure, file=sys.stderr)
        except MemoryError:
            print("error: there is not enough memory; ask for fewer runs, times or outputs", file=sys.stderr)
        except KeyboardInterrupt:
            return 130
    return 1


def _version(asked: bool) -> None:
    if asked:
        print(f"schisto {__version__}")
        raise typer.Exit


def _schisto(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """A compiler for compartment models: from flows to steady states, runs and gradients."""


class _WarningPrinter:
    """Each of the model's warnings once, however many scenarios give it."""

    def __init__(self) -> None:
        self.seen: set[str] = set()

    def __call__(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message) if isinstance(message, ModelWarning) else f"{category.__name__}: {message}"
        if text not in self.seen:
            self.seen.add(text)
            print(text, end="\n\n", file=sys.stderr)
