"""Melitz and Ottaviano (2008): linear demand, with free entry written as the paper's totals."""

import numpy as np
import pytest
from helpers import baseline, close

ECONOMY = """
param alpha = 10; param gamma = 2; param k = 3; param cM = 5; param fE = 1
set city[s] = 1..2
param L[s] = 10^s
set firm[f] in city continuum mass N[s]
param phi[f] ~ pareto(k, 1 / cM)
var N[s] > 0
market goods {
    var p[f], q[f], Q[s] > 0
    sells q[f] at p[f] if alpha - Q[s] / L[s] >= 1 / phi[f]
    conduct monopolistic
    p[f] = alpha - (gamma * q[f] + Q[s]) / L[s]
    Q[s] = sum(q[f] for f in s)
}
maximize profit[f] = (p[f] - 1 / phi[f]) * q[f] over q[f]
report cutoff[s] = alpha - Q[s] / L[s]
report sellers[s] = sum(exists(q[f]) for f in s)
"""


@pytest.mark.parametrize(
    "entry",
    ["sum(profit[f] for f in s) = N[s] * fE", "sum(profit[f] for f in s) - sum(fE for f in s) = 0"],
)
def test_the_cutoff_and_the_number_of_sellers_have_their_closed_forms(entry):
    result = baseline(ECONOMY + entry)
    cutoffs = [(2 * 4 * 5 * 2 * 5**3 / size) ** (1 / 5) for size in (10, 100)]
    close(result["cutoff"], cutoffs)
    close(result["sellers"], [2 * 4 * 2 * (10 - cutoff) / cutoff for cutoff in cutoffs])


def test_a_sample_with_free_entry_and_a_choke_price():
    result = baseline("""
        set firm[f] count 50 mass J / 50
        param c[f] = f / 25
        var J > 0
        market goods {
            var p[f], q[f], Q > 0
            sells q[f] at p[f] if profit[f] >= 0
            conduct monopolistic
            entry from none by -c[f]
            p[f] = 5 - q[f] / 100 - Q
            Q = sum(q[f] for f in firm) / 100
        }
        maximize profit[f] = (p[f] - c[f]) * q[f] over q[f]
        sum(profit[f] for f in firm) = J
    """)
    margins = np.maximum(5 - result["Q"] - np.arange(1, 51) / 25, 0)
    close(np.mean(100 * margins**2 / 4), 1)
