"""The fused kernels, forced on small models, against the general path, SciPy's sparse LU and finite differences."""

import logging

import numpy as np
import pandas as pd
import pytest
from helpers import close, load
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hfdsl
from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.compile.graph.graph import Unknown
from hfdsl.compile.kernels import jit, native_backend
from hfdsl.compile.nested import fused_system, layout
from hfdsl.compile.nested.fused_system import FusedSystem, NestedPlan, find_nested_plan
from hfdsl.compile.nested.levels import NotNested, find_levels
from hfdsl.compile.nested.newton_formulas import Key
from hfdsl.errors import SolveError
from hfdsl.solve.nonlinear import newton
from hfdsl.solve.nonlinear.fused_newton import NewtonOptions, solve_fused
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.support.deadline import fail_at_deadline, time_limit

pytest.importorskip("llvmlite")
HEAD = """
set sector[s] = firms.sector; set firm[f, g] in sector = rows(firms); set side[i] = 1..2; set home[h] = 1..50
param a[f] = firms.a; param where[f] = firms.town; param owner[f] = firms.owner
var x[f], X[s] > 0
"""
SECTOR = "X[s]^2 = 1 + sum(x[g]^2 for g in s)\n"
LINKED = SECTOR + "var Y > 0; Y = mean(x[f] * X[s] for f in firm)^0.3\n"
NESTED = {
    "linked sectors": LINKED + "x[f] + x[f]^3 = a[f] * X[s]^0.2 * Y",
    "separate sectors": SECTOR + "x[f] + x[f]^3 = a[f] * X[s]^0.2",
    "cases": LINKED + "x[f] + x[f]^3 = (X[s]^0.2 if a[f] > 1 else Y + a[f])",
    "equations for some firms each": LINKED + "x[f]^3 = X[s] + 1 if a[f] > 1; x[f] + x[f]^2 = Y * a[f] if a[f] <= 1",
    "a case of one row": LINKED + "x[f] + x[f]^3 = (X[s]^0.2 if f > 1 else Y + a[f])",
    "levels, and no pivot on the diagonal": LINKED
    + "var u[f]; u[f]^3 + u[f] = a[f] * Y - 1; x[f]^3 + x[f] = exp(u[f]) + X[s]^0.2 + mean(sin(u[g]) for g in s)^2",
    "owners": LINKED + "x[f] + x[f]^3 = X[s]^0.2 + sum(x[g] for g in s if owner[g] == owner[f])^0.1",
    "two indices": LINKED
    + "var z[f, i] > 0; z[f, i] + z[f, i]^2 = i * x[f]; x[f]^3 = X[s] + sum(z[f, i] for i in side)",
    "an unknown for some firms": LINKED
    + "var z[f] > 0 if a[f] > 2; z[f] + z[f]^2 = x[f] * Y if a[f] > 2\n"
    + " x[f]^3 = a[f] + X[s] + sum(z[g] for g in s)^0.5",
    "firms that read a sum over all": SECTOR + "x[f] + x[f]^3 = a[f] * X[s]^0.2 + mean(x[g] for g in firm)^0.3",
    "households beside the firms": LINKED
    + "var c[h] > 0; c[h] + c[h]^2 = h * Y; x[f] + x[f]^3 = a[f] * X[s]^0.2 * mean(c[h] for h in home)^0.1",
    "sums beyond the range of doubles": "X[s]^400 = sum((a[g] * x[g])^400 for g in s)\n"
    + "x[f] + x[f]^3 = (a[f] * X[s])^0.1",
    "a numeraire": SECTOR + "var Y > 0; x[1] = 1; x[f] + x[f]^3 = a[f] * X[s]^0.2 * Y",
}
NOT_NESTED = {
    "crossed": LINKED + "x[f] + x[f]^3 = X[s]^0.2 + sum(x[g] for g in firm if where[g] == where[f])^0.1",
    "linked firms": LINKED + "x[f] + x[f]^3 = a[f] + (x[f - 1]^0.5 if f > 1 else Y)",
}


def firms_of(count=600, sectors=60):
    """In no order, with sectors of very different sizes."""
    random = np.random.default_rng(0)
    keys = {"town": random.integers(0, 40, count), "owner": random.integers(0, 3, count)}
    sector = (sectors * random.uniform(size=count) ** 3).astype(int)
    return pd.DataFrame({"sector": sector, **keys, "a": random.lognormal(size=count)})


def system_of(equations, firms=None):
    economy = prepare_study(load(HEAD + equations, firms=firms_of() if firms is None else firms), {}, {}, 0, "auto")
    return build_system(ground_problem(pose_problem(economy.declared), economy.declared))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(layout, "_TILE_ROWS", 40)
    monkeypatch.setattr(native_backend, "_MIN_BATCH_ROWS", 100)


