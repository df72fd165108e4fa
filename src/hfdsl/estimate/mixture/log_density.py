"""Writes a log density out in the freed values that it reads."""

from __future__ import annotations

from collections.abc import Collection
from functools import cache

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import following
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.model.ir.arithmetic import number
from hfdsl.model.ir.nodes import ZERO, Expr, Leaf, Lookup, Op, Reduce, Text, all_of, choice, is_op, is_sum
from hfdsl.model.ir.rewrite import inline, map_leaves, names_in, substitute, unfold

# A sum over classes is written out if it has at most so many terms.
_MOST_TERMS = 12


def opened(term: Expr, freed: Collection[str], rows: Evaluator) -> Expr:
    """With the formulas of parameters that follow freed ones, short sums term by term, and choices that all rows share made."""
    economy = rows.economy
    formulas = following(economy, set(freed))
    for _ in formulas:
        term = inline(term, formulas, lambda x: economy.model.domain_of(x.target).at(formulas[x.target], x.indices))

    @cache
    def change(leaf: Leaf) -> Expr:
        if is_op(leaf, "if") and names_in(leaf.operands[0]).isdisjoint(freed):
            test = rows.numbers(leaf.operands[0])
            if np.all(test == test[0]):
                return map_leaves(leaf.operands[1 if test[0] else 2], change)
        if names_in(leaf).isdisjoint(freed):
            return leaf
        if isinstance(leaf, Op):
            return Op(leaf.operator, *(map_leaves(part, change) for part in leaf.operands))
        if isinstance(leaf, Reduce) and is_sum(leaf) and len(leaf.rule.bound) == 1:
            (letter,), conditions, body = unfold(leaf)
            keys = economy.elements(letter.set).keys
            if len(keys) <= _MOST_TERMS:
                picks = (Lookup(Text(key) if isinstance(key, str) else number(key), letter.set) for key in keys)
                whole = choice(all_of(*conditions), body, ZERO)
                return sympy.Add(*(map_leaves(substitute(whole, {letter: pick}), change) for pick in picks))
        return leaf

    return map_leaves(term, change)
