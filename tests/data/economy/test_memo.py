"""A changed copy of a memo drops just the results that read what changed, with or without an index of them."""

import numpy as np
import pytest

from hfdsl.data.economy import memo
from hfdsl.data.economy.memo import Memo


@pytest.mark.parametrize("threshold", [1, 10**9])
def test_copies_keep_just_the_valid_results(threshold, monkeypatch):
    monkeypatch.setattr(memo, "_MIN_INDEXED_RESULTS", threshold)
    random, family = np.random.default_rng(0), [(Memo(), {})]
    for _ in range(200):
        parent, reads = family[random.integers(max(0, len(family) - 3), len(family))]
        for key in random.integers(300, size=20).tolist():
            names = reads.setdefault(key, set(map(str, random.integers(200, size=2))))
            parent.memoize((key,), lambda: None, names)
        changed = str(random.integers(200))
        family.append((parent._copy_without({changed}), {k: x for k, x in reads.items() if changed not in x}))
        assert {key for (key,) in family[-1][0].memoized} == set(family[-1][1])


def test_a_shared_result_serves_only_copies_that_agree_on_what_it_read():
    def find(copy, value):
        return copy.share(("key",), lambda: copy.memoize(("x",), lambda: value, ["x"]))

    root = Memo()
    assert find(root._copy_without({"y"}), 1) == 1
    assert find(root._copy_without({"z"}), 2) == 1
    assert find(root._copy_without({"x"}), 3) == 3
    assert find(root._copy_without({"x"}), 4) == 4
