"""Resolves distributions: what stands after `~`, and the first argument of `cdf`, `logpdf` and `posterior`.

A draw becomes a formula in uniform random numbers, by inverse transform sampling. The uniforms stay fixed, so the draw
is a smooth function of the distribution's arguments.

A new family of one value is an entry in `FAMILIES` in `hfdsl.model.ir.distributions`. A new joint distribution, or one
that is built from others, needs its name in `DISTRIBUTIONS` and a branch in `DistributionResolver`.
"""

import inspect
import itertools
from collections.abc import Callable, Container

import sympy

from hfdsl.errors import ModelError, pluralize, quote_names, suggest
from hfdsl.model.ir.distributions import FAMILIES, Distribution, mixture, posterior, truncated
from hfdsl.model.ir.nodes import ZERO, Expr, IndexLetter, Op, Text, Uniform, all_of, if_else, is_op, opaque
from hfdsl.syntax import ast

DISTRIBUTIONS = (*FAMILIES, "truncated", "mixture", "mvnormal", "gumbel_copula", "gaussian_copula", "stratified")
# The functions whose first argument is a distribution, and how many arguments each takes.
DISTRIBUTION_FUNCTIONS = {"cdf": 2, "logpdf": 2, "posterior": 3}
# A draw from a mixture nests one choice for each component, and later stages recurse through them.
_MAX_COMPONENTS = 99
# Weights that add up to 1 but for rounding pass, and 0.333 written for a third does not.
_WEIGHT_SUM_TOLERANCE = 1e-9
# Relative to the variances. It lets a singular covariance pass whose last pivot rounds to a little below zero.
_COVARIANCE_TOLERANCE = 1e-12

# Returns a new, independent uniform number on each call.
_NextUniform = Callable[[], Expr]


