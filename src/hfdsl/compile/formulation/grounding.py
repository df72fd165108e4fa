"""Grounds templates: pairs each equation, and each sum within it, with the rows that it holds for.

A template is an expression with index letters, such as `price[f] - markup * cost[f]`. It has a row for each firm.

An `if` that tests only data splits the rows into cases. Each case has its own simpler template, so that the compiled
code never has to make the test.

The cases hold rows but no values. So an economy memoizes them, and keeps them until a set or a condition changes.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from itertools import filterfalse
from typing import NamedTuple

import numpy as np
import sympy

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.indexing import as_identity_if_equal, identity_index, invert_permutation, is_permutation
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.excluding_reductions import count_pairs, find_costly_exclusion
from hfdsl.data.evaluation.row_ranges import find_reduction_groups, find_reduction_terms
from hfdsl.derive.symbolic.calculus import product_as_exp_of_sum
from hfdsl.model.ir import exclusions
from hfdsl.model.ir.nodes import (
    ANY_VALUE_SET,
    FALSE,
    TRUE,
    ZERO,
    Expr,
    Leaf,
    Op,
    Reduce,
    ReductionBody,
    Ref,
    all_of,
    children,
    if_else,
    is_op,
    is_sum,
)
from hfdsl.model.ir.rewrite import (
    all_leaves,
    has_any,
    inline_references,
    letters_in,
    lookup_keys,
    map_leaves,
    names_in,
    outer_leaves,
    replace_leaves,
)
from hfdsl.model.ir.statements import Domain, Equation, EvaluationError, Origin
from hfdsl.support.array_types import FloatArray, IntArray
from .masks import NotMaskable, RowCondition, RowConditionFinder, flatten_conditions
from .problem import Problem
from .transforms import Coordinates, needs_slack_form, to_slack_form

# In a sum with fewer terms than this, picking out those that are not zero does not pay.
_MIN_TERMS_TO_PRUNE = 2000
# Nor does it pay with a smaller share of zeros, since the remaining terms must be gathered and not read in order.
_MIN_ZERO_SHARE = 0.2
# Up to this many unknowns, all related economies share a problem's rows. Those of more are freed with their economy.
_MAX_SHARED_SIZE = 50_000


@dataclass(frozen=True, eq=False)
class GroundedCase:
    """A template on some of the rows of an equation, or on some of the terms of a sum.

    Attributes:
        expression: The equation's left side less its right, or the sum's term.
        frame: The element that each letter stands for in each of these rows.
        rows: For each of these rows, the row of the equation or the cell of the sum that it feeds.
        origin: The statement at which errors are reported.
        switch_conditions: The conditions on switches under which a row exists.
        sums: For each sum in the expression that depends on unknowns, its grounding and the cell that each row reads.
        row_conditions: The `switch_conditions`, translated for these rows.
        domain: The equation's domain if these are all its rows, and otherwise None.
    """

    expression: Expr
    frame: Frame
    rows: IntArray
    origin: Origin
    switch_conditions: tuple[Expr, ...]
    sums: dict[Reduce, tuple[GroundedSum, IntArray]] = field(default_factory=dict)
    row_conditions: tuple[RowCondition, ...] = ()
    domain: Domain | None = None


@dataclass(frozen=True, eq=False)
class GroundedSum:
    """A sum whose terms have been paired with their rows.

    Attributes:
        size: The number of cells in the result. A sum over the firms of each sector has a cell for each sector.
        rank: The elimination rank. Linear solvers eliminate higher ranks first.
        cases: The terms, split into groups that each share one template.
    """

    size: int
    rank: float
    cases: list[GroundedCase]


class GroundedUnknown(NamedTuple):
    """The number of an unknown's cells, its elimination rank, and the conditions on switches for each cell to exist."""

    size: int
    rank: float
    row_conditions: tuple[RowCondition, ...]


