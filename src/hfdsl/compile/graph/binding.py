"""Binds a compiled problem to new values, as CVXPY does with a parametrised problem.

A *form* is a graph without its numbers. It has the expressions and the index arrays, a formula for each slot of data,
and the guards under which compiling would give this very form. So a graph that is bound is the same as one that is
compiled anew, and no result depends on what was solved before.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import TypeVar

import casadi
import numpy as np

from hfdsl.compile.formulation.grounding import Grounding
from hfdsl.compile.formulation.trace import Formula, Trace
from hfdsl.compile.kernels.program import Program
from hfdsl.data.arrays.indexing import repeat_value
from hfdsl.errors import ModelError
from hfdsl.support.array_types import FloatArray
from .graph import ExpressionBlock, Graph, ResidualBlock, Slot, Total, Unknown

# The kept forms have at most this many rows in all their blocks. Their index arrays and plans then take some 100 MB.
MAX_KEPT_ROWS = 3_000_000
# And there are at most this many of them, which is enough for the scenarios, groups and batches of a large study.
_MAX_FORMS = 256
# One problem keeps this many forms, as for a parameter that is zero, one or neither. Each that fails takes time to try.
_MAX_FORMS_OF_PROBLEM = 6
# Programs are kept for this many expressions. The largest bundled model has about 300.
_MAX_EXPRESSIONS = 2000
_Node = TypeVar("_Node")


def _copy_with(node: _Node, **changes: object) -> _Node:
    """Returns a copy of a node of a graph. Unlike `dataclasses.replace`, it keeps a group's identity."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


class Form:
    """A compiled problem without its values.

    Args:
        graph: The graph that was compiled. The form takes it over and removes its values, so it must not be used again.
        trace: The record of that compilation.
        implied_signs: The sign that the equations force on each unknown that has one, by name.

    Attributes:
        row_count: The number of rows in all blocks.
        is_reusable: Whether every slot of data has a formula, so that the form can be bound to other values.
        result_keys: The keys under which an economy memoizes the values of the slots.
    """

    def __init__(self, graph: Graph, trace: Trace, implied_signs: dict[str, int]) -> None:
        self._guards, self._implied_signs = trace.guards, implied_signs
        self._equation_numbers = {equation: number for number, equation in enumerate(trace.grounding.equations)}
        self._graph, blocks = graph, graph.blocks
        self.row_count = sum(block.size for block in blocks)
        self.is_reusable = all(slot.source or slot.traced for block in blocks for slot in block.slots)
        self._formulas: dict[Slot | ResidualBlock, Formula[FloatArray | float]] = {}
        for block in blocks:
            block.programs = FORMS.shared_programs(block)
            for position, slot in enumerate(block.slots):
                if slot.traced:
                    block.slots[position] = empty = Slot(slot.symbol, None, np.zeros(0))
                    self._formulas[empty] = slot.traced.formula
        for residuals in (graph.residuals, graph.observed):
            for position, residual in enumerate(residuals):
                if residual.traced_floor:
                    residuals[position] = _copy_with(residual, traced_floor=None)
                    self._formulas[residuals[position]] = residual.traced_floor.formula
        for unknown in (*graph.unknowns, *graph.explicit):
            vars(unknown).update(coordinates=None, start=None)
        self.result_keys = {formula.key for formula in self._formulas.values()}

    def fits(self, grounding: Grounding) -> bool:
        """Returns whether every guard holds in `grounding`, which must be one of an equal problem."""
        try:
            with np.errstate(all="ignore"):
                return all(guard.holds(grounding) for guard in self._guards)
        except ModelError:
            # Compiling meets the same fault, and knows the statement to blame.
            return False

    def bind(self, grounding: Grounding) -> Graph:
        """Returns a graph of this form with the values of `grounding`, which it must fit."""
        graph, formulas, equations = self._graph, self._formulas, list(grounding.equations)
        copies: dict[int, Unknown | Total] = {}

        def bind_unknown(unknown: Unknown) -> Unknown:
            coordinates, start = grounding.start_of(unknown.name, self._implied_signs.get(unknown.name, 0))
            copies[id(unknown)] = copy = _copy_with(unknown, coordinates=coordinates, start=start)
            return copy

        def bind_slot(slot: Slot, size: int) -> Slot:
            if slot.source:
                return Slot(slot.symbol, copies[id(slot.source)], slot.data)
            if slot not in formulas:
                return slot
            values = np.asarray(formulas[slot].value(grounding))
            return Slot(slot.symbol, None, values if values.ndim else repeat_value(values, size))

        def bind_block(block: ExpressionBlock) -> ExpressionBlock:
            size = block.size
            return _copy_with(block, slots=[bind_slot(slot, size) for slot in block.slots])

        def bind_total(total: Total) -> Total:
            copies[id(total)] = copy = _copy_with(total, blocks=list(map(bind_block, total.blocks)))
            return copy

        def bind_residual(residual: ResidualBlock) -> ResidualBlock:
            floor = formulas[residual].value(grounding) if residual in formulas else residual.floor
            equation = equations[self._equation_numbers[residual.equation]]
            return _copy_with(residual, equation=equation, block=bind_block(residual.block), floor=floor)

        with np.errstate(all="ignore"):
            unknowns, substituted = list(map(bind_unknown, graph.unknowns)), list(map(bind_unknown, graph.explicit))
            totals = list(map(bind_total, graph.totals))
            return _copy_with(
                graph,
                unknowns=unknowns,
                totals=totals,
                residuals=list(map(bind_residual, graph.residuals)),
                explicit=dict(zip(substituted, map(bind_block, graph.explicit.values()), strict=True)),
                observed=list(map(bind_residual, graph.observed)),
            )


