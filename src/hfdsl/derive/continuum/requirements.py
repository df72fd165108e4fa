"""What must hold for every firm of a continuum, as conditions on the share of firms that break it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from hfdsl.model.ir.model import Domain, Quantity, Requirement
from hfdsl.model.ir.nodes import ONE, Op
from hfdsl.model.ir.rewrite import fold

# A normal draw takes every value, so a share this small must count as no firm.
_NEGLIGIBLE = 1e-9


def for_almost_all(requirement: Requirement) -> Requirement:
    domain = requirement.domain
    breaking = fold("sum", domain.letters, [*domain.conditions, Op("not", requirement.condition)], ONE)
    return replace(requirement, condition=Op("<=", breaking, _NEGLIGIBLE), domain=Domain())


def bounds_of(variable: Quantity) -> Iterator[Requirement]:
    """A variable's formula knows nothing of its bounds."""
    bounds = variable.bounds
    ends = (("lower", bounds.has_lower, ">=", bounds.lower), ("upper", bounds.has_upper, "<=", bounds.upper))
    for end, present, relation, limit in ends:
        if present:
            message = (
                f"`{variable.name}` is beyond its {end} bound for some firms of the continuum: "
                "remove the bound, truncate the draws, or close the bound if a choice should stop there"
            )
            yield Requirement(Op(relation, variable.ref, limit), variable.domain, message, variable.origin)
