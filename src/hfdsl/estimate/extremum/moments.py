"""Writes an estimate's criterion and constraints as one vector of outputs, each a sum over the rows of a statement.

A *statement* is a term (a log density or a moment), a match or a constraint, written as an equation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy import sparse

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.estimate.common.constraints import names_depending_on_unknowns
from hfdsl.estimate.common.groups import group_positions, restrict_to_current_group
from hfdsl.estimate.common.sample import cluster_codes, observation_weights
from hfdsl.model.ir.estimation import Criterion
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Op, is_op
from hfdsl.model.ir.rewrite import letters_in, names_in
from hfdsl.model.ir.statements import IN_LEVELS, Domain, Equation
from hfdsl.support.array_types import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class OutputStatement:
    """An equation whose residual in each row, times that row's weight, adds to one of an estimate's outputs.

    Attributes:
        equation: A log density or a moment set against zero, a match, or a constraint.
        outputs: For each row, the position of the output that it adds to.
        observations: For each row, the position of its observation. It is None for a match or a constraint.
        weights: The weight of each row, or None if all are 1.
    """

    equation: Equation
    outputs: IntArray
    observations: IntArray | None = None
    weights: FloatArray | None = None


class EstimationOutputs:
    """Lays out the outputs of an estimate: those of its criterion, and then the residuals of its own constraints.

    The criterion's outputs are the log-likelihood, or the sums of the moments, or the residuals of the matches.

    Attributes:
        statements: The terms or the matches, and then the constraints.
        size: The number of all outputs.
        criterion_size: The number of the criterion's outputs.
        is_equality: For each constraint's output, whether it must be zero, and not just zero or more.
        sample: The observations that have a positive weight.
        observation_count: How many of those there are.
        dependent_names: The quantities that change with the freed values.
    """

    def __init__(self, economy: Economy, estimation: Criterion) -> None:
        self._economy, self._estimation = economy, estimation
        self.dependent_names = names_depending_on_unknowns(economy, estimation)
        for expression in (estimation.weight, *estimation.observations.conditions):
            if name := min(names_in(expression) & self.dependent_names, default=""):
                message = f"which observations count, and how much, cannot depend on `{name}`, which is solved for"
                raise ModelError(message, estimation.origin.mentions.get(name))
        self.sample = estimation.observations
        if estimation.weight != ONE and not observation_weights(economy, estimation).all():
            self.sample = self.sample.with_conditions(Op(">", estimation.weight, 0))
        self.observation_count, self.size = economy.frame(self.sample).size, 0
        self.statements = [*map(self._allocate_term, estimation.terms), *map(self._allocate_rows, estimation.targets)]
        self.criterion_size = self.size
        if not self.observation_count or not self.criterion_size:
            lacking = "matches" if self.observation_count else "observations"
            raise ModelError(f"{estimation.origin.label} has no {lacking}")
        constraints = [self._allocate_rows(constraint) for constraint in estimation.constraints]
        self.statements += constraints
        is_equality = np.array([constraint.relation == "==" for constraint in estimation.constraints], bool)
        self.is_equality = np.repeat(is_equality, [len(constraint.outputs) for constraint in constraints])

    def _allocate_term(self, term: Expr) -> OutputStatement:
        """Reserves the next outputs for `term`, a log density or a moment, and returns its statement.

        A term usually has one output. If it has index letters that the observations lack, as a moment for each
        instrument does, it has an output for each value of those letters.
        """
        economy, sample, weight = self._economy, self.sample, self._estimation.weight
        extra = Domain(tuple(sorted(letters_in(term) - set(sample.letters), key=str)))
        # A dummy is mostly zero, so only the rows in which it holds are kept.
        factors = sympy.Mul.make_args(term)
        dummies = [x for x in factors if is_op(x, "==") and names_in(x).isdisjoint(self.dependent_names)]
        domain = Domain(sample.letters + extra.letters).with_conditions(*sample.conditions, *dummies)
        offsets = group_positions(economy, extra, domain, extra.letters)
        outputs = self.size + offsets if extra.letters else np.broadcast_to(self.size, len(offsets))
        self.size += economy.frame(extra).size
        observations: IntArray = np.arange(self.observation_count)
        if domain != sample:
            observations = group_positions(economy, sample, domain, sample.letters)
        weights = None if weight == ONE else economy.evaluator(domain).numbers(weight)
        equation = Equation(term, ZERO, domain, self._estimation.origin, IN_LEVELS)
        return OutputStatement(equation, outputs, observations, weights)

    def _allocate_rows(self, equation: Equation) -> OutputStatement:
        """Reserves an output for each row of a match or a constraint, and returns its statement.

        In a block with groups, only the rows of the group being estimated count.
        """
        domain, first = restrict_to_current_group(self._economy, self._estimation.groups, equation.domain), self.size
        with equation.origin.error_location():
            self.size += self._economy.frame(domain).size
        return OutputStatement(replace(equation, domain=domain, relation=IN_LEVELS), np.arange(first, self.size))

    @property
    def equations(self) -> list[Equation]:
        """The equation of each statement."""
        return [statement.equation for statement in self.statements]

    @cached_property
    def clusters(self) -> list[IntArray]:
        """The cluster of each observation in the sample, in one array for each way of clustering."""
        return cluster_codes(self._economy, replace(self._estimation, observations=self.sample))

    def pad_to_all_observations(self, rows: FloatArray) -> FloatArray:
        """Extends `rows`, which has a row for each observation in `sample`, with zeros for those whose weight is 0."""
        economy, observations = self._economy, self._estimation.observations
        padded = np.zeros((economy.frame(observations).size, rows.shape[1]))
        padded[group_positions(economy, observations, self.sample, self.sample.letters)] = rows
        return padded

    def evaluate(self, economy: Economy) -> FloatArray:
        """Returns all outputs at the economy's values, from the statements as written and with no compiled kernel."""
        outputs = np.zeros(self.size)
        for statement in self.statements:
            equation = statement.equation
            with equation.origin.error_location():
                residuals = economy.evaluator(equation.domain).numbers(equation.left - equation.right)
                if len(residuals) != len(statement.outputs):
                    raise ModelError("what is estimated changes how many rows this has")
            weighted = residuals if statement.weights is None else residuals * statement.weights
            outputs += np.bincount(statement.outputs, weighted, self.size)
        return outputs

    def by_observation(self, economy: Economy, terms: Sequence[Expr], weight_power: float = 1) -> sparse.csr_matrix:
        """Returns what each observation adds to each output, of shape (observation_count, criterion_size).

        `terms` has an expression for each of the block's terms: either the term itself, or something to evaluate in its
        place, such as its instrument. Each value is multiplied by its observation's weight raised to `weight_power`.
        """
        entries = []
        for statement, term in zip(self.statements, terms, strict=False):
            values = economy.evaluator(statement.equation.domain).numbers(term)
            weighted = values if statement.weights is None else values * statement.weights**weight_power
            entries.append((weighted, statement.observations, statement.outputs))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_matrix((values, (rows, columns)), (self.observation_count, self.criterion_size))
