"""Gives each kink a switch, so that a solver can be told which side a decision maker is on, or that it sits on the kink.

First-order conditions cannot tell one side from the other, and have no solution for a firm that bunches at a threshold.
With every switch at 0 the model is the one that was written.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import compress, permutations

from hfdsl.model.check.blocks import added_up
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import Domain, Equation, Maximization, Model, Quantity
from hfdsl.model.ir.nodes import (
    EQUALITIES,
    ORDERINGS,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    Leaf,
    Op,
    Parent,
    Reduce,
    Ref,
    any_of,
    choice,
    fingerprint,
)
from hfdsl.model.ir.rewrite import (
    all_leaves,
    fold,
    index_letters,
    index_values,
    map_leaves,
    names_in,
    outer_leaves,
    substitute,
    unfold,
)
from .decisions import movable_names, with_problems_rewritten
from .kinks import Kink, gap_of, is_comparison, kinks_of

EXACTLY = 2


@dataclass(frozen=True)
class Switch:
    """Two hidden parameters for a kink of a problem.

    `side` times `sign` is 1 where the kink's test is taken to hold, -1 where it is taken to fail, and 0 where it is read as
    written. Where `offset` is not 0, a constraint keeps the compared sides that far apart, which is next to nothing. If
    `side` is then `EXACTLY` times as large, every comparison of those two sides takes them to be equal.

    A kink may lie on a choice's closed bound, as that of a fixed cost `if y > 0` does. The choice is then `away` from it, and
    the bound leaves no room for a constraint. So `offset` is instead a penalty for each unit away, which is set high enough
    to keep the choice on its bound, where it costs nothing. `stake` is the size of the objective's terms.

    For a step of `floor` or `ceil`, `side` is not used, and `offset` is the value at which the argument is kept.
    """

    problem: str
    kink: Kink
    side: Ref
    sign: int
    offset: Ref
    away: Expr | None
    stake: Expr

    @property
    def size(self) -> Expr:
        return magnitude(self.kink.test.operands[0]) + magnitude(self.kink.test.operands[1])


def switches_of(model: Model) -> list[Switch]:
    """A switch for each kink of a finite set of decision makers."""
    return [
        _switch(problem, kink, f"#offset {problem.name} {at}", model)
        for problem in model.maximizations
        for at, kink in enumerate(kinks_of(problem, model))
        if model.continua.isdisjoint(kink.domain.sets)
    ]


def _switch(problem: Maximization, kink: Kink, name: str, model: Model) -> Switch:
    gap = gap_of(kink.test)
    distances: list[Expr] = []
    for ref in (x for x in outer_leaves(gap) if isinstance(x, Ref) and x.target in movable_names(problem, model)):
        variable = model.quantities[ref.target]
        lower, upper = (variable.domain.at(x, ref.indices) for x in (variable.bounds.lower, variable.bounds.upper))
        distances += compress((ref - lower, upper - ref), variable.bounds.closed)
    away = next((x for x in distances if x in (gap, -gap)), None)
    stake = problem.domain.at(magnitude(model.quantities[problem.name].value), kink.maker)
    return Switch(problem.name, kink, *_side_of(kink.test), Ref(name, kink.domain.letters), away, stake)


def with_switches(model: Model) -> Model:
    """The model with each kink read from its switch, and with a constraint for those who sit on it."""
    switches, quantities = switches_of(model), dict(model.quantities)
    problems = {x.name: x for x in model.maximizations}
    for switch in switches:
        problem, own = problems[switch.problem], switch.kink.domain.letters
        everywhere = Domain(tuple(IndexLetter(f"#s{at}", x.set) for at, x in enumerate(switch.side.indices)))
        for ref, domain in ((switch.side, everywhere), (switch.offset, Domain(own))):
            quantities[ref.target] = Quantity(ref.target, "param", domain, problem.origin, ZERO, internal=True)
        sitting = switch.kink.domain.where(Op("!=", switch.offset, 0))
        placed = dict(zip(problem.domain.letters, switch.kink.maker, strict=True))
        if switch.away is None:
            multiplier = Quantity(f"{switch.offset.target}.multiplier", "var", sitting, problem.origin, internal=True)
            larger, smaller = switch.kink.sides
            kept_at = switch.offset if switch.kink.is_step else smaller + switch.offset
            constraint = Equation(larger, kept_at, sitting, problem.origin, "=", multiplier.ref)
            term = added_up(multiplier.ref * (constraint.right - constraint.left), sitting, problem.domain, placed)
            problem = replace(problem, constraints=(*problem.constraints, constraint))
            quantities[multiplier.name] = multiplier
        else:
            term = added_up(-switch.offset * switch.away, sitting, problem.domain, placed)
            quantities[problem.name] = replace(quantities[problem.name], value=quantities[problem.name].value + term)
        problems[problem.name] = replace(problem, lagrangian=problem.lagrangian + term)
    switched = _Switching({x.side.target for x in switches}, {x.name for x in model.quantities_with_role("var")})
    model = with_problems_rewritten(
        replace(model, quantities=quantities, maximizations=tuple(problems.values())), switched
    )
    # Reports obey the switches too, since a price that is kept equal to last year's is so only to within rounding.
    results = {
        x.name: replace(x, value=switched(x.value))
        for x in (*model.quantities_with_role("let"), *model.quantities_with_role("report"))
        if x.name not in problems and x.value is not None
    }
    markets = tuple(
        replace(x, entry=x.entry and replace(x.entry, gain=switched(x.entry.gain), cost=switched(x.entry.cost)))
        for x in model.markets
    )
    equations = tuple(x.mapped(switched) for x in model.equations)
    return replace(model, quantities={**model.quantities, **results}, markets=markets, equations=equations)


class _Switching:
    """Rewrites templates so that the comparisons that have one of these switches obey it."""

    def __init__(self, sides: set[str], variables: set[str]) -> None:
        self._sides, self._variables, self._leaf = sides, variables, cache(self._rewritten)

    def __call__(self, e: Expr) -> Expr:
        return map_leaves(e, self._leaf)

    def _rewritten(self, leaf: Leaf) -> Expr:
        if names_in(leaf).isdisjoint(self._variables) or not any(map(is_comparison, all_leaves(leaf))):
            return leaf
        if isinstance(leaf, Reduce) and len(leaf.rule.operands) == 1 and leaf.rule.kind != "rank":
            bound, conditions, body = unfold(leaf)
            new = [self(x) for x in (*conditions, body)]
            return leaf if new == [*conditions, body] else fold(leaf.rule.kind, bound, new[:-1], new[-1])
        if not isinstance(leaf, Op):
            return leaf
        written = leaf.map_operands(self)
        if not is_comparison(leaf):
            return written
        (side, sign), (equal, _) = (
            _side_of(Op(x, *leaf.operands)) for x in (leaf.operator if leaf.operator in ORDERINGS else ">", "==")
        )
        side, equal = (x if x.target in self._sides else ZERO for x in (side, equal))
        if leaf.operator in EQUALITIES:
            apart = choice(Op("<", equal, 0), int(leaf.operator == "!="), written)
        else:
            apart = choice(Op("==", side, 0), written, Op(">", sign * side, 0))
        is_exact = any_of(Op(">", side**2, 1), Op(">", equal, 0))
        return choice(is_exact, int(leaf.operator in ("==", "<=", ">=")), apart)


def _side_of(test: Op) -> tuple[Ref, int]:
    """The switch of a comparison, which is the same in whatever letters and whichever way round it is written."""
    gap = gap_of(test)
    found = set(_indices(gap))
    own = sorted((x for x in found if not any(_descends(y, x) for y in found)), key=lambda x: x.set)
    orders = (x for x in permutations(own) if [y.set for y in x] == [y.set for y in own])
    spellings = [
        (
            fingerprint(substitute(sign * gap, {x: IndexLetter(f"#s{at}", x.set) for at, x in enumerate(order)})),
            order,
            sign,
        )
        for order in orders
        for sign in (1, -1)
    ]
    name, order, sign = min(spellings, key=lambda spelling: spelling[0])
    if test.operator in EQUALITIES:
        return Ref(f"#equal {name}", order), 1 if test.operator == "==" else -1
    return Ref(f"#side {name}", order), sign


def _indices(e: Expr) -> Iterator[Index]:
    """The letters, and parents of letters, that stand as indices."""
    for leaf in outer_leaves(e):
        if values := index_values(leaf):
            yield from (x for index in leaf.indices for x in index_letters(index))
        else:
            yield from leaf.indices
        for part in (*leaf.operands, *values):
            yield from _indices(part)


def _descends(index: Index, ancestor: Index) -> bool:
    return isinstance(ancestor, Parent) and (ancestor.child == index or _descends(index, ancestor.child))
