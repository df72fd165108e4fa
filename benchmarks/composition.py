"""Solves models that are composed at random, and asks an independent oracle whether anyone in them could do better.

It fails if any model crashes, or is wrong in silence: the oracle finds a fault, and hfdsl gave no note.
"""

import argparse
import os
import sys

from random_models.generate import random_model
from random_models.tally import tally
from random_models.verdict import CRASHED, FALSE_ALARM, WRONG
from random_models.workers import verdicts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000, help="how many models to solve")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the seed of the first model")
    parser.add_argument("--jobs", type=int, default=2, help="how many processes solve them")
    parser.add_argument("--time-limit", type=float, default=20, help="seconds, after which a model has failed")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one model's text and its verdict")
    parser.add_argument("--without", nargs="+", default=[], metavar="INGREDIENT", help="optional ones to leave out")
    options = parser.parse_args()
    if min(options.models, options.jobs, options.time_limit) <= 0:
        parser.error("--models, --jobs and --time-limit must be above 0")
    # The workers inherit these. Models that are solved once would only crowd the user's cache.
    os.environ.update(HFDSL_CACHE="off", OPENBLAS_NUM_THREADS="1")

    seeds = range(options.first, options.first + options.models) if options.show is None else [options.show]
    models, found = {seed: random_model(seed, options.without) for seed in seeds}, {}
    for seed, verdict in zip(seeds, verdicts(seeds, options.without, options.time_limit, options.jobs), strict=True):
        found[seed] = verdict
        if options.show is not None:
            # The verdict is a comment, so that the output is a model that hfdsl can read.
            lines = "\n".join([", ".join(models[seed].ingredients), verdict.outcome, *verdict.reasons]).splitlines()
            print(models[seed].text, *(f"# {line}" for line in lines), sep="\n")
            for name, text in models[seed].files.items():
                print(f"\n# The file {name}:", *(f"#   {line}" for line in text.splitlines()), sep="\n")
        elif verdict.outcome in (FALSE_ALARM, WRONG, CRASHED):
            print(f"{seed} {verdict.outcome}: {verdict.reasons[0]}", flush=True)
    if options.show is None:
        print(*tally(found, {seed: model.ingredients for seed, model in models.items()}), sep="\n")
    sys.exit(any(verdict.outcome in (WRONG, CRASHED) for verdict in found.values()))


if __name__ == "__main__":
    main()