class DistributionResolver:
    """Turns the call of a distribution into templates for its draws, its CDF or its density.

    Args:
        resolve: Resolves a numeric argument of a distribution.
        for_continuum: Whether the draws are those of a continuum, and so are integrated over and never sampled.
    """

    def __init__(self, resolve: Callable[[ast.Node], Expr], for_continuum: bool = False) -> None:
        self._resolve, self._for_continuum = resolve, for_continuum

    def resolve_function(self, node: ast.Call) -> Expr:
        """Resolves `cdf(DISTRIBUTION, x)`, `logpdf(DISTRIBUTION, x)` or `posterior(MIXTURE, x, class_number)`."""
        distribution, span = self._resolve_univariate(node.arguments[0]), node.arguments[0].span
        x, *class_number = map(self._resolve, node.arguments[1:])
        total_weight = sympy.Add(*(weight for weight, _ in distribution.components))
        if distribution.components and total_weight.is_Number and abs(total_weight - 1) > _WEIGHT_SUM_TOLERANCE:
            raise ModelError(f"`mixture` needs {distribution.requirement}", span)
        if node.function.name != "posterior":
            return distribution.cdf(x) if node.function.name == "cdf" else distribution.logpdf(x)
        if not distribution.components:
            raise ModelError("`posterior` needs a `mixture`", span)
        no_such_class = Op("invalid", Text(f"the classes are numbered from 1 to {len(distribution.components)}"))
        return posterior(distribution, x, class_number[0], no_such_class)

    def resolve_draws(self, node: ast.Node, count: int, stream: str, letters: tuple[IndexLetter, ...]) -> list[Expr]:
        """Returns a formula for each of the values that are drawn together from the distribution `node`.

        Args:
            count: How many names stand before `~`. It is an error if the distribution has another dimension.
            stream: The prefix of the random streams' names. Each uniform number that the draw needs has a stream of
                its own, named `stream` followed by 01, 02 and so on.
            letters: The index letters of the parameters. Each of their cells gets its own draw.
        """
        call = _as_distribution_call(node)
        is_stratified = call.function.name == "stratified"
        if is_stratified:
            _check_arguments(call, [1], "DISTRIBUTION")
            call = _as_distribution_call(call.arguments[0])
        numbers = itertools.count(1)
        values = self._draw(call, lambda: Uniform(f"{stream}{next(numbers):02}", letters, is_stratified))
        if len(values) != count:
            message = f"this draws {pluralize(len(values), 'value')}, but {pluralize(count, 'name')} must be given one"
            raise ModelError(message, call.span, "List as many names as it draws: `param (a[f], b[f]) ~ ...`.")
        return values

    def _resolve_univariate(self, node: ast.Node) -> Distribution:
        """Resolves a distribution of one value: a family, `truncated(...)` or `mixture(...)`."""
        call = _as_distribution_call(node)
        name, arguments = call.function.name, call.arguments
        if name == "truncated":
            _check_arguments(call, [3], "DISTRIBUTION, lower, upper")
            return truncated(self._resolve_univariate(arguments[0]), *map(self._resolve, arguments[1:]))
        if name == "mixture":
            counts = range(4, 2 * _MAX_COMPONENTS + 1, 2)
            _check_arguments(call, counts, "weight, DISTRIBUTION, weight, DISTRIBUTION, ...")
            return mixture([*map(self._resolve, arguments[::2])], [*map(self._resolve_univariate, arguments[1::2])])
        if name not in FAMILIES:
            raise ModelError(f"`{name}` can stand only right after `~`", call.span)
        parameters = inspect.signature(FAMILIES[name]).parameters
        required = sum(parameter.default is parameter.empty for parameter in parameters.values())
        _check_arguments(call, range(required, len(parameters) + 1), ", ".join(parameters))
        return FAMILIES[name](*map(self._resolve, arguments))

    def _draw(self, call: ast.Call, next_uniform: _NextUniform) -> list[Expr]:
        """Returns the formulas for one draw from the distribution `call`, one for each of its dimensions.

        `next_uniform` returns a new, independent uniform number each time it is called.
        """
        name = call.function.name
        if name == "mvnormal":
            return self._draw_mvnormal(call, next_uniform)
        if name.endswith("_copula"):
            return self._draw_copula(call, next_uniform)
        if name == "mixture":
            return [self._draw_mixture(call, next_uniform)]
        transform = self._integrable_quantile if self._for_continuum else self._quantile
        return [transform(call, next_uniform())]

    def _draw_mixture(self, call: ast.Call, next_uniform: _NextUniform) -> Expr:
        """Returns the formula for a draw from `mixture(weight, DISTRIBUTION, ...)`.

        A value is drawn from every component. One more uniform number then selects the first component whose cumulative
        weight exceeds it.
        """
        distribution, selector = self._resolve_univariate(call), next_uniform()
        cumulative_weights = list(itertools.accumulate(map(self._resolve, call.arguments[::2])))
        *draws, value = (self._draw(_as_distribution_call(node), next_uniform)[0] for node in call.arguments[1::2])
        for threshold, draw in zip(reversed(cumulative_weights[:-1]), reversed(draws), strict=True):
            value = if_else(Op("<", selector, threshold), draw, value)
        return _value_or_error(value, distribution.is_valid, f"`mixture` needs {distribution.requirement}")

    def _quantile(self, node: ast.Node, level: Expr) -> Expr:
        """Returns the template of the inverse CDF of the distribution `node` at `level`.

        Evaluating the template raises an error where the distribution's arguments are not valid. A mixture has no
        formula for its quantile, and raises `ModelError` at once.
        """
        call = _as_distribution_call(node)
        distribution = self._resolve_univariate(call)
        if distribution.quantile is None:
            hint = "Truncate each of its parts, or draw it alone."
            raise ModelError("a mixture cannot be drawn from here", call.span, hint)
        message = f"`{call.function.name}` needs {distribution.requirement}"
        return _value_or_error(distribution.quantile(level), distribution.is_valid, message)

    def _integrable_quantile(self, call: ast.Call, level: Expr) -> Expr:
        """Returns the draw of a continuum's firm from the distribution `call`, at the uniform number `level`.

        The result carries marker operations, by which `hfdsl.derive` later finds integrals in closed form. A truncated
        draw becomes `given(draw, in_range, probability, quantile)`. These are the untruncated draw, the condition that
        it lies between the ends, the probability of that condition, and the truncated distribution's quantile. For a
        Pareto draw, `level` is marked as "exponential level", since the log of such a draw is exponentially
        distributed.

        Raises `ModelError` if the distribution is discrete, or cannot be integrated over.
        """
        name, distribution = call.function.name, self._resolve_univariate(call)
        if distribution.is_discrete:
            hint = "Give it a parent set of types."
            raise ModelError("a continuum's distributions must be continuous", call.span, hint)
        if not distribution.is_integrable:
            hint = "Use a sample: `count n mass J / n`, with `stratified` draws."
            raise ModelError(f"a continuum cannot be integrated over `{name}`", call.span, hint)
        if name != "truncated":
            return self._quantile(call, Op("exponential level", level) if name == "pareto" else level)
        inner = _as_distribution_call(call.arguments[0])
        lower, upper = map(self._resolve, call.arguments[1:])
        transform = self._quantile if inner.function.name == "mixture" else self._integrable_quantile
        draw = transform(inner, level)
        if is_op(draw, "if") and is_op(draw.operands[2], "invalid"):
            draw = draw.operands[1]  # The truncated distribution's own check includes this one.
        in_range = all_of(*(Op(sign, draw, end) for sign, end in ((">=", lower), ("<=", upper)) if not end.is_infinite))
        value = Op("given", draw, in_range, distribution.retained_probability, self._quantile(call, level))
        return _value_or_error(value, distribution.is_valid, f"`truncated` needs {distribution.requirement}")

    def _draw_copula(self, call: ast.Call, next_uniform: _NextUniform) -> list[Expr]:
        """Returns the formulas for a pair that is drawn from a Gaussian or Gumbel copula with given marginals.

        The first value comes from a uniform number of its own, and the second is drawn conditional on it. So the first
        value stays stratified, and does not change with Kendall's tau.
        """
        _check_arguments(call, [3], "kendalls_tau, DISTRIBUTION, DISTRIBUTION")
        tau = opaque(self._resolve(call.arguments[0]))
        first, independent = next_uniform(), next_uniform()
        if call.function.name == "gaussian_copula":
            min_tau = -1
            angle = sympy.pi * tau / 2  # The correlation of the two normals is its sine.
            second = Op("ndtr", Op("sin", angle) * Op("ndtri", first) + Op("cos", angle) * Op("ndtri", independent))
        else:
            min_tau = 0
            second = _gumbel_conditional_quantile(first, independent, tau)
        is_valid = all_of(Op(">=", tau, min_tau), Op("<=", tau, 1))
        second = _value_or_error(second, is_valid, f"`{call.function.name}` needs a Kendall's tau from {min_tau} to 1")
        return [self._quantile(call.arguments[1], first), self._quantile(call.arguments[2], second)]

    def _draw_mvnormal(self, call: ast.Call, next_uniform: _NextUniform) -> list[Expr]:
        """Draws a multivariate normal, as its means plus the Cholesky factor times independent standard normals."""
        _check_arguments(call, [2], "[means], [[covariances]]")
        means, rows = map(_vector_items, call.arguments)
        covariance = [[self._resolve(cell) for cell in _vector_items(row)] for row in rows]
        if {len(covariance), *map(len, covariance)} != {len(means)}:
            raise ModelError(f"the covariance must be {len(means)} by {len(means)}", call.arguments[1].span)
        factor, is_valid = _symbolic_cholesky(covariance)
        shocks = [Op("ndtri", next_uniform()) for _ in means]
        values = [self._resolve(mean) + _dot(row, shocks) for mean, row in zip(means, factor, strict=True)]
        message = "`mvnormal` needs a symmetric, positive semidefinite covariance"
        return [_value_or_error(value, is_valid, message) for value in values]


