"""Finds variables that a `maximize` takes as given, although the model's own equations tie them to its choices.

Every price taker moves prices a little, and a representative one moves them fully, so a tie alone proves nothing. The
heuristics here look for the forms of the two usual mistakes: a cost that is defined outside the braces, and a tax that
is set as if prices and quantities did not respond. They lead to notes, and never to errors.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import sympy

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Index, Op, Reduce, Ref, children, is_op, is_sum, operands_of
from hfdsl.model.ir.rewrite import names_in, open_reduction, substitute_in_index
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Equation, Maximization
from .decisions import objective_and_constraints
from .separability import Ties, find_references

# The indices of one decision maker, one for each letter of the `maximize`.
_DecisionMaker = tuple[Index, ...]


@dataclass(frozen=True)
class DependentVariable:
    """A `variable` that is taken as given, although `equation` makes it a function of the decision maker's `choice`.

    `is_price` says whether it multiplies something that the decision maker chooses.

    `equation` may be the last of a chain of equations that leads from `choice` to `variable`.
    """

    variable: str
    choice: str
    equation: Equation
    is_price: bool


@dataclass(frozen=True)
class IgnoredResponse:
    """The `variables` that a planner takes as given, although they respond to its choice of `instrument`."""

    variables: tuple[str, ...]
    instrument: str


@dataclass(frozen=True)
class _Link:
    """An `equation` that determines `variable` from variables that one decision maker controls.

    Attributes:
        decision_maker: That decision maker, in the letters that `variable` is declared with.
        source: One of the controlled variables that the equation reads.
        is_self_contained: Whether it reads no further variable, apart from those that parameters determine.
    """

    equation: Equation
    variable: str
    decision_maker: _DecisionMaker
    source: str
    is_self_contained: bool


def _subexpressions(expression: Expr) -> Iterator[Expr]:
    """Yields the expression and all that it holds, also the operands of operations and reductions."""
    pending, seen = [expression], set()
    while pending:
        if (part := pending.pop()) not in seen:
            seen.add(part)
            yield part
            pending += reversed(part.body.operands if isinstance(part, Reduce) else operands_of(part))


def _expanded_terms(expression: Expr, name: str) -> Iterator[tuple[Expr, ...]]:
    """Yields the factors of each term, once the brackets that read `name` are multiplied out.

    A sum over a set counts as a bracket around its summand, and an `if` as one around its two branches.
    """
    if expression.is_Add or is_op(expression, "if"):
        for term in expression.operands[1:] if isinstance(expression, Op) else children(expression):
            yield from _expanded_terms(term, name)
    elif is_sum(expression):
        yield from _expanded_terms(open_reduction(expression)[2], name)
    else:
        factors = sympy.Mul.make_args(expression)
        brackets = [x for x in factors if (x.is_Add or is_sum(x) or is_op(x, "if")) and name in names_in(x)]
        if brackets:
            outside = [factor for factor in factors if factor != brackets[0]]
            yield from ((*outside, *inside) for inside in _expanded_terms(brackets[0], name))
        else:
            yield factors


def _is_ref_to(expression: Expr, name: str) -> bool:
    return isinstance(expression, Ref) and expression.target == name and not expression.version


class TakenAsGivenCheck:
    """Looks for likely mistakes in what one `maximize` takes as given. The model is as written, before derivation.

    A variable is *chosen* if the problem chooses it. It is *movable* if it is chosen, or belongs to a market in which
    the problem chooses something. It is *exogenous* if equations determine it from parameters alone. Any other variable
    that the problem reads is *given*.
    """

    def __init__(self, model: CheckedModel, problem: Maximization) -> None:
        self._model, self._problem = model, problem
        self._objective = model.quantities[problem.name].formula
        self._templates = objective_and_constraints(problem, model)
        self._variables = {x.name for x in model.quantities_with_role("var")}
        self._chosen = {x.ref.target for x in problem.choices}
        self._exogenous = self._find_exogenous()
        self._markets = [market for market in model.markets if self._chosen.intersection(market.variables)]
        self._movable = self._chosen.union(*(market.variables for market in self._markets))
        variables_read = frozenset().union(*map(names_in, self._templates)) & self._variables
        self._given = variables_read - self._movable - self._exogenous

    def _find_exogenous(self) -> set[str]:
        """Returns the variables that equations determine from parameters alone, such as a numeraire."""
        equations = [
            (x.domain.sets, names_in(x.residual) & self._variables)
            for x in self._model.equations
            if not x.domain.conditions
        ]
        exogenous: set[str] = set()
        while determined := {
            name
            for sets, variables in equations
            for name in variables
            if variables - exogenous == {name} and self._model.domain_of(name).sets == sets
        }:
            exogenous |= determined
        return exogenous

    def find_dependent_variables(self) -> Iterator[DependentVariable]:
        """Yields the given variables that follow from the decision maker's own choices, and look like mistakes.

        It is a breadth-first search from the choices: each round reaches the variables that are one more equation away.
        """
        controlled = self._controlled_variables()
        causes = {name: name for name in controlled}
        set_elsewhere = {x.ref.target for problem in self._model.maximizations for x in problem.choices}
        set_elsewhere |= {name for market in self._model.markets for name in market.variables} | self._exogenous
        unused = list(self._model.equations)
        while links := [link for x in unused if (link := self._find_link(x, controlled, set_elsewhere))]:
            for link in links:
                unused.remove(link.equation)
                is_price = self._is_price(link.variable)
                if link.variable in self._given and self._is_likely_mistake(link):
                    yield DependentVariable(link.variable, causes[link.source], link.equation, is_price)
                if not is_price:
                    controlled.setdefault(link.variable, link.decision_maker)
                    causes.setdefault(link.variable, causes[link.source])

    def _controlled_variables(self) -> dict[str, _DecisionMaker]:
        """Maps each variable that a decision maker controls directly to the indices of that decision maker.

        The indices are in the letters that the variable is declared with. The variables are the problem's choices, the
        quantity of each market that it chooses in, and that market's price unless some of its firms are competitive.
        """
        letters = self._problem.domain.letters
        controlled = {
            x.ref.target: self._in_declared_letters(x.ref, tuple(x.decision_maker[letter] for letter in letters), {})
            for x in self._problem.choices
        }
        for market in self._markets:
            takes_price = any(conduct.word == "competitive" for conduct in market.conduct)
            for ref in (market.quantity,) if takes_price else (market.quantity, market.price):
                controlled.setdefault(ref.target, self._in_declared_letters(ref, letters, {}))
        return {name: decision_maker for name, decision_maker in controlled.items() if decision_maker is not None}

    def _at_reference(self, ref: Ref, declared: tuple[Index, ...], ties: Ties) -> tuple[Index, ...]:
        """Rewrites the indices `declared` from the letters of a variable's declaration to those of `ref`.

        For `var y[f]` and the reference `y[g]`, `(f,)` becomes `(g,)`. The `ties` of the sums around `ref` are then
        applied, so that inside `for g in s` the sector of `g` becomes `s`.
        """
        to_reference = dict(zip(self._model.domain_of(ref.target).letters, ref.indices, strict=True))
        return tuple(substitute_in_index(substitute_in_index(index, to_reference), ties) for index in declared)

    def _in_declared_letters(self, ref: Ref, decision_maker: _DecisionMaker, ties: Ties) -> _DecisionMaker | None:
        """Rewrites the indices `decision_maker` from the letters of `ref` to those of its variable's declaration.

        For `var y[f]` and the reference `y[g]`, `(g,)` becomes `(f,)`. `ties` equates the indices that the sums around
        `ref` make equal. Returns None if the cell that `ref` reads does not belong to that decision maker.
        """
        letters = self._model.domain_of(ref.target).letters
        declared = tuple(index for letter in letters for index in ancestry(letter, self._model.sets))
        to_declared = dict(zip(self._at_reference(ref, declared, ties), declared, strict=True))
        if not all(index in to_declared for index in decision_maker):
            return None
        return tuple(to_declared[index] for index in decision_maker)

    def _find_link(
        self, equation: Equation, controlled: Mapping[str, _DecisionMaker], set_elsewhere: set[str]
    ) -> _Link | None:
        """Returns how `equation` determines a variable from those that one decision maker controls, or None.

        `controlled` maps each variable that is known to be controlled to its decision maker. The determined variable
        must belong to the same decision maker, and must not be in `set_elsewhere`, which names the variables that
        something else determines. If several qualify, only one that is the equation's whole left side counts.
        """
        gap = equation.residual
        sources = sorted(names_in(gap) & controlled.keys())
        uncontrolled = (names_in(gap) & self._variables) - controlled.keys()
        decision_makers = {
            self._at_reference(ref, controlled[ref.target], ties) for ref, ties in find_references(gap, controlled, {})
        }
        # `K = k` is how one says that an aggregate is taken as given on purpose.
        if len(decision_makers) != 1 or (isinstance(equation.left, Ref) and isinstance(equation.right, Ref)):
            return None
        (decision_maker,) = decision_makers
        owners = {
            ref.target: self._in_declared_letters(ref, decision_maker, ties)
            for ref, ties in find_references(gap, uncontrolled, {})
        }
        links = [
            _Link(equation, name, owner, sources[0], uncontrolled - self._exogenous == {name})
            for name, owner in owners.items()
            if owner is not None and name not in set_elsewhere
        ]
        if len(links) > 1:
            links = [link for link in links if _is_ref_to(equation.left, link.variable)]
        return links[0] if links else None

    def _is_price(self, name: str) -> bool:
        """Returns whether the variable multiplies something that the decision maker can move."""
        subexpressions = (x for template in self._templates for x in _subexpressions(template))
        products = (x for x in subexpressions if x.is_Mul and name in names_in(x))
        return any(
            any(name in names_in(factor) for factor in term)
            and any(names_in(factor) & self._movable for factor in term if name not in names_in(factor))
            for product in products
            for term in _expanded_terms(product, name)
        )

    def _is_likely_mistake(self, link: _Link) -> bool:
        """Returns whether it is probably unintended that the problem takes the link's variable as given.

        The problem must read its own decision maker's cell of the variable. A price is suspect if there are many
        decision makers, it is a factor of a term of the objective, and the link's equation defines it. That equation
        must also be self-contained, unless some firms have market power.

        Any other variable is not suspect if it looks like a lump-sum transfer. Otherwise it is suspect if there are
        many decision makers, if the equation is self-contained, or if the equation defines it and it is a cost.
        """
        name, letters = link.variable, self._problem.domain.letters
        refs = [ref_and_ties for template in self._templates for ref_and_ties in find_references(template, [name], {})]
        # The problem must read a cell that belongs to its own decision maker.
        if not any(self._at_reference(ref, link.decision_maker, ties) == letters for ref, ties in refs):
            return False
        terms = [term for term in _expanded_terms(self._objective, name) if any(name in names_in(x) for x in term)]
        is_linear = any(_is_ref_to(factor, name) for term in terms for factor in term)
        is_one_of_many, is_definition = bool(letters), _is_ref_to(link.equation.left, name)
        if self._is_price(name):
            # A single firm is taken to stand for an industry, and so is one whose price clears a market.
            is_strategic = any(x.word != "competitive" for market in self._markets for x in market.conduct)
            return is_one_of_many and is_linear and is_definition and (link.is_self_contained or is_strategic)
        is_cost = any(sympy.Mul(*term).could_extract_minus_sign() for term in terms)
        # With one decision maker, a plain gain is a transfer too.
        if self._is_lump_sum(name) or (is_linear and not is_cost and not is_one_of_many):
            return False
        return is_one_of_many or link.is_self_contained or (is_cost and is_definition)

    def _is_lump_sum(self, name: str) -> bool:
        """Returns whether the variable `name` enters the problem like a lump-sum transfer, such as a rebate.

        It must be a factor of an added term in a budget. A budget is a side of a constraint, or the argument of a power
        or a log in the objective. With a single decision maker, a subtracted term counts too.
        """
        budgets = [children(x)[0] for x in _subexpressions(self._objective) if isinstance(x, sympy.Pow | sympy.log)]
        budgets += [side for x in self._problem.constraints for side in (x.left, x.right)]
        terms = [sympy.Mul(*term) for x in budgets if x.has(sympy.Add) for term in _expanded_terms(x, name)]
        # With one decision maker, a lump-sum tax is as usual as a transfer.
        if self._problem.domain.letters:
            terms = [term for term in terms if not term.could_extract_minus_sign()]
        return any(_is_ref_to(factor, name) for term in terms for factor in sympy.Mul.make_args(term))

    def find_ignored_response(self) -> IgnoredResponse | None:
        """Returns the variables that a planner takes as given, although they respond to a tax or price that it sets.

        A planner is a single decision maker that chooses in no market. The result is None if the problem is not a
        planner's, or if no such variables are found.
        """
        model, problem = self._model, self._problem
        if problem.domain.letters or self._markets:
            return None
        market_equations = [equation for market in model.markets for equation in market.equations]
        gaps = [equation.residual for equation in (*model.equations, *market_equations)]
        other_problems = [x for x in model.maximizations if x is not problem]
        for name in sorted(x for x in self._chosen if not self._has_diminishing_value(x)):
            is_tax = any(self._is_taxed_price(x, name) for gap in gaps for x in _subexpressions(gap))
            if is_tax or any(self._is_paid_by(name, x) for x in other_problems):
                connected = self._connected_variables(name, [*gaps, *(x.lagrangian for x in other_problems)])
                if ignored := connected & self._given:
                    return IgnoredResponse(tuple(sorted(ignored)), name)
        return None

    def _has_diminishing_value(self, name: str) -> bool:
        """Returns whether the objective takes a log or a non-integer power of the choice `name`, as of consumption."""
        return any(
            _is_ref_to(children(x)[0], name)
            for x in _subexpressions(self._objective)
            if isinstance(x, sympy.log) or (isinstance(x, sympy.Pow) and not x.exp.is_Integer)
        )

    def _is_tax_factor(self, expression: Expr, tax: str) -> bool:
        """Returns whether the expression is like `1 + t`, `1 - t` or `p + t`, with `t` the tax and `p` no choice."""
        if not expression.is_Add or len(expression.args) != 2:
            return False
        unscaled = [term.as_coeff_Mul()[1] for term in children(expression)]
        bases = [term for term in unscaled if not _is_ref_to(term, tax)]
        return len(bases) == 1 and bases[0].is_Atom and names_in(bases[0]).isdisjoint(self._chosen)

    def _is_taxed_price(self, expression: Expr, tax: str) -> bool:
        """Returns whether the expression is like `(p + t)^a`, `p * (1 + t)` or `(p * t)^a`, where `t` is the tax."""
        inside = expression.base if isinstance(expression, sympy.Pow) else expression
        if expression.is_Pow and self._is_tax_factor(inside, tax):
            return True
        names = names_in(expression)
        if names & self._chosen != {tax} or not names & self._given or not (expression.is_Mul or expression.is_Pow):
            return False
        powers = [factor.as_base_exp() for factor in sympy.Mul.make_args(inside)]
        tax_exponents = [exponent for base, exponent in powers if _is_ref_to(base, tax)]
        price_exponents = [power for base, power in powers if isinstance(base, Ref) and base.target in self._given]
        # In `p * y` the choice is a quantity. In `(p * t)^-2` it is a gross tax.
        is_gross_tax = any(x in price_exponents and (x != 1 or expression.is_Pow) for x in tax_exponents)
        return is_gross_tax or any(self._is_tax_factor(base, tax) for base, _ in powers)

    def _is_paid_by(self, name: str, payer: Maximization) -> bool:
        """Returns whether the variable `name`, as a price or a tax, multiplies a choice of the problem `payer`."""
        payer_choices = {x.ref.target for x in payer.choices}
        return any(
            any(_is_ref_to(factor, name) or self._is_tax_factor(factor, name) for factor in children(product))
            for template in objective_and_constraints(payer, self._model)
            for product in _subexpressions(template)
            if product.is_Mul and names_in(product) & payer_choices
        )

    def _connected_variables(self, name: str, templates: list[Expr]) -> set[str]:
        """Returns `name` and all the endogenous variables that are linked to it, directly or through others.

        Two variables are linked directly if both appear in one of the `templates`.
        """
        endogenous = self._variables - self._exogenous
        groups = [names_in(template) & endogenous for template in templates]
        connected = {name}
        while reached := {x for group in groups if group & connected for x in group} - connected:
            connected |= reached
        return connected
