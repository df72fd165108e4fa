"""Does arithmetic that neither overflows nor underflows, in the same way on every platform.

A power such as p^(1 - gamma) can leave the range of a double though its ratio to another does not. An *extended* array
holds such numbers as mantissa * 2^exponent, with the 53 bits of a double and a much longer exponent. It is a structured
NumPy array, so it can be indexed and broadcast, but NumPy's own arithmetic refuses it.

The functions here take arrays of doubles and extended arrays alike, and return doubles whenever all the results fit.
Zero, infinity and NaN behave as in NumPy.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import TypeAlias

import numpy as np

from hfdsl.support.array_types import Array, BoolArray, FloatArray, IntArray

_Function: TypeAlias = Callable[..., Array]

# The mantissa's size is in [0.5, 1). Zero, infinity and NaN are stored in the mantissa, with the exponent 0.
_EXTENDED = np.dtype([("mantissa", np.float64), ("exponent", np.int32)], align=True)
# Beyond this exponent, at about 10^(80 million), a number becomes infinite or zero. Twice it has 29 bits, so that its
# product with a number of 24 bits is exact in a double.
MAX_EXPONENT = 2**28
# The exponents of the doubles that have full precision.
_MIN_DOUBLE_EXPONENT, _MAX_DOUBLE_EXPONENT = -1021, 1024
# log(2) as the sum of its first 24 bits and the rest.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471824645996, -1.904654299957768e-09


def is_extended(values: Array) -> bool:
    """Returns whether the array has separate exponents, as opposed to holding doubles or text."""
    return values.dtype.kind == "V"


def split(values: Array) -> tuple[FloatArray, IntArray]:
    """Returns the mantissas and the exponents, as `np.frexp` does."""
    if is_extended(values):
        return values["mantissa"], values["exponent"]
    mantissas, exponents = np.frexp(values)
    # C leaves the exponent of infinity and NaN to the platform.
    return mantissas, exponents * np.isfinite(mantissas)


@np.errstate(all="ignore")
def combine(factors: Array, exponents: Array) -> Array:
    """Returns `factors * 2^exponents`, for any doubles and any whole numbers. It is extended only if it has to be."""
    mantissas, shifts = np.frexp(factors)
    exponents = (exponents + shifts) * (np.isfinite(mantissas) & (mantissas != 0))
    lowest, highest = exponents.min(initial=0), exponents.max(initial=0)
    if lowest >= _MIN_DOUBLE_EXPONENT and highest <= _MAX_DOUBLE_EXPONENT:
        return np.ldexp(mantissas, exponents.astype(np.int32, copy=False))
    if max(-lowest, highest) > MAX_EXPONENT:
        is_beyond = np.abs(exponents) > MAX_EXPONENT
        mantissas = np.where(is_beyond, mantissas * np.where(exponents > 0, np.inf, 0), mantissas)
        return combine(mantissas, exponents * ~is_beyond)
    result = np.empty(mantissas.shape, _EXTENDED)
    result["mantissa"], result["exponent"] = mantissas, exponents
    return result


def narrow(values: Array) -> Array:
    """Returns the nearest doubles, which may be infinite or zero. Doubles and text are returned as they are."""
    if not is_extended(values):
        return values
    with np.errstate(all="ignore"):
        return np.asarray(np.ldexp(*split(values)))


def unscaled(values: Array) -> Array:
    """Returns doubles that have the signs of the values, and are zero, infinite or NaN exactly where the values are."""
    return values["mantissa"] if is_extended(values) else values


def clamp(values: Array) -> Array:
    """Returns the values as doubles, with those out of range replaced by a tiny or huge double of the same sign."""
    if not is_extended(values):
        return values
    mantissas, exponents = split(values)
    return np.ldexp(mantissas, np.clip(exponents, _MIN_DOUBLE_EXPONENT, _MAX_DOUBLE_EXPONENT))


def is_out_of_range(values: Array) -> BoolArray:
    """Returns a mask of the numbers that are finite and not zero, but too large or small to be doubles in full."""
    exponents = split(values)[1]
    return (exponents < _MIN_DOUBLE_EXPONENT) | (exponents > _MAX_DOUBLE_EXPONENT)


def where(condition: BoolArray, if_true: Array, if_false: Array) -> Array:
    """Returns `if_true` where the condition holds, and `if_false` elsewhere."""
    if not (is_extended(if_true) or is_extended(if_false)):
        return np.where(condition, if_true, if_false)
    (x, x_exponent), (y, y_exponent) = split(if_true), split(if_false)
    return combine(np.where(condition, x, y), np.where(condition, x_exponent, y_exponent))


def replace_rows(values: Array, rows: IntArray, new_values: Array) -> Array:
    """Returns a copy of the one-dimensional `values`, with `new_values` in these rows."""
    mantissas, exponents = map(np.array, split(values))
    mantissas[rows], exponents[rows] = split(new_values)
    return combine(mantissas, exponents)


def in_doubles_if_possible(on_doubles: _Function) -> Callable[[_Function], _Function]:
    """Makes a decorator for a function of extended arrays, given the quicker function `on_doubles` that does the same.

    The decorated function runs only if an argument is extended, or if `on_doubles` overflows or underflows.
    """
    attempt = np.errstate(over="raise", under="raise", invalid="ignore", divide="ignore")(on_doubles)

    def decorate(on_extended: _Function) -> _Function:
        @wraps(on_extended)
        def evaluate(*operands: Array, **options: object) -> Array:
            try:
                for operand in operands:
                    if operand.dtype.kind == "V":
                        break
                else:
                    return attempt(*operands, **options)
            except FloatingPointError:
                pass
            with np.errstate(all="ignore"):
                return on_extended(*operands, **options)

        return evaluate

    return decorate


def _align(first: Array, second: Array) -> tuple[FloatArray, FloatArray, IntArray]:
    """Returns both numbers as multiples of 2^exponent, and that exponent, which is the one of the larger number."""
    (x, x_exponent), (y, y_exponent) = split(first), split(second)
    exponent = np.maximum(np.where(x == 0, y_exponent, x_exponent), np.where(y == 0, x_exponent, y_exponent))
    return np.ldexp(x, x_exponent - exponent), np.ldexp(y, y_exponent - exponent), exponent


def comparable(first: Array, second: Array) -> tuple[Array, Array]:
    """Returns two arrays of doubles whose entries compare with each other as those of `first` and `second` do."""
    if not (is_extended(first) or is_extended(second)):
        return first, second
    with np.errstate(all="ignore"):
        return _align(first, second)[:2]


@in_doubles_if_possible(np.negative)
def negative(values: Array) -> Array:
    """Returns the values with the opposite sign."""
    mantissas, exponents = split(values)
    return combine(-mantissas, exponents)


@in_doubles_if_possible(np.abs)
def absolute(values: Array) -> Array:
    """Returns the values without their sign."""
    mantissas, exponents = split(values)
    return combine(np.abs(mantissas), exponents)


@in_doubles_if_possible(np.add)
def add(first: Array, second: Array) -> Array:
    """Returns the sum, correctly rounded."""
    x, y, exponent = _align(first, second)
    return combine(x + y, exponent)


@in_doubles_if_possible(np.multiply)
def multiply(first: Array, second: Array) -> Array:
    """Returns the product, correctly rounded."""
    (x, x_exponent), (y, y_exponent) = split(first), split(second)
    return combine(x * y, x_exponent + y_exponent)


@in_doubles_if_possible(np.divide)
def divide(first: Array, second: Array) -> Array:
    """Returns the quotient, correctly rounded."""
    (x, x_exponent), (y, y_exponent) = split(first), split(second)
    return combine(x / y, x_exponent - y_exponent)


@in_doubles_if_possible(np.exp)
def exp(values: Array) -> Array:
    """Returns the exponential, by taking a whole multiple of log(2) out of the argument, as Cody and Waite do."""
    x = narrow(values)
    # Where this limit binds, what is left of the argument makes the result infinite or zero.
    exponents = np.fmin(np.fmax(np.rint(x / math.log(2)), -2 * MAX_EXPONENT), 2 * MAX_EXPONENT)
    return combine(np.exp(x - exponents * _LOG_2_HIGH - exponents * _LOG_2_LOW), exponents.astype(np.int32))


@in_doubles_if_possible(np.log)
def log(values: Array) -> Array:
    """Returns the natural logarithm, which is always a double."""
    mantissas, exponents = _split_around_one(values)
    return np.log(mantissas) + exponents * math.log(2)


def _split_around_one(values: Array) -> tuple[FloatArray, IntArray]:
    """Returns mantissas of sizes from 0.71 to 1.41 and their exponents, so that the logs of the two never cancel."""
    mantissas, exponents = split(values)
    is_low = np.abs(mantissas) < math.sqrt(0.5)
    return mantissas * (1.0 + is_low), exponents - is_low


@in_doubles_if_possible(np.power)
def power(base: Array, exponent: Array) -> Array:
    """Returns `base^exponent`.

    The error is a few roundings, and for an exponent in the thousands about one more for each 300 digits of the result.
    """
    x, y = clamp(base), clamp(exponent)
    if not y.shape and y == -1:
        # This is how SymPy writes a division, and it is by far the commonest power.
        return divide(np.ones(()), base)
    in_doubles = np.power(x, y)
    is_lost = (np.abs(in_doubles) < np.finfo(float).tiny) | np.isinf(in_doubles) | is_out_of_range(base)
    rows = np.flatnonzero(is_lost & np.isfinite(x) & (x != 0) & np.isfinite(y) & ~np.isnan(in_doubles))
    bases, powers = (np.broadcast_to(operand, in_doubles.shape).ravel()[rows] for operand in (base, y))
    sizes, exponents = _power_of_size(bases, powers)
    # Even a result that has overflowed or underflowed has the right sign.
    recomputed = combine(np.copysign(sizes, in_doubles.ravel()[rows]), exponents)
    return replace_rows(in_doubles.ravel(), rows, recomputed).reshape(in_doubles.shape)


def _power_of_size(base: Array, y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Returns `|base|^y` as a factor and a power of 2. Both arguments are finite, and `base` is not zero.

    For a base m * 2^e this is m^y * 2^(e * y). Going through the base's logarithm instead would lose three digits.
    """
    m, e = _split_around_one(absolute(base))
    log_m = np.log2(m)
    largest_y = 1.5 * MAX_EXPONENT / np.abs(e + log_m)
    y = np.clip(y, -largest_y, largest_y)
    # Where m^y is itself out of range, y is halved until it is not, and the result is squared as often.
    halvings = np.maximum(np.frexp(y * log_m / -_MIN_DOUBLE_EXPONENT)[1], 0)
    factors, shifts = np.frexp(np.power(m, np.ldexp(y, -halvings)))
    for step in range(halvings.max(initial=0)):
        rows = np.flatnonzero(halvings > step)
        factors[rows], carried = np.frexp(factors[rows] ** 2)
        shifts[rows] = 2 * shifts[rows] + carried
    # The product of e with the first 24 bits of y is exact, so the fraction of e * y keeps all its digits.
    y_high = y.astype(np.float32).astype(float)
    whole = np.rint(e * y)
    return factors * np.exp2((e * y_high - whole) + e * (y - y_high)), whole + shifts
