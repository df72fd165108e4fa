"""The checked model: every name is resolved, and every `let` and function is substituted where it is used.

After derivation it also holds a `Curvature` for the second-order condition of each `maximize`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from .figures import Figure
from .nodes import ONE, Expr, Index, ReductionBody
from .rewrite import substitute_indices
from .sets import Continuum, DataTable, IndexSet, Members
from .statements import (
    Calibration,
    Complementarity,
    Domain,
    Equation,
    Market,
    Maximization,
    Origin,
    Quantity,
    Requirement,
    Role,
    Start,
)


@dataclass(frozen=True)
class CurvatureChoice:
    """One choice variable of a decision maker, which is one row and column of the Hessian in a `Curvature`.

    Attributes:
        value: The chosen variable, or 0 in a row where it does not exist.
        is_interior: The condition that it exists and is not at a bound. Elsewhere it is held fixed.
        size: The size of the terms of its first-order condition, which scales its second derivatives.
        is_bounded: Whether the variable is declared with a bound.
    """

    value: Expr
    is_interior: Expr
    size: Expr
    is_bounded: bool


@dataclass(frozen=True, eq=False)
class Curvature:
    """The terms that check the second-order conditions of a `maximize`, for each row of `domain`.

    The derivatives are those that the decision maker perceives, so they hold fixed whatever it takes as given.

    Attributes:
        choices: The n choices that belong to a row.
        hessian: The Lagrangian's second derivatives with respect to the `choices`, n by n.
        gradients: For each constraint, its n first derivatives. They are 0 where the constraint does not bind.
    """

    domain: Domain
    choices: tuple[CurvatureChoice, ...]
    hessian: tuple[tuple[Expr, ...], ...]
    gradients: tuple[tuple[Expr, ...], ...]
    origin: Origin

    def map_templates(self, change: Callable[[Expr], Expr], domain: Domain) -> Curvature:
        """Returns a copy over another domain, with `change` applied to each of its templates."""
        choices = tuple(
            CurvatureChoice(change(x.value), change(x.is_interior), change(x.size), x.is_bounded) for x in self.choices
        )
        hessian = tuple(tuple(map(change, row)) for row in self.hessian)
        gradients = tuple(tuple(map(change, row)) for row in self.gradients)
        return Curvature(domain, choices, hessian, gradients, self.origin)


@dataclass(frozen=True, eq=False)
class CheckedModel:
    """One scenario of a model, as templates. It holds no data and no solved values.

    The checker builds it. Derivation returns a copy whose markets, `maximize` blocks and continua have become plain
    equations.

    Attributes:
        members: For each set, where its elements come from.
        masses: For each set that is declared with a mass, how many firms an element stands for. This is a template in
            the set's first letter.
        quantities: The parameters, variables, `let`s and reports, by name.
        firm_formulas: After derivation, the quantities of a continuum's firms. Each variable of a firm has been solved
            for, and is now a formula in that firm's random draws.
        integrals: For each sum over a continuum that a firm takes as given, the variable that holds its value.
        variables_with_start: The variables that have a `start`, here or in any other scenario.
        curvatures: After derivation, what the second-order conditions are checked with.
        cutoff_movers: For each first-order condition that has a boundary term, the name of the choice that causes it.
            Such a term arises where a choice moves the cutoff of an integral over a continuum.
        notes: What a user must know about how the models that this one extends were combined.
    """

    title: str
    tables: Mapping[str, DataTable]
    sets: Mapping[str, IndexSet]
    members: Mapping[str, Members]
    masses: Mapping[str, Expr]
    quantities: Mapping[str, Quantity]
    equations: tuple[Equation, ...]
    markets: tuple[Market, ...]
    maximizations: tuple[Maximization, ...]
    calibrations: tuple[Calibration, ...]
    requirements: tuple[Requirement, ...]
    complementarities: tuple[Complementarity, ...]
    firm_formulas: Mapping[str, Quantity] = field(default_factory=dict)
    integrals: Mapping[ReductionBody, str] = field(default_factory=dict)
    figures: tuple[Figure, ...] = ()
    starts: tuple[Start, ...] = ()
    variables_with_start: frozenset[str] = frozenset()
    curvatures: tuple[Curvature, ...] = ()
    cutoff_movers: Mapping[Origin, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def continua(self) -> frozenset[str]:
        """The names of the sets that are continua."""
        return frozenset(name for name, members in self.members.items() if isinstance(members, Continuum))

    @property
    def set_size_formulas(self) -> list[Expr]:
        """The templates that the sets' declarations hold, such as counts and the ends of ranges."""
        return [x for members in self.members.values() for x in vars(members).values() if isinstance(x, Expr)]

    def quantities_with_role(self, role: Role) -> list[Quantity]:
        """Returns the parameters, the variables, the `let`s or the reports, in the order of `quantities`."""
        return [quantity for quantity in self.quantities.values() if quantity.role == role]

    def domain_of(self, name: str) -> Domain:
        """Returns the cells in which the named quantity exists."""
        return self.quantities[name].domain

    def mass(self, index: Index) -> Expr:
        """Returns how many identical firms the element at `index` stands for: 1 unless its set has a mass."""
        if index.set not in self.masses:
            return ONE
        return substitute_indices(self.masses[index.set], {self.sets[index.set].letter: index})
