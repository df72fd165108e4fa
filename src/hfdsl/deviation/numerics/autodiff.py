"""Reverse-mode automatic differentiation in NumPy, for elementwise expressions at many trial points at once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np

from hfdsl.model.ir.nodes import COMPARISONS
from hfdsl.model.operators.table import OPERATORS, numpy_function
from hfdsl.support.array_types import FloatArray, IntArray
from .arrays import sum_by_group

# The relative step of a central difference. Near the cube root of the machine precision, truncation and rounding errors
# balance, at about 1e-10.
_DIFFERENCE_STEP = 1e-5
# That step is relative to at least this size, so that it does not vanish with the argument.
_MIN_DIFFERENCE_SCALE = 1e-3


def _select(test: FloatArray, if_true: FloatArray | float, if_false: FloatArray | float) -> FloatArray:
    """Works as `np.where`, but gives NaN where the test is NaN."""
    return np.where(np.isnan(test), np.nan, np.where(test != 0, if_true, if_false))


def _compare(operator: str, left: FloatArray, right: FloatArray) -> FloatArray:
    """Returns 1 where the comparison holds, 0 where it fails, and NaN where the sides' difference is NaN."""
    return np.where(np.isnan(left - right), np.nan, numpy_function(operator)(left, right))


# The arithmetic that SymPy represents itself, and logic that passes a NaN on, which is what `0 * b` is for.
# All other functions come from the table of operators.
_TAPE_FUNCTIONS: dict[str, Callable[..., FloatArray]] = {
    **{function.__name__: function for function in (np.add, np.multiply, np.power, np.exp, np.log)},
    **{operator: partial(_compare, operator) for operator in COMPARISONS},
    "and": lambda *tests: reduce(lambda a, b: _select(a, 1.0 * (b != 0) + 0 * b, 0.0), tests),
    "or": lambda *tests: reduce(lambda a, b: _select(a, 1.0, 1.0 * (b != 0) + 0 * b), tests),
    "not": lambda test: _select(test, 0.0, 1.0),
    "if": _select,
}
_STEP_FUNCTIONS = {name for name, operator in OPERATORS.items() if operator.is_step}


@dataclass(frozen=True, eq=False)
class TapeInput:
    """A node that reads the trial point: row `rows[i]` of the tape gets the value of variable `variables[i]`.

    The tape's other rows keep their entry of `fixed_values`, of shape (rows,). That is None if `rows` covers all.
    """

    rows: IntArray
    variables: IntArray
    fixed_values: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class _TapeOperation:
    """A node that applies an operator to earlier nodes, which `arguments` gives by number."""

    operator: str
    arguments: tuple[int, ...]


@dataclass(eq=False)
class Tape:
    """A Wengert list: the nodes that compute some expressions on `row_count` rows, in the order of evaluation.

    A node is a constant array, an input or an operation, and is referred to by its position in `nodes`.
    """

    row_count: int
    nodes: list[FloatArray | TapeInput | _TapeOperation] = field(default_factory=list)

    def append(self, node: FloatArray | TapeInput | _TapeOperation) -> int:
        """Appends a node and returns its number."""
        self.nodes.append(node)
        return len(self.nodes) - 1

    def apply(self, operator: str, *arguments: int) -> int:
        """Appends `operator` applied to the nodes numbered `arguments`, and returns the new node's number.

        If all the arguments are constants, the result is computed at once and appended as a constant.
        """
        if any(map(self.depends_on_inputs, arguments)):
            return self.append(_TapeOperation(operator, arguments))
        return self.append(np.asarray(_evaluate_operator(operator, *(self.nodes[number] for number in arguments))))

    def depends_on_inputs(self, number: int) -> bool:
        """Returns whether the value of this node varies with the trial point."""
        return isinstance(self.nodes[number], TapeInput | _TapeOperation)

    @property
    def inputs(self) -> list[TapeInput]:
        """Returns the nodes that read the trial point, in order."""
        return [node for node in self.nodes if isinstance(node, TapeInput)]

    def forward(self, points: FloatArray) -> list[FloatArray]:
        """Evaluates every node at points of shape (trials, variables). Each value broadcasts to (trials, rows)."""
        values: list[FloatArray] = []
        for node in self.nodes:
            if isinstance(node, _TapeOperation):
                values.append(_evaluate_operator(node.operator, *(values[number] for number in node.arguments)))
            elif not isinstance(node, TapeInput):
                values.append(node)
            elif node.fixed_values is None:
                values.append(points.take(node.variables, axis=1))
            else:
                values.append(np.tile(node.fixed_values, (len(points), 1)))
                values[-1][:, node.rows] = points.take(node.variables, axis=1)
        return values

    def backward(self, values: list[FloatArray], seeds: Mapping[int, FloatArray]) -> Iterator[FloatArray]:
        """Differentiates a weighted sum of nodes, row by row, in one reverse sweep.

        Args:
            values: What `forward` returned.
            seeds: The weight of each node in the sum, by the node's number.

        Yields:
            For each of `inputs`, the derivative with respect to it, with shape (trials, that input's rows).
        """
        adjoints = dict(seeds)
        for number in reversed(range(len(self.nodes))):
            node = self.nodes[number]
            if not isinstance(node, _TapeOperation) or node.operator in _STEP_FUNCTIONS or number not in adjoints:
                continue
            adjoint, arguments = adjoints.pop(number), [values[argument] for argument in node.arguments]
            for position, argument in enumerate(node.arguments):
                is_test = node.operator == "if" and position == 0
                if self.depends_on_inputs(argument) and not is_test:
                    term = _apply_chain_rule(adjoint, node.operator, arguments, values[number], position)
                    adjoints[argument] = adjoints[argument] + term if argument in adjoints else term
        for number, node in enumerate(self.nodes):
            if isinstance(node, TapeInput):
                derivative = np.broadcast_to(adjoints.get(number, 0.0), values[number].shape)
                yield derivative if node.fixed_values is None else derivative.take(node.rows, axis=1)


