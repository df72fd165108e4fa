"""Recognizes sums over all elements but one's own, and writes them as the whole sum less what is left out.

As written, `sum(y[g] for g in s if g != f)` has terms of its own for each firm `f`, and so as many terms as there are
pairs of firms. The sum of the whole sector less `y[f]` takes one pass. An *exclusion* is a condition that the summed
element differs from the current one: `g != f`, `not g == f`, `owner[g] != owner[f]` or `not (g == f and k == j)`.

The model keeps such a sum as it is written, since the difference loses digits where one term is nearly all of the sum.
Each stage applies the rewrite where it pays, and guards against that loss in its own way.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import sympy

from .algebra import add, exponential, logarithm, multiply, raise_to, subtract
from .arithmetic import magnitude
from .model import CheckedModel
from .nodes import (
    CACHE_SIZE,
    ONE,
    OPAQUE,
    STORED_VERSION,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    Key,
    Op,
    Reduce,
    ReductionBody,
    Ref,
    all_of,
    any_of,
    children,
    conjuncts,
    if_else,
    is_op,
    is_sum,
    opaque,
)
from .rewrite import build_reduction, inline_references, letters_in, names_in, substitute_indices

# The most terms, over all rows, for which the sum is taken as it is written. That is exact, and at this size as fast.
MAX_PAIRS = 10_000
# The solver takes a row's sum as it is written if its own term starts out this many times as large as all the others.
# The difference would lose three digits there, and its equations must hold to ten of sixteen, wherever the solution is.
_MAX_DOMINANCE = 1000
# The most products that a summand is expanded into. Each becomes a sum of its own.
_MAX_PRODUCTS = 12
# The reductions that can be put together from those of their parts, in any order.
_KINDS = ("sum", "count", "prod", "min", "max")


class Match(NamedTuple):
    """An equality that an excluded element meets: `inner` is about that element, and `outer` about the current row."""

    inner: Expr
    outer: Expr


def _find_matches(condition: Expr, bound: Collection[IndexLetter]) -> tuple[Match, ...]:
    """Returns the equalities that all hold where `condition` fails, or none if it is no exclusion."""
    if is_op(condition, "or"):
        alternatives = [_find_matches(operand, bound) for operand in condition.operands]
        return sum(alternatives, ()) if all(alternatives) else ()
    if is_op(condition, "not") and all(is_op(x, "==") for x in conjuncts(*condition.operands)):
        differences = [Op("!=", *x.operands) for x in conjuncts(*condition.operands) if isinstance(x, Op)]
        return _find_matches(any_of(*differences), bound)
    if is_op(condition, "!="):
        for inner, outer in (condition.operands, condition.operands[::-1]):
            if letters_in(outer).isdisjoint(bound) and not letters_in(inner).isdisjoint(bound):
                return (Match(inner, outer),) if letters_in(outer) - letters_in(inner) else ()
    return ()


@dataclass(frozen=True)
class _Pieces:
    """The body of a reduction that has an exclusion, taken apart. All is in the body's own letters.

    Attributes:
        matches: What an excluded element meets.
        conditions: The other conditions on an element.
        guards: The conditions on the current row alone.
        operand: What is reduced.
        row_letters: The outer letters that tell the current row from the others, such as that of `f`.
    """

    matches: tuple[Match, ...]
    conditions: tuple[Expr, ...]
    guards: tuple[Expr, ...]
    operand: Expr
    row_letters: frozenset[IndexLetter]


@lru_cache(CACHE_SIZE)
def _take_apart(body: ReductionBody) -> _Pieces | None:
    """Returns the pieces of `body`, or None if it has no exclusion, or another condition on pairs of elements."""
    bound, conditions, operand = body.bound_letters, body.conditions, body.operands[0]
    if body.kind not in _KINDS or not body.outer_letters:
        return None
    if body.kind == "sum":
        conditions, operand = _with_tests_as_conditions(conditions, operand, bound)
    exclusions = {condition: matches for condition in conditions if (matches := _find_matches(condition, bound))}
    # If `g != f` stands beside `owner[g] != owner[f]`, the second alone says the same.
    for condition, matches in list(exclusions.items()):
        own = _own_indices(matches, bound)
        others = (x for other, x in exclusions.items() if other != condition)
        if any(all(substitute_indices(inner, own) == outer for inner, outer in x) for x in others):
            conditions = tuple(x for x in conditions if x != condition)
            del exclusions[condition]
    for exclusion, matches in exclusions.items():
        inner_letters, outer_letters = (
            frozenset().union(*map(letters_in, sides)) for sides in zip(*matches, strict=True)
        )
        row_letters = outer_letters - inner_letters
        guards = tuple(x for x in conditions if letters_in(x).isdisjoint(bound) and letters_in(x) & row_letters)
        rest = tuple(x for x in conditions if x != exclusion and x not in guards)
        if row_letters and all(letters_in(x).isdisjoint(row_letters) for x in rest):
            return _Pieces(matches, rest, guards, operand, row_letters)
    return None


def _with_tests_as_conditions(
    conditions: tuple[Expr, ...], summand: Expr, bound: Collection[IndexLetter]
) -> tuple[tuple[Expr, ...], Expr]:
    """Moves the exclusions of a `summand` to the sum's `conditions`, as in `(g != f) * x` or in an `if`."""
    factors = []
    for factor in sympy.Mul.make_args(summand):
        is_guarded = is_op(factor, "if") and factor.operands[2] == ZERO
        test, value = factor.operands[:2] if is_op(factor, "if") and is_guarded else (factor, ONE)
        has_exclusion = any(_find_matches(x, bound) for x in conjuncts(test))
        conditions = conjuncts(*conditions, test) if has_exclusion else conditions
        factors.append(value if has_exclusion else factor)
    return conditions, multiply(*factors)


