"""Refines the point at which IPOPT stops to full precision, and confirms that it is an optimum.

The method is sequential quadratic programming (SQP) in the freed values themselves, with the model's equations solved
at each step. It also finds which values lie at a bound, and which the objective does not identify.

The *decrement* is the squared length of a Newton step, measured in standard errors. A value *presses* on a bound if it
is all but at the bound, and the objective still falls in that direction.
"""

from dataclasses import dataclass, replace

import numpy as np

from hfdsl.errors import SolveError
from hfdsl.estimate.common.covariance import SymmetricInverse, invert_symmetric, unit_diagonal_scales
from hfdsl.support.array_types import BoolArray, FloatArray
from .formulations import SmoothObjective
from .problem import EstimationProblem, OutputLinearization

NO_OPTIMUM = "the search did not end at an optimum"
NO_EQUILIBRIUM = "the equations that it depends on have no single solution at the values reached"

# Newton's method converges quadratically from where IPOPT stops, so a search that needs more steps is not converging.
_MAX_ITERATIONS = 12
# The iteration stops at this decrement for each observation. Rounding in the gradient grows with the sample.
_CONVERGED_DECREMENT = 1e-18
# A point that gets no further is still accepted at this decrement, which is a step of 3e-5 standard errors.
_ACCEPTABLE_DECREMENT = 1e-9
# A step of this share of a value is lost in its rounding.
_ROUNDING_TOLERANCE = 1e-14
# A change in the objective below this is invisible in any test, where a standard error costs 0.5.
_NEGLIGIBLE_CHANGE = 1e-4
# A step covers at most this share of the way to a bound, since the bound itself has no coordinate.
_FRACTION_TO_BOUND = 0.999
# Only a value this many times the size of its start is suspected of diverging, so that ordinary large ones are not.
_DIVERGING_SIZE = 100
# Such a value is diverging if its Newton step is over one part in this many of its size, and so is not shrinking.
_DIVERGING_STEP_RATIO = 20
# An inequality can be binding only if its slack is below this share of its size. IPOPT's barrier leaves it a little.
_BINDING_TOLERANCE = 1e-4
# A constraint may be violated by this share of its size, which is well above the solver's own error.
_FEASIBILITY_TOLERANCE = 1e-8
# The scaled gradient that may remain after the last step. More than this lies along a flat direction, and is real.
_GRADIENT_TOLERANCE = 1e-5
# A scaled multiplier may have the wrong sign by this much, as that of a constraint that barely binds can.
_MULTIPLIER_TOLERANCE = 1e-3
# A value counts as at a bound within this share of its standard error and of its start's distance from the bound.
# No data could tell it from the bound, and the search has plainly been heading there.
_NEAR_BOUND_SHARE = 0.01
# A value takes part in a move along an asymptote if it moves by this share of its standard error. The others move by
# next to nothing.
_ASYMPTOTE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Optimum:
    """An optimum in n freed values. Outside `linearization`, derivatives are in the values, and not their coordinates.

    Attributes:
        linearization: The point, and the outputs there.
        values: The freed values.
        objective_value: The value of the objective.
        jacobian: The derivatives of the criterion's outputs, of shape (outputs, n).
        inverse_hessian: The inverse of the Lagrangian's Hessian, on the directions that constraints and bounds allow.
        at_bound: Which values lie at a bound, or diverge.
        binding: Which of the estimate's own constraints hold with equality.
        binding_jacobian: The derivatives of those, of shape (binding constraints, n).
    """

    linearization: OutputLinearization
    values: FloatArray
    objective_value: float
    jacobian: FloatArray
    inverse_hessian: SymmetricInverse
    at_bound: BoolArray
    binding: BoolArray
    binding_jacobian: FloatArray


@dataclass(frozen=True)
class _SqpSubproblem:
    """The derivatives at one iterate, in the n freed values. The constraints are the m of the estimate's own.

    Attributes:
        linearization: The point, and the outputs there.
        values: The freed values.
        gradient: The gradient of the objective.
        lagrangian_gradient: The gradient of `objective + multipliers @ constraints`.
        hessian: The Hessian of `objective + multipliers @ constraints`.
        criterion_jacobian: The derivatives of the criterion's outputs, of shape (outputs, n).
        constraint_jacobian: The derivatives of the constraints, of shape (m, n).
        slacks: The values of the constraints, which must be zero, or for an inequality zero or more.
    """

    linearization: OutputLinearization
    values: FloatArray
    gradient: FloatArray
    lagrangian_gradient: FloatArray
    hessian: FloatArray
    criterion_jacobian: FloatArray
    constraint_jacobian: FloatArray
    slacks: FloatArray

    @property
    def constraint_sizes(self) -> FloatArray:
        """The size of each constraint's terms, to which its tolerances are relative."""
        return 1 + np.abs(self.constraint_jacobian) @ np.abs(self.values)


