"""The scalar variables of the decision makers' problems. A point is an array with one value for each of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# A sum in logs can still fall to zero, as profit does when nothing is sold. Its unit stays above this share of its
# scale, or its column of the Jacobian would vanish. The share is too small to matter anywhere else.
_MIN_SUM_UNIT = 1e-9


class VariableRole(IntEnum):
    """What a variable stands for. The search can move those above `RESPONSE`. From `CHOICE` on, they are choices."""

    SUM = 0  # The value of a sum, such as a price index or an objective.
    RESPONSE = 1  # A variable of a market that the decision maker does not choose.
    SLACK = 2  # The room left in an inequality.
    KINK_GAP = 3  # The difference between the two sides of a comparison.
    CHOICE = 4  # A chosen variable that is neither of the next two.
    NAMED_CHOICE = 5  # Of a market's price and quantity, the one that stands after `over`.
    IMPLIED_CHOICE = 6  # The other one.


@dataclass(frozen=True)
class ProblemVariables:
    """The properties of the variables. Every array has shape (variables,).

    Attributes:
        decision_maker: Whose problem the variable is in. No equation links two decision makers.
        values: The values at the equilibrium.
        roles: The `VariableRole`.
        scales: A typical size, which tolerances are relative to.
        in_logs: Whether a step multiplies the variable by `exp(step)`. Otherwise it adds `step * scale`.
        lower, upper: The bounds, which may be infinite.
        lower_closed, upper_closed: Whether the variable may equal that bound.
        is_equality: Whether it is the gap of `==` or `!=`, so that the kink itself differs from both of its sides.
        is_step: Whether it is the gap of `floor` or `ceil`, which has a kink at every whole number and not only at 0.
    """

    decision_maker: IntArray
    values: FloatArray
    roles: IntArray
    scales: FloatArray
    in_logs: BoolArray
    lower: FloatArray
    upper: FloatArray
    lower_closed: BoolArray
    upper_closed: BoolArray
    is_equality: BoolArray
    is_step: BoolArray

    @staticmethod
    def build(decision_maker: IntArray, **properties: ArrayLike) -> ProblemVariables:
        """Builds variables from arrays, or from scalars that they share. By default they have no bound or flag."""
        flags = dict.fromkeys(("in_logs", "lower_closed", "upper_closed", "is_equality", "is_step"), False)
        properties = {"lower": -np.inf, "upper": np.inf, **flags, **properties}
        arrays = {name: np.broadcast_to(value, len(decision_maker)) for name, value in properties.items()}
        return ProblemVariables(decision_maker, **arrays)

    @staticmethod
    def concatenate(blocks: Sequence[ProblemVariables]) -> ProblemVariables:
        """Returns the variables of all the blocks, in order and in new arrays."""
        columns = ([getattr(block, column.name) for block in blocks] for column in fields(ProblemVariables))
        return ProblemVariables(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.values)

    def units(self, points: FloatArray) -> FloatArray:
        """Returns how much each variable changes per unit of step at the points, with their shape (..., variables)."""
        floors = _MIN_SUM_UNIT * self.scales * (self.roles == VariableRole.SUM)
        return np.where(self.in_logs, np.abs(points) + floors, self.scales)

    def apply_steps(self, points: FloatArray, steps: FloatArray) -> FloatArray:
        """Returns the points after the steps, whatever the bounds. The two broadcast to (..., variables)."""
        return np.where(self.in_logs, points * np.exp(steps), points + steps * self.scales)