@pytest.fixture
def fused_runs(monkeypatch):
    """A function that sends systems of any size to the fused kernels. It returns the list of how each run ends."""

    def switch_on():
        runs = []
        monkeypatch.setattr(fused_system, "MIN_ROWS", 1)
        monkeypatch.setattr(newton, "solve_fused", lambda *given: runs.append(solve_fused(*given)) or runs[-1])
        return runs

    return switch_on


def fused_at(system, x, mask_of=None):
    fused = FusedSystem(system.graph, system.graph.plan(NestedPlan, lambda: NestedPlan(system.graph)))
    if mask_of:
        fused.select(mask_of)
    fused.load(system.split_by_group(x))
    return fused


def stored(system, fused):
    lifted = np.full(system.lifted_size, np.nan)
    fused.store(system.split_by_group(lifted))
    return lifted


@pytest.mark.parametrize(
    ("name", "sectors"), [*((name, 60) for name in NESTED), ("linked sectors", 1), ("owners", 1), ("owners", 2)]
)
def test_a_step_equals_that_of_a_sparse_lu_and_of_finite_differences(name, sectors):
    system = system_of(NESTED[name], firms_of(sectors=sectors))
    point = system.evaluate(np.random.default_rng(1).normal(0, 0.3, system.size))
    fused = fused_at(system, point.x)
    kernels = fused.kernels(by_sector=False)
    kernels.restart()
    kernels.evaluate()
    close(stored(system, fused), point.lifted, 1e-12, 1e-13)
    close([*kernels[Key.ERROR], *kernels[Key.MERIT]], [point.errors.max(), np.linalg.norm(point.errors)], 1e-12)
    kernels[Key.IS_ACCEPTED][:] = 1
    kernels.advance()
    kernels[Key.LENGTH][:] = 1
    kernels.evaluate()
    kernels.advance()
    step = point.x - stored(system, fused)[: system.size]
    target = np.append(point.residuals, np.zeros(system.lifted_size - system.size))
    close(step, spsolve(sparse.csc_matrix((point.jacobian, system.pattern)), target)[: system.size], 1e-7, 1e-9)
    ahead, behind = (system.evaluate(point.x + x * step).residuals for x in (1e-6, -1e-6))
    close((ahead - behind) / 2e-6, point.residuals, 1e-5, 1e-6)


@pytest.mark.parametrize("name", NESTED)
def test_the_solution_equals_that_of_the_general_path(name, fused_runs):
    system = system_of(NESTED[name])
    expected, runs = Newton(system).solve(system.start), fused_runs()
    outcome = Newton(system).solve(system.start)
    assert expected.converged and outcome.converged and runs == [True]
    close(outcome.point.lifted, expected.point.lifted, 1e-8, 1e-8)
    assert outcome.point.errors.max() < 1e-9


@pytest.mark.parametrize("name", NOT_NESTED)
def test_other_shapes_take_the_general_path(name, fused_runs):
    system, runs = system_of(NOT_NESTED[name]), fused_runs()
    with pytest.raises(NotNested):
        find_levels(system.graph)
    assert Newton(system).solve(system.start).converged and not runs


@pytest.mark.parametrize(("model", "scenario"), [("oligopoly", "bertrand"), ("oligopsony", "baseline")])
def test_bundled_markets_have_the_same_results(model, scenario, fused_runs):
    expected, runs = hfdsl.load(model).solve(scenarios=scenario, verify="none"), fused_runs()
    close(hfdsl.load(model).solve(scenarios=scenario, verify="none")[scenario]["p"], expected[scenario]["p"], 1e-8)
    assert runs and all(runs)


def test_threads_do_not_change_a_digit(monkeypatch, fused_runs):
    system, runs = system_of(NESTED["owners"]), fused_runs()
    threaded = Newton(system).solve(system.start).x
    monkeypatch.setattr(native_backend, "_thread_pool", lambda process: (1, None))
    assert np.array_equal(Newton(system).solve(system.start).x, threaded) and runs == [True, True]
    assert len(find_nested_plan(system.graph).layout.tiles.batches) > 1


def trial_sizes(caplog):
    return [record.args[0] for record in caplog.records if record.msg.startswith("fused Newton trial")]


def test_sectors_drop_out_as_they_converge(caplog):
    firms = firms_of()
    firms.loc[firms.sector == 7, "a"] = 1e-30
    system = system_of(SECTOR + "exp(x[f]) + x[f]^3 = 1 + (a[f] * X[s])^0.2", firms)
    fused = fused_at(system, system.start)
    with caplog.at_level(logging.DEBUG, "hfdsl"):
        assert solve_fused(fused, NewtonOptions(test_regularity=False))
    assert trial_sizes(caplog)[0] == firms.sector.nunique() and trial_sizes(caplog)[-3:] == [1, 1, 1]
    assert system.evaluate(stored(system, fused)[: system.size]).errors.max() < 1e-9