class Grounding:
    """A problem's templates, split into cases and paired with their rows.

    Attributes:
        economy: The data, with starting values for the unknowns, so that any template can be evaluated.
        original: The economy before the unknowns were given those values.
        equations: The cases of each equation, observed ones included.
        equation_ranks: The elimination rank of each equation.
        unknowns: The cells of each unknown, by name.
        cases: All the cases of equations and sums.
    """

    def __init__(self, problem: Problem, economy: Economy, original: Economy, starts: dict[str, FloatArray]) -> None:
        """`starts` has the coordinates of the starting values of each unknown, under its declared bounds."""
        self.problem, self.economy, self.original, self._starts = problem, economy, original, starts
        rows, equations = self._rows(), (*problem.equations, *problem.observed)
        self.equations = dict(zip(equations, rows.equations, strict=True))
        self.equation_ranks = dict(zip(equations, rows.equation_ranks, strict=True))
        self.unknowns, self.cases = rows.unknowns, rows.cases

    def _rows(self) -> _ProblemRows:
        """Returns the rows of the problem, and records that the result being memoized depends on what picks them."""
        economy, key = self.economy, ("grounding", self.problem.key)

        def find_rows() -> _ProblemRows:
            ground = _Grounder(self.problem, economy).run
            return economy.share(key, ground) if sum(map(len, self._starts.values())) <= _MAX_SHARED_SIZE else ground()

        return economy.memoize(key, find_rows)

    def evaluator(self, case: GroundedCase) -> Evaluator[Economy]:
        """Returns an evaluator on the rows of `case`, with the unknowns at their starting values."""
        self._rows()
        return Evaluator(self.economy, case.frame)

    def positions(self, case: GroundedCase, ref: Ref) -> IntArray:
        """Returns, for each row of `case`, which cell of an unknown the reference `ref` reads.

        For `price[s]` in an equation over firms, the result has the position of each firm's sector.
        """
        with case.origin.error_location():
            cells = self.economy.cells(self.problem.unknowns[ref.target].domain)
            return as_identity_if_equal(self.evaluator(case).find_cell_rows(ref.target, cells, ref.indices))

    def start_of(self, name: str, sign: int) -> tuple[Coordinates, FloatArray]:
        """Returns the change of variables of an unknown on which the equations force `sign`, or 0, and its start."""
        coordinates = Coordinates.of(self.problem.unknowns[name], self.economy, sign)
        return coordinates, coordinates.starting_coordinates(self.economy.table(name)) if sign else self._starts[name]

    def layout(self) -> tuple[object, ...]:
        """Returns all that the compiler learns from the cases themselves, as nested tuples that can be compared."""
        rows = self._rows()
        numbers = {case: number for number, case in enumerate(rows.cases)}

        def describe(case: GroundedCase) -> tuple[object, ...]:
            sums = tuple(
                (leaf, total.size, total.rank, tuple(numbers[x] for x in total.cases), positions)
                for leaf, (total, positions) in case.sums.items()
            )
            return case.expression, case.rows, sums, flatten_conditions(case.row_conditions)

        return (
            tuple((x.size, x.rank, flatten_conditions(x.row_conditions)) for x in rows.unknowns.values()),
            tuple(tuple(numbers[case] for case in cases) for cases in rows.equations),
            tuple(rows.equation_ranks),
            tuple(map(describe, rows.cases)),
        )


class _ProblemRows(NamedTuple):
    """The part of a `Grounding` that holds no values. Equations are in the order of the problem, observed ones last."""

    equations: list[list[GroundedCase]]
    equation_ranks: list[float]
    unknowns: dict[str, GroundedUnknown]
    cases: list[GroundedCase]


