"""The language server: turns the protocol's requests into questions about a model's text."""

import asyncio
import io
import re
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path

from lsprotocol import types as lsp
from pygls.lsp.server import LanguageServer
from pygls.uris import from_fs_path, to_fs_path
from pygls.workspace import TextDocument

from hfdsl.errors import ModelError, Source, Span
from hfdsl.model.check.loader import find_errors
from hfdsl.support.resources import version_of
from hfdsl.syntax.formatter import format_source
from .outline import Outline, OutlineItem

# Longer than the gap between keystrokes, so that a model is checked when typing pauses.
_DEBOUNCE_SECONDS = 0.25
# A longer statement is cut short, so that the pop-up does not cover the text.
_MAX_HOVER_LINES = 12
# Completions and symbols have kinds of the same names.
_KINDS = {
    "param": "Constant", "wedge": "Constant", "var": "Variable", "letter": "TypeParameter", "set": "Class",
    "function": "Function", "built-in": "Function", "market": "Module", "scenario": "Event", "data": "Struct",
    "file": "File", "keyword": "Keyword", "conduct": "EnumMember",
}  # fmt: skip


def _protocol_lines(document: TextDocument) -> list[str]:
    """Returns a document's lines with their ends. As in the protocol, only a line feed or carriage return ends one."""
    return io.StringIO(document.source, newline="").readlines()


# pygls also ends a line at a form feed or U+2028, so it would apply each later edit to the wrong line. It offers no way
# to choose the class of its documents.
TextDocument.lines = property(_protocol_lines)  # type: ignore[assignment, method-assign]

server = LanguageServer("hfdsl", version_of("hfdsl") or "")
# Checking takes up to seconds. One thread does it, so that other requests are answered meanwhile.
_checker = ThreadPoolExecutor(1)
_outline = lru_cache(8)(Outline)


def _open_files() -> list[str]:
    """Returns the URI of each file that the editor has open."""
    return [document.uri for document in server.workspace.text_documents.values()]


def _source(uri: str) -> Source:
    """Returns the text that the editor holds for a file, saved or not, with Unix line ends."""
    path = Path(to_fs_path(uri) or "untitled.hfm")
    text = server.workspace.get_text_document(uri).source
    return Source(path.name, re.sub(r"\r\n?", "\n", text), path.parent)


def _position(text: str, offset: int) -> lsp.Position:
    """Converts the character `offset` in `text` to a line and column.

    The column is in the units that the editor counts in, which are usually UTF-16 code units.
    """
    line = text[text.rfind("\n", 0, offset) + 1 : offset]
    return lsp.Position(text.count("\n", 0, offset), server.workspace.position_codec.client_num_units(line))


def _range(span: Span) -> lsp.Range:
    """Converts a span to the protocol's range."""
    return lsp.Range(_position(span.source.text, span.start), _position(span.source.text, span.end))


def _location(span: Span) -> lsp.Location:
    """Converts a span to the protocol's location: its file's URI, and its range there."""
    return lsp.Location(from_fs_path(str((span.source.folder / span.source.name).resolve())) or "", _range(span))


def _outline_and_offset(params: lsp.HoverParams | lsp.DefinitionParams | lsp.CompletionParams) -> tuple[Outline, int]:
    """Returns the outline of a request's file, and its cursor as a character offset."""
    source = _source(params.text_document.uri)
    lines = [line + "\n" for line in source.text.split("\n")]
    place = server.workspace.position_codec.position_from_client_units(lines, params.position)
    column = min(place.character, len(lines[place.line]) - 1)
    return _outline(source), sum(map(len, lines[: place.line])) + column


def _diagnostic(error: ModelError, source: Source) -> lsp.Diagnostic:
    """Converts `error` to a diagnostic, which the editor shows as a mark in the file `source`.

    An error that lies in another file, or has no place, is marked at the file name after `extends`. If `source` extends
    nothing, the mark is at its start.
    """
    span, message, related = error.span, "\n".join(filter(None, [error.message, error.hint])), None
    if span is None or span.source != source:
        related = [lsp.DiagnosticRelatedInformation(_location(span), error.message)] if span else None
        message = f"{span.source.name}:{span.line}: {message}" if span else message
        extends = re.search(r'^[^#\n]*\bextends\s*("[^"\n]*")', source.text, re.MULTILINE)
        span = Span(source, *(extends.span(1) if extends else (0, 0)))
    severity = lsp.DiagnosticSeverity.Error
    return lsp.Diagnostic(_range(span), message, severity, source="hfdsl", related_information=related)


def _find_errors(source: Source) -> list[ModelError]:
    """Returns the model's errors, and counts an overflow of Python's stack as one."""
    try:
        return find_errors(source)
    except RecursionError:
        return [ModelError("the model nests too deeply")]


