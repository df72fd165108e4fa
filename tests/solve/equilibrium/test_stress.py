"""The first economies of the stress set, which benchmarks/convergence.py runs in full."""

from dataclasses import replace

import numpy as np
import pytest
from stress.economies import economy


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("stress")


# Those of `selection`, which end in 7, take long to derive.
@pytest.mark.parametrize("number", [number for number in range(10) if number != 7] + [*range(500, 508)])
def test_a_hard_economy_meets_its_hand_derived_conditions(folder, number):
    outcome, reason = economy(number)[0].outcome(folder, 600)
    assert outcome == "solved", reason


# In these, powers leave the range of a double: 20 and 90 are oligopolies, and 12 is an oligopsony.
@pytest.mark.parametrize("number", [12, 20, 90])
def test_an_extreme_economy_is_solved_where_a_long_double_is_a_double(folder, number, monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    outcome, reason = economy(number)[0].outcome(folder, 600)
    assert outcome == "solved", reason


def test_the_answer_to_another_economy_counts_as_wrong(folder):
    case = economy(1)[0]
    other = replace(case, settings={**case.settings, "gamma": 1.001 * case.settings["gamma"]})
    assert other.outcome(folder, 600)[0] == "wrong"
