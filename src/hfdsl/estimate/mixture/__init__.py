"""Maximises likelihoods with many local maxima, finite mixtures and those with kinks, in all groups at once."""
