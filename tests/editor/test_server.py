"""pygls's own client drives `hfdsl lsp` over standard input and output."""

import asyncio
import sys
from pathlib import Path

import pytest

pytest.importorskip("pygls")
from lsprotocol import types as lsp
from pygls.lsp.client import LanguageClient
from pygls.uris import to_fs_path

BASE = """data firms = "firms.csv"
set firm[f, g] = rows(firms)
param gamma = 4 "elasticity"
market goods extends "blocks/ces" { sigma = gamma }
"""
MODEL = """model "Mine" extends "base.hfm"
function twice(x) = 2 * x
maximize profit[f] = (p[f] - 1) * y[f] over y[f]
report a = ("😀" == "😀") + gamma * twice(goods.markup[1]) + gamma(2)
"""


class Editor:
    def __init__(self, folder):
        self.folder, self.loop, self.version = folder, asyncio.new_event_loop(), 0
        self.client, self.published = LanguageClient("test", "1"), asyncio.Queue()
        self.client.feature(lsp.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)(lambda params: self.published.put_nowait(params))
        self.document = lsp.TextDocumentIdentifier((folder / "my model.hfm").as_uri())
        self.wait(self.client.start_io(sys.executable, "-m", "hfdsl", "lsp"))
        self.ask("initialize", lsp.InitializeParams(lsp.ClientCapabilities()))
        self.client.initialized(lsp.InitializedParams())
        item = lsp.TextDocumentItem(self.document.uri, "hfm", 0, MODEL)
        self.client.text_document_did_open(lsp.DidOpenTextDocumentParams(item))
        self.first_errors = self.errors()

    def wait(self, work):
        return self.loop.run_until_complete(asyncio.wait_for(work, 120))

    def ask(self, method, params):
        return self.wait(getattr(self.client, f"{method}_async")(params))

    def errors(self):
        while (published := self.wait(self.published.get())).version != self.version:
            pass
        return list(published.diagnostics)

    def type(self, text):
        """Replaces the text, and gives the position of its `|`."""
        self.version += 1
        edition = lsp.VersionedTextDocumentIdentifier(self.version, self.document.uri)
        change = lsp.TextDocumentContentChangeWholeDocument(text.replace("|", ""))
        self.client.text_document_did_change(lsp.DidChangeTextDocumentParams(edition, [change]))
        lines = text.partition("|")[0].split("\n")
        return lsp.Position(len(lines) - 1, len(lines[-1].encode("utf-16-le")) // 2)


@pytest.fixture(scope="module")
def editor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models é")
    (folder / "base.hfm").write_text(BASE)
    (folder / "firms.csv").write_text("sales,Net Sales\n1,2\n")
    opened = Editor(folder)
    yield opened
    opened.ask("shutdown", None)
    opened.client.exit(None)
    opened.wait(opened.client.stop())
    opened.loop.close()
    assert opened.client._server.returncode == 0


def pointed(mark):
    assert mark.replace("|", "") in MODEL
    return MODEL.replace(mark.replace("|", ""), mark, 1)


def test_errors_come_all_at_once_and_go_when_mended(editor):
    assert editor.first_errors == []
    start = editor.type(MODEL.replace("+ gamma *", "+ |gama *").replace("\n", "\r\n") + "param b = 1 2\r\n")
    misspelt, unparsed = editor.errors()
    assert misspelt.range == lsp.Range(start, lsp.Position(3, start.character + 4))
    assert "Did you mean `gamma`?" in misspelt.message and unparsed.range.start == lsp.Position(4, 12)
    editor.type(MODEL)
    assert editor.errors() == []


@pytest.mark.parametrize("mark", ["\f", "\v", "\x1c", "\x85", "\u2028", "\u2029"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_an_edit_lands_on_its_line_whatever_a_comment_holds(editor, mark, end):
    editor.type(end.join([f"# one{mark}# two", "param a = 1", "param b =  2", ""]))
    editor.version += 1
    edition = lsp.VersionedTextDocumentIdentifier(editor.version, editor.document.uri)
    change = lsp.TextDocumentContentChangePartial(lsp.Range(lsp.Position(2, 10), lsp.Position(2, 12)), "  7")
    editor.client.text_document_did_change(lsp.DidChangeTextDocumentParams(edition, [change]))
    params = lsp.DocumentFormattingParams(editor.document, lsp.FormattingOptions(4, True))
    (edit,) = editor.ask("text_document_formatting", params)
    assert edit.new_text.endswith("param a = 1\nparam b = 7\n")


def test_saving_a_base_shows_its_errors_at_the_extends(editor):
    editor.type(MODEL)
    editor.errors()
    (editor.folder / "base.hfm").write_text(BASE + "report b = nil\n")
    editor.client.text_document_did_save(lsp.DidSaveTextDocumentParams(editor.document))
    (error,) = editor.errors()
    (editor.folder / "base.hfm").write_text(BASE)
    assert error.message.startswith("base.hfm:5: `nil`") and error.range.start == lsp.Position(0, 21)
    assert Path(to_fs_path(error.related_information[0].location.uri)) == editor.folder / "base.hfm"


@pytest.mark.parametrize(
    ("mark", "shown"),
    [
        ("+ gam|ma *", 'param gamma = 4 "elasticity"'),
        ("gam|ma(2)", "built-in function"),
        ("p[|f] -", "index letter of `firm`"),
        ("mar|kup", "marginal revenue"),
        ("maxi|mize", "first-order conditions"),
        ('"Mi|ne"', None),
    ],
)
def test_hover(editor, mark, shown):
    found = editor.ask("text_document_hover", lsp.HoverParams(editor.document, editor.type(pointed(mark) + "var (")))
    assert shown in found.contents.value if shown else found is None


@pytest.mark.parametrize(
    ("mark", "file", "place"),
    [
        ("+ gamma| *", "base.hfm", (2, 6)),
        ("* tw|ice", "my model.hfm", (1, 9)),
        ("2 * |x", "my model.hfm", (1, 15)),
        ("goo|ds.", "base.hfm", (3, 7)),
        ("base.h|fm", "base.hfm", (0, 0)),
    ],
)
def test_definition(editor, mark, file, place):
    found = editor.ask("text_document_definition", lsp.DefinitionParams(editor.document, editor.type(pointed(mark))))
    assert (Path(to_fs_path(found.uri)), found.range.start) == (editor.folder / file, lsp.Position(*place))


@pytest.mark.parametrize(
    ("line", "offered", "left_out"),
    [
        ("report b = ga|", {"gamma", "goods_sigma", "twice", "quantile", "if"}, {"x"}),
        ("report b = goods.|", {"markup"}, {"gamma", "markdown"}),
        ("report b = baseline.p|", {"p", "profit"}, {"firms"}),
        ("param b[f] = firms.|", {"sales", '"Net Sales"'}, {"gamma"}),
        ("scenario s { goods.conduct = | }", {"cournot", "bertrand"}, {"gamma"}),
        ('market shop extends "|', {"base.hfm", "blocks/kimball"}, {"gamma"}),
        ("# ga|", set(), {"gamma"}),
        ('data more = "more.csv" |', {"header", "missing", "where"}, {"gamma", "if"}),
        ('data more = "a b.csv" header 1, 2 text "id" y|', {"years"}, {"header", "text"}),
        ('data more = "more.csv" where ga|', {"gamma"}, {"header"}),
    ],
)
def test_completion_in_an_unfinished_line(editor, line, offered, left_out):
    items = editor.ask("text_document_completion", lsp.CompletionParams(editor.document, editor.type(MODEL + line)))
    labels = {item.label for item in items}
    assert offered <= labels and labels.isdisjoint(left_out)


def test_outline_and_formatting(editor):
    request = lsp.DocumentFormattingParams(editor.document, lsp.FormattingOptions(4, True))
    editor.type("var x,y>0\nscenario s {a=1}")
    symbols = editor.ask("text_document_document_symbol", lsp.DocumentSymbolParams(editor.document))
    assert [symbol.name for symbol in symbols] == ["x", "y", "s"]
    (edit,) = editor.ask("text_document_formatting", request)
    assert (edit.new_text, edit.range.end) == ("var x, y > 0\nscenario s { a = 1 }\n", lsp.Position(1, 16))
    editor.type("var (")
    assert editor.ask("text_document_formatting", request) is None