def _own_indices(matches: Collection[Match], bound: Collection[IndexLetter]) -> dict[Index, Index]:
    """Maps each of the `bound` letters that the `matches` fix to a single element to that element, as `g` to `f`."""
    keys = ((a.indices[0], b.indices[0]) for a, b in matches if isinstance(a, Key) and isinstance(b, Key))
    return {inner: outer for inner, outer in keys if inner in bound and inner.set == outer.set}


@dataclass(frozen=True)
class Exclusion:
    """A reduction `leaf` that leaves out some elements for each row, and otherwise is the same for many rows.

    Its methods return templates in the letters of the leaf.

    Attributes:
        products: Pairs of a factor that is about the current row, and one that is about the element. The operand is the
            sum of their products. They are in the letters of the leaf's body.
    """

    leaf: Reduce
    products: tuple[tuple[Expr, Expr], ...]
    _pieces: _Pieces

    def _in_leaf(self, template: Expr) -> Expr:
        """Rewrites a template from the outer letters of the leaf's body to the leaf's indices."""
        return substitute_indices(template, dict(zip(self.leaf.body.outer_letters, self.leaf.indices, strict=True)))

    def _reduce(self, kind: str, conditions: Collection[Expr], *operands: Expr) -> Reduce:
        result = self._in_leaf(build_reduction(kind, self.leaf.body.bound_letters, conditions, *operands))
        assert isinstance(result, Reduce)
        return result

    @property
    def whole(self) -> Reduce:
        """The reduction without the exclusion. Its operands are the elements' factors, and then the inner sides."""
        operands = [*(factor for _, factor in self.products), *(match.inner for match in self._pieces.matches)]
        return self._reduce(self.leaf.body.kind, self._pieces.conditions, *operands)

    @property
    def outer_sides(self) -> list[Expr]:
        """What the inner sides of an excluded element are equal to."""
        return [self._in_leaf(match.outer) for match in self._pieces.matches]

    @property
    def row_factors(self) -> list[Expr]:
        """The factors about the current row, one for each of `products`."""
        return [self._in_leaf(factor) for factor, _ in self.products]

    @property
    def guard(self) -> Expr:
        """The condition on the current row without which the reduction has no elements."""
        return self._in_leaf(all_of(*self._pieces.guards))

    @property
    def own_letters(self) -> dict[IndexLetter, Index]:
        """Maps each bound letter of the body of which a single element is excluded to that element."""
        own = _own_indices(self._pieces.matches, self.leaf.body.bound_letters)
        actual = dict(zip(self.leaf.body.outer_letters, self.leaf.indices, strict=True))
        return {a: actual[b] for a, b in own.items() if isinstance(a, IndexLetter) and isinstance(b, IndexLetter)}

    def _excluded_sum(self, term: Expr, by_value: bool = False) -> Expr:
        """Returns the sum of `term` over the excluded elements. With `by_value` it is a sum even if it has one term."""
        bound, matches = self.leaf.body.bound_letters, self._pieces.matches
        own = {} if by_value else _own_indices(matches, bound)
        equalities = [Op("==", inner, Key.of_value(outer) if by_value else outer) for inner, outer in matches]
        remaining = [letter for letter in bound if letter not in own]
        if not own:
            return self._reduce("sum", [*self._pieces.conditions, *equalities], term)
        # Only with the leaf's indices does it show that `f` is in its own sector.
        fresh = {letter: IndexLetter(f"#other{letter.name}", letter.set) for letter in remaining}
        renamed: dict[Index, Index] = dict([*own.items(), *fresh.items()])
        templates = (substitute_indices(x, renamed) for x in (term, *self._pieces.conditions, *equalities))
        term, *tests = map(self._in_leaf, templates)
        if not remaining:
            return if_else(all_of(*tests), term, ZERO)
        return build_reduction("sum", fresh.values(), tests, term)

    def _others(self, term: Expr, is_kept: Callable[[Expr], bool] = lambda condition: True) -> Reduce:
        """Returns the sum of `term` over the elements that are not excluded, under the conditions that are kept."""
        differs = any_of(*(Op("!=", *match) for match in self._pieces.matches))
        return self._reduce("sum", [*filter(is_kept, self._pieces.conditions), differs], term)

    def _combine(self, sum_of: Callable[[Expr], Expr]) -> Expr:
        """Returns the leaf's value, given a function that sums an element's factor over the elements not excluded."""
        terms = (multiply(self._in_leaf(factor), sum_of(term)) for factor, term in self.products)
        return if_else(self.guard, add(*terms), ZERO)

    def difference(self, own_share: Expr = ONE, by_value: bool = False) -> Expr:
        """Returns the sum as the whole less what is excluded.

        Args:
            own_share: How much of the excluded terms is subtracted.
            by_value: Whether to find the excluded elements by a sum over those with an equal key, and not to read them
                directly. A row with a mass then counts with all its firms, even if one of them is told from the rest.
        """

        def sum_of(term: Expr) -> Expr:
            excluded = multiply(own_share, self._excluded_sum(term, by_value))
            return subtract(self._reduce("sum", self._pieces.conditions, term), excluded)

        return self._combine(sum_of)

    def unless_empty(self, value: Expr, is_fixed: Callable[[Expr], bool]) -> Expr:
        """Returns `value`, or exactly 0 where no element is left under those conditions that `is_fixed`."""
        return if_else(Op(">", self._others(ONE, is_fixed), ZERO), value, ZERO)

    def guarded_difference(self, is_fixed: Callable[[Expr], bool]) -> Expr:
        """Returns the `difference`, but the sum as written in the rows where that would lose digits at present values.

        These are at most one in each whole sum. Its tests read the values as stored, so to the solver they are data.
        `is_fixed` says whether a condition is known before solving.
        """

        def stored(template: Expr) -> Expr:
            return inline_references(template, names_in(template), lambda x: Ref(x.target, x.indices, STORED_VERSION))

        def sum_of(term: Expr) -> Expr:
            size = magnitude(term)
            is_dominated = stored(Op(">", self._excluded_sum(size), _MAX_DOMINANCE * self._others(size)))
            # Its exclusion is opaque, so that this sum is not rewritten again. It is taken once for each owner, say.
            differences = (Op("!=", a, b if isinstance(b, Key) else Key.of_value(b)) for a, b in self._pieces.matches)
            as_written = self._reduce(
                "sum", [*self._pieces.conditions, Op.unsimplified(OPAQUE, any_of(*differences))], term
            )
            whole = self._reduce("sum", self._pieces.conditions, term)
            return if_else(is_dominated, as_written, opaque(subtract(whole, self._excluded_sum(term))))

        return self.unless_empty(self._combine(sum_of), is_fixed)


