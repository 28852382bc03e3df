"""`format` and `fmt`."""

from __future__ import annotations

from pathlib import Path

from schisto.dsl import Span, error, format_bytes, format_text, limits


def format(text: str) -> str:
    """A model's text in the standard layout, with its comments and meaning. A syntax error raises `ModelError`."""
    return format_text(text)


def format_file(path: Path, write: bool) -> bool:
    """Whether its layout is not, or was not, the standard one."""
    try:
        if path.exists() and not path.is_file():
            raise OSError(0, "it is a folder" if path.is_dir() else "it is not a plain file")
        with path.open("rb") as file:
            data = file.read(limits.MAX_FILE_BYTES + 1)
    except OSError as cause:
        message = f"cannot read `{path}`: {str(cause.strerror).lower()}"
        raise error("E0104", message, Span(str(path)), "give the path of a model's file") from None
    formatted = format_bytes(data, str(path))
    if write and formatted != data:
        from ..output import whole_file

        with whole_file(path) as partial:
            partial.write_bytes(formatted)
    return formatted != data
