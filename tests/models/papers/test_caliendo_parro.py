"""`caliendo_parro` against the paper's own iteration, against the same economy in levels, and against closed forms."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, load
from scipy import optimize

import hfdsl
from hfdsl import ModelError

FOLDER = ROOT / "models" / "data" / "caliendo_parro"
TABLES = {name: pd.read_csv(FOLDER / f"{name}.csv") for name in ("flows", "tariffs", "inputs", "sectors")}
ROUTE = ["exporter", "importer", "sector"]
pytestmark = pytest.mark.filterwarnings("error")


def solved(tables, **settings):
    return hfdsl.load("caliendo_parro", data=tables).solve(set=settings)


def array(series, *axes):
    """The values for every combination of the keys on the axes, with 0 for those that are left out."""
    index = pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
    return series.reindex(index).fillna(0).to_numpy().reshape([len(axis) for axis in axes])


def table(names, **columns):
    """A row for each cell of the arrays, whose keys are their positions."""
    shape = next(iter(columns.values())).shape
    return pd.DataFrame(dict(zip(names, np.indices(shape).reshape(len(shape), -1), strict=True))).assign(
        **{name: values.ravel() for name, values in columns.items()}
    )


COUNTRIES, SECTORS = list("ABCDE"), list(TABLES["sectors"].sector)
FLOW = array(TABLES["flows"].set_index(ROUTE).value, COUNTRIES, COUNTRIES, SECTORS)
OLD, NEW = (
    array(TABLES["tariffs"].set_index(ROUTE)[x], COUNTRIES, COUNTRIES, SECTORS) for x in ("tariff", "new_tariff")
)
GAMMA = array(TABLES["inputs"].set_index(["country", "input", "sector"]).share, COUNTRIES, SECTORS, SECTORS)


def iterate(tariff, keep_deficits):
    """The paper's algorithm on the bundled tables: prices given wages, spending as a linear system, and then wages."""
    theta, labor = TABLES["sectors"].theta.fillna(3).to_numpy(), 1 - GAMMA.sum(1)
    spent, made = (FLOW * (1 + OLD)).sum(0), FLOW.sum(1)
    final = np.maximum(spent - np.einsum("nkj,nj->nk", GAMMA, made), 0)
    alpha, earned = final / final.sum(1, keepdims=True), (labor * made).sum(1)
    deficit = keep_deficits * (FLOW.sum((0, 2)) - FLOW.sum((1, 2)))
    wage, price = np.ones(len(earned)), np.ones(spent.shape)
    for _ in range(5000):
        for _ in range(5):
            cost = wage[:, None] ** labor * np.exp(np.einsum("nk,nkj->nj", np.log(price), GAMMA))
            weight = FLOW * (1 + OLD) / spent * (cost[:, None] * (1 + tariff) / (1 + OLD)) ** -theta
            price = weight.sum(0) ** (-1 / theta)
        net = weight / weight.sum(0) / (1 + tariff)
        rebates = np.einsum("ik,in,nj->iknj", alpha, np.eye(len(wage)), 1 - net.sum(0))
        matrix = (np.einsum("ikj,inj->iknj", GAMMA, net) + rebates).reshape(spent.size, -1)
        spending = np.linalg.solve(np.eye(spent.size) - matrix, (alpha * (wage * earned + deficit)[:, None]).ravel())
        flow = net * spending.reshape(spent.shape)
        surplus = (flow.sum((1, 2)) - flow.sum((0, 2)) + deficit) / earned
        if np.abs(surplus).max() < 1e-13:
            income = wage * earned + (tariff * flow).sum((0, 2)) + deficit
            return SimpleNamespace(w=wage, c=cost, P=(price**alpha).prod(1), M=flow, I=income)
        wage = wage * (1 + 0.05 * surplus)
        wage *= earned.sum() / (wage @ earned)
    raise AssertionError("the iteration did not converge")


