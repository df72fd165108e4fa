"""Finds variables that a `maximize` takes as given, although the model's own equations tie them to its choices.

Every price taker moves prices a little, and a representative one moves them fully, so a tie alone proves nothing. What is
looked for is the form that the two usual slips have: a cost that is defined outside the braces, and a tax that is set as
if prices and quantities did not respond.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import sympy

from hfdsl.model.ir.model import Equation, Maximization, Model, ancestry
from hfdsl.model.ir.nodes import Expr, Index, Op, Reduce, Ref, is_op, is_sum
from hfdsl.model.ir.rewrite import names_in, substitute_index, unfold
from .separability import references

# For each variable that belongs to one decision maker, that maker in the variable's own letters.
_Owned = dict[str, tuple[Index, ...]]


@dataclass(frozen=True)
class Defined:
    """The `equation` makes the `variable` a function of the decision maker's own `choice`."""

    variable: str
    choice: str
    equation: Equation
    is_price: bool


@dataclass(frozen=True)
class Responding:
    """The `variables` respond to a planner's `instrument`."""

    variables: tuple[str, ...]
    instrument: str


def _parts(e: Expr) -> Iterator[Expr]:
    """The expression and all that it holds, also inside operations and sums."""
    yield e
    for part in e.rule.operands if isinstance(e, Reduce) else e.operands if isinstance(e, Op) else e.args:
        yield from _parts(part)


def _terms(e: Expr, moving: Collection[str]) -> Iterator[tuple[Expr, ...]]:
    """The factors of each term, with brackets and sums that hold a moving name multiplied out."""
    if e.is_Add or is_op(e, "if"):
        for part in e.args or e.operands[1:]:
            yield from _terms(part, moving)
    elif is_sum(e):
        yield from _terms(unfold(e)[2], moving)
    else:
        factors = sympy.Mul.make_args(e)
        brackets = [x for x in factors if (x.is_Add or is_sum(x) or is_op(x, "if")) and names_in(x) & {*moving}]
        others = tuple(x for x in factors if x not in brackets[:1])
        yield from ((*others, *inner) for inner in _terms(brackets[0], moving)) if brackets else [factors]


def _statements(model: Model, problem: Maximization) -> list[Expr]:
    """The objective, and the sides of each constraint."""
    return [model.quantities[problem.name].value, *(side for x in problem.constraints for side in (x.left, x.right))]


def _is(e: Expr, name: str) -> bool:
    return isinstance(e, Ref) and e.target == name and not e.version


