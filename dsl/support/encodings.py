"""Decoding the bytes of a model or a table.

The rules are fixed because a statistical detector misreads short files, such as `£,n` in UTF-8 or Windows-1252.
"""

_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")  # UTF-32's mark begins with UTF-16's


def encoding_of(data: bytes) -> str:
    """Name the encoding: that of a byte-order mark, else UTF-16 by its zeros, UTF-8 if valid, or Windows-1252."""
    if marked := next((encoding for encoding in _UNICODE if data.startswith("\ufeff".encode(encoding))), None):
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
    """Decode a file's bytes in the encoding that they have, and drop any byte-order mark."""
    return data.decode(encoding_of(data), errors).removeprefix("\ufeff")
