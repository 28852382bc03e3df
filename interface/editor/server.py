"""`lsp`: a language server over standard input and output. It checks, and never solves or runs."""

from __future__ import annotations

import asyncio
import os
import re
from bisect import bisect_left, bisect_right
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from lsprotocol import types
from pygls import uris
from pygls.lsp.server import LanguageServer

from schisto.dsl import Diagnostic, ModelError, Span, editor, format_text

from ..loading import LIBRARY
from ..version import __version__
from .hovering import hover

_PAUSE = 0.15  # seconds without a keystroke, after which a file is checked
_KINDS = {
    **dict.fromkeys(("fn", "function"), types.CompletionItemKind.Function),
    **dict.fromkeys(("control", "scenario", "event"), types.CompletionItemKind.Event),
    **dict.fromkeys(("param", "built-in"), types.CompletionItemKind.Constant),
    "keyword": types.CompletionItemKind.Keyword,
    "unit": types.CompletionItemKind.Unit,
    "dim": types.CompletionItemKind.Enum,
    "label": types.CompletionItemKind.EnumMember,
    "model": types.CompletionItemKind.Module,
}


class Server(LanguageServer):
    """A `Span` counts composed letters from 1, and the editor counts code units of the text as it is, from 0."""

    def __init__(self) -> None:
        # Whole texts, because pygls applies an edit by Python's idea of a line, which is not the protocol's.
        super().__init__("schisto", __version__, text_document_sync_kind=types.TextDocumentSyncKind.Full)
        self._outlines: dict[str, editor.Outline] = {}
        self._due: asyncio.TimerHandle | None = None
        self.retired = False

    def buffers(self) -> dict[str, str]:
        # Not by pygls's keys: they are already unquoted, so a `#` or `%` in a path would be misread.
        return {_path(document.uri): document.source for document in self.workspace.text_documents.values()}

    def outline(self, uri: str) -> editor.Outline:
        if (file := _path(uri)) not in self._outlines:
            self._outlines[file] = editor.Outline.of_buffer(file, {file: "", **self.buffers()}, LIBRARY)
        return self._outlines[file]

    def changed(self, file: str | None = None) -> None:
        """Forgets what was known of the models that are or extend `file`; by default, of all."""
        known = self._outlines.items()
        self._outlines = {name: one for name, one in known if file and file not in (name, *one.bases)}
        if self._due:
            self._due.cancel()
        self._due = asyncio.get_running_loop().call_later(_PAUSE, self._publish)

    def retire(self) -> None:
        self.retired = True
        if self._due:
            self._due.cancel()

    def _publish(self) -> None:
        for document in list(self.workspace.text_documents.values()):
            outline = self.outline(document.uri)
            found = [self._diagnostic(outline, each) for each in outline.diagnostics()]
            self.text_document_publish_diagnostics(
                types.PublishDiagnosticsParams(document.uri, found, document.version)
            )

    def _diagnostic(self, outline: editor.Outline, found: Diagnostic) -> types.Diagnostic:
        """One that lies in another file is shown where this one names that file, or else its base."""
        span, message, related = found.span, found.message + f"\n{found.hint}" * bool(found.hint), None
        if span.file != outline.file:
            named = [place for place, path in outline.links if path == span.file]
            named += [place for place, _ in outline.links[:1] if outline.bases]
            if os.path.isabs(span.file):
                related = [types.DiagnosticRelatedInformation(self.location(span), found.message)]
                message = f"in {Path(span.file).name}" + f", line {span.line}" * bool(span.line) + f": {message}"
            span = named[0] if named else Span(outline.file)
        severity = types.DiagnosticSeverity.Error if found.severity == "error" else types.DiagnosticSeverity.Warning
        return types.Diagnostic(
            self.range(span), message, severity, found.code, source="schisto", related_information=related
        )

    def lines(self, file: str) -> list[str]:
        return re.split(r"\r\n|\r|\n", self.buffers().get(file, ""))

    def range(self, span: Span) -> types.Range:
        """A span without a column is its whole line, and one without a line the first."""
        row, lines = max(span.line - 1, 0), self.lines(span.file)
        line = lines[row] if row < len(lines) and lines[row] else span.source
        first, last = (span.column - 1, span.column - 1 + span.length) if span.column else (0, len(line))
        start, end = (self.units(line[: _uncomposed(line, count)]) for count in (first, last))
        return types.Range(types.Position(row, start), types.Position(row, end))

    def location(self, span: Span) -> types.Location:
        opened = [each.uri for each in self.workspace.text_documents.values() if _path(each.uri) == span.file]
        return types.Location(opened[0] if opened else Path(span.file).as_uri(), self.range(span))

    def cursor(self, asked: Any) -> tuple[editor.Outline, int, int]:
        outline, position = self.outline(asked.text_document.uri), asked.position
        line = "".join(self.lines(outline.file)[position.line : position.line + 1])
        count = bisect_left(range(len(line)), position.character, key=lambda count: self.units(line[:count]))
        return outline, position.line + 1, len(editor.normalise(line[:count])) + 1

    def units(self, text: str) -> int:
        return int(self.workspace.position_codec.client_num_units(text))


