"""Solves a model at many points: sweeps over parameters, and replications over seeds."""
