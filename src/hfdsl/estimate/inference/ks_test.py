"""Evaluates `ks_distance` and `ks_p_value` with SciPy's two-sample Kolmogorov-Smirnov test."""

import warnings

import numpy as np

from hfdsl.data.arrays.frame import find_distinct_rows
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.row_ranges import find_reduction_groups, find_reduction_terms
from hfdsl.estimate.common.groups import split_by_group
from hfdsl.model.ir.nodes import Reduce
from hfdsl.support.array_types import FloatArray, IntArray


def kolmogorov_smirnov(evaluator: Evaluator, first: Reduce, second: Reduce, p_value: bool) -> FloatArray:
    """Returns the Kolmogorov-Smirnov statistic in each of the evaluator's rows, or the p-value if `p_value` is true.

    The two samples are the terms that the reductions `first` and `second` run over. The result is NaN in a row where
    either sample is empty or holds NaN.
    """
    from scipy.stats import ks_2samp

    first_samples, first_of_row = _samples_of(evaluator, first)
    second_samples, second_of_row = _samples_of(evaluator, second)
    counts = [len(first_samples), len(second_samples)]
    rows, inverse = find_distinct_rows([first_of_row, second_of_row], counts, evaluator.frame.size)
    results = np.full(len(rows), np.nan)
    for position, row in enumerate(rows):
        samples = first_samples[first_of_row[row]], second_samples[second_of_row[row]]
        if all(map(len, samples)):
            # SciPy warns when it takes the asymptotic distribution in place of the exact one.
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                test = ks_2samp(*samples)
            results[position] = test.pvalue if p_value else test.statistic
    return results[inverse]


def _samples_of(evaluator: Evaluator, reduction: Reduce) -> tuple[list[FloatArray], IntArray]:
    """Returns the distinct samples of terms that `reduction` runs over, and the sample number of each evaluator row."""
    groups, sample_of_row, key = find_reduction_groups(evaluator, reduction)
    terms = find_reduction_terms(evaluator, reduction, groups, key, reduction.body.conditions)
    values = evaluator.on(terms).numbers(reduction.body.operands[0])
    return [values[rows] for rows in split_by_group(terms.origins, groups.size)], sample_of_row
