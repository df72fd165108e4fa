"""Reads what stands after `~`, and turns it into formulas in uniform draws, which are smooth in its arguments."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable

import sympy

from hfdsl.errors import ModelError, counted, listing, suggest
from hfdsl.model.ir.distributions import FAMILIES, Distribution, mixture, posterior, truncated
from hfdsl.model.ir.nodes import ZERO, Expr, IndexLetter, Op, Text, Uniform, all_of, choice, is_op, opaque
from hfdsl.syntax import ast as t

DISTRIBUTIONS = (*FAMILIES, "truncated", "mixture", "mvnormal", "gumbel_copula", "gaussian_copula", "stratified")
# The functions whose first argument is a distribution, and how many arguments each takes.
LAW_FUNCTIONS = {"cdf": 2, "logpdf": 2, "posterior": 3}
_NextUniform = Callable[[], Expr]


def _checked(value: Expr, valid: Expr, message: str) -> Expr:
    return choice(valid, value, Op("invalid", Text(message)))


class Laws:
    """`value` resolves the distributions' arguments. If `integrated`, the draws are those of a continuum."""

    def __init__(self, value: Callable[[t.Node], Expr], integrated: bool = False) -> None:
        self._value, self._integrated = value, integrated

    def _call(self, node: t.Node, counts: range | None = None, form: str = "") -> t.Call:
        name = node.function.name if isinstance(node, t.Call) else node.span.text
        if not isinstance(node, t.Call) or name not in DISTRIBUTIONS:
            hint = suggest(name, DISTRIBUTIONS, f"The distributions are {listing(DISTRIBUTIONS, 20)}.")
            raise ModelError(f"`{name}` is not a distribution", node.span, hint)
        if counts and (len(node.arguments) not in counts or node.keywords or node.quantifier.binders):
            raise ModelError(f"`{name}` is given the wrong arguments", node.span, f"Write `{name}({form})`.")
        return node

    def single(self, node: t.Node) -> Distribution:
        node = self._call(node)
        name, arguments = node.function.name, node.arguments
        if name == "truncated":
            self._call(node, range(3, 4), "DISTRIBUTION, lower, upper")
            return truncated(self.single(arguments[0]), *map(self._value, arguments[1:]))
        if name == "mixture":
            self._call(node, range(4, 200, 2), "weight, DISTRIBUTION, weight, DISTRIBUTION, ...")
            return mixture([*map(self._value, arguments[::2])], [*map(self.single, arguments[1::2])])
        if name not in FAMILIES:
            raise ModelError(f"`{name}` can stand only right after `~`", node.span)
        expected = inspect.signature(FAMILIES[name]).parameters
        required = sum(parameter.default is parameter.empty for parameter in expected.values())
        self._call(node, range(required, len(expected) + 1), ", ".join(expected))
        return FAMILIES[name](*map(self._value, arguments))

    def applied(self, node: t.Call) -> Expr:
        """A call of one of `LAW_FUNCTIONS`."""
        law, (x, *rest) = self.single(node.arguments[0]), map(self._value, node.arguments[1:])
        total = sympy.Add(*(weight for weight, _ in law.classes))
        if law.classes and total.is_Number and abs(total - 1) > 1e-9:
            raise ModelError(f"`mixture` needs {law.rule}", node.arguments[0].span)
        if node.function.name != "posterior":
            return getattr(law, node.function.name)(x)
        if not law.classes:
            raise ModelError("`posterior` needs a `mixture`", node.arguments[0].span)
        return posterior(law, x, rest[0], Op("invalid", Text(f"the classes are numbered from 1 to {len(law.classes)}")))

    def draw(self, node: t.Node, count: int, stream: str, letters: tuple[IndexLetter, ...]) -> list[Expr]:
        """A formula for each of the `count` values that are drawn together."""
        stratified, numbers = self._call(node).function.name == "stratified", itertools.count(1)
        if stratified:
            node = self._call(node, range(1, 2), "DISTRIBUTION").arguments[0]
        values = self._draw(self._call(node), lambda: Uniform(f"{stream}{next(numbers):02}", letters, stratified))
        if len(values) != count:
            message = f"this draws {counted(len(values), 'value')}, but {counted(count, 'name')} must be given one"
            raise ModelError(message, node.span, "List as many names as it draws: `param (a[f], b[f]) ~ ...`.")
        return values

    def _draw(self, node: t.Call, uniform: _NextUniform) -> list[Expr]:
        name = node.function.name
        if name == "mvnormal":
            return self._mvnormal(node, uniform)
        if name.endswith("_copula"):
            return self._copula(node, uniform)
        if name != "mixture" and self._integrated:
            return [self._integrand(node, uniform())]
        if name != "mixture":
            return [self._quantile(node, uniform())]
        whole, pick = self.single(node), uniform()
        weights = [*itertools.accumulate(map(self._value, node.arguments[::2]))]
        parts = [self._draw(self._call(part), uniform)[0] for part in node.arguments[1::2]]
        value = parts[-1]
        for weight, part in zip(weights[-2::-1], parts[-2::-1], strict=True):
            value = choice(Op("<", pick, weight), part, value)
        return [_checked(value, whole.valid, f"`mixture` needs {whole.rule}")]

    def _integrand(self, node: t.Call, level: Expr) -> Expr:
        """A continuum's draw, in the form that has closed-form integrals: a truncation is a condition, not a quantile."""
        distribution = self.single(node)
        if distribution.discrete:
            raise ModelError(
                "a continuum's distributions must be continuous", node.span, "Give it a parent set of types."
            )
        if not distribution.integrable:
            message = f"a continuum cannot be integrated over `{node.function.name}`"
            raise ModelError(message, node.span, "Use a sample: `count n mass J / n`, with `stratified` draws.")
        if node.function.name == "truncated":
            whole, (lower, upper) = self._call(node.arguments[0]), map(self._value, node.arguments[1:])
            value = self._integrand(whole, level) if whole.function.name != "mixture" else self._quantile(whole, level)
            value = value.operands[1] if is_op(value, "if") and is_op(value.operands[2], "invalid") else value
            inside = all_of(
                *(Op(sign, value, end) for sign, end in ((">=", lower), ("<=", upper)) if not end.is_infinite)
            )
            value = Op("given", value, inside, distribution.kept_probability, self._quantile(node, level))
            return _checked(value, distribution.valid, f"`truncated` needs {distribution.rule}")
        return self._quantile(node, Op("exponential level", level) if node.function.name == "pareto" else level)

    def _quantile(self, node: t.Node, level: Expr) -> Expr:
        distribution = self.single(node)
        if distribution.quantile is None:
            raise ModelError(
                "a mixture cannot be drawn from here", node.span, "Truncate each of its parts, or draw it alone."
            )
        message = f"`{self._call(node).function.name}` needs {distribution.rule}"
        return _checked(distribution.quantile(level), distribution.valid, message)

    def _copula(self, node: t.Call, uniform: _NextUniform) -> list[Expr]:
        """The second level is drawn given the first, so the first stays stratified and does not move with tau."""
        self._call(node, range(3, 4), "kendalls_tau, DISTRIBUTION, DISTRIBUTION")
        tau, first, free = opaque(self._value(node.arguments[0])), uniform(), uniform()
        if node.function.name == "gaussian_copula":
            angle, least = sympy.pi * tau / 2, -1
            second = Op("ndtr", Op("sin", angle) * Op("ndtri", first) + Op("cos", angle) * Op("ndtri", free))
        else:
            second, least = _gumbel_given(first, free, tau), 0
        valid = all_of(Op(">=", tau, least), Op("<=", tau, 1))
        second = _checked(second, valid, f"`{node.function.name}` needs a Kendall's tau from {least} to 1")
        return [
            self._quantile(margin, level) for margin, level in zip(node.arguments[1:], (first, second), strict=True)
        ]

    def _mvnormal(self, node: t.Call, uniform: _NextUniform) -> list[Expr]:
        means, rows = (_items(part) for part in self._call(node, range(2, 3), "[means], [[covariances]]").arguments)
        covariance = [[self._value(cell) for cell in _items(row)] for row in rows]
        if {len(covariance), *map(len, covariance)} != {len(means)}:
            raise ModelError(f"the covariance must be {len(means)} by {len(means)}", node.arguments[1].span)
        factor, valid = _cholesky(covariance)
        shocks = [Op("ndtri", uniform()) for _ in means]
        values = [
            self._value(mean) + sympy.Add(*map(sympy.Mul, row, shocks)) for mean, row in zip(means, factor, strict=True)
        ]
        return [
            _checked(value, valid, "`mvnormal` needs a symmetric, positive semidefinite covariance") for value in values
        ]


