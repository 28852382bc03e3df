"""Reading an ordinary command line without typer, which is left with help, mistakes and all that is unusual."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

from ..options.keywords import split_assignment
from .declarations import Option, WrongUsage, declared

_NUMERALS = {int: r"[0-9]{1,18}", float: r"[0-9]+(\.[0-9]+)?(e-?[0-9]{1,2})?"}


class _Unusual(Exception):
    """A word of the command line must be left to typer."""


def keywords_of(command: Callable[..., None], words: Sequence[str]) -> dict[str, Any] | None:
    """Read a command's words into the keywords that typer would pass it. Give None if they are not plain to see."""
    keywords, required = {}, []
    positional: list[tuple[str, Any]] = []
    options: dict[str, tuple[str, Any]] = {}
    switches: dict[str, tuple[str, bool]] = {}
    for parameter, kind, note in declared(command):
        name, kind = parameter.name, _without_none(kind)
        if parameter.default is parameter.empty:
            required.append(name)
        else:
            keywords[name] = parameter.default
        if not isinstance(note, Option):
            positional.append((name, kind))
        for flag in note.flags:
            if kind is bool:
                switches |= {word: (name, on) for word, on in zip(flag.split("/"), (True, False), strict=False)}
            else:
                options[flag] = name, kind
    rest = iter(words)
    try:
        for word in rest:
            if word in switches:
                name, on = switches[word]
                keywords[name] = on
            elif word in options or positional:
                (name, kind), text = (options[word], next(rest, "")) if word in options else (positional.pop(0), word)
                if get_origin(kind) is list:
                    keywords[name] = [*(keywords.get(name) or ()), _value(get_args(kind)[0], text)]
                else:
                    keywords[name] = _value(kind, text)
            else:
                return None
    except _Unusual:
        return None
    return keywords if keywords.keys() >= set(required) else None


def refuse_repeats(command: Callable[..., None], words: Sequence[str]) -> None:
    """Raise `WrongUsage` if one option, or one name in a repeatable option, is given two different values."""
    options = {
        flag: (parameter.name, _without_none(kind), note)
        for parameter, kind, note in declared(command)
        for flags in note.flags
        for flag in flags.split("/")
    }
    given: dict[tuple[str, str], str] = {}
    for word in (rest := iter(words)):
        flag, joined, text = word.partition("=")
        if flag not in options:
            continue
        (name, kind, note), target = options[flag], ""
        value: str | None = flag if kind is bool else text if joined else next(rest, "")
        if value and get_origin(kind) is list:
            target, value = split_assignment(value) if "=" in note.settings["metavar"] else (value, None)
        if value and (first := given.setdefault((name, target), value)) != value:
            message = f"it is given both `{first}` and `{value}`, and only one can be used"
            raise WrongUsage(message, f"{flag} {target}".strip())


def _without_none(kind: Any) -> Any:
    """Strip `| None` from a type."""
    return get_args(kind)[0] if get_origin(kind) in (Union, UnionType) else kind


def _value(kind: Any, text: str) -> Any:
    if text and not text.startswith("-") and text.isprintable():
        if kind is str or (get_origin(kind) is Literal and text in get_args(kind)):
            return text
        if kind is Path and (os.access(text, os.R_OK) or not os.path.exists(text)):
            return Path(text)
        if kind in _NUMERALS and re.fullmatch(_NUMERALS[kind], text):
            return kind(text)
    raise _Unusual