@dataclass(frozen=True)
class _ActiveBounds:
    """Says which freed values a Newton step leaves out, because they press on a bound or diverge.

    Attributes:
        active: Which values are left out.
        diverging: Which values are left out because they head for infinity.
        unreached: Which values press on a bound, but would still gain noticeably by moving onto it.
        step_to_bound: For each value, the step to the bound that lies downhill.
        scales: The factors that give the Hessian a unit diagonal, with 0 for the values that are left out.
    """

    active: BoolArray
    diverging: BoolArray
    unreached: BoolArray
    step_to_bound: FloatArray
    scales: FloatArray


@dataclass(frozen=True)
class _SqpStep:
    """The solution of one quadratic subproblem.

    Attributes:
        step: The change in the freed values.
        tangential: The part of the step that runs along the binding constraints.
        decrement: The squared length of the step in standard errors, which is twice the gain that it promises.
        multipliers: The new multipliers of the constraints, with 0 for those that do not bind.
        remaining_gradient: The Lagrangian's gradient that the subproblem predicts after the step.
        inverse_hessian: The inverse of the Hessian, on the directions that constraints and bounds allow.
    """

    step: FloatArray
    tangential: FloatArray
    decrement: float
    multipliers: FloatArray
    remaining_gradient: FloatArray
    inverse_hessian: SymmetricInverse


@np.errstate(all="ignore")
def refine_optimum(objective: SmoothObjective, point: FloatArray, multipliers: FloatArray) -> Optimum:
    """Takes SQP steps from a point near an optimum until they vanish. Raises SolveError unless they end at a minimum.

    `multipliers` are first guesses for those of the estimate's own constraints, and decide which inequalities bind.
    """
    problem, space = objective.problem, objective.problem.space
    coordinates, binding = point[problem.freed_columns], problem.outputs.is_equality
    for iteration in range(_MAX_ITERATIONS):
        subproblem = _build_subproblem(objective, coordinates, point, multipliers)
        bounds = _find_active_bounds(problem, subproblem)
        if iteration == 0:
            binding = binding | _find_binding(subproblem, bounds, multipliers)
        sqp = _solve_subproblem(subproblem, bounds, binding)
        point, multipliers, values = subproblem.linearization.point, sqp.multipliers, subproblem.values
        is_converged = sqp.decrement < _CONVERGED_DECREMENT * problem.outputs.observation_count
        if (is_converged and not bounds.unreached.any()) or not sqp.inverse_hessian.is_minimum:
            break
        step = np.where(bounds.unreached, bounds.step_to_bound, sqp.step)
        step = np.clip(step, _FRACTION_TO_BOUND * (space.lower - values), _FRACTION_TO_BOUND * (space.upper - values))
        coordinates = np.where(values + step == values, coordinates, space.to_coordinates(values + step))
    _check_optimality(subproblem, bounds, sqp, problem.outputs.is_equality)

    at_bound, inverse, binding_jacobian = bounds.active, sqp.inverse_hessian, subproblem.constraint_jacobian[binding]
    is_likelihood = objective.weights is None
    if is_likelihood and (creeping := ~at_bound & _is_near_bound(problem, values, inverse)).any():
        at_bound = at_bound | creeping
        inverse = invert_symmetric(subproblem.hessian, at_bound, binding_jacobian)
    inverse = replace(inverse, unidentified=inverse.unidentified | bounds.diverging)
    value = objective.value(subproblem.linearization.outputs)
    if is_likelihood and not len(binding_jacobian):
        on_asymptote = _find_asymptote(objective, subproblem, sqp, value, inverse)
        inverse = replace(inverse, unidentified=inverse.unidentified | on_asymptote)
    jacobian = subproblem.criterion_jacobian
    return Optimum(subproblem.linearization, values, value, jacobian, inverse, at_bound, binding, binding_jacobian)


