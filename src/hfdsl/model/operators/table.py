"""The table of operators: for each name that an `Op` can have, how it is evaluated, compiled and differentiated.

A new function of the language is one entry in `FUNCTIONS`. Every stage reads it from here.
"""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import casadi
import numpy as np
import sympy
from casadi import SX

from hfdsl.model.ir.algebra import exponential, logarithm
from hfdsl.model.ir.arithmetic import absolute, power, stable_log
from hfdsl.model.ir.ces import RHO_NEAR_ZERO
from hfdsl.model.ir.nodes import ONE, OPAQUE, RESPONSE_OPERATORS, ZERO, Expr, Op
from hfdsl.support.array_types import Array
from . import casadi_functions
from .special_functions import binomial_quantile, bivariate_normal_cdf, boxcox, exprel, scipy_special


@dataclass(frozen=True)
class Operator:
    """How each stage of the compiler handles one operator.

    A stage that needs a field which the operator leaves empty raises an error that names the operator.

    Attributes:
        numpy: Evaluates it on arrays of numbers, for parameters, reports, verification and the deviation check.
        casadi: Builds it in CasADi, so that its operands may be unknowns. CasADi differentiates it for the solvers.
        partials: For each operand, the partial derivative as a function of all the operands, so that the operator
            can stand in a market or a `maximize`. An entry of None means that the operand may not vary with a choice.
        is_step: Whether it is piecewise constant. Its derivative is then zero, and it needs no `partials`.
        expansion: Builds the template of a call from other operators, as `x^(1/2)` for `sqrt(x)`. If it is None, a
            call becomes an `Op` with the function's name.
    """

    numpy: Callable[..., Array] | None = None
    casadi: Callable[..., SX] | None = None
    partials: tuple[Callable[..., Expr] | None, ...] = ()
    is_step: bool = False
    expansion: Callable[[Expr], Expr] | None = None


# The functions of one argument that a model may call.
FUNCTIONS: Mapping[str, Operator] = {
    "exp": Operator(expansion=exponential),
    "log": Operator(expansion=stable_log),
    "sqrt": Operator(expansion=lambda x: power(x, sympy.S.Half)),
    "abs": Operator(np.abs, expansion=absolute),
    "erf": Operator(scipy_special("erf"), casadi.erf, (lambda x: 2 / sympy.sqrt(sympy.pi) * sympy.exp(-(x**2)),)),
    "sin": Operator(np.sin, casadi.sin, (lambda x: Op("cos", x),)),
    "cos": Operator(np.cos, casadi.cos, (lambda x: -Op("sin", x),)),
    "tanh": Operator(np.tanh, casadi.tanh, (lambda x: 1 - Op("tanh", x) ** 2,)),
    "floor": Operator(np.floor, casadi.floor, is_step=True),
    "ceil": Operator(np.ceil, casadi.ceil, is_step=True),
    "gamma": Operator(scipy_special("gamma"), lambda x: casadi.exp(casadi_functions.log_gamma(x))),
}

# What distributions and `ces` are written with. Those that SciPy has go by their names in `scipy.special`.
_SPECIAL_FUNCTIONS = {
    "ndtr": Operator(
        scipy_special("ndtr"),
        casadi_functions.normal_cdf,
        (lambda x: sympy.exp(-(x**2) / 2) / sympy.sqrt(2 * sympy.pi),),
    ),
    "log_ndtr": Operator(
        scipy_special("log_ndtr"),
        casadi_functions.log_normal_cdf,
        (lambda x: sympy.exp(-(x**2) / 2 - Op("log_ndtr", x)) / sympy.sqrt(2 * sympy.pi),),
    ),
    "ndtri": Operator(scipy_special("ndtri"), lambda u: math.sqrt(2) * casadi.erfinv(2 * u - 1)),
    "ndtr2": Operator(bivariate_normal_cdf, casadi_functions.bivariate_normal_cdf),
    "gammaln": Operator(scipy_special("gammaln"), casadi_functions.log_gamma),
    "gammainc": Operator(
        scipy_special("gammainc"),
        partials=(None, lambda shape, x: x ** (shape - 1) * sympy.exp(-x - Op("gammaln", shape))),
    ),
    **{name: Operator(scipy_special(name)) for name in ("gammaincinv", "betainc", "betaincinv", "wrightomega")},
    "binomial_quantile": Operator(binomial_quantile),
    "boxcox": Operator(
        boxcox,
        lambda x, rho: casadi.log(x) * casadi_functions.exprel(rho * casadi.log(x), 0),
        (lambda x, rho: x ** (rho - 1), lambda x, rho: logarithm(x) ** 2 * Op("exprel", rho * logarithm(x), 1)),
    ),
    # exprel(z, n) is the n-th derivative of (e^z - 1) / z.
    "exprel": Operator(exprel, casadi_functions.exprel, (lambda z, n: Op("exprel", z, n + 1), lambda z, n: ZERO)),
    "near_zero": Operator(
        lambda x: 1.0 * (np.abs(x) < RHO_NEAR_ZERO), lambda x: SX(casadi.fabs(x) < RHO_NEAR_ZERO), is_step=True
    ),
    "is_nonzero": Operator(lambda x: 1.0 * (x != 0), lambda x: SX(x != 0), is_step=True),
    "clip": Operator(np.clip),
    "isfinite": Operator(np.isfinite),
}

