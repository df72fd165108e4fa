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


@pytest.mark.parametrize("min_pairs", [0, np.inf], ids=["tested once for like rows", "tested for all pairs"])
def test_conditions_that_ignore_an_outer_letter(monkeypatch, min_pairs):
    monkeypatch.setattr("hfdsl.data.evaluation.row_ranges._MIN_PAIRS_TO_SHARE", min_pairs)
    sector, size = np.array([2, 0, 1, 0, 2, 2, 0]), np.array([5.0, 1, 2, 7, 3, 4, 6])
    result = baseline(
        """set sector[s] = 0..2; set firm[f, g] in sector = rows(firms); set power[k] = 1..3; set cutoff[b] = {0, 3, 9}
        param size[f] = firms.size
        var x[k, s, b]
        x[k, s, b] + sum(x[k, s, b] for g in s if size[g] > b) = sum(size[g]^k + x[k, s, b] for g in s if size[g] > b)
        report top[k, f] = rank(size[g]^k for g in s)
        report pairs[k] = sum(size[f]^k * b for f in firm for b in cutoff if size[f] > b)""",
        firms=pd.DataFrame({"sector": sector, "size": size}),
    )
    sums = [(size[(sector == s) & (size > b)] ** k).sum() for k in (1, 2, 3) for s in range(3) for b in (0, 3, 9)]
    close(result["x"], sums, 1e-8, 1e-9)
    close(result["top"], [1, 3, 1, 1, 3, 2, 2] * 3)
    close(result["pairs"], [3 * (size[size > 3] ** k).sum() for k in (1, 2, 3)])
