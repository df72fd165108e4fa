"""Checks an `estimate` block whose criterion is a likelihood, moments, or the distance to `match` targets."""

import math
from collections.abc import Iterator
from dataclasses import replace

from hfdsl.errors import ModelError, Span
from hfdsl.model.ir.estimation import Criterion
from hfdsl.model.ir.statements import Equation, Origin
from hfdsl.model.resolve.node_checks import bare_name
from hfdsl.model.resolve.scope import Scope
from hfdsl.syntax import ast
from .estimate_block import TEST_HINT, EstimateBlock, malformed_line_error

_LINE_WORDS = ("likelihood", "moments", "match", "subject_to", "steps", "method", "simulation", "test")


def check_criterion(block: EstimateBlock) -> Criterion:
    """Checks a block that has no `regress` line: maximum likelihood, GMM or minimum distance."""
    block.check_line_words(_LINE_WORDS)
    if len(block.criteria) + bool(block.matches) != 1 or not block.free:
        message = "an `estimate` needs a `free` line, and one `likelihood` line, one `moments` line or `match` lines"
        raise ModelError(message, block.span)
    constraints = tuple(equation for line in block.lines("subject_to") for equation in _check_subject_to(block, line))
    criterion = Criterion(
        block.free,
        constraints,
        block.origin(block.span, block.group_scope),
        calibrations=_check_imposed_calibrations(block),
        is_nested=_is_nested(block),
        simulated_sets=_check_simulated_sets(block),
        tests={
            name: tuple(_check_constraints(block, restrictions, line.quantifier, ("==",), TEST_HINT))
            for name, (restrictions, line) in block.hypotheses().items()
        },
        steps=_check_steps(block),
    )
    return _with_targets(criterion, block) if block.matches else _with_observations(criterion, block)


def _with_observations(criterion: Criterion, block: EstimateBlock) -> Criterion:
    """Returns `criterion` completed with the `likelihood` or `moments` line of `block`.

    The lines that all estimates share, such as `weights` and `errors`, are added too.
    """
    (line,) = block.criteria
    are_moments = not line.is_likelihood
    scope, observations, terms = block.check_observations(line.terms, line.quantifier, line.span, are_moments)
    criterion = replace(criterion, origin=block.origin(line.span, scope), terms=terms, is_likelihood=line.is_likelihood)
    error_kinds = ("robust",) if are_moments else ("information", "robust")
    criterion = block.with_common_lines(criterion, scope, observations, error_kinds)
    if criterion.tests and line.is_likelihood and (criterion.error_kind == "robust" or criterion.simulated_sets):
        message = "a likelihood-ratio test does not hold under robust errors or simulation"
        raise ModelError(message, block.lines("test")[0].span, "Divide the restriction's gap by its `se` instead.")
    return criterion


def _with_targets(criterion: Criterion, block: EstimateBlock) -> Criterion:
    """Returns `criterion` completed as a minimum-distance estimator, with the `match` lines of `block` as targets.

    The lines that all estimates share, such as `starts`, are added too. `weights` and `errors` raise `ModelError`.
    """
    if misplaced := block.lines("weights", "errors"):
        message = f"`{misplaced[0].word.name}` needs observations, and `match` lines have none"
        hint = "Give a target its standard error with `match a = b within ERROR`."
        raise ModelError(message, misplaced[0].span, hint)
    targets, standard_errors = [], {}
    for line in block.matches:
        target, scope = _resolve_relation(block, (line.left, line.right), "=", line.quantifier, line.span)
        targets.append(target)
        block.group_scope.mentions.update(scope.mentions)
        if line.tolerance:
            standard_errors[target] = block.resolver.resolve_fixed(line.tolerance, scope, "a standard error")
    criterion = replace(criterion, matches=(*targets, *criterion.matches), tolerances=standard_errors)
    return block.with_common_lines(criterion, block.group_scope, block.groups)


def _resolve_relation(
    block: EstimateBlock, sides: ast.Nodes, relation: str, quantifier: ast.Quantifier, span: Span
) -> tuple[Equation, Scope]:
    """Returns the equation for a target or a constraint that holds in each group of `block`, and its scope.

    `sides` are the left and the right side. `relation` is "=" for a target, and "==" or ">=" for a constraint.
    `quantifier` is the line's closing `for` and `if`, and `span` is the place that errors point to.
    """
    scope, domain = block.resolver.infer_scope(sides, quantifier, block.groups.letters)
    left, right = (block.resolver.resolve(side, scope) for side in sides)
    origin = Origin(span, f"the {'match' if relation == '=' else 'constraint'} on line {span.line}", scope.mentions)
    return Equation(left, right, domain, origin, relation), scope


