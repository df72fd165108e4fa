"""Checks second-order conditions: that a solution is no minimum or saddle point of anyone's objective."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from hfdsl.data.arrays.values import is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.planned import evaluate_formulas
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Curvature
from hfdsl.model.ir.nodes import Ref
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# With more decision makers than this, a sample is checked first, so that the check stays cheap next to the solve.
MAX_FULLY_CHECKED = 20_000
# The evenly spaced rows of that sample. They cost next to nothing, and catch a failure that is common but not extreme.
_SAMPLE_SIZE = 100
# Curvature is measured as an elasticity of the first-order condition. Constant returns give 0 but for the error of
# the solution, which must not count as convexity.
_CONVEXITY_TOLERANCE = 1e-6
# An unbounded choice may be at or near zero, where its own level would give it no scale.
_MIN_UNBOUNDED_LEVEL = 1e-3


def find_second_order_failures(economy: Economy, thorough: bool = False) -> Iterator[tuple[Curvature, IntArray]]:
    """Yields each second-order condition that fails in a solved economy, with the positions of the rows where it does.

    It fails where the Lagrangian curves upwards along a feasible move. Unless `thorough`, a condition with very many
    rows is taken to hold if it holds in a sample of them.
    """
    for curvature in economy.model.curvatures:
        # The first-order conditions hold, so a second derivative that cannot be worked out is no fault of the model.
        with suppress(ModelError), np.errstate(all="ignore"):
            evaluator = economy.evaluator(curvature.domain)
            is_sampled = evaluator.frame.size > MAX_FULLY_CHECKED and not thorough
            if is_sampled and not _curves_upwards(curvature, evaluator.only(_sample_rows(curvature, evaluator))).any():
                continue
            if evaluator.frame.size and len(rows := np.flatnonzero(_curves_upwards(curvature, evaluator))):
                yield curvature, rows


def _sample_rows(curvature: Curvature, evaluator: Evaluator[Economy]) -> IntArray:
    """Returns a sample of the evaluator's rows in which to check the second-order condition `curvature` first.

    The sample has evenly spaced rows. For each indexed quantity that the condition reads, it also has the rows where
    that quantity is smallest and largest.
    """
    entries = [entry for line in (*curvature.hessian, *curvature.gradients) for entry in line]
    refs = {leaf for entry in entries for leaf in all_leaves(entry) if isinstance(leaf, Ref) and leaf.indices}
    rows = np.linspace(0, evaluator.frame.size - 1, _SAMPLE_SIZE).astype(int).tolist()
    lenient = evaluator.lenient()
    for ref in refs:
        if letters_in(ref) <= evaluator.frame.columns.keys() and not is_text(values := lenient.values(ref)):
            extremes = [values.argmin(), values.argmax()]
            # `argmin` and `argmax` both return the first NaN, so only then is a slower pass needed.
            if np.isnan(values[extremes[0]]) and len(known := np.flatnonzero(~np.isnan(values))):
                extremes = [known[values[known].argmin()], known[values[known].argmax()]]
            rows += extremes
    return np.unique(rows)


def _curves_upwards(curvature: Curvature, evaluator: Evaluator[Economy]) -> BoolArray:
    """Marks the evaluator's rows in which the Hessian, projected on the feasible moves, has a positive eigenvalue.

    Each choice is first scaled so that the Hessian's entries are elasticities. Rows in which the projected Hessian is
    not finite are not marked. Arrays have the rows last, so that each step is one operation for all of them.
    """
    choices, count = curvature.choices, len(curvature.choices)

    by_choice = zip(*((x.value, x.size, x.is_interior) for x in choices), strict=True)
    formulas, domain = tuple(chain(*by_choice, *curvature.hessian, *curvature.gradients)), curvature.domain
    is_whole = evaluator.frame is evaluator.economy.frame(domain)
    numbers = evaluate_formulas(evaluator, domain, formulas) if is_whole else None
    if numbers is None:
        numbers = np.array(list(map(evaluator.numbers, formulas)))
    lines = numbers.reshape(-1, count, evaluator.frame.size)
    (values, condition_sizes, is_interior), hessian, gradients = lines[:3], lines[3 : 3 + count], lines[3 + count :]
    min_levels = [[0 if choice.is_bounded else _MIN_UNBOUNDED_LEVEL] for choice in choices]
    levels = np.maximum(np.abs(values), min_levels)
    units = np.where(condition_sizes > 0, np.sqrt(levels / condition_sizes), 1)
    projector = _feasible_projector(is_interior, gradients * units)
    scaled = hessian * units * units[:, None]
    symmetric = (scaled + scaled.swapaxes(0, 1)) / 2
    projected = np.einsum("ijr,jkr->ikr", projector, np.einsum("jkr,klr->jlr", symmetric, projector))
    tolerance = _CONVEXITY_TOLERANCE * np.maximum(np.abs(scaled).max(axis=(0, 1)), 1)
    has_positive_eigenvalue = _has_negative_pivot(tolerance * np.eye(count)[:, :, None] - projected)
    return has_positive_eigenvalue & np.isfinite(projected).all(axis=(0, 1))


def _feasible_projector(is_free: FloatArray, gradients: FloatArray) -> FloatArray:
    """Returns each row's orthogonal projector on the moves that keep to its constraints, by Gram-Schmidt.

    Args:
        is_free: Shape (choices, rows). It is 1 for a choice that may move, and 0 for one that is on a bound.
        gradients: Shape (constraints, choices, rows). They are zero where a constraint does not bind.

    Returns:
        An array of shape (choices, choices, rows).
    """
    projector = np.eye(len(is_free))[:, :, None] * is_free
    for gradient in gradients:
        normal = np.einsum("ijr,jr->ir", projector, gradient / np.maximum(np.abs(gradient).max(axis=0), 1e-300))
        squared_length = np.square(normal).sum(axis=0)
        # A constraint that the earlier ones imply leaves only rounding in its normal.
        projector = projector - np.where(squared_length > 1e-14, normal * normal[:, None] / squared_length, 0)
    return projector


def _has_negative_pivot(matrices: FloatArray) -> BoolArray:
    """Marks the matrices in which Gaussian elimination meets a negative pivot, which implies a negative eigenvalue.

    `matrices` is a stack of symmetric matrices, of shape (n, n, rows). The result has shape (rows,).
    """
    has_negative = np.zeros(matrices.shape[2], bool)
    for k in range(len(matrices)):
        has_negative |= matrices[k, k] < 0
        matrices = matrices - matrices[k] * matrices[:, k, None] / matrices[k, k]
    return has_negative
