"""Errors that span several blocks: by influence functions, and by the bootstrap."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import close, load
from small_sample import FIRMS, HEAD, LINE, NORMAL, X, Y, solved, statistics

from hfdsl import ModelError

MEANS = """estimate first { free a; moments x[f] - a for f in firm; ERRORS }
estimate second { free b; moments y[f] - a * b for f in firm; ERRORS }
"""


@pytest.mark.parametrize("clustered", [False, True])
def test_a_second_stage_counts_the_error_of_the_first(clustered):
    text = MEANS.replace("ERRORS", "errors robust by town[f]" * clustered)
    results, ratio = solved(text + "report own = se(b); report product = se(a * b)"), Y.mean() / X.mean()

    def error(influence):
        return np.linalg.norm(influence.reshape(-1, 8 if clustered else 1).sum(axis=1)) / 240

    close(
        [results["baseline"][x] for x in ("own", "product")],
        [error(Y - ratio * X) / X.mean(), error(Y - Y.mean())],
        1e-6,
    )
    assert "take `first` as known" in results.notes[0]


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(
    "line", ["regress v[h, f] = m[h]", "moments v[h, f] - m[h]", "likelihood logpdf(normal(m[h], 1), v[h, f])"]
)
def test_groups_on_the_same_observations_are_not_independent(line, clustered):
    text = f"""set horizon[h] = 0..1; param v[h, f] = y[f] if h else x[f]; param m[h] = 0; param k = 0; param pooled = 0
    estimate each for h in horizon {{ free m[h]; {line} for f in firm; errors robust {"by town[f]" * clustered} }}
    report gap = se(m[1] - m[0])\n"""
    parts = np.column_stack([X - X.mean(), Y - Y.mean()]).reshape(-1, 8 if clustered else 1, 2).sum(axis=1) / 240
    error, weights = np.linalg.norm(parts @ [-1, 1]), np.linalg.inv(parts.T @ parts).sum(axis=0)
    close(solved(text)["baseline"]["gap"], error, 1e-6)
    later = """estimate { free pooled; match m[h] = pooled }
    estimate last { free k; moments k + m[0] - m[1] + 0 * x[f] for f in firm }; report after = se(k)"""
    found = solved(text + later)["baseline"]
    close([found["pooled"], found["after"]], [weights @ [X.mean(), Y.mean()] / weights.sum(), error], 1e-6)


def test_groups_that_share_clusters_and_a_second_stage_by_groups():
    text = """set half[h] = 0..1; param m[h] = 0; param rest[h] = 0; param cut = median(x[f] for f in firm)
    param side[f] = x[f] > cut
    estimate one for h in half { free m[h]; regress y[f] = m[h] for f in firm if side[f] == h
        errors robust by town[f] }
    estimate two for h in half { free rest[h]; regress x[f] = rest[h] + m[h] for f in firm if side[f] == h }
    report gap = se(m[1] - m[0]); report second = se(rest[1])"""
    found, high = solved(text)["baseline"], np.median(X) < X

    def error(influence):
        return np.linalg.norm(influence.reshape(-1, 8).sum(axis=1)) / 120

    close(found["gap"], error(np.where(high, Y - Y[high].mean(), Y[~high].mean() - Y)), 1e-6)
    close(found["second"], error(high * (X - Y - (X - Y)[high].mean())), 1e-6)


@pytest.mark.parametrize(
    ("first", "asked"),
    [("free a; regress x[f] = a", "b"), ("controls 1; regress x[f]", "b"), ("controls 1; regress x[f]", "-b")],
)
def test_an_error_through_kept_residuals_says_what_it_takes_as_known(first, asked):
    results = solved(f"""param u[f] = 0; estimate one {{ {first} for f in firm; residual u[f] }}
    estimate two {{ free b; regress y[f] = b * u[f] for f in firm }}; report error = se({asked})""")
    u = X - X.mean()
    close(results["baseline"]["error"], np.linalg.norm(u * (Y - u * (u @ Y) / (u @ u))) / (u @ u), 1e-6)
    assert any("error or interval takes `one` as known" in note for note in results.notes)


def test_blocks_on_unrelated_sets_are_not_joined():
    text = f"""set plant[p] count 50; param z[p] ~ normal(0, 1)
    estimate one {{ {NORMAL} }}; estimate two {{ free a; moments z[p] - a for p in plant }}; report both = se(a + mu)"""
    with pytest.raises(ModelError, match="nothing says how their errors go together"):
        solved(text)


def test_an_interval_without_a_bootstrap_is_normal():
    result = solved(f"estimate {{ {NORMAL} }}; report low = ci_lower(mu); report high = ci_upper(2 * mu, 0.9)")[
        "baseline"
    ]
    error = X.std() / 240**0.5
    close([result["low"], result["high"]], [X.mean() - 1.959964 * error, 2 * (X.mean() + 1.644854 * error)], 1e-7)


def drawn(number, strata, seed=0):
    """The elements of a draw, by the rule that the manual gives."""
    members = [np.flatnonzero(strata == own) for own in strata]
    picks = np.random.default_rng([seed, number]).integers([len(own) for own in members])
    return np.array([own[at] for own, at in zip(members, picks, strict=True)])


def test_a_bootstrap_runs_every_stage_and_scenario_again():
    text = (
        MEANS.replace("ERRORS", "bootstrap 8")
        + """
    param k = 1; var Y; Y = k * b * median(x[f] for f in firm); scenario more { k = 3 }
    report error = se(Y - baseline.Y); report low = ci_lower(Y, 0.5)"""
    )
    results, rows = solved(text), [drawn(number, FIRMS.sector.to_numpy()) for number in range(1, 9)]
    means, ratios, medians = np.array([(X[x].mean(), Y[x].mean() / X[x].mean(), np.median(X[x])) for x in rows]).T
    close(results.estimates.error, [means.std(ddof=1), ratios.std(ddof=1)], 1e-7)
    close(
        [results["more"]["error"], results["baseline"]["low"]],
        [2 * np.std(ratios * medians, ddof=1), np.quantile(ratios * medians, 0.25)],
        1e-7,
    )
    assert statistics(results)["bootstrap_draws"] == 8 and not results.notes


def test_a_drawn_firm_keeps_its_lags_and_its_plants():
    random = np.random.default_rng(0)
    names = np.array([f"firm {at}" for at in range(20)])
    panel = pd.DataFrame({"id": names.repeat(4), "year": np.tile(range(4), 20), "y": random.normal(size=80)})
    plants = pd.DataFrame({"plant": range(40), "id": names.repeat(2)})
    sizes = pd.DataFrame({"plant": range(40), "size": random.random(40)})
    text = """set firm[f] = panel.id; set year[t] = 0..3; set plant[p] in firm = plants.plant
    param y[f, t] = panel.y; param size[p] = sizes.size; param rho = 0
    estimate { free rho; moments (y[f, t] - rho * y[f, t - 1]) * y[f, t - 1] for f in firm for t in year if t > 0
        bootstrap 6 by firm }
    report error = se(sum(size[p] * y[f, 0] for p in plant))"""
    results = load(text, panel=panel, plants=plants, sizes=sizes).solve()
    y, size = panel.y.to_numpy().reshape(20, 4), sizes["size"].to_numpy().reshape(20, 2).sum(axis=1)
    rows = [drawn(number, np.zeros(20)) for number in range(1, 7)]
    slopes = [(y[x, 1:] * y[x, :-1]).sum() / (y[x, :-1] ** 2).sum() for x in rows]
    close(results.estimates.error, np.std(slopes, ddof=1), 1e-7)
    close(results["baseline"]["error"], np.std([size[x] @ y[x, 0] for x in rows], ddof=1))


def test_clusters_of_a_column_and_of_generated_data():
    results = solved(
        "set place[c] = firms.town\nestimate { free a; moments x[f] - a for f in firm; bootstrap 5 by place }"
    )
    towns = X.reshape(30, 8).mean(axis=1)
    close(results.estimates.error, np.std([towns[drawn(n, np.zeros(30))].mean() for n in range(1, 6)], ddof=1), 1e-7)
    text = """set town[c] count 10; set shop[h] in town count 3; param z[h] ~ normal(0, 1); param a = 0
    estimate { free a; moments z[h] - a for h in shop; bootstrap 5 by town }"""
    results = load(text).solve(seed=3)
    towns = results["baseline"]["z"].to_numpy().reshape(10, 3).mean(axis=1)
    close(results.estimates.error, np.std([towns[drawn(n, np.zeros(10), 3)].mean() for n in range(1, 6)], ddof=1), 1e-7)


def test_workers_change_nothing():
    from hfdsl.parallel import task_runner

    text = f"""param m[s] = 0; estimate line {{ {LINE}; starts 2; bootstrap 3 }}
    estimate by_sector for s in sector {{ free m[s]; moments e[f] - m[s] for f in s }}"""
    from hfdsl.api import prepare_study
    from hfdsl.results.core.run import run_study

    tables = []
    for workers in (1, 2):
        with task_runner(workers), warnings.catch_warnings():
            tables.append(
                run_study(prepare_study(load(HEAD + text, firms=FIRMS), {}, {}, 0, "auto"), None).results.estimates
            )
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"estimate {{ {LINE}; bootstrap 2 }}; report r1[f] = se(e[f])", "no error of its own"),
        (f"estimate {{ {LINE}; bootstrap 2 by town[f] }}", "must say what is drawn"),
        (f"estimate {{ {LINE}; bootstrap 1 }}", "more than one draw"),
        (f"set year[t] = 1..3; estimate {{ {LINE}; bootstrap 5 by year }}", "nothing to resample"),
        (f"estimate {{ {LINE}; bootstrap 2 }}; estimate other {{ {NORMAL}; bootstrap 3 }}", "differs from another"),
        (f"estimate {{ {LINE} }}; report low = ci_lower(a, 95)", "between 0 and 1"),
        (f"estimate line {{ {LINE} }}; report j = line.hansen", "no statistic `hansen`"),
    ],
)
def test_faults(text, message):
    with pytest.raises(ModelError, match=message):
        solved(text)
