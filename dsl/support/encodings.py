"""From the bytes of a model or a table to its text."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16's mark, which begins it
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def encoding_of(data: bytes) -> str:
    """By its byte-order mark; else UTF-16 if it has that encoding's zeros, UTF-8 if it is valid, or Windows-1252."""
    if marked := next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None):
        return marked
    start = data[:400]
    if 0 in start[:2] or 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes, errors: str = "strict") -> str:
    """Without any byte-order mark."""
    return data.decode(encoding_of(data), errors).removeprefix("\ufeff")
