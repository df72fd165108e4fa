"""Evaluates templates as they were written, with NumPy. It shares no code with the solver's kernels.

`Evaluator` is the entry point. Its `BaseEvaluator` selects rows, resolves indices and caches values. The rules for
operators, sums and powers are written against that base class, and `Evaluator` picks the rule for each node.

Formulas, sums and the verification of equations first try a *plan*, which `planned` makes once for a template and its
rows. It is a flat list of NumPy calls, each on only the axes that it depends on. Whatever a plan cannot evaluate in
plain doubles goes back to the rules.
"""
