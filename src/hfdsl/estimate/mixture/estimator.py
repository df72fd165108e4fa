"""Recognises a likelihood with kinks or a finite mixture, and runs the global search that suits it."""

from __future__ import annotations

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.estimate.common.estimates import Estimates
from hfdsl.model.ir.estimation import Criterion, Estimation
from .finite_mixture import fit_mixture
from .fits import build_estimates
from .form import find_class_log_densities
from .kinks import find_likelihood_kinks
from .likelihood import SeparableLikelihood
from .log_density import LogDensity
from .profile import fit_profile


def try_estimate(economy: Economy, estimation: Estimation) -> Estimates | None:
    """Returns the maximum likelihood estimates of a finite mixture, or of a likelihood with kinks in one freed value.

    Returns None for any other block, which is left to the general estimator. Raises `SolveError` if every group fails.
    """
    if not isinstance(estimation, Criterion) or not estimation.is_likelihood:
        return None
    with np.errstate(all="ignore"):
        density = LogDensity.try_build(economy, estimation)
        if density is None:
            return None
        comparisons, class_log_densities = density.comparisons(), find_class_log_densities(density)
        likelihood = SeparableLikelihood.try_build(density) if comparisons or class_log_densities else None
        if likelihood is None:
            return None
        if kinks := find_likelihood_kinks(likelihood, comparisons):
            return build_estimates(likelihood, fit_profile(likelihood, kinks))
        if class_log_densities:
            return build_estimates(likelihood, fit_mixture(likelihood, class_log_densities))
    return None
