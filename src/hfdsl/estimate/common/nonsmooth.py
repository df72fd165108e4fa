"""Finds the steps, kinks and jumps that leave an estimate's criterion with no useful derivative."""

from collections.abc import Callable, Sequence

from hfdsl.compile.formulation.problem import Problem
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import COMPARISONS, CONNECTIVES, Expr, Reduce, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in, outer_leaves
from hfdsl.model.ir.statements import Equation
from hfdsl.model.ir.visits import once_per_traversal
from hfdsl.model.operators.table import STEP_FUNCTIONS
from hfdsl.solve.equilibrium.calibrate_nonsmooth import is_nonsmooth_leaf

_PIECEWISE_CONSTANT = (*COMPARISONS, *CONNECTIVES, *STEP_FUNCTIONS)


@once_per_traversal
def has_steps(model: CheckedModel, expression: Expr, depends_on_unknowns: Callable[[Expr], bool]) -> bool:
    """Returns whether some part of the expression is a step function of the unknowns.

    `depends_on_unknowns` says whether a subexpression changes with the unknowns. Steps matter because their derivative
    is zero, which would pass for an optimum or for a standard error of zero.
    """
    for leaf in filter(depends_on_unknowns, outer_leaves(expression)):
        operands, is_step = leaf.operands, is_op(leaf, *_PIECEWISE_CONSTANT)
        if is_op(leaf, "if"):
            operands = leaf.operands[1:]
            # The integrals over a continuum hold signs, which say on which side of a cutoff its firms lie.
            is_sign = bool(model.firm_formulas) and operands[0] == -operands[1]
            is_step = all(branch.is_Number and branch.is_finite for branch in operands) and not is_sign
        if isinstance(leaf, Reduce):
            operands, is_step = leaf.body.operands, any(map(depends_on_unknowns, leaf.body.conditions))
        if is_step or any(has_steps(model, operand, depends_on_unknowns) for operand in operands):
            return True
    return False


def has_kinks(problem: Problem) -> bool:
    """Returns whether an equation has a conditional expression whose condition depends on the unknowns."""
    leaves = (leaf for x in problem.equations for leaf in all_leaves(x.left - x.right))
    return any(is_op(leaf, "if") and problem.depends_on_unknowns(leaf.operands[0]) for leaf in leaves)


@once_per_traversal
def _differentiable_names(expression: Expr) -> set[str]:
    """Returns the names that the expression reads outside comparisons, step functions and conditions."""
    names: set[str] = set()
    for leaf in (x for x in outer_leaves(expression) if not is_op(x, *_PIECEWISE_CONSTANT)):
        operands = leaf.body.operands if isinstance(leaf, Reduce) else leaf.operands
        if isinstance(leaf, Ref):
            names.add(leaf.target)
        names.update(*map(_differentiable_names, operands[1:] if is_op(leaf, "if") else operands))
    return names


def find_nonsmooth_reason(
    model: CheckedModel,
    problem: Problem,
    statements: Sequence[Equation],
    dependent_names: set[str],
    needs_equilibrium: bool,
) -> str:
    """Returns the reason that an estimate's criterion is not differentiable, or "" if it is.

    Args:
        model: The derived model.
        problem: The equations that the estimate depends on, together with its statements.
        statements: Those equations of the problem that are the estimate's terms, matches and constraints.
        dependent_names: The quantities that change with the freed values.
        needs_equilibrium: Whether the statements read a solution of the model.
    """
    if needs_equilibrium and any(market.entry for market in model.markets):
        return "firms enter one by one"
    if needs_equilibrium and model.complementarities:
        return "the model has inequalities"
    if in_sets := dependent_names.intersection(name for x in model.set_size_formulas for name in names_in(x)):
        return f"a set changes with `{min(in_sets)}`"
    residuals = [equation.left - equation.right for equation in problem.equations]
    for equation, residual in zip(problem.equations, residuals, strict=True):
        label = equation.origin.label
        subject = "its criterion" if label.startswith("the estimate") else label
        if equation in statements and has_steps(model, residual, problem.depends_on_unknowns):
            return f"{subject} moves in steps"
        if any(is_nonsmooth_leaf(leaf, problem) for leaf in all_leaves(residual)):
            return f"{subject} has no derivative"
    # An unknown that stands only in comparisons would stay at its start, and pass for not identified.
    unknowns_read = problem.unknowns.keys() & set().union(*map(names_in, residuals))
    if thresholds := unknowns_read.difference(*map(_differentiable_names, residuals)):
        return f"`{min(thresholds)}` is a threshold"
    return ""
