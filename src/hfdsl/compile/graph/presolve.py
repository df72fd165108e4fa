"""Substitutes away the unknowns that a linear equation gives explicitly, as most Cobb-Douglas ones in logs do."""

from collections import Counter, defaultdict
from collections.abc import Callable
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
# That growth compounds along a chain. Among more equations of one size than this, a pivot must be about the largest.
_MAX_LOOSELY_PIVOTED = 50
_MIN_RELATIVE_PIVOT_IN_CHAINS = 0.9
# The most times that one block is rewritten. Each time takes work in proportion to its size.
_MAX_REWRITES = 64
# The most nodes in the formula of an unknown that is substituted away. Along a chain of equations each formula holds
# the one before, so without a limit the work would grow with the square of their number, or even exponentially.
_MAX_DEFINITION_SIZE = 100
# Of two unknowns that are otherwise alike, one that this many blocks read is kept, since all would be rewritten.
_MANY_READERS = 16
_LINEAR_OPCODES = {casadi.OP_ADD, casadi.OP_SUB, casadi.OP_NEG, casadi.OP_TWICE, casadi.OP_ASSIGN}


def substitute_explicit_unknowns(graph: Graph, protected: frozenset[str]) -> Graph:
    """Solves each linear equation for one of its unknowns, if it can, and substitutes that into all the others.

    Only equations that are linear in the coordinates are used, so Newton's steps stay what they were. The unknowns
    named in `protected` stay in the system. The graph's blocks are changed in place.
    """
    terms = [block for total in graph.totals for block in total.blocks]
    # An unknown that is summed, or that nonlinear or long equations read, is the better one to keep.
    nonlinear = [*terms, *(x.block for x in graph.residuals if not (_is_small(x.block) and _is_linear(x.block)))]
    readers = _Readers([*terms, *(x.block for x in (*graph.residuals, *graph.observed))], nonlinear)
    solved: dict[Unknown, tuple[ExpressionBlock, ExpressionBlock]] = {}
    equation_counts = Counter(residual.block.size for residual in graph.residuals)
    for residual in graph.residuals:
        block = residual.block
        are_large = _are_large if equation_counts[block.size] <= _MAX_LOOSELY_PIVOTED else _are_about_largest
        # A sector's unknown given by one firm's equation would tie all the sector's firms into one block.
        candidates = {
            source: slot
            for source, slot in (_find_pivots(block, are_large) if _is_small(block) else {}).items()
            if source.rank >= residual.rank and source.name not in protected
        }
        unknown = min(candidates, key=readers.cost_of_removing, default=None)
        if unknown is not None and readers.can_rewrite(unknown):
            readers.remove(block)
            solved[unknown] = block, _solve_for(block, candidates[unknown])
            readers.substitute(unknown, solved[unknown][1])
    explicit = _back_substitute(solved)
    used_up = {solved[unknown][0] for unknown in explicit}
    unknowns = [unknown for unknown in graph.unknowns if unknown not in explicit]
    residuals = [residual for residual in graph.residuals if residual.block not in used_up]
    return replace(graph, unknowns=unknowns, residuals=residuals, explicit=explicit)


class _Readers:
    """Keeps track of which of the `blocks` read each unknown, while unknowns are substituted into them.

    `nonlinear` holds those of the blocks that are terms of sums or are not short and linear.
    """

    def __init__(self, blocks: list[ExpressionBlock], nonlinear: list[ExpressionBlock]) -> None:
        self._nonlinear = set(nonlinear)
        self._blocks: dict[Unknown | Total, dict[ExpressionBlock, None]] = defaultdict(dict)
        self._nonlinear_reads: Counter[Unknown | Total] = Counter()
        self._rewrites: Counter[ExpressionBlock] = Counter()
        for block in blocks:
            self._add(block)

    def _add(self, block: ExpressionBlock) -> None:
        for source, _ in block.variable_reads:
            self._blocks[source][block] = None
            self._nonlinear_reads[source] += block in self._nonlinear

    def remove(self, block: ExpressionBlock) -> None:
        """Stops tracking `block`, so that nothing more is substituted into it."""
        for source, _ in block.variable_reads:
            self._blocks[source].pop(block, None)
            self._nonlinear_reads[source] -= block in self._nonlinear

    def cost_of_removing(self, unknown: Unknown) -> tuple[int, bool]:
        """Returns a key that is least for the unknown that is best substituted away."""
        return self._nonlinear_reads[unknown], len(self._blocks[unknown]) >= _MANY_READERS

    def can_rewrite(self, unknown: Unknown) -> bool:
        """Returns whether none of the blocks that read `unknown` has been rewritten too often."""
        return all(self._rewrites[block] < _MAX_REWRITES for block in self._blocks[unknown])

    def substitute(self, unknown: Unknown, definition: ExpressionBlock) -> None:
        """Substitutes `definition` for `unknown` in each block that reads it."""
        for block in list(self._blocks[unknown]):
            self.remove(block)
            _substitute(block, unknown, definition)
            self._rewrites[block] += 1
            self._add(block)


def _back_substitute(
    solved: dict[Unknown, tuple[ExpressionBlock, ExpressionBlock]],
) -> dict[Unknown, ExpressionBlock]:
    """Returns the definitions of the `solved` unknowns, rewritten to read only unknowns that stay in the system.

    `solved` has each unknown's equation and definition, which may read the unknowns after it. One whose definition
    would grow too large is left out. It stays in the system, and its equation is rewritten instead.
    """
    explicit: dict[Unknown, ExpressionBlock] = {}

    def substitute_into(block: ExpressionBlock) -> None:
        for source in dict.fromkeys(source for source, _ in block.variable_reads):
            if isinstance(source, Unknown) and source in explicit:
                _substitute(block, source, explicit[source])

    for unknown, (equation, definition) in reversed(solved.items()):
        substitute_into(definition)
        if _is_small(definition):
            explicit[unknown] = definition
        else:
            substitute_into(equation)
    return dict(reversed(explicit.items()))


def _is_small(block: ExpressionBlock) -> bool:
    return bool(casadi.n_nodes(block.value) <= _MAX_DEFINITION_SIZE)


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


def _find_pivots(block: ExpressionBlock, test: Callable[[list[FloatArray]], tuple[bool, ...]]) -> dict[Unknown, Slot]:
    """Returns the unknowns that the equation `block = 0` can be solved for, each with the slot that reads it.

    The block must be linear and read no total. It must read the unknown through one slot, with one row for each cell,
    and with a coefficient that passes `test`, which is given all the coefficients.
    """
    slots = block.variable_slots
    if not slots or any(isinstance(slot.source, Total) for slot in slots) or not _is_linear(block):
        return {}
    are_large = block.decide_on_outputs(partial_derivatives(block.value, [slot.symbol for slot in slots]), test)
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


def _are_large(coefficients: list[FloatArray], min_share: float = _MIN_RELATIVE_PIVOT) -> tuple[bool, ...]:
    """Returns, for each of an equation's `coefficients`, whether it is large enough in every row to be a pivot."""
    sizes = [np.abs(values) for values in coefficients]
    smallest_pivot = min_share * reduce(np.maximum, sizes)
    return tuple(bool((size > smallest_pivot).all()) for size in sizes)


def _are_about_largest(coefficients: list[FloatArray]) -> tuple[bool, ...]:
    return _are_large(coefficients, _MIN_RELATIVE_PIVOT_IN_CHAINS)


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
