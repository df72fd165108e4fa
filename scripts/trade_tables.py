"""Rebuilds docs/replications/trade.md: solves every experiment, and sets the results beside the printed tables."""

import argparse
import sys
import warnings
from pathlib import Path

import trade_printed as printed
from trade_page import column, page

import hfdsl

PAGE = Path(__file__).parents[1] / "docs" / "replications" / "trade.md"
ROBUSTNESS = (
    "drawn correlated_firms labor_wedges tariffs bertrand low_gamma high_gamma no_fixed_costs gaussian_copula "
    "independent_counts five_digit"
)
FREE_ENTRY = "one_type nine_types collusion_15 collusion_25 collusion_35 collusion_50"


def read(results, name, scenario="baseline", key=None):
    """A value by its name in a printed table, such as `gains`, `autarky.tfp_loss` or `markup_ratio[75]`."""
    prefix, _, name = name.rpartition(".")
    name, _, first = name.rstrip("]").partition("[")
    value = results[prefix or scenario][name]
    value = value[int(first)] if first else value
    return value if key is None else value[key]


def solved(model, seeds=(0,), **settings):
    print(model, settings, file=sys.stderr, flush=True)
    loaded = hfdsl.load(model)
    return [loaded.solve(set=settings, seed=seed) for seed in seeds]


def compared(title, table, at, runs, **where):
    """Column `at` of a printed table, with each run's value."""
    rows = {name: (figures[at], [read(run, name, **where) for run in runs]) for name, figures in table.items()}
    return column(title, rows, [note for run in runs for note in run.notes])


def authors_sample():
    runs = solved("trade/transition")
    cases = runs[0]["opening"]["welfare"].index
    return {
        "A6": [compared("trade_oligopoly", printed.A6, 0, runs)],
        "A7": [compared("trade_oligopoly", printed.A7, 0, runs)],
        "A9": [compared(case, printed.A9, at, runs, scenario="opening", key=case) for at, case in enumerate(cases)],
        "fit": [compared("calibrated", printed.FIT, 0, solved("trade/calibrated"))],
    }


def robustness(sectors, seeds):
    for at, name in enumerate(ROBUSTNESS.split()):
        yield compared(name, printed.A7, at, solved(f"trade/{name}", seeds, S=sectors))
        if name == "tariffs":
            runs = solved("trade/tariffs", seeds, S=sectors, taxed_at_home=0)
            yield compared("tariffs, on imports only", printed.A7, at, runs)


def competitors(table, idiosyncratic, sectors, seeds):
    for at, count in enumerate((1, 2, 10, 20)):
        for rho in (1, 0):
            runs = solved("trade/competitors", seeds, S=sectors, N=count, rho=rho, idiosyncratic=idiosyncratic)
            if rho:
                yield compared(f"N = {count}, autarky", table, 3 * at, runs, scenario="autarky")
            yield compared(f"N = {count}, rho = {rho}", table, 3 * at + 2 - rho, runs)


def asymmetric(sectors, seeds):
    for at, (name, settings) in enumerate(printed.A10.items()):
        runs = solved("trade/asymmetric", seeds, S=sectors, **settings)
        for side, country in enumerate(("home", "foreign")):
            yield compared(f"{name}, {country}", printed.A12, 2 * at + side, runs, key=country)


def free_entry(sectors, seeds):
    for at, name in enumerate(FREE_ENTRY.split()):
        yield compared(name, printed.A15, at, solved("trade/free_entry", seeds, S=sectors, experiment=name))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--sectors", type=int, default=400, help="in each sample; free entry has five times as many")
    parser.add_argument("--replications", type=int, default=4, help="samples for each experiment, at least 2")
    parser.add_argument("--out", type=Path, default=PAGE, help="the page to write")
    options = parser.parse_args()
    if options.replications < 2:
        parser.error("it takes at least 2 replications to measure their error")
    sectors, seeds = options.sectors, range(options.replications)
    # The page lists the notes.
    warnings.simplefilter("ignore", UserWarning)
    tables = authors_sample()
    tables["A7"] += robustness(sectors, seeds)
    tables["A8_A"] = list(competitors(printed.A8_A, 0, sectors, seeds))
    tables["A8_B"] = list(competitors(printed.A8_B, 1, sectors, seeds))
    tables["A12"] = list(asymmetric(sectors, seeds))
    tables["A15"] = list(free_entry(5 * sectors, seeds))
    options.out.write_text(page(tables, sectors, options.replications), encoding="utf-8")


if __name__ == "__main__":
    main()
