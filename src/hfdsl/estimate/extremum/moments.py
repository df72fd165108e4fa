"""What an estimate's criterion and constraints are made of, as rows of statements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy import sparse

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.estimate.common.constraints import moving_names
from hfdsl.estimate.common.groups import group_numbers, in_group
from hfdsl.estimate.common.sample import cluster_codes, observation_weights
from hfdsl.model.check.criteria import Criterion
from hfdsl.model.ir.model import IN_LEVELS, Domain, Equation
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Op, is_op
from hfdsl.model.ir.rewrite import letters_in, names_in
from hfdsl.support.array_types import Array


@dataclass(frozen=True, eq=False)
class Statement:
    """Each row of the equation's domain adds the gap between its sides, times its weight, to one of the `outputs`."""

    equation: Equation
    outputs: Array
    observations: Array | None = None
    weights: Array | None = None


class Outputs:
    """The first `count` are the log-likelihood, the sums of the moments, or the matches' gaps. The constraints follow."""

    def __init__(self, economy: Economy, estimation: Criterion) -> None:
        self._economy, self._estimation = economy, estimation
        self.moving = moving_names(economy, estimation)
        for part in (estimation.weight, *estimation.observations.conditions):
            if found := names_in(part) & self.moving:
                message = (
                    f"which observations count, and how much, cannot depend on `{min(found)}`, which is solved for"
                )
                raise ModelError(message, estimation.origin.mentions.get(min(found)))
        self.sample = estimation.observations
        if estimation.weight != ONE and not observation_weights(economy, estimation).all():
            self.sample = self.sample.where(Op(">", estimation.weight, 0))
        self.observations, self.size = economy.frame(self.sample).size, 0
        self.statements = [*map(self._term, estimation.terms), *map(self._own_rows, estimation.targets)]
        self.count = self.size
        if not self.observations or not self.count:
            raise ModelError(f"{estimation.origin.label} has no {'matches' if self.observations else 'observations'}")
        limits = [self._own_rows(limit) for limit in estimation.limits]
        self.statements += limits
        kinds = [x.relation == "==" for x in estimation.limits]
        self.equalities = np.repeat(np.array(kinds, bool), [len(x.outputs) for x in limits])

    def _term(self, term: Expr) -> Statement:
        economy, sample = self._economy, self.sample
        further = Domain(tuple(sorted(letters_in(term) - set(sample.letters), key=str)))
        # A dummy is mostly zero, so only its other rows are kept.
        dummies = [x for x in sympy.Mul.make_args(term) if is_op(x, "==") and names_in(x).isdisjoint(self.moving)]
        domain = Domain(sample.letters + further.letters).where(*sample.conditions, *dummies)
        outputs = group_numbers(economy, further, domain, further.letters)
        outputs = self.size + outputs if further.letters else np.broadcast_to(self.size, len(outputs))
        self.size += economy.frame(further).size
        weight = self._estimation.weight
        return Statement(
            Equation(term, ZERO, domain, self._estimation.origin, IN_LEVELS),
            outputs,
            np.arange(self.observations)
            if domain == sample
            else group_numbers(economy, sample, domain, sample.letters),
            None if weight == ONE else economy.evaluator(domain).numbers(weight),
        )

    def _own_rows(self, equation: Equation) -> Statement:
        domain = in_group(self._economy, self._estimation.groups, equation.domain)
        with equation.origin.error_location():
            first, self.size = self.size, self.size + self._economy.frame(domain).size
        return Statement(replace(equation, domain=domain, relation=IN_LEVELS), np.arange(first, self.size))

    @cached_property
    def _rows(self) -> Array:
        """Where the observations that have weight stand among all."""
        return group_numbers(self._economy, self._estimation.observations, self.sample, self.sample.letters)

    @cached_property
    def clusters(self) -> list[Array]:
        return cluster_codes(self._economy, replace(self._estimation, observations=self.sample))

    def on_all_observations(self, rows: Array) -> Array:
        found = np.zeros((self._economy.frame(self._estimation.observations).size, rows.shape[1]))
        found[self._rows] = rows
        return found

    def as_written(self, economy: Economy) -> Array:
        """The outputs from the economy's values, with no kernel."""
        found = np.zeros(self.size)
        for own in self.statements:
            with own.equation.origin.error_location():
                gaps = economy.evaluator(own.equation.domain).numbers(own.equation.left - own.equation.right)
                if len(gaps) != len(own.outputs):
                    raise ModelError("what is estimated changes how many rows this has")
            found += np.bincount(own.outputs, gaps if own.weights is None else gaps * own.weights, self.size)
        return found

    def by_observation(self, economy: Economy, terms: Sequence[Expr], power: float = 1) -> sparse.csr_matrix:
        """A row for each observation and a column for each output, times a power of the weights."""
        parts = []
        for own, term in zip(self.statements, terms, strict=False):
            values = economy.evaluator(own.equation.domain).numbers(term)
            parts.append(
                (values if own.weights is None else values * own.weights**power, own.observations, own.outputs)
            )
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_matrix((values, (rows, columns)), (self.observations, self.count))
