"""Rewrites the term of a sum as products of factors that each read fewer inputs.

For example, `share[i, n] * (cost[i] / price[n])^-theta` is a factor of data, times one that reads `cost`, times one
that reads `price`. The work is done on a kernel's instructions, so it does not matter how the model spells the term.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import casadi

from hfdsl.compile.graph.graph import LOG_ZERO
from hfdsl.compile.kernels.program import Program, Scalar, cached_while_alive, partial_derivatives

# Positions among the inputs of a program.
Inputs = frozenset[int]
# Each product takes a matrix of its own, so with more than this the expansion costs what it saves.
_MAX_PRODUCTS = 8
# The instruction that gives its second argument where its first is true, and zero elsewhere.
_MASK = casadi.OP_IF_ELSE_ZERO


class _Part(NamedTuple):
    """A subexpression that is not split further.

    Attributes:
        origin: The register that it equals, or the negative of that register's number if it equals minus the register.
            It is 0 if neither is known.
    """

    value: Scalar
    inputs: Inputs
    origin: int = 0

    def negated(self) -> "_Part":
        return _Part(-self.value, self.inputs, -self.origin)


class _Product(NamedTuple):
    """Stands for the exponential of the sum of the `logs`, times the product of the `levels`."""

    logs: tuple[_Part, ...] = ()
    levels: tuple[_Part, ...] = ()

    def times(self, other: "_Product") -> "_Product":
        """Multiplies two products. A log cancels its own negative, as the shift within a log-sum-exp does."""
        logs = list(self.logs)
        for part in other.logs:
            opposite = next((k for k, x in enumerate(logs) if part.origin and x.origin == -part.origin), None)
            if opposite is None:
                logs.append(part)
            else:
                del logs[opposite]
        return _Product(tuple(logs), self.levels + other.levels)

    def reciprocal(self) -> "_Product":
        return _Product(tuple(x.negated() for x in self.logs), tuple(_Part(1 / x.value, x.inputs) for x in self.levels))


def _constant(number: float) -> list[_Product]:
    return [_Product(levels=(_Part(casadi.SX(number), frozenset()),))]


def _multiply_out(first: list[_Product], second: list[_Product]) -> list[_Product]:
    return [a.times(b) for a in first for b in second]


class _TermExpansion:
    """Expands the value of a program into a sum of products.

    Args:
        program: A program whose first output is the value.
        input_count: The number of its inputs.
        stays_whole: Says, of the inputs that a subexpression reads, whether there is no need to split it.
    """

    def __init__(self, program: Program, input_count: int, stays_whole: Callable[[Inputs], bool]) -> None:
        self.symbols = [casadi.SX.sym(f"x{k}") for k in range(input_count)]
        self._output, self._instructions = program.outputs[0], {x.result: x for x in program.instructions}
        self._parts = {k: _Part(symbol, frozenset([k])) for k, symbol in enumerate(self.symbols)}
        self._parts |= {k: _Part(casadi.SX(number), frozenset()) for k, number in program.constants.items()}
        self._splittable: dict[int, tuple[int, tuple[int, ...]]] = {}
        for opcode, arguments, result in program.instructions:
            operands = [self._parts[x] for x in arguments]
            apply = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
            inputs = frozenset().union(*(x.inputs for x in operands))
            self._parts[result] = _Part(apply(opcode, *(x.value for x in operands)), inputs, result)
            if not stays_whole(inputs):
                self._splittable[result] = opcode, arguments
        self._terms, self._products = cache(self._find_terms), cache(self._find_products)
        self._exponentials = cache(self._find_exponentials)

    def expand(self, is_log: bool) -> list[_Product]:
        """Returns products that add up to the program's value or, if that `is_log`, to its exponential."""
        return self._exponentials(self._output) if is_log else self._products(self._output)

    def _find_terms(self, register: int) -> tuple[_Part, ...]:
        """Returns parts that add up to the register."""
        opcode, arguments = self._splittable.get(register, (None, ()))
        if opcode in (casadi.OP_ADD, casadi.OP_SUB):
            first, second = map(self._terms, arguments)
            return first + (second if opcode == casadi.OP_ADD else tuple(x.negated() for x in second))
        if opcode == casadi.OP_NEG:
            return tuple(x.negated() for x in self._terms(arguments[0]))
        if opcode == casadi.OP_TWICE:
            return tuple(_Part(2 * x.value, x.inputs) for x in self._terms(arguments[0]))
        if opcode in (casadi.OP_MUL, casadi.OP_DIV):
            first = self._terms(arguments[0])
            second = self._terms(arguments[1]) if opcode == casadi.OP_MUL else (self._parts[arguments[1]],)
            if min(len(first), len(second)) == 1:
                pairs = ((a, b) for a in first for b in second)
                return tuple(_Part(casadi.SX.binary(opcode, a.value, b.value), a.inputs | b.inputs) for a, b in pairs)
        return (self._parts[register],)

    def _find_exponentials(self, register: int) -> list[_Product]:
        """Returns products that have logs alone, and add up to the exponential of the register."""
        opcode, arguments = self._splittable.get(register, (None, ()))
        products = []
        if opcode == casadi.OP_ADD:
            products = self._expand_branches(arguments) or _multiply_out(*map(self._exponentials, arguments))
        elif opcode == casadi.OP_SUB:
            products = _multiply_out(
                self._exponentials(arguments[0]), [_Product(self._terms(arguments[1])).reciprocal()]
            )
        elif opcode == casadi.OP_LOG and not any(x.levels for x in self._products(arguments[0])):
            products = self._products(arguments[0])
        return products if 0 < len(products) <= _MAX_PRODUCTS else [_Product(self._terms(register))]

    def _expand_branches(self, registers: tuple[int, ...]) -> list[_Product]:
        """Expands the exponential of an `if`, which CasADi writes as the sum of two masked branches.

        Returns no products if the two `registers` are not such branches.
        """
        branches = [x.arguments for x in map(self._instructions.get, registers) if x and x.opcode == _MASK]
        tests = [test for test, _ in branches]
        negations = [x.arguments[0] for x in map(self._instructions.get, tests) if x and x.opcode == casadi.OP_NOT]
        if len(branches) < 2 or set(tests).isdisjoint(negations):
            return []
        return [
            _where(self._parts[test], x, in_logs=True) for test, value in branches for x in self._exponentials(value)
        ]

    def _find_products(self, register: int) -> list[_Product]:
        """Returns products that add up to the register."""
        opcode, arguments = self._splittable.get(register, (None, ()))
        products = self._exponentials(arguments[0]) if opcode == casadi.OP_EXP else []
        if opcode == _MASK:
            products = [_where(self._parts[arguments[0]], x) for x in self._products(arguments[1])]
        elif opcode in (casadi.OP_NEG, casadi.OP_TWICE):
            products = _multiply_out(self._products(arguments[0]), _constant(-1 if opcode == casadi.OP_NEG else 2))
        elif opcode in (casadi.OP_ADD, casadi.OP_SUB):
            first, second = map(self._products, arguments)
            products = first + (second if opcode == casadi.OP_ADD else _multiply_out(second, _constant(-1)))
        elif opcode in (casadi.OP_MUL, casadi.OP_SQ):
            first, second = self._products(arguments[0]), self._products(arguments[-1])
            # Multiplying out two differences would lose twice as many digits as either of them does.
            products = _multiply_out(first, second) if min(len(first), len(second)) == 1 else []
        elif opcode in (casadi.OP_DIV, casadi.OP_INV):
            divisor = self._products(arguments[-1])
            inverse = (divisor[0] if len(divisor) == 1 else _Product(levels=(self._parts[arguments[-1]],))).reciprocal()
            products = _multiply_out(self._products(arguments[0]) if len(arguments) > 1 else _constant(1), [inverse])
        return products if 0 < len(products) <= _MAX_PRODUCTS else [_Product(levels=(self._parts[register],))]


