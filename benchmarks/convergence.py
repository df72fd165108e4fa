"""Solves generated hard economies with no starting values, and checks each answer against conditions derived by hand.

It fails unless none is solved wrongly and 99% are solved, both of the interior economies and of those with corners.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from stress.economies import CORNER_FAMILIES, COUNT, FIRST_CORNER, economy, family_of, strained_network

OUTCOMES = ("solved", "failed", "wrong")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", type=int, nargs="*", help="the economies to run, in place of all")
    parser.add_argument("--count", type=int, help="how many to run")
    parser.add_argument("--corners", action="store_true", help="only the economies with corners, and strained networks")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--time-limit", type=float, default=300, help="seconds, after which an economy has failed")
    parser.add_argument("--keep", type=Path, help="a folder for the files of those that are not solved")
    parser.add_argument("--strained", action="store_true", help="only networks near the edge of having an equilibrium")
    parser.add_argument(
        "--narrow-longdouble", action="store_true", help="make np.longdouble a double, as on Windows and Apple silicon"
    )
    options = parser.parse_args()
    if options.narrow_longdouble:
        np.longdouble = np.float64
    first = FIRST_CORNER * options.corners
    by_part, by_family, by_corner = (defaultdict(Counter) for _ in range(3))
    # One folder for all, so that each model is derived once.
    folder = tempfile.TemporaryDirectory()
    for number in options.numbers or range(first, first + options.count if options.count else COUNT):
        family = strained_network if options.strained else family_of(number)
        (case, corners), started = economy(number, options.seed, family), time.process_time()
        outcome, reason = case.outcome(Path(folder.name), options.time_limit)
        for tally in (
            by_part["all with corners" if family in CORNER_FAMILIES else "all interior"],
            by_family[family.__name__],
            *map(by_corner.__getitem__, corners),
        ):
            tally[outcome] += 1
        if outcome != "solved" or reason:
            print(
                f"{number} ({family.__name__}, {time.process_time() - started:.1f} s) {outcome}: {reason}", flush=True
            )
        if outcome != "solved" and options.keep:
            print("   ", case.write(options.keep / str(number)), flush=True)
    print(f"\n{'':30}", *(f"{outcome:>7}" for outcome in OUTCOMES))
    for name, tally in (*by_part.items(), *by_family.items(), *sorted(by_corner.items())):
        print(f"{name:30}", *(f"{tally[outcome]:7}" for outcome in OUTCOMES))
    sys.exit(any(x["wrong"] > 0 or x["solved"] < 0.99 * x.total() for x in by_part.values()))


if __name__ == "__main__":
    main()
