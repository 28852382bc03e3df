"""The commands of the command line. A command's docstring is its help."""

from collections.abc import Callable
from importlib import import_module

# Each command is the function of its name in the module named here, which is imported only if it is used.
COMMANDS = {
    "models": "basics",
    "new": "editing",
    "check": "basics",
    "equations": "basics",
    "solve": "steady",
    "run": "running",
    "sensitivity": "running",
    "import": "exchange",
    "export": "exchange",
    "steady": "steady",
    "r0": "steady",
    "diagram": "showing",
    "report": "showing",
    "compare": "running",
    "optimize": "running",
    "fit": "fitting",
    "likelihood": "fitting",
    "diff": "editing",
    "fmt": "editing",
    "explain": "editing",
    "lsp": "editing",
}


def command_named(name: str) -> Callable[..., None]:
    """Import the function of a command."""
    module = import_module(f".{COMMANDS[name]}", __name__)
    command: Callable[..., None] = getattr(module, name, None) or getattr(module, f"{name}_")
    return command
