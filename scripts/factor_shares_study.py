"""A Monte Carlo study of `factor_shares`: prints the tables of docs/replications/factor-shares-study.md. Takes the
number of samples.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from generate_nests import WAGE_SCALE, draw_firms, draw_industries
from monte_carlo import coverage_line, markdown, summary
from scipy.special import ndtr

import hfdsl

SAMPLES, SIZES, FACTORS = 200, (500, 1000, 2000, 1000), ("labor", "capital")


def true_estimates(industries) -> pd.Series:
    """Keyed as the table of estimates is."""
    truth = {}
    for s, own in industries.iterrows():
        if own.w < 1:
            truth[f"w[{s}]"] = own.w
            for n in (1, 2):
                epsilon, sd = own[f"epsilon_{n}"], own[f"sd_{n}"]
                truth |= {f"m[{s}, {n}]": np.log(epsilon / (epsilon - 1)) + sd**2 / 2, f"sd[{s}, {n}]": sd}
        for j in FACTORS:
            truth[f'a[{s}, "{j}"]'] = own[f"alpha_{j}"] / (WAGE_SCALE if j == "labor" else 1)
            truth |= {f'{name}[{s}, "{j}"]': own[f"{name}_{j}"] for name in ("kappa", "sd_plus", "sd_minus")}
    return pd.Series(truth)


def true_results(industries) -> pd.Series:
    """In the population, where value added is independent of all else."""
    own, truth = industries, {"wage_scale": WAGE_SCALE}
    inverse_markup = 1 - own.w / own.epsilon_1 - (1 - own.w) / own.epsilon_2
    for j in FACTORS:
        sides = ((own[f"kappa_{j}"], -own[f"sd_plus_{j}"]), (1 - own[f"kappa_{j}"], own[f"sd_minus_{j}"]))
        inverse_wedge = sum(share * 2 * np.exp(sd**2 / 2) * ndtr(sd) for share, sd in sides)
        changes = own[f"alpha_{j}"] * inverse_markup * (1 - inverse_wedge)
        truth[f"{j}_share_change"] = 100 * np.average(changes, weights=own.firms)
    return pd.Series(truth)


def solutions(model, industries, samples):
    for sample in range(1, samples + 1):
        yield hfdsl.load(model, data={"firms": draw_firms(industries, np.random.default_rng(sample))}).solve()


def coverage_with_nests_apart(industries, samples) -> pd.Series:
    """The same firms with cost shocks so small that none is put in the wrong nest."""
    apart = industries.assign(sd_1=0.01, sd_2=0.01)
    tables = [solved.estimates for solved in solutions("factor_shares/estimates", apart, samples)]
    return summary(tables, true_estimates(apart)).coverage


def main(samples=SAMPLES):
    warnings.simplefilter("ignore")
    industries = draw_industries(SIZES, np.random.default_rng(0))
    truth, targets = true_estimates(industries), true_results(industries)
    tables, results, splits = [], [], []
    for solved in solutions("factor_shares", industries, samples):
        tables.append(solved.estimates)
        results.append({name: solved["baseline"][name] for name in targets.index})
        splits.append(solved["baseline"]["split"])
    table = summary(tables, truth).assign(**{"coverage, nests apart": coverage_with_nests_apart(industries, samples)})
    is_nest = table.index.str.match(r"(w|m|sd)\[")
    print(markdown(table))
    for kind, own in (("nests", table[is_nest]), ("wedges", table[~is_nest]), ("all", table)):
        print(coverage_line(kind, own.coverage))
    print(coverage_line("nests apart", table["coverage, nests apart"]))
    found = pd.DataFrame(results)
    misses = pd.DataFrame({"truth": targets, "bias": found.mean() - targets, "spread": found.std()})
    print("\n" + markdown(misses.rename_axis("result")))
    print("Two nests found, in percent of the samples:", (100 * pd.DataFrame(splits).mean()).round(1).to_dict())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
