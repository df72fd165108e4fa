"""Splits an integrand into pieces that contain no conditions on the draws. Each covers a region bounded by cutoffs.

A *cutoff* is a linear form in the draws that is positive where a comparison holds. Parameters have no values yet, so no
sign is known. Each case, such as a coefficient that is negative or zero, becomes an `if` inside the cutoff's
coefficients. A comparison that has one outcome for all firms gets the constant `FAR_CUTOFF`, or its negative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import permutations

import sympy

from hfdsl.derive.symbolic.linear_systems import is_identically_zero
from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import (
    CACHE_SIZE,
    COMPARISONS,
    CONNECTIVES,
    EQUALITIES,
    FALSE,
    ONE,
    OPAQUE,
    TRUE,
    ZERO,
    Expr,
    Leaf,
    Op,
    Text,
    all_of,
    if_else,
    is_op,
    join_conditions,
    opaque,
    operands_of,
)
from hfdsl.model.ir.rewrite import all_leaves, map_leaves, outer_leaves
from hfdsl.model.ir.visits import once_per_traversal
from .expansion import (
    Expansion,
    ExponentialTerm,
    Polynomial,
    polynomial_expression,
    scale_polynomial,
    subtract_polynomials,
)

# Each condition can double the pieces, and each piece is integrated symbolically. Six independent ones make this many.
_MAX_PIECES = 64
# The limit is enforced on the steps of the search, which also visits the splits and the pieces that turn out to be 0.
_MAX_STEPS = 4 * _MAX_PIECES
# Added to a cutoff, or taken from it, to decide a tie where a draw has no variance and the cutoff is a step. It is too
# small to move any other cutoff, and a thousand times the least standard deviation that `expectation` divides by.
_TIE_BREAK = 1e-27
# Stands for infinity in a cutoff: no probability lies this many standard deviations out. A true infinity would turn
# into NaN where it meets a zero.
FAR_CUTOFF = sympy.Integer(10**5)
# A discriminant below this times b^2 is a few hundred rounding errors at most, so the two roots count as one.
_DOUBLE_ROOT_TOLERANCE = 1e-13
# The operators behind uniform and beta draws, with their inverses. Each rises from 0 to 1 in its last operand.
_UNIT_INTERVAL_INVERSES = {"ndtr": "ndtri", "betaincinv": "betainc"}


@dataclass(frozen=True)
class IntegrandPiece:
    """What an integrand comes to in one case.

    Attributes:
        value: The integrand in that case.
        conditions: The conditions that define the case and read no draw.
        cutoffs: Linear forms in the draws. The case covers the firms for which all of them are 0 or more.
    """

    value: Expr
    conditions: tuple[Expr, ...] = ()
    cutoffs: tuple[Polynomial, ...] = ()


def split_integrand(integrand: Expr, expansion: Expansion) -> Iterator[IntegrandPiece]:
    """Yields the nonzero pieces of `integrand`, by a depth-first case split on one condition at a time.

    The unknowns of `expansion` are the draws. Raises a `ModelError` if there are too many pieces, or if a condition
    cannot be turned into cutoffs.
    """
    stack = [IntegrandPiece(integrand)]
    for _ in range(_MAX_STEPS):
        if not stack:
            return
        piece = stack.pop()
        test = _find_first_test(piece.value, expansion)
        if test is not None:
            stack += _restrict_piece(piece, test, False, expansion) + _restrict_piece(piece, test, True, expansion)
        elif piece.value != ZERO:
            yield piece
    raise ModelError(f"the conditions cut this integral into more than {_MAX_PIECES} pieces")


def _restrict_piece(piece: IntegrandPiece, test: Expr, holds: bool, expansion: Expansion) -> list[IntegrandPiece]:
    """Returns the parts of `piece` in which `test` is true, if `holds`, or false otherwise.

    There is usually one part. A quadratic inequality gives two, and there may be none if the integrand is then zero.
    """
    value = _with_outcome(piece.value, test, TRUE if holds else FALSE)
    if not (is_op(test, *COMPARISONS) and expansion.varies(test)):
        # A case that is sure to raise an error needs no integrating: it is just that error.
        value = next((error for error in _certain_errors(value) if error not in _certain_errors(piece.value)), value)
        return [IntegrandPiece(value, (*piece.conditions, test if holds else Op("not", test)), piece.cutoffs)]
    if test.operator in EQUALITIES:
        raise ModelError("an equality holds for no mass of a continuum", hint="Write an inequality.")
    regions = _regions_of(test, holds, expansion) if value != ZERO else []
    return [IntegrandPiece(value, piece.conditions, (*piece.cutoffs, *cutoffs)) for cutoffs in regions]


def _tested_operands(leaf: Leaf) -> tuple[Expr, ...]:
    """Returns the operands that the leaf reads as conditions. They are always its first ones."""
    if is_op(leaf, "if"):
        return leaf.operands[:1]
    return leaf.operands if is_op(leaf, *CONNECTIVES) else ()


@once_per_traversal
def _find_first_test(expression: Expr, expansion: Expansion) -> Expr | None:
    """Returns the next condition in `expression` to split on, or None if there is none left.

    Two kinds of condition are split on. One is a comparison that reads draws and has no other such condition inside it.
    The other is a guard: a condition that reads no draw, but decides whether something with draws is evaluated. A guard
    is returned before the conditions that it guards.
    """
    for leaf in filter(expansion.varies, outer_leaves(expression)):
        if tested := _tested_operands(leaf):
            test = _find_first_test(tested[0], expansion) if expansion.varies(tested[0]) else tested[0]
            if test is None:
                raise ModelError("a condition on a continuum must be an inequality", hint="Write it as `a >= b`.")
            return test
        for operand in leaf.operands:
            if (test := _find_first_test(operand, expansion)) is not None:
                return test
        if is_op(leaf, *COMPARISONS):
            return leaf
    return None


def _with_outcome(expression: Expr, test: Expr, outcome: Expr) -> Expr:
    """Returns `expression` with `test` replaced by `outcome`, which is `TRUE` or `FALSE`, and simplified.

    A test that is not a comparison, such as the `x` of `if x`, is replaced only where it is read as a condition.
    """
    test_leaves = set(all_leaves(test))

    @cache
    def change(leaf: Leaf) -> Expr:
        if leaf == test and is_op(leaf, *COMPARISONS):
            return outcome
        if not isinstance(leaf, Op) or not test_leaves.issubset(all_leaves(leaf)):
            return leaf
        operands = [
            outcome if operand == test and position < len(_tested_operands(leaf)) else map_leaves(operand, change)
            for position, operand in enumerate(leaf.operands)
        ]
        return join_conditions(leaf.operator, operands) if is_op(leaf, "and", "or") else Op(leaf.operator, *operands)

    return map_leaves(expression, change)


@lru_cache(CACHE_SIZE)
def _certain_errors(expression: Expr) -> tuple[Expr, ...]:
    """Returns the `invalid` and `absent` leaves that no condition guards, so that evaluation is sure to reach them."""
    errors: list[Expr] = [leaf for leaf in outer_leaves(expression) if is_op(leaf, "invalid", "absent")]
    for leaf in outer_leaves(expression):
        always_read = leaf.operands[:1] if is_op(leaf, "if", "and", "or") else leaf.operands
        errors += [error for operand in always_read for error in _certain_errors(operand)]
    return tuple(dict.fromkeys(errors))


def _regions_of(test: Op, holds: bool, expansion: Expansion) -> list[tuple[Polynomial, ...]]:
    """Returns the regions of the draws in which the inequality `test` is true, if `holds`, or false otherwise.

    A region is a tuple of cutoffs, which must all be 0 or more. Usually there is one region with one cutoff. A
    quadratic inequality gives two regions: where both its factors are positive, and where both are negative. Raises a
    `ModelError` if no cutoffs are found.
    """
    left, right = test.operands
    gap = left - right if (">" in test.operator) == holds else right - left
    if (cutoff := _find_cutoff(gap, expansion)) is not None:
        regions = [[cutoff]]
    else:
        factors = _factor_quadratic(gap, expansion) or ()
        regions = [
            [cutoff for factor in factors if (cutoff := _find_cutoff(sign * factor, expansion)) is not None]
            for sign in (1, -1)
        ]
        if any(len(cutoffs) != 2 for cutoffs in regions):
            hint = (
                "It must compare two products of powers of the draws, "
                "or be linear, quadratic or plainly monotone in them.\n"
                "Otherwise declare the cutoff as a `var` with an equation of its own, "
                "or use a sample: `count n mass J / n`."
            )
            raise ModelError("no cutoff was found for a condition on this continuum", hint=hint)
    includes_tie = ("=" in test.operator) == holds
    nudge = _TIE_BREAK if includes_tie else -_TIE_BREAK
    # The constant is made opaque so that the nudge is added last. Rounding would otherwise lose it.
    return [tuple({**x, ONE: opaque(x.get(ONE, ZERO)) + nudge} for x in cutoffs) for cutoffs in regions]


def _find_cutoff(gap: Expr, expansion: Expansion) -> Polynomial | None:
    """Returns a linear form in the draws that has the sign of `gap`, or None if none is found.

    If `a` and `b` have opposite signs, `a * exp(L) + b` has the sign of `sign(a - b) * (L + log(-a / b))`. Otherwise it
    has that of `a + b` for every firm. Any other gap must be linear, or a monotone function of one of these forms.
    """
    two_terms = expansion.exponential_plus_constant(gap)
    # What holds an exponential is not linear, and finding that out by cancelling is slow.
    if not (two_terms and two_terms.exponent) and (cutoff := expansion.linear_form(gap)) is not None:
        return cutoff
    if not two_terms:
        return _invert_monotone(gap, ZERO, expansion) or _invert_monotone(expansion.expand(gap), ZERO, expansion)
    a, b, exponent = two_terms
    if b == ZERO:
        return {ONE: a}
    sign = _sign(a - b)
    constant = if_else(Op("<", a * b, 0), sign * sympy.log(opaque(-a / b)), FAR_CUTOFF * _sign(a + b))
    return {**scale_polynomial(exponent, sign), ONE: constant}


def _plus_or_minus_one(test: Expr) -> Expr:
    """Returns 1 where the test holds and -1 elsewhere.

    Estimation recognizes this form as a sign. It takes any other choice between numbers for a step, and would give up
    its exact derivatives.
    """
    return if_else(test, ONE, -ONE)


def _sign(value: Expr) -> Expr:
    """Returns the sign: 1, 0 or -1. The 0 makes a cutoff flat where both sides are equal for every firm."""
    return opaque((_plus_or_minus_one(Op(">", value, 0)) + _plus_or_minus_one(Op(">=", value, 0))) / 2)


def _invert_monotone(expression: Expr, level: Expr, expansion: Expansion) -> Polynomial | None:
    """Returns a linear form in the draws that has the sign of `expression - level`, or None if none is found.

    It inverts the outermost operation of `expression`: for example, `log(x) > level` becomes `x > exp(level)`. `level`
    must contain no draw. Only one operand may contain draws, and the operation must be monotone in that operand.
    """
    operands = operands_of(expression)
    varying, constants = [x for x in operands if expansion.varies(x)], [x for x in operands if not expansion.varies(x)]
    if len(varying) != 1:
        return None
    inner, is_positive = varying[0], Op(">", level, 0)

    def cutoff_at(threshold: Expr, is_in_range: Expr, otherwise: Expr, sign: Expr = ONE) -> Polynomial | None:
        """Returns the cutoff for `sign * (inner - threshold)`, or None if none is found.

        Where `is_in_range` fails, the operation never reaches `level`, and the cutoff's constant is `otherwise`.
        """
        if not (cutoff := _find_cutoff(inner - threshold, expansion)):
            return cutoff
        return {**scale_polynomial(cutoff, sign), ONE: if_else(is_in_range, sign * cutoff.get(ONE, ZERO), otherwise)}

    if expression.is_Add or is_op(expression, OPAQUE):
        return _invert_monotone(inner, level - sympy.Add(*constants), expansion)
    if expression.is_Mul:
        factor = sympy.Mul(*constants)
        is_flat = Op("==", factor, 0)
        if not (cutoff := _invert_monotone(inner, opaque(level / if_else(is_flat, ONE, factor)), expansion)):
            return cutoff
        constant = if_else(is_flat, -FAR_CUTOFF * _sign(level), _sign(factor) * cutoff.get(ONE, ZERO))
        return {**scale_polynomial(cutoff, _sign(factor)), ONE: constant}
    if is_op(expression, *_UNIT_INTERVAL_INVERSES) and inner == operands[-1]:
        is_in_range = all_of(is_positive, Op("<", level, 1))
        inverse = _UNIT_INTERVAL_INVERSES[expression.operator]
        threshold = Op(inverse, *constants, if_else(is_in_range, level, sympy.S.Half))
        return cutoff_at(threshold, is_in_range, if_else(is_positive, -FAR_CUTOFF, FAR_CUTOFF))
    if isinstance(expression, sympy.log):
        return _find_cutoff(inner - sympy.exp(level), expansion)
    if isinstance(expression, sympy.exp):
        return cutoff_at(sympy.log(if_else(is_positive, level, ONE)), is_positive, FAR_CUTOFF)
    # A square is left to `_factor_quadratic`, which allows a negative base.
    if not isinstance(expression, sympy.Pow) or inner != expression.base or expression.exp == 2:
        return None
    if (is_nonnegative := _nonnegativity_condition(inner, expansion)) is None:
        return None
    is_flat = Op("==", expression.exp, 0)
    root = opaque(if_else(is_positive, level, ONE) ** (1 / if_else(is_flat, ONE, expression.exp)))
    if not (cutoff := cutoff_at(root, is_positive, FAR_CUTOFF, _sign(expression.exp))):
        return cutoff
    error = Op("invalid", Text("a condition on a continuum takes a power of what is negative for some firms"))
    constant = if_else(is_flat, -FAR_CUTOFF * _sign(level - 1), cutoff[ONE])
    return {**cutoff, ONE: if_else(is_nonnegative, constant, error)}


def _nonnegativity_condition(expression: Expr, expansion: Expansion) -> Expr | None:
    """Returns a condition, free of draws, under which the expression is never negative, or None if none is known."""
    terms = expansion.terms(expression)
    constant = sympy.Add(*(term.coefficient for term in terms if term.rest == ONE and not term.exponent))
    varying = [term for term in terms if term.rest != ONE or term.exponent]
    if len(varying) == 1 and not varying[0].exponent and is_op(varying[0].rest, *_UNIT_INTERVAL_INVERSES):
        # It is linear in something between 0 and 1, so its two ends decide.
        return all_of(Op(">=", constant, 0), Op(">=", constant + varying[0].coefficient, 0))
    bases = [x.base if isinstance(x, sympy.Pow) else x for term in varying for x in sympy.Mul.make_args(term.rest)]
    if all(base == ONE or isinstance(base, sympy.exp) or is_op(base, *_UNIT_INTERVAL_INVERSES) for base in bases):
        return all_of(*(Op(">=", term.coefficient, 0) for term in terms))
    if len(terms) != 1 or not isinstance(power := terms[0].rest, sympy.Pow):
        return None
    base_condition = _nonnegativity_condition(power.base, expansion)
    return None if base_condition is None else all_of(base_condition, Op(">=", terms[0].coefficient, 0))


def _factor_quadratic(gap: Expr, expansion: Expansion) -> tuple[Expr, Expr] | None:
    """Returns two factors whose product has the sign of `gap`, or None if `gap` is not a quadratic.

    `gap` must be a positive multiple of `a x^2 + b x + c`, for some function `x` of the draws. With distinct roots, the
    factors are `a x - q` and `x - c / q`, where `q = -(b + sign(b) sqrt(b^2 - 4 a c)) / 2`. This form avoids
    cancellation, and allows `a = 0`. Without distinct roots, the gap has one sign for all firms, and the factors are
    `a` (or `c`, if `a` is 0) and 1.
    """
    if not (quadratic := _as_quadratic(expansion.terms(gap))):
        return None
    x, a, b, c = quadratic
    if is_identically_zero(discriminant := opaque(b**2 - 4 * a * c)):
        return a, ONE
    has_roots = Op(">", discriminant, _DOUBLE_ROOT_TOLERANCE * b**2)
    q = opaque(-(b + _plus_or_minus_one(Op(">=", b, 0)) * sympy.sqrt(discriminant)) / 2)
    leading_coefficient = if_else(Op("==", a, 0), c, a)
    one_if_roots = opaque((1 + _plus_or_minus_one(has_roots)) / 2)
    return (
        if_else(has_roots, a, ZERO) * x - if_else(has_roots, q, -leading_coefficient),
        one_if_roots * x - if_else(has_roots, c / q, -ONE),
    )


def _as_quadratic(terms: list[ExponentialTerm]) -> tuple[Expr, Expr, Expr, Expr] | None:
    """Returns `(x, a, b, c)` such that the terms add up to `a x^2 + b x + c` times a positive factor, or None.

    The three terms' exponents must be evenly spaced, and their rests must be `r^2`, `r` and 1.
    """
    if len(terms) == 2:
        # Supply the missing term, with a coefficient of zero: the linear one, or if that is there the constant.
        roots = [term.rest.base for term in terms if isinstance(term.rest, sympy.Pow) and term.rest.exp == 2]
        if roots:
            has_linear_term = any(term.rest == roots[0] for term in terms)
            terms = [*terms, ExponentialTerm(ZERO, {}, ONE if has_linear_term else roots[0])]
    if len(terms) != 3:
        return None
    for high, middle, low in permutations(terms):
        step = subtract_polynomials(middle.exponent, low.exponent)
        is_evenly_spaced = not subtract_polynomials(subtract_polynomials(high.exponent, middle.exponent), step)
        if is_evenly_spaced and low.rest == ONE and high.rest == middle.rest**2:
            x = sympy.exp(polynomial_expression(step)) * middle.rest
            return x, high.coefficient, middle.coefficient, low.coefficient
    return None
