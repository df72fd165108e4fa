"""Substitutes away the unknowns that an equation gives explicitly. In logs, most Cobb-Douglas and CES ones are."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import reduce

import casadi
import numpy as np

from hfdsl.compile.kernels.program import Program, slopes
from hfdsl.data.arrays.indexing import in_order, inverse, is_in_order, take
from .block_values import Kernel
from .graph import Block, Graph, Slot, Total, Unknown

# A coefficient that is smaller than this, next to the equation's others, is not divided by.
_SMALLEST_PIVOT = 1e-3
_ADDING = {casadi.OP_ADD, casadi.OP_SUB, casadi.OP_NEG, casadi.OP_TWICE, casadi.OP_ASSIGN}


def presolve(graph: Graph, kept: frozenset[str] = frozenset()) -> Graph:
    """Only equations that are linear in the coordinates are used, so Newton's steps stay what they were."""
    residuals = list(graph.residuals)
    explicit: dict[Unknown, Block] = {}
    terms = [block for total in graph.totals for block in total.blocks]
    for residual in graph.residuals:
        others = [other.block for other in residuals if other is not residual] + terms
        # What is summed, or holds a curved equation together, makes the better unknown to keep.
        uses = Counter(
            slot.source for block in others if block in terms or not _is_linear(block) for slot in block.moving
        )
        # A sector's unknown given by one firm's equation would tie all the sector's firms into one block.
        own_level = [slot for slot in _solvable(residual.block) if slot.source and slot.source.rank >= residual.rank]
        own_level = [slot for slot in own_level if getattr(slot.source, "name", "") not in kept]
        for slot in sorted(own_level, key=lambda slot: uses[slot.source])[:1]:
            assert isinstance(slot.source, Unknown)
            definition = _solved_for(residual.block, slot)
            for block in (*others, *explicit.values(), *(x.block for x in graph.observed)):
                _substitute(block, slot.source, definition)
            explicit[slot.source] = definition
            residuals.remove(residual)
    return replace(
        graph, unknowns=[x for x in graph.unknowns if x not in explicit], residuals=residuals, explicit=explicit
    )


def _is_linear(block: Block) -> bool:
    """Linear step by step. `(1 - y / p) * p` is not, since it cannot be split by setting `p` to zero."""
    if () not in block.programs:
        block.programs[()] = Program.of([slot.symbol for slot in block.slots], [block.value])
    moving = {at for at, slot in enumerate(block.slots) if slot.source}
    for code, arguments, result in block.programs[()].steps:
        moves = [register in moving for register in arguments]
        scales = (code == casadi.OP_MUL and not all(moves)) or (code == casadi.OP_DIV and not moves[1])
        if any(moves) and not (scales or code in _ADDING):
            return False
        moving |= {result} if any(moves) else set()
    return True


def _solvable(block: Block) -> list[Slot]:
    moving, size = block.moving, len(block.rows)
    if not moving or any(isinstance(slot.source, Total) for slot in moving) or not _is_linear(block):
        return []
    kernel = Kernel(block, slopes(block.value, [slot.symbol for slot in moving]))
    coefficients = [np.abs(value) for value in kernel.fixed_outputs()]
    least = _SMALLEST_PIVOT * reduce(np.maximum, coefficients)
    return [
        slot
        for slot, coefficient in zip(moving, coefficients, strict=True)
        if slot.source
        and slot.source.size == size
        and sum(other.source is slot.source for other in moving) == 1
        and (is_in_order(slot.data) or np.bincount(slot.data).max() == 1)
        and np.all(coefficient > least)
    ]


def _solved_for(block: Block, unknown: Slot) -> Block:
    """A block whose rows are the unknown's cells, and whose value is its coordinate."""
    order = inverse(unknown.data)
    slots = [Slot(slot.symbol, slot.source, take(slot.data, order)) for slot in block.slots if slot is not unknown]
    rest = casadi.substitute(block.value, unknown.symbol, casadi.SX(0))
    return Block(in_order(len(order)), slots=slots).finish(-rest / slopes(block.value, [unknown.symbol])[0])


def _substitute(block: Block, unknown: Unknown, definition: Block) -> None:
    value = block.value
    if not any(slot.source is unknown for slot in block.slots):
        return
    for slot in [slot for slot in block.slots if slot.source is unknown]:
        inner = definition.value
        if definition.slots:
            gathered = [block.slot(x.source, take(x.data, slot.data)) for x in definition.slots]
            inner = casadi.substitute([inner], [x.symbol for x in definition.slots], gathered)[0]
        value = casadi.substitute(value, slot.symbol, inner)
    block.finish(value)
