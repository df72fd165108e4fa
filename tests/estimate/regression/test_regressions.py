import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, load, outside, slopes
from linearmodels import IV2SLS, IVGMM, PanelOLS
from scipy.optimize import least_squares

from hfdsl import ModelError, SolveError

PANEL = """
set firm[f] = panel.firm; set year[t] = panel.year
param listed[f, t] = exists(panel.year)
param y[f, t] = panel.y if listed[f, t]; param x[f, t] = panel.x if listed[f, t]
param z[f, t] = panel.z if listed[f, t]
param a = 0; param b = 0; param e[f, t] = 0 if listed[f, t]
"""
ROWS = "for f in firm for t in year"


@pytest.fixture(scope="module")
def panel():
    """Unbalanced, with gaps, in no order."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"firm": np.repeat(np.arange(60), 8), "year": np.tile(np.arange(2001, 2009), 60)})
    table["z"] = random.normal(size=480) + np.repeat(random.normal(size=60), 8)
    table["x"] = table.z + random.normal(size=480)
    table["y"] = 0.5 * table.x + table.firm % 3 + np.sin(table.year) + random.normal(size=480) * (1 + abs(table.z))
    return table.assign(sector=table.firm % 4, w=random.uniform(0.5, 2, 480)).sample(400, random_state=0)


def fit(lines, table, head=""):
    results = load(f"{PANEL}{head}\nestimate fit {{ {lines} }}", panel=table).solve()
    return results.estimates, results.estimates.attrs["fits"][0], results["baseline"]


def lagged(table, lag=1):
    return table.merge(table.assign(year=table.year + lag), on=["firm", "year"], suffixes=("", "_lag"))


def test_least_squares_keeps_its_residuals(panel):
    found, record, values = fit(f"free a, b; regress y[f, t] = a + b * x[f, t] {ROWS}; residual e[f, t]", panel)
    peer = sm.OLS(panel.y, sm.add_constant(panel.x)).fit(cov_type="HC0")
    close(found.estimate, peer.params)
    close(found.error, peer.bse)
    close(record["statistics"]["r_squared"], peer.rsquared)
    close(values["e"].loc[list(zip(panel.firm, panel.year, strict=True))], peer.resid, atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_two_way_effects_and_clusters(panel, weighted):
    lines = f"free b; regress y[f, t] = b * x[f, t] {ROWS}; absorb f, t; errors robust by f, t"
    found, *_ = fit(lines + "; weights panel.w" * weighted, panel)
    table = panel.set_index(["firm", "year"]).sort_index()
    peer = PanelOLS(table.y, table.x, entity_effects=True, time_effects=True, weights=table.w if weighted else None)
    peer = peer.fit(
        cov_type="clustered", cluster_entity=True, cluster_time=True, debiased=False, auto_df=False, count_effects=False
    )
    close(found.estimate, peer.params)
    close(found.error, peer.std_errors, 1e-8)


def test_joint_effects_equal_dummies(panel):
    lines = f"free b; regress y[f, t] = b * x[f, t] {ROWS}; absorb f, joint(cell[f], t)"
    found, *_ = fit(lines, panel, "param cell[f] = panel.sector")
    dummies = pd.get_dummies(pd.DataFrame({"f": panel.firm, "st": panel.sector * 10_000 + panel.year}).astype(str))
    close(found.estimate, np.linalg.lstsq(np.column_stack([panel.x, dummies]).astype(float), panel.y)[0][:1])


@pytest.mark.parametrize("steps", [1, 2])
def test_instruments_on_real_data(steps):
    table = pd.read_csv(outside("spain_firms/Snmesp.csv")).rename(columns={"n": "x", "k": "z"})
    lines = f"free b, a, c; regress y[f, t] = a + b * x[f, t] + c * z[f, t] {ROWS}; errors robust by f"
    found, record, _ = fit(
        f"{lines}; instruments 1, z[f, t], x[f, t - 1], z[f, t - 1]; steps {steps}", table, "param c = 0"
    )
    rows = lagged(table)
    parts = rows.y, sm.add_constant(rows.z), rows.x, rows[["x_lag", "z_lag"]]
    clusters = rows.firm.astype(int)
    peer = IV2SLS(*parts) if steps == 1 else IVGMM(*parts, weight_type="clustered", clusters=clusters)
    peer = peer.fit(cov_type="clustered", clusters=clusters)
    close(found.estimate[0], peer.params["x"], 1e-8)
    close(found.error[0], peer.std_errors["x"], 1e-7)
    if steps == 2:
        close(record["statistics"]["hansen_j"], peer.j_stat.stat, 1e-8)


def test_a_polynomial_control_equals_its_terms(panel):
    lines = f"free b; regress y[f, t] = b * x[f, t] {ROWS}; controls polynomial(z[f, t], t, degree = 2)"
    found, *_ = fit(lines, panel)
    z, t = panel.z, panel.year - 2004
    peer = sm.OLS(panel.y, np.column_stack([panel.x, z**0, z, t, z * z, z * t, t * t])).fit(cov_type="HC0")
    close(found.estimate, peer.params.iloc[:1])
    close(found.error, peer.bse.iloc[:1])


@pytest.mark.parametrize(
    ("controls", "basis"),
    [
        ("polynomial(y[f, t - 1] - b * x[f, t - 1], degree = 2)", lambda w: [w**0, w, w**2]),
        ("1, tanh(y[f, t - 1] - b * x[f, t - 1])", lambda w: [w**0, np.tanh(w)]),
    ],
)
def test_concentrating_controls_out_equals_fitting_them(panel, controls, basis):
    found, *_ = fit(f"free b; regress y[f, t] - b * x[f, t] {ROWS}; controls {controls}; starts 2", panel)
    rows = lagged(panel)

    def residuals(point):
        return rows.y - point[0] * rows.x - point[1:] @ np.array(basis(rows.y_lag - point[0] * rows.x_lag))

    point = least_squares(residuals, np.zeros(1 + len(basis(rows.y))), "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15).x
    influence = np.linalg.pinv(slopes(residuals, point)) * residuals(point).to_numpy()
    close(found.estimate, point[:1], 1e-6)
    close(found.error, np.linalg.norm(influence[0]), 1e-6)


def test_a_parameter_may_follow_a_freed_one(panel):
    found, *_ = fit(f"free a, b; regress y[f, t] = a + c * x[f, t] {ROWS}; starts 1", panel, "param c = exp(b)")
    close(found.estimate[1], np.log(np.polyfit(panel.x, panel.y, 1)[0]), 1e-7)


@pytest.mark.parametrize(("limit", "binding"), [(0.2, 1), (5, 0)])
def test_an_inequality_binds_or_not(panel, limit, binding):
    lines = f"free a, b; regress y[f, t] = a * z[f, t] + b * x[f, t] {ROWS}; subject_to a + b <= {limit}"
    found, record, _ = fit(lines, panel)
    if binding:
        peer = sm.OLS(panel.y - limit * panel.x, panel.z - panel.x).fit(cov_type="HC0")
        close(found.estimate, [peer.params.iloc[0], limit - peer.params.iloc[0]], 1e-6)
        close(found.error, [peer.bse.iloc[0]] * 2, 1e-6)
    else:
        close(found.estimate, sm.OLS(panel.y, panel[["z", "x"]]).fit().params)
    assert record["statistics"]["binding"] == binding


@pytest.mark.parametrize("instruments", ["", "; instruments x[f, t] - z[f, t]"])
def test_an_equality_is_imposed(panel, instruments):
    lines = f"free a, b; regress y[f, t] = a * z[f, t] + b * x[f, t] {ROWS}; subject_to a + b == 2{instruments}"
    found, *_ = fit(lines, panel)
    peer = sm.OLS(panel.y - 2 * panel.x, panel.z - panel.x).fit(cov_type="HC0")
    close(found.estimate, [peer.params.iloc[0], 2 - peer.params.iloc[0]], 1e-6)
    close(found.error, [peer.bse.iloc[0]] * 2, 1e-6)


def test_wald_tests(panel):
    lines = f"free a, b; regress y[f, t] = a * z[f, t] + b * x[f, t] {ROWS}; errors robust by f"
    _, record, _ = fit(f"{lines}; test one = a + b == 1; test both = a == 0 and b == 0.5", panel)
    peer = sm.OLS(panel.y, panel[["z", "x"]]).fit(
        cov_type="cluster", cov_kwds={"groups": panel.firm, "use_correction": False}
    )
    for name, restrictions in (("one", "z + x = 1"), ("both", "z = 0, x = 0.5")):
        test = peer.wald_test(restrictions, scalar=True)
        close([record["statistics"][name], record["statistics"][f"{name}_p"]], [test.statistic, test.pvalue], 1e-7)
    _, record, _ = fit(f"{lines}; test twice = a == 0 and 2 * a == 0; test never = a == 0 and a == 1", panel)
    close(record["statistics"]["twice"], peer.tvalues["z"] ** 2, 1e-7)
    assert pd.isna(record["statistics"]["never"])


def test_a_nonlinear_function_of_sums(panel):
    head = "set power[p] = 0..1; param c[p] = 0.1"
    lines = f"free a, c[p]; regress y[f, t] = a + exp(sum(c[p] * x[f, t]^p for p in power)) * z[f, t] {ROWS}; starts 1"
    found, *_ = fit(lines, panel, head)

    def residuals(point):
        return panel.y - point[0] - np.exp(point[1] + point[2] * panel.x) * panel.z

    point = least_squares(residuals, [0, 0.1, 0.1], "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15).x
    close(found.estimate, point, 1e-5)
    close(
        found.error,
        np.linalg.norm(np.linalg.pinv(slopes(residuals, point)) * residuals(point).to_numpy(), axis=1),
        1e-5,
    )


def test_a_polynomial_control_already_holds_the_constant_instrument(panel):
    lines = f"free b; regress y[f, t] - b * x[f, t] {ROWS}; starts 2; instruments z[f, t], z[f, t - 1]"
    controls = "controls polynomial(y[f, t - 1] - b * x[f, t - 1], degree = 1)"
    (one, record, _), (other, *_) = (fit(f"{lines}{more}; {controls}", panel) for more in (", 1", ""))
    close(one[["estimate", "error", "hansen_j"]], other[["estimate", "error", "hansen_j"]], 1e-6)
    assert record["statistics"]["spare_moments"] == 1


def test_an_outcome_that_the_effects_explain_has_a_slope_of_zero(panel):
    found, *_ = fit(f"free b; regress sin(t) = b * x[f, t] {ROWS}; absorb f, t; errors robust by f, t", panel)
    assert (found.estimate[0], found.error[0]) == (0, 0)


def test_an_exact_fit_is_no_estimate_of_a_law_of_motion(panel):
    lines = f"free b; regress y[f, t] - b * x[f, t] {ROWS}; instruments z[f, t]; starts 2"
    with pytest.raises(SolveError, match="fits exactly without its controls"):
        fit(f"{lines}; controls polynomial(y[f, t - 1] - b * x[f, t - 1], degree = 1)", panel.eval("y = 1 + 2 * x"))


@pytest.mark.filterwarnings("ignore:the estimate")
@pytest.mark.parametrize(
    ("lines", "head", "status"),
    [
        ("regress y[f, t] = b * x[f, t] + c * z[f, t] {}", "param c = 2 in (1, inf)", "at its bound"),
        ("regress y[f, t] = b * x[f, t] + c * f {}; absorb f, t", "param c = 0", "not identified"),
    ],
)
def test_a_doubtful_value_has_no_error(panel, lines, head, status):
    found, *_ = fit("free b, c; " + lines.format(ROWS), panel, head)
    assert list(found.status) == ["", status]
    assert list(found.error.isna()) == [False, True]


@pytest.mark.filterwarnings("ignore:the estimate")
def test_each_horizon_is_a_regression_of_its_own(panel):
    text = f"""{PANEL} set horizon[h] = {{0, 2, 9}}; param c[h] = 0
        estimate fit for h in horizon {{ free c[h]; regress y[f, t + h] = c[h] * x[f, t] {ROWS}; controls 1 }}"""
    found = load(text, panel=panel).solve().estimates
    close(found.estimate[:2], [np.polyfit(rows.x_lag, rows.y, 1)[0] for rows in (lagged(panel, 0), lagged(panel, 2))])
    assert found.status[2] == "failed" and np.isnan(found.estimate[2])


def test_every_row_is_accounted_for():
    table = pd.DataFrame({"firm": [*"aaaaabbbbcc"], "year": [1, 2, 3, 4, 6, 1, 2, 3, 4, 1, 2], "z": 1.0})
    table = table.assign(x=np.arange(11.0) ** 2 + 1, y=np.sqrt(np.arange(11.0)))
    table.loc[1, "y"], table.loc[5, "z"] = np.nan, 0
    lines = f"free b; regress y[f, t] = sum(b * x[f, t - d] for d in lag) {ROWS} if z[f, t] > 0; absorb f"
    _, record, _ = fit(lines, table, "set lag[d] = 0..1")
    assert record["observations"] == 5
    assert record["left_out"] == {
        "fail `z[f, t] > 0`": 1,
        "have no `y`": 1,
        "have no row in `panel` at another period": 3,
        "are alone in a fixed effect": 1,
    }


def test_a_condition_may_ask_whether_a_fitted_value_exists(panel):
    found, *_ = fit(f"free b; regress y[f, t] = b * x[f, t] {ROWS} if exists(b * z[f, t - 1])", panel)
    close(found.estimate, sm.OLS(lagged(panel).y, lagged(panel).x).fit().params)


@pytest.mark.parametrize("right", ["b * (z[f, t] > a)", "(b if z[f, t] > a else 1) * x[f, t]"])
def test_a_threshold_does_not_pass_for_unidentified(panel, right):
    with pytest.raises(SolveError, match="`a` is a threshold"):
        fit(f"free a, b; regress y[f, t] = {right} {ROWS}", panel)


def test_a_recursion_in_a_freed_value_is_refused(panel):
    with pytest.raises(ModelError, match="`stock` reads its own lags"):
        fit(f"free b; regress y[f, t] = stock[t] {ROWS}", panel, "param stock[t] = b * stock[t - 1] if t > 2001 else 1")


def test_a_minimum_that_is_no_root_is_refused(panel):
    with pytest.raises(SolveError, match="no start leads to a root"):
        fit(f"free b; regress x[f, t] * (1 + (b - 1)^2) {ROWS}; instruments z[f, t]; starts 1", panel)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("free a, b; {}", "`a` is freed, but the regression does not hold it"),
        ("{}", "needs a `free` line or a `residual` line"),
        ("free b; {} if t > 3000", "has no observations"),
        ("free b; {}; controls polynomial(z[f, t])", "`polynomial` is not written so"),
        ("free b; {}; controls polynomial(z[f, t], degree = 1.5)", "`degree` takes a whole number"),
        ("free b; {}; controls polynomial(z[f, t], y[f, t], degree = 90)", "the limit is 2,000"),
        ("free b; {}; controls z[f, t] if t > 2003", "picks columns"),
        ("free b; {}; controls lags(z[f, t], 1)", "`lags` gives instruments"),
        ("free b; {}; instruments b * z[f, t]", "an instrument cannot depend on a freed value"),
        ("free b; {}; instruments z[f, t]; controls z[f, t]", "0 instruments for 1 freed value"),
        ("free b; {} if x[f, t] > b", "cannot depend on `b`, which it frees"),
        ("free b; {}; absorb z[f, t] > b", "cannot depend on `b`, which it frees"),
        ("free b; {}; errors robust by floor(z[f, t] + b)", "cannot depend on `b`, which it frees"),
        ("free b; {}; weights -1", "the weight is -1"),
        ("free b; {}; residual b", "`residual` names the parameter"),
        ("free b; {}; subject_to b", "this is not a constraint"),
        ("free b; {}; subject_to a <= 1", "restricts nothing"),
        ("free b; {}; test b == 1", "`test` is not written so"),
        ("free b; regress y[f, t] = b * y[f, t - 1] for t in year for f in firm; differences 1", "the lags are of `t`"),
        ('free b; {}; first_step "joint"', "goes only with `differences`"),
        ("free b; {}; differences lags(x[f, t], 2); weights 2", "does not go with `differences`"),
        ('free b; {}; differences lags(x[f, t], 2); first_step "h3"', "there is no first step"),
        ("free b; {}; differences lags(x[f, t], 3, 2)", "`lags` takes a whole number from 3"),
        ("free b; {}; differences lags(x[f, t], 2); errors robust by t", "clustered by the unit"),
    ],
)
def test_mistakes(panel, lines, message):
    with pytest.raises(ModelError, match=message) as caught:
        fit(lines.format(f"regress y[f, t] = b * x[f, t] {ROWS}"), panel)
    assert caught.value.span is not None


@pytest.mark.parametrize(
    "regression",
    [
        "w[t] = a * z[t + b] for t in time",
        "w[t] = a * lead[t] for t in time",
        "w[t] = a * z[t + shift] for t in time",
        "w[t] = a * sum(z[u + b] for u in time if u <= t) for t in time",
        "w[t] = a * z[t] for t in time; controls z[t + b]",
        "w[t] = a * z[t] + b for t in time if z[t + b] > 1",
        "w[t] = a * z[t] + b for t in time; absorb z[t + b] > 9",
    ],
)
def test_a_freed_value_inside_an_index_is_refused(regression):
    text = f"""set time[t] = 1..12
        param z[t] = t^2; param w[t] = 2 * t^2 + t; param a = 1; param b = 0
        param lead[t] = z[t + b]; param shift = b
        estimate {{
            free a, b
            regress {regression}
        }}"""
    with pytest.raises(ModelError, match="`b` stands inside an index, so a regression cannot free it") as caught:
        load(text).solve()
    assert caught.value.span.line == 6
