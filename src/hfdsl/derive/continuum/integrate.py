"""Removes a model's continuum sets, by turning each sum over one into an integral."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache

import sympy

from hfdsl.derive.markets.bounds import has_no_choke_price
from hfdsl.derive.symbolic.calculus import product_as_exp_of_sum
from hfdsl.errors import ModelError
from hfdsl.model.analysis.decisions import find_participations
from hfdsl.model.ir.estimation import Criterion, Estimation
from hfdsl.model.ir.model import CheckedModel, Curvature
from hfdsl.model.ir.nodes import (
    ONE,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    Key,
    Leaf,
    Op,
    Reduce,
    Ref,
    all_of,
    if_else,
    is_op,
    is_sum,
)
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import (
    all_leaves,
    build_reduction,
    inline_references,
    letters_in,
    map_leaves,
    open_reduction,
    substitute_indices,
)
from hfdsl.model.ir.sets import FromRange, IndexSet, ancestry
from hfdsl.model.ir.statements import Calibration, Complementarity, Domain, Equation, Quantity, Requirement
from .expectation import NODE_SETS
from .firm_formulas import FirmFormulas
from .integrand import at_median_draws, mean_over_firms, move_conditions_inside
from .leibniz import divide_by_magnitude, has_boundary_term, mean_with_boundary_terms

# A normal draw takes every value, so a share this small must count as no firm. It is that beyond six standard
# deviations.
_NEGLIGIBLE_SHARE = 1e-9


def without_continua(model: CheckedModel, baseline: CheckedModel | None) -> CheckedModel:
    """Returns an equivalent model with no continuum: only aggregates are left to solve for, and sums are integrated.

    Args:
        model: A model whose first-order conditions have been derived.
        baseline: The derived baseline, whose formulas give what a scenario reads as `baseline.x[f]`. It is None if
            `model` is the baseline.
    """
    return _Integrator(model, baseline).build_model() if model.continua else model


class _Integrator:
    """Rewrites the statements of one model, so that each sum over a continuum becomes its integral's formula."""

    def __init__(self, model: CheckedModel, baseline: CheckedModel | None) -> None:
        self._model, self._firms = model, FirmFormulas(model, baseline)
        self._cached_integrate_leaf = cache(self._integrate_leaf)
        self._depth = 0

    def build_model(self) -> CheckedModel:
        """Returns the model without the statements for single firms, and with the sets of quadrature nodes."""
        model, firms = self._model, self._firms
        aggregates = [x for x in model.quantities.values() if x.name not in firms.quantities]
        equations = [x for x in model.equations if not self._is_per_firm(x.domain)]
        sets = {name: x for name, x in model.sets.items() if name not in model.continua}
        members = {name: model.members[name] for name in sets}
        for name, count in NODE_SETS.items():
            sets[name] = IndexSet(name, (f"node{count}",), None, next(iter(model.sets.values())).origin)
            members[name] = FromRange(ONE, sympy.Integer(count))
        return replace(
            model,
            sets=sets,
            members=members,
            quantities={x.name: self._integrate_quantity(x) for x in (*aggregates, *firms.integral_variables.values())},
            equations=tuple(map(self._integrate_and_scale, (*equations, *firms.integral_equations))),
            calibrations=tuple(map(self._integrate_calibration, model.calibrations)),
            complementarities=tuple(
                self._integrate_complementarity(x) for x in model.complementarities if not self._is_per_firm(x.domain)
            ),
            markets=tuple(market for market in model.markets if not self._is_per_firm(market.rows)),
            requirements=tuple(self._integrate_requirements()),
            firm_formulas=firms.quantities,
            integrals={integral.body: variable.name for integral, variable in firms.integral_variables.items()},
            curvatures=tuple(self._median_curvatures()),
        )

    def _is_per_firm(self, domain: Domain) -> bool:
        return self._firms.has_firm(domain.letters)

    def _integrate(self, expression: Expr) -> Expr:
        """Returns the template with each sum over a continuum in it, at any depth, replaced by its integral."""
        return map_leaves(expression, self._cached_integrate_leaf)

    def _integrate_leaf(self, leaf: Leaf) -> Expr:
        """Returns `leaf` with each sum over a continuum in it replaced by its integral.

        Raises a `ModelError` for what has no meaning on a continuum, such as one named firm's value or a `max` over
        firms.
        """
        if isinstance(leaf, Ref) and leaf.target in self._firms.quantities and (leaf.version or not letters_in(leaf)):
            raise ModelError(f"`{leaf.target}` has a value for each firm of a continuum, so it cannot be read this way")
        if isinstance(leaf, Op):
            return leaf.map_operands(self._integrate)
        if not isinstance(leaf, Reduce):
            return leaf
        if not any(isinstance(x, Reduce) and self._firms.has_firm(x.body.bound_letters) for x in all_leaves(leaf)):
            return leaf
        kind = leaf.body.kind
        if kind == "prod":
            return self._integrate(product_as_exp_of_sum(leaf))
        if not self._firms.has_firm(leaf.body.bound_letters):
            return leaf.map_body(self._integrate)
        if not is_sum(leaf):
            raise ModelError(f"`{kind}` is not defined on a continuum", hint="Use a sample: `count n mass J / n`.")
        # All integrals at one depth get the same letters, so that what they have in common is worked out once.
        bound = tuple(IndexLetter(f"#i{self._depth}.{n}", x.set) for n, x in enumerate(leaf.body.bound_letters))
        self._depth += 1
        try:
            return self._integrate_sum(*open_reduction(leaf, bound))
        finally:
            self._depth -= 1

    def _integrate_sum(self, bound: tuple[IndexLetter, ...], conditions: tuple[Expr, ...], summand: Expr) -> Expr:
        """Returns the integral for the sum of `summand` over the `bound` letters, where the `conditions` hold.

        Exactly one of the letters must run over a continuum. The result is the mean over that firm's draws, summed over
        the remaining letters. It is also summed over the firm's sector, unless a condition fixes the sector, as `for f
        in s` does. `summand` already includes the continuum's mass.
        """
        firm, *further_firms = (letter for letter in bound if letter.set in self._model.continua)
        if further_firms:
            message = "a sum can run over one firm of a continuum at a time"
            raise ModelError(message, hint="Write one sum inside another.")
        finite = [letter for letter in bound if letter != firm]
        sector_index: dict[Index, Index] = {}
        for sector, letter in self._sector_letter(firm).items():
            equal_to = [x.operands[1] for x in conditions if is_op(x, "==") and x.operands[0] == Key(sector)]
            if ties := [key.indices[0] for key in equal_to if isinstance(key, Key)]:
                sector_index[sector] = ties[0]
            else:
                sector_index[sector] = letter
                finite.append(letter)
        summand, *tests = (
            self._integrate(substitute_indices(self._firms.in_draws(x), sector_index)) for x in (summand, *conditions)
        )
        integrand, outer_conditions = move_conditions_inside(firm, summand, tests)
        printer = Printer(self._model.sets, ())
        mean = mean_with_boundary_terms(integrand, lambda x: mean_over_firms(firm, x, printer, sector_index))
        if finite:
            return build_reduction("sum", finite, outer_conditions, mean)
        return if_else(all_of(*outer_conditions), mean, ZERO)

    def _sector_letter(self, firm: IndexLetter) -> dict[Index, IndexLetter]:
        """Returns `{sector of firm: a new letter}`, or `{}` if the firm's set has no parent.

        The new letter stands for the sector after the letter `firm` has been integrated out.
        """
        return {parent: IndexLetter(f"{firm.name}^", parent.set) for parent in ancestry(firm, self._model.sets)[1:2]}

    def _integrate_domain(self, domain: Domain) -> Domain:
        return Domain(domain.letters).with_conditions(*map(self._integrate, domain.conditions))

    def _integrate_quantity(self, quantity: Quantity) -> Quantity:
        with quantity.origin.error_location():
            domain = self._integrate_domain(quantity.domain)
            value = None if quantity.value is None else self._integrate(quantity.value)
            return replace(quantity, domain=domain, value=value)

    def _integrate_equation(self, equation: Equation) -> Equation:
        with equation.origin.error_location():
            return replace(equation, domain=self._integrate_domain(equation.domain)).map_sides(self._integrate)

    def _integrate_and_scale(self, equation: Equation) -> Equation:
        """Integrates one of the model's equations, and scales it if it is a first-order condition with a boundary term.

        Only the conditions of a decision maker that chooses in no market, such as a planner, are scaled.
        """
        integrated, model = self._integrate_equation(equation), self._model
        is_planner = any(
            x.origin.span == equation.origin.span and not find_participations(x, model) for x in model.maximizations
        )
        needs_scaling = is_planner and has_boundary_term(equation.residual)
        return divide_by_magnitude(integrated) if needs_scaling else integrated

    def _integrate_complementarity(self, pair: Complementarity) -> Complementarity:
        with pair.origin.error_location():
            return replace(pair, sides=tuple((self._integrate(a), self._integrate(b)) for a, b in pair.sides))

    def _integrate_calibration(self, block: Calibration) -> Calibration:
        """Integrates the sums in a `calibrate` or `estimate` block.

        Raises a `ModelError` if the block frees a quantity, or has a target, that is indexed by a continuum's firms.
        """
        per_firm = [x.origin for x in block.free if x.name in self._firms.quantities]
        per_firm += [x.origin for x in block.matches if self._is_per_firm(x.domain)]
        if per_firm:
            hint = "Free the parameters of its distributions."
            raise ModelError("a continuum has no single firms to fit", per_firm[0].span, hint)
        matches = {match: self._integrate_equation(match) for match in block.matches}
        tolerances = {matches[match]: tolerance for match, tolerance in block.tolerances.items()}
        if isinstance(block, Estimation):
            with block.origin.error_location():
                block = replace(block, terms=tuple(map(self._integrate, block.terms)))
        if isinstance(block, Criterion):
            tests = {name: tuple(map(self._integrate_equation, equations)) for name, equations in block.tests.items()}
            block = replace(block, tests=tests)
        return replace(block, matches=tuple(matches.values()), tolerances=tolerances)

    def _integrate_requirement(self, requirement: Requirement) -> Requirement:
        """Integrates the sums in a requirement.

        A requirement on each firm of a continuum becomes the requirement that only a negligible share of firms break
        it.
        """
        if self._is_per_firm(requirement.domain):
            requirement = _for_almost_all(requirement)
        with requirement.origin.error_location():
            domain = self._integrate_domain(requirement.domain)
            return replace(requirement, domain=domain, condition=self._integrate(requirement.condition))

    def _integrate_requirements(self) -> Iterator[Requirement]:
        """Yields the model's requirements, and those that the firms' constraints and bounds add."""
        yield from map(self._integrate_requirement, (*self._model.requirements, *self._firms.must_not_bind))
        for name, quantity in self._firms.quantities.items():
            is_sign_bound = quantity.bounds.lower == ZERO and not quantity.bounds.has_upper
            if quantity.role != "var" or (is_sign_bound and name in self._firms.exponentials):
                continue
            for requirement in _declared_bound_requirements(quantity):
                # A bound with no cutoff in the draws goes unchecked.
                with suppress(ModelError):
                    yield self._integrate_requirement(requirement)

    def _median_curvatures(self) -> Iterator[Curvature]:
        """Yields the model's curvatures, which are the terms of its second-order conditions.

        For the firms of a continuum, only the median firm's curvature is given. It is left out if it cannot be derived.
        """
        model = self._model
        indicators = [x.entry.active for x in model.markets if x.entry and has_no_choke_price(x, model)]
        for curvature in model.curvatures:
            with suppress(ModelError):
                yield self._at_median_firm(curvature, indicators) if self._is_per_firm(curvature.domain) else curvature

    def _at_median_firm(self, curvature: Curvature, indicators: list[str]) -> Curvature:
        """Returns the curvature for the firm with the median draws in each sector.

        `indicators` name entry indicators that are taken to be 1, so that the firm counts whether or not it enters.
        """
        model, letters = self._model, curvature.domain.letters
        firms = [letter for letter in letters if letter.set in model.continua]
        sectors = {sector: letter for firm in firms for sector, letter in self._sector_letter(firm).items()}

        def at_median(template: Expr) -> Expr:
            in_draws = self._firms.in_draws(inline_references(template, indicators, lambda ref: ONE))
            return self._integrate(substitute_indices(at_median_draws(in_draws, model.continua), sectors))

        domain = Domain((*sectors.values(), *(letter for letter in letters if letter not in firms)))
        return curvature.map_templates(at_median, domain.with_conditions(*map(at_median, curvature.domain.conditions)))


def _for_almost_all(requirement: Requirement) -> Requirement:
    """Turns a `requirement` on each firm into the single requirement that only a negligible share of firms break it."""
    domain = requirement.domain
    share_breaking = build_reduction("sum", domain.letters, [*domain.conditions, Op("not", requirement.condition)], ONE)
    return replace(requirement, condition=Op("<=", share_breaking, _NEGLIGIBLE_SHARE), domain=Domain())


def _declared_bound_requirements(variable: Quantity) -> Iterator[Requirement]:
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