def solve_and_linearize(problem: EstimationProblem, coordinates: FloatArray, near: FloatArray) -> OutputLinearization:
    """Solves the equations at the freed `coordinates`, starting from the point `near`, and differentiates the outputs.

    Raises SolveError if a value or an output is not finite, if no solution is found, or if there is no derivative.
    """
    if not np.isfinite(problem.space.to_values(coordinates)).all():
        raise SolveError("a freed value runs off to infinity")
    if (point := problem.solve_at(coordinates, near)) is None:
        raise SolveError(NO_EQUILIBRIUM)
    if not np.isfinite(problem.outputs_at(point)).all():
        raise SolveError("it has no finite value at the values reached")
    try:
        return problem.linearize(point)
    except np.linalg.LinAlgError:
        raise SolveError("it has no derivative at the values reached") from None


def _build_subproblem(
    objective: SmoothObjective, coordinates: FloatArray, near: FloatArray, multipliers: FloatArray
) -> _SqpSubproblem:
    """Solves the equations at `coordinates`, starting from the point `near`, and collects the derivatives there.

    The derivatives are converted from the coordinates to the freed values. `multipliers` are those of the estimate's
    own constraints. Raises SolveError if the solution or a derivative does not exist.
    """
    space, size = objective.problem.space, objective.problem.outputs.criterion_size
    linearization = solve_and_linearize(objective.problem, coordinates, near)
    gradient, value_derivatives = objective.gradient(linearization), space.derivatives(coordinates)
    lagrangian_gradient = gradient + linearization.jacobian[size:].T @ multipliers
    hessian_in_coordinates = objective.hessian(linearization, 1, multipliers)  # The objective has the weight 1.
    hessian = space.hessian_in_values(coordinates, lagrangian_gradient, hessian_in_coordinates)
    if not np.isfinite(hessian).all():
        raise SolveError("its criterion has no second derivative at the values reached")
    jacobian = linearization.jacobian / value_derivatives
    return _SqpSubproblem(
        linearization,
        space.to_values(coordinates),
        gradient / value_derivatives,
        lagrangian_gradient / value_derivatives,
        hessian,
        criterion_jacobian=jacobian[:size],
        constraint_jacobian=jacobian[size:],
        slacks=linearization.outputs[size:],
    )


def _find_active_bounds(problem: EstimationProblem, subproblem: _SqpSubproblem) -> _ActiveBounds:
    """Finds the values that press on a bound or diverge, by taking a Newton step in each value separately."""
    space, values, gradient = problem.space, subproblem.values, subproblem.lagrangian_gradient
    distance = np.where(gradient > 0, values - space.lower, space.upper - values)
    slope, curvature, size = np.abs(gradient), np.abs(np.diag(subproblem.hessian)), np.abs(values)
    # A value presses on its bound if its step would go over half the way there, and going all the way gains little.
    pressing = (slope > curvature * distance / 2) & (slope * distance < _NEGLIGIBLE_CHANGE)
    # On the way to infinity, each Newton step gains less but is longer than the last.
    diverging = np.isinf(distance) & (size > _DIVERGING_SIZE * (1 + np.abs(space.to_values(problem.start))))
    diverging &= (slope > curvature * size / _DIVERGING_STEP_RATIO) & (slope * size < _NEGLIGIBLE_CHANGE)
    active, step_to_bound = pressing | diverging, -np.sign(gradient) * distance
    # These are still far enough from their bounds that moving them there would improve the criterion.
    unreached = pressing & ~diverging & (slope * distance > _ACCEPTABLE_DECREMENT)
    scales = np.where(active, 0, unit_diagonal_scales(subproblem.hessian))
    return _ActiveBounds(active, diverging, unreached, step_to_bound, scales)


def _find_binding(subproblem: _SqpSubproblem, bounds: _ActiveBounds, multipliers: FloatArray) -> BoolArray:
    """Returns a mask of the constraints that bind, treating each as an inequality.

    At an exact optimum, either a constraint's slack or its multiplier is zero. IPOPT's barrier leaves both slightly off
    zero. So each of the `multipliers` is converted to the violation that it prevents, which has the units of the slack.
    A constraint binds if its slack is small, and less than that violation.
    """
    prevented_violations = -multipliers * ((subproblem.constraint_jacobian * bounds.scales) ** 2).sum(axis=1)
    slacks = subproblem.slacks
    return (slacks < prevented_violations) & (slacks < _BINDING_TOLERANCE * subproblem.constraint_sizes)


