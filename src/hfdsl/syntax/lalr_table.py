"""Builds Lark's LALR parser. Its table takes half a second to build, and so is kept in the cache folder."""

import io
import sys
from contextlib import suppress
from functools import cache

import lark

from hfdsl.support.cache import content_key, read, write
from hfdsl.support.resources import GRAMMAR

_CACHE_KIND = "grammar"
_OPTIONS = {"parser": "lalr", "propagate_positions": True}


@cache
def load_lalr_parser() -> lark.Lark:
    """Returns the parser for the grammar. If the cache has no usable copy, it is built and stored there."""
    grammar = GRAMMAR.read_text(encoding="utf-8")
    key = content_key(grammar, repr(_OPTIONS), lark.__version__, sys.version)
    with suppress(Exception):  # A copy that is missing or damaged can fail in any way.
        return lark.Lark.load(io.BytesIO(read(_CACHE_KIND, key) or b""))
    parser = lark.Lark(grammar, **_OPTIONS)
    table = io.BytesIO()
    parser.save(table)
    write(_CACHE_KIND, key, table.getvalue())
    return parser