class _Grounder:
    """Finds the cases of a problem's templates, and their rows."""

    def __init__(self, problem: Problem, economy: Economy) -> None:
        self.problem, self.economy = problem, economy
        self._sums: dict[Hashable, GroundedSum] = {}
        self._cases: list[GroundedCase] = []
        self._bounded = {name: quantity for name, quantity in problem.unknowns.items() if needs_slack_form(quantity)}
        self.row_conditions = RowConditionFinder(problem.switches)

    def run(self) -> _ProblemRows:
        """Grounds every equation and unknown."""
        equations = (*self.problem.equations, *self.problem.observed)
        cases, unknowns = list(map(self._ground_equation, equations)), {}
        for name, unknown in self.problem.unknowns.items():
            domain, evaluator = unknown.domain, self.economy.evaluator(unknown.domain)
            row_conditions = self.row_conditions.translate(domain.conditions, evaluator)
            unknowns[name] = GroundedUnknown(evaluator.frame.size, self.rank(domain.sets), row_conditions)
        return _ProblemRows(cases, [self.rank(x.domain.sets) for x in equations], unknowns, self._cases)

    def rank(self, sets: tuple[str, ...]) -> float:
        """Returns the elimination rank of anything indexed by the named `sets`: the product of the sets' sizes.

        Linear solvers eliminate higher ranks first: firms, then sectors, then aggregates.
        """
        return float(math.prod(len(self.economy.elements(name)) for name in sets))

    def _ground_equation(self, equation: Equation) -> list[GroundedCase]:
        """Returns the cases of the residual `left - right` of `equation`.

        A bounded unknown is first rewritten in terms of its slack, which is its positive distance from the bound.
        """
        bounded = self._bounded
        residual = inline_references(equation.residual, bounded, lambda ref: to_slack_form(ref, bounded[ref.target]))
        with equation.origin.error_location():
            frame = self.economy.frame(equation.domain)
            rows = identity_index(frame.size)
            switch_conditions = self.row_conditions.select_switched(equation.domain.conditions)
            whole = GroundedCase(residual, frame, rows, equation.origin, switch_conditions, domain=equation.domain)
            return self._ground_template(whole)

    def _ground_template(self, whole: GroundedCase) -> list[GroundedCase]:
        """Splits `whole`, a single case that covers all the rows of a template, into cases with no `if` on data."""
        if whole.switch_conditions:
            # These hold in every row that exists.
            expression = replace_leaves(whole.expression, dict.fromkeys(whole.switch_conditions, TRUE))
            whole = replace(whole, expression=expression)
        return list(self._split_cases(whole))

    def _variable_leaves(self, expression: Expr, seen: set[Leaf]) -> Iterator[Leaf]:
        """Yields each leaf of `expression` that depends on unknowns and is not in `seen`, and adds it to `seen`.

        A leaf is a node other than plain arithmetic, such as a reference, an `if` or a sum. The operands of an
        operation are searched too, but the terms of a sum are not.

        Raises:
            EvaluationError: An index depends on an unknown.
            NotMaskable: A switch is read as a value, or may decide whether something exists.
        """
        switches = self.problem.switches
        for leaf in filter(self.problem.depends_on_unknowns, outer_leaves(expression)):
            if leaf in seen:
                continue
            seen.add(leaf)
            if any(self.problem.depends_on_unknowns(value) for value in lookup_keys(leaf)):
                raise EvaluationError("a freed parameter cannot serve as an index here")
            if (switches and is_op(leaf, "exists")) or (isinstance(leaf, Ref) and leaf.target in switches):
                raise NotMaskable
            yield leaf
            for operand in leaf.operands:
                yield from self._variable_leaves(operand, seen)

    def _find_validity_checks(self, leaves: list[Leaf]) -> dict[Expr, Expr]:
        """Finds the `leaves` that only check a value for validity, and maps each to the value that it checks.

        A check is a `checked` operation, or an `if` that tests an unknown and has `invalid` as one of its branches.
        """
        values: dict[Expr, Expr] = {leaf: leaf.operands[0] for leaf in leaves if is_op(leaf, "checked")}
        for leaf in leaves:
            if is_op(leaf, "if") and self.problem.depends_on_unknowns(leaf.operands[0]):
                _, if_true, if_false = leaf.operands
                if is_op(if_true, "invalid"):
                    values[leaf] = if_false
                elif is_op(if_false, "invalid"):
                    values[leaf] = if_true
        return values

    def _split_cases(self, case: GroundedCase) -> Iterator[GroundedCase]:
        """Splits a case recursively on each `if` that tests data alone, and grounds the sums in each resulting case."""
        expression, evaluator, rows = case.expression, Evaluator(self.economy, case.frame), case.rows
        if not len(rows):
            return
        leaves = list(self._variable_leaves(expression, set()))
        # Checks of validity are left to the verification of the answer.
        if checks := self._find_validity_checks(leaves):
            yield from self._split_cases(replace(case, expression=replace_leaves(expression, checks)))
            return
        tests = (leaf.operands[0] for leaf in leaves if is_op(leaf, "if"))
        test = next(filterfalse(self.problem.depends_on_unknowns, tests), None)
        if test is not None:
            holds = np.zeros(len(rows), bool)
            holds[evaluator.rows_where(test)] = True
            for truth, chosen in ((TRUE, np.flatnonzero(holds)), (FALSE, np.flatnonzero(~holds))):
                if len(chosen):
                    branch = _choose_branches(expression, test, truth)
                    subcase = replace(case, expression=branch)
                    if len(chosen) < len(rows):
                        subcase = replace(subcase, frame=evaluator.only(chosen).frame, rows=rows[chosen], domain=None)
                    yield from self._split_cases(subcase)
            return
        if differences := self._find_differences(leaves, evaluator):
            yield from self._ground_template(replace(case, expression=replace_leaves(expression, differences)))
            return
        sums = {leaf: self._ground_sum(leaf, case) for leaf in leaves if isinstance(leaf, Reduce)}
        row_conditions = self.row_conditions.translate(case.switch_conditions, evaluator)
        self._cases.append(replace(case, sums=sums, row_conditions=row_conditions))
        yield self._cases[-1]

    def _find_differences(self, leaves: list[Leaf], evaluator: Evaluator[Economy]) -> dict[Expr, Expr]:
        """Maps each of the `leaves` that is a long sum over all but one's own element to the whole sum less that."""

        def is_fixed(condition: Expr) -> bool:
            return not self.problem.depends_on_unknowns(condition)

        differences: dict[Expr, Expr] = {}
        for leaf in (x for x in leaves if isinstance(x, Reduce)):
            total = exclusions.as_sum_of_logs(leaf) if leaf.body.kind == "prod" else leaf
            exclusion = find_costly_exclusion(total, evaluator) if is_sum(total) else None
            if exclusion and count_pairs(exclusion, evaluator, is_fixed) > exclusions.MAX_PAIRS:
                difference = exclusion.guarded_difference(is_fixed)
                differences[leaf] = difference if total is leaf else sympy.exp(difference)
        return differences

    def _ground_sum(self, leaf: Expr, case: GroundedCase) -> tuple[GroundedSum, IntArray]:
        """Returns the grounding of a sum in a case, and the cell of the sum that each of the case's rows reads.

        A product is grounded as the sum of its factors' logs. Any other kind of reduction raises EvaluationError.
        """
        assert isinstance(leaf, Reduce)
        body = leaf.body
        if body.kind == "prod":
            return self._ground_sum(children(product_as_exp_of_sum(leaf))[0], case)
        if not is_sum(leaf):
            message = f"`{body.kind}` of a variable has no derivative, so it cannot stand in an equation"
            raise EvaluationError(message, hint="Use it in a `report`, or on parameters.")
        outer = Evaluator(self.economy, case.frame)
        cells, positions, key = find_reduction_groups(outer, leaf)
        if (body, key) not in self._sums:
            # Conditions on data select the terms. Those on unknowns can change, so they become an `if` in the term.
            data_conditions = tuple(x for x in body.conditions if not has_any(names_in(x), self.problem.unknowns))
            term = if_else(all_of(*(x for x in body.conditions if x not in data_conditions)), body.operands[0], ZERO)
            evaluator = outer.on(find_reduction_terms(outer, leaf, cells, key, data_conditions))
            evaluator = self._drop_zero_terms(term, self._align_terms_with_unknown(term, evaluator))
            switch_conditions = self.row_conditions.select_switched(data_conditions)
            whole = GroundedCase(term, evaluator.frame, evaluator.frame.origins, case.origin, switch_conditions)
            cases = self._ground_template(whole)
            self._sums[body, key] = GroundedSum(cells.size, self._rank_of_sum(body, term, cells.size), cases)
        return self._sums[body, key], positions

    def _rank_of_sum(self, body: ReductionBody, term: Expr, size: int) -> float:
        """Returns the elimination rank of a sum that has `size` cells and adds up `term` over the letters of `body`.

        Linear solvers eliminate higher ranks first. Sets have whole ranks, so subtracting a fraction puts the sum just
        after the sets of the same size.
        """
        sets = tuple(letter.set for letter in body.outer_letters)
        # A sum by a value, such as an owner, has no set. It comes just after a set that has as many elements.
        rank = size - 0.5 if ANY_VALUE_SET in sets else self.rank(sets)
        unknowns = self.problem.unknowns
        unknown_refs = (leaf for leaf in all_leaves(term) if isinstance(leaf, Ref) and leaf.target in unknowns)
        summed_refs = (ref for ref in unknown_refs if not letters_in(ref).isdisjoint(body.bound_letters))
        summed_sets = [unknowns[ref.target].domain.sets for ref in summed_refs]
        # A sum over a network links the cells of its own level, so it is eliminated after them.
        is_over_network = any(x and self.rank(x) == rank for x in summed_sets)
        return rank - 0.25 if is_over_network else rank

    def _drop_zero_terms(self, term: Expr, evaluator: Evaluator[Economy]) -> Evaluator[Economy]:
        """Returns `evaluator` without the rows in which a factor of data makes `term` zero.

        `evaluator` has a row for each term of a sum, such as each possible link of a network. No row is dropped if the
        sum is short, if few terms are zero, or if all are.
        """
        if evaluator.frame.size < _MIN_TERMS_TO_PRUNE:
            return evaluator
        refs = (factor for factor in sympy.Mul.make_args(term) if isinstance(factor, Ref))
        weights = filterfalse(self.problem.depends_on_unknowns, refs)
        is_zero = reduce(np.logical_or, (evaluator.compact_values(x, numeric=True) == 0 for x in weights), np.False_)
        return evaluator.only(np.flatnonzero(~is_zero)) if _MIN_ZERO_SHARE < is_zero.mean() < 1 else evaluator

    def _align_terms_with_unknown(self, term: Expr, evaluator: Evaluator[Economy]) -> Evaluator[Economy]:
        """Returns `evaluator` with its rows, the terms of a sum, reordered to match the cells of an unknown.

        This applies if `term` reads an unknown with several indices, such as `flow[i, j]`, and reads each cell exactly
        once. The compiled code can then read that unknown in sequence. Otherwise `evaluator` is returned unchanged.
        """
        frame = evaluator.frame
        for ref in (x for x in outer_leaves(term) if isinstance(x, Ref) and x.target in self.problem.unknowns):
            cells = self.economy.cells(self.problem.unknowns[ref.target].domain)
            if cells.size == frame.size > 0 and len(ref.indices) > 1:
                positions = evaluator.on(frame, Need.NONE).find_cell_rows(ref.target, cells, ref.indices)
                if positions.min() >= 0 and is_permutation(positions, cells.size):
                    return evaluator.on(frame.take(invert_permutation(positions)))
        return evaluator


def _choose_branches(expression: Expr, test: Expr, truth: Expr) -> Expr:
    """Replaces each `if` in `expression` whose condition is `test` by one of its two branches.

    `truth` is `TRUE` or `FALSE`, and chooses the branch. An `if` inside a sum is left alone.
    """

    @cache
    def resolve(leaf: Leaf) -> Expr:
        if is_op(leaf, "if") and leaf.operands[0] == test:
            return map_leaves(if_else(truth, *leaf.operands[1:]), resolve)
        return leaf.map_operands(lambda operand: map_leaves(operand, resolve)) if isinstance(leaf, Op) else leaf

    return map_leaves(expression, resolve)
