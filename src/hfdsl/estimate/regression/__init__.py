"""Regressions: least squares, instruments and panel GMM, with their linear parts solved directly."""

from .estimator import estimate

__all__ = ["estimate"]