def _where(test: _Part, product: _Product, in_logs: bool = False) -> _Product:
    """Returns the product where `test` holds, and zero elsewhere. If `in_logs`, it does so by adding a log.

    Every part that reads what the test reads is masked too, since the test may be there to keep it from being NaN.
    """

    def masked(part: _Part) -> _Part:
        if part.inputs.isdisjoint(test.inputs):
            return part
        return _Part(casadi.if_else(test.value, part.value, 0), part.inputs | test.inputs)

    logs, levels = tuple(map(masked, product.logs)), tuple(map(masked, product.levels))
    if in_logs:
        # This is negligible even beside the other branch's LOG_ZERO.
        return _Product((*logs, _Part(casadi.if_else(test.value, 0, 10 * LOG_ZERO), test.inputs)), levels)
    return _Product(logs, (*levels, _Part(casadi.ne(test.value, 0), test.inputs)))


class FactorProgram(NamedTuple):
    """Computes one factor of a product, which is `level * exp(log)`.

    Attributes:
        inputs: For each of the program's inputs, its position among the inputs of the whole term.
        program: Its outputs are the log, the level, and the factor's derivative in each variable over `exp(log)`.
    """

    inputs: tuple[int, ...]
    program: Program


class SeparatedProduct(NamedTuple):
    """A product of three factors: one of data alone, one of the left inputs, and one of the right inputs."""

    data: FactorProgram
    left: FactorProgram
    right: FactorProgram


