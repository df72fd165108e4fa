"""Resolves declarations on demand, so that they may come in any order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import sympy

from hfdsl.errors import ModelError, for_all
from hfdsl.model.ir.existence import nonempty, presence
from hfdsl.model.ir.model import ACTIVE, Bounds, Domain, Equation, Origin, Quantity, ancestry
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Ref, all_of, any_of, conjuncts, fresh_letter, same
from hfdsl.model.ir.rewrite import all_leaves, letters_in, outer_leaves, substitute
from hfdsl.support.deadline import check_time
from hfdsl.syntax import ast as t
from .calls import Calls
from .namespace import Namespace, trade_of
from .owners import owner_names, with_assigned_cells
from .scope import Scope, free_letters, implied_letters

_EXISTENCE = "the condition of a statement"
_EXISTENCE_HINT = "Use parameters here. To switch on a solved value, write `a if condition else b`."


class Symbols(Calls):
    def __init__(self, space: Namespace) -> None:
        super().__init__(space)
        self._domain = cache(self._resolve_domain)
        self._definitions: dict[str, Quantity | ModelError] = {}
        self.set_mass = cache(self._resolve_mass)
        self.owners = owner_names(space)

    def domain_of(self, name: str) -> Domain:
        return self._domain(name)

    def definition(self, name: str) -> Quantity:
        # A fault is kept too, or each use of a faulty name would work through it again.
        if name not in self._definitions:
            check_time()
            try:
                self._definitions[name] = self._resolve_definition(name)
            except ModelError as error:
                self._definitions[name] = error
        if isinstance(found := self._definitions[name], ModelError):
            raise found
        return found

    def mass(self, index: Index) -> Expr:
        return substitute(self.set_mass(index.set), {self.space.sets[index.set].letter: index})

    def statement(
        self, free: Sequence[str], quantifier: t.Quantifier, parts: Sequence[t.Node] = (), fixed: bool = True
    ) -> tuple[Scope, Domain]:
        """The scope and domain of a statement over the `free` letters and those of its `for`."""
        sets = self.space.sets
        explicit = [binder.letter.name for binder in quantifier.binders]
        implied = {other for name in (*free, *explicit) for other in implied_letters(name, sets)}
        written = free_letters([*parts, *quantifier.conditions], sets)
        scope = Scope(explicit=frozenset(explicit), written=frozenset([*free, *written]))
        # `for f in s` needs an `s` of its own to run within.
        needed = [name for name in free_letters([binder.over for binder in quantifier.binders], sets) if name in free]
        implied -= {
            name for name in needed if not any(name in implied_letters(x, sets) for x in free if x not in explicit)
        }
        for name in free:
            if name not in implied and name not in explicit:
                scope = scope.binding(name, self.space.letters[name], sets)
        conditions = []
        for binder in quantifier.binders:
            scope, _, inside = self.bind(binder, scope, in_sum=False)
            conditions.append(inside)
        for test in quantifier.conditions:
            conditions.append(
                self.fixed(test, scope, _EXISTENCE, _EXISTENCE_HINT) if fixed else self.value(test, scope)
            )
        return scope, Domain(scope.axes, conjuncts(*conditions))

    def declaration(
        self, head: t.Name, quantifier: t.Quantifier, parts: Sequence[t.Node] = (), fixed: bool = True
    ) -> tuple[Scope, Domain]:
        """The scope and domain of a statement whose head lists all its letters."""
        own = self.space.head_letters(head)
        for binder in quantifier.binders:
            if binder.letter.name not in [letter.name for letter in own]:
                message = f"`{binder.letter.name}` is not an index of `{head.name}`"
                raise ModelError(message, binder.letter.span, "Add it to the indices, or sum over it.")
        scope, domain = self.statement([letter.name for letter in own], quantifier, parts, fixed)
        return replace(scope, axes=own), Domain(own, domain.conditions)

    def free_statement(
        self, sides: list[t.Node], quantifier: t.Quantifier, inherited: Sequence[IndexLetter] = ()
    ) -> tuple[Scope, Domain]:
        """The scope and domain of a statement that holds for whatever letters stand in it."""
        parts = [*sides, *(binder.over for binder in quantifier.binders), *quantifier.conditions]
        free = dict.fromkeys([*(letter.name for letter in inherited), *free_letters(parts, self.space.sets)])
        return self.statement(list(free), quantifier, parts)

    def equation(self, node: t.Equation, label: str = "", inherited: Sequence[IndexLetter] = ()) -> Equation:
        scope, domain = self.free_statement([node.left, node.right], node.quantifier, inherited)
        left, right = for_all(lambda side: self.value(side, scope), (node.left, node.right))
        label = f"`{node.label.name}`" if node.label else label or f"the equation on line {node.span.line}"
        return Equation(left, right, domain, Origin(node.span, label, scope.mentions), node.relation)

    def bounds(self, interval: t.Interval | None, scope: Scope) -> Bounds:
        if interval is None:
            return Bounds()
        lower, upper = (self.fixed(limit, scope, "a bound") for limit in (interval.lower, interval.upper))
        if lower.is_Number and upper.is_Number and lower >= upper:
            raise ModelError("this interval is empty", interval.span, "Write the lower bound first.")
        return Bounds(lower, upper, interval.closed)

    def _resolve_mass(self, name: str) -> Expr:
        node = self.space.declared[name]
        assert isinstance(node, t.Set)
        if not isinstance(node.members, t.CountedMembers) or node.members.mass is None:
            return sympy.S.One
        with self.resolving(f"the mass of {name}", node.members.span):
            return self.value(node.members.mass, self.statement(self.space.sets[name].letters[:1], t.Quantifier())[0])

    def _resolve_definition(self, name: str) -> Quantity:
        node = self.space.declared[name]
        with self.resolving(name, node.head.span):
            if isinstance(node, t.Maximize):
                scope, domain = self.declaration(node.head, node.quantifier, [node.objective])
                domain = domain.where(self._has_choices(node, domain))
                origin = Origin(node.head.span, f"`{name}`", scope.mentions)
                return Quantity(name, "let", domain, origin, self.value(node.objective, scope))
            assert isinstance(node, t.Definition)
            scope, domain = self.declaration(node.head, node.quantifier, [node.value], fixed=False)
            origin = Origin(node.head.span, f"`{name}`", scope.mentions)
            value = self.value(node.value, scope)
            return Quantity(
                name, "report" if node.reported else "let", domain, origin, value, description=node.description
            )

    def _resolve_domain(self, name: str) -> Domain:
        node = self.space.declared[name.split(".")[0]]
        if isinstance(node, t.Market) and name.endswith(ACTIVE):
            rows = self.domain_of(trade_of(node).quantity.name)
            return Domain(rows.letters, rows.conditions[:-1])
        if isinstance(node, t.Market):
            return self.rows(node)
        if isinstance(node, t.Definition | t.Maximize):
            return Domain(self.head_letters(name))
        assert isinstance(node, t.Parameter | t.Variable)
        if name in self.space.multipliers:
            return self._multiplier_domain(node.head, *self.space.multipliers[name])
        with self.resolving(f"where {name} exists", node.head.span):
            domain = self.declaration(node.head, node.quantifier)[1]
            market = self.space.market_of.get(name)
            if market is None:
                return with_assigned_cells(name, domain) if name in self.owners else domain
            if (trade := trade_of(market)).quantity.name == name:
                return domain.where(Ref(market.head.name + ACTIVE, domain.letters)) if trade.condition else domain
            return Domain(domain.letters).where(self.occupied(market, domain.letters), *domain.conditions)

    def rows(self, market: t.Market) -> Domain:
        """Where the market's quantity exists, in the letters of its `sells` or `buys` line."""
        quantity = trade_of(market).quantity
        self.space.expect(quantity, t.Variable)
        own = self.space.head_letters(quantity)
        self.indices(quantity, quantity.name, self.statement([letter.name for letter in own], t.Quantifier())[0])
        return Domain(own, presence(Ref(quantity.name, own), self.domain_of))

    def occupied(self, market: t.Market, place: tuple[IndexLetter, ...]) -> Expr:
        """Whether anyone trades at this place in the market: as this firm, or in this sector."""
        rows, sets = self.rows(market), self.space.sets
        terms = [term for letter in rows.letters for term in ancestry(letter, sets)]
        tied: dict[Index, IndexLetter] = {letter: letter for letter in place if letter in rows.letters}
        for letter in place:
            fitting = [term for term in terms if term.set == letter.set and term not in tied]
            if fitting and letter not in tied:
                tied[fitting[0]] = letter
        moved = {letter: tied.get(letter) or fresh_letter(letter.set) for letter in rows.letters}
        bound = tuple(new for old, new in moved.items() if old not in tied)
        inside = [
            same(new_term, tied[term])
            for old, new in moved.items()
            for term, new_term in zip(ancestry(old, sets), ancestry(new, sets), strict=True)
            if term in tied
        ]
        conditions = conjuncts(*inside, substitute(all_of(*rows.conditions), moved))
        # A continuum is taken to have someone beyond any cutoff.
        endless = {letter for letter in bound if self.space.is_continuum(letter.set)}
        finite = tuple(letter for letter in bound if letter not in endless)
        return nonempty(finite, tuple(part for part in conditions if endless.isdisjoint(letters_in(part))))

    def choice(self, node: t.Maximize, head: t.Name) -> Ref:
        self.space.expect(head, t.Variable)
        own = self.space.head_letters(head)
        return Ref(head.name, self.indices(head, head.name, self.statement([x.name for x in own], t.Quantifier())[0]))

    def _has_choices(self, node: t.Maximize, makers: Domain) -> Expr:
        """A decision maker whose own choices are all absent decides nothing."""
        choices = [self.choice(node, head) for head in node.choices]
        if any(set(choice.indices) != set(makers.letters) for choice in choices):
            return sympy.S.One
        return any_of(*(all_of(*presence(choice, self.domain_of)) for choice in choices))

    def constraint(self, problem: t.Maximize, node: t.Equation) -> Equation:
        """A constraint holds for each decision maker, where any of the choices in it exists."""
        makers = self.definition(problem.head.name).domain
        equation = self.equation(node, f"the constraint on line {node.span.line}", makers.letters)
        chosen = {head.name for head in problem.choices}
        for trade in [trade_of(self.space.market_of[name]) for name in chosen if name in self.space.market_of]:
            # To choose a quantity is to choose its price.
            pair = {trade.quantity.name, trade.price.name}
            chosen |= pair if chosen & pair else set()
        gap = equation.left - equation.right
        if not any(isinstance(leaf, Ref) and leaf.target in chosen for leaf in all_leaves(gap)):
            hint = "Add its variable after `over`, or move the equation out of the block."
            raise ModelError(f"this constraint holds nothing that `{problem.head.name}` chooses", node.span, hint)
        direct = [leaf for leaf in outer_leaves(gap) if isinstance(leaf, Ref) and leaf.target in chosen]
        exists = any_of(*(all_of(*presence(leaf, self.domain_of)) for leaf in direct)) if direct else sympy.S.One
        placed = self.space.placed(makers.letters, equation.domain.letters, node.span)
        inherited = substitute(all_of(*makers.conditions), placed)
        return replace(
            equation, domain=Domain(equation.domain.letters).where(inherited, *equation.domain.conditions, exists)
        )

    def _multiplier_domain(self, head: t.Name, problem: t.Maximize, constraint: t.Equation) -> Domain:
        domain, own = self.constraint(problem, constraint).domain, self.space.head_letters(head)
        if set(own) != set(domain.letters):
            indices = ", ".join(letter.name for letter in domain.letters)
            hint = f"Write `{head.name}[{indices}]`." if indices else f"Write `{head.name}`."
            raise ModelError("a multiplier has the indices of its constraint", head.span, hint)
        return Domain(own, domain.conditions)
