"""Substitutes away the unknowns that a linear equation gives explicitly, as most Cobb-Douglas ones in logs do."""

from collections import Counter
from dataclasses import replace
from functools import reduce

import casadi
import numpy as np

from hfdsl.compile.kernels.program import Program, partial_derivatives
from hfdsl.data.arrays.indexing import identity_index, invert_permutation, is_identity_index
from hfdsl.support.array_types import FloatArray
from .graph import ExpressionBlock, Graph, Slot, Total, Unknown

# A coefficient is divided by only if it is above this share of its row's largest. As in threshold pivoting, a smaller
# one would magnify rounding errors, and a stricter limit would leave more unknowns in the system.
_MIN_RELATIVE_PIVOT = 1e-3
_LINEAR_OPCODES = {casadi.OP_ADD, casadi.OP_SUB, casadi.OP_NEG, casadi.OP_TWICE, casadi.OP_ASSIGN}


def substitute_explicit_unknowns(graph: Graph, protected: frozenset[str]) -> Graph:
    """Solves each linear equation for one of its unknowns, if it can, and substitutes that into all the others.

    Only equations that are linear in the coordinates are used, so Newton's steps stay what they were. The unknowns
    named in `protected` stay in the system. The graph's blocks are changed in place.
    """
    residuals = list(graph.residuals)
    explicit: dict[Unknown, ExpressionBlock] = {}
    terms = [block for total in graph.totals for block in total.blocks]
    for residual in graph.residuals:
        # A sector's unknown given by one firm's equation would tie all the sector's firms into one block.
        candidates = {
            unknown: slot
            for unknown, slot in _find_pivots(residual.block).items()
            if unknown.rank >= residual.rank and unknown.name not in protected
        }
        if not candidates:
            continue
        residuals.remove(residual)
        # An unknown that is summed, or that nonlinear equations read, is the better one to keep.
        nonlinear_blocks = terms + [x.block for x in residuals if not _is_linear(x.block)]
        nonlinear_uses = Counter(slot.source for block in nonlinear_blocks for slot in block.variable_slots)
        unknown = min(candidates, key=lambda candidate: nonlinear_uses[candidate])
        definition = _solve_for(residual.block, candidates[unknown])
        for block in (*(x.block for x in residuals), *terms, *explicit.values(), *(x.block for x in graph.observed)):
            _substitute(block, unknown, definition)
        explicit[unknown] = definition
    unknowns = [unknown for unknown in graph.unknowns if unknown not in explicit]
    return replace(graph, unknowns=unknowns, residuals=residuals, explicit=explicit)


def _is_linear(block: ExpressionBlock) -> bool:
    """Returns whether every instruction of `block` is linear in the unknowns and totals that the block reads.

    An expression that is linear only once simplified, such as `(1 - y / p) * p`, does not count. Its constant term
    could not be found by setting `p` to zero, which is how `_solve_for` finds it.
    """
    if "value" not in block.programs:
        block.programs["value"] = Program.from_casadi([slot.symbol for slot in block.slots], [block.value])
    varying = {register for register, slot in enumerate(block.slots) if slot.source}
    for opcode, arguments, result in block.programs["value"].instructions:
        varies = [register in varying for register in arguments]
        if not any(varies):
            continue
        is_scaling = (opcode == casadi.OP_MUL and not all(varies)) or (opcode == casadi.OP_DIV and not varies[1])
        if not is_scaling and opcode not in _LINEAR_OPCODES:
            return False
        varying.add(result)
    return True


def _find_pivots(block: ExpressionBlock) -> dict[Unknown, Slot]:
    """Returns the unknowns that the equation `block = 0` can be solved for, each with the slot that reads it.

    The block must be linear and read no total. It must read the unknown through one slot, with one row for each cell,
    and with a coefficient that is not small in any row.
    """
    slots = block.variable_slots
    if not slots or any(isinstance(slot.source, Total) for slot in slots) or not _is_linear(block):
        return {}
    are_large = block.decide_on_outputs(partial_derivatives(block.value, [slot.symbol for slot in slots]), _are_large)
    slot_counts = Counter(slot.source for slot in slots)
    return {
        slot.source: slot
        for slot, is_large in zip(slots, are_large, strict=True)
        if isinstance(slot.source, Unknown)
        and slot.source.size == block.size
        and slot_counts[slot.source] == 1
        and (is_identity_index(slot.data) or np.bincount(slot.data).max() == 1)
        and is_large
    }


def _are_large(coefficients: list[FloatArray]) -> tuple[bool, ...]:
    """Returns, for each of an equation's `coefficients`, whether it is large enough in every row to be a pivot."""
    sizes = [np.abs(values) for values in coefficients]
    smallest_pivot = _MIN_RELATIVE_PIVOT * reduce(np.maximum, sizes)
    return tuple(bool((size > smallest_pivot).all()) for size in sizes)


def _solve_for(block: ExpressionBlock, pivot: Slot) -> ExpressionBlock:
    """Solves the linear equation `block = 0` for the unknown that the slot `pivot` reads.

    Returns a block whose row i computes the coordinate of that unknown's cell i from the other slots.
    """
    order = invert_permutation(pivot.data)
    slots = [slot.take(order) for slot in block.slots if slot is not pivot]
    remainder = casadi.substitute(block.value, pivot.symbol, casadi.SX(0))
    (coefficient,) = partial_derivatives(block.value, [pivot.symbol])
    return ExpressionBlock(identity_index(len(order)), slots=slots).set_value(-remainder / coefficient)


def _substitute(block: ExpressionBlock, unknown: Unknown, definition: ExpressionBlock) -> None:
    """Rewrites `block` in place so that it no longer reads `unknown`, but computes it.

    Row i of the block `definition` computes cell i of `unknown`.
    """
    value, reads = block.value, [slot for slot in block.slots if slot.source is unknown]
    for read in reads:
        replacement = definition.value
        if definition.slots:
            symbols = [block.symbol_like(slot.take(read.data)) for slot in definition.slots]
            (replacement,) = casadi.substitute([replacement], [slot.symbol for slot in definition.slots], symbols)
        value = casadi.substitute(value, read.symbol, replacement)
    if reads:
        block.set_value(value)
