"""Checks the conditions that a model requires of its data or its solution."""

from __future__ import annotations

import numpy as np

from hfdsl.data.arrays.values import Need
from hfdsl.errors import ModelError, counted
from hfdsl.model.ir.rewrite import names_in
from .economy import Economy

_MOST_NAMED = 10


def check_requirements(economy: Economy, solved: bool) -> None:
    """Checks those that read a solved value, or else those that do not. A missing value fails."""
    model = economy.model
    for requirement in model.requirements:
        if any(model.quantities[name].role != "param" for name in names_in(requirement.condition)) != solved:
            continue
        with requirement.origin.error_location():
            evaluator = economy.evaluator(requirement.domain, Need.SOME)
            failing = np.setdiff1d(np.arange(evaluator.frame.size), evaluator.holds(requirement.condition))
            if len(failing) and requirement.domain.letters:
                lines = [f"  {evaluator.describe(row).removeprefix(' for ')}" for row in failing[:_MOST_NAMED]]
                more = [f"  and {len(failing) - _MOST_NAMED:,} more"] if len(failing) > _MOST_NAMED else []
                raise ModelError(
                    requirement.message,
                    hint="\n".join([f"This fails in {counted(len(failing), 'case')}:", *lines, *more]),
                )
            if len(failing):
                raise ModelError(requirement.message)
