"""Sums over all but one's own element are taken without the pairs, and agree with the sums as written."""

import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load

from hfdsl import ModelError
from hfdsl.derive.markets import nesting
from hfdsl.derive.pipeline import derive
from hfdsl.model.ir import exclusions
from hfdsl.model.ir.printing import Printer
from hfdsl.support import limits

# The last sector has a single firm.
FIRMS = pd.DataFrame(
    {
        "firm": range(1, 41),
        "sector": [*(1 + i % 3 for i in range(39)), 4],
        "owner": [f"house {i * i % 7}" for i in range(40)],
        "a": np.random.default_rng(0).uniform(1, 2, 40),
    }
)
HEADER = """
set sector[s] = firms.sector
set firm[f, g] in sector = firms.firm
param owner[f] = firms.owner
param a[f] = firms.a in (0, inf)
"""
A, SECTOR, OWNER = (FIRMS[name].to_numpy() for name in ("a", "sector", "owner"))
OTHER, SAME_SECTOR, RIVAL = ~np.eye(40, dtype=bool), SECTOR[:, None] == SECTOR, OWNER[:, None] != OWNER


def total(terms, mask):
    return np.where(mask, terms, 0).sum(axis=1)


# Each has its value for a vector `x`, with the current firm in the rows of a matrix and the summed one in its columns.
SMOOTH = {
    "sum(x[g] for g in firm if g != f)": lambda x: total(x, OTHER),
    "sum(x[g] for g in s if f != g)": lambda x: total(x, OTHER & SAME_SECTOR),
    "sum(x[g] for g in s if not g == f and a[g] > 1.3)": lambda x: total(x, OTHER & SAME_SECTOR & (A > 1.3)),
    "sum(x[g] for g in firm if a[f] > 1.5 and g != f)": lambda x: total(x, OTHER & (A > 1.5)[:, None]),
    "sum(x[g] for g in firm if g != f and x[g] > 0.1)": lambda x: total(x, OTHER & (x > 0.1)),
    "sum(x[g] for g in firm if owner[g] != owner[f])": lambda x: total(x, RIVAL),
    "sum(x[g] for g in s if g != f and owner[f] != owner[g])": lambda x: total(x, RIVAL & SAME_SECTOR),
    "sum(x[g] for g in firm if owner[g] == owner[f] and g != f)": lambda x: total(x, ~RIVAL & OTHER),
    "sum(x[g] for g in firm if sector[g] != s)": lambda x: total(x, ~SAME_SECTOR),
    "sum(x[g] for g in firm if sector[g] != s or owner[g] != owner[f])": lambda x: total(x, ~SAME_SECTOR | RIVAL),
    "sum((g != f) * x[g] for g in firm)": lambda x: total(x, OTHER),
    "sum((x[g] if g != f else 0) for g in firm)": lambda x: total(x, OTHER),
    "sum(x[g]^2 for g in s if g != f)^0.5": lambda x: total(x**2, OTHER & SAME_SECTOR) ** 0.5,
    "log(sum(x[g] for g in firm if g != f))": lambda x: np.log(total(x, OTHER)),
    "mean(x[g] for g in firm if g != f, weight = a[g])": lambda x: total(A * x, OTHER) / total(A, OTHER),
    "prod(x[g]^0.01 for g in s if g != f)": lambda x: np.exp(total(np.log(x) / 100, OTHER & SAME_SECTOR)),
    "sum(a[f] * (x[g] - x[f]) for g in firm if g != f)": lambda x: total(A[:, None] * (x - x[:, None]), OTHER),
    "sum((x[g] / a[f])^0.7 for g in firm if g != f)": lambda x: total((x / A[:, None]) ** 0.7, OTHER),
    "sum(exp(x[g] - 2 * x[f]) for g in s if g != f)": lambda x: total(np.exp(x - 2 * x[:, None]), OTHER & SAME_SECTOR),
}
EXTREMES = {
    "max(x[g] for g in firm if g != f)": lambda x: np.where(OTHER, x, -np.inf).max(axis=1),
    "min(x[g] for g in firm if owner[g] != owner[f])": lambda x: np.where(RIVAL, x, np.inf).min(axis=1),
    "sum(1 for g in s if g != f)": lambda x: total(1, OTHER & SAME_SECTOR),
}


@pytest.fixture
def without_pairs(monkeypatch):
    """Rewrites every such sum, however short, and refuses to list as many rows as there are pairs in the sectors."""
    monkeypatch.setattr(exclusions, "MAX_PAIRS", 0)
    monkeypatch.setattr(limits, "ROWS", 400)


@pytest.fixture
def always_rewritten(monkeypatch):
    monkeypatch.setattr(exclusions, "MAX_PAIRS", 0)


@pytest.mark.usefixtures("without_pairs")
def test_reports():
    formulas = {**SMOOTH, **EXTREMES}
    reports = "".join(f"report r{number}[f] = {formula}\n" for number, formula in enumerate(formulas))
    result = baseline(f"{HEADER}param x[f] = 3 / a[f]\n{reports}", firms=FIRMS)
    for number, expected in enumerate(formulas.values()):
        close(result[f"r{number}"].sort_index(), expected(3 / A), rtol=1e-12)


@pytest.mark.usefixtures("without_pairs")
@pytest.mark.parametrize("formula", SMOOTH)
def test_equations(formula):
    x = baseline(f"{HEADER}var x[f] > 0\nx[f] = a[f] + 0.005 * {formula}", firms=FIRMS)["x"].sort_index().to_numpy()
    close(x, A + 0.005 * SMOOTH[formula](x))


