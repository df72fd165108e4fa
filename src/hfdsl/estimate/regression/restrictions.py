"""What a regression's `subject_to` and `test` lines ask of each group's freed values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.errors import ModelError
from hfdsl.estimate.common.covariance import chi_squared_p
from hfdsl.estimate.common.estimates import NOT_IDENTIFIED
from hfdsl.model.check.regress_terms import Series
from hfdsl.support.array_types import Array
from .design import Function, Surface
from .group_result import Outcome
from .linear_algebra import whitener
from .sample import Sample


class Restrictions:
    def __init__(self, sample: Sample, gaps: Sequence[Series], word: str) -> None:
        frame = sample.unknowns.economy.frame(sample.regression.groups)
        self._surfaces = [x for gap in gaps for x in Surface.each(sample.unknowns, gap, frame, np.arange(frame.size))]
        if not all(surface.moves for surface in self._surfaces):
            raise ModelError(f"a `{word}` line restricts nothing that is estimated here")

    def functions(self, group: int, places: Array) -> list[Function]:
        return [surface.function(np.array([group]), places) for surface in self._surfaces]

    def wald(self, name: str, group: int, places: Array, found: Outcome) -> dict[str, float]:
        """The gaps at the estimates, against their covariance."""
        parts = [function(found.values) for function in self.functions(group, places)]
        if not parts:
            return {}
        gaps, slopes = np.concatenate([x for x, _ in parts]), np.vstack([x for _, x in parts])
        variance = slopes @ found.covariance @ slopes.T
        # A restriction that was imposed keeps a variance of rounding errors.
        has_variance = np.diag(variance) > 1e-10 * slopes**2 @ np.abs(np.diag(found.covariance))
        if not has_variance.all() or slopes[:, found.statuses == NOT_IDENTIFIED].any():
            return {name: np.nan, f"{name}_p": np.nan}
        terms = (whiten := whitener(variance)) @ gaps
        if not np.allclose(variance @ whiten.T @ terms, gaps, rtol=1e-6, atol=1e-6 * np.sqrt(np.diag(variance))):
            # Restrictions that contradict each other leave a gap in a direction that has no variance.
            return {name: np.nan, f"{name}_p": np.nan}
        return {name: terms @ terms, f"{name}_p": chi_squared_p(terms @ terms, len(terms))}
