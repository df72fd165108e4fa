"""An estimate as a mathematical program with equilibrium constraints.

The criterion's parts join the unknowns, and each freed value gets an equation that pins it. Without those equations the system
is the MPEC; with them it is square, and gives exact derivatives along the constraints.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import casadi
import numpy as np

from ..compile.build import build, ground, with_values
from ..compile.graph import Total
from ..compile.nlp import Nlp
from ..compile.problem import Problem, pose
from ..data.cells import Array
from ..data.economy import Economy
from ..model.checked import IN_LEVELS, Calibration, Domain, Equation, Quantity
from ..model.estimation import Estimation
from ..model.rewrite import fold, letters, names
from ..model.terms import STORED, ZERO, Expr, Ref
from ..solve.linear import Elimination
from ..solve.newton import Newton

_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "max_iter": 500,
    "mumps_pivot_order": 6,
    "nlp_scaling_method": "none",
}


def term_domains(estimation: Estimation) -> list[Domain]:
    """The letters of each term beside those of the observations."""
    return [Domain(tuple(sorted(letters(x) - set(estimation.observations.letters), key=str))) for x in estimation.terms]


def constraints(
    economy: Economy, estimation: Estimation, outputs: list[tuple[Expr, Domain]]
) -> tuple[Economy, Problem]:
    """The outputs' definitions, the pins, and the equations that the outputs depend on."""
    origin, unknowns = estimation.origin, pose(economy, estimation).unknowns
    added = [
        Quantity(f"#output{at}", "var", domain, origin, ZERO, internal=True) for at, (_, domain) in enumerate(outputs)
    ]
    own = [Equation(x.ref, value, x.domain, origin, IN_LEVELS) for x, (value, _) in zip(added, outputs, strict=True)]
    for freed in (unknowns[name] for name in dict.fromkeys(selection.name for selection in estimation.free)):
        own.append(
            Equation(freed.ref, Ref(freed.name, freed.domain.letters, STORED), freed.domain, freed.origin, IN_LEVELS)
        )
    economy = economy.changed(
        model=replace(economy.model, quantities={**economy.model.quantities, **{x.name: x for x in added}})
    )
    whole = pose(economy, Calibration(estimation.free, tuple(own), origin))
    reads = {x: names(x.left - x.right) & whole.unknowns.keys() for x in whole.equations}
    variables = {name for name, unknown in whole.unknowns.items() if unknown.role == "var"}
    kept = list(whole.equations[-len(own) :])
    needed = set().union(*(reads[equation] for equation in kept))
    while more := [x for x in whole.equations if x not in kept and reads[x] & needed & variables]:
        kept += more
        needed = needed.union(*(reads[equation] for equation in more))
    return economy, Problem(tuple(kept), {name: x for name, x in whole.unknowns.items() if name in needed})


@dataclass(frozen=True)
class Local:
    """The outputs at a solved point, and their slopes in the freed values, in the model's own units."""

    point: Array
    outputs: Array
    slopes: Array
    tangents: Array
    jacobian: Array


class Program:
    """`economy` holds the freed values to start from, or to pin."""

    def __init__(self, economy: Economy, estimation: Estimation, by_observation: bool = False) -> None:
        observed, self._economy = estimation.observations, economy
        outputs = [
            (term, observed) if by_observation else (fold("sum", observed.letters, observed.conditions, term), domain)
            for term, domain in zip(estimation.terms, term_domains(estimation), strict=True)
        ]
        extended, problem = constraints(economy, estimation, outputs)
        self.system = system = build(ground(problem, extended), bold=False, reduced=False)
        self._nlp, by_name = Nlp(system), {unknown.name: unknown for unknown in system.graph.unknowns}
        self.freed = [by_name[name] for name in dict.fromkeys(x.name for x in estimation.free) if name in by_name]
        self._outputs = np.concatenate(
            [system.offsets[x] + np.arange(x.size) for name, x in by_name.items() if name.startswith("#output")]
        )
        # The pins follow the outputs' definitions, in the order of the freed names.
        pins = problem.equations[len(outputs) : len(outputs) + len({x.name for x in estimation.free})]
        rows: dict[Equation, Array] = {}
        for residual, first in zip(system.graph.residuals, system.first_rows, strict=False):
            own = rows.setdefault(residual.equation, np.zeros(extended.frame(residual.equation.domain).size, int))
            own[residual.block.rows] = first + np.arange(len(residual.block.rows))
        self._pins = np.concatenate([rows[pin] for pin in pins if pin in rows])
        self._first_output_row = rows[problem.equations[0]][0]

    def solved(self) -> Array | None:
        """The lifted point at which the constraints hold for the pinned values."""
        outcome = Newton(self.system).solve(self.system.start)
        return outcome.point.lifted if outcome.converged else None

    def economy_at(self, point: Array) -> Economy:
        tables = self.system.tables(point[: self.system.size])
        return with_values(
            self._economy, {name: table for name, table in tables.items() if not name.startswith("#output")}
        )

    @cached_property
    def _jacobian(self) -> casadi.Function:
        return casadi.Function("jacobian", [self._nlp.x], [self._nlp.jacobian()])

    def local(self, point: Array) -> Local:
        jacobian = self._jacobian(point).sparse().tocoo()
        solve = Elimination(jacobian.row, jacobian.col, *self.system.ranks()).factor(jacobian.data)
        tangents = np.column_stack([solve(np.eye(1, self._nlp.size, pin)[0]) for pin in self._pins])
        return Local(point, point[self._outputs], tangents[self._outputs], tangents, jacobian)

    def curvature(self, local: Local, weights: Array) -> Array:
        """The second derivatives of `weights @ outputs` in the freed values, along the constraints."""
        jacobian, gradient = local.jacobian, np.zeros(self._nlp.size)
        gradient[self._outputs] = weights
        multipliers = Elimination(jacobian.col, jacobian.row, *self.system.ranks()[::-1]).factor(jacobian.data)(
            -gradient
        )
        upper = self._nlp.hessian(casadi.MX(casadi.DM(multipliers)))
        hessian = casadi.Function("hessian", [self._nlp.x], [casadi.triu2symm(upper)])(local.point).sparse()
        return local.tangents.T @ (hessian @ local.tangents)

    def optimum(self, start: Array, weights: Array | None, scale: float) -> Array:
        """Where IPOPT stops: at the likelihood's maximum, or the minimum of the outputs' quadratic form in `weights`."""
        size, system = self._nlp.size, self.system
        released, combination, fixed = list(self._pins), np.zeros(size), []
        quadratic = casadi.DM(size, size)
        if weights is None:
            # The sum of the log densities is the objective itself, and not a constraint on a variable that stands for it.
            block = system.residual_at(self._first_output_row)[0].block
            total = next(system.offsets[slot.source] for slot in block.moving if isinstance(slot.source, Total))
            released, fixed, combination[total] = (
                [*released, self._first_output_row, total],
                [self._outputs[0], total],
                -scale,
            )
        else:
            quadratic[self._outputs.tolist(), self._outputs.tolist()] = scale * weights
        limits, start = np.full(size, np.inf), start.copy()
        limits[fixed] = start[fixed] = 0
        options = {"print_time": False, "show_eval_warnings": False, "ipopt": _IPOPT}
        solver = self._nlp.solver(options, combination, quadratic, released)
        return solver(x0=start, lbx=-limits, ubx=limits, lbg=0, ubg=0)["x"].full().ravel()