@pytest.mark.usefixtures("without_pairs")
@pytest.mark.parametrize("large", ["1e30", "inf", "-inf"])
def test_one_term_that_dwarfs_the_rest(large):
    text = f"{HEADER}param x[f] = {large} if f == 5 else a[f]\nreport r[f] = sum(x[g] for g in s if g != f)"
    x = np.where(FIRMS.firm == 5, float(large), A)
    close(baseline(text, firms=FIRMS)["r"].sort_index(), total(x, OTHER & SAME_SECTOR), rtol=1e-14)


@pytest.mark.usefixtures("without_pairs")
@pytest.mark.parametrize(
    "definition, term", [("x[f] = a[f]", "size[g] * x[g]"), ("x[f] = size[f] * a[f]", "x[g]")], ids=["data", "solved"]
)
def test_one_firm_with_nearly_all_of_a_sum_in_an_equation(definition, term):
    text = f"""{HEADER}param size[f] = 1e20 if f == 5 else 1
        var x[f], z[f] > 0
        {definition}
        z[f] = sum({term} for g in firm if g != f)^0.5"""
    close(baseline(text, firms=FIRMS)["z"].sort_index(), total(np.where(FIRMS.firm == 5, 1e20, 1) * A, OTHER) ** 0.5)


@pytest.mark.usefixtures("always_rewritten")
def test_no_element_left():
    with pytest.raises(ModelError, match="a `mean` has no elements.*40"):
        baseline(f"{HEADER}param m[f] = mean(a[g] for g in s if g != f)", firms=FIRMS)
    # The lone firm's term and factor are read by no row.
    text = f"{HEADER}param b[f] = firms.b\nreport r[f] = sum(b[g] / (f != 40) for g in s if g != f)"
    result = baseline(text, firms=FIRMS.assign(b=np.where(SECTOR == 4, np.nan, A)))
    close(result["r"].sort_index(), total(A, OTHER & SAME_SECTOR))


@pytest.mark.usefixtures("always_rewritten")
def test_terms_that_tie_each_pair_are_summed_as_written():
    text = f"{HEADER}report r[f] = sum((1e9 + a[g] - a[f])^a[f] * abs(a[g] - a[f]) for g in firm if g != f)"
    gaps = A - A[:, None]
    close(baseline(text, firms=FIRMS)["r"].sort_index(), total((1e9 + gaps) ** A[:, None] * abs(gaps), OTHER))


MARKET = """
set sector[s] count 2
set firm[f, g] in sector count 3 {mass}
param c[f] = 1 + f / 10
param owner[f] = floor(f / 2)
market goods {{
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct {conduct}
    {demand}
}}
maximize profit[f] = (p[f] - c[f]) * y[f] {extra} over y[f]
"""
INVERSE = "p[f] = 10 - y[f] - 0.1 * sum(y[g] for g in firm if g != f)"
DIRECT = "y[f] = 10 - 2 * p[f] + 0.1 * sum(p[g] for g in s if g != f)"


@pytest.mark.usefixtures("always_rewritten")
@pytest.mark.parametrize(
    "conduct, demand, mass, extra",
    [
        ("cournot", INVERSE, "", ""),
        ("bertrand", INVERSE, "", ""),
        ("monopolistic", INVERSE, "", ""),
        ("cournot", DIRECT, "", ""),
        ("bertrand by owner[f]", INVERSE, "", ""),
        ("cournot", INVERSE, "mass 1 + f", ""),
        ("bertrand", DIRECT, "mass 1 + f / 4", ""),
        ("cournot", INVERSE, "", "- 0.05 * y[f] * mean(y[g] for g in s if g != f)"),
        ("cournot", "y[f] = 9 * p[f]^-4 * mean(p[g]^-1 for g in s if g != f)^-1", "", ""),
        ("bertrand", "y[f] = 9 * p[f]^-4 * prod(p[g]^0.5 for g in s if g != f)", "", ""),
    ],
)
def test_markets_have_closed_forms_that_agree_with_the_responses_of_pairs(monkeypatch, conduct, demand, mass, extra):
    text = MARKET.format(conduct=conduct, demand=demand, mass=mass, extra=extra)
    model = load(text)
    assert all(len(x.domain.letters) == 1 for x in derive(model._loaded.model).quantities_with_role("var"))
    result = model.solve(verify="all")["baseline"]
    monkeypatch.setattr(exclusions, "MAX_PAIRS", np.inf)
    monkeypatch.setattr(nesting, "find_exclusion", lambda leaf, model: None)
    close(result["y"], baseline(f"# Another text, so that it is derived anew.\n{text}")["y"])


def test_linear_cournot_with_many_firms():
    text = MARKET.format(conduct="cournot", demand=INVERSE.replace("0.1", "1e-4"), mass="", extra="")
    model = load(text.replace("count 3", "count 6000").replace("f / 10", "f / 1e4"))
    result = model.solve()["baseline"]
    # Each firm has 10 - c - (2 - b) y - b Y = 0.
    margins, b = 9 - np.arange(1, 12001) / 1e4, 1e-4
    close(result["y"], (margins - b * margins.sum() / (2 - b + b * 12000)) / (2 - b))
    derived = derive(model._loaded.model)
    assert "sum" not in Printer(derived.sets, derived.markets[0].rows.letters)(derived.equations[1].left)
