"""Loads a model file, and finds every error that shows in its text without reading any data."""

import re
from collections.abc import Sequence
from pathlib import Path

from hfdsl.errors import ErrorCollector, ModelError, Source, Span
from hfdsl.syntax import ast
from hfdsl.syntax.parser import parse_with_recovery, read_source
from .includes import merge_extended_files, read_statements
from .scenarios import check_scenarios


def find_errors(source: Source) -> list[ModelError]:
    """Returns a text's syntactic and semantic errors, in order. Some may lie in a file that this one extends."""
    errors = ErrorCollector()
    nodes, dropped = parse_with_recovery(source, errors)
    # If an `extends` did not parse, nothing that the file takes from there would seem declared.
    if not any(re.search(r"\bextends\b", span.text) for span in dropped):
        try:
            check_scenarios(merge_extended_files(nodes, source.folder / source.name))
        except ModelError as combined:
            for error in combined.faults:
                if not _is_cascading_error(error, nodes, dropped):
                    errors.add(error)
    return errors.sorted_errors()


def read_model(path: Path) -> ast.Nodes:
    """Returns the statements of the file at `path`, merged with those of the files that it extends.

    If that fails, the rest of the file is still checked, and one `ModelError` is raised with all the errors found.
    """
    try:
        return read_statements(path)
    except ModelError:
        ErrorCollector(find_errors(read_source(path))).raise_if_any()
        raise


def _is_cascading_error(error: ModelError, nodes: Sequence[ast.Node], dropped: Sequence[Span]) -> bool:
    """Tells whether `error` may be only a consequence of statements that did not parse.

    `nodes` are the statements that parsed, and `dropped` are the spans of those that did not. The answer is yes if
    `error` quotes a name that a dropped statement may have declared, or if it is on the first line of a block that has
    lost a statement.
    """
    lost_names = {word for span in dropped for word in re.findall(r"\w+", span.text)}
    lost_names -= {node.head.name for node in nodes if isinstance(node, ast.Declaration)}
    if error.cites(lost_names):
        return True
    damaged_blocks = [node.span for node in nodes if any(node.span.contains_start_of(span) for span in dropped)]
    place = error.span
    return any(place and block.contains_start_of(place) and block.line == place.line for block in damaged_blocks)
