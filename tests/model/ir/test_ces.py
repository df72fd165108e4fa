"""`ces` against its formula in high precision, and exponents that divide by zero."""

from pathlib import Path

import mpmath
import numpy as np
import pytest
from helpers import baseline, close, load

import hfdsl
from hfdsl.model.operators import casadi_functions

RHOS = [-40, -0.011, -0.009, -1e-9, 0, 1e-13, 1e-5, 0.5, 1]


def exact(rho, weights, inputs):
    with mpmath.workdps(120):
        rho, total = mpmath.mpf(rho) or mpmath.mpf(10) ** -50, mpmath.fsum(weights)
        return mpmath.fsum(w / total * mpmath.mpf(x) ** rho for w, x in zip(weights, inputs, strict=True)) ** (1 / rho)


def slope(function, at, order=1):
    with mpmath.workdps(120):
        return float(mpmath.diff(function, mpmath.mpf(at), order, h=mpmath.mpf(10) ** -20))


def test_both_forms_equal_the_formula_in_reports_and_in_equations():
    result = baseline(f"""
        set case[c] = 1..{len(RHOS)}; set input[i] = 1..4
        param rho[c] = {" + ".join(f"(c == {at + 1}) * ({x})" for at, x in enumerate(RHOS))}
        param w[i] = i; param unit = 1e9
        var x[i], Y[c], Z[c] > 0
        x[i] = unit * i^2
        Y[c] = ces(rho[c], w[i], x[i] for i in input if i < 4)
        ces(rho[c], 1, Z[c], 2, x[2], 3, x[3]) = Y[c]
        report listed[c] = ces(rho[c], 1, x[1], 2, x[2], 3, x[3])
    """)
    expected = [exact(rho, [1, 2, 3], [1e9, 4e9, 9e9]) for rho in RHOS]
    close([result["Y"], result["listed"]], [expected] * 2, 1e-10)
    close(result["Z"], 1e9, 1e-8)


def test_constants_zeros_and_masses():
    result = baseline("""
        set input[i] = 1..2; set kind[k] count 2 mass k
        param zero = 0; param half = 0.5; param w[i] = i - 1
        report folded = ces(0, 0.3, 4, 0.7, 1); report harmonic = ces(-1, 1, 1, 1, 3)
        report unused = ces(zero, w[i], 5 * w[i] for i in input) + ces(-half, zero, zero, 1, 2)
        report lacking = ces(zero, 1, zero, 1, 2) + ces(half, 1, zero, 1, 4)
        report counted = ces(zero, 1, 8^(k - 1) for k in kind)
    """)
    close([result[x] for x in ("folded", "harmonic", "unused", "lacking", "counted")], [4**0.3, 1.5, 7, 1, 4], 1e-13)


@pytest.mark.parametrize("order", range(4))
def test_exprel_in_a_kernel_equals_its_integral(order):
    points = [-6, -1, -0.99, 0, 1e-8, 0.99, 1, 6]
    expected = [mpmath.quad(lambda t, z=z: t**order * mpmath.exp(z * t), [0, 1]) for z in points]
    close([float(casadi_functions.exprel(z, order)) for z in points], expected, 1e-13)


def test_first_and_second_derivatives_in_every_argument():
    """Each first-order condition makes its choice a first derivative, and its response to the argument a second."""
    model = load("""
        param rho = 0; param a = 0.3; param K = 4
        var r, b, k, by_rho, by_a, by_K
        maximize gain = ces(r, b, k, 0.7, 2) over r, b, k {
            r = rho multiplier m_rho; b = a multiplier m_a; k = K multiplier m_K
        }
        by_rho = m_rho; by_a = m_a; by_K = m_K
        report rho_rho = derivative(by_rho, rho); report a_a = derivative(by_a, a); report K_K = derivative(by_K, K)
        report rho_K = derivative(by_K, rho)
    """)
    for rho in (0, 0.0099, 0.0101):
        result = model.solve(set={"rho": rho}, verify="none")["baseline"]
        along = {
            "rho": (lambda x: exact(x, [0.3, 0.7], [4, 2]), rho),
            "a": (lambda x, rho=rho: exact(rho, [x, 0.7], [4, 2]), 0.3),
            "K": (lambda x, rho=rho: exact(rho, [0.3, 0.7], [x, 2]), 4),
        }
        for name, (function, at) in along.items():
            close([result[f"by_{name}"], result[f"{name}_{name}"]], [slope(function, at, n) for n in (1, 2)], 1e-7)
        close(result["rho_K"], slope(lambda x: 0.3 * (exact(x, [0.3, 0.7], [4, 2]) / 4) ** (1 - x), rho), 1e-7)


@pytest.mark.parametrize("conduct", ["cournot", "bertrand", "monopolistic"])
def test_markups_in_a_market_pass_through_cobb_douglas(conduct):
    """Under nested CES demand a firm's elasticity is a mean of the two elasticities, weighted by its share."""
    model = load(f"""
        set firm[f, g] = 1..3
        param sigma = 1; param theta = 3; param a[f] = f / 6
        market goods {{
            var p[f], y[f], P > 0
            sells y[f] at p[f]
            conduct {conduct}
            P = ces(1 - sigma, a[g], p[g] for g in firm)
            y[f] = a[f] * (p[f] / P)^-sigma * P^-theta
        }}
        p[f] = 1 + f / 10
        report lerner[f] = 1 / goods.markup[f]
    """)
    for sigma in (1, 1 + 1e-9, 1.005, 5):
        shares = np.arange(1, 4) * (1 + np.arange(1, 4) / 10) ** (1.0 - sigma)
        shares *= (conduct != "monopolistic") / shares.sum()
        inverse = (1 - shares) / sigma + shares / 3 if conduct == "cournot" else 1 / ((1 - shares) * sigma + shares * 3)
        with np.errstate(divide="ignore"):
            close(model.solve(set={"sigma": sigma})["baseline"]["lerner"], 1 - inverse, 1e-8, 1e-12)


