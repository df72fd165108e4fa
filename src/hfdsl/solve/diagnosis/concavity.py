"""Checks that a solution of the first-order conditions is no minimum or saddle of anyone's objective."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hfdsl.data.arrays.cells import Need, is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError
from hfdsl.model.ir.curvature import Curvature
from hfdsl.model.ir.nodes import Ref
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.support.array_types import Array

# With more decision makers than this, only the extreme ones and an even sample are checked, unless one of those fails.
ALL_CHECKED_UP_TO = 20_000
_SAMPLED = 100
# Curvature is measured as an elasticity of the first-order condition. Constant returns give 0, but for rounding.
_CONVEX = 1e-6


def convex_rows(economy: Economy, thorough: bool = False) -> Iterator[tuple[Curvature, Array]]:
    """Each problem that has rows where the objective curves upwards along a feasible move, and those rows."""
    for curvature in economy.model.curvatures:
        # The first-order conditions hold, so a second derivative that cannot be worked out is no fault of the model.
        with suppress(ModelError), np.errstate(all="ignore"):
            rows = economy.evaluator(curvature.domain)
            is_large = rows.frame.size > ALL_CHECKED_UP_TO and not thorough
            if is_large and not fails(curvature, rows.only(_telling(curvature, rows))).any():
                continue
            if rows.frame.size and len(failing := np.flatnonzero(fails(curvature, rows))):
                yield curvature, failing


def _telling(curvature: Curvature, rows: Evaluator) -> Array:
    """The rows with the least and the most of each value that the condition reads."""
    entries = [entry for line in (*curvature.hessian, *curvature.gradients) for entry in line]
    read = {x for entry in entries for x in all_leaves(entry) if isinstance(x, Ref) and x.indices}
    found: list[Array] = [np.linspace(0, rows.frame.size - 1, _SAMPLED).astype(int)]
    lenient = rows.on(rows.frame, Need.NONE)
    for ref in (ref for ref in read if letters_in(ref) <= rows.frame.columns.keys()):
        if not is_text(values := lenient.values(ref)):
            ends = [values.argmin(), values.argmax()]
            known = np.flatnonzero(~np.isnan(values)) if np.isnan(values[ends[0]]) else None
            found.append(
                ends if known is None or not len(known) else known[[values[known].argmin(), values[known].argmax()]]
            )
    return np.unique(np.concatenate(found))


def fails(curvature: Curvature, rows: Evaluator) -> Array:
    """Arrays have the rows last, so that each step is one operation for all of them."""
    moves, count = curvature.moves, len(curvature.moves)
    hessian, gradients = (
        np.array([[rows.numbers(entry) for entry in line] for line in lines]).reshape(-1, count, rows.frame.size)
        for lines in (curvature.hessian, curvature.gradients)
    )
    levels = np.array([np.maximum(np.abs(rows.numbers(x.value)), 0 if x.is_bounded else 1e-3) for x in moves])
    sizes = np.array([rows.numbers(move.size) for move in moves])
    units = np.where(sizes > 0, np.sqrt(levels / sizes), 1)
    identity = np.eye(count)[:, :, None]
    feasible = identity * np.array([rows.numbers(move.free) for move in moves])
    for gradient in gradients * units:
        normal = np.einsum("ijr,jr->ir", feasible, gradient / np.maximum(np.abs(gradient).max(axis=0), 1e-300))
        length = np.square(normal).sum(axis=0)
        feasible = feasible - np.where(length > 1e-14, normal * normal[:, None] / length, 0)
    scaled = hessian * units * units[:, None]
    along = np.einsum(
        "ijr,jkr->ikr", feasible, np.einsum("jkr,klr->jlr", (scaled + scaled.swapaxes(0, 1)) / 2, feasible)
    )
    # The matrix is definite if every pivot of its elimination is positive.
    rest, failing = (
        _CONVEX * np.maximum(np.abs(scaled).max(axis=(0, 1)), 1) * identity - along,
        np.zeros(rows.frame.size, bool),
    )
    for at in range(count):
        failing |= rest[at, at] < 0
        rest = rest - rest[at] * rest[:, at, None] / rest[at, at]
    return failing & np.isfinite(along).all(axis=(0, 1))
