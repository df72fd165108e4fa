"""Gives each kink a switch, by which a solver is told which side a decision maker is on, or that it sits on the kink.

First-order conditions cannot tell one side from the other, and have no solution for a firm that bunches at a threshold.
A switch is a pair of hidden parameters. With all of them at 0, the model is the one that was written.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations

from hfdsl.model.ir.arithmetic import magnitude
from hfdsl.model.ir.model import CheckedModel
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
    fingerprint,
    if_else,
)
from hfdsl.model.ir.reductions import sum_for_decision_maker
from hfdsl.model.ir.rewrite import (
    all_leaves,
    build_reduction,
    letters_in_index,
    lookup_keys,
    map_leaves,
    names_in,
    open_reduction,
    outer_leaves,
    substitute_indices,
)
from hfdsl.model.ir.statements import Domain, Equation, Maximization, Quantity
from hfdsl.model.ir.visits import once_per_leaf
from .decisions import movable_names, with_problems_rewritten
from .kinks import Kink, comparison_gap, find_kinks, is_comparison

# A `side` of this size, and not of 1, says that the compared values count as equal. Any number above 1 would do.
ON_KINK = 2


@dataclass(frozen=True)
class KinkSwitch:
    """The two hidden parameters, `side` and `offset`, that say where each row of a kink is.

    Attributes:
        problem: The name of the `maximize` that has the kink.
        side: The parameter that overrides the kink's test. `sign * side` is 1 where the test is taken to hold, -1 where
            it is taken to fail, and 0 where it is evaluated as written. Where `side` is `ON_KINK` times as large, every
            comparison of the two values takes them to be equal. A step of `floor` or `ceil` does not use `side`.
        sign: 1 or -1. All comparisons of the same two values share one `side`, whichever way round they are written.
        offset: The parameter that, where it is not 0, keeps a row on the kink. For an ordinary kink it is tiny, and a
            constraint keeps the compared values `offset` apart. For a step, a constraint keeps the argument of `floor`
            or `ceil` equal to `offset`. A kink on a bound leaves no room for a constraint, so there `offset` is a
            penalty per unit of `distance_from_bound`, set high enough to keep the choice on its bound.
        distance_from_bound: If the kink lies on a choice's closed bound, as that of a fixed cost `if y > 0` does, the
            choice's distance from it. Otherwise None.
        objective_size: The size of the objective's terms, which scales that penalty.
    """

    problem: str
    kink: Kink
    side: Ref
    sign: int
    offset: Ref
    distance_from_bound: Expr | None
    objective_size: Expr

    @property
    def comparison_size(self) -> Expr:
        """The size of the terms that the kink's test compares."""
        left, right = self.kink.test.operands
        return magnitude(left) + magnitude(right)


def build_kink_switches(model: CheckedModel) -> list[KinkSwitch]:
    """Returns a switch for each kink of each `maximize`, except those of a continuum's firms."""
    return [
        _build_switch(problem, kink, f"#offset {problem.name} {number}", model)
        for problem in model.maximizations
        for number, kink in enumerate(find_kinks(problem, model))
        if model.continua.isdisjoint(kink.domain.sets)
    ]


def _build_switch(problem: Maximization, kink: Kink, offset_name: str, model: CheckedModel) -> KinkSwitch:
    """Returns the switch for one `kink` of `problem`, with an `offset` parameter that is called `offset_name`.

    The kink lies on a closed bound if the gap between its test's sides is a variable's distance from that bound.
    """
    gap, movable = comparison_gap(kink.test), movable_names(problem, model)
    distances: list[Expr] = []
    for leaf in outer_leaves(gap):
        if isinstance(leaf, Ref) and leaf.target in movable:
            bounds, domain = model.quantities[leaf.target].bounds, model.domain_of(leaf.target)
            if bounds.closed[0]:
                distances.append(leaf - domain.instantiate(bounds.lower, leaf.indices))
            if bounds.closed[1]:
                distances.append(domain.instantiate(bounds.upper, leaf.indices) - leaf)
    distance_from_bound = next((distance for distance in distances if distance in (gap, -gap)), None)
    objective_size = problem.domain.instantiate(magnitude(model.quantities[problem.name].formula), kink.decision_maker)
    side, sign = _side_parameter(kink.test)
    offset = Ref(offset_name, kink.domain.letters)
    return KinkSwitch(problem.name, kink, side, sign, offset, distance_from_bound, objective_size)