async def _check(uri: str, pause: float = 0) -> None:
    """Checks a file after `pause` seconds and publishes its errors, unless its text changes meanwhile."""

    def is_current() -> bool:
        return uri in _open_files() and _source(uri) == source

    source = _source(uri)
    await asyncio.sleep(pause)
    if is_current():
        errors = await asyncio.wrap_future(_checker.submit(_find_errors, source))
        if is_current():
            diagnostics = [_diagnostic(error, source) for error in errors]
            version = server.workspace.get_text_document(uri).version
            server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, diagnostics, version))


@server.feature(lsp.TEXT_DOCUMENT_DID_OPEN)
async def on_open(params: lsp.DidOpenTextDocumentParams) -> None:
    """Checks a file that was just opened."""
    await _check(params.text_document.uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_CHANGE)
async def on_change(params: lsp.DidChangeTextDocumentParams) -> None:
    """Checks a file once typing pauses."""
    await _check(params.text_document.uri, _DEBOUNCE_SECONDS)


@server.feature(lsp.TEXT_DOCUMENT_DID_SAVE)
async def on_save(params: lsp.DidSaveTextDocumentParams) -> None:
    """Checks every open file, since any may extend the one that was saved."""
    _outline.cache_clear()
    await asyncio.gather(*map(_check, _open_files()))


@server.feature(lsp.TEXT_DOCUMENT_DID_CLOSE)
def on_close(params: lsp.DidCloseTextDocumentParams) -> None:
    """Clears a closed file's errors."""
    server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(params.text_document.uri, []))


def _documentation(item: OutlineItem) -> lsp.MarkupContent:
    """Returns an item's declaration and description as Markdown."""
    lines = item.statement.text.split("\n") if item.statement else []
    shown = "\n".join([*lines[:_MAX_HOVER_LINES], *(["..."] if len(lines) > _MAX_HOVER_LINES else [])])
    parts = [f"```hfm\n{shown}\n```" if shown else "", "" if item.description in shown else item.description]
    return lsp.MarkupContent(lsp.MarkupKind.Markdown, "\n\n".join(filter(None, parts)))


@server.feature(lsp.TEXT_DOCUMENT_HOVER)
def hover(params: lsp.HoverParams) -> lsp.Hover | None:
    """Explains the word under the cursor."""
    outline, offset = _outline_and_offset(params)
    item = outline.meaning(offset)
    return lsp.Hover(_documentation(item)) if item and (item.statement or item.description) else None


@server.feature(lsp.TEXT_DOCUMENT_DEFINITION)
def definition(params: lsp.DefinitionParams) -> lsp.Location | None:
    """Returns where the word under the cursor is declared."""
    outline, offset = _outline_and_offset(params)
    item = outline.meaning(offset)
    if not item or not item.name_span:
        return None
    is_here = item.name_span.source == outline.source
    return lsp.Location(params.text_document.uri, _range(item.name_span)) if is_here else _location(item.name_span)


@server.feature(lsp.TEXT_DOCUMENT_COMPLETION, lsp.CompletionOptions(trigger_characters=[".", '"']))
def completion(params: lsp.CompletionParams) -> list[lsp.CompletionItem]:
    """Returns what may be typed at the cursor."""
    outline, offset = _outline_and_offset(params)
    offers = []
    for item in outline.completions(offset):
        kind = lsp.CompletionItemKind[_KINDS.get(item.kind, "Field")]
        offers.append(lsp.CompletionItem(item.name, kind=kind, detail=item.kind, documentation=_documentation(item)))
    return offers


@server.feature(lsp.TEXT_DOCUMENT_DOCUMENT_SYMBOL)
def symbols(params: lsp.DocumentSymbolParams) -> list[lsp.DocumentSymbol]:
    """Returns the names that a file declares, for the editor's outline."""
    outline = _outline(_source(params.text_document.uri))
    declared = []
    for item in outline.items:
        if item.name_span and item.name_span.source == outline.source and item.kind != "letter":
            kind, place = lsp.SymbolKind[_KINDS.get(item.kind, "Field")], _range(item.name_span)
            declared.append(lsp.DocumentSymbol(item.name, kind, place, place, item.kind))
    return declared


@server.feature(lsp.TEXT_DOCUMENT_FORMATTING)
def formatting(params: lsp.DocumentFormattingParams) -> list[lsp.TextEdit] | None:
    """Returns the edits that format a file: one that replaces all its text, or none if it is tidy already.

    Returns None if the file does not parse.
    """
    source = _source(params.text_document.uri)
    try:
        tidy = format_source(source)
    except ModelError:
        return None
    return [lsp.TextEdit(_range(Span(source, 0, len(source.text))), tidy)] if tidy != source.text else []