def _solve_subproblem(subproblem: _SqpSubproblem, bounds: _ActiveBounds, binding: BoolArray) -> _SqpStep:
    """Finds the Newton step by the null-space method, with the `binding` constraints as equalities.

    The normal step is the shortest one that restores those constraints. The tangential step minimizes along them.
    """
    gradient, hessian, scales = subproblem.gradient, subproblem.hessian, bounds.scales
    binding_jacobian = subproblem.constraint_jacobian[binding]
    inverse_hessian = invert_symmetric(hessian, bounds.active, binding_jacobian)
    pseudoinverse = np.linalg.pinv(binding_jacobian * scales)
    normal = -scales * (pseudoinverse @ subproblem.slacks[binding])
    tangential = -inverse_hessian.inverse @ (gradient + hessian @ normal)
    step = normal + tangential
    remaining_gradient = gradient + hessian @ step
    multipliers = np.zeros(len(binding))
    multipliers[binding] = -pseudoinverse.T @ (scales * remaining_gradient)
    remaining_gradient += subproblem.constraint_jacobian.T @ multipliers
    decrement = float(abs(tangential @ hessian @ tangential) + np.sum((normal / unit_diagonal_scales(hessian)) ** 2))
    if np.all(np.abs(step) <= _ROUNDING_TOLERANCE * np.abs(subproblem.values)):
        decrement = 0
    return _SqpStep(step, tangential, decrement, multipliers, remaining_gradient, inverse_hessian)


def _check_optimality(subproblem: _SqpSubproblem, bounds: _ActiveBounds, sqp: _SqpStep, is_equality: BoolArray) -> None:
    """Raises SolveError unless the iterate meets the Karush-Kuhn-Tucker and the second-order conditions."""
    violations = np.where(is_equality, np.abs(subproblem.slacks), -subproblem.slacks)
    if np.any(violations > _FEASIBILITY_TOLERANCE * subproblem.constraint_sizes):
        raise SolveError("its constraints do not hold at the values reached")
    gradient_sizes = np.sqrt(np.abs(np.diag(subproblem.hessian))) + 1e-300
    has_slope = ~bounds.active & (np.abs(sqp.remaining_gradient) > _GRADIENT_TOLERANCE * gradient_sizes)
    scaled_multipliers = sqp.multipliers * np.linalg.norm(subproblem.constraint_jacobian * bounds.scales, axis=1)
    has_wrong_sign = (scaled_multipliers > _MULTIPLIER_TOLERANCE) & ~is_equality
    is_stationary = sqp.decrement <= _ACCEPTABLE_DECREMENT and not has_slope.any()
    if not is_stationary or not sqp.inverse_hessian.is_minimum or has_wrong_sign.any():
        raise SolveError(NO_OPTIMUM)


def _is_near_bound(problem: EstimationProblem, values: FloatArray, inverse_hessian: SymmetricInverse) -> BoolArray:
    """Returns a mask of the `values` that are so near a bound that they count as lying at it.

    Where a likelihood flattens out at a bound, a value creeps up to the bound but never presses on it. Such a value has
    covered nearly all the way from its start. It is also unidentified, or within a small share of a standard error of
    the bound.
    """
    space = problem.space
    start, errors = space.to_values(problem.start), np.sqrt(np.abs(np.diag(inverse_hessian.inverse)))
    is_near = np.zeros(len(values), bool)
    for bound in (space.lower, space.upper):
        distance = np.abs(values - bound)
        is_indistinguishable = inverse_hessian.unidentified | (distance < _NEAR_BOUND_SHARE * errors)
        is_near |= (distance < _NEAR_BOUND_SHARE * np.abs(start - bound)) & is_indistinguishable
    return is_near


def _find_asymptote(
    objective: SmoothObjective, subproblem: _SqpSubproblem, sqp: _SqpStep, value: float, inverse: SymmetricInverse
) -> BoolArray:
    """Returns a mask of the values that lie on an asymptote of the likelihood, as they do under perfect prediction.

    Such a likelihood rises for ever, with a slope too small to see. The test is to move one standard error further
    along the last step, `sqp`. At a true minimum the objective then exceeds its present `value` by 0.5, whereas on an
    asymptote it does not rise. `inverse` is the inverse Hessian, which gives the standard errors.
    """
    problem, space = objective.problem, objective.problem.space
    nowhere = np.zeros(space.size, bool)
    if not sqp.decrement:
        return nowhere
    step = sqp.tangential / np.sqrt(sqp.decrement)
    further = subproblem.values + step
    if np.any(further <= space.lower) or np.any(further >= space.upper):
        return nowhere
    point = problem.solve_at(space.to_coordinates(further), subproblem.linearization.point, retry=False)
    if point is None or not objective.value_at(point) < value + _NEGLIGIBLE_CHANGE:
        return nowhere
    return np.abs(step) > _ASYMPTOTE_SHARE * np.sqrt(np.abs(np.diag(inverse.inverse)))
