"""Finds an optimum with IPOPT, and confirms it to full precision by Newton steps along the constraints."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hfdsl.errors import SolveError
from hfdsl.estimate.common.covariance import Curvature, invert, unit_scales
from hfdsl.estimate.common.nonsmooth import has_kinks
from hfdsl.solve.nonlinear.ipopt import minimize
from hfdsl.support.array_types import Array
from .formulations import Mpec, Nested, Objective
from .problem import Local, Program

# Twice the gain that one more Newton step promises, in units of a chi-squared statistic.
_SETTLED, _ACCEPTABLE = 1e-18, 1e-9
_MOST_POLISHES, _MOST_RESCALINGS = 12, 3
# A bounded value's coordinate is a log: this many units from its start, it is over 100 times as near its bound.
_FAR = 5
NO_OPTIMUM = "the search did not end at an optimum"
NO_EQUILIBRIUM = "the equations that it depends on have no single solution at the values reached"


@dataclass(frozen=True, eq=False)
class Optimum:
    """In the model's own units. `held` values are at a bound, and `binding` says which constraints hold exactly."""

    local: Local
    values: Array
    value: float
    slopes: Array
    curvature: Curvature
    held: Array
    binding: Array
    constraints: Array


def search(objective: Objective[Program], coordinates: Array, near: Array | None) -> tuple[Optimum, Array]:
    """The optimum that a search from these coordinates reaches, and IPOPT's multipliers of the block's constraints.

    `near` is a solved point to start the equations from.
    """
    program = objective.program
    with np.errstate(all="ignore"):
        solved = program.solved(coordinates, near)
        start = program.guess(coordinates) if solved is None else solved
        # An MPEC can stray where the equations cannot be met, which a nested search never does.
        if solved is not None and not program.estimation.nested:
            with suppress(SolveError):
                return _second_opinion(objective, start, _run(objective, Mpec(objective, start), [], patient=False))
        ends: list[Array] = []
        try:
            kind = Mpec if solved is None and not program.estimation.nested else Nested
            return _run(objective, kind(objective, start), ends, patient=True)
        except SolveError as error:
            reached = program.space.described(ends[-1][program.columns], program.start)
            failure = SolveError(f"{error.message} ({reached})")
        with suppress(SolveError):
            if (inside := _off_bounds(objective, ends[-1])) is not None:
                return _run(objective, Nested(objective, inside), ends, patient=False)
        # IPOPT's steps and tolerances depend on the data's units, unless the curvature gives each value its own.
        for _ in range(0 if has_kinks(program.problem) else _MOST_RESCALINGS):
            with suppress(SolveError):
                local = _local(objective, ends[-1][program.columns], ends[-1])
                hessian = objective.hessian(local, objective.scale, np.zeros(len(program.outputs.equalities)))
                if np.isfinite(hessian).all():
                    return _run(objective, Nested(objective, local.point, unit_scales(hessian)), ends, patient=False)
    raise failure


def _off_bounds(objective: Objective[Program], end: Array) -> Array | None:
    """Near a bound a coordinate has hardly any slope, so a search that overshoots stays there. Gives a better point inside."""
    program = objective.program
    best, least = end, objective.value(program.outputs_at(end))
    travelled = end[program.columns] - program.start
    for at in np.flatnonzero((program.space.bounds > 0) & (np.abs(travelled) > _FAR)):
        for distance in range(2 * _FAR):
            coordinates = best[program.columns].copy()
            coordinates[at] = program.start[at] + np.sign(travelled[at]) * distance
            point = program.solved(coordinates, best, patient=False)
            if point is not None and (value := objective.value(program.outputs_at(point))) < least:
                best, least = point, value
    return None if best is end else best


def _second_opinion(objective: Objective[Program], start: Array, end: tuple[Optimum, Array]) -> tuple[Optimum, Array]:
    """Off its equations, an MPEC can overshoot the optimum onto a plateau, at a bound or at infinity."""
    first, program = end[0], objective.program
    if program.is_solved and (first.held.any() or first.curvature.loose.any()):
        with suppress(SolveError):
            other = _run(objective, Nested(objective, start), [], patient=False)
            if other[0].value < first.value - program.resolution:
                return other
    return end


def _run(
    objective: Objective[Program], method: Mpec | Nested, ends: list[Array], patient: bool
) -> tuple[Optimum, Array]:
    """Adds the point at which IPOPT stops to the `ends`."""
    x, multipliers, is_lost = minimize(method, patient)
    ends.append(method.point(x))
    if is_lost and not patient:
        raise SolveError(NO_OPTIMUM)
    multipliers = multipliers[len(multipliers) - len(objective.program.outputs.equalities) :] / objective.scale
    return polished(objective, ends[-1], multipliers), multipliers


