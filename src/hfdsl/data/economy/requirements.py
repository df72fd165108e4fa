"""Checks the conditions that a model requires of its data or its solution."""

import numpy as np

from hfdsl.data.arrays.values import Need
from hfdsl.errors import ModelError, pluralize
from hfdsl.model.ir.rewrite import names_in
from .economy import Economy

# Enough failing rows to show a pattern, and few enough to leave the message on the screen.
_MAX_ROWS_LISTED = 10


def check_requirements(economy: Economy, solved: bool) -> None:
    """Raises `ModelError` for the first `require` statement that is false or undecided in some row.

    If `solved` is false, only the statements that read nothing but parameters are checked. If it is true, only the
    other statements are checked, since those need the solution.
    """
    model = economy.model
    for requirement in model.requirements:
        reads_solution = any(model.quantities[name].role != "param" for name in names_in(requirement.condition))
        if reads_solution != solved:
            continue
        with requirement.origin.error_location():
            evaluator = economy.evaluator(requirement.domain, Need.SOME)
            passing = evaluator.rows_where(requirement.condition)
            if len(passing) == evaluator.frame.size:
                continue
            failing = np.delete(np.arange(evaluator.frame.size), passing)
            lines = [f"This fails in {pluralize(len(failing), 'case')}:"]
            lines += [f"  {evaluator.describe(row).removeprefix(' for ')}" for row in failing[:_MAX_ROWS_LISTED]]
            if len(failing) > _MAX_ROWS_LISTED:
                lines.append(f"  and {len(failing) - _MAX_ROWS_LISTED:,} more")
            raise ModelError(requirement.message, hint="\n".join(lines) if requirement.domain.letters else "")
