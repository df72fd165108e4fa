"""Times the baseline of `trade_oligopoly`, with entry, against a hand-written solver, and on ten times the sectors."""

import sys

import numpy as np
import pandas as pd
import scipy.sparse  # noqa: F401  # hfdsl would import it while it is being timed.
import trade_peer
from measure import described, in_turns, timed, verdict

from hfdsl import load
from hfdsl.api import prepare_study
from hfdsl.support.resources import find_model

PARAMETERS = {
    "gamma": 10.4971041171121,
    "theta": 1.2350575834932283,
    "tau": 1.1285,
    "fd": 0.0044022548579538,
    "fx": 0.2025,
    "slots": 279,
}


def generate(copies):
    """The bundled sample, and copies of it in further sectors, with noise so that no two sectors are alike."""
    sample = pd.read_csv(find_model("trade_oligopoly").parent / "data" / "emx_sample" / "producers.csv")
    table = pd.concat([sample.assign(sector=sample.sector + at * sample.sector.max()) for at in range(copies)])
    noise = np.exp(np.random.default_rng(0).normal(0, 0.05, (len(table), 2)))
    noise[: len(sample)] = 1
    table[["home", "foreign"]] *= noise
    return table.reset_index(drop=True)


def run_hfdsl(copies):
    """Parsing, deriving, compiling, solving and verifying the baseline. Its reports would solve two more economies."""
    producers = generate(copies)

    def solve():
        study = prepare_study(load("trade_oligopoly", {"producers": producers}), PARAMETERS, None, 0, "auto")
        return study.economy("baseline"), study.watch.seconds

    total, (economy, seconds) = timed(solve)
    return {"total": total, **seconds}, (economy.table("Y").values[0], economy.table("y").cells.size)


def run_peer(copies):
    producers = generate(copies)
    columns = [producers[name].to_numpy() for name in ("sector", "home", "foreign")]
    seconds, (output, selling) = timed(lambda: trade_peer.solve(*columns, **PARAMETERS))
    return {"solve": seconds}, (output, selling.sum())


def compare(copies, rounds):
    ours, theirs, (_, sellers) = in_turns((run_hfdsl, run_peer), copies, rounds=rounds)
    print(f"{sellers:,} sellers\n    hfdsl: {described(ours)}\n    NumPy: {described(theirs)}")
    return ours, theirs


def main():
    (small, peer), (large, _) = compare(1, rounds=9), compare(10, rounds=3)
    met = [
        verdict("total time over the NumPy peer's", small["total"] / peer["solve"], 5),
        verdict("solving over the NumPy peer's", small["solve"] / peer["solve"], 1),
        verdict("solving over the NumPy peer's, again", small["again"] / peer["again"], 1),
        verdict("ten times the sectors over one", large["total"] / small["total"], 15),
    ]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
