"""Runs `estimate` blocks: likelihoods, moments, regressions and mixtures, with their standard errors."""
