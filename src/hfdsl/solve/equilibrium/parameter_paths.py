"""Paths of parameters for continuation, from an economy that is easier to solve to the one that is wanted."""

from collections.abc import Iterator

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.model.ir.nodes import Expr, Lookup, Reduce, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in
from hfdsl.support.array_types import FloatArray


class ParameterPath:
    """Interpolates the numeric parameters from their values in the economy `origin` to those in `target`.

    If `origin` is None, each parameter starts from its average over its cells, so that all firms start equal.
    Parameters that decide which rows and terms exist keep their values in `target` all along. A parameter defined by a
    formula is not interpolated, but recomputed from the parameters that the formula reads.
    """

    def __init__(self, problem: Problem, target: Economy, origin: Economy | None) -> None:
        model = target.model
        structural = frozenset().union(*map(names_in, [*_structural_expressions(problem), *model.set_size_formulas]))
        self._target = target
        self._fixed = {name: target.table(name) for name in structural if model.quantities[name].role == "param"}
        # For each parameter that changes along the path, its first values and its last table.
        self._ends: dict[str, tuple[FloatArray, Table]] = {}
        for quantity in model.quantities_with_role("param"):
            name, end = quantity.name, target.table(quantity.name)
            is_formula = name not in target.given and quantity.value is not None and names_in(quantity.value)
            if name in structural or name in problem.unknowns or is_formula or is_text(end.values):
                continue
            start = origin.table(name).on(end.cells).values if origin else _equalize(end.values)
            if not is_text(start) and not np.allclose(start, end.values, rtol=1e-12, atol=0, equal_nan=True):
                self._ends[name] = np.where(np.isfinite(start) & np.isfinite(end.values), start, end.values), end

    @property
    def is_constant(self) -> bool:
        """Whether no parameter changes along the path, so that continuation cannot help."""
        return not self._ends

    def economy_at(self, progress: float) -> Economy:
        """Returns the economy at a point of the path, from the origin at 0 to the target at 1."""
        interpolated = {
            name: Table(end.cells, _interpolate(start, end.values, progress))
            for name, (start, end) in self._ends.items()
        }
        return self._target.with_changes({**self._fixed, **interpolated})


def _structural_expressions(problem: Problem) -> Iterator[Expr]:
    """Yields the expressions that decide which rows and terms the problem has.

    They are the conditions of statements and reductions, computed indices, and the tests of an `if` that read no
    unknown. A parameter that one of them reads cannot be interpolated.
    """
    for statement in problem.statements:
        yield from statement.domain.conditions
    for equation in problem.equations:
        for leaf in all_leaves(equation.left - equation.right):
            yield from (index.value for index in leaf.indices if isinstance(index, Lookup))
            if isinstance(leaf, Reduce):
                yield from leaf.body.conditions
            elif is_op(leaf, "if") and not problem.depends_on_unknowns(leaf.operands[0]):
                yield leaf.operands[0]


def _equalize(values: FloatArray) -> FloatArray:
    """Replaces the finite, nonzero values by their mean, which is geometric if all of them are positive.

    Zeros stay, since they often say that something is not there.
    """
    is_usable = np.isfinite(values) & (values != 0)
    if not is_usable.any():
        return values
    usable = values[is_usable]
    mean = np.exp(np.log(usable).mean()) if usable.min() > 0 else usable.mean()
    return np.where(is_usable, mean, values)


def _interpolate(start: FloatArray, end: FloatArray, progress: float) -> FloatArray:
    """Interpolates from `start` at 0 to `end` at 1: geometrically where both are positive, and elsewhere linearly."""
    with np.errstate(all="ignore"):
        geometric, linear = start * (end / start) ** progress, start + progress * (end - start)
    return np.where(start == end, end, np.where((start > 0) & (end > 0), geometric, linear))
