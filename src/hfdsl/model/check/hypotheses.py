"""Reads the `test` lines of an `estimate` block."""

from __future__ import annotations

from hfdsl.errors import ModelError
from hfdsl.syntax import ast as t
from .estimate_block import Block

TEST_HINT = "Write `test NAME = a == b`, and join several equalities with `and`."


def hypotheses(block: Block) -> dict[str, tuple[t.Node, t.Clause]]:
    """Each test's restrictions and its line, by its name."""
    found: dict[str, tuple[t.Node, t.Clause]] = {}
    for line in block.lines("test"):
        name = line.arguments[0] if len(line.arguments) == 1 else None
        if not isinstance(name, t.Name) or name.indices or name.path[1:] or line.by or not line.value:
            raise ModelError("`test` is not written so", line.span, TEST_HINT)
        if name.name in found:
            raise ModelError(f"the test `{name.name}` is declared twice", name.span, "Rename one of them.")
        found[name.name] = line.value, line
    return found