class Givens:
    """What one `maximize` takes as given."""

    def __init__(self, model: Model, problem: Maximization) -> None:
        self._model, self._problem = model, problem
        self._objective = model.quantities[problem.name].value
        self._statements = _statements(model, problem)
        self._variables = {x.name for x in model.quantities_with_role("var")}
        self._chosen = {x.ref.target for x in problem.choices}
        self._fixed = self._find_fixed()
        self._markets = [x for x in model.markets if self._chosen & {*x.variables}]
        read = frozenset().union(*map(names_in, self._statements)) & self._variables
        self._given = read - self._chosen - {name for x in self._markets for name in x.variables} - self._fixed

    def _find_fixed(self) -> set[str]:
        """The variables that equations give from parameters alone, such as a numeraire."""
        fixed: set[str] = set()
        whole = (x for x in self._model.equations if not x.domain.conditions)
        reads = [(x.domain.sets, names_in(x.left - x.right) & self._variables) for x in whole]
        while new := {
            name
            for sets, own in reads
            for name in own - fixed
            if own - fixed == {name} and self._model.domain_of(name).sets == sets
        }:
            fixed |= new
        return fixed

    def defined(self) -> Iterator[Defined]:
        """The given variables that follow from the decision maker's own choices, directly or through others that do."""
        owned = self._own_choices()
        causes = {name: name for name in owned}
        decided = {x.ref.target for other in self._model.maximizations for x in other.choices}
        decided |= {name for market in self._model.markets for name in market.variables} | self._fixed
        # Each round adds the variables that are one more equation away.
        waiting = list(self._model.equations)
        while found := [(x, *tie) for x in waiting if (tie := self._tie(x, owned, decided))]:
            for equation, name, maker, source, is_closed in found:
                waiting.remove(equation)
                is_price = self._is_price(name)
                if name in self._given and self._is_slip(name, maker, equation, is_closed):
                    yield Defined(name, causes[source], equation, is_price)
                if not is_price:
                    owned.setdefault(name, maker)
                    causes.setdefault(name, causes[source])

    def _own_choices(self) -> _Owned:
        makers = self._problem.domain.letters
        owned = {
            x.ref.target: self._declared(x.ref, tuple(x.maker[y] for y in makers), {}) for x in self._problem.choices
        }
        for market in self._markets:
            takes_price = any(x.word == "competitive" for x in market.conduct)
            for ref in (market.quantity,) if takes_price else (market.quantity, market.price):
                owned.setdefault(ref.target, self._declared(ref, makers, {}))
        return {name: maker for name, maker in owned.items() if maker is not None}

    def _declared(self, ref: Ref, maker: tuple[Index, ...], ties: dict) -> tuple[Index, ...] | None:
        """The maker in the letters that the variable is declared with, or None if the reference is not the maker's own."""
        own = self._model.domain_of(ref.target).letters
        terms = [term for letter in own for term in ancestry(letter, self._model.sets)]
        meanings = dict(zip(self._at(ref, tuple(terms), ties), terms, strict=True))
        return tuple(meanings[x] for x in maker) if all(x in meanings for x in maker) else None

    def _at(self, ref: Ref, declared: tuple[Index, ...], ties: dict) -> tuple[Index, ...]:
        there = dict(zip(self._model.domain_of(ref.target).letters, ref.indices, strict=True))
        return tuple(substitute_index(substitute_index(term, there), ties) for term in declared)

    def _tie(
        self, equation: Equation, owned: _Owned, decided: set[str]
    ) -> tuple[str, tuple[Index, ...], str, bool] | None:
        """The variable that the equation gives from one maker's own, that maker, one of those, and whether it reads no other."""
        gap = equation.left - equation.right
        sources, others = sorted(names_in(gap) & owned.keys()), (names_in(gap) & self._variables) - owned.keys()
        makers = {self._at(ref, owned[ref.target], ties) for ref, ties in references(gap, owned, {})}
        # `K = k` is how one says that an aggregate is taken as given on purpose.
        if len(makers) != 1 or all(isinstance(side, Ref) for side in (equation.left, equation.right)):
            return None
        (maker,) = makers
        placed = {ref.target: self._declared(ref, maker, ties) for ref, ties in references(gap, others, {})}
        candidates = [name for name, own in placed.items() if own is not None and name not in decided]
        if len(candidates) > 1:
            candidates = [name for name in candidates if _is(equation.left, name)]
        if len(candidates) != 1:
            return None
        return candidates[0], placed[candidates[0]] or (), sources[0], others - self._fixed == {*candidates}

    def _is_price(self, name: str) -> bool:
        """Whether the variable multiplies something that the maker chooses."""
        moving = self._chosen | {x for market in self._markets for x in market.variables}
        products = (x for statement in self._statements for x in _parts(statement) if x.is_Mul and name in names_in(x))
        return any(
            any(name in names_in(x) for x in term)
            and any(names_in(x) & moving for x in term if name not in names_in(x))
            for product in products
            for term in _terms(product, [name])
        )

    def _is_slip(self, name: str, maker: tuple[Index, ...], equation: Equation, is_closed: bool) -> bool:
        letters = self._problem.domain.letters
        refs = [x for statement in self._statements for x in references(statement, [name], {})]
        if not any(self._at(ref, maker, ties) == letters for ref, ties in refs):
            return False
        terms = [x for x in _terms(self._objective, [name]) if any(name in names_in(factor) for factor in x)]
        linear = [x for x in terms if any(_is(factor, name) for factor in x)]
        if self._is_price(name):
            # A single firm is taken to stand for an industry, and so is one whose price clears a market.
            is_strategic = any(x.word != "competitive" for market in self._markets for x in market.conduct)
            return bool(letters and linear) and _is(equation.left, name) and (is_closed or is_strategic)
        is_loss = any(sympy.Mul(*x).could_extract_minus_sign() for x in terms)
        # With one decision maker, a plain gain is a transfer too.
        if self._is_in_budget(name) or (linear and not is_loss and not letters):
            return False
        return bool(letters) or is_closed or (is_loss and _is(equation.left, name))

    def _is_in_budget(self, name: str) -> bool:
        """Whether it is a lump sum in a constraint or inside a utility function, as rebates and distributed profits are."""
        sums = [x.args[0] for x in _parts(self._objective) if x.is_Pow or isinstance(x, sympy.log)]
        sums += [side for x in self._problem.constraints for side in (x.left, x.right)]
        terms = [sympy.Mul(*term) for x in sums if x.has(sympy.Add) for term in _terms(x, [name])]
        # With one decision maker, a lump-sum tax is as usual as a transfer.
        terms = [x for x in terms if not (self._problem.domain.letters and x.could_extract_minus_sign())]
        return any(_is(factor, name) for term in terms for factor in sympy.Mul.make_args(term))

    def responding(self) -> Responding | None:
        """What a single planner takes as given, if one of its choices is a tax or a price that others face."""
        model, problem = self._model, self._problem
        if problem.domain.letters or self._markets:
            return None
        equations = [x.left - x.right for x in (*model.equations, *(y for x in model.markets for y in x.equations))]
        others = [x for x in model.maximizations if x is not problem]
        for name in sorted(x for x in self._chosen if not self._is_valued(x)):
            is_wedge = any(self._is_wedge(name, x) for e in equations for x in _parts(e))
            if is_wedge or any(self._faces(other, name) for other in others):
                linked = self._linked(name, [*equations, *(x.lagrangian for x in others)]) & self._given
                if linked:
                    return Responding(tuple(sorted(linked)), name)
        return None

    def _is_valued(self, name: str) -> bool:
        """Whether the choice has a diminishing value of its own, as consumption and leisure do."""
        curved = (x for x in _parts(self._objective) if isinstance(x, sympy.log) or (x.is_Pow and not x.exp.is_Integer))
        return any(_is(x.args[0], name) for x in curved)

    def _shifts(self, e: Expr, name: str) -> bool:
        """Whether it is `1 + t`, `1 - t` or `p + t`."""
        bare = [term.as_coeff_Mul()[1] for term in e.args] if e.is_Add else []
        others = [x for x in bare if not _is(x, name)]
        return (
            len(bare) == 2 and len(others) == 1 and others[0].is_Atom and names_in(others[0]).isdisjoint(self._chosen)
        )

    def _is_wedge(self, name: str, e: Expr) -> bool:
        """Whether this part of an equation is a price times, or plus, the choice."""
        if e.is_Pow and self._shifts(e.base, name):
            return True
        if names_in(e) & self._chosen != {name} or not names_in(e) & self._given or not (e.is_Mul or e.is_Pow):
            return False
        powers = [factor.as_base_exp() for factor in sympy.Mul.make_args(e.base if e.is_Pow else e)]
        own = [exponent for base, exponent in powers if _is(base, name)]
        prices = [exponent for base, exponent in powers if isinstance(base, Ref) and base.target in self._given]
        # In `p * y` the choice is a quantity. In `(p * t)^-2` it is a gross tax.
        is_gross = any(x in prices and (x != 1 or e.is_Pow) for x in own)
        return is_gross or any(self._shifts(base, name) for base, _ in powers)

    def _faces(self, other: Maximization, name: str) -> bool:
        """Whether the other decision maker pays it on something that it chooses."""
        theirs = {x.ref.target for x in other.choices}
        return any(
            any(_is(x, name) or self._shifts(x, name) for x in product.args)
            for statement in _statements(self._model, other)
            for product in _parts(statement)
            if product.is_Mul and names_in(product) & theirs
        )

    def _linked(self, name: str, statements: list[Expr]) -> set[str]:
        linked, moving = {name}, self._variables - self._fixed
        reads = [names_in(x) & moving for x in statements]
        while new := set().union(*(own for own in reads if own & linked)) - linked:
            linked |= new
        return linked
