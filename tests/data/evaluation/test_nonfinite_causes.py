"""One search finds why a value is not finite, for equations, parameters, exponents and a regression's sample."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import load

from hfdsl import ModelError, SolveError

FIRMS = pd.DataFrame({"f": [1, 2, 3], "a": [2, 0, 1], "b": [1, 2, -1]})
DATA = "set firm[f, g] = t.f; param a[f] = t.a; param b[f] = t.b; param inverse[f] = 1 / a[f]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("var x[f]; x[f] = 1 + log(a[f])", "takes the logarithm of `a[f]`, which is 0 for firm 2"),
        # A stored value is named, and its formula is not entered.
        ("var x[f]; x[f] = 1 + inverse[f]", "reads `inverse[f]`, which is inf for firm 2"),
        # The first term that fails is blamed, whichever operand fails in it.
        ("var x; x = sum(sqrt(b[g]) + 1 / a[g] for g in firm)", "divides by `a[g]`, which is 0 for firm 2"),
        # A branch that is not taken is not blamed.
        ("var x[f]; x[f] = sqrt(b[f]) if a[f] > 0 else 1", "power of `b[f]`, which is -1 for firm 3"),
        ("param u[f] = log(b[f]); var x[f]; x[f] = u[f]", "Its formula takes the logarithm of `b[f]`, which is -1"),
        # In an exponent, formulas and sums are entered.
        ("report r = 2^sum(inverse[g] for g in firm)", "an exponent divides by `a[f]`, which is 0 for firm 2"),
    ],
)
def test_the_error_names_the_operand_and_its_row(text, message):
    with pytest.raises((ModelError, SolveError), match=re.escape(message)):
        load(DATA + text, t=FIRMS).solve()


@pytest.mark.parametrize(
    ("regressor", "left_out"),
    [
        ("x[f, t]", {"have no `x`": 1}),
        ("log(w[f, t])", {"give no finite number": 1}),
        ("log_w[f, t]", {"have no usable `w`": 1}),
        ("both[f, t]", {"have no `x`": 1, "have no `both`": 1}),
        ("x[f, t - 1]", {"have no row in `p` at t - 1": 3, "have no `x` at t - 1": 1}),
        ("(x[f, t] if t > 2 else w[f, t])", {}),
    ],
)
def test_a_regression_traces_the_rows_that_it_leaves_out_to_the_table(regressor, left_out):
    panel = pd.DataFrame({"f": np.repeat([1, 2, 3], 4), "t": [1, 2, 3, 4] * 3, "y": np.sqrt(np.arange(12))})
    panel = panel.assign(x=[1, np.nan, *range(2, 12)], w=[*range(2, 13), 0])
    text = f"""
        set firm[f] = p.f; set year[t] = p.t; param k = 0
        param y[f, t] = p.y; param x[f, t] = p.x; param w[f, t] = p.w
        param log_w[f, t] = log(p.w); param both[f, t] = log(p.w) + p.x
        estimate fit {{ free k; regress y[f, t] = k * {regressor} for f in firm for t in year }}
    """
    assert load(text, p=panel).solve().estimates.attrs["fits"][0]["left_out"] == left_out


def test_an_exponent_in_a_where_blames_no_row_of_the_table_for_a_parameter(tmp_path):
    FIRMS.to_csv(path := tmp_path / "firms.csv", index=False)
    text = f"""
        set sector[s] = 1..2; param sigma[s] = s - 1
        data t = "{path.as_posix()}" where a < sum(2^(1 / (sigma[2] - 1)) for s in sector)
        set firm[f] = t.f; report n = sum(1 for f in firm)
    """
    with pytest.raises(ModelError, match=r"an exponent divides by `sigma\[2\] - 1`, which is 0\n"):
        load(text).solve()
