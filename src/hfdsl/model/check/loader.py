"""Finds every fault that shows in a model's text, with no data read."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from hfdsl.errors import Faults, ModelError, Source, Span
from hfdsl.syntax import ast as t
from hfdsl.syntax.parser import parse_around_faults, read_source
from .includes import Nodes, read_declarations, with_base
from .scenarios import check_scenarios


def find_faults(source: Source) -> list[ModelError]:
    """The faults of syntax and of meaning, in the file's order. A span may lie in a file that this one extends."""
    faults = Faults()
    nodes, dropped = parse_around_faults(source, faults)
    # Without its `extends`, nothing that the file uses would seem declared.
    if not any(re.search(r"\bextends\b", span.text) for span in dropped):
        try:
            check_scenarios(with_base(nodes, source.folder / source.name))
        except ModelError as error:
            for fault in error.faults:
                if not _may_follow(fault, nodes, dropped):
                    faults.add(fault)
    return faults.in_order()


def read_model(path: Path) -> Nodes:
    """The declarations. If they cannot be read, the error also has the faults that checking the rest would find."""
    try:
        return read_declarations(path)
    except ModelError:
        Faults(find_faults(read_source(path))).raise_any()
        raise


def _may_follow(fault: ModelError, nodes: Sequence[t.Node], dropped: Sequence[Span]) -> bool:
    """Whether the fault could be there only because a statement that does not parse was left out."""
    lost = {word for span in dropped for word in re.findall(r"\w+", span.text)}
    lost -= {node.head.name for node in nodes if isinstance(node, t.Named)}
    damaged = [node.span for node in nodes if any(node.span.holds(span) for span in dropped)]
    return fault.cites(lost) or any(fault.span and x.holds(fault.span) and x.line == fault.span.line for x in damaged)
