"""The commands as typer's, for help and for command lines that are wrong or unusual."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from ..version import __version__
from .commands import COMMANDS, command_named
from .declarations import Option, WrongUsage, declared


def application(asked: str, refusal: WrongUsage | None = None) -> typer.Typer:
    """Build the typer application, with the one command asked for or else with all.

    If the command has already refused its options, the application only shows that `refusal`.
    """
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_schisto)
    for name in [asked] if asked in COMMANDS else COMMANDS:
        app.command(name)(_for_typer(command_named(name), refusal))
    return app


def _for_typer(command: Callable[..., None], refusal: WrongUsage | None) -> Callable[..., None]:
    """Wrap a command in a function that typer can read, which reports `WrongUsage` or a `refusal` as typer's error."""

    def invoke(**given: Any) -> None:
        try:
            if refusal:
                raise refusal
            command(**given)
        except WrongUsage as wrong:
            raise typer.BadParameter(wrong.message, param_hint=wrong.flag) from None

    parameters = []
    for parameter, kind, note in declared(command):
        theirs = (typer.Option if isinstance(note, Option) else typer.Argument)(*note.flags, **note.settings)
        parameters.append(parameter.replace(annotation=Annotated[kind, theirs]))
    invoke.__doc__ = command.__doc__
    invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return invoke


def _version(asked: bool) -> None:
    if asked:
        print(f"schisto {__version__}")
        raise typer.Exit


def _schisto(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """A compiler for compartment models: from flows to steady states, runs and gradients."""
