"""Waugh's estimator against statsmodels, and on flows whose trade costs are known."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ROOT, close, load, outside

import hfdsl

FLOWS = pd.read_csv(ROOT / "models" / "data" / "melitz" / "flows.csv")


def estimated(flows, **settings):
    return hfdsl.load("gravity", data={"flows": flows}).solve(set=settings)


def check_against_statsmodels(flows, barriers):
    """The peer leaves out the first country's effects, and they are centred afterwards."""
    results = estimated(flows, barrier_columns=", ".join(barriers))
    internal = flows.query("exporter == importer").set_index("importer").trade
    rows = flows.query("exporter != importer and trade > 0")
    sells, buys = (pd.get_dummies(rows[side], dtype=float) for side in ("exporter", "importer"))
    parts = np.ones(len(rows)), np.log(rows.dist), rows[barriers], (sells - buys).iloc[:, 1:], sells.iloc[:, 1:]
    peer = sm.OLS(np.log(rows.trade / rows.importer.map(internal)).to_numpy(), np.column_stack(parts))
    peer = peer.fit(cov_type="HC0")

    count, first = len(internal), 2 + len(barriers)
    centring, mapping = (np.eye(count) - 1 / count)[:, 1:], np.zeros((first + 2 * count, len(peer.params)))
    mapping[:first, :first] = np.eye(first)
    mapping[first:, first:] = np.kron(np.eye(2), centring)
    mapping[0, first + count - 1 :] = 1 / count
    names = [f'beta["{name}"]' for name in ("constant", "dist", *barriers)]
    names += [f'{kind}["{country}"]' for kind in ("S", "ex") for country in sells.columns]
    values = pd.Series(mapping @ peer.params, names)
    errors = pd.Series(np.sqrt(np.diag(mapping @ peer.cov_params() @ mapping.T)), names)

    found = results.estimates.set_index("parameter")
    assert len(found) == len(names) - 2 and (found.observations == len(rows)).all()
    close(found.estimate, values[found.index], 1e-8, 1e-10)
    close(found.error, errors[found.index], 1e-8)
    effects = [results["baseline"][name][sells.columns] for name in ("country_effect", "exporter_effect")]
    close(np.concatenate(effects), values[first:], 1e-8, 1e-10)
    close(results["baseline"]["exporter_spread"], np.ptp(np.quantile(values[-count:], [0.1, 0.9])))
    return results["baseline"]


def test_the_flows_of_69_countries():
    flows = pd.read_csv(outside("trade_2006/flows.csv"))
    assert check_against_statsmodels(flows, ["cntg", "lang", "clny", "rta"])["zero_flows"] == 138


def test_routes_may_be_absent_and_in_any_order():
    check_against_statsmodels(FLOWS.drop([1, 20]).sample(frac=1, random_state=0), ["cntg"])


def test_the_trade_costs_of_a_pareto_economy_are_recovered():
    """Chaney's flows have Waugh's form exactly, with the shape as the elasticity (3.8)."""
    text = """
        model "Known costs" extends "melitz/pareto"
        param export_cost[i] = 0
        param distance[i, j] = flows.dist by (exporter, importer)
        param d[i, j] = 1 if i == j else 1.2 * distance[i, j]^0.3 * exp(export_cost[i])
        calibrate flows_fit { }"""
    costs, shape = np.linspace(0, 0.35, 8), 4
    economy = load(text, flows=FLOWS.assign(trade=1)).solve(
        set={"export_cost": list(costs), "mu": list(np.sin(np.arange(8)) / 5), "F": 0.5}, scenarios=[]
    )["baseline"]
    assert economy["selling_share"].max() < 1
    found = estimated(FLOWS.assign(trade=economy["trade"].to_numpy()))["baseline"]
    close(found["beta"], [-shape * (np.log(1.2) + costs.mean()), -shape * 0.3, 0], atol=1e-8)
    close(found["exporter_effect"], -shape * (costs - costs.mean()), atol=1e-8)
    strength = shape * (economy["mu"] - np.log(economy["W"]))
    close(found["country_effect"], strength - strength.mean(), atol=1e-8)


def test_the_written_flows_of_a_lognormal_economy_have_exporter_effects(command):
    assert command("solve", "melitz/dispersions", "--scenario", "baseline", "--out", "world").status == 0
    path = "world/baseline/country-country.csv"
    columns = {"exporter_column": "country_1", "importer_column": "country_2"}
    found = estimated(path, **columns, distance_column="", barrier_columns="")["baseline"]
    # With every route open and no barrier, the effects are those of a two-way table with no diagonal.
    flows = np.log(pd.read_csv(path).pivot(index="country_1", columns="country_2", values="trade").to_numpy())
    ratios = flows - np.diag(flows)
    both_ways = (ratios + ratios.T).sum(axis=1) / (len(flows) - 2)
    close(found["exporter_effect"], both_ways - both_ways.mean(), atol=1e-9)
    assert found["exporter_spread"] > 0.1


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (FLOWS.drop(9), r"(?s)one row of positive internal trade.*B"),
        (pd.concat([FLOWS, FLOWS.assign(trade=2 * FLOWS.trade + 1)]), "one row of positive internal trade"),
        (FLOWS.assign(dist=FLOWS.dist.mask(FLOWS.index == 1, 0)), "distances must be positive"),
        (FLOWS.drop(columns="cntg"), "has no column `cntg`"),
    ],
)
def test_a_faulty_table_is_refused(flows, message):
    with pytest.raises(hfdsl.ModelError, match=message):
        estimated(flows)
