"""The part of a market that moves when one firm does, and its equations in differential form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from ..errors import ModelError
from ..model.checked import Conduct, Equation, Market, Model, ancestry
from ..model.rewrite import names, unfold
from ..model.terms import ONE, Expr, Index, Leaf, Op, Reduce, Ref, is_op, is_sum
from .calculus import Differential, Form, added, scaled


def is_positive_variable(model: Model, name: str) -> bool:
    quantity = model.quantities.get(name)
    return quantity is not None and quantity.role == "var" and bool(quantity.bounds.lower.is_extended_nonnegative)


def has_one_sign(model: Model, e: Expr, strict: bool = False) -> bool:
    """Whether the expression can stand in a logarithm, taking parameters on trust unless `strict`."""
    if isinstance(e, Ref):
        given = e.version or e.target not in model.quantities or model.quantities[e.target].role != "var"
        return not strict if given else is_positive_variable(model, e.target)
    if is_sum(e):
        return not strict and has_one_sign(model, e.rule.operands[0])
    if is_op(e, "if", "kept"):
        return all(is_op(part, "absent") or has_one_sign(model, part, strict) for part in e.operands[-2:])
    if e.is_Pow:
        return has_one_sign(model, e.base, strict) or not (strict or e.exp.is_Integer)
    if not any(name not in model.quantities or model.quantities[name].role == "var" for name in names(e)):
        return bool(e.is_positive) if e.is_number or strict else not e.could_extract_minus_sign() or e.is_Add
    return (
        all(has_one_sign(model, part, strict) for part in e.args) if e.is_Add or e.is_Mul else isinstance(e, sympy.exp)
    )


@dataclass(frozen=True, eq=False)
class Block:
    """`firm` identifies the mover among the market's rows; `controls` are the block's variables that it sets."""

    model: Model
    market: Market
    conduct: Conduct
    firm: tuple[Index, ...]
    controls: tuple[Ref, ...]

    @property
    def variables(self) -> list[str]:
        return [name for name in self.market.variables if self._responds(self.model.domain_of(name).letters)]

    @property
    def equations(self) -> list[Equation]:
        return [equation for equation in self.market.equations if self._responds(equation.domain.letters)]

    def _responds(self, indices: Sequence[Index]) -> bool:
        """Under monopolistic conduct only what has the firm's index responds."""
        if self.conduct.word != "monopolistic":
            return True
        terms = [term for index in indices for term in ancestry(index, self.model.sets)]
        sets = [letter.set for letter in self.market.rows.letters]
        return all(own in terms if sets.count(own.set) > 1 else own.set in [x.set for x in terms] for own in self.firm)

    def moves(self, leaf: Leaf) -> bool:
        if isinstance(leaf, Reduce) and self.conduct.word == "monopolistic":
            sets = [letter.set for letter in self.market.rows.letters]
            over_firms = any(x.set == own.set and sets.count(x.set) == 1 for x in leaf.rule.bound for own in self.firm)
            if over_firms or not self._responds(leaf.indices):
                return False
        if isinstance(leaf, Ref):
            return not leaf.version and leaf.target in self.variables
        return isinstance(leaf, Reduce) and not names(leaf).isdisjoint(self.variables)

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
        bound, conditions, body = unfold(leaf)
        if not self.positive(leaf):
            return bound, conditions, differential.of(body)
        return bound, conditions, scaled(differential.relative(body), Op("kept", body / leaf))

    def undetermined(self) -> ModelError:
        held = {"cournot": "rivals' quantities", "bertrand": "rivals' prices", "monopolistic": "its aggregates"}
        message = f"the market `{self.market.name}` does not determine prices under `{self.conduct.word}` conduct"
        hint = (
            f"With {held[self.conduct.word]} held, its equations must fix each of its variables but "
            f"`{self.market.quantity.target}`. Move what a firm takes as given out of the block, or add the missing equation."
        )
        return ModelError(message, self.market.origin.span, hint)
