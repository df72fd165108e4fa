import numpy as np
import pandas as pd
import pytest

from hfdsl.solve.entry.ranking import mark_best


@pytest.mark.parametrize("better_half", [False, True])
@pytest.mark.parametrize("size", [0, 1, 7, 400])
def test_the_best_rows_are_those_that_pandas_ranks_first(size, better_half):
    random = np.random.default_rng(size)
    values = [-np.inf, -1e300, -2.5, -1e-300, -0.0, 0.0, 1e-300, 1.0, 1.001, 1e300, np.inf, np.nan]
    scores, groups = random.choice(values, size), 3 * random.integers(0, 40, size)
    by_group = pd.Series(scores).groupby(groups)
    ranks = by_group.rank(method="first", ascending=False, na_option="bottom")
    expected = ranks <= (by_group.transform("size") // 2 if better_half else 1)
    assert list(mark_best(scores, groups, better_half)) == list(expected)


@pytest.mark.parametrize("size", [1e-200, 1.0, -1.0, 1e200])
def test_rounding_errors_break_no_tie(size):
    scores = size * np.array([1 - 1e-13, 1, 1 + 1e-13, 1 - 2e-13])
    assert list(mark_best(scores, np.zeros(4, int), better_half=True)) == [True, True, False, False]
