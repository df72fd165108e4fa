"""Likelihoods with many peaks: finite mixtures, and those with kinks. They are searched in all groups at once."""

from __future__ import annotations

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.estimate.common.estimates import Estimates
from hfdsl.model.check.criteria import Criterion
from hfdsl.model.check.estimate_block import Estimation
from .finite_mixture import fit_mixture
from .fits import concluded
from .form import class_densities
from .kinks import kinks_of
from .likelihood import Separable
from .profile import fit_profile


def searched(economy: Economy, estimation: Estimation) -> Estimates | None:
    """The estimates, if the block is of a kind that is searched here."""
    if not isinstance(estimation, Criterion) or not estimation.is_likelihood:
        return None
    with np.errstate(all="ignore"):
        if (likelihood := Separable.of(economy, estimation)) is None:
            return None
        if kinks := kinks_of(likelihood):
            return concluded(likelihood, fit_profile(likelihood, kinks))
        if parts := class_densities(likelihood):
            return concluded(likelihood, fit_mixture(likelihood, parts))
    return None