class FormCache(threading.local):
    """The forms that this thread has compiled, of which the least recently used are dropped.

    Each thread has its own, since CasADi's expressions and the plans' scratch arrays cannot be shared.
    """

    def __init__(self) -> None:
        self._forms: OrderedDict[Hashable, list[Form]] = OrderedDict()
        self._programs: OrderedDict[str, dict[Hashable, Program]] = OrderedDict()

    def clear(self) -> None:
        """Forgets all that has been compiled."""
        self._forms.clear()
        self._programs.clear()

    def find(self, key: Hashable, grounding: Grounding) -> Form | None:
        """Returns a form that is stored under `key` and fits `grounding`, or None if there is none."""
        # A guard may solve another problem, and so change the cache.
        for form in tuple(self._forms.get(key, ())):
            if form.fits(grounding):
                self._put_first(key, form)
                return form
        return None

    def add(self, key: Hashable, form: Form) -> None:
        """Stores a form under `key`, which stands for the problem and the options, and drops others to make room."""
        if not form.is_reusable or form.row_count > MAX_KEPT_ROWS:
            return
        self._put_first(key, form)
        sizes = [x.row_count for forms in self._forms.values() for x in forms]
        form_count, row_count = len(sizes), sum(sizes)
        while form_count > _MAX_FORMS or row_count > MAX_KEPT_ROWS:
            oldest_key, forms = next(iter(self._forms.items()))
            form_count, row_count = form_count - 1, row_count - forms.pop().row_count
            if not forms:
                del self._forms[oldest_key]

    def _put_first(self, key: Hashable, form: Form) -> None:
        others = [x for x in self._forms.pop(key, ()) if x is not form]
        self._forms[key] = [form, *others[: _MAX_FORMS_OF_PROBLEM - 1]]

    def shared_programs(self, block: ExpressionBlock) -> dict[Hashable, Program]:
        """Returns the cache of programs that all blocks with the expression of `block` share, whatever their rows."""
        symbols = casadi.vertcat(casadi.SX(0, 1), *(slot.symbol for slot in block.slots))
        key = casadi.Function("block", [symbols], [block.value]).serialize()
        programs = self._programs[key] = self._programs.pop(key, block.programs)
        if len(self._programs) > _MAX_EXPRESSIONS:
            self._programs.popitem(last=False)
        return programs


FORMS = FormCache()