# The evaluators add to these their own rules for text, for missing values and for branches that are not taken.
_COMPARE = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_LOGIC = {
    **{sign: Operator(compare, compare, is_step=True) for sign, compare in _COMPARE.items()},
    "and": Operator(casadi=lambda *tests: reduce(casadi.logic_and, tests), is_step=True),
    "or": Operator(casadi=lambda *tests: reduce(casadi.logic_or, tests), is_step=True),
    "not": Operator(casadi=casadi.logic_not, is_step=True),
    "if": Operator(casadi=casadi.if_else),
}

# These read the data, or raise an error, so only `hfdsl.data.evaluation.operations` can evaluate them.
_DATA_OPERATORS = {
    "exists": Operator(is_step=True),  # exists(x): x has a value.
    "member": Operator(is_step=True),  # member(key, set): the set has an element with that key.
    "added": Operator(),  # added(f): the element was added to those that its table lists.
    "assigned": Operator(),  # assigned(name, *keys): that cell of the parameter was set or fitted.
    "position": Operator(),  # position(f): the element's place in its set, from 0.
    "cell": Operator(),  # cell(table, row, column): a cell of a wide table.
    "column": Operator(),  # column(title, rows): the column that a text names.
    "joint": Operator(),  # joint(a, b, ...): one key made of several.
    "split": Operator(),  # split(text): the keys between its commas.
    "node": Operator(),  # node(rule, count, position, is_weight): a node or weight of a Gauss rule.
    "checked": Operator(),  # checked(integral, finer): the first, or an error if a finer rule disagrees.
    "slack": Operator(),  # slack(distance, variable): the distance of a variable from its bound.
    "absent": Operator(),  # absent(name): an error, since the name does not exist here.
    "invalid": Operator(),  # invalid(message): an error with that message.
    **dict.fromkeys(RESPONSE_OPERATORS, Operator()),
}

# These mark a part of a template for `hfdsl.derive`, which removes them again.
_MARKERS = {
    "given": Operator(),  # A truncated draw, with its range and the probability that is left.
    "exponential level": Operator(),  # The uniform number behind a Pareto draw.
    "normal draw": Operator(),  # A standard normal variable of integration.
    "exponential draw": Operator(),  # A standard exponential variable of integration.
    "log of": Operator(),  # A firm's variable, while its equations are solved in logs.
    "boundary": Operator(),  # The boundary term of an integral whose cutoffs move.
    "shifted": Operator(),  # The choice that moves those cutoffs.
}

OPERATORS: Mapping[str, Operator] = {
    OPAQUE: Operator(lambda x: x, lambda x: x, (lambda x: ONE,)),
    **FUNCTIONS,
    **_SPECIAL_FUNCTIONS,
    **_LOGIC,
    **_DATA_OPERATORS,
    **_MARKERS,
}
# The functions of the language that jump, such as `floor`.
STEP_FUNCTIONS = tuple(name for name, function in FUNCTIONS.items() if function.is_step)


def call_function(name: str, argument: Expr) -> Expr:
    """Returns the template for a model's call of one of `FUNCTIONS`."""
    expansion = FUNCTIONS[name].expansion
    return expansion(argument) if expansion else Op(name, argument)


def numpy_function(name: str) -> Callable[..., Array]:
    """Returns the function that evaluates an operator on arrays. Raises `NotImplementedError` if it has none."""
    if (function := OPERATORS[name].numpy) is None:
        raise NotImplementedError(f"`{name}` cannot be evaluated on numbers")
    return function
