"""Finds where a `maximize` acts: the markets that it chooses in, and the variables that its choices can move."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Ref
from hfdsl.model.ir.rewrite import substitute_in_index
from hfdsl.model.ir.sets import locate_letters
from hfdsl.model.ir.statements import ChoiceVariable, Equation, Market, Maximization


@dataclass(frozen=True, eq=False)
class Participation:
    """The part that one `maximize` plays in one market.

    Attributes:
        decision_maker: For each letter of the `maximize`, the index that gives it for a row of the market.
        choices: Those of its choices that are variables of the market.
    """

    market: Market
    decision_maker: tuple[Index, ...]
    choices: tuple[ChoiceVariable, ...]

    @property
    def chooses_price_or_quantity(self) -> bool:
        """Whether the problem chooses the price or the quantity, and not only something else such as quality."""
        return any(x.ref.target in (self.market.quantity.target, self.market.price.target) for x in self.choices)


def find_participations(problem: Maximization, model: CheckedModel) -> list[Participation]:
    """Returns the problem's part in each market in which it chooses a variable."""
    participations = []
    for market in model.markets:
        if choices := tuple(x for x in problem.choices if x.ref.target in market.variables):
            first = choices[0]
            to_rows = dict(zip(first.ref.indices, market_row_ref(first.ref.target, market).indices, strict=True))
            decision_maker = (substitute_in_index(first.decision_maker[x], to_rows) for x in problem.domain.letters)
            participations.append(Participation(market, tuple(decision_maker), choices))
    return participations


def market_row_ref(name: str, market: Market) -> Ref:
    """Returns the reference by which a row of the market reads a variable that firms choose there."""
    return market.price if name == market.price.target else Ref(name, market.rows.letters)


def movable_names(problem: Maximization, model: CheckedModel) -> frozenset[str]:
    """Returns the names of the problem's choices, and of every variable of the markets that it chooses in."""
    in_markets = (name for x in find_participations(problem, model) for name in x.market.variables)
    return frozenset([*(x.ref.target for x in problem.choices), *in_markets])


def locate_decision_maker(
    problem: Maximization, letters: Sequence[IndexLetter], model: CheckedModel
) -> tuple[Index, ...]:
    """Returns the indices of the decision maker of `problem` to whom one row of a constraint belongs.

    `letters` are the constraint's index letters. For example, if sectors decide and the constraint holds for each firm
    `f`, the result is the sector of `f`.
    """
    return tuple(locate_letters(problem.domain.letters, letters, model.sets).values())


def objective_and_constraints(problem: Maximization, model: CheckedModel) -> list[Expr]:
    """Returns the problem's objective, and then both sides of each constraint."""
    return [model.quantities[problem.name].formula, *(side for x in problem.constraints for side in (x.left, x.right))]


def problem_templates(problem: Maximization, model: CheckedModel) -> list[Expr]:
    """Returns all the expressions that make up `problem`.

    These are its objective, both sides of its constraints, and both sides of the equations of the markets it chooses
    in.
    """
    equations = [equation for x in find_participations(problem, model) for equation in x.market.equations]
    return [*objective_and_constraints(problem, model), *(side for x in equations for side in (x.left, x.right))]


def with_problems_rewritten(model: CheckedModel, change: Callable[[Expr], Expr]) -> CheckedModel:
    """Returns the model with `change` applied to each Lagrangian, objective, constraint and equation of a market."""
    problems = tuple(
        replace(x, lagrangian=change(x.lagrangian), constraints=_map_equations(change, x.constraints))
        for x in model.maximizations
    )
    markets = tuple(replace(market, equations=_map_equations(change, market.equations)) for market in model.markets)
    objectives = [model.quantities[problem.name] for problem in problems]
    quantities = {**model.quantities, **{x.name: replace(x, value=change(x.formula)) for x in objectives}}
    return replace(model, maximizations=problems, markets=markets, quantities=quantities)


def _map_equations(change: Callable[[Expr], Expr], equations: Sequence[Equation]) -> tuple[Equation, ...]:
    return tuple(equation.map_sides(change) for equation in equations)
