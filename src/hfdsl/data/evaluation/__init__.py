"""Evaluates templates as they were written, with NumPy. It shares no code with the solver's kernels."""
