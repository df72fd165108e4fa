"""Gives every quantity of a continuum's firms a formula, and writes templates in those firms' draws alone."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import sympy

from hfdsl.derive.markets.bounds import has_no_choke_price
from hfdsl.errors import ModelError
from hfdsl.model.check.scenarios import BASELINE, read_in_scenario
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, Expr, IndexLetter, Leaf, Op, Reduce, Ref, Uniform, all_of, is_op, opaque
from hfdsl.model.ir.rewrite import (
    all_leaves,
    inline_references,
    letters_in,
    map_leaves,
    map_operand_leaves,
    replace_leaves,
)
from hfdsl.model.ir.statements import Domain, Equation, Origin, Quantity
from .expansion import Expansion, polynomial_expression
from .firm_solution import FirmSolver, inline_formulas
from .integrand import leaves_outside_reductions


class FirmFormulas:
    """The solution of the equations that hold for each firm of a continuum. The constructor solves them.

    Args:
        model: A model with continua, and with its first-order conditions derived.
        baseline: The derived baseline, whose formulas `baseline.x[f]` reads, or None if `model` is the baseline.

    Attributes:
        quantities: The quantities that have a value for each firm, by name. A variable's `value` is its solution.
        exponentials: The names of those variables whose solution is one exponential of the draws, and so has one sign.
        must_not_bind: The requirements that stand in for constraints whose binding case has no formula.
        integral_variables: For each sum over a continuum in a firm's equations, the new variable that holds its value.
        integral_equations: The equations that define those variables.
    """

    def __init__(self, model: CheckedModel, baseline: CheckedModel | None) -> None:
        self._model = model
        self.integral_variables: dict[Reduce, Quantity] = {}
        self.integral_equations: list[Equation] = []
        self._declared = {name: x for name, x in model.quantities.items() if self.has_firm(x.domain.letters)}
        formulas = self._entry_conditions()
        variables = [x for x in self._declared.values() if x.role == "var"]
        solver = FirmSolver(model, variables, lambda formula: self._as_exponential(formula) is not None)
        equations = [self._prepare_equation(x) for x in model.equations if self.has_firm(x.domain.letters)]
        inequalities = [
            [self._prepare_equation(Equation(*side, x.domain, x.origin)) for side in x.sides]
            for x in model.complementarities
            if self.has_firm(x.domain.letters)
        ]
        solutions = solver.solve(equations, inequalities)
        # Elimination nests powers in powers. Where they come to one exponential, every integral starts from that.
        exponentials = {name: x for name in solutions if (x := self._as_exponential(solutions[name])) is not None}
        formulas |= solutions | exponentials
        self.quantities = {name: replace(x, value=formulas.get(name, x.value)) for name, x in self._declared.items()}
        self.exponentials = frozenset(exponentials)
        self.must_not_bind = tuple(solver.must_not_bind.values())
        self._baseline_quantities = baseline.firm_formulas if baseline else self.quantities
        self._being_expanded: list[str] = []
        self._formula_in_draws = cache(self._expand_formula)
        self._exists_in_baseline = cache(self._baseline_condition)

    def has_firm(self, letters: Iterable[IndexLetter]) -> bool:
        """Returns whether one of the letters runs over a continuum."""
        return not self._model.continua.isdisjoint(letter.set for letter in letters)

    def in_draws(self, expression: Expr) -> Expr:
        """Replaces a firm's quantities by their formulas, recursively, until only draws and aggregates remain."""
        leaves = leaves_outside_reductions(expression)
        tests = [leaf for leaf in leaves if is_op(leaf, "exists") and self.has_firm(letters_in(leaf))]
        expression = replace_leaves(expression, {test: self._existence(test.operands[0]) for test in tests})
        baseline = self._baseline_quantities
        expression = inline_references(
            expression, baseline, lambda x: read_in_scenario(BASELINE, Ref(x.target, x.indices), baseline), BASELINE
        )

        def formula_at(ref: Ref) -> Expr:
            return self._model.domain_of(ref.target).instantiate(self._formula_in_draws(ref.target), ref.indices)

        return inline_references(expression, self.quantities, formula_at)

    def _entry_conditions(self) -> dict[str, Expr]:
        """Returns the condition under which a firm of a continuum enters each market, by its entry indicator's name.

        The variables' formulas say what a firm would do if it entered, and are defined for those that stay out too. So
        the entry condition can be treated as a cutoff like any other.
        """
        conditions = {}
        for market in self._model.markets:
            if (entry := market.entry) and entry.active in self._declared:
                trades = ONE if has_no_choke_price(market, self._model) else Op(">", market.quantity, 0)
                enters = all_of(trades, Op(">=", entry.gain, entry.cost))
                conditions[entry.active] = inline_references(enters, [entry.active], lambda ref: ONE)
        return conditions

    def _prepare_equation(self, equation: Equation) -> Equation:
        """Rewrites one of a firm's equations so that it can be solved symbolically.

        Each sum over a continuum becomes a variable, each entry indicator becomes 1, and each markup or markdown is
        replaced by its formula.
        """
        indicators = [market.entry.active for market in self._model.markets if market.entry]
        margins = {name: x.formula for name, x in self._declared.items() if x.role == "let" and x.is_internal}

        def prepare(side: Expr) -> Expr:
            side = inline_references(self._name_integrals(side, equation.origin), indicators, lambda ref: ONE)
            return inline_formulas(side, margins, self._model)

        return equation.map_sides(prepare)

    def _name_integrals(self, expression: Expr, origin: Origin) -> Expr:
        """Replaces each sum over a continuum in `expression` by a hidden variable, which is created on first use.

        Otherwise a firm's formula would contain a sum over that same formula. The new variables and their equations are
        recorded in `integral_variables` and `integral_equations`. Raises a `ModelError` at `origin` if a sum depends on
        a continuum's firm that it does not run over.
        """

        @cache
        def change(leaf: Leaf) -> Expr:
            if not isinstance(leaf, Reduce) or not self.has_firm(leaf.body.bound_letters):
                return map_operand_leaves(leaf, change)
            domain = Domain(leaf.body.outer_letters)
            if self.has_firm(domain.letters):
                raise ModelError("a sum over a continuum cannot depend on a firm outside it", origin.span)
            integral = Reduce(leaf.body, domain.letters)
            if integral not in self.integral_variables:
                name = f"integral{len(self.integral_variables) + 1}."
                variable = Quantity(name, "var", domain, origin, is_internal=True)
                self.integral_variables[integral] = variable
                self.integral_equations.append(Equation(variable.ref, integral, domain, origin))
            return Ref(self.integral_variables[integral].name, leaf.indices)

        return map_leaves(expression, change)

    def _as_exponential(self, formula: Expr) -> Expr | None:
        """Returns `formula` as `c * exp(polynomial in the firm's draws)`, or None if it does not have that form."""
        not_drawn = {
            name: x.value
            for name, x in self._declared.items()
            if x.role != "var" and x.value is not None and not any(isinstance(y, Uniform) for y in all_leaves(x.value))
        }
        # No chain of formulas is longer than their number.
        for _ in not_drawn:
            formula = inline_formulas(formula, not_drawn, self._model)
        drawn = [leaf for leaf in all_leaves(formula) if isinstance(leaf, Ref) and leaf.target in self._declared]
        terms = Expansion(drawn).terms(formula)
        if len(terms) != 1 or terms[0].rest != ONE:
            return None
        return opaque(terms[0].coefficient) * sympy.exp(polynomial_expression(terms[0].exponent))

    def _expand_formula(self, name: str) -> Expr:
        """Returns the formula of the quantity `name`, written in draws and aggregates alone.

        Raises a `ModelError` if the quantity has no formula, or is defined in terms of itself.
        """
        quantity = self.quantities[name]
        if quantity.value is None or name in self._being_expanded:
            reason = "has no formula or distribution" if quantity.value is None else "is defined in terms of itself"
            raise ModelError(f"`{name}` {reason}", quantity.origin.span)
        self._being_expanded.append(name)
        formula = self.in_draws(quantity.value)
        self._being_expanded.pop()
        return formula

    def _existence(self, value: Expr) -> Expr:
        """Returns the condition that replaces `exists(value)` for a firm of a continuum.

        A continuum has no missing data, and the checker has already applied this scenario's conditions. So the result
        is true, unless `value` refers to the baseline. Then it is the condition under which the value exists there.
        """
        if not isinstance(value, Ref) or value.version != BASELINE or value.target not in self._baseline_quantities:
            return ONE
        domain = self._baseline_quantities[value.target].domain
        return domain.instantiate(self._exists_in_baseline(value.target), value.indices)

    def _baseline_condition(self, name: str) -> Expr:
        """Returns the condition that the quantity `name` exists in the baseline, in that quantity's own letters."""
        conditions = self._baseline_quantities[name].domain.conditions
        return read_in_scenario(BASELINE, all_of(*conditions), self._baseline_quantities)
