"""The formatter. The modeller's line breaks, comments and numerals stay as they are."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise

from ..diagnostics import Diagnostic, ModelError, Span, error
from ..limits import MAX_FILE_BYTES
from ..support.encodings import encoding_of
from . import Token, parse, tokenise, tree
from .parser import CONTINUES, too_long

INDENT = "  "
OPENERS, CLOSERS = ("(", "[", "{"), (")", "]", "}")


def format_text(text: str, file: str = "<string>") -> str:
    """Put a model's text in the standard layout, or raise if it has a syntax error or would change its meaning."""
    parsed = parse(text, file)
    if parsed.errors:
        refusal = Diagnostic("E1501", "a file with syntax errors is not formatted", Span(file), "mend them first")
        raise ModelError([*parsed.errors, refusal])
    lines = _with_comments(_spaced_out(list(_laid_out(tokenise(text, file), Spacing(parsed)))))
    ending = "\r\n" if text.partition("\n")[0].endswith("\r") else "\n"
    formatted = "".join(line + ending for line in lines)
    if list(meaning(parse(formatted, file))) != list(meaning(parsed)):
        message = "this file cannot be formatted without changing its meaning"
        raise error("E1501", message, Span(file), "it is left as it was; this is a fault of the formatter")
    return formatted


def format_bytes(data: bytes, file: str) -> bytes:
    """Format a file's content, keeping its encoding and any byte-order mark."""
    if len(data) > MAX_FILE_BYTES:
        raise too_long(file)
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        message = "some bytes of this file are not text, and would be lost"
        raise error("E1501", message, Span(file), "save it as UTF-8") from None
    return ("\ufeff" * text.startswith("\ufeff") + format_text(text, file)).encode(encoding)


def meaning(node: object) -> Iterator[object]:
    """Flatten a tree without its spans, so that two layouts of one model compare equal."""
    waiting = [node]
    while waiting:
        if isinstance(found := waiting.pop(), tuple):
            waiting.extend(found)
            yield type(found), len(found)
        elif not isinstance(found, Span):
            yield found


class Spacing:
    """Where spaces go between the tokens of a file. Its tree tells `f(x)` from `rate (x)`, and `-x` from `a - x`."""

    def __init__(self, parsed: tree.File) -> None:
        self._leading = {
            (node.span.line, node.span.column)
            for node in tree.descend(parsed.statements)
            if isinstance(node, tree.Prefix | tree.Bracket | tree.Listing)
        }
        nodes = list(tree.descend(parsed.statements))
        words = [node.name for node in nodes if isinstance(node, tree.Rule)]
        words += [node.target for node in nodes if isinstance(node, tree.Remove) and isinstance(node.target, tree.Word)]
        # Only in `dS/dt` does a token start just before such a name.
        self._differentials = {(word.span.line, word.span.column - 1) for word in words}

    def join(self, tokens: Sequence[Token]) -> str:
        """Write the tokens of one line with the standard spaces and spellings."""
        gaps = ["", *(" " * self._has_space(left, right) for left, right in pairwise(tokens))]
        for at, token in enumerate(tokens[:-2]):
            if (token.span.line, token.span.column) in self._differentials:
                gaps[at + 1] = gaps[at + 2] = ""
        return "".join(gap + _plain(token) for gap, token in zip(gaps, tokens, strict=False))

    def _starts_operand(self, token: Token) -> bool:
        return (token.span.line, token.span.column) in self._leading

    def _has_space(self, left: Token, right: Token) -> bool:
        if left.kind in ("(", "[", "^", "..") or right.kind in (")", "]", ",", ";", ":", "%", "^", ".."):
            return False
        if (left.kind == "-" and self._starts_operand(left)) or (left.kind, right.kind) == ("{", "}"):
            return False
        return right.kind not in ("(", "[") or self._starts_operand(right)


def without_idle_separators(tokens: Iterable[Token]) -> list[Token]:
    """Drop each `;` that does not stand between two statements."""
    kept: list[Token] = []
    for token in tokens:
        if token.kind == "}" and kept and kept[-1].kind == ";":
            kept.pop()
        if token.kind != ";" or (kept and kept[-1].kind not in (";", "{")):
            kept.append(token)
    return kept[:-1] if kept and kept[-1].kind == ";" else kept


def _plain(token: Token) -> str:
    """Spell a token in the standard way: `*` for `×`, and straight quotes."""
    if token.kind == "<string>":
        return f'"{token.text[1:-1]}"'
    return token.text.replace("−", "-") if token.kind in ("<word>", "<number>") else token.kind


def _laid_out(tokens: Iterable[Token], spacing: Spacing) -> Iterator[tuple[str, str]]:
    """Yield the code of each line, indented, and its comment."""
    opened: list[tuple[str, int]] = []  # each open bracket, and the level at which it closes
    continued = False
    for _, on_line in groupby(tokens, lambda token: token.span.line):
        *written, _ = on_line
        comment = written.pop().text.rstrip() if written and written[-1].kind == "<comment>" else ""
        code = without_idle_separators(written)
        level = opened[-1][1] + (not code or code[0].kind not in CLOSERS) if opened else 0
        hanging = continued and not (opened and opened[-1][0] != "{")
        yield INDENT * (level + hanging) + spacing.join(code) if code or comment else "", comment
        for token in code:
            if token.kind in OPENERS:
                opened.append((token.kind, level + (hanging and token.kind != "{")))
            elif token.kind in CLOSERS:
                closed = opened.pop()[1]
                if closed < level:  # what follows belongs with the line that opened it
                    level, hanging = closed, False
        continued = code[-1].kind in CONTINUES if code else continued


def _spaced_out(lines: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Reduce each run of empty lines to one, and to none at either end of the file or of a block."""
    kept: list[tuple[str, str]] = []
    gap = False
    for code, comment in lines:
        if code or comment:
            if gap and kept and not kept[-1][0].endswith(OPENERS) and not code.lstrip().startswith(CLOSERS):
                kept.append(("", ""))
            kept.append((code, comment))
        gap = not code and not comment
    return kept


def _with_comments(lines: list[tuple[str, str]]) -> Iterator[str]:
    """Join each line to its comment, aligning the comments that end neighbouring lines."""
    for trailing, group in groupby(lines, lambda line: bool(line[0].strip() and line[1])):
        run = list(group)
        width = max(len(code) for code, _ in run) + 2 if trailing else 0
        yield from (code.ljust(width) + comment for code, comment in run)
