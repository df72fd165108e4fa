"""Arranges a market's linearized equations in a chain of levels, if its aggregates are nested.

Each equation is rewritten in the letters of one row, so that `Ps[s]` becomes the price index of that row's sector.
Each sum that responds becomes one more unknown, with the equation `d sum = sum(d term)`. Every unknown and equation
then belongs to a level. The market is nested if each level determines the next, as in firm, sector, economy.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from hfdsl.derive.symbolic.calculus import Differential, LinearForm, add_forms, if_else_form
from hfdsl.derive.symbolic.sums import build_sum
from hfdsl.model.ir.exclusions import find_exclusion
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Leaf, Op, Reduce, Ref, all_of, conjuncts, is_op, same_element
from hfdsl.model.ir.rewrite import letters_in, substitute_in_index, substitute_indices
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Equation
from .block import LinearizedBlock
from .levels import LevelSums, NestLevel, determines, is_looked_up, level_of
from .partials import letters_and_ancestors


class NotNested(Exception):
    """The responses cannot be found level by level, so they have no closed form."""


@dataclass(frozen=True)
class LinearizedSum:
    """The change in a sum, which is `common` plus the sum of `per_term` over the nests of the `child` level.

    Attributes:
        common: The change through unknowns that are the same for all terms. It is already summed.
        child: The level that the terms belong to, or None if all of the change is common.
        per_term: One term's change through its own unknowns.
    """

    common: LinearForm[Expr]
    child: NestLevel | None
    per_term: LinearForm[Expr]


class _RowEquation(NamedTuple):
    """An equation in the letters of one row. It says `residual = 0`, or linearized `form = 0`, under `conditions`."""

    level: NestLevel
    conditions: tuple[Expr, ...]
    form: LinearForm[Expr]
    residual: Expr


class Nesting:
    """A block's linear system, by level. Each key of a linear form stands for that leaf's change, in its unit.

    Attributes:
        refs: For each variable's name, the one reference by which a row reads it.
        sums: The sums that are unknowns, with their equations.
        equations: The block's equations, each as its level and a linear form that is zero.
        levels: The chain of levels, finest first.

    Raises:
        NotNested: If the levels form no chain, or a row reads some variable at two different indices.
        ModelError: If a variable that responds is in no equation.
    """

    _differential: Differential[Expr]

    def __init__(self, block: LinearizedBlock) -> None:
        self._block, self.level_sums = block, LevelSums(block.model, block.market)
        self._differential = Differential(self._differentiate_input, block.is_positive)
        self.refs = {ref.target: ref for ref in (*block.controls, block.market.price)}
        self.sums: dict[Reduce, LinearizedSum] = {}
        # The equations that hold for each row come first, since they show at which indices a row reads the aggregates.
        ordered = sorted(block.equations, key=lambda x: sorted(x.domain.sets) != sorted(block.market.rows.sets))
        row_equations = list(map(self._linearize_for_row, ordered))
        if set(self.refs) != set(block.variables):
            raise block.undetermined_error()
        self.equations = self._merge_cases(row_equations)
        self.levels = self._order_levels()

    def _differentiate_input(self, leaf: Leaf) -> LinearForm[Expr]:
        """Returns the change in a variable or a sum. A sum over rivals changes as the whole less the firm's term."""
        block = self._block
        if not block.responds(leaf):
            return {}
        if (exclusion := find_exclusion(leaf, block.model)) and (share := block.own_share(exclusion)) is not None:
            return self._differential.of(exclusion.difference(share))
        return {leaf: block.unit(leaf)}

    def unknowns_at(self, level: NestLevel) -> list[Leaf]:
        """Returns the sums and variables that belong to the level."""
        return [leaf for leaf in (*self.sums, *self.refs.values()) if level_of(leaf.indices) == level]

    def _candidate_mappings(self, letters: Sequence[IndexLetter]) -> Iterator[dict[Index, Index]]:
        """Yields each way to replace `letters` by indices of one market row that range over the same sets.

        For example, a letter `s` over sectors may become the sector of `f`. No index in a mapping may determine
        another. Mappings that leave a letter as it is come first.
        """
        model = self._block.model
        indices_read = (x for ref in self.refs.values() for index in ref.indices for x in ancestry(index, model.sets))
        available = list(dict.fromkeys([*letters_and_ancestors(self._block.market.rows.letters, model), *indices_read]))
        options = [
            sorted((x for x in available if x.set == letter.set), key=lambda x: x != letter) for letter in letters
        ]
        for indices in itertools.product(*options):
            if len(level_of(indices)) == len(indices):  # No index repeats or implies another.
                yield dict(zip(letters, indices, strict=True))

    @contextmanager
    def _backtrack_if_not_nested(self) -> Iterator[None]:
        """Suppresses a `NotNested` raised in the `with` body, and then restores `refs` and `sums` as they were."""
        saved = dict(self.refs), dict(self.sums)
        try:
            yield
        except NotNested:
            self.refs, self.sums = saved

    def _linearize_for_row(self, equation: Equation) -> _RowEquation:
        """Rewrites `equation` in the letters of one row, linearizes it, and records the unknowns that it reads.

        It uses the first mapping of the equation's letters that agrees with the unknowns found so far, and raises
        `NotNested` if none does.
        """
        for to_row in self._candidate_mappings(equation.domain.letters):
            rewritten = equation.map_sides(functools.partial(substitute_indices, mapping=to_row))
            form = self._block.linearize_equation(rewritten, self._differential)
            with self._backtrack_if_not_nested():
                self._add_unknowns(form)
                conditions = tuple(substitute_indices(condition, to_row) for condition in equation.domain.conditions)
                return _RowEquation(level_of(to_row.values()), conditions, form, rewritten.left - rewritten.right)
        raise NotNested

    def _add_unknowns(self, form: LinearForm[Expr]) -> None:
        """Records the variables in `form` in `refs`, and the sums in `form` in `sums`.

        Raises `NotNested` if a variable is already recorded at other indices, or if one of its indices determines
        another.
        """
        # Variables come before sums, which may run over the nests that the variables reveal.
        for ref in (leaf for leaf in form if isinstance(leaf, Ref)):
            has_independent_indices = len(level_of(ref.indices)) == len(ref.indices)
            if self.refs.setdefault(ref.target, ref) != ref or not has_independent_indices:
                raise NotNested
        for total in form:
            if isinstance(total, Reduce) and total not in self.sums:
                self.sums[total] = self._linearize_sum(total)

    def _linearize_sum(self, total: Reduce) -> LinearizedSum:
        """Linearizes the sum `total`, finds the level of its terms, and records the unknowns that it reads.

        Raises `NotNested` if the terms are not the nests of some level within the sum's own nest.
        """
        bound, conditions, form = self._block.linearize_sum(total, self._differential)
        varying = {key: value for key, value in form.items() if not letters_in(key).isdisjoint(bound)}
        common = add_forms({key: build_sum(bound, conditions, form[key])} for key in form if key not in varying)
        self._add_unknowns(common)
        if not varying:
            return LinearizedSum(common, None, {})
        level = level_of(total.indices)
        for to_row in self._candidate_mappings(bound):
            if not self._stays_within_nest(level, to_row, conditions):
                continue
            in_row = functools.partial(substitute_indices, mapping=to_row)
            row_conditions = conjuncts(*map(in_row, conditions))
            per_term = add_forms({in_row(key): in_row(value)} for key, value in varying.items())
            with self._backtrack_if_not_nested():
                self._add_unknowns(per_term)
                child = level_of((*level, *to_row.values()))
                filters = [x for x in row_conditions if x not in self._conditions_of_every_row(child)]
                return LinearizedSum(common, child, if_else_form(all_of(*filters), per_term, {}))
        raise NotNested

    def _stays_within_nest(self, level: NestLevel, to_row: dict[Index, Index], conditions: tuple[Expr, ...]) -> bool:
        """Returns whether a sum that belongs to a nest at `level` runs only over terms inside that nest.

        A sector's sum `for g in s` does, for example. `to_row` maps the letters that the sum runs over to indices of a
        row, and `conditions` are the sum's conditions.
        """
        summed = list(to_row.values())
        if any(determines(level, index) for index in summed):
            return False
        from_row = {index: letter for letter, index in to_row.items()}
        shared = [x for index in level for x in ancestry(index, self._block.model.sets) if determines(summed, x)]
        ties = [(substitute_in_index(index, from_row), index) for index in level_of(shared)]
        return all(same_element(a, b) in conditions or same_element(b, a) in conditions for a, b in ties)

    def _conditions_of_every_row(self, level: NestLevel) -> set[Expr]:
        """Returns conditions that hold for any row: that it exists, and that its nest at the level is not empty."""
        declared = tuple(index for index in level if not is_looked_up(index))
        levels = (level, declared, self.level_sums.row_level)
        return {condition for x in levels for condition in self.level_sums.nonempty_conditions(x)}

    def _merge_cases(self, equations: list[_RowEquation]) -> list[tuple[NestLevel, LinearForm[Expr]]]:
        """Returns the equations as (level, linear form) pairs, each of which holds in every nest of its level.

        Two equations that hold `if c` and `if not c` are merged into one, whose coefficients depend on `c`.

        Raises:
            NotNested: If any other condition restricts an equation, or a variable may not exist for some row.
        """
        domain_of = self._block.model.domain_of
        certain = {condition for x in equations for condition in self._conditions_of_every_row(x.level)}
        # Each pass can make more equations certain, so one pass for each equation reaches the fixed point.
        for _ in equations:
            # What an equation needs in order to exist must hold wherever that equation does.
            residuals = [x.residual for x in equations if certain.issuperset(x.conditions)]
            certain.update(*(existence_conditions(residual, domain_of) for residual in residuals))
        for ref in self.refs.values():
            known = certain | self._conditions_of_every_row(level_of(ref.indices))
            if not known.issuperset(existence_conditions(ref, domain_of)):
                raise NotNested
        merged: list[tuple[NestLevel, LinearForm[Expr]]] = []
        unpaired: dict[tuple[NestLevel, Expr], list[LinearForm[Expr]]] = {}
        for level, conditions, form, _ in equations:
            filters = [condition for condition in conditions if condition not in certain]
            if not filters:
                merged.append((level, form))
            elif opposites := unpaired.get((level, negate(all_of(*filters)))):
                merged.append((level, if_else_form(all_of(*filters), form, opposites.pop())))
            else:
                unpaired.setdefault((level, all_of(*filters)), []).append(form)
        if any(unpaired.values()):
            raise NotNested
        return merged

    def _order_levels(self) -> list[NestLevel]:
        """Returns all the levels, finest first. Raises `NotNested` unless each is strictly finer than the next."""
        levels = {level_of(leaf.indices) for leaf in (*self.sums, *self.refs.values())}
        levels |= {level for level, _ in self.equations} | {x.child for x in self.sums.values() if x.child is not None}
        chain = sorted(levels, key=lambda level: -sum(determines(level, *x) for x in levels))
        if not all(determines(a, *b) and not determines(b, *a) for a, b in itertools.pairwise(chain)):
            raise NotNested
        return chain


def negate(condition: Expr) -> Expr:
    """Returns `not condition`, as the opposite comparison where there is one, and with no double `not`."""
    opposite = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
    if is_op(condition, *opposite):
        return Op(opposite[condition.operator], *condition.operands)
    return condition.operands[0] if is_op(condition, "not") else Op("not", condition)
