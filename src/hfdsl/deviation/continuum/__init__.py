"""Replaces a continuum of firms by a finite grid, so that the check can move them."""