@dataclass(frozen=True, eq=False)
class TapedSums:
    """Some sums, whose terms are the rows of a tape.

    Attributes:
        term_node: The node that holds the terms.
        groups: The sum that each term belongs to, with shape (rows,).
        constants: For each sum, the total of the terms that cannot move, which are not on the tape.
        variables: The consecutive variables that hold the sums.
    """

    tape: Tape
    term_node: int
    groups: IntArray
    constants: FloatArray
    variables: slice

    def fill(self, points: FloatArray) -> list[FloatArray]:
        """Writes the sums into points of shape (trials, variables), and returns the values of the tape's nodes."""
        node_values = self.tape.forward(points)
        terms = np.broadcast_to(node_values[self.term_node], (len(points), self.tape.row_count))
        points[:, self.variables] = self.constants + sum_by_group(terms, self.groups, len(self.constants))
        return node_values


@dataclass(frozen=True, eq=False)
class TapedEquations:
    """An equation between two nodes for each row of a tape.

    Attributes:
        decision_maker: Whose problem each equation is in, with shape (rows,).
        term_sizes: The size of each equation's terms at the equilibrium, with shape (rows,). It is 0 if unknown.
    """

    tape: Tape
    left_node: int
    right_node: int
    decision_maker: IntArray
    term_sizes: FloatArray


def _evaluate_operator(operator: str, *arguments: object) -> FloatArray:
    return (_TAPE_FUNCTIONS.get(operator) or numpy_function(operator))(*arguments)


def _apply_chain_rule(
    adjoint: FloatArray, operator: str, arguments: list[FloatArray], result: FloatArray, position: int
) -> FloatArray:
    """Returns what an operation with this adjoint adds to the adjoint of `arguments[position]`.

    A contribution that is not finite counts as zero, so that a branch that is not taken does no harm where it has no
    value.
    """
    if operator == "add":
        return adjoint
    if operator == "if":
        is_taken = (arguments[0] != 0) == (position == 1)
        return np.where(is_taken, adjoint, 0.0)
    term = adjoint * _partial_derivative(operator, arguments, result, position)
    return term if np.isfinite(term.sum()) else np.where(np.isfinite(term), term, 0.0)


def _partial_derivative(operator: str, arguments: list[FloatArray], result: FloatArray, position: int) -> FloatArray:
    """Returns the derivative of `result = operator(*arguments)` with respect to `arguments[position]`.

    It is exact for products, powers, `exp` and `log`, and a central difference for any other function.
    """
    x = arguments[position]
    if operator == "multiply":
        return arguments[1 - position]
    if operator == "power" and position == 0:
        return arguments[1] * (result / x if x.all() else x ** (arguments[1] - 1))
    if operator == "power":
        return result * np.log(arguments[0])
    if operator in ("exp", "log"):
        return result if operator == "exp" else 1 / x
    step = _DIFFERENCE_STEP * np.maximum(np.abs(x), _MIN_DIFFERENCE_SCALE)
    before, after = arguments[:position], arguments[position + 1 :]
    above, below = (_evaluate_operator(operator, *before, shifted, *after) for shifted in (x + step, x - step))
    return (above - below) / (2 * step)
