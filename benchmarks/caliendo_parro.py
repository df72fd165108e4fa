"""Times a trade model with input-output links, whose sums are dense, against a nested iteration in NumPy.

Both solve a baseline and a tariff war. A second model of the same size, with its own peer, is timed too if its folder
is given, or is found beside HFDSL_TEST_DATA.
"""

import runpy
import sys
from pathlib import Path

import caliendo_parro_peer
from measure import DATA, described, in_turns, timed, verdict

from hfdsl import load

SIZES = (31, 40), (60, 60)


def run_hfdsl(folder, countries, sectors):
    """Everything after the imports: parsing, computing the shares, compiling, solving and verifying."""
    path = (folder or Path(__file__).parent) / "caliendo_parro.hfm"
    sizes = dict(zip(("NC", "NS") if folder else ("countries", "sectors"), (countries, sectors), strict=True))
    total, results = timed(lambda: load(path).solve(set=sizes))
    war = results["war"]
    return {"total": total, **results.seconds}, [war["u1"], war["u2"]] if folder else war["gain"].to_numpy()[:2]


def run_peer(folder, countries, sectors):
    peer = runpy.run_path(folder / "caliendo_parro_peer.py")["welfare_changes"] if folder else caliendo_parro_peer.gains
    seconds, gains = timed(peer, countries, sectors)
    return {"solve": seconds}, gains[:2]


def compare(folder, countries, sectors):
    """Whether the targets are met, and the peer's seconds."""
    ours, theirs, _ = in_turns((run_hfdsl, run_peer), folder, countries, sectors, rounds=5)
    print(f"{countries} countries and {sectors} sectors{f', in {folder}' if folder else ''}")
    print(f"    hfdsl: {described(ours)}\n    NumPy: {described(theirs)}")
    ratios = {key: ours[key] / theirs[key] for key in ("solve", "again")}
    if not folder:
        # The target is set against the usual iteration. This folder's peer is a tuned one, and has no target.
        print(*(f"{key} over the tuned peer's: {ratio:.3g}" for key, ratio in ratios.items()), sep="\n")
    met = [verdict(f"{key} over the peer's", ratio, 2) for key, ratio in ratios.items() if folder]
    return all([*met, verdict("peak memory in GB", ours["memory"], 1)]), theirs["solve"]


def main():
    other = Path(sys.argv[1]) if len(sys.argv) > 1 else DATA.parent / "cases" / "speed"
    met = []
    for size in SIZES:
        is_met, own_peer = compare(None, *size)
        met.append(is_met)
        if (other / "caliendo_parro.hfm").exists():
            is_met, other_peer = compare(other, *size)
            met += [is_met, verdict("the first peer over the second", own_peer / other_peer, 1)]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
