"""The two-sample Kolmogorov-Smirnov test."""

from __future__ import annotations

import warnings

import numpy as np

from hfdsl.data.arrays.frame import distinct_rows
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import groups_of, terms_of
from hfdsl.model.ir.nodes import Reduce
from hfdsl.support.array_types import Array


def kolmogorov_smirnov(evaluator: Evaluator, one: Reduce, other: Reduce, wants_p: bool) -> Array:
    """Each sample is what a reduction runs over. Not a number where one is empty or has a value that is none."""
    from scipy.stats import ks_2samp

    (firsts, own), (seconds, theirs) = _samples(evaluator, one), _samples(evaluator, other)
    rows, inverse = distinct_rows([own, theirs], [len(firsts), len(seconds)], evaluator.frame.size)
    found = np.full(len(rows), np.nan)
    for at, row in enumerate(rows):
        pair = firsts[own[row]], seconds[theirs[row]]
        if all(map(len, pair)):
            with warnings.catch_warnings():
                # SciPy says so when it takes the asymptotic distribution for the exact one.
                warnings.simplefilter("ignore", RuntimeWarning)
                found[at] = ks_2samp(*pair)[wants_p]
    return found[inverse]


def _samples(evaluator: Evaluator, leaf: Reduce) -> tuple[list[Array], Array]:
    groups, inverse, key = groups_of(evaluator, leaf)
    terms = terms_of(evaluator, leaf, groups, key, leaf.rule.conditions)
    values = evaluator.on(terms).numbers(leaf.rule.operands[0])[np.argsort(terms.origins, kind="stable")]
    return np.split(values, np.cumsum(np.bincount(terms.origins, minlength=groups.size))[:-1]), inverse