@cached_while_alive
def find_inseparable_inputs(program: Program, is_variable: tuple[bool, ...], is_log: bool) -> list[Inputs]:
    """Splits a term as finely as it can, and returns the inputs of each part that reads a variable.

    The term is the first output of `program`, or its exponential if it `is_log`. `is_variable` has an element for each
    of the program's inputs.
    """
    variables = _positions(is_variable)
    products = _TermExpansion(program, len(is_variable), variables.isdisjoint).expand(is_log)
    parts = (part for product in products for part in (*product.logs, *product.levels))
    return list(dict.fromkeys(part.inputs for part in parts if part.inputs & variables))


@cached_while_alive
def separate(
    program: Program, is_variable: tuple[bool, ...], is_log: bool, left: Inputs, right: Inputs
) -> list[SeparatedProduct] | None:
    """Returns products that add up to a term, or None if some part of it needs both a left and a right input.

    `left` and `right` are the inputs that each side may read. A part that both could take goes to the left. The other
    arguments are those of `find_inseparable_inputs`.
    """
    variables = _positions(is_variable)
    sides = frozenset(range(len(is_variable))) - variables, left, right

    def side_of(inputs: Inputs) -> int | None:
        return next((number for number, side in enumerate(sides) if inputs <= side), None)

    expansion = _TermExpansion(program, len(is_variable), lambda inputs: side_of(inputs) is not None)
    separated = []
    for product in expansion.expand(is_log):
        if any(side_of(part.inputs) is None for part in (*product.logs, *product.levels)):
            return None
        factors = (
            _Product(*(tuple(x for x in parts if side_of(x.inputs) == side) for parts in product)) for side in range(3)
        )
        separated.append(SeparatedProduct(*(_compile_factor(x, expansion.symbols, variables) for x in factors)))
    return separated


def _positions(mask: Iterable[bool]) -> Inputs:
    return frozenset(position for position, is_set in enumerate(mask) if is_set)


def _compile_factor(factor: _Product, symbols: Sequence[Scalar], variables: Inputs) -> FactorProgram:
    inputs = tuple(sorted(frozenset().union(*(part.inputs for part in (*factor.logs, *factor.levels)))))
    log = reduce(casadi.plus, (part.value for part in factor.logs), casadi.SX(0))
    level = reduce(casadi.times, (part.value for part in factor.levels), casadi.SX(1))
    partials = partial_derivatives(casadi.vertcat(log, level), [symbols[x] for x in inputs if x in variables])
    outputs = [log, level, *(level * partial[0] + partial[1] for partial in partials)]
    return FactorProgram(inputs, Program.from_casadi([symbols[x] for x in inputs], outputs))
