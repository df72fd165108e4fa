"""The rows of a domain as each decision maker sees them.

Many decision makers are checked at once, each in its own copy of the economy, so every frame has a column `MAKER`.
A row with a mass above one stands for the mover and for its twins, who are its rivals. Such a row is split in two, and a
column of bits beside each letter says at which levels (firm, sector) it stands for the twins.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.frame import Frame, as_codes
from hfdsl.data.arrays.tables import encode
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import expanded
from hfdsl.deviation.numerics.arrays import combinations, matching_pairs
from hfdsl.model.ir.model import Domain, Model, ancestry
from hfdsl.model.ir.nodes import ANY_VALUE, Expr, Index, IndexLetter, Key, Parent, Reduce, is_op
from hfdsl.support.array_types import Array
from .decision_makers import Makers
from .rival_sample import LEFT_OUT, StandIns

MAKER = IndexLetter("#maker", ANY_VALUE)


@dataclass(frozen=True)
class _Level:
    """A set with masses. For each decision maker: the position of its element, and its share of that element's mass."""

    set: str
    positions: Array
    shares: Array


class Rows:
    """Builds the frames for a group of decision makers. `members` has a row for each of their members."""

    def __init__(self, model: Model, economy: Economy, makers: Makers, stand_ins: StandIns | None) -> None:
        self.model, self.economy, self._stand_ins = model, economy, stand_ins
        whole = economy.frame(makers.problem.domain).take(makers.members)
        self.members = self.on(Frame({**whole.columns, MAKER: makers.numbers}, makers.members))
        self._levels: list[_Level] = []
        terms = {x.set: x for letter in makers.problem.domain.letters for x in ancestry(letter, model.sets)}
        order = np.argsort(makers.numbers)
        for term in () if makers.joint else terms.values():
            if term.set in model.masses and term.set not in model.continua:
                masses = self.members.numbers(model.mass(term))[order]
                if (masses > 1).any():
                    self._levels.append(
                        _Level(term.set, self.members.positions(term)[order], 1 / np.maximum(masses, 1))
                    )

    def on(self, frame: Frame) -> Evaluator:
        return Evaluator(self.economy, frame, Need.NONE)

    def matching(
        self,
        domain: Domain,
        terms: Sequence[Index],
        source: Evaluator,
        theirs: Sequence[Index],
        responding: bool = False,
    ) -> Evaluator:
        """The domain's rows whose terms equal those of some source row, once for each decision maker.

        The frame's `origins` are places in the whole domain. If `responding`, rivals that others stand in for are left out.
        """
        whole, sizes = self.economy.evaluator(domain), [len(self.economy.elements(x.set)) for x in terms]
        wanted = encode([source.positions(x) for x in theirs], sizes, source.frame.size)
        codes = encode([whole.positions(x) for x in terms], sizes, whole.frame.size)
        if responding and self._stand_ins:
            codes = np.where(self.parts(whole, domain.letters) == LEFT_OUT, -1, codes)
        return self.coded(domain, codes, source.frame.columns[MAKER], wanted)

    def parts(self, rows: Evaluator, letters: Sequence[IndexLetter]) -> Array | None:
        """Whether each row is left out, stands in for others or responds for itself; None if all respond for themselves."""
        terms = [x for letter in letters for x in ancestry(letter, self.model.sets)]
        return self._stand_ins and self._stand_ins.parts_in(rows, terms)

    def coded(self, domain: Domain, codes: Array, makers: Array, wanted: Array) -> Evaluator:
        """The domain's rows whose code is one that a decision maker wants."""
        distinct = combinations([makers, wanted], len(makers))[0]
        first, places = matching_pairs(wanted[distinct], codes)
        columns = {letter: column[places] for letter, column in self.economy.frame(domain).columns.items()}
        return self.on(Frame({**columns, MAKER: makers[distinct][first]}, places))

    def with_twins(
        self, rows: Evaluator, letters: Sequence[IndexLetter], conditions: Sequence[Expr] = ()
    ) -> tuple[Evaluator, Array]:
        """Splits the rows in which one of the letters is the mover. Also gives each new row's share of the old one's mass.

        A level that one of the conditions ties to another letter is not split again, but follows that letter.
        """
        shares = np.ones(rows.frame.size)
        ties = {
            test.operands[0].indices[0]: test.operands[1].indices[0]
            for test in conditions
            if is_op(test, "==") and all(isinstance(x, Key) for x in test.operands)
        }
        for letter in letters:
            for bit, level in enumerate(self._levels):
                lineage = ancestry(letter, self.model.sets)
                at = next((at for at, x in enumerate(lineage) if x.set == level.set), None)
                if at is None:
                    continue
                tied = [ties[x] for x in lineage[: at + 1] if x in ties and ties[x].set == x.set]
                kept, is_twin = np.arange(rows.frame.size), self.twin_bits(rows, tied[0]) >> bit & 1 if tied else 0
                if not tied:
                    makers = rows.frame.columns[MAKER]
                    own = level.shares[makers]
                    split = (rows.positions(lineage[at]) == level.positions[makers]) & (own < 1)
                    kept = np.append(kept, np.flatnonzero(split))
                    is_twin = np.arange(len(kept)) >= rows.frame.size
                    shares = np.append(np.where(split, own, 1) * shares, ((1 - own) * shares)[split])
                bits = self.twin_bits(rows, letter)[kept] | is_twin * (1 << bit)
                rows = self.on(rows.frame.paired(_twin_column(letter), kept, bits))
        return rows, shares

    def shares(self, rows: Evaluator, letters: Sequence[IndexLetter]) -> Array:
        """The share of its mass that each row stands for, once the mover and its twins are told apart."""
        shares, makers = np.ones(rows.frame.size), rows.frame.columns[MAKER]
        for term in (x for letter in letters for x in ancestry(letter, self.model.sets)):
            for bit, level in enumerate(self._levels):
                if level.set == term.set:
                    own = np.where(
                        self.twin_bits(rows, term) >> bit & 1, 1 - level.shares[makers], level.shares[makers]
                    )
                    shares *= np.where(rows.positions(term) == level.positions[makers], own, 1)
        return shares

    def twin_bits(self, rows: Evaluator, index: Index) -> Array:
        """For each row, a bit for each level at which the index stands for a twin of the mover."""
        root = index
        while isinstance(root, Parent):
            root = root.child
        if not isinstance(root, IndexLetter) or _twin_column(root) not in rows.frame.columns:
            return np.zeros(rows.frame.size, int)
        sets = {x.set for x in ancestry(index, self.model.sets)}
        return rows.frame.columns[_twin_column(root)] & sum(
            1 << at for at, x in enumerate(self._levels) if x.set in sets
        )

    def copies(self, rows: Evaluator, indices: Sequence[Index]) -> Array:
        """A number for each row that tells apart the copies of what has these indices: by decision maker, and by twins."""
        numbers = rows.frame.columns[MAKER]
        for index in indices if self._levels else ():
            numbers = (numbers << len(self._levels)) + self.twin_bits(rows, index)
        return numbers

    def terms(self, rows: Evaluator, leaf: Reduce, conditions: Sequence[Expr]) -> tuple[Array, Array, Evaluator, Array]:
        """Opens a sum. It is taken once for each distinct tuple of its indices, which is a group.

        Returns each group's first row, each row's group, the terms with their groups as `origins`, and their shares.
        """
        rule, columns = leaf.rule, [rows.positions(x) for x in leaf.indices]
        coded = [
            as_codes(x)[0] if index.set == ANY_VALUE else x for index, x in zip(leaf.indices, columns, strict=True)
        ]
        first, groups = combinations([self.copies(rows, leaf.indices), *coded], rows.frame.size)
        outer = {MAKER: rows.frame.columns[MAKER], **dict(zip(rule.formals, columns, strict=True))}
        for formal, index in zip(rule.formals, leaf.indices, strict=True) if self._levels else ():
            outer[_twin_column(formal)] = self.twin_bits(rows, index)
        start = self.on(Frame.of({letter: column[first] for letter, column in outer.items()}, len(first)))
        return first, groups, *self.with_twins(self.on(expanded(start, rule.bound, conditions)), rule.bound, conditions)


def _twin_column(letter: IndexLetter) -> IndexLetter:
    return IndexLetter(f"#twin {letter.name}", ANY_VALUE)