def test_a_sector_in_which_full_steps_go_back_and_forth_converges():
    # Newton's method takes u to -u in `sign(u) * sqrt(abs(u))`, and to nearly that in this smooth form of it.
    system = system_of(
        "var u[f]; x[f] = exp(u[f] / (1e-6 + u[f]^2)^0.2499); x[f]^3 + x[f] = 2; X[s] = sum(x[g] for g in s)"
    )
    fused = fused_at(system, system.start)
    assert solve_fused(fused, NewtonOptions())
    close(system.tables(stored(system, fused)[: system.size])["u"].values, 0, 0, 1e-9)


def test_a_sector_that_holds_the_others_back_is_solved_on_its_own():
    system = system_of(LINKED + "var u[f]; exp(u[f]) + u[f] = x[f] - a[f]; x[f]^3 + x[f] = X[s] * Y + exp(u[f] / 50)")
    start = Newton(system).solve(system.start).x
    values = system.split_by_group(far := start.copy())
    next(values[x] for x in system.graph.unknowns if x.name == "u")[5] = 9
    fused = fused_at(system, far)
    # Newton's method comes down an exponential by one unit a step, so the whole system would need more than nine.
    assert solve_fused(fused, NewtonOptions(iterations=8))
    close(stored(system, fused)[: system.size], start, 1e-8, 1e-8)


@pytest.mark.parametrize("hold_aggregates", [False, True])
def test_some_firms_and_sectors_are_solved_without_compiling_again(hold_aggregates, monkeypatch):
    equations = SECTOR + "var Y > 0; x[f] + x[f]^3 = a[f] * X[s]^0.2 * Y\n"
    whole = "Y^9 = sum(x[f] * X[s] for f in firm)"
    firms = firms_of().sort_values("sector", ignore_index=True)
    system = system_of(equations + whole, firms)
    assert solve_fused(fused_at(system, system.start), NewtonOptions(), hold_aggregates)
    monkeypatch.setattr(jit, "compile_sweeps", None)
    is_chosen = np.arange(firms.sector.nunique()) % 3 > 0
    sells = ((firms.a > 1) | ~firms.sector.duplicated()).to_numpy()
    masks = {"x": sells, "X": is_chosen}
    fused = fused_at(system, system.start, lambda node: masks.get(node.name) if isinstance(node, Unknown) else None)
    assert solve_fused(fused, NewtonOptions(), hold_aggregates)
    tables = system.tables(stored(system, fused)[: system.size])
    is_in = sells & is_chosen[firms.sector.factorize()[0]]
    expected = load(HEAD + equations + ("Y = 1" if hold_aggregates else whole), firms=firms[is_in]).solve()["baseline"]
    close(tables["x"].values[is_in], expected["x"], 1e-8)
    assert np.isnan(tables["x"].values[~is_in]).all()


@pytest.mark.parametrize("hold_aggregates", [False, True])
def test_with_no_sector_in_there_is_nothing_to_solve(hold_aggregates):
    system = system_of(SECTOR + "var Y > 0; x[f] + x[f]^3 = a[f] * X[s]^0.2 * Y; Y^9 = 2 + sum(x[f] for f in firm)")
    fused = fused_at(system, system.start, lambda node: np.zeros(node.size, bool) if node.size > 1 else None)
    assert solve_fused(fused, NewtonOptions(), hold_aggregates)
    close(system.tables(stored(system, fused)[: system.size])["Y"].values, 1 if hold_aggregates else 2 ** (1 / 9))


def test_a_time_limit_stops_the_kernels():
    system = system_of(NESTED["linked sectors"])
    with pytest.raises(SolveError, match="time limit"), fail_at_deadline("it"), time_limit(1e-9):
        solve_fused(fused_at(system, system.start), NewtonOptions())


def test_masks_that_disagree_are_refused():
    system = system_of(NESTED["separate sectors"])
    with pytest.raises(NotNested):
        fused_at(system, system.start, lambda node: np.arange(node.size) > isinstance(node, Unknown))


def test_the_general_path_takes_over_where_unknowns_are_zero(fused_runs):
    system = system_of(SECTOR + "x[f] = max(a[f] - 1, 0) * (1 + X[s])^0.1")
    expected, runs = Newton(system).solve(system.start), fused_runs()
    outcome = Newton(system).solve(system.start)
    assert runs == [False] and outcome.converged and np.array_equal(outcome.x, expected.x)


@pytest.mark.parametrize("bound", ["> 0", ""])
def test_a_missing_numeraire_is_still_found(bound, fused_runs):
    text = f"var p[f], P {bound}; p[f] = a[f] * P / mean(a[g] for g in firm); P = mean(p[f] for f in firm)\n"
    runs = fused_runs()
    with pytest.raises(SolveError, match="determine"):
        load(HEAD.replace("var x[f], X[s] > 0", "") + text, firms=firms_of()).solve()
    assert runs and not any(runs)
