"""Evaluates templates as they were written, with NumPy. It shares no code with the solver's kernels.

`Evaluator` is the entry point. Its `BaseEvaluator` selects rows, resolves indices and caches values. The rules for
operators, sums and powers are written against that base class, and `Evaluator` picks the rule for each node.
"""
