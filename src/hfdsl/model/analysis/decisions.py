"""Where a `maximize` statement acts: the markets that it chooses in, and the variables that its choices can move."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from hfdsl.model.ir.model import Chosen, Market, Maximization, Model, ancestry
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Ref
from hfdsl.model.ir.rewrite import substitute_index


@dataclass(frozen=True, eq=False)
class Participation:
    """A problem's part in one market. `firm` gives the decision maker's indices in the letters of the market's rows."""

    market: Market
    firm: tuple[Index, ...]
    choices: tuple[Chosen, ...]

    @property
    def trades(self) -> bool:
        """Whether the problem chooses the price or the quantity, and not only something else such as quality."""
        return any(x.ref.target in (self.market.quantity.target, self.market.price.target) for x in self.choices)


def participations(problem: Maximization, model: Model) -> list[Participation]:
    """The markets in which the problem chooses a variable."""
    found = []
    for market in model.markets:
        if choices := tuple(x for x in problem.choices if x.ref.target in market.variables):
            to_rows = dict(zip(choices[0].ref.indices, on_rows(choices[0].ref.target, market).indices, strict=True))
            firm = tuple(substitute_index(choices[0].maker[x], to_rows) for x in problem.domain.letters)
            found.append(Participation(market, firm, choices))
    return found


def on_rows(name: str, market: Market) -> Ref:
    """A variable that firms choose in the market, as one of the market's rows reads it."""
    return market.price if name == market.price.target else Ref(name, market.rows.letters)


def movable_names(problem: Maximization, model: Model) -> frozenset[str]:
    """The problem's choices, and every variable of the markets that it chooses in."""
    in_markets = (name for part in participations(problem, model) for name in part.market.variables)
    return frozenset([*(x.ref.target for x in problem.choices), *in_markets])


def makers_among(problem: Maximization, letters: Sequence[IndexLetter], model: Model) -> tuple[Index, ...]:
    """Finds the decision maker's letters among those of a constraint: `f` as itself, or `s` as the sector of `f`."""
    terms = [term for letter in letters for term in ancestry(letter, model.sets)]
    return tuple(
        letter if letter in terms else next(x for x in terms if x.set == letter.set and not isinstance(x, IndexLetter))
        for letter in problem.domain.letters
    )


def problem_templates(problem: Maximization, model: Model) -> list[Expr]:
    """The problem's objective, its constraints, and the equations of the markets that it chooses in."""
    equations = [*problem.constraints, *(x for part in participations(problem, model) for x in part.market.equations)]
    return [model.quantities[problem.name].value, *(side for x in equations for side in (x.left, x.right))]


def with_problems_rewritten(model: Model, change: Callable[[Expr], Expr]) -> Model:
    """The model with the change made to every objective, constraint and equation of a market."""
    problems = tuple(
        replace(x, lagrangian=change(x.lagrangian), constraints=tuple(own.mapped(change) for own in x.constraints))
        for x in model.maximizations
    )
    markets = tuple(replace(x, equations=tuple(own.mapped(change) for own in x.equations)) for x in model.markets)
    objectives = {
        x.name: replace(model.quantities[x.name], value=change(model.quantities[x.name].value)) for x in problems
    }
    return replace(model, maximizations=problems, markets=markets, quantities={**model.quantities, **objectives})
