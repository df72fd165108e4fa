"""A small generated sample, and the start of a model that reads it."""

import warnings

import numpy as np
import pandas as pd
from helpers import load

_RANDOM = np.random.default_rng(1)
X, NOISE, W = _RANDOM.normal(1.5, 0.7, 240), _RANDOM.normal(size=240), _RANDOM.integers(0, 4, 240)
FIRMS = pd.DataFrame(
    {"x": X, "y": 1 + 2 * X + NOISE * X, "w": W, "sector": np.resize(["a", "b", "c"], 240), "town": np.arange(240) // 8}
)
Y = FIRMS.y.to_numpy()
HEAD = """
set sector[s, r] = firms.sector; set firm[f] in sector = rows(firms)
param x[f] = firms.x; param y[f] = firms.y; param w[f] = firms.w; param town[f] = firms.town
param mu = 0; param sd = 1 in (0, inf); param a = 0; param b = 0
let e[f] = y[f] - a - b * x[f]
"""
NORMAL = "free mu, sd; likelihood logpdf(normal(mu, sd), x[f]) for f in firm"
LINE = "free a, b; moments e[f], e[f] * x[f] for f in firm"


def solved(text, firms=FIRMS, **options):
    """The results; their `notes` stand in for the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return load(HEAD + text, firms=firms).solve(**options)


def statistics(results, at=-1):
    return results.estimates.attrs["fits"][at]["statistics"]
