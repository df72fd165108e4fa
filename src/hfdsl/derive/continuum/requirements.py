"""Turns what must hold for every firm of a continuum into a condition on the share of firms that break it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from hfdsl.model.ir.nodes import ONE, Op
from hfdsl.model.ir.rewrite import build_reduction
from hfdsl.model.ir.statements import Domain, Quantity, Requirement

# A normal draw takes every value, so a share this small must count as no firm. It is that beyond six standard
# deviations.
_NEGLIGIBLE_SHARE = 1e-9


def for_almost_all(requirement: Requirement) -> Requirement:
    """Returns the single requirement that a negligible share of firms breaks this one, which is for each firm."""
    domain = requirement.domain
    share_breaking = build_reduction("sum", domain.letters, [*domain.conditions, Op("not", requirement.condition)], ONE)
    return replace(requirement, condition=Op("<=", share_breaking, _NEGLIGIBLE_SHARE), domain=Domain())


def firm_bound_requirements(variable: Quantity) -> Iterator[Requirement]:
    """Yields the variable's declared bounds as requirements, since the formula that it was solved for ignores them."""
    bounds = variable.bounds
    ends = (("lower", bounds.has_lower, ">=", bounds.lower), ("upper", bounds.has_upper, "<=", bounds.upper))
    for end, is_declared, relation, limit in ends:
        if is_declared:
            message = (
                f"`{variable.name}` is beyond its {end} bound for some firms of the continuum: "
                "remove the bound, truncate the draws, or close the bound if a choice should stop there"
            )
            yield Requirement(Op(relation, variable.ref, limit), variable.domain, message, variable.origin)
