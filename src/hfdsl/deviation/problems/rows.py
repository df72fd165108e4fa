"""Builds the rows of a domain as each decision maker sees them.

Many decision makers are checked at once, each in its own copy of the economy, so every frame has a column
`DECISION_MAKER`. A row with a mass above 1 stands for the firm that deviates and for its identical *twins*, which are
its rivals. Such a row is split in two, and a column of *twin bits* beside each letter says at which levels (firm,
sector) it stands for the twins.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.frame import Frame, factorize
from hfdsl.data.arrays.tables import encode_combinations
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import expand_frame
from hfdsl.deviation.numerics.arrays import factorize_rows, find_matching_pairs
from hfdsl.model.ir.nodes import ANY_VALUE_SET, Expr, Index, IndexLetter, Key, Parent, Reduce, Ref, is_op
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import FloatArray, IntArray
from .decision_makers import DecisionMakers
from .sampling import LEFT_OUT, RivalSample

DECISION_MAKER = IndexLetter("#maker", ANY_VALUE_SET)


@dataclass(frozen=True)
class _TwinLevel:
    """A set in which some decision makers have twins. Both arrays have shape (decision makers,).

    Attributes:
        positions: The element of the set that each decision maker is in.
        shares: The decision maker's own share of that element's mass.
    """

    set_name: str
    positions: IntArray
    shares: FloatArray


class SumTerms(NamedTuple):
    """The terms of some sums, with a row of `rows` for each. The frame's `origins` say which sum a term is in.

    Attributes:
        weights: The factor by which each term counts.
        decision_maker: Whose problem each sum is in, with shape (sums,).
        rival_statuses: Each term's status in the sample of rivals, or None if all terms count.
    """

    rows: Evaluator[Economy]
    weights: FloatArray
    decision_maker: IntArray
    rival_statuses: IntArray | None = None


class DeviationRows:
    """Builds frames of rows for a group of decision makers. `members` has a row for each of the group's members."""

    def __init__(self, group: DecisionMakers, rivals: RivalSample | None) -> None:
        self.model, self.economy, self.group, self._rivals = group.model, group.economy, group, rivals
        columns = self.economy.frame(group.problem.domain).take(group.members).columns
        self.members = self.evaluator(Frame({**columns, DECISION_MAKER: group.numbers}, group.members))
        # An owner moves all the twins at once.
        self._twin_levels = [] if group.is_joint else self._find_twin_levels()

    def _find_twin_levels(self) -> list[_TwinLevel]:
        """Returns the sets, among the problem's and their ancestors, in which some decision maker's mass exceeds 1."""
        model, order, levels = self.model, np.argsort(self.group.numbers), []
        indices = {x.set: x for letter in self.group.problem.domain.letters for x in ancestry(letter, model.sets)}
        for set_name, index in indices.items():
            if set_name in model.masses and set_name not in model.continua:
                masses = self.members.numbers(model.mass(index))[order]
                if (masses > 1).any():
                    levels.append(_TwinLevel(set_name, self.members.positions(index)[order], 1 / np.maximum(masses, 1)))
        return levels

    def evaluator(self, frame: Frame) -> Evaluator[Economy]:
        """Returns an evaluator on the frame that gives NaN for what is missing, and raises no error for it."""
        return Evaluator(self.economy, frame, Need.NONE)

    def rows_of_members(self, domain: Domain, indices: Sequence[Index]) -> Evaluator[Economy]:
        """Returns the rows of `domain` that belong to the group's members, such as the products of some firms.

        `indices` says which member a row belongs to. It has one index, in the letters of `domain`, for each index
        letter of the group's problem.
        """
        return self.join(domain, indices, self.members, self.group.problem.domain.letters)

    def join(
        self,
        domain: Domain,
        indices: Sequence[Index],
        source: Evaluator[Economy],
        source_indices: Sequence[Index],
        only_responding: bool = False,
    ) -> Evaluator[Economy]:
        """Returns, for each decision maker, the rows of `domain` that match one of its rows in `source`.

        Two rows match if `indices` in the first name the same elements as `source_indices` in the second. With
        `only_responding`, rivals that the sample of rivals leaves out are dropped. The `origins` of the result's frame
        are row numbers in the whole domain.
        """
        all_rows, sizes = self.economy.evaluator(domain), [len(self.economy.elements(x.set)) for x in indices]
        wanted_codes = encode_combinations([source.positions(x) for x in source_indices], sizes, source.frame.size)
        codes = encode_combinations([all_rows.positions(index) for index in indices], sizes, all_rows.frame.size)
        if only_responding and self._rivals:
            codes = np.where(self._rivals.row_statuses(all_rows, domain.letters, self.model) == LEFT_OUT, -1, codes)
        return self.join_on_codes(domain, codes, source.frame.columns[DECISION_MAKER], wanted_codes)

    def join_on_codes(
        self, domain: Domain, codes: IntArray, decision_maker: IntArray, wanted_codes: IntArray
    ) -> Evaluator[Economy]:
        """Returns, for each decision maker, the rows of `domain` whose code it wants.

        `codes` has a code for each row of `domain`. Decision maker `decision_maker[k]` wants the code
        `wanted_codes[k]`, and repeated pairs count once. The `origins` of the result's frame are row numbers in the
        whole domain.
        """
        distinct = factorize_rows([decision_maker, wanted_codes], len(decision_maker))[0]
        pairs, domain_rows = find_matching_pairs(wanted_codes[distinct], codes)
        columns = {letter: column[domain_rows] for letter, column in self.economy.frame(domain).columns.items()}
        return self.evaluator(Frame({**columns, DECISION_MAKER: decision_maker[distinct][pairs]}, domain_rows))

    def split_twins(
        self, rows: Evaluator[Economy], letters: Sequence[IndexLetter], conditions: Sequence[Expr] = ()
    ) -> tuple[Evaluator[Economy], FloatArray]:
        """Splits each of `rows` that contains the deviating firm into a row for that firm and a row for its twins.

        A row contains the firm if one of `letters` names it. With a mass of 5, the firm gets 1/5 and its twins 4/5.

        If one of `conditions` equates a level with another index, as `for g in s` does, that level is not split again.
        It takes the twin bit of the other index.

        Returns:
            The new rows, and each one's share of the mass of the row that it came from.
        """
        shares = np.ones(rows.frame.size)
        ties = {
            test.operands[0].indices[0]: test.operands[1].indices[0]
            for test in conditions
            if is_op(test, "==") and isinstance(test.operands[0], Key) and isinstance(test.operands[1], Key)
        }
        for letter in letters:
            lineage = ancestry(letter, self.model.sets)
            lineage_sets = [index.set for index in lineage]
            for bit, level in enumerate(self._twin_levels):
                if level.set_name not in lineage_sets:
                    continue
                depth, old_rows = lineage_sets.index(level.set_name), np.arange(rows.frame.size)
                tied = [ties[x] for x in lineage[: depth + 1] if x in ties and ties[x].set == x.set]
                if tied:
                    level_bits = self._twin_bits(rows, tied[0]) & (1 << bit)
                else:
                    decision_maker = rows.frame.columns[DECISION_MAKER]
                    mover_shares = level.shares[decision_maker]
                    is_split = (rows.positions(lineage[depth]) == level.positions[decision_maker]) & (mover_shares < 1)
                    old_rows = np.append(old_rows, np.flatnonzero(is_split))
                    level_bits = (np.arange(len(old_rows)) >= rows.frame.size) * (1 << bit)
                    twin_shares = ((1 - mover_shares) * shares)[is_split]
                    shares = np.append(np.where(is_split, mover_shares, 1) * shares, twin_shares)
                bits = self._twin_bits(rows, letter)[old_rows] | level_bits
                rows = self.evaluator(rows.frame.with_letter(_twin_column(letter), old_rows, bits))
        return rows, shares

    def mass_shares(self, rows: Evaluator[Economy], letters: Sequence[IndexLetter]) -> FloatArray:
        """Returns the share of its full mass that each of `rows` stands for, once twins are split off along `letters`.

        With a mass of 5, the share is 1/5 for the deviating firm and 4/5 for its twins. It is 1 for any other row.
        """
        shares, decision_maker = np.ones(rows.frame.size), rows.frame.columns[DECISION_MAKER]
        for index in (x for letter in letters for x in ancestry(letter, self.model.sets)):
            for bit, level in enumerate(self._twin_levels):
                if level.set_name == index.set:
                    is_twin, mover_shares = self._twin_bits(rows, index) & (1 << bit), level.shares[decision_maker]
                    is_split = rows.positions(index) == level.positions[decision_maker]
                    shares *= np.where(is_split, np.where(is_twin, 1 - mover_shares, mover_shares), 1)
        return shares

    def _twin_bits(self, rows: Evaluator[Economy], index: Index) -> IntArray:
        """Returns a bit mask for each of `rows`, which says where `index` names twins and not the deviating firm.

        Bit `k` is set if it names the twins at level `_twin_levels[k]`.
        """
        root = index
        while isinstance(root, Parent):
            root = root.child
        if not isinstance(root, IndexLetter) or _twin_column(root) not in rows.frame.columns:
            return np.zeros(rows.frame.size, int)
        set_names = {x.set for x in ancestry(index, self.model.sets)}
        mask = sum(1 << bit for bit, level in enumerate(self._twin_levels) if level.set_name in set_names)
        return rows.frame.columns[_twin_column(root)] & mask

    def copy_numbers(self, rows: Evaluator[Economy], indices: Sequence[Index]) -> IntArray:
        """Returns, for each of `rows`, a number for the copy that it reads of a cell indexed by `indices`.

        Each decision maker has its own copy of every cell, and so do its twins.
        """
        numbers = rows.frame.columns[DECISION_MAKER]
        for index in indices if self._twin_levels else ():
            numbers = (numbers << len(self._twin_levels)) + self._twin_bits(rows, index)
        return numbers

    def cell_keys(self, ref: Ref, rows: Evaluator[Economy]) -> IntArray:
        """Returns a key for the cell that `ref` reads in each of `rows`, or -1 where there is no such cell.

        The key is `copy * cell_count + table_row`, with `copy` from `copy_numbers`. So different decision makers have
        different keys for the same cell.
        """
        cells = self.economy.table(ref.target).cells
        positions = rows.find_cell_rows(ref.target, cells, ref.indices)
        return np.where(positions < 0, -1, self.copy_numbers(rows, ref.indices) * cells.size + positions)

    def expand_sum(
        self, rows: Evaluator[Economy], leaf: Reduce, conditions: Sequence[Expr]
    ) -> tuple[SumTerms, IntArray]:
        """Lists the terms of the sum `leaf` that meet `conditions`, for each of `rows`.

        Rows of one decision maker that give `leaf` the same indices share one sum, as a sector's firms share its total.

        Returns:
            The terms, and the number of the sum that each of `rows` reads.
        """
        body, positions = leaf.body, [rows.positions(index) for index in leaf.indices]
        codes = [factorize(x)[0] if i.set == ANY_VALUE_SET else x for i, x in zip(leaf.indices, positions, strict=True)]
        first_rows, sum_of_row = factorize_rows([self.copy_numbers(rows, leaf.indices), *codes], rows.frame.size)
        columns = {DECISION_MAKER: rows.frame.columns[DECISION_MAKER]}
        columns.update(zip(body.outer_letters, positions, strict=True))
        if self._twin_levels:
            for letter, index in zip(body.outer_letters, leaf.indices, strict=True):
                columns[_twin_column(letter)] = self._twin_bits(rows, index)
        sums = self.evaluator(Frame.of({letter: x[first_rows] for letter, x in columns.items()}, len(first_rows)))
        unsplit_terms = self.evaluator(expand_frame(sums, body.bound_letters, conditions))
        terms, shares = self.split_twins(unsplit_terms, body.bound_letters, conditions)
        statuses = self._rivals.row_statuses(terms, body.bound_letters, self.model) if self._rivals else None
        return SumTerms(terms, shares, sums.frame.columns[DECISION_MAKER], statuses), sum_of_row


def _twin_column(letter: IndexLetter) -> IndexLetter:
    """Returns the key of the frame's column that holds the letter's twin bits."""
    return IndexLetter(f"#twin {letter.name}", ANY_VALUE_SET)
