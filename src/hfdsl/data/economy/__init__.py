"""Binds a model to its data: the elements of sets, joined columns, draws and parameter values."""
