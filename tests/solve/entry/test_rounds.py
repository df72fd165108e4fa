"""The ways of solving a round must all select the same sellers."""

import logging

import numpy as np
import pandas as pd
import pytest
import trade
import trade_peer
from helpers import close, load

import hfdsl
from hfdsl.api import prepare_study
from hfdsl.compile.nested import fused_system, layout
from hfdsl.errors import SolveError
from hfdsl.solve.entry import fused_rows, masked_system
from hfdsl.solve.entry.masked_system import MaskedSystem
from hfdsl.solve.entry.rounds import Rounds

MODEL = """
set sector[s] = firms.sector
set firm[f, g] in sector = rows(firms)
param a[f] = firms.a; param F[f] = firms.F; param owner[f] = firms.owner
var P, Y > 0; var l[f] > 0 if exists(y[f])
market goods {
    var p[f], y[f], Ps[s] > 0
    sells y[f] at p[f] if profit[f] >= F[f]
    conduct cournot
    y[f] = (p[f] / Ps[s])^-6 * (Ps[s] / P)^-1.5 * Y
    Ps[s]^-5 = sum(p[g]^-5 for g in s)
}
maximize profit[f] = p[f] * y[f] - l[f] over y[f], l[f] { y[f] = a[f] * l[f] }
P^-0.5 = sum(Ps[s]^-0.5 for s in sector)
sum(l[f] + F[f] for f in firm) = 1
"""
# Each variant replaces one piece of the model, and says whether the fused kernels can solve its rounds.
VARIANTS = {
    "as it is": ("", "", True),
    "from none, in order": ("cournot", "cournot; entry from none by a[f]", True),
    "owners": ("cournot", "cournot by owner[f]", True),
    "firms that read the aggregates": ("a[f] * l[f]", "a[f] * l[f]^0.8", True),
    "a cost with cases and a sum": (">= F[f]", ">= F[f] * (1 if a[f] > 1 else sum(l[g] for g in s)^0.1)", True),
    "a variable with no cells": ("maximize ", "var k[f] > 0 if a[f] < 0; k[f] = P if a[f] < 0\nmaximize ", True),
    "a kink": ("F[f] for f in firm) = 1", "F[f] for f in firm) = max(1, P)", True),
    "a variable that outsiders have too": (
        "maximize profit[f] = ",
        "var k[f] > 0; k[f] + k[f]^3 = 2 * a[f] * P^0.1\nmaximize profit[f] = k[f] * ",
        False,
    ),
}


def firms_of():
    random = np.random.default_rng(1)
    firms = pd.DataFrame({"sector": random.integers(0, 7, 60), "a": random.lognormal(0, 0.3, 60)})
    firms = firms.assign(F=random.uniform(0.001, 0.012, 60), owner=random.integers(0, 4, 60))
    # Nobody in this sector can pay the fixed cost.
    firms.loc[firms.sector == 3, "a"] *= 1e-3
    return firms


def solve(model, **parameters):
    economy = prepare_study(model, parameters, None, 0, "auto").economy("baseline")
    return economy.table(economy.model.markets[0].entry.active).values > 0, economy.table("y").values, economy


@pytest.fixture
def force_fused(monkeypatch):
    """A function that sends systems of any size to the fused kernels. It returns the list of how each run ends."""

    def switch_on():
        pytest.importorskip("llvmlite")
        runs, solve_fused = [], fused_rows.solve_fused
        monkeypatch.setattr(fused_system, "MIN_ROWS", 1)
        monkeypatch.setattr(layout, "_TILE_ROWS", 16)
        monkeypatch.setattr(fused_rows, "solve_fused", lambda *x, **y: runs.append(solve_fused(*x, **y)) or runs[-1])
        return runs

    return switch_on


@pytest.mark.parametrize(("old", "new", "is_fused"), VARIANTS.values(), ids=VARIANTS)
def test_fused_kernels_subsystems_and_searches_agree(old, new, is_fused, force_fused, monkeypatch, caplog):
    model = load(MODEL.replace(old, new), firms=firms_of())
    with monkeypatch.context() as patch:
        patch.setattr(Rounds, "_compile", lambda *_: None)
        sellers, quantities, _ = solve(model)
    assert 10 < sellers.sum() < 50
    with caplog.at_level(logging.INFO, "hfdsl.solve.entry"):
        on_subsystems = solve(model)
        runs = force_fused()
        on_fused_kernels = solve(model)
    assert "gave way" not in caplog.text
    # The first round has no outsiders, so the kernels solve it in every variant.
    assert all(runs)
    assert len(runs) > 5 if is_fused else len(runs) == 1
    for own_sellers, own_quantities, _ in (on_subsystems, on_fused_kernels):
        assert list(own_sellers) == list(sellers)
        close(own_quantities, quantities, 1e-8)


def test_trade_selects_the_sellers_of_a_solver_written_by_hand_and_compiles_two_problems(force_fused, monkeypatch):
    runs, compiled, build_graph = force_fused(), [], masked_system.build_graph
    monkeypatch.setattr(masked_system, "build_graph", lambda *x, **y: compiled.append(x) or build_graph(*x, **y))
    monkeypatch.setattr(masked_system, "Subsystem", None)
    producers = trade.generate(1).query("sector <= 150")
    sellers, _, economy = solve(hfdsl.load("trade_oligopoly", {"producers": producers}), **trade.PARAMETERS)
    columns = (producers[name].to_numpy() for name in ("sector", "home", "foreign"))
    output, expected = trade_peer.solve(*columns, **trade.PARAMETERS)
    assert list(sellers) == list(expected.ravel())
    close(economy.table("Y").values, output, 1e-8)
    assert len(compiled) == 2 and all(runs)


@pytest.mark.parametrize(("method", "failing_call"), [("solve", 2), ("solve", 6), ("refine", 1)])
def test_a_search_takes_over_a_failed_solve_and_the_game_goes_on(method, failing_call, monkeypatch, caplog):
    model, calls, original = load(MODEL, firms=firms_of()), [], getattr(MaskedSystem, method)
    sellers, quantities, _ = solve(model)

    def fail_once(*arguments, **options):
        calls.append(arguments)
        if len(calls) == failing_call:
            raise SolveError("no quick solution")
        return original(*arguments, **options)

    monkeypatch.setattr(MaskedSystem, method, fail_once)
    with caplog.at_level(logging.INFO, "hfdsl.solve.entry"):
        own_sellers, own_quantities, _ = solve(model)
    assert caplog.text.count("gave way") == caplog.text.count("trying rounds of entry") == 1
    assert list(own_sellers) == list(sellers)
    close(own_quantities, quantities, 1e-8)


def test_wrong_compiled_gains_are_noticed_and_the_game_is_played_again(monkeypatch):
    model, observe = load(MODEL, firms=firms_of()), MaskedSystem._observe
    sellers, _, _ = solve(model)
    monkeypatch.setattr(MaskedSystem, "_observe", lambda self: {x: y**1.3 for x, y in observe(self).items()})
    assert list(solve(model)[0]) == list(sellers)
