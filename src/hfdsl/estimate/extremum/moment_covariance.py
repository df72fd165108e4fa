"""How uncertain an estimate's moments or matches are: from sampling, from earlier estimates, as stated, and from draws."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard

import numpy as np
import sympy

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError
from hfdsl.estimate.common.covariance import invert, outer_products, unit_scales
from hfdsl.estimate.common.dependencies import inputs_of
from hfdsl.estimate.common.estimates import Estimates, earlier_blocks, freed_values, with_freed
from hfdsl.estimate.common.groups import selected_in_group
from hfdsl.estimate.inference.joint_covariance import joint_covariance
from hfdsl.estimate.inference.resampling import redrawn
from hfdsl.model.ir.model import Selection
from hfdsl.model.ir.rewrite import names_in
from hfdsl.parallel import map_tasks
from hfdsl.support.array_types import Array
from .finite_differences import Trials, program_for
from .moments import Outputs
from .optimize import NO_EQUILIBRIUM
from .problem import Local, Program

_REDRAWS = 100


@dataclass(frozen=True)
class Parts:
    """`apart` is the part of the `total` that owes nothing to any sample. `moments` has a row for each observation."""

    total: Array
    apart: Array
    moments: Array | None = None


class Spread:
    def __init__(self, program: Program | Trials) -> None:
        self._program, self._block, self._outputs = program, program.estimation, program.outputs
        self._wider: Program | None = None

    def first_weights(self, point: Array) -> tuple[Array, int]:
        """The first step's weights, on the scale of a chi-squared statistic, and how many outputs are independent."""
        economy, terms, count = self._program.economy_at(point), self._block.terms, self._outputs.count
        if not terms:
            if (total := self.at(point).total).any():
                return self.inverse(total, count), count
            targets = (x.equation for x in self._outputs.statements[: len(self._block.targets)])
            sides = np.concatenate([economy.evaluator(x.domain).numbers(y) for x in targets for y in (x.left, x.right)])
            return np.eye(count) * 1e4 / (np.mean(sides**2) or 1), count
        moments = self._outputs.by_observation(economy, terms)
        spread = np.nan_to_num(outer_products(moments), posinf=0, neginf=0)
        moves = lambda factor: not names_in(factor).isdisjoint(self._outputs.moving)  # noqa: E731
        residual, *others = {sympy.Mul(*filter(moves, sympy.Mul.make_args(term))) for term in terms}
        weights, independent = np.eye(count), count
        if not others:
            # One residual times instruments: two-stage least squares.
            instruments = self._outputs.by_observation(economy, [term / residual for term in terms], 0.5)
            found = invert(outer_products(instruments))
            weights, independent = found.inverse, found.rank
        elif count + self._outputs.equalities.sum() == self._program.space.size:
            # With no moment to spare the weights change no estimate, so they can make up for the moments' units.
            weights = np.diag(unit_scales(spread) ** 2)
        return weights * count / (np.trace(weights @ spread) or count), independent

    def inverse(self, total: Array, independent: int) -> Array:
        found = invert(total)
        if found.rank < independent or not found.is_minimum:
            if not self._block.terms:
                hint = (
                    "Give each match an error with `within`, or write those that must hold exactly after `subject_to`."
                )
                raise ModelError("some of the matches have no error of their own", hint=hint)
            few = " There may be too few clusters." if self._block.clusters else ""
            hint = f"Remove those, or write `steps 1`.{few}"
            raise ModelError("some of the moments follow from the others, or hold exactly", hint=hint)
        return found.inverse

    def at(self, point: Array) -> Parts:
        count = self._outputs.count
        apart = simulation_variance(self._program, point) if self._block.simulated else np.zeros((count, count))
        if not self._block.terms:
            apart += np.diag(self._stated() ** 2)
            return Parts(apart + self._inherited(point), apart)
        moments = self._outputs.by_observation(self._program.economy_at(point), self._block.terms)
        return Parts(outer_products(moments, self._outputs.clusters) + apart, apart, moments)

    def _stated(self) -> Array:
        found = np.zeros(self._outputs.count)
        for target, own in zip(self._block.targets, self._outputs.statements, strict=False):
            if target in self._block.tolerances:
                with target.origin.error_location():
                    errors = self._program.economy.evaluator(own.equation.domain).numbers(
                        self._block.tolerances[target]
                    )
                    if not np.all((errors > 0) & np.isfinite(errors)):
                        raise ModelError("a standard error after `within` must be a positive number")
                found[own.outputs] = errors
        return found

    @cached_property
    def _inputs(self) -> tuple[list[Estimates], tuple[Selection, ...]]:
        """The earlier blocks that it reads, and their freed values."""
        economy, own = self._program.economy, self._program.space.freed
        read = inputs_of(economy.model, self._block) - own.keys()
        blocks = [x for x in earlier_blocks(economy) if read & x.freed.keys()]
        return blocks, tuple(x for block in blocks for x in block.estimation.free if x.name in read)

    def _widened(self, economy: Economy, inputs: Iterable[Selection]) -> Program | Trials:
        return program_for(economy, replace(self._block, free=(*self._block.free, *inputs)))

    def _in_group(self, economy: Economy) -> Program | Trials | None:
        """Widened by its own group's earlier estimates alone, if a change in the others' changes nothing."""
        blocks, inputs = self._inputs
        wider = self._widened(economy, (selected_in_group(economy, self._block.groups, x) for x in inputs))
        moved, random = economy, np.random.default_rng(0)
        for block in blocks:
            values, others = freed_values(economy, block.freed), wider.space.places_of(block.freed) < 0
            shifts = 1e-6 * others * random.uniform(size=len(values))
            moved = with_freed(moved, block.freed, values + shifts * np.where(values == 0, 1, values))
        with suppress(ModelError):
            if np.array_equal(self._outputs.as_written(moved), self._outputs.as_written(economy)):
                return wider
        return None

    def _wider_at(self, point: Array) -> tuple[Program | Trials, Local]:
        program, inputs = self._program, self._inputs[1]
        if self._wider is None:
            economy, may_narrow = program.economy_at(point), self._block.groups.letters and _is_direct(program)
            wider = self._in_group(economy) if may_narrow else None
            if wider is None or not _is_direct(wider):
                wider = self._widened(economy, inputs)
            # With no equilibrium to solve, one program serves at every point.
            self._wider = wider if _is_direct(wider) and _is_direct(program) else None
            return wider, _at_start(wider)
        assert isinstance(program, Program)
        coordinates = self._wider.start.copy()
        coordinates[self._wider.space.places_of(program.space.freed)] = point[program.columns]
        return self._wider, _at_start(self._wider, coordinates)

    def _inherited(self, point: Array) -> Array:
        """By the delta method. The earlier estimates join the freed values, and so get exact slopes."""
        blocks, count = self._inputs[0], self._outputs.count
        if not blocks:
            return np.zeros((count, count))
        wider, local = self._wider_at(point)
        slopes = local.slopes[:count] / wider.space.slopes(local.coordinates)
        by_block, taken = [], np.zeros(wider.space.size, bool)
        for block in reversed(blocks):
            places = wider.space.places_of(block.freed)
            usable = (places >= 0) & ~taken[places]
            taken[places[usable]] = True
            own_slopes = np.where(usable, slopes[:, places], 0)
            if own_slopes[:, np.isnan(block.errors)].any():
                raise SolveError(f"it reads a value that has no standard error in {block.estimation.origin.label}")
            by_block.append((block, own_slopes.T))
        return joint_covariance(by_block, whole=True)


