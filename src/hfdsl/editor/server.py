"""The language server: turns the protocol's requests into questions about a model's text."""

from __future__ import annotations

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path

from lsprotocol import types as lsp
from pygls.lsp.server import LanguageServer
from pygls.uris import from_fs_path, to_fs_path

from hfdsl.errors import ModelError, Source, Span
from hfdsl.model.check.loader import find_faults
from hfdsl.support.resources import version_of
from hfdsl.syntax.formatter import formatted
from .outline import Entry, Outline

_PAUSE_IN_TYPING = 0.25
_MOST_LINES_SHOWN = 12
# Completions and symbols have kinds of the same names.
_KINDS = {
    "param": "Constant", "wedge": "Constant", "var": "Variable", "letter": "TypeParameter", "set": "Class",
    "function": "Function", "built-in": "Function", "market": "Module", "scenario": "Event", "data": "Struct",
    "file": "File", "keyword": "Keyword", "conduct": "EnumMember",
}  # fmt: skip

server = LanguageServer("hfdsl", version_of("hfdsl") or "")
# Checking takes up to seconds. One thread does it, so that other requests are answered meanwhile.
_checker = ThreadPoolExecutor(1)
_outline = lru_cache(8)(Outline)


def _open_files() -> list[str]:
    return [document.uri for document in server.workspace.text_documents.values()]


def _source(uri: str) -> Source:
    path = Path(to_fs_path(uri) or "untitled.hfm")
    text = server.workspace.get_text_document(uri).source
    return Source(path.name, re.sub(r"\r\n?", "\n", text), path.parent)


def _position(text: str, offset: int) -> lsp.Position:
    line = text[text.rfind("\n", 0, offset) + 1 : offset]
    return lsp.Position(text.count("\n", 0, offset), server.workspace.position_codec.client_num_units(line))


def _range(span: Span) -> lsp.Range:
    return lsp.Range(_position(span.source.text, span.start), _position(span.source.text, span.end))


def _location(span: Span) -> lsp.Location:
    return lsp.Location(from_fs_path(str((span.source.folder / span.source.name).resolve())) or "", _range(span))


def _asked(params: lsp.HoverParams | lsp.DefinitionParams | lsp.CompletionParams) -> tuple[Outline, int]:
    source = _source(params.text_document.uri)
    lines = [line + "\n" for line in source.text.split("\n")]
    place = server.workspace.position_codec.position_from_client_units(lines, params.position)
    column = min(place.character, len(lines[place.line]) - 1)
    return _outline(source), sum(map(len, lines[: place.line])) + column


def _diagnostic(fault: ModelError, source: Source) -> lsp.Diagnostic:
    span, message, related = fault.span, "\n".join(filter(None, [fault.message, fault.hint])), None
    if span is None or span.source != source:
        related = [lsp.DiagnosticRelatedInformation(_location(span), fault.message)] if span else None
        message = f"{span.source.name}:{span.line}: {message}" if span else message
        extends = re.search(r'^[^#\n]*\bextends\s*("[^"\n]*")', source.text, re.MULTILINE)
        span = Span(source, *(extends.span(1) if extends else (0, 0)))
    return lsp.Diagnostic(
        _range(span), message, lsp.DiagnosticSeverity.Error, source="hfdsl", related_information=related
    )


def _faults(source: Source) -> list[ModelError]:
    try:
        return find_faults(source)
    except RecursionError:
        return [ModelError("the model nests too deeply")]


async def _check(uri: str, pause: float = 0) -> None:
    def is_current() -> bool:
        return uri in _open_files() and _source(uri) == source

    source = _source(uri)
    await asyncio.sleep(pause)
    if is_current():
        faults = await asyncio.wrap_future(_checker.submit(_faults, source))
        if is_current():
            found = [_diagnostic(fault, source) for fault in faults]
            edition = server.workspace.get_text_document(uri).version
            server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, found, edition))


@server.feature(lsp.TEXT_DOCUMENT_DID_OPEN)
async def opened(params: lsp.DidOpenTextDocumentParams) -> None:
    await _check(params.text_document.uri)


@server.feature(lsp.TEXT_DOCUMENT_DID_CHANGE)
async def changed(params: lsp.DidChangeTextDocumentParams) -> None:
    await _check(params.text_document.uri, _PAUSE_IN_TYPING)


@server.feature(lsp.TEXT_DOCUMENT_DID_SAVE)
async def saved(params: lsp.DidSaveTextDocumentParams) -> None:
    """Any open file may extend the one that was saved."""
    _outline.cache_clear()
    await asyncio.gather(*map(_check, _open_files()))


@server.feature(lsp.TEXT_DOCUMENT_DID_CLOSE)
def closed(params: lsp.DidCloseTextDocumentParams) -> None:
    server.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(params.text_document.uri, []))


def _described(entry: Entry) -> lsp.MarkupContent:
    lines = entry.statement.text.split("\n") if entry.statement else []
    shown = "\n".join([*lines[:_MOST_LINES_SHOWN], *(["..."] if len(lines) > _MOST_LINES_SHOWN else [])])
    parts = [f"```hfm\n{shown}\n```" if shown else "", "" if entry.about in shown else entry.about]
    return lsp.MarkupContent(lsp.MarkupKind.Markdown, "\n\n".join(filter(None, parts)))


@server.feature(lsp.TEXT_DOCUMENT_HOVER)
def hover(params: lsp.HoverParams) -> lsp.Hover | None:
    entry = Outline.meaning(*_asked(params))
    return lsp.Hover(_described(entry)) if entry and (entry.statement or entry.about) else None


@server.feature(lsp.TEXT_DOCUMENT_DEFINITION)
def definition(params: lsp.DefinitionParams) -> lsp.Location | None:
    outline, offset = _asked(params)
    entry = outline.meaning(offset)
    if not entry or not entry.place:
        return None
    is_here = entry.place.source == outline.source
    return lsp.Location(params.text_document.uri, _range(entry.place)) if is_here else _location(entry.place)


@server.feature(lsp.TEXT_DOCUMENT_COMPLETION, lsp.CompletionOptions(trigger_characters=[".", '"']))
def completion(params: lsp.CompletionParams) -> list[lsp.CompletionItem]:
    return [
        lsp.CompletionItem(
            entry.name,
            kind=lsp.CompletionItemKind[_KINDS.get(entry.kind, "Field")],
            detail=entry.kind,
            documentation=_described(entry),
        )
        for entry in Outline.completions(*_asked(params))
    ]


@server.feature(lsp.TEXT_DOCUMENT_DOCUMENT_SYMBOL)
def symbols(params: lsp.DocumentSymbolParams) -> list[lsp.DocumentSymbol]:
    outline = _outline(_source(params.text_document.uri))
    return [
        lsp.DocumentSymbol(
            x.name, lsp.SymbolKind[_KINDS.get(x.kind, "Field")], _range(x.place), _range(x.place), x.kind
        )
        for x in outline.entries
        if x.place and x.place.source == outline.source and x.kind != "letter"
    ]


@server.feature(lsp.TEXT_DOCUMENT_FORMATTING)
def formatting(params: lsp.DocumentFormattingParams) -> list[lsp.TextEdit] | None:
    source = _source(params.text_document.uri)
    try:
        tidy = formatted(source)
    except ModelError:
        return None
    return [lsp.TextEdit(_range(Span(source, 0, len(source.text))), tidy)] if tidy != source.text else []
