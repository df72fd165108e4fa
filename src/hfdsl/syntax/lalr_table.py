"""The LALR parser, whose table takes half a second to build and so is kept in the cache folder."""

from __future__ import annotations

import io
import sys
from contextlib import suppress
from functools import cache

import lark

from hfdsl.support.cache import content_key, read, write
from hfdsl.support.resources import GRAMMAR

_KIND = "grammar"
_OPTIONS = {"parser": "lalr", "propagate_positions": True}


@cache
def lalr_parser() -> lark.Lark:
    grammar = GRAMMAR.read_text(encoding="utf-8")
    key = content_key(grammar, repr(_OPTIONS), lark.__version__, sys.version)
    with suppress(Exception):
        return lark.Lark.load(io.BytesIO(read(_KIND, key) or b""))
    parser = lark.Lark(grammar, **_OPTIONS)
    parser.save(table := io.BytesIO())
    write(_KIND, key, table.getvalue())
    return parser
