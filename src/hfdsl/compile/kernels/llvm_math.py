"""Writes CasADi's operations in LLVM's IR, on vectors. Infinities, NaN and subnormal numbers behave as in NumPy.

Only some C libraries have a vectorised `exp` and `log`, so these two are written out here. Both are accurate to about
one unit in the last place.
"""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal

import casadi

from .llvm_builder import FunctionBuilder, Operand, bits_of

_EXPONENT_SHIFT, _EXPONENT_BIAS = 52, 1023
# log(2) as a sum. The first part has 32 bits, so that its product with any exponent is exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = float(Decimal(2).ln() - Decimal(_LOG_2_HIGH))
# Adding this rounds a small double to a whole number, which then stands in the lowest bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# Beyond these, an exponential rounds to zero or overflows.
_MIN_EXP_ARGUMENT, _MAX_EXP_ARGUMENT = -746.0, 710.0
# Taylor series, each long enough that the first term left out is below a tenth of a unit in the last place.
_EXP_SERIES = [1 / math.factorial(power) for power in range(2, 14)]
_LOG_SERIES = [2 / (2 * power + 1) for power in range(1, 11)]


def _polynomial(code: FunctionBuilder, x: str, coefficients: Sequence[Operand]) -> Operand:
    """Evaluates a polynomial, whose constant term comes first, by Estrin's scheme. Few steps wait for another."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
    halved: list[Operand] = [code.intrinsic("fmuladd", odd, x, even) for even, odd in pairs]
    return _polynomial(code, code.real("fmul", x, x), [*halved, *coefficients[2 * len(halved) :]])


def _exp(code: FunctionBuilder, x: str) -> str:
    """Computes `exp(x)` as `2^n * exp(r)`, where n is whole and r is at most `log(2) / 2` in size."""
    # Some processors are very slow to underflow, so a result of zero is chosen and not computed.
    is_zero = code.real("fcmp olt", x, _MIN_EXP_ARGUMENT)
    x = code.select(is_zero, 0.0, code.select(code.real("fcmp ogt", x, _MAX_EXP_ARGUMENT), _MAX_EXP_ARGUMENT, x))
    rounded = code.intrinsic("fmuladd", x, 1 / math.log(2), _ROUNDER)
    n = code.real("fsub", rounded, _ROUNDER)
    r = code.intrinsic("fmuladd", n, -_LOG_2_LOW, code.intrinsic("fmuladd", n, -_LOG_2_HIGH, x))
    # The two largest terms are added last, so that the others' rounding errors stay small.
    result = code.real(
        "fadd", code.intrinsic("fmuladd", code.real("fmul", r, r), _polynomial(code, r, _EXP_SERIES), r), 1.0
    )
    # 2^n need not be a normal number, so it is applied in two halves.
    both = code.integer("sub", code.to_bits(rounded), bits_of(_ROUNDER) - 2 * _EXPONENT_BIAS)
    half = code.integer("lshr", both, 1)
    for exponent in (half, code.integer("sub", both, half)):
        result = code.real("fmul", result, code.from_bits(code.integer("shl", exponent, _EXPONENT_SHIFT)))
    return code.select(is_zero, 0.0, result)


def _log(code: FunctionBuilder, x: str) -> str:
    """Computes `log(x)` as `n * log(2) + log(1 + f)`, where n is whole and `1 + f` is within a factor sqrt(2) of 1.

    With `s = f / (2 + f)`, the second term is `2 * atanh(s)`. Since `2 * s = f - s * f`, its series is
    `f - s * (f - 2/3 s^2 - 2/5 s^4 - ...)`, in which the largest term is exact.
    """
    is_subnormal = code.real("fcmp olt", x, 2.0**-1022)
    bits = code.to_bits(code.real("fmul", x, code.select(is_subnormal, 2.0**52, 1.0)))
    exponent = code.integer("lshr", code.integer("add", bits, bits_of(1.0) - bits_of(math.sqrt(0.5))), _EXPONENT_SHIFT)
    mantissa = code.integer("sub", code.integer("add", bits, bits_of(1.0)), code.integer("shl", exponent, 52))
    offset = code.select(is_subnormal, _ROUNDER + _EXPONENT_BIAS + 52, _ROUNDER + _EXPONENT_BIAS)
    n = code.real("fsub", code.from_bits(code.integer("add", exponent, bits_of(_ROUNDER))), offset)
    f = code.real("fsub", code.from_bits(mantissa), 1.0)
    s = code.real("fdiv", f, code.real("fadd", f, 2.0))
    square = code.real("fmul", s, s)
    series = code.real("fsub", code.real("fmul", square, _polynomial(code, square, _LOG_SERIES)), f)
    small_terms = code.intrinsic("fmuladd", s, series, code.real("fmul", n, _LOG_2_LOW))
    result = code.intrinsic("fmuladd", n, _LOG_2_HIGH, code.real("fadd", f, small_terms))
    result = code.select(code.real("fcmp olt", x, math.inf), result, x)
    return code.select(code.real("fcmp ole", x, 0.0), code.select(_is_true(code, x), math.nan, -math.inf), result)


def _is_true(code: FunctionBuilder, x: str) -> str:
    return code.real("fcmp une", x, 0.0)


def _arithmetic(operation: str) -> Callable[..., str]:
    return lambda code, x, y: code.real(operation, x, y)


def _comparison(predicate: str) -> Callable[..., str]:
    """Returns the operation that gives 1.0 where the comparison holds, and otherwise 0.0."""
    return lambda code, x, y=0.0: code.select(code.real(f"fcmp {predicate}", x, y), 1.0, 0.0)


def _extremum(predicate: str) -> Callable[..., str]:
    """Returns the operation that gives the argument that wins the comparison, or NaN if either is NaN."""
    return lambda code, x, y: code.select(
        code.real("fcmp uno", x, x), x, code.select(code.real(f"fcmp {predicate}", x, y), x, y)
    )


def _sign(code: FunctionBuilder, x: str) -> str:
    return code.select(code.real("fcmp one", x, 0.0), code.intrinsic("copysign", 1.0, x), x)


_BY_NAME: dict[str, Callable[..., str]] = {
    "ADD": _arithmetic("fadd"),
    "SUB": _arithmetic("fsub"),
    "MUL": _arithmetic("fmul"),
    "DIV": _arithmetic("fdiv"),
    "ASSIGN": lambda code, x: x,
    "NEG": lambda code, x: code.value(f"fneg {code.doubles} {x}"),
    "TWICE": lambda code, x: code.real("fadd", x, x),
    "SQ": lambda code, x: code.real("fmul", x, x),
    "INV": lambda code, x: code.real("fdiv", 1.0, x),
    "SQRT": lambda code, x: code.intrinsic("sqrt", x),
    "FABS": lambda code, x: code.intrinsic("fabs", x),
    "COPYSIGN": lambda code, x, y: code.intrinsic("copysign", x, y),
    "EXP": _exp,
    "LOG": _log,
    "SIGN": _sign,
    "FMIN": _extremum("olt"),
    "FMAX": _extremum("ogt"),
    "LT": _comparison("olt"),
    "LE": _comparison("ole"),
    "EQ": _comparison("oeq"),
    "NE": _comparison("une"),
    "NOT": _comparison("oeq"),
    "AND": lambda code, x, y: code.select(_is_true(code, x), _comparison("une")(code, y), 0.0),
    "OR": lambda code, x, y: code.select(_is_true(code, x), 1.0, _comparison("une")(code, y)),
    "IF_ELSE_ZERO": lambda code, test, x: code.select(_is_true(code, test), x, 0.0),
}
# Maps an opcode to the function that writes its instructions, given the builder and the arguments.
INLINE_OPERATIONS = {getattr(casadi, f"OP_{name}"): operation for name, operation in _BY_NAME.items()}

_IN_C_LIBRARY = "pow floor ceil sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh atan2 fmod log1p expm1 erf"
# The functions of the C library that the other operations call, one lane at a time.
C_FUNCTIONS = _IN_C_LIBRARY.split()
# Maps an opcode to the position of its function in `C_FUNCTIONS`.
CALLED_OPERATIONS = {getattr(casadi, f"OP_{name.upper()}"): position for position, name in enumerate(C_FUNCTIONS)}
CALLED_OPERATIONS[casadi.OP_CONSTPOW] = CALLED_OPERATIONS[casadi.OP_POW]


def call_by_lane(code: FunctionBuilder, function: str, arguments: Sequence[str]) -> str:
    """Applies the scalar function at the address `function` to each lane of the vectors `arguments`."""
    inputs = [code.variable(code.doubles, argument) for argument in arguments]
    output = code.variable(code.doubles)
    with code.loop(0, code.width) as lane:
        scalars = ", ".join(f"double {code.load('double', code.element(vector, lane))}" for vector in inputs)
        code.store("double", code.value(f"call double {function}({scalars})"), code.element(output, lane))
    return code.load(code.doubles, output)
