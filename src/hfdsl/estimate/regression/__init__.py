"""Regressions: least squares, instrumental variables and panel GMM, with their linear parts solved directly."""