def _first_point(program: Program | Trials) -> Array:
    if (point := program.solved(program.start)) is None:
        raise SolveError(NO_EQUILIBRIUM)
    return point


def _is_direct(program: Program | Trials) -> TypeGuard[Program]:
    """Whether its outputs are formulas in the freed values."""
    return isinstance(program, Program) and program.system.size == program.space.size


def _at_start(program: Program | Trials, coordinates: Array | None = None) -> Local:
    try:
        return program.local(_first_point(program) if coordinates is None else program.solved(coordinates))
    except np.linalg.LinAlgError:
        raise SolveError(NO_EQUILIBRIUM) from None


def simulation_variance(program: Program | Trials, point: Array) -> Array:
    """The covariance of the moments, or of the likelihood's slopes, over fresh draws at the same values."""
    economy, block, count = program.economy_at(point), program.estimation, program.outputs.count
    roughness, is_solved = program.roughness, program.is_solved
    basis = program.basis if isinstance(program, Trials) else None

    def outputs(number: int) -> Array:
        drawn = redrawn(economy, block.simulated, number)
        if not is_solved and not block.is_likelihood:
            return Outputs(drawn, block).as_written(drawn)[:count]
        other = program_for(drawn, block, roughness)
        if not block.is_likelihood:
            return other.outputs_at(_first_point(other))[:count]
        if isinstance(other, Trials):
            other.basis = basis
        local = _at_start(other)
        return local.slopes[0] / other.space.slopes(local.coordinates)

    if np.array_equal(outputs(1), outputs(2)) and np.array_equal(outputs(3), outputs(4)):
        raise ModelError(
            f"nothing that it reads is drawn over `{block.simulated[0]}`", hint="Remove the `simulation` line."
        )
    numbers = {number: number for number in range(1, _REDRAWS + 1)}
    outcomes = map_tasks(outputs, numbers, f"fresh draws for {block.origin.label}").values()
    for error in filter(None, (outcome.error for outcome in outcomes)):
        raise error
    values = np.array([outcome.value for outcome in outcomes])
    return np.atleast_2d(np.cov(values.T))
