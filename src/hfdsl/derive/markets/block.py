"""The part of a market that moves when one firm does, and its equations in differential form."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import sympy

from hfdsl.derive.symbolic.calculus import Differential, Form, added, scaled
from hfdsl.errors import ModelError
from hfdsl.model.analysis.separability import references
from hfdsl.model.ir.model import Conduct, Equation, Market, Model, ancestry
from hfdsl.model.ir.nodes import ONE, OPAQUE, Expr, Index, IndexLetter, Leaf, Reduce, Ref, is_op, is_sum, opaque
from hfdsl.model.ir.rewrite import index_letters, letters_in, names_in, outer_leaves, substitute_index, unfold
from .boundary_terms import open_sum


def is_positive_variable(model: Model, name: str) -> bool:
    quantity = model.quantities.get(name)
    if quantity is None or quantity.role != "var":
        return False
    lower, closed = quantity.bounds.lower, quantity.bounds.closed[0]
    return bool(lower.is_extended_positive if closed else lower.is_extended_nonnegative)


def has_one_sign(model: Model, e: Expr, strict: bool = False) -> bool:
    """Whether the expression can stand in a logarithm, taking parameters on trust unless `strict`."""
    if isinstance(e, Ref):
        given = e.version or e.target not in model.quantities or model.quantities[e.target].role != "var"
        return not strict if given else is_positive_variable(model, e.target)
    if is_sum(e):
        return not strict and has_one_sign(model, e.rule.operands[0])
    if is_op(e, "if", OPAQUE):
        return all(is_op(part, "absent") or has_one_sign(model, part, strict) for part in e.operands[-2:])
    if e.is_Pow:
        return has_one_sign(model, e.base, strict) or not (strict or e.exp.is_Integer)
    if not any(name not in model.quantities or model.quantities[name].role == "var" for name in names_in(e)):
        return bool(e.is_positive) if e.is_number or strict else not e.could_extract_minus_sign() or e.is_Add
    return (
        all(has_one_sign(model, part, strict) for part in e.args) if e.is_Add or e.is_Mul else isinstance(e, sympy.exp)
    )


def always_sells(market: Market, model: Model) -> bool:
    """Whether there is no choke price: an equation makes a power of the quantity a product of factors that are never zero."""
    return any(
        has_one_sign(model, ratio)
        and market.quantity.target in {x.target for x in ratio.as_powers_dict() if isinstance(x, Ref)}
        for ratio in (equation.left / equation.right for equation in market.equations)
    )


def is_never_zero(ref: Ref, market: Market, model: Model) -> bool:
    """Whether the market's equations keep its price or its quantity above a closed lower bound of zero."""
    traded = [model.quantities[x.target] for x in (market.quantity, market.price)]
    opened = {x.name: replace(x, bounds=replace(x.bounds, closed=(False, False))) for x in traded}
    return model.quantities[ref.target].bounds.lower == 0 and always_sells(
        replace(market, quantity=ref), replace(model, quantities={**model.quantities, **opened})
    )


def _within(firm: tuple[Index, ...], outer: Collection[IndexLetter]) -> bool:
    """Whether the outer letters alone say which firm it is, so that no sum runs over it."""
    return all(index_letters(term).issubset(outer) for term in firm)


