"""A Monte Carlo study of `selection_estimation`: prints the tables of docs/replications/selection-study.md.

Takes `sharp` or `noisy`, and the number of samples.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from generate_plants import NOISE, SECTORS, draw_plants, sector_table
from monte_carlo import coverage_line, markdown, summary

from hfdsl.estimate.dispatch import estimate
from hfdsl.parallel import map_tasks
from hfdsl.results.core.job import Job, LoadedModel
from hfdsl.results.core.records import build_estimates_table

SAMPLES, PLANTS = 200, 1000
DESIGNS = {"sharp": ("selection_estimation", 0.0), "noisy": ("selection/noisy", NOISE)}
REGULAR = ["muY", "muK", "sdA", "sdY", "sdK", "rhoAY", "rhoAK", "rhoYK"]


def keyed(table: pd.DataFrame) -> pd.Series:
    return pd.Series({f"{name}[{sector}]": x for (sector, name), x in table.stack().items()})


def one_sample(model: LoadedModel, noise: float, number: int) -> dict:
    """Runs the `estimate` block alone, since the reforms play no part here."""
    data = {"plants": draw_plants(PLANTS, np.random.default_rng(number), noise), "sectors": sector_table(noise)}
    declared = model.build_study(Job(), data).declared
    found = estimate(declared, next(block for block in declared.model.calibrations if block.free))
    # The declared values are the survivors' own moments, which is what ignoring selection gives.
    return {
        "table": build_estimates_table([found]).to_dict("list"),
        "naive": {name: declared.table(name).values for name in REGULAR},
        "F": found.economy.table("F").values,
    }


def main(design="sharp", samples=SAMPLES):
    name, noise = DESIGNS[design]
    numbers = {number: number for number in range(1, int(samples) + 1)}
    outcomes = map_tasks(partial(one_sample, LoadedModel(name, {}), noise), numbers, "samples").values()
    done = [outcome.value for outcome in outcomes if not outcome.error]
    tables, truth = [pd.DataFrame(x["table"]) for x in done], SECTORS.assign(noise=noise)
    found = summary(tables, keyed(truth[REGULAR + ["noise"] * bool(noise)]))
    if not noise:
        naive = pd.DataFrame([keyed(pd.DataFrame(x["naive"], SECTORS.index)) for x in done])
        found["bias ignoring selection"] = naive.mean() - found.truth
    print(markdown(found))
    print(coverage_line("regular parameters", found.coverage))
    overhead = pd.DataFrame([x["F"] for x in done], columns=SECTORS.index) / SECTORS.F - 1
    print(
        "Relative error of F, mean:", overhead.mean().round(4).to_dict(), "spread:", overhead.std().round(4).to_dict()
    )
    marked = pd.concat(tables).query("status != ''")
    print(f"{len(done)} of {samples} samples ran. Marked:", marked.groupby(["parameter", "status"]).size().to_dict())


if __name__ == "__main__":
    main(*sys.argv[1:])