@pytest.mark.parametrize("keep_deficits", [1, 0])
def test_every_report_equals_that_of_the_papers_iteration(keep_deficits):
    results = solved({}, keep_deficits=keep_deficits)
    old, new, found = iterate(OLD, keep_deficits), iterate(NEW, keep_deficits), results["reform"]
    dc, prices = new.c / old.c - 1, new.P / old.P
    terms = 100 * (old.M.transpose(1, 0, 2) * dc - old.M * dc[:, None]) / old.I[:, None]
    volume = 100 * OLD * (new.M - old.M * (1 + dc[:, None])) / old.I[:, None]
    exports, abroad = new.M.sum(1) - np.einsum("iij->ij", new.M), 1 - np.eye(5)
    expected = {
        "terms_of_trade": terms.sum((0, 2)),
        "volume_of_trade": volume.sum((0, 2)),
        "welfare": (terms + volume).sum((0, 2)),
        "real_income": 100 * (new.I / old.I / prices - 1),
        "real_wage": 100 * (new.w / old.w / prices - 1),
        "terms_by_partner": terms.sum(2),
        "volume_by_partner": volume.sum(2),
        "imports": 100 * (new.M.sum(2) / old.M.sum(2) - 1) * abroad,
    }
    for name, values in expected.items():
        close(array(found[name], *[COUNTRIES] * values.ndim), values, 1e-7, 1e-8)
    by_sector = {
        "terms_by_sector": terms.sum(0),
        "volume_by_sector": volume.sum(0),
        "export_share": 100 * exports / exports.sum(1, keepdims=True),
    }
    for name, values in by_sector.items():
        close(array(found[name], COUNTRIES, SECTORS), values, 1e-7, 1e-8)
    assert found["Y"]["E", "mining"] == 0
    assert np.allclose(results["baseline"]["w"], 1) == bool(keep_deficits)


def test_the_changes_are_those_of_the_same_economy_in_levels():
    random, n, s = np.random.default_rng(0), 3, 2
    theta, workers, technology = np.array([1, 6]), random.uniform(1, 3, n), random.uniform(0.5, 2, (n, 1, s))
    abroad = 1 - np.eye(n)[:, :, None]
    distance, before, after = 1 + abroad * random.random((n, n, s)), *(abroad * random.uniform(0, 0.4, (2, n, n, s)))
    gamma, alpha = random.uniform(0.1, 0.3, (n, s, s)), random.dirichlet([3, 3], n)

    def equilibrium(tariff):
        def economy(x):
            wage, (price, spending) = np.exp(x[:n]), np.exp(x[n:]).reshape(2, n, s)
            cost = wage[:, None] ** (1 - gamma.sum(1)) * (price[:, :, None] ** gamma).prod(1)
            weight = technology * (cost[:, None] * distance * (1 + tariff)) ** -theta
            flow = weight / weight.sum(0) * spending / (1 + tariff)
            income = wage * workers + (tariff * flow).sum((0, 2))
            demand = np.einsum("nkj,nj->nk", gamma, flow.sum(1)) + alpha * income[:, None]
            balance = np.append(wage[0], (flow.sum((0, 2)) / flow.sum((1, 2)))[1:])
            ratios = np.concatenate([balance, np.ravel([weight.sum(0) * price**theta, demand / spending])])
            return np.log(ratios), flow, income / (price**alpha).prod(1)

        errors, flow, utility = economy(optimize.root(lambda x: economy(x)[0], np.zeros(n + 2 * n * s), tol=1e-12).x)
        assert np.abs(errors).max() < 1e-10
        return flow, utility

    (flow, old), (_, new) = equilibrium(before), equilibrium(after)
    tables = {
        "flows": table(ROUTE, value=1e9 * flow),
        "tariffs": table(ROUTE, tariff=before, new_tariff=after),
        "inputs": table(["country", "input", "sector"], share=gamma),
        "sectors": table(["sector"], theta=theta),
    }
    close(solved(tables)["reform"]["real_income"], 100 * (new / old - 1), 1e-7)


def test_a_world_of_the_papers_size_is_solved_without_deficits():
    """Half of the sectors are not traded, many routes carry nothing, and sizes and elasticities differ widely."""
    random, n, s = np.random.default_rng(0), 31, 40
    abroad, size = ~np.eye(n, dtype=bool)[:, :, None], np.exp(random.normal(10, 1.5, n))
    is_open = (random.random((n, n, s)) > 0.15) & (np.arange(s) < s / 2)
    access = np.where(abroad, np.exp(random.normal(-4.5, 2, (n, n, s))) * is_open, 1) * size[:, None, None] ** 0.6
    tariff = abroad * random.uniform(0, 0.2, (n, n, s))
    gamma = (random.dirichlet(np.full(s, 0.3), (n, s)) * random.uniform(0.3, 0.75, (n, s, 1))).transpose(0, 2, 1)
    net, final = access / access.sum(0) / (1 + tariff), size[:, None] * random.dirichlet(np.ones(s), n)
    needs = np.einsum("ikj,inj->iknj", gamma, net).reshape(n * s, -1)
    spending = np.linalg.solve(np.eye(n * s) - needs, final.ravel()).reshape(n, s)
    tables = {
        "flows": table(ROUTE, value=net * spending),
        "tariffs": table(ROUTE, tariff=tariff, new_tariff=0 * tariff),
        "inputs": table(["country", "input", "sector"], share=gamma),
        "sectors": table(["sector"], theta=np.exp(random.uniform(-1, 3.9, s))),
    }
    found = solved(tables, keep_deficits=0)["reform"]
    # With no tariffs and no deficits, every country spends what it sells, even the one that has no such equation.
    close(*(array(found[name], range(n), range(s)).sum(1) for name in ("X", "Y")), 1e-8)