def with_kink_switches(model: CheckedModel) -> CheckedModel:
    """Returns the model with each kink's test made to obey its switch.

    Each problem also gets a constraint or a penalty, which applies to the rows that a switch keeps on a kink.
    """
    switches = build_kink_switches(model)
    switched = _SwitchRewriter({x.side.target for x in switches}, {x.name for x in model.quantities_with_role("var")})
    quantities, problems = dict(model.quantities), {x.name: x for x in model.maximizations}
    for switch in switches:
        problems[switch.problem] = _add_switch(switch, problems[switch.problem], quantities)
    model = replace(model, quantities=quantities, maximizations=tuple(problems.values()))
    model = with_problems_rewritten(model, switched)
    # Reports obey the switches too, since a price that is kept equal to last year's is so only to within rounding.
    results = {
        x.name: replace(x, value=switched(x.value))
        for x in (*model.quantities_with_role("let"), *model.quantities_with_role("report"))
        if x.name not in problems and x.value is not None
    }
    markets = tuple(
        replace(x, entry=replace(x.entry, gain=switched(x.entry.gain), cost=switched(x.entry.cost))) if x.entry else x
        for x in model.markets
    )
    equations = tuple(equation.map_sides(switched) for equation in model.equations)
    return replace(model, quantities={**model.quantities, **results}, markets=markets, equations=equations)


def _add_switch(switch: KinkSwitch, problem: Maximization, quantities: dict[str, Quantity]) -> Maximization:
    """Returns the problem with the constraint, or the penalty, that keeps a row on the kink where `offset` is not 0.

    It also changes `quantities`: it adds the switch's two parameters, and the multiplier or the penalized objective.
    """
    kink, origin = switch.kink, problem.origin
    for ref, letters in ((switch.side, _canonical_letters(switch.side.indices)), (switch.offset, kink.domain.letters)):
        quantities[ref.target] = Quantity(ref.target, "param", Domain(letters), origin, ZERO, is_internal=True)
    on_kink = kink.domain.with_conditions(Op("!=", switch.offset, 0))
    decision_maker = dict(zip(problem.domain.letters, kink.decision_maker, strict=True))
    if switch.distance_from_bound is not None:
        row_penalty = -switch.offset * switch.distance_from_bound
        penalty = sum_for_decision_maker(row_penalty, on_kink, problem.domain, decision_maker)
        objective = quantities[problem.name]
        quantities[problem.name] = replace(objective, value=objective.formula + penalty)
        return replace(problem, lagrangian=problem.lagrangian + penalty)
    multiplier = Quantity(f"{switch.offset.target}.multiplier", "var", on_kink, origin, is_internal=True)
    quantities[multiplier.name] = multiplier
    larger, smaller = kink.sides
    target = switch.offset if kink.is_step else smaller + switch.offset
    constraint = Equation(larger, target, on_kink, origin, "=", multiplier.ref)
    term = sum_for_decision_maker(multiplier.ref * (target - larger), on_kink, problem.domain, decision_maker)
    return replace(problem, constraints=(*problem.constraints, constraint), lagrangian=problem.lagrangian + term)