def find_exclusion(leaf: Expr, model: CheckedModel) -> Exclusion | None:
    """Returns the exclusion of `leaf`, if it is a reduction that has one and can be taken without listing all pairs.

    That needs each term of a sum to be a factor about the current row times one about the element, or a sum of a few
    such products. The operand of a `prod`, `min` or `max` must be about the element alone.
    """
    if not isinstance(leaf, Reduce) or (pieces := _take_apart(leaf.body)) is None:
        return None
    if letters_in(pieces.operand).isdisjoint(pieces.row_letters):
        products: list[tuple[Expr, Expr]] | None = [(ONE, pieces.operand)]
    else:
        products = (
            _Separator(pieces.row_letters, leaf.body.bound_letters, model)(pieces.operand) if is_sum(leaf) else None
        )
    return None if products is None else Exclusion(leaf, tuple(products), pieces)


def as_sum_of_logs(product: Reduce) -> Reduce:
    """Returns the sum of the logs of the factors of `product`, a reduction of the kind "prod"."""
    return Reduce(replace(product.body, kind="sum", operands=(logarithm(product.body.operands[0]),)), product.indices)


class _Separator:
    """Writes a summand as a sum of products of two factors: one without `bound` letters, one without `row_letters`.

    It multiplies out no square or product of differences such as `x[g] - x[f]`, which would lose too many digits.
    """

    def __init__(
        self, row_letters: Collection[IndexLetter], bound: Collection[IndexLetter], model: CheckedModel
    ) -> None:
        self._row_letters, self._bound, self._model = row_letters, bound, model
        self._results: dict[Expr, list[tuple[Expr, Expr]] | None] = {}

    def __call__(self, expression: Expr) -> list[tuple[Expr, Expr]] | None:
        """Returns the pairs of factors, or None if `expression` has no such form or needs too many."""
        if expression not in self._results:
            products = self._separate(expression)
            self._results[expression] = products if products and len(products) <= _MAX_PRODUCTS else None
        return self._results[expression]

    def _separate(self, expression: Expr) -> list[tuple[Expr, Expr]] | None:
        if letters_in(expression).isdisjoint(self._row_letters):
            return [(ONE, expression)]
        if letters_in(expression).isdisjoint(self._bound):
            return [(expression, ONE)]
        if is_op(expression, OPAQUE):
            return self(expression.operands[0])
        parts = [products for child in children(expression) if (products := self(child))]
        if not parts or len(parts) < len(expression.args):
            return None
        if expression.is_Add:
            factors: dict[Expr, Expr] = {}
            for row, element in (pair for products in parts for pair in products):
                factors[row] = add(factors.get(row, ZERO), element)
            return list(factors.items())
        if expression.is_Mul:
            *single, longest = sorted(parts, key=len)
            if any(len(products) > 1 for products in single):
                return None
            rows, elements = zip(*(products[0] for products in single), strict=True)
            return [(multiply(*rows, row), multiply(*elements, element)) for row, element in longest]
        if isinstance(expression, sympy.exp):
            return self._separate_exponential(parts[0])
        return self._separate_power(expression, parts[0]) if isinstance(expression, sympy.Pow) else None

    def _separate_exponential(self, exponent: list[tuple[Expr, Expr]]) -> list[tuple[Expr, Expr]] | None:
        """Separates `exp(a[f] + b[g])`, given the products of its exponent."""
        terms = [multiply(*pair) for pair in exponent]
        of_row = [term for term in terms if letters_in(term).isdisjoint(self._bound)]
        of_element = [term for term in terms if term not in of_row]
        if any(letters_in(term).intersection(self._row_letters) for term in of_element):
            return None
        return [(exponential(add(*of_row)), exponential(add(*of_element)))]

    def _separate_power(self, power: sympy.Pow, base: list[tuple[Expr, Expr]]) -> list[tuple[Expr, Expr]] | None:
        """Separates `(a[f] * b[g])^n`, given the products of its base. One of the factors must be positive."""
        is_shared = letters_in(power.exp).isdisjoint((*self._row_letters, *self._bound))
        if len(base) > 1 or not is_shared or not any(map(self._is_positive, base[0])):
            return None
        return [(raise_to(base[0][0], power.exp), raise_to(base[0][1], power.exp))]

    def _is_positive(self, expression: Expr) -> bool:
        """Returns whether `expression` is a product of powers of quantities that are declared to be positive."""
        if isinstance(expression, Ref) and (quantity := self._model.quantities.get(expression.target)):
            lower = quantity.bounds.lower
            return bool(lower.is_Number and (lower > 0 or (lower == 0 and not quantity.bounds.closed[0])))
        if isinstance(expression, sympy.Pow):
            return self._is_positive(expression.base)
        if expression.is_Mul:
            return all(map(self._is_positive, children(expression)))
        return isinstance(expression, sympy.exp) or bool(expression.is_Number and expression > 0)