@np.errstate(all="ignore")
def polished(objective: Objective[Program], point: Array, multipliers: Array) -> Optimum:
    program, space, count = objective.program, objective.program.space, objective.program.outputs.count
    coordinates, binding, far = point[program.columns], None, 100 * (1 + np.abs(space.values(program.start)))
    for _ in range(_MOST_POLISHES):
        values, local = space.values(coordinates), _local(objective, coordinates, point)
        point, units, gaps = local.point, space.slopes(coordinates), local.outputs[count:]
        slopes, pull = local.slopes / units, objective.gradient(local) + local.slopes[count:].T @ multipliers
        hessian = space.hessian_in_values(coordinates, pull, objective.hessian(local, 1, multipliers))
        if not np.isfinite(hessian).all():
            raise SolveError("its criterion has no second derivative at the values reached")
        room = np.where(pull / units > 0, values - space.lower, space.upper - values)
        push, bend = np.abs(pull / units), np.abs(np.diag(hessian))
        # On the way to infinity, each Newton step gains less but is longer than the last.
        running = np.isinf(room) & (np.abs(values) > far) & (push > bend * np.abs(values) / 20)
        running &= push * np.abs(values) < 1e-4
        held = running | ((push > bend * room / 2) & (push * room < 1e-4))
        scales, sizes = np.where(held, 0, unit_scales(hessian)), 1 + np.abs(slopes[count:]) @ np.abs(values)
        if binding is None:
            # Of a constraint's slack and the move that its multiplier stands for, one is zero but for IPOPT's barrier.
            moves = -multipliers * ((slopes[count:] * scales) ** 2).sum(axis=1)
            binding = program.outputs.equalities | ((gaps < moves) & (gaps < 1e-4 * sizes))
        rows, gradient = slopes[count:][binding], objective.gradient(local) / units
        curvature, back = invert(hessian, held, rows), np.linalg.pinv(rows * scales)
        repair = -scales * (back @ gaps[binding])
        along = -curvature.inverse @ (gradient + hessian @ repair)
        left, step = gradient + hessian @ (repair + along), repair + along
        multipliers = np.zeros(len(gaps))
        multipliers[binding] = -back.T @ (scales * left)
        left += slopes[count:].T @ multipliers
        gain = abs(along @ hessian @ along) + np.sum((repair / unit_scales(hessian)) ** 2)
        gain = 0 if np.all(np.abs(step) <= 1e-14 * np.abs(values)) else gain
        short = held & ~running & (push * room > _ACCEPTABLE)
        if (gain < _SETTLED * program.outputs.observations and not short.any()) or not curvature.is_minimum:
            break
        step = np.where(short, -np.sign(pull / units) * room, step)
        moved = values + np.clip(step, 0.999 * (space.lower - values), 0.999 * (space.upper - values))
        coordinates = np.where(moved == values, coordinates, space.coordinates(moved))
    if np.any(np.where(program.outputs.equalities, np.abs(gaps), -gaps) > 1e-8 * sizes):
        raise SolveError("its constraints do not hold at the values reached")
    flat_slope = ~held & (np.abs(left) > 1e-5 * (np.sqrt(np.abs(np.diag(hessian))) + 1e-300))
    pushed_inward = (multipliers * np.linalg.norm(slopes[count:] * scales, axis=1) > 1e-3) & ~program.outputs.equalities
    if not gain <= _ACCEPTABLE or not curvature.is_minimum or flat_slope.any() or pushed_inward.any():
        raise SolveError(NO_OPTIMUM)
    if objective.weights is None and (further := ~held & _all_but_at_bound(program, values, curvature)).any():
        held = held | further
        curvature = invert(hessian, held, rows)
    curvature = replace(curvature, loose=curvature.loose | running)
    found = Optimum(local, values, objective.value(local.outputs), slopes[:count], curvature, held, binding, rows)
    return _without_asymptotes(objective, found, along, gain) if objective.weights is None and not len(rows) else found


def _all_but_at_bound(program: Program, values: Array, curvature: Curvature) -> Array:
    """Where a likelihood flattens out at a bound, a value creeps up to it and never presses on it."""
    space = program.space
    start, errors = space.values(program.start), np.sqrt(np.abs(np.diag(curvature.inverse)))
    near = np.zeros(len(values), bool)
    for bound in (space.lower, space.upper):
        room = np.abs(values - bound)
        near |= (room < 0.01 * np.abs(start - bound)) & (curvature.loose | (room < 0.01 * errors))
    return near


def _local(objective: Objective[Program], coordinates: Array, near: Array) -> Local:
    program = objective.program
    if not np.isfinite(program.space.values(coordinates)).all():
        raise SolveError("a freed value runs off to infinity")
    if (point := program.solved(coordinates, near)) is None:
        raise SolveError(NO_EQUILIBRIUM)
    if not np.isfinite(program.outputs_at(point)).all():
        raise SolveError("it has no finite value at the values reached")
    try:
        return program.local(point)
    except np.linalg.LinAlgError:
        raise SolveError("it has no derivative at the values reached") from None


def _without_asymptotes(objective: Objective[Program], found: Optimum, step: Array, gain: float) -> Optimum:
    """A likelihood that rises for ever, as under perfect prediction, ends in a slope too small to see. It is no worse further on."""
    program, space = objective.program, objective.program.space
    move = step / np.sqrt(gain) if gain else 0 * step
    further = found.values + move
    if not gain or np.any(further <= space.lower) or np.any(further >= space.upper):
        return found
    point = program.solved(space.coordinates(further), found.local.point, patient=False)
    if point is None or not objective.value(program.outputs_at(point)) < found.value + 1e-4:
        return found
    running = np.abs(move) > 0.1 * np.sqrt(np.abs(np.diag(found.curvature.inverse)))
    return replace(found, curvature=replace(found.curvature, loose=found.curvature.loose | running))