def _as_distribution_call(node: ast.Node) -> ast.Call:
    """Returns the node if it is a call of one of `DISTRIBUTIONS`, and raises otherwise."""
    name = node.function.name if isinstance(node, ast.Call) else node.span.text
    if not isinstance(node, ast.Call) or name not in DISTRIBUTIONS:
        hint = suggest(name, DISTRIBUTIONS, f"The distributions are {quote_names(DISTRIBUTIONS, 20)}.")
        raise ModelError(f"`{name}` is not a distribution", node.span, hint)
    return node


def _check_arguments(call: ast.Call, counts: Container[int], signature: str) -> None:
    """Raises `ModelError` unless `call` has only positional arguments, and their number is one of `counts`.

    The error's hint shows `signature`, such as "mean, sd", as the right arguments.
    """
    name = call.function.name
    if len(call.arguments) not in counts or call.keywords or call.quantifier.binders:
        raise ModelError(f"`{name}` is given the wrong arguments", call.span, f"Write `{name}({signature})`.")


def _vector_items(node: ast.Node) -> ast.Nodes:
    if not isinstance(node, ast.Vector):
        raise ModelError("a list in `[]` must stand here", node.span, "Write `mvnormal([0, 0], [[1, 0.5], [0.5, 1]])`.")
    return node.items


