"""The engine for a likelihood, for moments and for a minimum distance."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError, ModelError, SolveError, counted
from hfdsl.estimate.common.covariance import Curvature, chi_squared_p, invert, outer_products
from hfdsl.estimate.common.estimates import AT_BOUND, NOT_IDENTIFIED, RESTRICTED, Estimates, Fit, with_freed
from hfdsl.estimate.common.nonsmooth import has_kinks
from hfdsl.estimate.common.sample import start_count
from hfdsl.model.check.criteria import Criterion
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.ir.nodes import ONE
from hfdsl.model.ir.rewrite import names_in
from hfdsl.solve.nonlinear.verify import LIMIT, worst_miss
from hfdsl.support.array_types import Array
from .finite_differences import Trials, program_for
from .formulations import Objective
from .moment_covariance import Spread, simulation_variance
from .multistart import best_of
from .optimize import Optimum
from .problem import Program

_MOST_STEPS, _MOST_RESCALINGS = 50, 6
_LARGEST_INFLUENCE = 20_000_000


def estimate(economy: Economy, estimation: Criterion) -> Estimates:
    with np.errstate(all="ignore"):
        program = program_for(economy, estimation)
        try:
            return _Estimator(program).run()
        except SolveError as error:
            if isinstance(program, Program) and has_kinks(program.problem):
                with suppress(HfdslError):
                    return _Estimator(Trials(economy, estimation, "it has kinks")).run()
            if error.span or estimation.groups.letters:
                raise
            hint = "The search starts from the declared values: try others, or add a line such as `starts 20`."
            message = f"no solution found for {estimation.origin.label}: {error.message}"
            raise SolveError(message, estimation.origin.span, hint) from None


@dataclass(frozen=True)
class _Errors:
    covariance: Array
    bread: Curvature
    influence: Array | None
    apart: Array | None


class _Estimator:
    def __init__(self, program: Program | Trials) -> None:
        self._program, self._block = program, program.estimation
        self._starts = start_count(program.economy, self._block)
        self._statistics: dict[str, float] = {}
        self._notes: list[str] = []
        # Only an error that spans several blocks or groups needs it.
        blocks = sum(isinstance(x, Estimation) for x in program.economy.model.calibrations)
        has_peers = blocks > 1 or bool(self._block.groups.letters)
        self._keeps_influence = has_peers and program.outputs.observations * program.space.size <= _LARGEST_INFLUENCE

    def run(self) -> Estimates:
        program, block = self._program, self._block
        point = program.solved(program.start)
        if point is None and isinstance(program, Program):
            point = program.guess(program.start)
        if self._starts == 1 and not np.isfinite(program.outputs_at(point)).all():
            raise SolveError(f"it has no finite value{self._broken_place(point)}")
        found, errors = self._likelihood() if block.is_likelihood else self._quadratic(point)
        if isinstance(program, Program):
            economy = self._verified(program, found)
        else:
            economy = with_freed(program.economy, program.space.freed, found.values)
            self._notes.append(f"was searched without derivatives, since {program.roughness}; its errors are rough")
        inequalities = found.binding & ~program.outputs.equalities
        if not program.outputs.equalities.all():
            self._statistics["binding"] = int(inequalities.sum())
        pressed = np.any(found.constraints[inequalities[found.binding]] != 0, axis=0)
        fixed = found.curvature.fixed
        loose = errors.bread.loose | found.curvature.loose
        tests = (found.held & ~loose) | (fixed & pressed), fixed, loose
        statuses = np.select(tests, (AT_BOUND, RESTRICTED, NOT_IDENTIFIED), "").tolist()
        if inequalities.any():
            self._notes.append(
                f"has {counted(int(inequalities.sum()), 'binding inequality', 'binding inequalities')}, which its errors take as exact"
            )
        unused = program.economy.frame(block.observations).size - program.outputs.observations
        fit = Fit(
            np.arange(len(statuses)),
            errors.covariance,
            program.outputs.observations if block.terms else program.outputs.count,
            self._statistics,
            {"have a weight of 0": unused} if unused else {},
            influence=None if errors.influence is None else program.outputs.on_all_observations(errors.influence),
            apart=errors.apart,
            notes=self._notes,
            is_rough=bool(program.roughness),
        )
        return Estimates(block, economy, program.space.freed, found.values, statuses, [fit])

    def _broken_place(self, point: Array) -> str:
        outputs = self._program.outputs
        if self._block.terms:
            terms = outputs.by_observation(self._program.economy_at(point), self._block.terms)
            if (broken := ~np.isfinite(np.ravel(terms.sum(axis=1)))).any():
                place = self._program.economy.cells(outputs.sample).describe(int(broken.argmax()))
                return f"{place}, one of {counted(int(broken.sum()), 'such observation')}"
        return " at the declared values"

    def _verified(self, program: Program, found: Optimum) -> Economy:
        """Reads everything as written, apart from the kernels that found it."""
        economy, cause = program.economy_at(found.local.point), ""
        if (miss := worst_miss(program.equilibrium, economy)).error > LIMIT and miss.equation:
            cause = f"{miss.equation.origin.label} does not hold"
        elif not np.isfinite(program.outputs.as_written(economy)).all():
            cause = "it has no finite value"
        if cause:
            reached = program.space.described(found.local.coordinates, program.start)
            raise SolveError(f"{cause} at the values reached ({reached})")
        return economy

    def _best(self, weights: Array | None, last: Optimum | None = None, scatter: bool = True) -> Optimum:
        first, near = (last.local.coordinates, last.local.point) if last else (self._program.start, None)
        found, reached = best_of(Objective(self._program, weights), first, self._starts if scatter else 1, near)
        if scatter and self._block.starts is not None:
            self._statistics |= {"starts": self._starts, "starts_at_best": reached}
        return found

    def _likelihood(self) -> tuple[Optimum, _Errors]:
        program, block = self._program, self._block
        found = self._best(None)
        self._statistics = {"log_likelihood": -found.value, **self._statistics}
        self._test(None, found)
        inverse, local = found.curvature.inverse, found.local
        covariance, influence, apart = inverse, None, None
        if block.errors == "robust" or self._keeps_influence:
            scores, response = (
                program.scores(local.point),
                local.tangents / program.space.slopes(local.coordinates) @ inverse,
            )
            if block.errors == "robust":
                covariance = response.T @ (outer_products(scores, program.outputs.clusters, dense=False) @ response)
            # A weight that counts observations is no part of any one observation's influence.
            counts = block.weight != ONE and block.errors != "robust"
            influence = scores @ response if self._keeps_influence and not counts else None
        if block.simulated:
            apart = inverse @ simulation_variance(program, found.local.point) @ inverse
            covariance = covariance + apart
        return found, _Errors(covariance, found.curvature, influence, apart)

    def _first_step(self, spread: Spread, weights: Array) -> tuple[Optimum, Array]:
        """Weights that were scaled at a distant start are so small that the search stops short. Then it goes on."""
        found, first = self._best(weights), np.diag(weights)
        for _ in range(_MOST_RESCALINGS if self._block.terms and not self._program.roughness else 0):
            fresh = np.diag(spread.first_weights(found.local.point)[0])
            # A moment that holds exactly has only its rounding to be scaled by.
            growth = np.where((first > 0) & (fresh < 1e24 * first), fresh / np.diag(weights), 1)
            if growth.max() < 1e4:
                break
            is_diagonal = np.count_nonzero(weights) == len(weights) == self._program.space.size
            weights = weights * (growth if is_diagonal else growth.max())
            found = self._best(weights, found, scatter=False)
        return found, weights

    def _quadratic(self, point: Array) -> tuple[Optimum, _Errors]:
        program, block = self._program, self._block
        spread, noun = Spread(program), "moment" if block.terms else "match"
        weights, independent = spread.first_weights(point)
        lacking = program.space.size - program.outputs.count - program.outputs.equalities.sum()
        if lacking > 0:
            have = counted(program.outputs.count, noun, "matches" if noun == "match" else "")
            message = f"it has {have} for {counted(program.space.size, 'freed value')}"
            raise ModelError(message, hint="Add some, or free fewer values.")
        steps = block.steps if independent + program.outputs.equalities.sum() > program.space.size else 1
        found, weights = self._first_step(spread, weights)
        parts, step = spread.at(found.local.point), 1
        while step < steps and parts.total.any():
            if step == _MOST_STEPS:
                raise SolveError(f"the weights did not settle in {_MOST_STEPS} steps")
            before, weights, step = found, spread.inverse(parts.total, independent), step + 1
            found = self._best(weights, before, scatter=step == 2)
            parts = spread.at(found.local.point)
            # Equal weights can lose a moment whose units are small, and a step from such a point does not count.
            steps += found.curvature.rank > before.curvature.rank and before.curvature.loose.any()
            gain = Objective(program, weights).value(before.local.outputs) - found.value
            if np.allclose(before.values, found.values, 1e-9, 1e-12) or (
                program.roughness and gain < program.resolution
            ):
                break
        bread = invert(found.slopes.T @ weights @ found.slopes, found.held, found.constraints)
        response, spare = -weights @ found.slopes @ bread.inverse, independent - bread.rank
        gaps = found.local.outputs[: len(weights)]
        if program.roughness and not spare and gaps @ invert(parts.total).inverse @ gaps > 1:
            raise SolveError(f"no values were found at which every {noun} is met")
        self._statistics = {"spare_moments": spare, **self._statistics}
        if not parts.total.any() and not block.terms:
            self._statistics["sum_of_squares"] = float(gaps @ gaps)
            self._notes += [] if block.bootstrap else ["gives its matches no errors, so its estimates have none"]
            return found, _Errors(np.full(bread.inverse.shape, np.nan), bread, None, None)
        if spare and (step > 1 or not block.terms):
            statistic, chance = ("hansen_j", "hansen_p") if block.terms else ("distance", "distance_p")
            self._statistics |= {statistic: 2 * found.value, chance: chi_squared_p(2 * found.value, spare)}
        if block.tests:
            efficient = weights if step > 1 else spread.inverse(parts.total, independent)
            self._test(efficient, self._best(efficient, found, scatter=False))
        influence = parts.moments @ response if self._keeps_influence and block.terms else None
        apart = response.T @ parts.apart @ response if block.simulated or not block.terms else None
        return found, _Errors(response.T @ parts.total @ response, bread, influence, apart)

    def _test(self, weights: Array | None, free: Optimum) -> None:
        """Twice the criterion's loss under each set of restrictions, against a chi-squared distribution."""
        block, economy = self._block, self._program.economy
        for name, restrictions in block.tests.items():
            program = program_for(economy, replace(block, matches=(*block.matches, *restrictions)))
            for restriction in restrictions:
                if names_in(restriction.left - restriction.right).isdisjoint(program.outputs.moving):
                    raise ModelError("this restricts nothing that is estimated here", restriction.origin.span)
            statistic, freedom = np.nan, 0
            try:
                found = best_of(Objective(program, weights), free.local.coordinates, self._starts)[0]
                if found.value < free.value - 1e-6:
                    raise SolveError("the restricted fit is the better one, so the estimates are not the best")
                # A value that the restriction pushes to its bound is not one more restriction.
                freedom = free.curvature.rank + free.held.sum() - found.curvature.rank - found.held.sum()
                statistic = max(2 * (found.value - free.value), 0)
            except SolveError as error:
                self._notes.append(f"has no result for the test `{name}`: {error.message}")
            self._statistics |= {name: statistic, f"{name}_p": chi_squared_p(statistic, freedom)}
