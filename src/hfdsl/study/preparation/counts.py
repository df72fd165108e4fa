"""Checks that an economy has as many equations as unknowns, and not too many."""

from __future__ import annotations

import math

from hfdsl.compile.formulation.problem import check_square
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.support import limits


def check_counts(economy: Economy) -> int:
    """Returns the number of equations. If the unknowns are not as many, the ModelError says which part is at fault."""
    _check_unknown_limit(economy)
    try:
        return check_square(economy)
    except ModelError as error:
        if error.message.startswith("the model has"):
            from hfdsl.solve.diagnosis.counting import locate_count_mismatch

            locate_count_mismatch(error, economy)
        raise


def _check_unknown_limit(economy: Economy) -> None:
    """Raises ModelError at the variable that takes the number of unknowns over the limit."""
    count = 0
    for variable in economy.model.quantities_with_role("var"):
        with variable.origin.error_location():
            domain = variable.domain
            # A domain with no conditions is counted without building its rows, which might not fit in memory.
            full_size = math.prod(len(economy.elements(name)) for name in domain.sets)
            count += economy.frame(domain).size if domain.conditions else full_size
            if count > limits.UNKNOWNS:
                message = f"with this, the model has {count:,} unknowns; the limit is {limits.UNKNOWNS:,}"
                raise ModelError(message, hint="Let it exist for fewer rows, with a closing `if`.")