@dataclass(frozen=True, eq=False)
class Block:
    """`firm` identifies the mover among the market's rows; `controls` are the block's variables that it sets.

    Under Bertrand conduct, a row of the mover's owner holds its quantity if it `chooses`. A rival holds its price where
    `holds_price` is 1, and its quantity where that is 0.
    """

    model: Model
    market: Market
    conduct: Conduct
    firm: tuple[Index, ...]
    controls: tuple[Ref, ...]
    chooses: Expr = ONE
    holds_price: Expr = ONE

    @cached_property
    def _firm_in(self) -> dict[str, tuple[Index, ...]]:
        """The variables that have the firm's index, each with the firm in its own letters, whatever they are named."""
        found = {ref.target: self._in_own_letters(self.firm, ref) for ref in (self.market.price, *self.controls)}
        for equation in self.market.equations * len(self.market.variables):
            firms = [
                x for x in self._firms(equation.left - equation.right, found) if _within(x, equation.domain.letters)
            ]
            for ref, _ in references(equation.left - equation.right, self.market.variables, {}) if firms else ():
                terms = [term for index in ref.indices for term in ancestry(index, self.model.sets)]
                if all(term in terms for term in firms[0]):
                    found.setdefault(ref.target, self._in_own_letters(firms[0], ref))
        return found

    def _in_own_letters(self, firm: tuple[Index, ...], ref: Ref) -> tuple[Index, ...]:
        own = dict(zip(ref.indices, self.model.domain_of(ref.target).letters, strict=True))
        return tuple(substitute_index(term, own) for term in firm)

    def _firms(self, expression: Expr, known: dict[str, tuple[Index, ...]]) -> list[tuple[Index, ...]]:
        """Whose variable each reference reads."""
        firms = []
        for ref, ties in references(expression, known, {}):
            there = dict(zip(self.model.domain_of(ref.target).letters, ref.indices, strict=True))
            firms.append(tuple(substitute_index(substitute_index(term, there), ties) for term in known[ref.target]))
        return firms

    @property
    def _is_small(self) -> bool:
        """Under monopolistic conduct only what has the firm's index responds."""
        return self.conduct.word == "monopolistic" and bool(self.firm)

    @cached_property
    def variables(self) -> list[str]:
        return [name for name in self.market.variables if not self._is_small or name in self._firm_in]

    @cached_property
    def equations(self) -> list[Equation]:
        return [x for x in self.market.equations if not self._is_small or self.firm_of_equation(x) is not None]

    def firm_of(self, ref: Ref) -> tuple[Index, ...] | None:
        """Whose variable it is, if it has the firm's index."""
        return next(iter(self._firms(ref, self._firm_in)), None)

    def firm_of_equation(self, equation: Equation) -> tuple[Index, ...] | None:
        """Whose equation it is, if it holds for each firm."""
        firms = self._firms(equation.left - equation.right, self._firm_in)
        return next((firm for firm in firms if _within(firm, equation.domain.letters)), None)

    def held_sums(self, e: Expr) -> Iterator[Reduce]:
        """The sums of the market's variables that stay where they are when the firm moves."""
        for leaf in outer_leaves(e):
            if isinstance(leaf, Reduce) and not names_in(leaf).isdisjoint(self.market.variables):
                yield from () if self.moves(leaf) else (leaf,)
                yield from self.held_sums(unfold(leaf)[2])
            for part in leaf.operands:
                yield from self.held_sums(part)

    def moves(self, leaf: Leaf) -> bool:
        if isinstance(leaf, Reduce) and self._is_small:
            firms = self._firms(leaf, self._firm_in)
            return bool(firms) and all(_within(firm, letters_in(leaf)) for firm in firms)
        if isinstance(leaf, Ref):
            return not leaf.version and leaf.target in self.variables
        return isinstance(leaf, Reduce) and not names_in(leaf).isdisjoint(self.variables)

    def positive(self, e: Expr) -> bool:
        return has_one_sign(self.model, e)

    def unit(self, leaf: Leaf) -> Expr:
        """Positive things move in logs, which makes the coefficients elasticities and shares."""
        return leaf if self.positive(leaf) else ONE

    def equation_form(self, equation: Equation, differential: Differential) -> Form:
        sides = equation.left, equation.right
        bases = [side for side in sides if has_one_sign(self.model, side, strict=True)]
        if bases or all(map(self.positive, sides)):
            # The sides are equal at a solution, so either may divide the other's differential.
            left, right = (
                differential.relative(side) if self.positive(side) else scaled(differential.of(side), 1 / bases[0])
                for side in sides
            )
        else:
            left, right = map(differential.of, sides)
        return added([left, scaled(right, -ONE)])

    def term_form(self, leaf: Reduce, differential: Differential) -> tuple[tuple, tuple[Expr, ...], Form]:
        """A sum's letters and conditions, and how one of its terms moves it."""
        opened = open_sum(leaf, differential, self.model.continua)
        if self.positive(leaf):
            interior = scaled(differential.relative(opened.body), opaque(opened.body / leaf))
        else:
            interior = differential.of(opened.body)
        return opened.bound, opened.conditions, opened.form(interior, 1 / self.unit(leaf))

    def undetermined(self) -> ModelError:
        held = {"cournot": "rivals' quantities", "bertrand": "rivals' prices", "monopolistic": "its aggregates"}
        message = f"the market `{self.market.name}` does not determine prices under `{self.conduct.word}` conduct"
        hint = (
            f"With {held[self.conduct.word]} held, its equations must fix each of its variables but "
            f"`{self.market.quantity.target}`. Move what a firm takes as given out of the block, or add the missing equation."
        )
        return ModelError(message, self.market.origin.span, hint)
