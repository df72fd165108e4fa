"""Finds what leaves an estimate with no useful derivative."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from hfdsl.compile.formulation.problem import Problem
from hfdsl.model.ir.model import Equation, Model
from hfdsl.model.ir.nodes import COMPARISONS, CONNECTIVES, Expr, Reduce, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in, outer_leaves
from hfdsl.model.operators.table import STEP_FUNCTIONS
from hfdsl.solve.equilibrium.calibrate_nonsmooth import _jumps

_STEPS = (*COMPARISONS, *CONNECTIVES, *STEP_FUNCTIONS)


def has_steps(model: Model, e: Expr, moves: Callable[[Expr], bool]) -> bool:
    """A step has a slope of zero, which would pass for an optimum or for an error of zero."""
    for leaf in filter(moves, outer_leaves(e)):
        parts, counts = leaf.operands, is_op(leaf, *_STEPS)
        if is_op(leaf, "if"):
            parts = leaf.operands[1:]
            # The integrals over a continuum hold signs, which say on which side of a cutoff its firms lie.
            is_sign = bool(model.formulas) and parts[0] == -parts[1]
            counts = all(x.is_Number and x.is_finite for x in parts) and not is_sign
        if isinstance(leaf, Reduce):
            parts, counts = leaf.rule.operands, any(map(moves, leaf.rule.conditions))
        if counts or any(has_steps(model, part, moves) for part in parts):
            return True
    return False


def has_kinks(problem: Problem) -> bool:
    leaves = (leaf for x in problem.equations for leaf in all_leaves(x.left - x.right))
    return any(is_op(leaf, "if") and problem.moves(leaf.operands[0]) for leaf in leaves)


def _with_slopes(e: Expr) -> set[str]:
    """The names that it reads outside comparisons and the conditions of choices."""
    found: set[str] = set()
    for leaf in (x for x in outer_leaves(e) if not is_op(x, *_STEPS)):
        parts = leaf.rule.operands if isinstance(leaf, Reduce) else leaf.operands[is_op(leaf, "if") :]
        found = found.union([leaf.target] if isinstance(leaf, Ref) else [], *map(_with_slopes, parts))
    return found


def roughness(model: Model, problem: Problem, own: Sequence[Equation], moving: set[str], is_solved: bool) -> str:
    """Why the problem has no useful derivative, or nothing. `own` are the estimate's statements among its equations."""
    if is_solved and any(market.entry for market in model.markets):
        return "firms enter one by one"
    if is_solved and model.complementarities:
        return "the model has inequalities"
    if counted := sorted(moving.intersection(name for x in model.set_formulas for name in names_in(x))):
        return f"a set changes with `{counted[0]}`"
    for equation in problem.equations:
        gap, label = equation.left - equation.right, equation.origin.label
        subject = "its criterion" if label.startswith("the estimate") else label
        if equation in own and has_steps(model, gap, problem.moves):
            return f"{subject} moves in steps"
        if any(_jumps(leaf, problem) for leaf in all_leaves(gap)):
            return f"{subject} has no derivative"
    # Such a value would stay at its start, and pass for not identified.
    gaps = [x.left - x.right for x in problem.equations]
    if compared := (problem.unknowns.keys() & set().union(*map(names_in, gaps))).difference(*map(_with_slopes, gaps)):
        return f"`{min(compared)}` is a threshold"
    return ""
