"""Removes a model's continuum sets, by turning each sum over one into an integral."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import sympy

from hfdsl.derive.markets.block import always_sells
from hfdsl.derive.symbolic.calculus import product_as_sum
from hfdsl.errors import ModelError
from hfdsl.model.analysis.decisions import participations
from hfdsl.model.check.criteria import Criterion
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.check.scenarios import BASELINE, as_in
from hfdsl.model.ir.curvature import Curvature
from hfdsl.model.ir.model import (
    Complementarity,
    Continuum,
    Domain,
    Equation,
    FromRange,
    IndexSet,
    Model,
    Origin,
    Quantity,
    Requirement,
    ancestry,
)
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
    Uniform,
    all_of,
    choice,
    is_op,
    is_sum,
    opaque,
)
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import all_leaves, fold, inline, letters_in, map_leaves, replace_leaves, substitute, unfold
from .corners import Corners
from .expansion import Expansion, written
from .expectation import NODE_SETS
from .firm_solution import solve_firms
from .integrand import at_median, mean_over, open_leaves
from .leibniz import has_boundary_term, relative, with_boundary_terms
from .requirements import bounds_of, for_almost_all


def without_continua(model: Model, baseline: Model | None) -> Model:
    """`baseline` is the derived baseline, unless this model is it."""
    return _Integration(model, baseline).model() if model.continua else model


class _Integration:
    def __init__(self, model: Model, baseline: Model | None) -> None:
        self._model = model
        self._added: dict[Reduce, Quantity] = {}
        self._equations = [x for x in model.equations if not self._is_by_firm(x.domain)]
        self._by_firm = {name: x for name, x in model.quantities.items() if self._is_by_firm(x.domain)}
        self._formulas = {name: x.value for name, x in self._by_firm.items() if x.role != "var"}
        for market in model.markets:
            if (entry := market.entry) and entry.active in self._by_firm:
                # The variables' formulas hold for outsiders too, so the condition for entry is a cutoff like any other.
                trades = ONE if always_sells(market, model) else Op(">", market.quantity, 0)
                test = all_of(trades, Op(">=", entry.gain, entry.cost))
                self._formulas[entry.active] = inline(test, [entry.active], lambda ref: ONE)
        unknowns = {name: x for name, x in self._by_firm.items() if x.role == "var"}
        self._corners = Corners(
            model, lambda own: solve_firms(own, unknowns, model), lambda e: self._exponential(e) is not None
        )
        solved = self._corners.formulas(
            [self._of_one_firm(x) for x in model.equations if self._is_by_firm(x.domain)],
            [
                [self._of_one_firm(Equation(*side, x.domain, x.origin)) for side in x.sides]
                for x in model.complementarities
                if self._is_by_firm(x.domain)
            ],
        )
        self._exponentials = {name: x for name in solved if (x := self._exponential(solved[name])) is not None}
        self._formulas.update({**solved, **self._exponentials})
        self._solved = {name: replace(x, value=self._formulas[name]) for name, x in self._by_firm.items()}
        self._in_baseline = baseline.formulas if baseline else self._solved
        self._opening: list[str] = []
        self._formula, self._leaf = cache(self._open_formula), cache(self._integrate_leaf)
        self._present_in_baseline = cache(self._baseline_conditions)

    def _is_by_firm(self, domain: Domain) -> bool:
        return not self._model.continua.isdisjoint(domain.sets)

    def _of_one_firm(self, equation: Equation) -> Equation:
        """With its integrals named, its markups written out, and the firm taken to be in."""
        model = self._model
        entering = [x.entry.active for x in model.markets if x.entry]
        margins = {name: x.value for name, x in self._by_firm.items() if x.role == "let" and x.internal}

        def opened(side: Expr) -> Expr:
            side = inline(self._aggregates_named(side, equation.origin), entering, lambda ref: ONE)
            return inline(side, margins, lambda ref: model.domain_of(ref.target).at(margins[ref.target], ref.indices))

        return equation.mapped(opened)

    def _aggregates_named(self, e: Expr, origin: Origin) -> Expr:
        """Makes each integral in a firm's equation a variable, so that no formula holds itself."""

        def name(leaf: Leaf) -> Expr:
            if isinstance(leaf, Op):
                return Op(leaf.operator, *(self._aggregates_named(part, origin) for part in leaf.operands))
            if not isinstance(leaf, Reduce) or not self._is_by_firm(Domain(leaf.rule.bound)):
                return leaf
            whole = Reduce(leaf.rule, leaf.rule.formals)
            if self._is_by_firm(Domain(leaf.rule.formals)):
                raise ModelError("a sum over a continuum cannot depend on a firm outside it", origin.span)
            if whole not in self._added:
                self._added[whole] = Quantity(
                    f"integral{len(self._added) + 1}.", "var", Domain(leaf.rule.formals), origin, internal=True
                )
                self._equations.append(Equation(self._added[whole].ref, whole, Domain(leaf.rule.formals), origin))
            return Ref(self._added[whole].name, leaf.indices)

        return map_leaves(e, name)

    def _exponential(self, formula: Expr) -> Expr | None:
        """Elimination nests powers in powers. Where they come to one exponential of the draws, every integral starts from that."""
        derived = {
            name: x.value
            for name, x in self._by_firm.items()
            if x.role != "var" and x.value is not None and not any(isinstance(y, Uniform) for y in all_leaves(x.value))
        }
        plain = formula
        for _ in derived:
            plain = inline(plain, derived, lambda x: self._by_firm[x.target].domain.at(derived[x.target], x.indices))
        terms = Expansion([x for x in all_leaves(plain) if isinstance(x, Ref) and x.target in self._by_firm]).terms(
            plain
        )
        if len(terms) != 1 or terms[0].rest != ONE:
            return None
        return opaque(terms[0].coefficient) * sympy.exp(written(terms[0].exponent))

    def _open_formula(self, name: str) -> Expr:
        quantity, formula = self._by_firm[name], self._formulas[name]
        if formula is None or name in self._opening:
            message = "has no formula or distribution" if formula is None else "is defined in terms of itself"
            raise ModelError(f"`{name}` {message}", quantity.origin.span)
        self._opening.append(name)
        opened = self._in_draws(formula)
        self._opening.pop()
        return opened

    def _in_continuum(self, e: Expr) -> bool:
        return any(letter.set in self._model.continua for letter in letters_in(e))

    def _presence(self, e: Expr) -> Expr:
        """No value of a continuum is missing, so a thing exists where its conditions hold."""
        if not isinstance(e, Ref) or e.version != BASELINE or e.target not in self._in_baseline:
            return ONE
        return self._in_baseline[e.target].domain.at(self._present_in_baseline(e.target), e.indices)

    def _baseline_conditions(self, name: str) -> Expr:
        return as_in(BASELINE, all_of(*self._in_baseline[name].domain.conditions), self._in_baseline)

    def _in_draws(self, e: Expr) -> Expr:
        e = replace_leaves(
            e,
            {x: self._presence(x.operands[0]) for x in open_leaves(e) if is_op(x, "exists") and self._in_continuum(x)},
        )
        e = inline(
            e, self._in_baseline, lambda x: as_in(BASELINE, Ref(x.target, x.indices), self._in_baseline), BASELINE
        )
        return inline(
            e, self._formulas, lambda ref: self._by_firm[ref.target].domain.at(self._formula(ref.target), ref.indices)
        )

    def _integrated(self, e: Expr) -> Expr:
        return map_leaves(e, self._leaf)

    def _integrate_leaf(self, leaf: Leaf) -> Expr:
        if isinstance(leaf, Ref) and leaf.target in self._by_firm and (leaf.version or not letters_in(leaf)):
            raise ModelError(f"`{leaf.target}` has a value for each firm of a continuum, so it cannot be read this way")
        if isinstance(leaf, Op):
            return leaf.map_operands(self._integrated)
        if not isinstance(leaf, Reduce) or not any(
            self._is_by_firm(Domain(x.rule.bound)) for x in all_leaves(leaf) if isinstance(x, Reduce)
        ):
            return leaf
        if leaf.rule.kind == "prod":
            return self._integrated(product_as_sum(leaf))
        bound, conditions, body = unfold(leaf)
        if not self._is_by_firm(Domain(bound)):
            return Reduce(
                replace(
                    leaf.rule,
                    conditions=tuple(map(self._integrated, leaf.rule.conditions)),
                    operands=tuple(map(self._integrated, leaf.rule.operands)),
                ),
                leaf.indices,
            )
        if not is_sum(leaf):
            raise ModelError(
                f"`{leaf.rule.kind}` is not defined on a continuum", hint="Use a sample: `count n mass J / n`."
            )
        return self._sum(bound, conditions, body)

    def _sum(self, bound: tuple[IndexLetter, ...], conditions: tuple[Expr, ...], body: Expr) -> Expr:
        """An integral over one firm, inside a sum over its sectors and the other letters."""
        firms = [letter for letter in bound if letter.set in self._model.continua]
        if len(firms) > 1:
            raise ModelError(
                "a sum can run over one firm of a continuum at a time", hint="Write one sum inside another."
            )
        firm, finite = firms[0], [letter for letter in bound if letter != firms[0]]
        placed: dict[Index, Index] = {}
        for parent in ancestry(firm, self._model.sets)[1:2]:
            ties = [
                x.operands[1]
                for x in conditions
                if is_op(x, "==") and x.operands[0] == Key(parent) and isinstance(x.operands[1], Key)
            ]
            placed[parent] = ties[0].indices[0] if ties else IndexLetter(f"{firm.name}^", parent.set)
            finite += [] if ties else [IndexLetter(f"{firm.name}^", parent.set)]
        body, *tests = (self._integrated(substitute(self._in_draws(part), placed)) for part in (body, *conditions))
        outer = [test for test in tests if firm not in letters_in(test)]
        value = with_boundary_terms(
            choice(all_of(*(test for test in tests if test not in outer)), body, ZERO),
            lambda integrand: mean_over(firm, integrand, Printer(self._model.sets, ()), placed),
        )
        return fold("sum", finite, outer, value) if finite else choice(all_of(*outer), value, ZERO)

    def _plain(self, part: Equation | Quantity | Requirement, *fields: str) -> Any:
        with part.origin.error_location():
            domain = Domain(part.domain.letters).where(*map(self._integrated, part.domain.conditions))
            values = {x: self._integrated(getattr(part, x)) for x in fields if getattr(part, x) is not None}
            return replace(part, domain=domain, **values)

    def _plain_pair(self, pair: Complementarity) -> Complementarity:
        with pair.origin.error_location():
            return replace(pair, sides=tuple((self._integrated(a), self._integrated(b)) for a, b in pair.sides))

    def _equation(self, equation: Equation) -> Equation:
        plain, model = self._plain(equation, "left", "right"), self._model
        is_planners = any(
            x.origin.span == equation.origin.span and not participations(x, model) for x in model.maximizations
        )
        return relative(plain) if is_planners and has_boundary_term(equation.left - equation.right) else plain

    def _requirements(self) -> Iterator[Requirement]:
        for x in (*self._model.requirements, *self._corners.unsolved.values()):
            yield self._plain(for_almost_all(x) if self._is_by_firm(x.domain) else x, "condition")
        for name, variable in self._by_firm.items():
            keeps_sign = name in self._exponentials and variable.bounds.lower == ZERO and not variable.bounds.has_upper
            for bound in bounds_of(variable) if variable.role == "var" and not keeps_sign else ():
                # A bound with no cutoff in the draws goes unchecked.
                with suppress(ModelError):
                    yield self._plain(for_almost_all(bound), "condition")

    def _curvatures(self) -> Iterator[Curvature]:
        """A continuum's second-order condition is that of the firm with the median draws, whether or not it enters."""
        model = self._model
        entering = [x.entry.active for x in model.markets if x.entry and always_sells(x, model)]
        for curvature in model.curvatures:
            own = curvature.domain.letters
            firms = [x for x in own if x.set in model.continua]
            placed = {x: IndexLetter(f"{firm.name}^", x.set) for firm in firms for x in ancestry(firm, model.sets)[1:2]}

            def plain(e: Expr, placed: dict = placed) -> Expr:
                e = self._in_draws(inline(e, entering, lambda ref: ONE))
                return self._integrated(substitute(at_median(e, model.continua), placed))

            with suppress(ModelError):
                domain = Domain((*placed.values(), *(x for x in own if x not in firms)))
                yield (
                    curvature.mapped(plain, domain.where(*map(plain, curvature.domain.conditions)))
                    if firms
                    else curvature
                )

    def model(self) -> Model:
        model, plain = self._model, self._plain
        kept = [*(x for x in model.quantities.values() if x.name not in self._by_firm), *self._added.values()]
        quantities = {quantity.name: plain(quantity, "value") for quantity in kept}
        equations = tuple(map(self._equation, self._equations))
        calibrations = []
        for calibration in model.calibrations:
            for part in [x for x in calibration.free if x.name in self._by_firm] + [
                x for x in calibration.matches if self._is_by_firm(x.domain)
            ]:
                raise ModelError(
                    "a continuum has no single firms to fit",
                    part.origin.span,
                    "Free the parameters of its distributions.",
                )
            matches = {match: plain(match, "left", "right") for match in calibration.matches}
            tolerances = {matches[match]: within for match, within in calibration.tolerances.items()}
            if isinstance(calibration, Estimation):
                with calibration.origin.error_location():
                    calibration = replace(calibration, terms=tuple(map(self._integrated, calibration.terms)))
            if isinstance(calibration, Criterion):
                tests = {name: tuple(plain(x, "left", "right") for x in own) for name, own in calibration.tests.items()}
                calibration = replace(calibration, tests=tests)
            calibrations.append(replace(calibration, matches=tuple(matches.values()), tolerances=tolerances))
        origin = next(iter(model.sets.values())).origin
        sets = {name: x for name, x in model.sets.items() if not isinstance(model.members[name], Continuum)}
        sets.update({name: IndexSet(name, (f"node{count}",), None, origin) for name, count in NODE_SETS.items()})
        members = {name: model.members.get(name) or FromRange(ONE, sympy.Integer(NODE_SETS[name])) for name in sets}
        pairs = tuple(self._plain_pair(x) for x in model.complementarities if not self._is_by_firm(x.domain))
        markets = tuple(x for x in model.markets if not self._is_by_firm(x.rows))
        return replace(
            model,
            sets=sets,
            members=members,
            quantities=quantities,
            equations=equations,
            markets=markets,
            calibrations=tuple(calibrations),
            requirements=tuple(self._requirements()),
            formulas=self._solved,
            integrals={whole.rule: variable.name for whole, variable in self._added.items()},
            curvatures=tuple(self._curvatures()),
            complementarities=pairs,
        )