def _value_or_error(value: Expr, is_valid: Expr, message: str) -> Expr:
    """Returns a template that is `value` where `is_valid` holds, and elsewhere raises `message` when evaluated."""
    return if_else(is_valid, value, Op("invalid", Text(message)))


def _dot(left: list[Expr], right: list[Expr]) -> Expr:
    """Returns the inner product. The shorter list counts as padded with zeros, as a row of a triangular matrix is."""
    return sympy.Add(*map(sympy.Mul, left, right))


def _gumbel_conditional_quantile(first: Expr, level: Expr, tau: Expr) -> Expr:
    """Returns the second uniform number of a Gumbel copula: its quantile at `level`, conditional on the `first`.

    `tau` is Kendall's tau. With theta = 1 / (1 - tau), x = -log(first) and y = -log(second), let z = (x^theta +
    y^theta)^(1 / theta). Then z + (theta - 1) log z = x + (theta - 1) log x - log(level), which Wright's omega function
    solves in closed form.
    """
    if tau.is_Number and not 0 < tau < 1:
        return level if tau == 0 else first
    x, theta_less_one = -sympy.log(first), tau / (1 - tau)
    z = theta_less_one * Op("wrightomega", (x - sympy.log(level)) / theta_less_one + sympy.log(x / theta_less_one))
    second = sympy.exp(-z * (1 - opaque(x / z) ** (1 + theta_less_one)) ** (1 - tau))
    return if_else(Op("==", tau, 0), level, if_else(Op("==", tau, 1), first, second))


def _symbolic_cholesky(covariance: list[list[Expr]]) -> tuple[list[list[Expr]], Expr]:
    """Factors a matrix of templates by Cholesky's method. A zero pivot is allowed, and gives a column of zeros.

    Returns:
        The rows of the lower factor, each up to its diagonal, and the condition that the matrix is symmetric and
        positive semidefinite.
    """
    factor: list[list[Expr]] = []
    conditions = []
    for row, cells in enumerate(covariance):
        variance = cells[row]
        factor_row: list[Expr] = []
        for column in range(row):
            remainder, pivot = cells[column] - _dot(factor_row, factor[column]), factor[column][column]
            tolerance = _COVARIANCE_TOLERANCE * (variance * covariance[column][column])
            conditions.append(Op("<=", (cells[column] - covariance[column][row]) ** 2, tolerance))
            conditions.append(Op("or", Op(">", pivot, 0), Op("<=", remainder**2, tolerance)))
            factor_row.append(ZERO if pivot == ZERO else if_else(Op(">", pivot, 0), remainder / pivot, ZERO))
        remainder = variance - _dot(factor_row, factor_row)
        conditions += [Op(">=", variance, 0), Op(">=", remainder, -_COVARIANCE_TOLERANCE * variance)]
        diagonal = ZERO if remainder.is_nonpositive else if_else(Op(">", remainder, 0), sympy.sqrt(remainder), ZERO)
        factor.append([*factor_row, diagonal])
    return factor, all_of(*conditions)
