"""The commands."""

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


def command_named(name: str) -> Callable[..., None]:
    module = import_module(f".{COMMANDS[name]}", __name__)
    command: Callable[..., None] = getattr(module, name, None) or getattr(module, f"{name}_")
    return command