def test_a_firm_chooses_its_inputs():
    model = load("""
        set input[i] = 1..2
        param rho = 0; param a[i] = i; var x[i] > 0
        maximize profit = ces(rho, a[i], x[i] for i in input)^0.5 - sum(x[i] for i in input) over x[i]
    """)
    for rho in (0, -1):
        x = model.solve(set={"rho": rho}, strict=True)["baseline"]["x"].to_numpy()
        close(x[1] / x[0], 2 ** (1 / (1 - rho)))
        close(x.sum(), 0.5 * exact(rho, [1, 2], x) ** 0.5)


@pytest.mark.parametrize(
    "block",
    [
        "estimate { free rho, a; regress log(Y[f]) = log(made[f]) for f in firm }",
        "estimate { free rho, a; likelihood -(log(Y[f]) - log(made[f]))^2 for f in firm }",
        "calibrate { free rho, a; match Y[f] = made[f] if f == 2 or f == 30 }",
    ],
)
@pytest.mark.parametrize("truth", [0, -0.6])
def test_rho_is_fitted_from_zero_and_to_zero(block, truth):
    made = f"(0.3 * K[f]^{truth} + 0.7)^(1 / {truth})" if truth else "K[f]^0.3"
    results = load(f"""
        set firm[f] count 30
        param K[f] = f / 8; param Y[f] = {made}
        param rho = {0 if truth else 0.5}; param a = 0.5 in (0, 1)
        let made[f] = ces(rho, a, K[f], 1 - a, 1)
        {block}
    """).solve()
    close([results["baseline"]["rho"], results["baseline"]["a"]], [truth, 0.3], 1e-6, 1e-7)


def test_compile_shows_the_plain_formula(command):
    Path("m.hfm").write_text(
        "param rho = 0; param a = 0.3; var K > 0; maximize gain = ces(rho, a, K, 1 - a, 1) - K over K"
    )
    assert "(1 + K^rho * a - a)^(1 / rho - 1) * K^rho * a / K = 1" in command("compile", "m.hfm").out


def test_a_model_may_have_its_own_ces():
    assert baseline("function ces(x, s) = x * s; report y = ces(2, 3)")["y"] == 6
    assert baseline("param ces = 2; report y = ces(1, 1, ces, 1, 4)")["y"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("report y = ces(0, 1, 2, 3)", "a weight and a value for each input"),
        ("set s[i] = 1..2; report y = ces(i, 1, 2 for i in s)", "cannot vary over its inputs"),
        ("report y = ces(-inf, 1, 2, 1, 3)", "finite `rho`"),
        ("param s = 0; report y = ces(1 - 1 / s, 1, 2, 1, 3)", "finite `rho`|divides by `s`"),
        ("set s[i] continuum; param z[i] ~ pareto(4); report y = ces(0, 1, z[i] for i in s)", "over a continuum"),
    ],
)
def test_what_ces_cannot_do_is_refused_by_name(text, message):
    with pytest.raises(hfdsl.ModelError, match=message):
        baseline(text)


BY_HAND = "(0.3 * K^((s - 1) / s) + 0.7)^(s / (s - 1))"


@pytest.mark.parametrize(
    "text",
    [
        f"param K = 4; var Y > 0\nY = {BY_HAND}",
        f"var K, Y > 0; K = Y\nY = 2 * {BY_HAND}",
        f"param K = 4\nreport Y = {BY_HAND}",
        f"param K = 4; report Z = 2 * Y\nparam Y = {BY_HAND}",
        f"var K > 0\nmaximize gain = {BY_HAND} - K over K",
        "param e = 1 / (s - 1); param b = 1; var Y\nY = b^(2 * e)",
        "set t[i] = 1..2; param b = 1\nreport Y = sum(b^((s - i) / (s - 1)) for i in t)",
    ],
)
def test_an_exponent_that_divides_by_zero_is_an_error_with_its_place(text):
    with pytest.raises(hfdsl.ModelError, match=r"(?s)hfm:2:\d+: an exponent divides by `s - 1`, which is 0.*`ces\("):
        baseline(f"param s = 1; {text}")


@pytest.mark.parametrize("power", ["1^(0 / 0)", "1^(x / 0)", "f(1)"])
def test_so_is_one_among_constants(power):
    with pytest.raises(hfdsl.ModelError, match=r"(?s)this exponent divides by zero.*`ces\("):
        load(f"param x = 2; function f(s) = (0.5 * x^(s - 1) + 0.5)^(1 / (s - 1)); report y = {power}")


def test_guarded_and_infinite_exponents_still_work():
    result = baseline("""
        set time[t] = 0..2
        param s = 1; param T = inf; param b = 1; param unused = b^(1 / (s - 1))
        var x; 2^(1 / (x - 1)) = 1.2
        report guarded = 7 if s == 1 else unused + b^(1 / (s - 1))
        report forever = b^T + 0.5^T
        report growth[t] = (3^t)^(1 / t)
    """)
    close([result["guarded"], result["forever"], *result["growth"]], [7, 1, np.nan, 3, 3])
    close(result["x"], 1 + np.log(2) / np.log(1.2))