def _path(uri: str) -> str:
    """A text that has no file yet lies in the working directory."""
    path = uris.to_fs_path(uri) if uris.uri_scheme(uri) == "file" else None
    return os.path.abspath(path or re.sub(r"\W", "_", unquote(uri)))


def _uncomposed(line: str, count: int) -> int:
    """How many characters of a line make its first `count` composed letters."""
    return bisect_right(range(len(line) + 1), count, key=lambda end: len(editor.normalise(line[:end]))) - 1


def serve() -> int:
    """Gives the protocol's exit status, which pygls would swallow: 0 only if the editor first asked it to shut down."""
    server = Server()
    server.feature(types.SHUTDOWN)(lambda _: server.retire())

    @server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
    def edited(asked: types.DidChangeTextDocumentParams) -> None:
        server.changed(_path(asked.text_document.uri))

    @server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
    def closed(asked: types.DidCloseTextDocumentParams) -> None:
        server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(asked.text_document.uri, []))
        server.changed()

    for event in (types.TEXT_DOCUMENT_DID_OPEN, types.TEXT_DOCUMENT_DID_SAVE, types.WORKSPACE_DID_CHANGE_WATCHED_FILES):
        server.feature(event)(lambda _: server.changed())

    @server.feature(types.TEXT_DOCUMENT_HOVER)
    def hovered(asked: types.HoverParams) -> types.Hover | None:
        outline, line, column = server.cursor(asked)
        if not (found := editor.symbol_at(outline, line, column)):
            return None
        text = types.MarkupContent(types.MarkupKind.Markdown, hover(outline, found[1]))
        return types.Hover(text, server.range(found[0]))

    @server.feature(types.TEXT_DOCUMENT_DEFINITION)
    def defined(asked: types.DefinitionParams) -> types.Location | None:
        found = editor.symbol_at(*server.cursor(asked))
        return server.location(found[2].span) if found and found[2].span else None

    @server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=["["]))
    def completed(asked: types.CompletionParams) -> list[types.CompletionItem]:
        return [
            types.CompletionItem(
                one.name,
                kind=_KINDS.get(one.kind, types.CompletionItemKind.Variable),
                detail=one.description or one.kind,
                sort_text=f"{rank:06}",
            )
            for rank, one in enumerate(editor.completions(*server.cursor(asked)))
        ]

    @server.feature(types.TEXT_DOCUMENT_FORMATTING)
    def formatted(asked: types.DocumentFormattingParams) -> list[types.TextEdit] | None:
        file = _path(asked.text_document.uri)
        text, lines = server.buffers().get(file, ""), server.lines(file)
        try:
            tidy = format_text(text, file)
        except ModelError:
            return None  # the diagnostics say why
        end = types.Position(len(lines) - 1, server.units(lines[-1]))
        return [types.TextEdit(types.Range(types.Position(0, 0), end), tidy)] * (tidy != text)

    server.start_io()
    return int(not server.retired)
