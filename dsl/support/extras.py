"""Libraries that only some features need."""

from importlib import import_module
from typing import Any

from ..diagnostics import error


def need_extra(module: str, extra: str) -> Any:
    """Import an optional library, or raise an error that says how to install the extra that brings it."""
    try:
        return import_module(module)
    except ImportError as cause:
        message = f"this needs `{module.partition('.')[0]}`, which cannot be imported ({cause})"
        raise error("E0810", message, hint=f'in a clone of schisto, run: pip install ".[{extra}]"') from None