class _SwitchRewriter:
    """Rewrites a template so that each comparison of variables obeys its switch. Call it with the template.

    Args:
        side_names: The names of the `side` parameters that exist.
        variables: The names of the model's variables.
    """

    def __init__(self, side_names: set[str], variables: set[str]) -> None:
        self._side_names, self._variables = side_names, variables
        self._cached_rewrite_leaf = cache(self._rewrite_leaf)

    def __call__(self, expression: Expr) -> Expr:
        return map_leaves(expression, self._cached_rewrite_leaf)

    def _rewrite_leaf(self, leaf: Leaf) -> Expr:
        if names_in(leaf).isdisjoint(self._variables) or not any(map(is_comparison, all_leaves(leaf))):
            return leaf
        if isinstance(leaf, Reduce) and len(leaf.body.operands) == 1 and leaf.body.kind != "rank":
            bound, conditions, operand = open_reduction(leaf)
            new_conditions, new_operand = tuple(map(self, conditions)), self(operand)
            is_unchanged = (new_conditions, new_operand) == (conditions, operand)
            return leaf if is_unchanged else build_reduction(leaf.body.kind, bound, new_conditions, new_operand)
        if is_comparison(leaf):
            return self._switched_comparison(leaf)
        return leaf.map_operands(self) if isinstance(leaf, Op) else leaf

    def _switched_comparison(self, test: Op) -> Expr:
        """Returns an expression for the outcome of `test`: what its switches dictate, or `test` itself if they are 0.

        The same two values may have two switches. One says which is the larger, and the other whether they are equal.
        """
        as_written = test.map_operands(self)
        ordering = test if test.operator in ORDERINGS else Op.unsimplified(">", *test.operands)
        order_ref, sign = _side_parameter(ordering)
        equality_ref, _ = _side_parameter(Op.unsimplified("==", *test.operands))
        order, equality = (ref if ref.target in self._side_names else ZERO for ref in (order_ref, equality_ref))
        if test.operator in EQUALITIES:
            off_kink = if_else(Op("<", equality, 0), int(test.operator == "!="), as_written)
        else:
            off_kink = if_else(Op("==", order, 0), as_written, Op(">", sign * order, 0))
        are_equal = any_of(Op(">", order**2, 1), Op(">", equality, 0))
        return if_else(are_equal, int(test.operator in ("==", "<=", ">=")), off_kink)


def _canonical_letters(indices: tuple[Index, ...]) -> tuple[IndexLetter, ...]:
    """Returns the letters `#s0`, `#s1`, ... over the sets of the indices."""
    return tuple(IndexLetter(f"#s{position}", index.set) for position, index in enumerate(indices))


def _side_parameter(test: Op) -> tuple[Ref, int]:
    """Returns a reference to the `side` parameter of the comparison `test`, and its sign where the test holds.

    `x[f] > y[f]` and `y[g] < x[g]` must get the same parameter. So the gap between the test's sides is written in
    canonical letters, with either sign and in every order of the indices that share a set. The smallest fingerprint of
    these spellings names the parameter.
    """
    gap = comparison_gap(test)
    indices = set(_indices_read(gap))
    independent = sorted((x for x in indices if not any(_is_ancestor(x, y) for y in indices)), key=lambda x: x.set)
    spellings = []
    for order in permutations(independent):
        if [x.set for x in order] == [x.set for x in independent]:
            canonical = dict(zip(order, _canonical_letters(order), strict=True))
            spellings += [(fingerprint(substitute_indices(sign * gap, canonical)), order, sign) for sign in (1, -1)]
    name, order, sign = min(spellings, key=lambda spelling: spelling[0])
    if test.operator in EQUALITIES:
        return Ref(f"#equal {name}", order), 1 if test.operator == "==" else -1
    return Ref(f"#side {name}", order), sign


@once_per_leaf
def _indices_read(expression: Expr) -> Iterator[Index]:
    """Yields the letters, and parents of letters, that stand as indices. For `y[t + 1]` that is `t`."""
    for leaf in outer_leaves(expression):
        if computed_keys := lookup_keys(leaf):
            yield from (letter for index in leaf.indices for letter in letters_in_index(index))
        else:
            yield from leaf.indices
        for template in (*leaf.operands, *computed_keys):
            yield from _indices_read(template)


def _is_ancestor(index: Index, descendant: Index) -> bool:
    """Returns whether the index is the descendant's parent, or its parent's parent, and so on."""
    return isinstance(index, Parent) and (index.child == descendant or _is_ancestor(index.child, descendant))
