"""Checks that an economy has as many equations as unknowns."""

from __future__ import annotations

import math

from hfdsl.compile.formulation import problem
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.support import limits


def check_square(economy: Economy) -> int:
    """The number of equations. The error for another number says which part of the model is at fault."""
    _check_unknowns(economy)
    try:
        return problem.check_square(economy)
    except ModelError as error:
        if error.message.startswith("the model has"):
            from hfdsl.solve.diagnosis.counting import add_parts

            add_parts(error, economy)
        raise


def _check_unknowns(economy: Economy) -> None:
    count = 0
    for variable in economy.model.quantities_with_role("var"):
        with variable.origin.error_location():
            domain = variable.domain
            whole = math.prod(len(economy.elements(name)) for name in domain.sets)
            if (count := count + (economy.frame(domain).size if domain.conditions else whole)) > limits.UNKNOWNS:
                hint = "Let it exist for fewer rows, with a closing `if`."
                raise ModelError(
                    f"with this, the model has {count:,} unknowns; the limit is {limits.UNKNOWNS:,}", hint=hint
                )
