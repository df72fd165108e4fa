"""Paths of parameters, from an economy that is easier to solve to the one that is wanted."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.cells import is_text
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.nodes import Expr, Lookup, Reduce, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in
from hfdsl.support.array_types import Array


def _structure(problem: Problem) -> Iterator[Expr]:
    """The conditions and indices of a problem. What they read names things, and has no halfway values."""
    for part in problem.statements:
        yield from part.domain.conditions
    for leaf in (leaf for x in problem.equations for leaf in all_leaves(x.left - x.right)):
        yield from (index.value for index in leaf.indices if isinstance(index, Lookup))
        if isinstance(leaf, Reduce):
            yield from leaf.rule.conditions
        elif is_op(leaf, "if") and not problem.moves(leaf.operands[0]):
            yield leaf.operands[0]


class Path:
    """Moves each numeric parameter from its value in `origin`, or with no origin from its average, to its own."""

    def __init__(self, problem: Problem, target: Economy, origin: Economy | None) -> None:
        model = target.model
        held = frozenset().union(*map(names_in, [*_structure(problem), *model.set_formulas]))
        self._target, self._ends = target, {}
        self._held = {name: target.table(name) for name in held if model.quantities[name].role == "param"}
        for quantity in model.quantities_with_role("param"):
            name, table = quantity.name, target.table(quantity.name)
            follows = name not in target.given and quantity.value is not None and names_in(quantity.value)
            if name in held or name in problem.unknowns or follows or is_text(table.values):
                continue
            start = origin.table(name).on(table.cells).values if origin else _average(table.values)
            if not is_text(start) and not np.allclose(start, table.values, rtol=1e-12, atol=0, equal_nan=True):
                self._ends[name] = np.where(np.isfinite(start) & np.isfinite(table.values), start, table.values), table

    @property
    def moves(self) -> bool:
        return bool(self._ends)

    def at(self, progress: float) -> Economy:
        moved = {
            name: Table(end.cells, _between(start, end.values, progress)) for name, (start, end) in self._ends.items()
        }
        return self._target.with_changes({**self._held, **moved})


def _average(values: Array) -> Array:
    """Zeros stay, since they often say that something is not there."""
    usable = np.isfinite(values) & (values != 0)
    if not usable.any():
        return values
    known = values[usable]
    return np.where(usable, np.exp(np.log(known).mean()) if known.min() > 0 else known.mean(), values)


def _between(start: Array, end: Array, progress: float) -> Array:
    with np.errstate(all="ignore"):
        moved = np.where((start > 0) & (end > 0), start * (end / start) ** progress, start + progress * (end - start))
    return np.where(start == end, end, moved)