CHEAPER = 'model "More" extends "caliendo_parro"\nparam cut = 0.2\nscenario cheaper { CHANGES }\n'


def test_one_sector_gives_the_gains_of_arkolakis_costinot_and_rodriguez_clare(tmp_path):
    flow, theta, share = np.array([[50.0, 4, 0], [4, 20, 3], [0, 3, 9]])[:, :, None], 5, 0.4
    tables = {
        "flows": table(ROUTE, value=flow),
        "tariffs": table(ROUTE, tariff=0 * flow, new_tariff=0 * flow),
        "inputs": table(["country", "input", "sector"], share=np.full((3, 1, 1), share)),
        "sectors": table(["sector"], theta=np.array([theta])),
    }
    (tmp_path / "m.hfm").write_text(CHEAPER.replace("CHANGES", "iceberg[i, n, j] = 1 - cut if i != n"))
    found = hfdsl.load(tmp_path / "m.hfm", data=tables).solve()["cheaper"]
    bought = flow[:, :, 0] * (1 + array(found["imports"], range(3), range(3)) / 100) * (1 - np.eye(3))
    home_share = (1 - bought.sum(0) / found["X"].to_numpy()) / (np.diag(flow[:, :, 0]) / flow.sum((0, 2)))
    assert (home_share < 0.95).all()
    close(found["real_income"], 100 * (home_share ** (-1 / (theta * (1 - share))) - 1), 1e-8)


def test_the_parts_of_welfare_add_up_to_real_income_for_a_small_change():
    changes = "iceberg[i, n, j] = 1 - cut if i != n; tariff[i, n, j] = (1 - 9 * cut) * tariff[i, n, j]"
    found = load(CHEAPER.replace("CHANGES", changes)).solve(set={"cut": 1e-5})["cheaper"]
    assert all(found[part].abs().max() > 1e-5 for part in ("terms_of_trade", "volume_of_trade", "trade_costs"))
    close(found["welfare"], found["real_income"], 1e-3)


def test_a_sector_that_a_country_neither_makes_nor_buys_stays_empty():
    flows, inputs = TABLES["flows"], TABLES["inputs"]
    tables = {
        "flows": flows[(flows.sector != "mining") | (flows.importer != "E")],
        "inputs": inputs[(inputs.country != "E") | ((inputs.input != "mining") & (inputs.sector != "mining"))],
    }
    found = solved(tables)["reform"]
    assert found["Y"]["E", "mining"] == 0 and np.isfinite(found["welfare"]).all()
    close(found["X"].sum(), found["Y"].sum() + found["revenue"].sum())


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("flows", lambda x: x[(x.exporter != "A") | (x.importer != "A")], "sales to itself"),
        ("flows", lambda x: x[x.importer != "E"], "each exporter must also be an importer"),
        ("flows", lambda x: x.assign(value=-x.value), "outside its domain"),
        ("flows", lambda x: x[(x.importer != "E") | (x.sector != "mining")], "their country does not buy"),
        ("tariffs", lambda x: x[1:], "has no row"),
        ("inputs", lambda x: x.assign(share=3 * x.share.clip(0, 0.3)), "must add up to less than 1"),
        ("inputs", lambda x: x.replace({"input": {"mining": "ore"}}), "each input in `inputs` must be a sector"),
        ("inputs", lambda x: x[x.country != "B"], "needs a row for each sector that produces"),
        ("inputs", lambda x: x.assign(share=0.9 * (x.input == "mining")), "does not fit `flows`"),
        ("sectors", lambda x: x[1:], "has no row"),
    ],
)
def test_bad_tables_are_refused(name, change, message):
    with pytest.raises(ModelError, match=message):
        solved({name: change(TABLES[name])})