def _items(node: t.Node) -> tuple[t.Node, ...]:
    if not isinstance(node, t.Vector):
        raise ModelError("a list in `[]` must stand here", node.span, "Write `mvnormal([0, 0], [[1, 0.5], [0.5, 1]])`.")
    return node.items


def _gumbel_given(first: Expr, free: Expr, tau: Expr) -> Expr:
    """Inverts the Gumbel copula's conditional distribution, which Wright's omega function does in closed form."""
    if tau.is_Number and not 0 < tau < 1:
        return free if tau == 0 else first
    x, bend = -sympy.log(first), tau / (1 - tau)
    z = bend * Op("wrightomega", (x - sympy.log(free)) / bend + sympy.log(x / bend))
    second = sympy.exp(-z * (1 - opaque(x / z) ** (1 + bend)) ** (1 - tau))
    return choice(Op("==", tau, 0), free, choice(Op("==", tau, 1), first, second))


def _cholesky(covariance: list[list[Expr]]) -> tuple[list[list[Expr]], Expr]:
    """The lower factor, allowing zero variances; and the condition that the matrix is a covariance."""
    factor: list[list[Expr]] = []
    valid = []
    for row, cells in enumerate(covariance):
        factor.append([])
        for column in range(row + 1):
            rest = cells[column] - sympy.Add(*map(sympy.Mul, factor[row], factor[column]))
            rounding = 1e-12 * (cells[row] * covariance[column][column])
            if column == row:
                valid.append(all_of(Op(">=", cells[row], 0), Op(">=", rest, -1e-12 * cells[row])))
                factor[row].append(ZERO if rest.is_nonpositive else choice(Op(">", rest, 0), sympy.sqrt(rest), ZERO))
                continue
            pivot = factor[column][column]
            valid.append(Op("<=", (cells[column] - covariance[column][row]) ** 2, rounding))
            valid.append(Op("or", Op(">", pivot, 0), Op("<=", rest**2, rounding)))
            factor[row].append(ZERO if pivot == ZERO else choice(Op(">", pivot, 0), rest / pivot, ZERO))
    return factor, all_of(*valid)
