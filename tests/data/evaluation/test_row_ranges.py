"""Ranks of many terms, and conditions on one letter of a sum, against pandas and closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close

from hfdsl.data.statistics.group_statistics import rank_in_groups
from hfdsl.errors import ModelError


@pytest.mark.parametrize("change", [lambda x: x, np.round, lambda x: np.where(x > 2, np.nan, x)])
@pytest.mark.parametrize("group_count", [1, 7, 300])
def test_ranks_of_many_terms(change, group_count):
    random = np.random.default_rng(0)
    values, groups = change(random.normal(size=3000)), random.integers(0, group_count, 3000)
    close(rank_in_groups(values, groups), pd.Series(values).groupby(groups).rank("first", ascending=False))


@pytest.mark.parametrize(("window", "expected"), [(2, [30, 40, 50]), (0, [0, 0, 0]), (-1, [0, 0, 0]), (1, [6, 8, 10])])
def test_a_condition_on_the_summed_letter_alone(window, expected):
    text = f"""set year[t] = 3..5; set offset[d] = -4..4
    report x[t] = sum(t * d^2 for d in offset if abs(d) <= {window} and t > d - 9)"""
    close(baseline(text)["x"], expected)


def test_a_condition_with_no_value_is_still_an_error():
    text = "set year[t] = 1..3; set offset[d] = 1..3; param w[d] = 1 if d < 3\n"
    with pytest.raises(ModelError, match="offset 3"):
        baseline(text + "param x[t] = sum(t * d for d in offset if sqrt(2 - d) > 0 and t > d - 9)")
