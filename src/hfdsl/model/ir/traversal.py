"""Lists all the templates that statements hold, whatever kind they are."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass

from .nodes import Expr, Leaf
from .rewrite import all_leaves
from .statements import Origin


def leaves_by_statement(statements: object, origin: Origin | None = None) -> Iterator[tuple[Origin, Leaf]]:
    """Yields each leaf of each template in `statements`, with the origin of the innermost statement that holds it.

    `statements` is a statement, a whole model, or a collection of these. `origin` stands for a part that has none.
    """
    if isinstance(statements, Expr):
        yield from ((origin, leaf) for leaf in all_leaves(statements) if origin)
    elif isinstance(statements, Mapping | tuple | list):
        for part in statements.values() if isinstance(statements, Mapping) else statements:
            yield from leaves_by_statement(part, origin)
    elif is_dataclass(statements) and not isinstance(statements, Origin):
        parts = [getattr(statements, field.name) for field in fields(statements)]
        yield from leaves_by_statement(parts, getattr(statements, "origin", origin))