def _check_constraints(
    block: EstimateBlock, node: ast.Node, quantifier: ast.Quantifier, operators: tuple[str, ...], hint: str
) -> Iterator[Equation]:
    """Yields an equation for each comparison in `node`, such as `a <= b and c == d`, with its larger side on the left.

    `quantifier` is the line's closing `for` and `if`. Anything but a comparison by one of the `operators` raises
    `ModelError` with `hint`.
    """
    if isinstance(node, ast.Parenthesized):
        yield from _check_constraints(block, node.inner, quantifier, operators, hint)
    elif isinstance(node, ast.Operation) and node.operator == "and":
        for operand in node.operands:
            yield from _check_constraints(block, operand, quantifier, operators, hint)
    elif isinstance(node, ast.Operation) and node.operator in operators:
        relation = "==" if node.operator == "==" else ">="
        yield _resolve_relation(block, node.larger_first, relation, quantifier, node.span)[0]
    else:
        raise ModelError("this is not a constraint", node.span, hint)


def _check_subject_to(block: EstimateBlock, line: ast.Clause) -> Iterator[Equation]:
    """Yields the constraints of a `subject_to` line. The names of `calibrate` blocks among them are skipped."""
    hint = "Write `subject_to a <= b`, with `<=`, `>=` or `==`; or give the name of a `calibrate` block."
    if not line.is_list:
        raise malformed_line_error(line, hint)
    for node in line.arguments:
        if not _calibration_named(block, node):
            yield from _check_constraints(block, node, line.quantifier, ("<=", ">=", "=="), hint)


def _calibration_named(block: EstimateBlock, node: ast.Node) -> str | None:
    """Returns the label of the `calibrate` block that `node` names, or None if it names none."""
    name = bare_name(node)
    return name if name in block.resolver.namespace.calibrations else None


def _check_imposed_calibrations(block: EstimateBlock) -> tuple[str, ...]:
    """Returns the names of the `calibrate` blocks that the `subject_to` lines of `block` list.

    Raises `ModelError` if a parameter is freed by two of them, or by one of them and by the estimate itself.
    """
    arguments = [node for line in block.lines("subject_to") for node in line.arguments]
    names = [(name, node) for node in arguments if (name := _calibration_named(block, node))]
    freed = {selection.name for selection in block.free}
    for name, node in names:
        calibrated = {line.target.name for line in block.resolver.namespace.calibrations[name].free}
        if overlap := freed & calibrated:
            raise ModelError(f"this frees `{min(overlap)}` a second time", node.span, "Free it in one block only.")
        freed |= calibrated
    return tuple(name for name, _ in names)


def _is_nested(block: EstimateBlock) -> bool:
    """Tells whether the block has the line `method nested`. The default is `method mpec`."""
    node = block.argument("method", "nested")
    if node and node.span.text not in ("mpec", "nested"):
        raise ModelError(f"there is no method `{node.span.text}`", node.span, "Write `mpec` or `nested`.")
    return node is not None and node.span.text == "nested"


def _check_simulated_sets(block: EstimateBlock) -> tuple[str, ...]:
    """Returns the names of the sets in the block's `simulation` line, if it has one."""
    if (line := block.single_line("simulation")) is None:
        return ()
    names = [node for node in line.arguments if isinstance(node, ast.Name) and not node.indices]
    if not line.is_list or not line.quantifier.is_empty or len(names) < len(line.arguments):
        raise malformed_line_error(line, "Write `simulation SET`, for the set of draws.")
    return tuple(block.resolver.namespace.require(node, ast.Set).head.name for node in names)


def _check_steps(block: EstimateBlock) -> float:
    """Returns the number of GMM steps: a whole number or infinity, and by default two."""
    if (node := block.argument("steps", "2")) is None:
        return Criterion.steps
    steps = node.value if isinstance(node, ast.Number) else 0
    is_valid = steps >= 1 and (math.isinf(steps) or steps % 1 == 0)
    if not is_valid or any(line.is_likelihood for line in block.criteria):
        message = "`steps` goes with `moments` or `match`, and takes a whole number or `inf`"
        raise ModelError(message, block.lines("steps")[0].span)
    return steps
